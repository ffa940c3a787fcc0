"""The dual simplex method with bound flipping and steepest-edge pricing."""

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver.kernel.basis import balance, place_nonbasic, price, rank, shift_basic
from sddpgym.solver.kernel.inverse import add_solved, exchange, forget_column, read_column, read_row
from sddpgym.solver.kernel.merit import advance, choose_blocks, face
from sddpgym.solver.kernel.slots import admit, most_violated
from sddpgym.solver.kernel.tableau import (
    FAILED,
    FEASIBLE,
    INFEASIBLE,
    LIVE,
    NONE,
    OPTIMAL,
    PIVOT,
    PIVOTS,
    PRICED,
    SEAT,
    UPDATES,
    WRONG_SIGN,
    ZERO,
    Tableau,
    bits,
    compiled,
    inlined,
    signed,
    vectorised,
)

# It keeps a sum that cancels apart from one that was never begun.
TRACE = 1e-100
# Up to so many candidates, a plain loop finds the least ratio soonest.
FEW, HIGHEST = 24, 2**63 - 1


@vectorised
def choose_leaving(lp: Tableau) -> int:
    """The row with the best `rank`, or NONE if all basic values are within their bounds."""
    best = 0
    for row in range(lp.counters[LIVE]):
        best = max(best, lp.merits[row])
    return best & SEAT if best else NONE


@inlined
def solve_pivot_row(lp: Tableau, factors: Floats, width: int) -> int:
    """pivot_row = factors A, over the `row_places`. Returns how many columns `touched` lists."""
    count = 0
    for row in lp.row_places[:width]:
        factor = factors[row]
        for k in range(lp.row_start[row], lp.row_start[row + 1] if abs(factor) > ZERO else 0):
            column = lp.entry_column[k]
            before = lp.pivot_row[column]
            lp.touched[count] = column
            count += before == 0.0
            after = before + factor * lp.entries[k]
            lp.pivot_row[column] = after if after != 0.0 else TRACE
    return count


@inlined
def ratio(lp: Tableau, column: int) -> float:
    return float(lp.reduced[column] * lp.direction[column] / abs(lp.pivot_row[column]))


@inlined
def gather_candidates(lp: Tableau, touched: int, side: float) -> int:
    """Lists the columns that can move the leaving value to its bound, with their dual ratios."""
    for j in lp.free:
        if lp.direction[j] != 0.0 and lp.lower[j] == -np.inf:
            lp.direction[j] = 1.0 if side * lp.pivot_row[j] > 0.0 else -1.0
    count = 0
    for j in lp.touched[:touched]:
        lp.candidates[count] = j
        count += side * lp.pivot_row[j] * lp.direction[j] > PIVOT
    for k in range(count):
        lp.ratios[k] = ratio(lp, signed(lp.candidates[k]))
    return count


@vectorised
def least_ratio(ratios: Floats, count: int) -> int:
    """Where the least of many stands."""
    least, place = HIGHEST, 0
    for k in range(count):
        least = min(least, bits(ratios[k]))
    for k in range(count):
        place = max(place, k * (bits(ratios[k]) == least))
    return place


@inlined
def next_breakpoint(lp: Tableau, count: int, leeway: float) -> int:
    """The candidate with the least ratio or, within `leeway` of it, the largest pivot (Harris)."""
    best, step = 0, lp.ratios[0]
    for k in range(1, count if count <= FEW else 0):
        best, step = (k, lp.ratios[k]) if lp.ratios[k] < step else (best, step)
    if count > FEW:
        best = least_ratio(lp.ratios, count)
    largest, step = abs(lp.pivot_row[lp.candidates[best]]), max(lp.ratios[best], 0.0)
    if largest < 0.1:
        # No candidate beyond the first one's own leeway can be chosen, or limit the others.
        reach = lp.ratios[best] + leeway / largest
        for k in range(count):
            if lp.ratios[k] < reach:
                reach = min(reach, lp.ratios[k] + leeway / abs(lp.pivot_row[lp.candidates[k]]))
        for k in range(count):
            if lp.ratios[k] <= max(reach, step) and abs(lp.pivot_row[lp.candidates[k]]) > largest:
                best, largest = k, abs(lp.pivot_row[lp.candidates[k]])
    return best


@inlined
def flip(lp: Tableau, column: int, flips: int) -> int:
    """Turns a column round at its other bound. Returns how many columns `flipped` now lists."""
    if lp.position[column] == NONE:
        target = lp.upper[column] if lp.direction[column] > 0.0 else lp.lower[column]
        # A merit order often passes several blocks in a row.
        if flips == 0 or lp.flipped[flips - 1] != column:
            lp.flipped[flips], lp.flipped_by[flips], flips = column, 0.0, flips + 1
        lp.flipped_by[flips - 1] += target - lp.value[column]
        lp.value[column] = target
    lp.direction[column] = -lp.direction[column]
    return flips


@inlined
def choose_entering(lp: Tableau, count: int, excess: float, constants: float) -> int:
    """The ratio test. Columns too narrow to absorb the excess are flipped and passed over."""
    flips, column = signed(0), NONE
    while count > 0:
        k = next_breakpoint(lp, count, WRONG_SIGN)
        column = signed(lp.candidates[k])
        excess -= abs(lp.pivot_row[column]) * (lp.upper[column] - lp.lower[column])
        if excess <= FEASIBLE * 0.5:
            break
        flips, order = flip(lp, column, flips), lp.orders.of_column[column]
        if order != NONE and advance(lp, order, -lp.direction[column], constants):
            lp.ratios[k] = ratio(lp, column)
        else:
            count -= 1
            lp.candidates[k], lp.ratios[k] = lp.candidates[count], lp.ratios[count]
    for k in range(flips):
        add_solved(lp, signed(lp.flipped[k]), -lp.flipped_by[k])
    if flips:
        shift_basic(lp)
    return column if count else NONE


@inlined
def step_reduced(lp: Tableau, touched: int, step: float) -> None:
    """Moves the reduced costs along the leaving row, and clears `pivot_row`."""
    for j in lp.touched[:touched]:
        lp.reduced[j] -= step * lp.pivot_row[j]
        lp.pivot_row[j] = 0.0


@inlined
def step_basic(lp: Tableau, row: int, entering: int, width: int) -> None:
    """Brings `entering` into the basis, and leaves the row's column at its bound."""
    leaving = lp.basic[row]
    bound = lp.lower[leaving] if lp.direction[leaving] > 0.0 else lp.upper[leaving]
    add_solved(lp, entering, 1.0)
    height, step = read_column(lp), (lp.value[leaving] - bound) / lp.pivot_column[row]
    for i in lp.column_places[:height]:
        lp.value[lp.basic[i]] -= step * lp.pivot_column[i]
    lp.value[entering] += step
    lp.value[leaving] = bound
    lp.direction[leaving] *= lp.lower[leaving] < lp.upper[leaving]
    exchange(lp, row, entering, width, height)
    for i in lp.column_places[:height]:
        rank(lp, signed(i))
    forget_column(lp, height)
    lp.counters[UPDATES] += 1


@compiled
def pivot_on(lp: Tableau, row: int, constants: float) -> bool:
    """Moves a row's basic value within its bounds. Returns False if nothing can.

    A merit order's slack may get there by entering another block, and then stays basic.
    """
    leaving, factors, width = signed(lp.basic[row]), lp.inverse.entries[row], read_row(lp, row)
    side = 1.0 if lp.value[leaving] > lp.upper[leaving] else -1.0
    excess = max(lp.lower[leaving] - lp.value[leaving], lp.value[leaving] - lp.upper[leaving])
    touched = solve_pivot_row(lp, factors, width)
    lp.direction[leaving] = -side
    for i in lp.row_places[: width if len(lp.orders.row) else 0]:
        slack = len(lp.value) - len(lp.basic) + signed(i)
        order = lp.orders.of_column[slack]
        if order != NONE and lp.position[slack] in (NONE, row):
            face(lp, order, side if factors[i] > 0.0 else -side, constants)
    entering = choose_entering(lp, gather_candidates(lp, touched, side), excess, constants)
    if entering == NONE:
        step_reduced(lp, touched, 0.0)
        for k in range(len(lp.dual)):
            lp.dual[k] = side * factors[k]
        lp.direction[leaving], lp.counters[PRICED] = 0.0, 0
        return False
    step = side * max(side * lp.reduced[entering] / lp.pivot_row[entering], 0.0)
    step_reduced(lp, touched, step)
    lp.reduced[entering] = 0.0
    for i in lp.row_places[:width]:
        lp.dual[i] += step * factors[i]
    if entering == leaving:
        lp.direction[leaving] = 0.0
        rank(lp, row)
    else:
        step_basic(lp, row, entering, width)
    lp.counters[PIVOTS] += 1
    return True


@compiled
def iterate(lp: Tableau, planes: Floats, count: int, constants: float, give: float) -> int:
    """Pivots from a dual feasible basis until no bound and no plane of the pool is violated.

    After INFEASIBLE, `dual` holds the multipliers that should prove it.
    """
    lp.give[0] = give
    balance(lp, constants)
    for _ in range(100 + 30 * len(lp.basic)):
        row = choose_leaving(lp)
        if row != NONE:
            if not pivot_on(lp, row, constants):
                return INFEASIBLE
            continue
        item = most_violated(lp, 0, planes, count, constants)
        if item == NONE:
            return OPTIMAL
        if not admit(lp, planes, item, constants):
            return FAILED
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


@inlined
def restore_bounds(lp: Tableau) -> None:
    for j in range(len(lp.value)):
        lp.lower[j], lp.upper[j] = lp.saved_bounds[0, j], lp.saved_bounds[1, j]


@compiled
def start(lp: Tableau, constants: float) -> bool:
    """Prices the basis if need be, places the other columns, and says if it is dual feasible."""
    if not lp.counters[PRICED]:
        choose_blocks(lp, constants)
        price(lp)
    choose_blocks(lp, constants)
    return place_nonbasic(lp)


@compiled
def optimise(lp: Tableau, planes: Floats, count: int, give: float) -> int:
    """Solves the loaded program from the current basis. A bound may be missed by `give`."""
    if not start(lp, 1.0):
        box_directions(lp)
        start(lp, 0.0)
        status = iterate(lp, planes, count, 0.0, FEASIBLE / 2)
        restore_bounds(lp)
        lp.counters[PRICED] = 0
        if not (status == OPTIMAL and start(lp, 1.0)):
            return FAILED
    return iterate(lp, planes, count, 1.0, give)
