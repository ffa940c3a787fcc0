"""The dual simplex method on sparse factors, with bound flipping and steepest-edge pricing."""

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver.kernel.basis import place_nonbasic, reduce_costs, row_activity
from sddpgym.solver.kernel.simplex import (
    box_directions,
    gather_candidates,
    next_breakpoint,
    restore_bounds,
    solve_pivot_row,
    step_reduced,
)
from sddpgym.solver.kernel.slots import is_held, most_violated, offer_point, spare_slot, write_slot
from sddpgym.solver.kernel.sparse.factorise import factorise
from sddpgym.solver.kernel.sparse.factors import (
    Factors,
    add_column,
    clear,
    exchange,
    has_room,
    solve,
    solve_transposed,
)
from sddpgym.solver.kernel.tableau import (
    FAILED,
    FEASIBLE,
    INFEASIBLE,
    NONE,
    OPTIMAL,
    PIVOTS,
    POINT_SLOTS,
    SEAT,
    UPDATES,
    WRONG_SIGN,
    ZERO,
    Tableau,
    bits,
    inlined,
    signed,
    vectorised,
)

# Most columns of such programs cost nothing, and the simplex would wander among their ties. So it
# first runs on reduced costs that are about this much further from 0.
PERTURBATION = 1e-7
GOLDEN = 0.6180339887498949
# A start's steepest-edge weights are guesses. The choice of a leaving column is made again if its
# true weight turns out to be so many times the one by which it was chosen.
MISJUDGED, LEAST_WEIGHT = 4.0, 1e-4


@inlined
def take_seat(lp: Tableau, lu: Factors, seat: int) -> None:
    seated, column = lu.seated, lu.seated.column[seat]
    if column == NONE:
        seated.value[seat], seated.weight[seat] = 0.0, 1.0
        seated.lower[seat], seated.upper[seat] = -np.inf, np.inf
    else:
        seated.value[seat], seated.weight[seat] = lp.value[column], lu.weights[column]
        seated.lower[seat], seated.upper[seat] = lp.lower[column], lp.upper[column]


@vectorised
def leave_seats(lp: Tableau, lu: Factors) -> None:
    """Writes the basic values and weights back to their columns."""
    for column in lp.basic:
        lp.value[column] = lu.seated.value[lu.seat[column]]
        lu.weights[column] = lu.seated.weight[lu.seat[column]]


@inlined
def shift_basic(lp: Tableau, lu: Factors) -> None:
    """Adds B⁻¹ work to the basic values."""
    solve(lu, lp.counters[UPDATES], lu.work, False)
    for seat in range(len(lu.work)):
        lu.seated.value[seat] += lu.work[seat]


@vectorised
def balance(lp: Tableau, lu: Factors, constants: float) -> None:
    """Seats the basic columns, and moves their values so that A z = constants · rhs."""
    for seat in range(len(lu.work)):
        take_seat(lp, lu, seat)
    clear(lu.work)
    for row in range(len(lp.basic)):
        lu.work[row] = constants * lp.rhs[row] - row_activity(lp, row)
    shift_basic(lp, lu)


@vectorised
def price(lp: Tableau, lu: Factors) -> None:
    """dual = cost_B B⁻¹ and reduced = cost - dual A, both from scratch."""
    clear(lu.row)
    for column in lp.basic:
        lu.row[lu.seat[column]] = lp.cost[column]
    solve_transposed(lu, lp.counters[UPDATES], lu.row, NONE)
    for row in range(len(lp.dual)):
        lp.dual[row] = lu.row[row]
    reduce_costs(lp)


@inlined
def choose_leaving(lu: Factors, give: float) -> int:
    """The basic column that is furthest out of bounds beyond `give`, by the dense `rank`."""
    seated, best = lu.seated, 0
    for seat in range(len(seated.value)):
        value = seated.value[seat]
        excess = max(seated.lower[seat] - value, value - seated.upper[seat])
        merit = bits(excess * excess / seated.weight[seat])
        best = max(best, ((merit & ~SEAT) | seat) * (excess > give))
    return signed(seated.column[best & SEAT]) if best else NONE


@inlined
def solve_inverse_row(lp: Tableau, lu: Factors, seat: int) -> float:
    """row = B⁻¹[seat]. Returns its squared length."""
    solve_transposed(lu, lp.counters[UPDATES], lu.row, seat)
    length = 0.0
    for row in range(len(lp.basic)):
        length += lu.row[row] * lu.row[row]
    return length


@inlined
def read_row(lp: Tableau, lu: Factors) -> int:
    """Lists in `row_places` where `row` is not 0, and returns how many there are."""
    width = 0
    for row in range(len(lp.basic)):
        lp.row_places[width] = row
        width += abs(lu.row[row]) > ZERO
    return width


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
def choose_entering(lp: Tableau, lu: Factors, count: int, excess: float, leeway: float) -> int:
    """The ratio test. Columns too narrow to absorb the excess are flipped and passed over."""
    flipped = False
    while count > 0:
        k = next_breakpoint(lp, count, leeway)
        column = lp.candidates[k]
        excess -= abs(lp.pivot_row[column]) * (lp.upper[column] - lp.lower[column])
        if excess <= FEASIBLE * 0.5:
            if flipped:
                shift_basic(lp, lu)
            return signed(column)
        if not flipped:
            clear(lu.work)
        flip(lp, column, lu.work)
        flipped = True
        count -= 1
        lp.candidates[k], lp.ratios[k] = lp.candidates[count], lp.ratios[count]
    return NONE


@inlined
def step_duals(lp: Tableau, lu: Factors, touched: int, step: float) -> None:
    step_reduced(lp, touched, step)
    for row in range(len(lp.dual) if lp.slot_kind == POINT_SLOTS else 0):
        lp.dual[row] += step * lu.row[row]


@inlined
def step_basic(lp: Tableau, lu: Factors, step: float, pivot: float, length: float) -> None:
    """Moves the values along `column`, and updates their weights (Forrest and Goldfarb 1992)."""
    seated, by_pivot = lu.seated, 1.0 / pivot
    solve(lu, lp.counters[UPDATES], lu.row, False)
    for seat in range(len(seated.value)):
        seated.value[seat] -= step * lu.column[seat]
    for seat in range(len(seated.value)):
        share = lu.column[seat] * by_pivot
        weight = seated.weight[seat] + share * (share * length - 2.0 * lu.row[seat])
        seated.weight[seat] = max(weight, LEAST_WEIGHT)


@inlined
def pivot_on(lp: Tableau, lu: Factors, leaving: int, leeway: float) -> int:
    """Moves a basic column to the bound that it violates. Returns NONE, or why the solve ends."""
    seated, seat = lu.seated, lu.seat[leaving]
    length = solve_inverse_row(lp, lu, seat)
    if length > MISJUDGED * seated.weight[seat]:
        seated.weight[seat] = length
        return NONE
    side = 1.0 if seated.value[seat] > lp.upper[leaving] else -1.0
    bound = lp.upper[leaving] if side > 0.0 else lp.lower[leaving]
    touched = solve_pivot_row(lp, lu.row, read_row(lp, lu))
    count = gather_candidates(lp, touched, side)
    entering = choose_entering(lp, lu, count, abs(seated.value[seat] - bound), leeway)
    if entering == NONE:
        step_duals(lp, lu, touched, 0.0)
        for row in range(len(lp.dual)):
            lp.dual[row] = side * lu.row[row]
        return INFEASIBLE
    pivot = lp.pivot_row[entering]
    dual_step = side * max(side * lp.reduced[entering] / pivot, 0.0)
    step_duals(lp, lu, touched, dual_step)
    lp.reduced[entering], lp.reduced[leaving] = 0.0, -dual_step

    clear(lu.column)
    add_column(lp, entering, 1.0, lu.column)
    solve(lu, lp.counters[UPDATES], lu.column, True)
    # The row and the column give the pivot by different sums, so this shows what rounding has done.
    if not abs(lu.column[seat] - pivot) <= 1e-6 * abs(pivot):
        return FAILED
    step = (seated.value[seat] - bound) / pivot
    step_basic(lp, lu, step, pivot, length)
    lp.value[entering] += step
    lp.value[leaving], lu.weights[entering] = bound, max(length / pivot**2, LEAST_WEIGHT)
    exchange(lp, lu, leaving, entering, pivot)
    lp.direction[leaving] = -side if lp.lower[leaving] < lp.upper[leaving] else 0.0
    take_seat(lp, lu, seat)
    take_seat(lp, lu, lu.seat[entering])
    lp.counters[PIVOTS] += 1
    return NONE


@vectorised
def admit(lp: Tableau, pools: Floats, pool_of: Ints, count: int, constants: float) -> int:
    """Writes each group's most violated plane into a spare slot. Returns how many had one."""
    violated = 0
    for group in range(len(pool_of)):
        planes = pools[pool_of[group]]
        item = most_violated(lp, group, planes, count, constants)
        if item != NONE and not is_held(lp, group, item):
            violated += 1
            slot = spare_slot(lp, group)
            if slot != NONE:
                write_slot(lp, group, slot, planes, item)
                if lp.slot_kind == POINT_SLOTS:
                    offer_point(lp, signed(lp.slot_line[group, slot]))
    return violated


@vectorised
def iterate(
    lp: Tableau,
    lu: Factors,
    pools: Floats,
    pool_of: Ints,
    count: int,
    constants: float,
    give: float,
    leeway: float,
) -> int:
    """Pivots from a dual feasible basis until no bound and no plane of the pools is violated.

    A cut changes a row of the basis, so planes come in whenever the factors are made anew. After
    INFEASIBLE, `dual` holds the multipliers that should prove it.
    """
    balance(lp, lu, constants)
    for _ in range(1000 + 10 * len(lp.basic)):
        leaving = choose_leaving(lu, give)
        if leaving != NONE and has_room(lu, lp.counters[UPDATES]):
            status = pivot_on(lp, lu, leaving, leeway)
            if status != NONE:
                return status
            continue
        leave_seats(lp, lu)
        violated = admit(lp, pools, pool_of, count, constants)
        if leaving == NONE and not violated:
            return OPTIMAL
        if not factorise(lp, lu):
            return FAILED
        balance(lp, lu, constants)
    return FAILED


@inlined
def perturb(lp: Tableau) -> None:
    """Moves each reduced cost away from 0, by an amount that depends on its column alone."""
    for j in range(len(lp.value)):
        share = 0.5 + j * GOLDEN - np.floor(j * GOLDEN)
        bounded = lp.lower[j] > -np.inf or lp.upper[j] < np.inf
        lp.reduced[j] += PERTURBATION * share * lp.direction[j] * bounded


@inlined
def optimise(
    lp: Tableau, lu: Factors, pools: Floats, pool_of: Ints, count: int, give: float, rough: bool
) -> int:
    """Solves the loaded program from the present basis: if `rough`, with perturbed costs."""
    price(lp, lu)
    if not place_nonbasic(lp):
        box_directions(lp)
        place_nonbasic(lp)
        status = iterate(lp, lu, pools, pool_of, count, 0.0, FEASIBLE / 2, WRONG_SIGN)
        restore_bounds(lp)
        price(lp, lu)
        if not (status == OPTIMAL and place_nonbasic(lp)):
            return FAILED
    if rough:
        perturb(lp)
    leeway = PERTURBATION / 10 if rough else WRONG_SIGN
    return iterate(lp, lu, pools, pool_of, count, 1.0, give, leeway)
