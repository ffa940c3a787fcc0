"""Finding a program's merit orders, and taking their columns out of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sddpgym.model import ONE, Flags, Floats, Ints, Program, Terms, sum_by
from sddpgym.solver.kernel.tableau import NONE, MeritOrders

# Fewer columns than this are solved as quickly as they stand.
FEWEST = 3


class _Blocks(NamedTuple):
    """One row's columns by rising cost. `MeritOrders` says what the other arrays are."""

    member: Ints
    ends: Floats
    slope: Floats
    origin: Floats
    spent: Floats
    member_ends: Floats
    member_rate: Floats


def with_merit_orders(
    program: Program, allowed: Flags, units: Floats
) -> tuple[Program, Flags, MeritOrders]:
    """The program without the merged columns, which of its columns stay, and the orders.

    Its last columns are the rows' slacks, and the first ones are in the given `units`.
    """
    slacks = np.arange(program.columns - program.rows, program.columns)
    single, row, entry, cost = _single_entries(program)
    single[: len(allowed) - len(slacks)] &= allowed[: len(allowed) - len(slacks)]
    found = {}
    for each in np.flatnonzero(np.bincount(row[single], minlength=1) >= FEWEST):
        own = np.flatnonzero(single & (row == each))
        bounds = np.column_stack([program.lower[own], program.upper[own]])
        if blocks := _in_order(own, entry[own], cost[own], bounds):
            found[each] = blocks
    none = _Blocks(np.empty(0, np.int64), *(np.empty((0, 2)[:k]) for k in (2, 1, 1, 1, 2, 1)))
    blocks = _Blocks(*map(np.concatenate, zip(none, *found.values(), strict=True)))
    rows, first = (
        np.array(list(found), np.int64),
        np.cumsum([0, *(len(b.member) for b in found.values())]),
    )

    stays = np.ones(program.columns, dtype=bool)
    stays[blocks.member], stays[slacks] = False, True
    of_column = np.full(stays.sum(), NONE)
    of_column[len(of_column) - program.rows + rows] = np.arange(len(rows))
    units = np.pad(units, (0, program.columns - len(units)), constant_values=1.0)[blocks.member]
    blocks = blocks._replace(
        member_ends=blocks.member_ends * units[:, None], member_rate=blocks.member_rate * units
    )
    orders = MeritOrders(
        row=rows,
        of_column=of_column,
        first=first,
        block=first[:-1].copy(),
        held=np.zeros_like(rows),
        weight=np.ones(1),
        first_member=int(blocks.member.min(initial=program.columns)),
        **blocks._asdict(),
    )
    return _with_columns(program, stays) if found else program, stays, orders


def _single_entries(program: Program) -> tuple[Flags, Ints, Floats, Floats]:
    """Whether each column could be a block, and if so its row, its entry and its cost."""
    n, terms, costs = program.columns, program.constraints, program.objective
    terms, costs = terms[terms.column != ONE], costs[costs.column != ONE]
    row, entry = np.zeros(n, dtype=np.int64), sum_by(terms.column, terms.weight, n)
    row[terms.column] = terms.row
    bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
    single = (program.pinned == ONE) & (program.lower < program.upper) & bounded & (entry != 0)
    single[terms.column[(terms.row != row[terms.column]) | (terms.input != ONE)]] = False
    single[costs.column[(costs.row != program.levels - 1) | (costs.input != ONE)]] = False
    return single, row, entry, sum_by(costs.column, costs.weight, n)


def _in_order(columns: Ints, entries: Floats, costs: Floats, bounds: Floats) -> _Blocks | None:
    """The blocks, unless one that has no end would keep another from ever being reached."""
    bounds = np.where(entries[:, None] > 0, bounds, bounds[:, ::-1])
    shares = entries[:, None] * bounds
    order = np.lexsort((np.isinf(shares[:, 1]) * 1 - np.isinf(shares[:, 0]), costs / entries))
    entries, costs, bounds, shares = (each[order] for each in (entries, costs, bounds, shares))
    if np.isinf(shares[1:, 0]).any() or np.isinf(shares[:-1, 1]).any():
        return None

    def of_others(ends: Floats) -> Floats:
        """The sum over the blocks before each one, which are full, and the empty ones after it."""
        before, after = np.cumsum(ends[:-1, 1]), np.cumsum(ends[:0:-1, 0])[::-1]
        return np.asarray(np.append(0.0, before) + np.append(after, 0.0))

    others, nearest = of_others(shares), np.clip(0.0, bounds.min(axis=1), bounds.max(axis=1))
    edges = np.maximum.accumulate(np.append(others + shares[:, 0], others[-1] + shares[-1, 1]))
    ends = np.column_stack([edges[:-1], edges[1:]])
    origin = np.where(nearest == bounds[:, 1], ends[:, 1], others)
    origin = np.where(nearest == bounds[:, 0], ends[:, 0], origin)
    spent = of_others(costs[:, None] * np.where(np.isinf(bounds), 0.0, bounds)) + costs * nearest
    return _Blocks(columns[order], ends, costs / entries, origin, spent, bounds, 1 / entries)


def _with_columns(program: Program, stays: Flags) -> Program:
    kept, renumbered = np.append(stays, True), np.append(np.cumsum(stays) - 1, ONE)

    def narrowed(terms: Terms) -> Terms:
        return replace(terms, column=renumbered[terms.column])[kept[terms.column]]

    return replace(
        program,
        objective=narrowed(program.objective),
        constraints=narrowed(program.constraints),
        lower=program.lower[stays],
        upper=program.upper[stays],
        pinned=program.pinned[stays],
        integer=renumbered[program.integer],
    )
