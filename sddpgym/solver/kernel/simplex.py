"""The dual simplex method with bound flipping."""

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver.kernel.basis import (
    balance,
    exchange,
    place_nonbasic,
    price,
    shift_basic,
    solve_column,
)
from sddpgym.solver.kernel.slots import admit, most_violated
from sddpgym.solver.kernel.tableau import (
    FAILED,
    FEASIBLE,
    INFEASIBLE,
    NONE,
    OPTIMAL,
    PIVOT,
    PIVOTS,
    POINT_SLOTS,
    PRICED,
    UPDATES,
    WRONG_SIGN,
    ZERO,
    Tableau,
    compiled,
    inlined,
    merged,
    signed,
)


@inlined
def choose_leaving(lp: Tableau, give: float) -> int:
    """The row whose basic value is furthest out of bounds by steepest edge, beyond `give`."""
    rows = len(lp.basic)
    best, steepest = NONE, 0.0
    for i in range(rows):
        column = lp.basic[i]
        value = lp.value[column]
        excess = max(lp.lower[column] - value, value - lp.upper[column])
        if excess > give:
            norm = 0.0
            for k in range(rows):
                norm += lp.inverse[i, k] * lp.inverse[i, k]
            if excess * excess > steepest * norm:
                best, steepest = i, excess * excess / norm
    return best


@inlined
def solve_row(lp: Tableau, row: int) -> None:
    """pivot_row = B⁻¹[row] A."""
    for j in range(len(lp.pivot_row)):
        lp.pivot_row[j] = 0.0
    for i in range(len(lp.basic)):
        factor = lp.inverse[row, i]
        if abs(factor) > ZERO:
            for k in range(lp.row_start[i], lp.row_start[i + 1]):
                lp.pivot_row[lp.entry_column[k]] += factor * lp.entries[k]


@inlined
def gather_candidates(lp: Tableau, side: float) -> int:
    """Lists the columns that can move the leaving value to its bound, with their dual ratios."""
    for j in lp.free:
        if lp.direction[j] != 0.0 and lp.lower[j] == -np.inf:
            lp.direction[j] = 1.0 if side * lp.pivot_row[j] > 0.0 else -1.0
    count = np.uint64(0)
    for j in range(len(lp.pivot_row)):
        lp.candidates[count] = j
        count += np.uint64(side * lp.pivot_row[j] * lp.direction[j] > PIVOT)
    for k in range(count):
        j = lp.candidates[k]
        lp.ratios[k] = lp.reduced[j] * lp.direction[j] / abs(lp.pivot_row[j])
    return signed(count)


@inlined
def flip(lp: Tableau, column: int, imbalance: Floats) -> None:
    """Moves a non-basic column to its other bound, and notes what that leaves in each row."""
    target = lp.upper[column] if lp.direction[column] > 0.0 else lp.lower[column]
    step = target - lp.value[column]
    lp.value[column] = target
    lp.direction[column] = -lp.direction[column]
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        imbalance[lp.entry_row[entry]] -= step * lp.entries[entry]


@inlined
def next_breakpoint(lp: Tableau, count: int, leeway: float) -> int:
    """The candidate with the least ratio or, within `leeway` of it, the largest pivot (Harris)."""
    least = 0
    for k in range(1, count):
        least = k if lp.ratios[k] < lp.ratios[least] else least
    largest = abs(lp.pivot_row[lp.candidates[least]])
    best, step = least, max(lp.ratios[least], 0.0)
    if largest < 0.1:
        reach = np.inf
        for k in range(count):
            reach = min(reach, lp.ratios[k] + leeway / abs(lp.pivot_row[lp.candidates[k]]))
        for k in range(count):
            size = abs(lp.pivot_row[lp.candidates[k]])
            if lp.ratios[k] <= max(reach, step) and size > largest:
                best, largest = k, size
    return best


@inlined
def choose_entering(lp: Tableau, side: float, excess: float) -> int:
    """The ratio test. Columns too narrow to absorb the excess are flipped and passed over."""
    count = gather_candidates(lp, side)
    for i in range(len(lp.basic)):
        lp.row_work[i] = 0.0
    flipped = False
    while count > 0:
        k = next_breakpoint(lp, count, WRONG_SIGN)
        column = signed(lp.candidates[k])
        excess -= abs(lp.pivot_row[column]) * (lp.upper[column] - lp.lower[column])
        if excess <= FEASIBLE * 0.5:
            if flipped:
                shift_basic(lp)
            return column
        flip(lp, column, lp.row_work)
        flipped = True
        count -= 1
        lp.candidates[k], lp.ratios[k] = lp.candidates[count], lp.ratios[count]
    return NONE


@inlined
def pivot(lp: Tableau, row: int, entering: int, side: float, bound: float) -> None:
    """Brings `entering` into the basis, and leaves the row's column at `bound`."""
    leaving = lp.basic[row]
    rows = len(lp.basic)
    dual_step = side * max(side * lp.reduced[entering] / lp.pivot_row[entering], 0.0)
    for j in range(len(lp.reduced)):
        lp.reduced[j] -= dual_step * lp.pivot_row[j]
    lp.reduced[entering] = 0.0
    if lp.slot_kind == POINT_SLOTS:
        for k in range(rows):
            lp.dual[k] += dual_step * lp.inverse[row, k]

    solve_column(lp, entering)
    step = (lp.value[leaving] - bound) / lp.pivot_column[row]
    for i in range(rows):
        lp.value[lp.basic[i]] -= step * lp.pivot_column[i]
    lp.value[entering] += step
    lp.value[leaving] = bound
    exchange(lp, row, entering)
    lp.direction[leaving] = -side if lp.lower[leaving] < lp.upper[leaving] else 0.0
    lp.counters[UPDATES] += 1
    lp.counters[PIVOTS] += 1


@compiled
def iterate(lp: Tableau, planes: Floats, count: int, constants: float, give: float) -> int:
    """Pivots from a dual feasible basis until no bound and no plane of the pool is violated.

    After INFEASIBLE, `dual` holds the multipliers that should prove it.
    """
    balance(lp, constants)
    for _ in range(100 + 30 * len(lp.basic)):
        row = choose_leaving(lp, give)
        if row == NONE:
            item = most_violated(lp, 0, planes, count, constants)
            if item == NONE:
                return OPTIMAL
            if not admit(lp, planes, item, constants):
                return FAILED
            continue
        leaving = lp.basic[row]
        side = 1.0 if lp.value[leaving] > lp.upper[leaving] else -1.0
        bound = lp.upper[leaving] if side > 0.0 else lp.lower[leaving]
        solve_row(lp, row)
        entering = choose_entering(lp, side, abs(lp.value[leaving] - bound))
        if entering == NONE:
            for k in range(len(lp.basic)):
                lp.dual[k] = side * lp.inverse[row, k]
            lp.counters[PRICED] = 0
            return INFEASIBLE
        pivot(lp, row, entering, side, bound)
    return FAILED


@inlined
def box_directions(lp: Tableau) -> None:
    """Sets up phase one: a program over directions, with every infinite bound at 1, the rest at 0.

    Its optimal basis is dual feasible for ours, unless no basis is.
    """
    saved = lp.saved_bounds
    for j in range(len(lp.value)):
        saved[0, j], saved[1, j] = lp.lower[j], lp.upper[j]
        lp.lower[j] = -1.0 if lp.lower[j] == -np.inf else 0.0
        lp.upper[j] = 1.0 if lp.upper[j] == np.inf else 0.0
    place_nonbasic(lp)


@inlined
def restore_bounds(lp: Tableau) -> None:
    for j in range(len(lp.value)):
        lp.lower[j], lp.upper[j] = lp.saved_bounds[0, j], lp.saved_bounds[1, j]


@merged
def find_dual_feasible(lp: Tableau, planes: Floats, count: int) -> bool:
    box_directions(lp)
    status = iterate(lp, planes, count, 0.0, FEASIBLE / 2)
    restore_bounds(lp)
    price(lp)
    return status == OPTIMAL and place_nonbasic(lp)


@merged
def optimise(lp: Tableau, planes: Floats, count: int, give: float) -> int:
    """Solves the loaded program from the current basis. A bound may be missed by `give`."""
    if not lp.counters[PRICED]:
        price(lp)
    if not (place_nonbasic(lp) or find_dual_feasible(lp, planes, count)):
        return FAILED
    return iterate(lp, planes, count, 1.0, give)
