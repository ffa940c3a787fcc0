"""Laying a scaled program out as the kernel's tableau, and calling the kernel."""

import numpy as np

from sddpgym.model import ONE, Builder, Flags, Floats, Ints, Program, Terms, sum_by
from sddpgym.solver.batch import Batch, Starts
from sddpgym.solver.compilation import announcing
from sddpgym.solver.kernel import batch as dense_batch
from sddpgym.solver.kernel.bundle import Bundle
from sddpgym.solver.kernel.marks import BITS
from sddpgym.solver.kernel.sparse import batch as sparse_batch
from sddpgym.solver.kernel.sparse.factors import blank_factors
from sddpgym.solver.kernel.tableau import (
    CUT_SLOTS,
    NO_SLOTS,
    NONE,
    PIVOTS,
    POINT_SLOTS,
    Index,
    Inverse,
    Tableau,
)
from sddpgym.solver.merging import with_merit_orders
from sddpgym.solver.pool import CutLink, Link, PointLink, Pools
from sddpgym.solver.scaling import Scaled

SCAN_BLOCK = 128
# In a blend of several objectives, the first counts this much more than the last.
BLEND = 2.0**16


class KernelSolver:
    """A compiled kernel on one program: the one with a dense inverse, or with `sparse` factors."""

    def __init__(
        self, scaled: Scaled, link: Link | None, tolerance: float, *, sparse: bool
    ) -> None:
        self._tableau = lp = build_tableau(scaled, link, tolerance, sparse=sparse, merge=not sparse)
        self._slack_basis = lp.basic.copy()
        self._entry = sparse_batch.solve_batch if sparse else dense_batch.solve_batch
        self._sparse = sparse
        self._arrays = [Bundle(lp), Bundle(blank_factors(lp))] if sparse else [Bundle(lp)]
        if not self._entry.signatures:
            self._load_kernel()

    def _load_kernel(self) -> None:
        table, indices = np.empty((0, 0)), np.empty(0, dtype=np.int64)
        empty = Batch(table, Pools(1, 0), indices, indices, 0, False, table, indices)
        with announcing("the sparse LP kernel" if self._sparse else "the LP kernel"):
            self.solve(empty, self.blank_starts(1))
        # An array of another type is our mistake: fail, and do not quietly compile again.
        self._entry.disable_compile()

    @property
    def pivots(self) -> int:
        return int(self._tableau.counters[PIVOTS])

    def blank_starts(self, count: int) -> Starts:
        return Starts.blank(count, self._slack_basis, len(self._tableau.items))

    def solve(self, batch: Batch, starts: Starts) -> int:
        """Fills in the batch's results, and returns how many solves were not optimal."""
        inputs, pools, pool_of, start_of, lane, remember, answers, statuses = batch
        pool_of = pool_of.ravel()
        unsolved: int = self._entry(
            *self._arrays,
            inputs,
            pools.planes,
            pools.count,
            self._by_group(pool_of, len(inputs)) if self._sparse else pool_of,
            start_of,
            lane,
            starts.basic,
            starts.items,
            remember,
            answers,
            statuses,
        )
        return unsolved

    def _by_group(self, pool_of: Ints, count: int) -> Ints:
        """A pool for each solve and group. A program without slots reads none."""
        if self._tableau.slot_kind == NO_SLOTS:
            return np.empty((count, 0), dtype=np.int64)
        return pool_of.reshape(count, len(self._tableau.linked))


def build_tableau(
    scaled: Scaled, link: Link | None, tolerance: float, *, sparse: bool, merge: bool
) -> Tableau:
    """With `merge`, columns that have a single entry become merit orders."""
    program, kind, lines, linked, linked_scale = _with_slots_and_slacks(scaled, link)
    allowed = np.arange(program.columns) < scaled.program.columns * merge
    allowed[scaled.program.integer] = allowed[linked if kind == CUT_SLOTS else []] = False
    program, stays, orders = with_merit_orders(program, allowed, scaled.columns)
    renumbered, own = np.cumsum(stays) - 1, np.flatnonzero(stays[: len(scaled.columns)])
    linked = renumbered[linked] if kind == CUT_SLOTS else linked
    lines = renumbered[lines] if kind == POINT_SLOTS else lines
    items = np.append(np.full(lines.size, NONE), orders.block)
    m, n = program.rows, program.columns
    terms = program.constraints
    cells, cell_of = np.unique(
        (terms.row * n + terms.column)[terms.column != ONE], return_inverse=True
    )
    entry_row, entry_column = np.divmod(cells, n)
    by_column = np.argsort(entry_column, kind="stable")

    sizes = [program.levels * n, program.levels, n, n, m, len(cells)]
    first = np.cumsum([0, *sizes])
    numbers = _numbers(program, scaled.columns[own], cell_of, first)
    constant = numbers.input == ONE
    data = sum_by(numbers.row[constant], numbers.weight[constant], first[-1])
    costs, offsets, lower, upper, rhs, entries = np.split(data, first[1:-1])
    decided = program.pinned == ONE
    lower[decided], upper[decided] = program.lower[decided], program.upper[decided]
    # The slots start empty.
    if kind == CUT_SLOTS:
        entries[(entry_row >= lines.min()) & (entry_column < n - m)] = 0.0
    elif kind == POINT_SLOTS:
        entries[np.isin(entry_column, lines)] = 0.0
    moving = numbers[~constant]
    moving = moving[np.argsort(moving.row, kind="stable")]
    varying, term_start = np.unique(moving.row, return_index=True)

    dense = 0 if sparse else m
    kept = dense if kind == NO_SLOTS else 0

    def varies(table: Terms) -> bool:
        # A pinned column is never basic, so its numbers touch neither the inverse nor the duals.
        return bool(((table.input != ONE) & np.append(decided, False)[table.column]).any())

    return Tableau(
        data=data,
        costs=costs.reshape(program.levels, n),
        offsets=offsets,
        given_lower=lower,
        given_upper=upper,
        rhs=rhs,
        entries=entries,
        row_start=_index(np.searchsorted(entry_row, np.arange(m + 1))),
        entry_row=_index(entry_row),
        entry_column=_index(entry_column),
        column_start=_index(np.searchsorted(entry_column[by_column], np.arange(n + 1))),
        column_entry=_index(by_column),
        varying=_index(varying),
        varying_base=data[varying],
        term_start=_index(np.append(term_start, len(moving.row))),
        term_input=_index(moving.input),
        term_weight=moving.weight,
        blend=BLEND ** (1 / max(program.levels - 1, 1)),
        costs_vary=program.levels > 1 or varies(program.objective),
        matrix_varies=varies(terms),
        column_varies=_index(np.isin(np.arange(n), terms.column[terms.input != ONE])),
        slot_kind=kind,
        slot_line=_index(lines),
        slot_item=items[: lines.size],
        next_slot=np.zeros(len(lines), dtype=np.int64),
        linked=_index(linked),
        linked_scale=linked_scale,
        tolerance=float(tolerance),
        orders=orders._replace(block=items[lines.size :]),
        items=items,
        program_column=_index(own),
        column_scale=scaled.columns[own],
        objective_scale=float(scaled.objective),
        cost=np.zeros(n),
        lower=np.zeros(n),
        upper=np.zeros(n),
        free=_index(np.flatnonzero(np.isinf(lower) & np.isinf(upper))),
        basic=_index(np.arange(n - m, n)),
        position=np.full(n, NONE),
        direction=np.zeros(n),
        inverse=_blank_inverse(dense),
        value=np.zeros(n),
        dual=np.zeros(m),
        reduced=np.zeros(n),
        merits=np.zeros(m, dtype=np.int64),
        give=np.zeros(1),
        counters=np.array([0, 0, 0, m]),
        kept_wanted=_index(np.full(kept, n)),
        kept_basic=_index(np.full(kept, n)),
        kept_inverse=_blank_inverse(kept),
        pivot_row=np.zeros(n),
        pivot_column=np.zeros(m),
        pivot_marks=np.zeros(-(-m // BITS), dtype=np.uint64),
        row_places=np.zeros(m + 1, dtype=np.uint32),
        column_places=np.zeros(m + 1, dtype=np.uint32),
        touched=np.zeros(n + 1, dtype=np.uint32),
        row_work=np.zeros(m),
        candidates=np.zeros(n + 1, dtype=np.uint32),
        ratios=np.zeros(n),
        flipped=np.zeros(n + len(orders.slope), dtype=np.uint32),
        flipped_by=np.zeros(n + len(orders.slope)),
        saved_bounds=np.zeros((2, n)),
        probe=np.zeros(linked.shape[1]),
        heights=np.zeros(SCAN_BLOCK),
    )


def _with_slots_and_slacks(
    scaled: Scaled, link: Link | None
) -> tuple[Program, int, Ints, Ints, Floats]:
    """The program in equality form, the kind and lines of its slots, and what they are tied to."""
    program = scaled.program
    builder = Builder(program.inputs)
    builder.include(program, weight=0.0)
    objective = program.objective
    for level in range(program.levels):
        terms = objective[objective.row == level]
        builder.charge(terms.column, terms.weight, terms.input, level=level)

    equality, kind, scale = program.equality, NO_SLOTS, np.empty((1, 0))
    lines = linked = np.empty((1, 0), dtype=np.int64)
    # At most d + 1 planes hold up a solution, so d + 2 slots always leave one to overwrite.
    if isinstance(link, CutLink):
        linked = np.column_stack([link.state, link.future])
        kind, scale = CUT_SLOTS, scaled.columns[linked]
        lines = builder.rows(linked.size + len(linked), equality=False).reshape(len(linked), -1)
        builder.add(lines[:, :, None], linked[:, None], 1.0)
        equality = np.append(equality, np.zeros(lines.size, dtype=bool))
    elif isinstance(link, PointLink):
        linked = np.column_stack([link.state, link.total])
        kind, scale = POINT_SLOTS, scaled.rows[linked]
        lines = builder.columns(2 * linked.size, 0.0, 0.0).reshape(len(linked), -1)
        builder.add(linked[:, None], lines[:, :, None], 1.0)
    if (np.diff(linked) <= 0).any():
        raise AssertionError("The kernel needs linked columns and rows in rising order.")
    slacks = builder.columns(len(equality), 0.0, np.where(equality, 0.0, np.inf))
    builder.add(np.arange(len(equality)), slacks, 1.0)
    return builder.build(program.levels), kind, lines, linked, np.ascontiguousarray(scale)


def _numbers(program: Program, column_scale: Floats, cell_of: Ints, first: Ints) -> Terms:
    """Costs, pinned bounds, right-hand sides and entries, as terms whose rows index `data`."""
    costs, offsets, lower, upper, rhs, entries = first[:-1]
    objective, terms = program.objective, program.constraints
    cost_place = np.where(
        objective.column == ONE,
        offsets + objective.row,
        costs + objective.row * program.columns + objective.column,
    )
    on_column = terms.column != ONE
    place = rhs + terms.row
    place[on_column] = entries + cell_of
    pinned = np.flatnonzero(program.pinned != ONE)
    return Terms.join(
        [
            Terms.of(cost_place, ONE, objective.weight, objective.input),
            Terms.of(place, ONE, np.where(on_column, terms.weight, -terms.weight), terms.input),
            Terms.of(
                [lower + pinned, upper + pinned],
                ONE,
                1 / column_scale[pinned],
                program.pinned[pinned],
            ),
        ]
    )


def _blank_inverse(rows: int) -> Inverse:
    marks = np.zeros((2, rows, -(-rows // BITS)), dtype=np.uint64)
    return Inverse(np.zeros((rows, rows)), marks[0], marks[1], np.ones(rows))


def _index(values: Ints | Flags) -> Index:
    return values.astype(np.uint32, order="C")
