"""Certificates for the simplex's answers.

Both are worked out from the program's own numbers, so they hold however wrong the inverse has
become. Each row and each reduced cost is held to a share of the terms that are really in it, which
is the same in any units. Every comparison is written so that a NaN fails it.
"""

import numpy as np

from sddpgym.solver.kernel.merit import reduced_cost, slack_of, spent
from sddpgym.solver.kernel.tableau import LIVE, Tableau, compiled, inlined, vectorised

RESIDUAL = 1e-8
SIGN = 1e-7
GAP = 1e-9
MARGIN = 1e-6
# A sum whose terms are all 0 holds only rounding: this share of the whole solution, within limits.
NOISE, LEAST_NOISE, MOST_NOISE = 1e-12, 1e-14, 1e-9
# Terms that cancel in the objective leave rounding, and so count towards its size by this much.
CANCELLING = 1e-4


@compiled
def is_optimal(lp: Tableau) -> bool:
    """Whether the rows hold, the reduced costs have their signs, and no gap is left.

    The reduced costs must be fresh from the duals. Basic values are first moved within their
    bounds, so that a miss shows in its rows. The pool needs no second look: the simplex stops only
    after scanning it at these very values.
    """
    for j in lp.basic:
        value = lp.lower[j] if lp.value[j] < lp.lower[j] else lp.value[j]
        lp.value[j] = lp.upper[j] if value > lp.upper[j] else value
    gap, size, missed, dual = 0.0, 1.0, 0.0, 0.0
    for i in range(lp.counters[LIVE]):
        residual, terms = lp.rhs[i], abs(lp.rhs[i])
        for k in range(lp.row_start[i], lp.row_start[i + 1]):
            term = lp.entries[k] * lp.value[lp.entry_column[k]]
            residual -= term
            terms += abs(term)
        missed = max(missed, abs(residual) - RESIDUAL * terms)
        gap += abs(lp.dual[i] * residual)
        size += CANCELLING * abs(lp.dual[i]) * terms
        dual += abs(lp.dual[i])
    floor = rounding(dual)
    doubts, open_gap, paid, primal = over_columns(lp, floor)
    gap, size = gap + open_gap, size + paid
    for order in range(len(lp.orders.row)):
        size += abs(spent(lp, order))
        gap += 0.0 if lp.orders.held[order] else gap_of_blocks(lp, order, floor)
    holds = missed <= rounding(primal) and gap <= GAP * size
    return holds and (doubts == 0 or signs_hold(lp, floor))


@vectorised
def over_columns(lp: Tableau, floor: float) -> tuple[int, float, float, float]:
    """How many columns need a closer look, their gap, and the sizes of their costs and values."""
    doubts, gap, paid, primal = 0, 0.0, 0.0, 0.0
    for j in range(len(lp.value)):
        value, reduced = lp.value[j], lp.reduced[j]
        above, below = value - lp.lower[j], lp.upper[j] - value
        room, reach = above if reduced > 0.0 else below, 1.0 + abs(value)
        doubts += not (((abs(reduced) <= floor) | (room == 0.0)) & (above >= 0.0) & (below >= 0.0))
        gap += abs(reduced) * (room if room < reach else reach)
        paid += abs(lp.cost[j] * value) * (j < len(lp.value) - len(lp.basic))
        primal += abs(value)
    return doubts, gap, paid, primal


@inlined
def gap_of_blocks(lp: Tableau, order: int, floor: float) -> float:
    """What an order's other blocks could gain, or infinity if a reduced cost has the wrong sign."""
    orders, gap = lp.orders, 0.0
    dual, reach = lp.dual[orders.row[order]], 1.0 + abs(lp.value[slack_of(lp, order)])
    for way in (-1, 1):
        block = orders.block[order] + way
        while orders.first[order] <= block < orders.first[order + 1]:
            gain = -way * reduced_cost(lp, order, block)
            if gain <= 0.0:
                break
            if not gain <= 2 * SIGN * abs(dual) + floor:
                return np.inf
            gap += gain * min(orders.ends[block, 1] - orders.ends[block, 0], reach)
            block += way
    return gap


@inlined
def rounding(size: float) -> float:
    noise = LEAST_NOISE + NOISE * size
    return noise if noise < MOST_NOISE else MOST_NOISE


@compiled
def signs_hold(lp: Tableau, floor: float) -> bool:
    """Whether all columns are within bounds, and none could lower the cost beyond rounding."""
    for j in range(len(lp.value)):
        if not lp.lower[j] <= lp.value[j] <= lp.upper[j]:
            return False
        reduced, terms = lp.reduced[j], abs(lp.cost[j])
        if lp.value[j] != (lp.lower[j] if reduced > 0.0 else lp.upper[j]):
            for k in range(lp.column_start[j], lp.column_start[j + 1]):
                entry = lp.column_entry[k]
                terms += abs(lp.dual[lp.entry_row[entry]] * lp.entries[entry])
            if not abs(reduced) <= SIGN * terms + floor:
                return False
    return True


@compiled
def is_infeasible(lp: Tableau) -> bool:
    """Whether the rows, combined by `dual`, ask for more than the bounds can give (Farkas)."""
    asked, size = 0.0, 0.0
    for i in range(len(lp.basic)):
        asked += lp.dual[i] * lp.rhs[i]
        size = max(size, abs(lp.dual[i]))
    given, terms = 0.0, size + abs(asked)
    for j in range(len(lp.value)):
        weight = 0.0
        for k in range(lp.column_start[j], lp.column_start[j + 1]):
            entry = lp.column_entry[k]
            weight += lp.dual[lp.entry_row[entry]] * lp.entries[entry]
        bound = lp.upper[j] if weight > 0.0 else lp.lower[j]
        if abs(bound) < np.inf or not abs(weight) <= NOISE * size:
            given += weight * bound
            terms += abs(weight * bound)
    return asked - given > MARGIN * terms
