"""The arrays that the kernel works on, and how its functions are compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from sddpgym.model import Floats, Ints
from sddpgym.solver.kernel.linking import only_linked

Index = NDArray[np.uint32]
Marks = NDArray[np.uint64]
signed: Any = np.int64  # numba makes a float of unsigned plus signed.
unsigned: Any = np.uint32
Function = TypeVar("Function", bound=Callable[..., Any])

# Only a search among integers is ever STOPPED.
OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED, STOPPED = range(5)
NONE = -1

# What the slots of a tableau hold.
NO_SLOTS, CUT_SLOTS, POINT_SLOTS = 0, 1, 2

# The entries of `Tableau.counters`.
# Only the first LIVE rows are in use. The others are empty slots.
PRICED, UPDATES, PIVOTS, LIVE = range(4)
# The bits of a merit that hold its row.
SEAT = (1 << 24) - 1

# Tolerances of the simplex, in scaled units. The check has its own.
FEASIBLE = 1e-9
PIVOT = 1e-9
ZERO = 1e-13
# How far a reduced cost may be past 0. Any more would fail the check, and send the solve to HiGHS.
WRONG_SIGN = 1e-12

OPTIONS: dict[str, Any] = {
    # Nothing in the kernel allocates, so it need not count references.
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    # Not "nnan" or "ninf": bounds are infinite, and a NaN has to fail the check.
    "fastmath": {"contract", "reassoc", "nsz"},
}


def _internal(*attributes: str, inline: bool = False) -> Callable[[Function], Function]:
    # Unless it is told, a function takes `forceinline` from its first caller.
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": inline}
    decorate = numba.njit(pipeline_class=only_linked(*attributes), **OPTIONS, **options)
    return cast(Callable[[Function], Function], decorate)


# For the functions that only other kernel functions call. Most loops here are a few steps long, and
# unrolling them would slow both the compiler and the simplex. So only some are `vectorised`.
compiled = _internal("noinline", "optsize")
vectorised = _internal("noinline")
inlined = _internal(inline=True)


@inlined
def bits(number: float) -> int:
    """An integer in the order of positive floats. Only a search among integers vectorises."""
    return signed(np.float64(number).view(np.int64))


class Inverse(NamedTuple):
    """A basis's inverse. An entry is 0 unless it is marked both in its row and in its column."""

    entries: Floats
    row_marks: Marks  # (m, words)
    column_marks: Marks
    lengths: Floats  # Each row's squared length, for steepest-edge pricing.


class MeritOrders(NamedTuple):
    """Rows whose slacks stand for several columns, each a block of the slack's range."""

    row: Ints
    of_column: Ints  # The order that each column of the tableau stands for, or NONE.
    first: Ints  # Order k has the blocks from first[k] up to first[k + 1], by rising cost.
    block: Ints  # Each order's present one.
    held: Ints  # 1 for an order that an earlier objective has fixed.
    weight: Floats  # (1,): 1 if the present objective has the blocks' costs, and else 0.

    # Within its `ends`, a block costs spent + slope · (slack - origin).
    ends: Floats  # (blocks, 2)
    slope: Floats
    origin: Floats  # The slack when the block's own column is nearest to 0.
    spent: Floats

    # That column in the program, and in the user's units its value at both ends and its rate.
    member: Ints
    member_ends: Floats
    member_rate: Floats
    first_member: int


class Tableau(NamedTuple):
    """A scaled program, min cost · z with A z = rhs and bounds on z, and a basis for it.

    The last m columns are the rows' slacks. Slots are rows (for cuts) or columns (for points)
    whose numbers are overwritten from a pool as the need arises.
    """

    # The program's numbers. The six arrays after `data` are views into it, in this order.
    data: Floats
    costs: Floats  # (levels, n)
    offsets: Floats  # (levels,)
    given_lower: Floats
    given_upper: Floats
    rhs: Floats
    entries: Floats

    # The pattern of A by rows, and by columns as positions in `entries`.
    row_start: Index
    entry_row: Index
    entry_column: Index
    column_start: Index
    column_entry: Index

    # data[varying[v]] = varying_base[v] + Σ term_weight[k] · inputs[term_input[k]].
    varying: Index
    varying_base: Floats
    term_start: Index
    term_input: Index
    term_weight: Floats
    blend: float  # How much more each objective counts than the next, in a blend of them.
    costs_vary: bool
    matrix_varies: bool
    column_varies: Index  # 1 for a column with an entry that depends on the inputs.

    # Slots. Each group of them reads a pool of its own, and the dense kernel takes one group.
    slot_kind: int
    slot_line: Index  # (groups, slots): each slot's row or column.
    slot_item: Ints  # Slot after slot, the index in the pool of what it holds, or NONE.
    next_slot: Ints  # (groups,): where the search for a spare one goes on.
    linked: Index  # (groups, d + 1): a cut's columns or a point's rows, the state's first.
    linked_scale: Floats
    tolerance: float  # How far a plane may stay violated, in the user's money.

    orders: MeritOrders
    items: Ints  # `slot_item` and then `orders.block` are views into it.

    # Back to the user's units.
    program_column: Index  # For each of the program's columns that is not in a merit order.
    column_scale: Floats
    objective_scale: float

    # The simplex's state. Cost and bounds are working copies.
    cost: Floats
    lower: Floats
    upper: Floats
    free: Index  # Columns without any bound.
    basic: Index  # The column that is basic in each row.
    position: Ints  # The row in which each column is basic, or NONE.
    direction: Floats  # The way a non-basic column can move: 1, -1, or 0 if it cannot.
    inverse: Inverse  # Empty in the sparse kernel.
    value: Floats
    dual: Floats
    reduced: Floats
    merits: Ints  # Each row's `rank`.
    give: Floats  # (1,): by how much a bound may be missed.
    counters: Ints

    # The last basis that was inverted, before its varying columns went in. Empty beside slots.
    kept_wanted: Index
    kept_basic: Index
    kept_inverse: Inverse

    # Scratch space. The first three are 0 between pivots.
    pivot_row: Floats
    pivot_column: Floats
    pivot_marks: Marks
    row_places: Index
    column_places: Index
    touched: Index
    row_work: Floats
    candidates: Index
    ratios: Floats
    flipped: Index
    flipped_by: Floats
    saved_bounds: Floats
    probe: Floats
    heights: Floats
