"""Checks of the arguments that built-in environments share."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data.own import is_table
from sddpgym.model import Floats, as_finite, as_floats, whole_number
from sddpgym.uncertainty import Source
from sddpgym.uncertainty.sources import as_source

# Why an option of the generators has no effect.
NOT_GENERATED = "it is for generated data, and data is given"


def check_choice(value: Any, choices: Collection[str], what: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{what} must be {_either(choices)}, not {value!r}.")


def data_kind(data: Any, names: Collection[str], read: Any, **row_options: Any) -> str:
    """What `data=` holds: `"generated"`, `"named"`, `"table"` or `"source"`.

    It refuses `read` unless that is a table, and `row_options`, such as `stride`, unless it is a
    table or one of the data sets in `names`.
    """
    if isinstance(data, str) and data in names:
        kind = "named"
    elif is_table(data):
        return "table"
    elif isinstance(data, str):
        raise ValueError(
            f"There is no data set or file {data!r}. Choose {_either(names)}, or give a path."
        )
    else:
        kind = "generated" if data is None else "source"
        refuse_unused("is for a data set or a table", **row_options)
    refuse_unused("is for a file or a DataFrame given as data", read=read)
    return kind


def refuse_unused(reason: str, **options: Any) -> None:
    """Refuses the first of `options` that is given, since it would be ignored."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} {reason}. Leave it out.")


def count_or(default: int, value: Any, what: str) -> int:
    return default if value is None else whole_number(value, what)


def shape_of(source: Source) -> tuple[int, int]:
    """The number of stages, and of values at each."""
    stages = as_source(source).by_stage()
    return len(stages), stages[0].shape[1]


def amounts(values: ArrayLike, size: int, what: str) -> Floats:
    """An array of `size` finite numbers of at least 0. A single number is repeated."""
    array = as_finite(values, what)
    if array.shape not in ((), (size,)) or (array < 0).any():
        raise ValueError(
            f"{what} must be one number of at least 0, or {size} of them, not {values!r}."
        )
    return np.broadcast_to(array, size).copy()


def box(bounds: Any, shape: tuple[int, ...], least: float, what: str) -> tuple[Floats, Floats]:
    """A pair (lower, upper), each broadcast to `shape`, with least <= lower <= upper."""
    try:
        lower, upper = (np.broadcast_to(as_floats(side, what), shape) for side in bounds)
        if ((least <= lower) & (lower <= upper)).all():
            return lower, upper
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{what} must be a pair (lower, upper), each one number or {shape[-1]}, with "
        f"{least:g} <= lower <= upper, not {bounds!r}."
    )


def _either(choices: Collection[str]) -> str:
    *most, last = map(repr, choices)
    return f"{', '.join(most)} or {last}" if most else last


def select_split(source: Source, split: str | Source) -> Source:
    """The earlier two thirds of observed paths, the last third, or all. Others are not split.

    The spec of an environment that was moved to other paths has those paths as its `split`.
    """
    if isinstance(split, Source):
        return split
    check_choice(split, ("train", "test", "all"), "split")
    if split == "all" or source.observed is None:
        return source
    train, test = source.observed.split()
    return train if split == "train" else test


def time(discount: float | None, cyclic: bool) -> dict[str, Any]:
    """Those arguments of a `Problem` of days, which only a cycle discounts by default."""
    usual = 0.99 if cyclic is True else 1.0
    return {"discount": usual if discount is None else discount, "cyclic": cyclic}
