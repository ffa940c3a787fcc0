"""Array types, and the checks that turn users' values into arrays and numbers."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# A declared bound of this size or more stands for none, as it does to most solvers.
INFINITE = 1e20


def as_floats(values: ArrayLike, what: str) -> Floats:
    """A float64 copy of `values`, or an error that calls them `what`."""
    try:
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be numbers in a rectangular array, with rows of equal length ({error})."
        ) from None


def as_finite(values: ArrayLike, what: str) -> Floats:
    """Like `as_floats`, and refuses NaN and infinity, saying where the first one is."""
    array = as_floats(values, what)
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        found = "NaN" if np.isnan(array[where]) else "an infinite value"
        place = f" at index {list(where)}" if where else ""
        raise ValueError(f"{what}: found {found}{place}. Replace it with a number, or remove it.")
    return array


def sum_by(index: Ints, values: Floats, size: int = 0) -> Floats:
    """The sum of the values at each index. Floats even for no values, unlike `np.bincount`."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def frozen(array: Floats) -> Floats:
    """`array`, made read-only so that it can be handed out without a copy."""
    array.flags.writeable = False
    return array


def whole_number(value: Any, what: str, *, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(value: Any, what: str, *, positive: bool = False, most: float = np.inf) -> float:
    """`value` as a finite float in [0, most], or in (0, most] if `positive`."""
    if not isinstance(value, bool) and isinstance(value, Real):
        result = float(value)
        if np.isfinite(result) and (result > 0 if positive else result >= 0) and result <= most:
            return result
    wanted = "above 0" if positive else "of at least 0"
    limit = f" and at most {most:g}" if np.isfinite(most) else ""
    raise ValueError(f"{what} must be a finite number {wanted}{limit}, not {value!r}.")


def flag(value: object, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{what} must be True or False, not {value!r}.")
    return bool(value)
