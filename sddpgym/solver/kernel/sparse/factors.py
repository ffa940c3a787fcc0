"""Solving with the factors B = L U of a basis, and updating them (Forrest and Tomlin 1972).

Each basic column has a *seat*: the row of its pivot or, if an update brought it in, a new one after
the rows. A leaving column's seat stays empty, so nothing that is stored ever moves.

A solve runs through all of the factors, without a branch. With one or two entries in a column that
takes no longer than finding the ones that matter.
"""

from typing import NamedTuple

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver.kernel.tableau import (
    NONE,
    UPDATES,
    ZERO,
    Index,
    Tableau,
    inlined,
    signed,
    unsigned,
    vectorised,
)

# Each update adds to every solve, so the basis is factorised anew after this many.
MOST_UPDATES = 90
# Each factor has room for this many times the entries of the whole program.
ROOM = 3


class Steps(NamedTuple):
    """Eliminations: step k takes `value[k]` times entry `source[k]` from entry `target[k]`."""

    source: Index
    target: Index
    value: Floats
    ends: Index  # How many there were after the factorisation, and after each update.


class Seated(NamedTuple):
    """The basic columns' numbers by seat, for loops that vectorise. An empty seat has no bounds."""

    column: Ints
    value: Floats
    lower: Floats
    upper: Floats
    weight: Floats  # The squared length of its row of the inverse, for steepest-edge pricing.


class Factors(NamedTuple):
    """A basis, and the sparse simplex's own arrays."""

    lower: Steps  # In the order of a solve. An update adds the row that it makes of others.
    upper: Steps  # In the reverse order, each column divided by its pivot. An update adds one.
    reciprocal: Floats  # Each seat's pivot's, or 0.
    own_steps: Index  # (seats, 2): where each seat's column starts and ends in `upper`.
    seat: Index  # Each basic column's.
    seated: Seated
    weights: Floats  # The steepest-edge weights by column, while the seats change.

    # Scratch space. The first three are by seat.
    row: Floats
    column: Floats
    work: Floats
    row_count: Ints
    column_count: Ints


def blank_factors(lp: Tableau) -> Factors:
    rows, columns, entries = len(lp.basic), len(lp.value), len(lp.entries)
    seats, room = rows + MOST_UPDATES + 1, ROOM * entries + 4 * (rows + MOST_UPDATES)

    def index(*shape: int) -> Index:
        return np.zeros(shape, dtype=np.uint32)

    def steps() -> Steps:
        return Steps(index(room), index(room), np.zeros(room), index(MOST_UPDATES + 2))

    return Factors(
        lower=steps(),
        upper=steps(),
        reciprocal=np.zeros(seats),
        own_steps=index(seats, 2),
        seat=index(columns),
        seated=Seated(np.full(seats, NONE), *np.zeros((4, seats))),
        weights=np.ones(columns),
        row=np.zeros(seats),
        column=np.zeros(seats),
        work=np.zeros(seats),
        row_count=np.zeros(rows, dtype=np.int64),
        column_count=np.zeros(columns, dtype=np.int64),
    )


@inlined
def clear(vector: Floats) -> None:
    for seat in range(len(vector)):
        vector[seat] = 0.0


@inlined
def add_column(lp: Tableau, column: int, factor: float, vector: Floats) -> None:
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        vector[lp.entry_row[entry]] += factor * lp.entries[entry]


@inlined
def run_forward(
    source: Index, target: Index, value: Floats, first: int, end: int, vector: Floats
) -> None:
    for k in range(unsigned(first), unsigned(end)):
        vector[target[k]] -= value[k] * vector[source[k]]


@inlined
def run_backward(source: Index, target: Index, value: Floats, end: int, vector: Floats) -> None:
    for done in range(end):
        k = unsigned(end - 1 - done)
        vector[target[k]] -= value[k] * vector[source[k]]


@inlined
def gather(steps: Steps, update: int, seats: Index, vector: Floats) -> float:
    """The product of an update's row or column, whose entries are at `seats`, with `vector`."""
    total = 0.0
    for k in range(steps.ends[update], steps.ends[update + 1]):
        total += steps.value[k] * vector[seats[k]]
    return total


@inlined
def scatter(steps: Steps, update: int, seats: Index, factor: float, vector: Floats) -> None:
    if factor != 0.0:
        for k in range(steps.ends[update], steps.ends[update + 1]):
            vector[seats[k]] -= factor * steps.value[k]


@inlined
def keep(steps: Steps, update: int, seats: Index, vector: Floats) -> None:
    """Writes a solve's halfway result as the next update's row or column."""
    end = steps.ends[update]
    for seat in range(len(vector)):
        if abs(vector[seat]) > ZERO:
            seats[end], steps.value[end] = seat, vector[seat]
            end += unsigned(1)
    steps.ends[update + 1] = end


@vectorised
def solve(lu: Factors, updates: int, vector: Floats, entering: bool) -> None:
    """vector = B⁻¹ vector, from the rows to the seats."""
    lower, upper, rows = lu.lower, lu.upper, len(lu.row_count)
    run_forward(lower.source, lower.target, lower.value, 0, lower.ends[0], vector)
    for update in range(updates):
        vector[rows + update] = gather(lower, update, lower.source, vector)
    if entering:
        keep(upper, updates, upper.target, vector)
    for update in range(updates - 1, -1, -1):
        scatter(upper, update, upper.target, vector[rows + update], vector)
    run_backward(upper.source, upper.target, upper.value, upper.ends[0], vector)
    for seat in range(len(vector)):
        vector[seat] *= lu.reciprocal[seat]


@vectorised
def solve_transposed(lu: Factors, updates: int, vector: Floats, leaving: int) -> None:
    """vector = vector B⁻¹, from the seats to the rows. With a `leaving` seat, it is that row."""
    lower, upper, rows = lu.lower, lu.upper, len(lu.row_count)
    if leaving == NONE:
        first = 0
        for seat in range(len(vector)):
            vector[seat] *= lu.reciprocal[seat]
    else:
        clear(vector)
        first, vector[leaving] = signed(lu.own_steps[leaving, 1]), lu.reciprocal[leaving]
    run_forward(upper.target, upper.source, upper.value, first, upper.ends[0], vector)
    for update in range(max(leaving - rows, 0), updates):
        vector[rows + update] -= gather(upper, update, upper.target, vector)
    if leaving != NONE:
        keep(lower, updates, lower.source, vector)
    for update in range(updates - 1, -1, -1):
        scatter(lower, update, lower.source, -vector[rows + update], vector)
        vector[rows + update] = 0.0
    run_backward(lower.target, lower.source, lower.value, lower.ends[0], vector)


@inlined
def set_pivot(lu: Factors, seat: int, column: int, pivot: float, first: int, end: int) -> None:
    """Seats a column, whose entries above the pivot are U's steps from `first` up to `end`."""
    lu.reciprocal[seat], lu.seat[column], lu.seated.column[seat] = 1.0 / pivot, seat, column
    lu.own_steps[seat, 0], lu.own_steps[seat, 1] = first, end
    for k in range(first, end):
        lu.upper.source[k] = seat
        lu.upper.value[k] *= lu.reciprocal[seat]


@inlined
def exchange(lp: Tableau, lu: Factors, leaving: int, entering: int, pivot: float) -> None:
    """Swaps two columns, whose solves have kept the update's row and column."""
    update, old, place = lp.counters[UPDATES], lu.seat[leaving], lp.position[leaving]
    for k in range(lu.own_steps[old, 0], lu.own_steps[old, 1]):
        lu.upper.value[k] = 0.0
    lu.reciprocal[old], lu.seated.column[old] = 0.0, NONE
    ends = lu.upper.ends
    set_pivot(lu, len(lp.basic) + update, entering, pivot, ends[update], ends[update + 1])
    lp.position[leaving], lp.position[entering], lp.basic[place] = NONE, place, entering
    lp.direction[entering] = 0.0
    lp.counters[UPDATES] += 1


@inlined
def has_room(lu: Factors, updates: int) -> bool:
    """Whether the factors can take one more column of any length, and then the slacks."""
    used = max(lu.lower.ends[updates], lu.upper.ends[updates])
    return bool(updates < MOST_UPDATES and used + len(lu.work) < len(lu.upper.value))
