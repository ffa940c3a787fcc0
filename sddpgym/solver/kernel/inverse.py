"""The basis's inverse: stored in full, but read and updated only where it is not 0.

A stage is mostly a network, whose basis falls into small trees. So a row or a column of the inverse
has a handful of entries, and a pivot costs about the same whatever the size of the program.
"""

from sddpgym.model import Floats
from sddpgym.solver.kernel import marks
from sddpgym.solver.kernel.tableau import (
    CUT_SLOTS,
    LIVE,
    NONE,
    PIVOT,
    PRICED,
    UPDATES,
    ZERO,
    Index,
    Inverse,
    Tableau,
    compiled,
    inlined,
    signed,
    vectorised,
)

# An entry this small is what cancelling has left.
DUST = 1e-14
# A cut's row is dense. While the inverse is built, a pivot in it counts as this much smaller.
RELUCTANCE = 0.01


@inlined
def read_row(lp: Tableau, row: int) -> int:
    """Lists in `row_places` where a row of the inverse is not 0, and returns how many there are."""
    own, words = lp.inverse, marks.words_for(lp.counters[LIVE])
    return marks.nonzero(own.row_marks[row], words, own.entries[row], lp.row_places)


@compiled
def add_solved(lp: Tableau, column: int, factor: float) -> None:
    """pivot_column += factor · B⁻¹ A[:, column]."""
    own, live = lp.inverse, lp.counters[LIVE]
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        row, coefficient = lp.entry_row[entry], factor * lp.entries[entry]
        if row >= live:
            break
        for w in range(marks.words_for(live)):
            left = kept = own.column_marks[row, w]
            while left:
                i = marks.BITS * w + marks.lowest_bit(left)
                value, rest = own.entries[i, row], left & (left - marks.FIRST)
                lp.pivot_column[i] += coefficient * value
                kept, left = kept if value != 0.0 else kept ^ left ^ rest, rest
            own.column_marks[row, w] = kept
            lp.pivot_marks[w] |= kept


@inlined
def read_column(lp: Tableau) -> int:
    """Lists in `column_places` where `pivot_column` is not 0, and returns how many there are."""
    words = marks.words_for(lp.counters[LIVE])
    return marks.nonzero(lp.pivot_marks, words, lp.pivot_column, lp.column_places)


@inlined
def forget_column(lp: Tableau, height: int) -> None:
    for i in lp.column_places[:height]:
        lp.pivot_column[i] = 0.0
    for w in range(len(lp.pivot_marks)):
        lp.pivot_marks[w] = 0


@vectorised
def eliminate_densely(factor: float, source: Floats, target: Floats, size: int) -> float:
    """target -= factor · source. Returns its new squared length."""
    length = 0.0
    for k in range(size):
        after = target[k] - factor * source[k]
        target[k] = after if abs(after) > DUST else 0.0
        length += after * after
    return length


@compiled
def exchange(lp: Tableau, row: int, entering: int, width: int, height: int) -> None:
    """Makes `entering` basic in `row`. That row has been read, and so has the solved column."""
    own, live = lp.inverse, lp.counters[LIVE]
    words, source, places = marks.words_for(live), own.entries[row], lp.row_places[:width]
    scale, length = 1.0 / lp.pivot_column[row], 0.0
    for k in places:
        source[k] *= scale
        length += source[k] * source[k]
        marks.join(own.column_marks[k], lp.pivot_marks, words)
    own.lengths[row] = length
    for i in lp.column_places[:height]:
        factor, target = lp.pivot_column[i], own.entries[i]
        if i == row or abs(factor) <= ZERO:
            continue
        if marks.CROWDED * width > live + marks.BITS // 2:
            length = eliminate_densely(factor, source, target, live)
        else:
            length = own.lengths[i]
            for k in places:
                before = target[k]
                after = before - factor * source[k]
                target[k] = after if abs(after) > DUST else 0.0
                length += after * after - before * before
        own.lengths[i] = max(length, DUST)
        marks.join(own.row_marks[i], own.row_marks[row], words)
    lp.position[lp.basic[row]] = NONE
    lp.basic[row], lp.position[entering], lp.direction[entering] = entering, row, 0.0


@compiled
def rewrite_row(lp: Tableau, row: int) -> None:
    """Follows a rewritten constraint whose slack is basic: one row of the inverse changes."""
    own, live = lp.inverse, lp.counters[LIVE]
    place = lp.position[len(lp.value) - len(lp.basic) + row]
    target, target_marks = own.entries[place], own.row_marks[place]
    marks.clear(target_marks, target)
    marks.mark(target_marks, row)
    target[row] = 1.0
    for k in range(lp.row_start[row], lp.row_start[row + 1] - 1):
        other = lp.position[lp.entry_column[k]]
        if other != NONE:
            marks.add(own.row_marks[other], live, -lp.entries[k], own.entries[other], target)
            marks.join(target_marks, own.row_marks[other], marks.words_for(live))
    own.lengths[place] = 0.0
    for k in lp.row_places[: read_row(lp, place)]:
        marks.mark(own.column_marks[k], place)
        own.lengths[place] += target[k] * target[k]


@inlined
def bring_in(lp: Tableau, column: int) -> None:
    """Makes a column basic in the row, not yet taken, where it has the largest pivot."""
    add_solved(lp, column, 1.0)
    height, taken = read_column(lp), lp.ratios
    first_slot = lp.slot_line[0, 0] if lp.slot_kind == CUT_SLOTS else len(lp.basic)
    row, largest = NONE, 0.0
    for i in lp.column_places[:height]:
        size = abs(lp.pivot_column[i])
        merit = size * RELUCTANCE if i >= first_slot else size
        if taken[i] == 0.0 and size > PIVOT and merit > largest:
            row, largest = signed(i), merit
    if row != NONE:
        exchange(lp, signed(row), column, read_row(lp, signed(row)), height)
        taken[row] = 1.0
    forget_column(lp, height)


@compiled
def copy_inverse(source: Inverse, target: Inverse) -> None:
    rows = len(source.lengths)
    for i in range(rows):
        marks.clear(target.row_marks[i], target.entries[i])
        marks.add(source.row_marks[i], rows, 1.0, source.entries[i], target.entries[i])
        target.lengths[i] = source.lengths[i]
        for w in range(source.row_marks.shape[1]):
            target.row_marks[i, w] = source.row_marks[i, w]
            target.column_marks[i, w] = source.column_marks[i, w]


@inlined
def make_identity(own: Inverse) -> None:
    for i in range(len(own.lengths)):
        marks.clear(own.row_marks[i], own.entries[i])
        for w in range(own.column_marks.shape[1]):
            own.column_marks[i, w] = 0
        marks.mark(own.row_marks[i], i)
        marks.mark(own.column_marks[i], i)
        own.entries[i, i] = own.lengths[i] = 1.0


@compiled
def invert(lp: Tableau, wanted: Index) -> None:
    """Rebuilds the inverse for the columns `wanted`. A slack stands in for any dependent one.

    The columns whose entries never change go in first, and where there is room that much of the
    work is kept: steps of an environment all start from one basis.
    """
    rows, count = len(lp.basic), len(wanted)
    first_slack = len(lp.value) - rows
    columns, taken = lp.candidates, lp.ratios
    known = count == len(lp.kept_wanted) > 0
    for k in range(count):
        columns[k] = wanted[k]
        known = known and wanted[k] == lp.kept_wanted[k]
    for j in range(len(lp.value)):
        lp.position[j] = NONE
    for i in range(rows):
        taken[i] = 0.0
        lp.basic[i] = lp.kept_basic[i] if known else first_slack + i
        lp.position[lp.basic[i]] = i
    if known:
        copy_inverse(lp.kept_inverse, lp.inverse)
    else:
        make_identity(lp.inverse)
    for k in range(count):
        if lp.position[columns[k]] != NONE:
            taken[lp.position[columns[k]]] = 1.0
    for varying in range(int(known), 2):
        if varying and not known and count == len(lp.kept_wanted) > 0:
            copy_inverse(lp.inverse, lp.kept_inverse)
            for i in range(count):
                lp.kept_wanted[i], lp.kept_basic[i] = columns[i], lp.basic[i]
        for k in range(count):
            column = signed(columns[k])
            if column < first_slack and lp.column_varies[column] == varying:
                bring_in(lp, column)
    lp.counters[UPDATES] = lp.counters[PRICED] = 0
