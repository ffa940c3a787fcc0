"""The primal and dual values that follow from a basis."""

import numpy as np

from sddpgym.solver.kernel import marks
from sddpgym.solver.kernel.inverse import forget_column, read_column
from sddpgym.solver.kernel.tableau import (
    LIVE,
    NONE,
    PRICED,
    SEAT,
    WRONG_SIGN,
    Tableau,
    bits,
    compiled,
    inlined,
    signed,
    vectorised,
)


@vectorised
def price(lp: Tableau) -> None:
    """dual = cost_B B⁻¹ and reduced = cost - dual A, both from scratch."""
    inverse, live = lp.inverse, lp.counters[LIVE]
    for k in range(len(lp.dual)):
        lp.dual[k] = 0.0
    for i in range(live):
        cost = lp.cost[lp.basic[i]]
        if cost != 0.0:
            marks.add(inverse.row_marks[i], live, cost, inverse.entries[i], lp.dual)
    reduce_costs(lp)


@inlined
def reduce_costs(lp: Tableau) -> None:
    for j in range(len(lp.cost)):
        lp.reduced[j] = lp.cost[j]
    subtract_rows(lp)
    lp.counters[PRICED] = 1


@compiled
def subtract_rows(lp: Tableau) -> None:
    for i in range(lp.counters[LIVE]):
        dual = lp.dual[i]
        if dual != 0.0:
            for k in range(lp.row_start[i], lp.row_start[i + 1]):
                lp.reduced[lp.entry_column[k]] -= dual * lp.entries[k]


@vectorised
def place_nonbasic(lp: Tableau) -> bool:
    """Puts each non-basic column at the bound that its reduced cost asks for.

    Returns False if one of those bounds is infinite, so that the basis is not dual feasible.
    """
    wrong = 0
    for j in range(len(lp.value)):
        lower, upper, reduced = lp.lower[j], lp.upper[j], lp.reduced[j]
        nonbasic = lp.position[j] == NONE
        has_lower, has_upper = lower > -np.inf, upper < np.inf
        falls, rises = reduced > WRONG_SIGN, reduced < -WRONG_SIGN
        wrong += nonbasic & ((falls & ~has_lower) | (rises & ~has_upper))
        at_upper = has_upper & (rises | ~has_lower | (~falls & (lp.direction[j] < 0.0)))
        bound = upper if at_upper else (lower if has_lower else 0.0)
        direction = -1.0 if at_upper else 1.0
        lp.value[j] = bound if nonbasic else 0.0
        lp.direction[j] = direction if nonbasic & (lower < upper) else 0.0
    return wrong == 0


@inlined
def row_activity(lp: Tableau, row: int) -> float:
    total = 0.0
    for k in range(lp.row_start[row], lp.row_start[row + 1]):
        total += lp.entries[k] * lp.value[lp.entry_column[k]]
    return total


@inlined
def rank(lp: Tableau, row: int) -> None:
    """Notes how far a row's basic value is out of bounds, by steepest edge, and the row."""
    column = lp.basic[row]
    excess = max(lp.lower[column] - lp.value[column], lp.value[column] - lp.upper[column])
    merit = bits(excess * excess / lp.inverse.lengths[row])
    lp.merits[row] = ((merit & ~SEAT) | row) * (excess > lp.give[0])


@compiled
def shift_basic(lp: Tableau) -> None:
    """Adds `pivot_column` to the basic values."""
    height = read_column(lp)
    for i in lp.column_places[:height]:
        lp.value[lp.basic[i]] += lp.pivot_column[i]
        rank(lp, signed(i))
    forget_column(lp, height)


@compiled
def balance(lp: Tableau, constants: float) -> None:
    """Moves the basic values so that A z = constants · rhs."""
    inverse, live = lp.inverse, lp.counters[LIVE]
    for i in range(live):
        lp.row_work[i] = constants * lp.rhs[i] - row_activity(lp, i)
    for i in range(live):
        lp.value[lp.basic[i]] += marks.dot(
            inverse.row_marks[i], live, inverse.entries[i], lp.row_work
        )
        rank(lp, i)
