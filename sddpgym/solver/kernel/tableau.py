"""The arrays that the kernel works on, and how its functions are compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from sddpgym.model import Floats, Ints

Index = NDArray[np.uint32]  # Unsigned, so that numba emits no wrap-around for negative indices.
signed: Any = np.int64  # numba makes a float of unsigned plus signed.
unsigned: Any = np.uint32
Function = TypeVar("Function", bound=Callable[..., Any])

# Only a search among integers is ever STOPPED.
OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED, STOPPED = range(5)
NONE = -1

# What the slots of a tableau hold.
NO_SLOTS, CUT_SLOTS, POINT_SLOTS = 0, 1, 2

# The entries of `Tableau.counters`.
PRICED, UPDATES, PIVOTS = 0, 1, 2

# Tolerances of the simplex, in scaled units. The check has its own.
FEASIBLE = 1e-9
PIVOT = 1e-9
ZERO = 1e-13
# How far a reduced cost may be past 0. Any more would fail the check, and send the solve to HiGHS.
WRONG_SIGN = 1e-12

OPTIONS: dict[str, Any] = {
    # Nothing in the kernel allocates, and counting references to each array of a tableau on
    # every call would cost more than the pivots do.
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    # Not "nnan" or "ninf": bounds are infinite, and a NaN has to fail the check.
    "fastmath": {"contract", "reassoc", "nsz"},
}
_INTERNAL = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compiles a function that only other kernel functions call."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inlined(function: Function) -> Function:
    """Like `compiled`, for a function on the hot path: passing a tableau is not free."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def merged(function: Function) -> Function:
    """For a function near the top with one caller, into whose source it is merged.

    numba optimises a function again in every caller above it, so each level costs seconds.
    """
    return cast(Function, numba.njit(inline="always", **_INTERNAL)(function))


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

    # Back to the user's units.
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
    inverse: Floats  # Empty in the sparse kernel.
    value: Floats
    dual: Floats
    reduced: Floats
    counters: Ints

    # The last basis that was inverted, before its varying columns went in. Empty beside slots.
    kept_wanted: Index
    kept_basic: Index
    kept_inverse: Floats

    # Scratch space.
    pivot_row: Floats
    pivot_column: Floats
    row_work: Floats
    candidates: Index
    ratios: Floats
    saved_bounds: Floats
    probe: Floats
    heights: Floats
