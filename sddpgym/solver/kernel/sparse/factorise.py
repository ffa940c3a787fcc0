"""Factorising a basis that is triangular but for a few columns.

Columns and then rows with a single entry left are pivots that cause no fill. Where there is none,
a column is set aside as a *spike* (Hellerman and Rarick 1971). The spikes are eliminated last, with
partial pivoting, and only they fill in.

Pivots are taken in the order in which they are found. Neighbouring steps then seldom wait for each
other in a solve.
"""

from sddpgym.solver.kernel.sparse.factors import (
    Factors,
    Steps,
    add_column,
    clear,
    has_room,
    run_forward,
    set_pivot,
)
from sddpgym.solver.kernel.tableau import (
    NONE,
    PIVOT,
    UPDATES,
    ZERO,
    Tableau,
    inlined,
    signed,
    vectorised,
)

# In `column_count`, beside the number of entries that a waiting column has in the open rows.
TAKEN, SPIKE = -1, -2
# A pivot that goes into L is at least this share of the largest entry left in its column.
THRESHOLD = 0.01
# A column with so many entries left ties many rows together, and is the first to be set aside.
LINKING = 6


@inlined
def is_open(lu: Factors, row: int) -> bool:
    """Whether a row has no pivot yet."""
    return bool(lu.reciprocal[row] == 0.0)


@inlined
def append(steps: Steps, source: int, target: int, value: float) -> None:
    end = steps.ends[0]
    steps.source[end], steps.target[end], steps.value[end] = source, target, value
    steps.ends[0] = end + 1


@inlined
def sort_entry(lu: Factors, row: int, pivot: float, other: int, value: float) -> None:
    """Puts an entry of the column whose pivot is in `row` into L or U."""
    if not is_open(lu, other):
        append(lu.upper, row, other, value)
    elif other != row:
        append(lu.lower, row, other, value / pivot)


@inlined
def take(lp: Tableau, lu: Factors, row: int, column: int, pivot: float) -> None:
    """Makes a pivot of an entry whose column needs no elimination."""
    first = lu.upper.ends[0]
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        if lp.entries[entry] != 0.0:
            sort_entry(lu, row, pivot, lp.entry_row[entry], lp.entries[entry])
    set_pivot(lu, row, column, pivot, first, lu.upper.ends[0])
    lu.column_count[column] = TAKEN


@inlined
def largest_left(lp: Tableau, lu: Factors, column: int) -> tuple[int, float]:
    """The open row in which a column has its largest entry, and that entry."""
    row, largest = NONE, 0.0
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        if abs(lp.entries[entry]) > abs(largest) and is_open(lu, lp.entry_row[entry]):
            row, largest = signed(lp.entry_row[entry]), lp.entries[entry]
    return row, largest


@vectorised
def take_single_columns(lp: Tableau, lu: Factors) -> None:
    queue, done, end = lp.touched, 0, 0
    for column in lp.basic:
        count = 0
        for k in range(lp.column_start[column], lp.column_start[column + 1]):
            count += lp.entries[lp.column_entry[k]] != 0.0
        lu.column_count[column], queue[end] = count, column
        end += count == 1
    while done < end:
        single, done = queue[done], done + 1
        row, pivot = largest_left(lp, lu, single)
        if abs(pivot) > PIVOT:
            take(lp, lu, row, single, pivot)
            for k in range(lp.row_start[row], lp.row_start[row + 1]):
                column = lp.entry_column[k]
                live = (lu.column_count[column] > 0) & (lp.entries[k] != 0.0)
                lu.column_count[column] -= live
                queue[end] = column
                end += live & (lu.column_count[column] == 1)


@inlined
def withdraw(lp: Tableau, lu: Factors, column: int, end: int) -> int:
    """Takes a column out of the open rows' counts, and queues the rows that are left with one."""
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        row = lp.entry_row[entry]
        if lp.entries[entry] != 0.0 and is_open(lu, row):
            lu.row_count[row] -= 1
            lp.touched[end] = row
            end += lu.row_count[row] == 1
    return end


@inlined
def fullest_waiting(lp: Tableau, lu: Factors, row: int) -> tuple[int, float]:
    """Of a row's waiting columns the one with most entries, and its entry in that row."""
    column, most, value = NONE, 0, 0.0
    for k in range(lp.row_start[row], lp.row_start[row + 1]):
        if lu.column_count[lp.entry_column[k]] > most and lp.entries[k] != 0.0:
            column, value = signed(lp.entry_column[k]), lp.entries[k]
            most = lu.column_count[column]
    return column, value


@inlined
def sparsest_row(lu: Factors, last: int) -> int:
    """An open row with the fewest waiting columns above one, searching on from the `last`."""
    rows, best = len(lu.row_count), NONE
    for step in range(rows):
        row = last + step if last + step < rows else last + step - rows
        if lu.row_count[row] > 1 and (best == NONE or lu.row_count[row] < lu.row_count[best]):
            best = row
            if lu.row_count[row] == 2:
                break
    return best


@vectorised
def take_single_rows(lp: Tableau, lu: Factors) -> None:
    for column in lp.basic:
        if lu.column_count[column] >= LINKING:
            lu.column_count[column] = SPIKE
    queue, done, end, stuck = lp.touched, 0, 0, 0
    for row in range(len(lp.basic)):
        count = 0
        if is_open(lu, row):
            for k in range(lp.row_start[row], lp.row_start[row + 1]):
                count += (lu.column_count[lp.entry_column[k]] > 0) & (lp.entries[k] != 0.0)
        lu.row_count[row], queue[end] = count, row
        end += count == 1
    while True:
        if done < end:
            row, done = signed(queue[done]), done + 1
        else:
            row = stuck = sparsest_row(lu, stuck)
            if stuck == NONE:
                return
        chosen, pivot = fullest_waiting(lp, lu, row)
        if chosen == NONE:
            continue
        single, lu.column_count[chosen] = lu.row_count[row] == 1, SPIKE
        end = withdraw(lp, lu, chosen, end)
        if single and abs(pivot) > max(THRESHOLD * abs(largest_left(lp, lu, chosen)[1]), PIVOT):
            take(lp, lu, row, chosen, pivot)


@vectorised
def eliminate(lp: Tableau, lu: Factors, column: int) -> None:
    """Makes a pivot of a spike's largest entry after L, unless the earlier columns span it."""
    lower, work = lu.lower, lu.work
    clear(work)
    add_column(lp, column, 1.0, work)
    run_forward(lower.source, lower.target, lower.value, 0, lower.ends[0], work)
    count, best, pivot = 0, NONE, PIVOT
    for row in range(len(lp.basic)):
        if abs(work[row]) > ZERO:
            lp.row_places[count], count = row, count + 1
            if abs(work[row]) > abs(pivot) and is_open(lu, row):
                best, pivot = row, work[row]
    if best != NONE:
        first = lu.upper.ends[0]
        for other in lp.row_places[:count]:
            sort_entry(lu, best, pivot, other, work[other])
        set_pivot(lu, best, column, pivot, first, lu.upper.ends[0])


@vectorised
def factorise(lp: Tableau, lu: Factors) -> bool:
    """Factorises `lp.basic`, and returns whether all its columns stayed in it.

    A slack stands in for any that the others span, or for which the factors have no room.
    """
    first_slack, whole = len(lp.value) - len(lp.basic), True
    for column in range(len(lp.value)):
        lu.column_count[column] = TAKEN
        lp.position[column] = NONE
    for seat in range(len(lu.reciprocal)):
        lu.reciprocal[seat] = 0.0
        lu.seated.column[seat] = NONE
    lu.lower.ends[0] = lu.upper.ends[0] = lp.counters[UPDATES] = 0
    take_single_columns(lp, lu)
    take_single_rows(lp, lu)
    for column in lp.basic:
        if lu.column_count[column] != TAKEN and has_room(lu, 0):
            eliminate(lp, lu, column)
    for row in range(len(lp.basic)):
        if is_open(lu, row):
            set_pivot(lu, row, first_slack + row, 1.0, 0, 0)
            whole = False
        lp.basic[row] = lu.seated.column[row]
        lp.position[lp.basic[row]] = row
    return whole
