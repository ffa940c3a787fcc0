"""From what a stage declares to its program, with columns and rows in our own order."""

import itertools
import math
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sddpgym.model.arrays import Flags, Floats, Ints, sum_by
from sddpgym.model.compiled import CompiledStage, Prices
from sddpgym.model.layout import Layout
from sddpgym.model.program import ONE, Cone, Program, Terms
from sddpgym.model.sides import right_side_sign
from sddpgym.model.stage import Declared, Stage

# A large power of two keeps the difference of two probes free of the constant's rounding. Beside
# constants that are large themselves, it takes a huge one.
LARGE, PROBE, HUGE = 2.0**20, 2.0**30, 2.0**200
# The solver whose form a linear stage is read in. An older CVXPY gives HiGHS a quadratic program's.
LINEAR = cp.HIGHS if tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9) else cp.CLARABEL


class Prober:
    """Reads a stage's arrays out of CVXPY, through its public interface alone.

    CVXPY gives a linear or conic program's arrays for given parameter values. They are affine in
    those values, so a few probes reveal the whole map. Two parameters of our own show where things
    went: a tag on each variable finds its column, and a mark on each constraint finds its rows.
    The cost's parts go in as marked constraints too, and are lifted out.
    """

    def __init__(
        self,
        stage: Stage,
        statements: list[tuple[str, Any, bool]],
        variables: list[Any],
        parameters: list[Any],
    ) -> None:
        self._stage = stage
        self._parameters = parameters
        self._size = sum(parameter.size for parameter in parameters)
        known = {symbol.id for symbol in variables + parameters}
        for what, expression, equality in statements:
            _check_convex(stage, what, expression, equality, known)
        statements = [(what, _folded(each), equality) for what, each, equality in statements]
        linear = all(expression.is_pwl() for _, expression, _ in statements)
        self._form = LINEAR if linear else cp.CLARABEL

        count = sum(variable.size for variable in variables)
        tags = np.arange(1.0, count + 1)
        self._marks = cp.Parameter(len(statements) + 1)
        constraints = [
            expression == self._marks[k] if equality else expression <= self._marks[k]
            for k, (_, expression, equality) in enumerate(statements)
        ]
        # CVXPY returns no matrix for a program without rows, so there is always this empty one.
        constraints.append(0 * variables[0][0] <= self._marks[-1])
        self._problem = cp.Problem(cp.Minimize(tags @ cp.hstack(variables)), constraints)

        self._data = self._first_probe()
        self._order = np.argsort(
            np.where(self._data["c"] > 0, self._data["c"], np.inf), kind="stable"
        )
        marks = HUGE * np.append(np.arange(1.0, len(statements) + 1), 0)
        shift = self._probe(np.zeros(self._size), marks)["b"] - self._data["b"]
        self.statement_of_row: Ints = np.rint(np.abs(shift) / HUGE).astype(np.int64) - 1
        self.equality: Flags = np.arange(len(shift)) < self._data["dims"].zero

    def bounds(self) -> tuple[Floats, Floats]:
        """The bounds that CVXPY gave the columns, in our column order."""
        lower, upper = self._data.get("lower_bounds"), self._data.get("upper_bounds")
        unbounded = np.full(len(self._order), np.inf)
        return (
            -unbounded if lower is None else lower[self._order],
            unbounded if upper is None else upper[self._order],
        )

    def cones(self) -> list[Cone]:
        """The cones, which follow the linear rows in CVXPY's order."""
        sizes = self._data["dims"]
        if self._form == cp.HIGHS:
            return []
        if sizes.psd or getattr(sizes, "pnd", None):
            raise self._stage._error(
                "it needs a cone other than the second-order, exponential and three-dimensional "
                "power cones. Restate it with norms, squares, powers, logarithms or exponentials."
            )
        kinds: list[Any] = [("second-order", size, 0.0) for size in sizes.soc]
        kinds += [("exponential", 3, 0.0)] * sizes.exp
        kinds += [("power", 3, float(exponent)) for exponent in sizes.p3d]
        ends = sizes.zero + sizes.nonneg + np.cumsum([size for _, size, _ in kinds])
        return [
            Cone(kind, np.arange(end - size, end), exponent)
            for (kind, size, exponent), end in zip(kinds, ends, strict=True)
        ]

    def terms(self, inputs: Ints) -> Terms:
        """Every row as terms, with parameter entry k as input `inputs[k]`."""
        base = self._matrix(self._data)
        slopes = self._slopes_by_teams(base) or Terms.join(
            [_cells(self._slope(base, unit), k) for k, unit in enumerate(np.eye(self._size))]
        )
        self._confirm(base, slopes)
        found = Terms.join([_cells(base, ONE), slopes])
        column = np.append(np.arange(len(self._order)), ONE)
        return Terms(
            found.row, column[found.column], np.append(inputs, ONE)[found.input], found.weight
        )

    def _change(self, base: Any, direction: Floats, step: float) -> Any:
        return (self._matrix(self._probe(step * direction)) - base) / step

    def _slope(self, base: Any, unit: Floats) -> Any:
        slope = self._change(base, unit, PROBE)
        if abs(base).max() <= LARGE:
            return slope
        exact = self._change(base, unit, HUGE)
        # A checkpoint knows its problem by these very bits, so only a real error changes them.
        return exact if (abs(exact - slope) - 1e-12 * abs(exact)).max() > 0 else slope

    def _slopes_by_teams(self, base: Any) -> Terms | None:
        """The same slopes from a few probes, unless some cell depends on several entries.

        Each probe moves a team of entries, and each entry is in its own half of the teams. So the
        teams that change a cell, all by as much, spell the one entry that it depends on.
        """
        count = next(k for k in itertools.count(2) if math.comb(k, k // 2) >= self._size)
        if count + 1 >= self._size:
            return None
        halves = itertools.islice(itertools.combinations(range(count), count // 2), self._size)
        entry_of = {sum(1 << k for k in half): entry for entry, half in enumerate(halves)}
        teams = np.array(list(entry_of)) >> np.arange(count)[:, None] & 1
        moved = Terms.join([_cells(self._change(base, teams[k], HUGE), k) for k in range(count)])
        places = moved.row * base.shape[1] + moved.column
        _, first, cell = np.unique(places, return_index=True, return_inverse=True)
        spelt = [
            entry_of.get(int(code), ONE)
            for code in sum_by(cell, np.exp2(moved.input, dtype=np.float64))
        ]
        if not spelt or ONE in spelt or (moved.weight != moved.weight[first][cell]).any():
            return None
        exact = replace(moved[first], input=np.array(spelt))
        exact = exact[np.argsort(exact.input, kind="stable")]
        all_at_once = self._change(base, np.ones(self._size), PROBE)
        weights = np.ravel(np.asarray(all_at_once[exact.row, exact.column]))
        erring = np.abs(exact.weight - weights) > 1e-12 * np.abs(exact.weight)
        erring = np.isin(exact.input, exact.input[erring]) & (abs(base).max() > LARGE)
        return Terms.of(
            exact.row, exact.column, np.where(erring, exact.weight, weights), exact.input
        )

    def _confirm(self, base: Any, slopes: Terms) -> None:
        def summed(weights: Floats) -> Any:
            return sparse.csr_matrix((weights, (slopes.row, slopes.column)), base.shape)

        point = np.random.default_rng(0).uniform(1, 2, self._size)
        found = self._matrix(self._probe(point))
        expected = base + summed(slopes.coefficients(point))
        sizes = abs(base) + abs(found) + summed(2 * np.abs(slopes.weight))
        if (abs(found - expected) - 1e-9 * sizes).max() > 0:
            raise self._stage._error(
                "the stage is not affine in its uncertain values. Compute the function of them "
                "in your data, and declare the result as an uncertain vector."
            )

    def _matrix(self, data: dict[str, Any]) -> Any:
        return sparse.hstack([data["A"].tocsc()[:, self._order], -data["b"][:, None]], "csr")

    def _first_probe(self) -> dict[str, Any]:
        """A curved function of uncertain values alone passes for linear, yet needs cones."""
        for form in dict.fromkeys([self._form, cp.CLARABEL]):
            self._form = form
            with suppress(cp.SolverError):
                return self._probe(np.zeros(self._size))
        raise self._stage._error(
            "it uses a function that no solver here takes. Restate it with piecewise linear "
            "functions, norms, squares, powers, logarithms or exponentials."
        )

    def _probe(self, values: Floats, marks: Floats | None = None) -> dict[str, Any]:
        self._marks.value = np.zeros(self._marks.size) if marks is None else marks
        first = 0
        for parameter in self._parameters:
            parameter.value = values[first : first + parameter.size]
            first += parameter.size
        return dict(self._problem.get_problem_data(self._form)[0])


def _cells(matrix: Any, input: int) -> Terms:
    entries = matrix.tocoo()
    return Terms.of(entries.row, entries.col, entries.data, input)


def _folded(expression: Any) -> Any:
    """The expression with each function of plain numbers, such as cp.sqrt(2), worked out."""
    if not expression.args:
        return expression
    if not expression.variables() and not expression.parameters():
        return cp.Constant(expression.value)
    arguments = [_folded(each) for each in expression.args]
    same = all(new is old for new, old in zip(arguments, expression.args, strict=True))
    return expression if same else expression.copy(arguments)


def _check_convex(
    stage: Stage, what: str, expression: Any, equality: bool, known: set[int]
) -> None:
    for symbol in expression.variables() + expression.parameters():
        if symbol.id not in known:
            raise stage._error(
                f"{what} uses {symbol.name()}, which this stage did not declare. Make every "
                "quantity with s.state, s.control, s.variable or s.uncertain, anew in each stage."
            )
    for constant in expression.constants():
        value = constant.value
        if not np.isfinite(value.data if sparse.issparse(value) else value).all():
            raise stage._error(f"{what} holds a NaN or an infinite number. Check its constants.")
    constraint = expression == 0 if equality else expression <= 0
    if not constraint.is_dcp():
        raise stage._error(
            f"{what} is not convex as it is written. Do not multiply decisions or states by each "
            "other (a square is cp.square), keep equalities linear, minimise only convex terms and "
            "maximise only concave ones. An uncertain factor of a convex term needs lower=0."
        )
    if not constraint.is_dcp(dpp=True):
        raise stage._error(
            f"{what} is not affine in the uncertain values. Compute their product or function in "
            "your data, and declare the result as an uncertain vector."
        )


def layout_of(declared: dict[str, Declared]) -> Layout:
    names = {name: item.names for name, item in declared.items() if item.names}
    return Layout({name: len(item.lower) for name, item in declared.items()}, names or None)


def flat(vectors: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *vectors])


def lagged_entries(stage: Stage) -> Ints:
    """For each entry of the state, the uncertain value that it remembers, or ONE."""
    where = layout_of(stage._of_kind("uncertain")).slices
    return flat(
        np.full(state.start.size, ONE) if state.remembers is None else np.r_[where[state.remembers]]
        for state in stage._states.values()
    ).astype(np.int64)


def compile_stage(stage: Stage, sign: float) -> CompiledStage:
    """The stage as a minimisation: `sign` is -1 where the problem maximises."""
    decisions = stage._of_kind("state", "control", "variable")
    uncertain = stage._of_kind("uncertain")
    if not decisions:
        raise stage._error("nothing is decided. Declare a state, a control or a variable.")
    names = tuple(name or _describe(constraint) for name, constraint in stage._constraints)
    statements = [
        (f"the constraint `{name}`", constraint.expr, type(constraint) is cp.constraints.Equality)
        for name, (_, constraint) in zip(names, stage._constraints, strict=True)
    ]
    statements += [
        (f"the objective `{_describe(part)}`", sign * part, False) for part in stage._parts.values()
    ]
    variables = [item.symbol for item in decisions.values()]
    # A lagged value enters as an input, since it may multiply a decision. Its column stays idle.
    starts = [state.start for state in stage._states.values()]
    variables += [x if isinstance(x, cp.Variable) else cp.Variable(x.size) for x in starts]
    parameters = [x for x in starts if isinstance(x, cp.Parameter)]
    parameters += [item.symbol for item in uncertain.values()]
    prober = Prober(stage, statements, variables, parameters)

    lagged = lagged_entries(stage)
    state_size, lags = len(lagged), np.flatnonzero(lagged != ONE)
    terms = prober.terms(np.append(lags, state_size + np.arange(layout_of(uncertain).size)))
    named = layout_of(decisions)
    lower, upper = prober.bounds()
    lower[: named.size] = flat(item.lower for item in decisions.values())
    upper[: named.size] = flat(item.upper for item in decisions.values())
    pinned = np.full(len(lower), ONE)
    pinned[named.size : named.size + state_size] = np.arange(state_size)
    pinned[lags] = state_size + lagged[lags]

    origin = prober.statement_of_row
    is_part = origin >= len(names)
    parts = _renumber(terms[is_part[terms.row]], origin - len(names))
    helper_rows = (origin == ONE) & ~prober.equality
    cones = prober.cones()
    for cone in cones:
        helper_rows[cone.rows] = False
    integer = np.flatnonzero(flat(np.full(len(d.lower), d.integer) for d in decisions.values()))
    is_bound = _absorb_bounds(terms, helper_rows, named.size + state_size, lower, upper)
    keep = ~is_part & ~is_bound
    program = Program(
        objective=_renumber(parts, np.zeros(len(stage._parts), dtype=np.int64)),
        constraints=_renumber(terms[keep[terms.row]], np.cumsum(keep) - 1),
        equality=prober.equality[keep],
        lower=lower,
        upper=upper,
        pinned=pinned,
        inputs=state_size + layout_of(uncertain).size,
        integer=integer,
        cones=tuple(cone.renumbered(np.cumsum(keep) - 1) for cone in cones),
    )
    return CompiledStage(
        program=program,
        named=named,
        state_size=state_size,
        parts=parts,
        part_names=tuple(stage._parts),
        origin=origin[keep],
        constraint_names=names,
        uncertain_lower=flat(item.lower for item in uncertain.values()),
        uncertain_upper=flat(item.upper for item in uncertain.values()),
        prices=_prices(stage, origin[keep]),
    )


def _prices(stage: Stage, origin: Ints) -> Prices | None:
    """Constraints of one name are laid end to end, and a matrix row by row."""
    named = [(k, *each) for k, each in enumerate(stage._constraints) if each[0] is not None]
    sizes = dict.fromkeys((str(name) for _, name, _ in named), 0)
    rows, signs = [], []
    for k, name, constraint in sorted(named, key=lambda each: list(sizes).index(str(each[1]))):
        rows.append(np.flatnonzero(origin == k).reshape(constraint.shape, order="F").ravel())
        signs.append(np.full(constraint.size, right_side_sign(constraint)))
        sizes[str(name)] += constraint.size
    names = {name: each for name, each in stage._entry_names.items() if len(each) == sizes[name]}
    return Prices(Layout(sizes, names or None), np.concatenate(rows), flat(signs)) if rows else None


def _absorb_bounds(
    terms: Terms, candidates: Flags, first_helper: int, lower: Floats, upper: Floats
) -> Flags:
    """Turns CVXPY's rows on one helper column into bounds. Returns the rows no longer needed."""
    on_column = terms.column != ONE
    entries = np.bincount(terms.row[on_column], minlength=len(candidates))
    absorbed = candidates & (entries <= 1)
    absorbed[terms.row[(terms.input != ONE) | (on_column & (terms.column < first_helper))]] = False
    constant = sum_by(terms.row[~on_column], terms.weight[~on_column], len(candidates))
    single = terms[on_column & absorbed[terms.row]]
    limit = -constant[single.row] / single.weight
    np.minimum.at(upper, single.column[single.weight > 0], limit[single.weight > 0])
    np.maximum.at(lower, single.column[single.weight < 0], limit[single.weight < 0])
    return absorbed


def _renumber(terms: Terms, rows: Ints) -> Terms:
    return Terms(rows[terms.row], terms.column, terms.input, terms.weight)


def _describe(expression: Any) -> str:
    return textwrap.shorten(str(expression).replace("+ -", "- "), 120, placeholder=" ...")
