"""Cuts and points that stay in a pool until a solution violates one.

A pool is an array (1 + d, capacity) of planes, with the intercepts in its first row. As a cut,
a plane says: future >= intercept + slope · state. As a point, it offers the state `slope` at the
cost -intercept. One scan finds both the most violated cut and the most attractive point.
"""

from sddpgym.model import Floats, Ints
from sddpgym.solver.kernel.basis import rank, row_activity, shift_basic
from sddpgym.solver.kernel.inverse import add_solved, rewrite_row
from sddpgym.solver.kernel.tableau import (
    CUT_SLOTS,
    FEASIBLE,
    LIVE,
    NONE,
    POINT_SLOTS,
    Tableau,
    compiled,
    inlined,
    signed,
    vectorised,
)

# Points' weights sum to 1, so this bound never binds. It makes a new point dual feasible at once.
POINT_BOUND = 2.0
# Few cuts hold up a solution. A further slot is opened only while fewer than so many are idle.
IDLE = 3


@vectorised
def highest_plane(
    planes: Floats, count: int, at: Floats, constants: float, floor: float, heights: Floats
) -> int:
    """The plane that is highest at `at`, or NONE if none is above `floor`.

    The loops over a block are free of branches so that they vectorise.
    """
    best = NONE
    size = len(planes) - 1
    for first in range(0, count, len(heights)):
        block = min(len(heights), count - first)
        intercepts = planes[0, first:]
        for k in range(block):
            heights[k] = constants * intercepts[k]
        for i in range(0, size - 3, 4):
            a, b = planes[i + 1, first:], planes[i + 2, first:]
            c, d = planes[i + 3, first:], planes[i + 4, first:]
            w, x, y, z = at[i], at[i + 1], at[i + 2], at[i + 3]
            for k in range(block):
                heights[k] += w * a[k] + x * b[k] + y * c[k] + z * d[k]
        for i in range(size - size % 4, size):
            a, w = planes[i + 1, first:], at[i]
            for k in range(block):
                heights[k] += w * a[k]
        above = 0
        for k in range(block):
            above += heights[k] > floor
        if above:
            for k in range(block):
                if heights[k] > floor:
                    best, floor = first + k, heights[k]
    return best


@vectorised
def write_slot(lp: Tableau, group: int, slot: int, planes: Floats, item: int) -> None:
    """Writes plane `item` into a slot, or empties the slot if `item` is NONE."""
    size = lp.linked.shape[1] - 1
    line = lp.slot_line[group, slot]
    lp.slot_item[group * lp.slot_line.shape[1] + slot] = item
    present, source = (0.0, 0) if item == NONE else (1.0, item)
    if lp.slot_kind == CUT_SLOTS:
        largest = lp.linked_scale[group, size]
        for i in range(size):
            largest = max(largest, abs(planes[i + 1, source]) * lp.linked_scale[group, i])
        scale, first = present / largest, lp.row_start[line]
        for i in range(size):
            lp.entries[first + i] = planes[i + 1, source] * lp.linked_scale[group, i] * scale
        lp.entries[first + size] = -lp.linked_scale[group, size] * scale
        lp.rhs[line] = -planes[0, source] * scale
    else:
        first = lp.column_start[line]
        for i in range(size):
            entry = lp.column_entry[first + i]
            lp.entries[entry] = planes[i + 1, source] * lp.linked_scale[group, i] * present
        lp.entries[lp.column_entry[first + size]] = lp.linked_scale[group, size] * present
        lp.cost[line] = lp.costs[0, line] = -planes[0, source] / lp.objective_scale * present
        lp.upper[line] = lp.given_upper[line] = POINT_BOUND * present


@inlined
def fill_slots(lp: Tableau, group: int, planes: Floats, count: int, items: Ints) -> None:
    """Writes the first of `items` into a group's slots, as far as its pool has them."""
    for slot in range(lp.slot_line.shape[1]):
        item = items[slot] if items[slot] < count else NONE
        # Without a point there is no feasible solution to improve on.
        item = count - 1 if item == NONE and slot == 0 else item
        if item != NONE or lp.slot_item[group * lp.slot_line.shape[1] + slot] != NONE:
            write_slot(lp, group, slot, planes, item)
    lp.next_slot[group] = 0


@inlined
def close_empty_slots(lp: Tableau) -> None:
    """Takes the rows after the last cut out of use."""
    slots = lp.slot_line.shape[1] if lp.slot_kind == CUT_SLOTS else 0
    lp.counters[LIVE] = len(lp.basic) - slots
    for slot in range(slots):
        if lp.slot_item[slot] != NONE:
            lp.counters[LIVE] = lp.slot_line[0, slot] + 1


@inlined
def is_held(lp: Tableau, group: int, item: int) -> bool:
    slots, held = lp.slot_line.shape[1], False
    for slot in range(slots):
        held |= lp.slot_item[group * slots + slot] == item
    return held


@compiled
def most_violated(lp: Tableau, group: int, planes: Floats, count: int, constants: float) -> int:
    """The cut that the solution violates most, the point that its duals do, or NONE."""
    size = lp.linked.shape[1] - 1
    if lp.slot_kind == CUT_SLOTS:
        for i in range(size + 1):
            lp.probe[i] = lp.value[lp.linked[group, i]] * lp.linked_scale[group, i]
    elif lp.slot_kind == POINT_SLOTS and constants != 0.0:
        for i in range(size + 1):
            lp.probe[i] = (
                lp.dual[lp.linked[group, i]] * lp.linked_scale[group, i] * lp.objective_scale
            )
        lp.probe[size] = -lp.probe[size]
    else:
        return NONE
    level = lp.probe[size]
    floor = level + constants * lp.tolerance + FEASIBLE * (lp.objective_scale + 0.1 * abs(level))
    return highest_plane(planes, count, lp.probe, constants, floor, lp.heights)


@compiled
def no_point_helps(lp: Tableau, group: int, planes: Floats, count: int) -> bool:
    """Whether a proof of infeasibility in `dual` holds with all the pool's points as well."""
    if lp.slot_kind != POINT_SLOTS:
        return True
    size, largest = lp.linked.shape[1] - 1, 0.0
    for i in range(len(lp.dual)):
        largest = max(largest, abs(lp.dual[i]))
    for i in range(size + 1):
        lp.probe[i] = lp.dual[lp.linked[group, i]] * lp.linked_scale[group, i]
    floor = FEASIBLE * largest - lp.probe[size]
    return highest_plane(planes, count, lp.probe, 0.0, floor, lp.heights) == NONE


@inlined
def spare_slot(lp: Tableau, group: int) -> int:
    """The next open slot in turn that does not hold up the solution. There always is one."""
    slots = lp.slot_line.shape[1] - (len(lp.basic) - lp.counters[LIVE])
    first_slack = len(lp.value) - len(lp.basic)
    slot = lp.next_slot[group]
    for _ in range(slots):
        slot = slot + 1 if slot + 1 < slots else 0
        line = signed(lp.slot_line[group, slot])
        if lp.slot_kind == CUT_SLOTS:
            spare = lp.position[first_slack + line] != NONE
        else:
            spare = lp.position[line] == NONE and lp.value[line] == 0.0
        if spare:
            lp.next_slot[group] = slot
            return slot
    return NONE


@inlined
def open_slot(lp: Tableau) -> int:
    """Takes the first empty row into use, unless enough others are idle or there is none."""
    live, rows, idle = lp.counters[LIVE], len(lp.basic), 0
    for row in range(signed(lp.slot_line[0, 0]), live if live < rows else 0):
        idle += lp.position[len(lp.value) - rows + row] != NONE
    if live == rows or idle >= IDLE:
        return NONE
    lp.counters[LIVE] += 1
    return signed(live - lp.slot_line[0, 0])


@inlined
def admit_cut(lp: Tableau, row: int, constants: float) -> None:
    """Follows a rewritten row whose slack is basic. No dual changes."""
    slack = len(lp.value) - len(lp.basic) + row
    rewrite_row(lp, row)
    lp.value[slack] = 0.0
    lp.value[slack] = constants * lp.rhs[row] - row_activity(lp, row)
    rank(lp, lp.position[slack])


@inlined
def offer_point(lp: Tableau, column: int) -> None:
    """Puts a rewritten non-basic column, whose reduced cost is negative, at its upper bound."""
    reduced = lp.cost[column]
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        reduced -= lp.dual[lp.entry_row[entry]] * lp.entries[entry]
    lp.reduced[column] = reduced
    lp.value[column] = POINT_BOUND
    lp.direction[column] = -1.0


@compiled
def admit(lp: Tableau, planes: Floats, item: int, constants: float) -> bool:
    """Brings a violated plane into the program, keeping the basis dual feasible."""
    slot = open_slot(lp)
    if slot == NONE:
        slot = spare_slot(lp, 0)
    if slot == NONE:
        return False
    write_slot(lp, 0, slot, planes, item)
    if lp.slot_kind == CUT_SLOTS:
        admit_cut(lp, signed(lp.slot_line[0, slot]), constants)
    else:
        offer_point(lp, signed(lp.slot_line[0, slot]))
        add_solved(lp, signed(lp.slot_line[0, slot]), -POINT_BOUND)
        shift_basic(lp)
    return True
