"""One long table as rows of numbers, each with the number of its period."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, Ints, as_floats
from sddpgym.model.layout import as_names, is_pandas
from sddpgym.uncertainty.calendar import Calendar

if TYPE_CHECKING:
    import pandas as pd


class Rows(NamedTuple):
    """A table's rows, oldest first."""

    values: Floats
    periods: Ints
    hole: str = ""
    """Words for the first hole in time, if there is one."""
    calendar: Callable[[int, int], Calendar] | None = None
    """If the rows have times, that of paths of a horizon and a stride."""


def numbered_rows(table: ArrayLike) -> Rows:
    if isinstance(table, str | os.PathLike):
        raise ValueError("from_series takes a table. Read the file with sddpgym.read_table first.")
    if is_pandas(table):
        import pandas as pd

        return _from_frame(pd.DataFrame(table))
    rows = np.atleast_1d(as_floats(table, "The series"))
    return Rows(rows[:, None] if rows.ndim == 1 else rows, np.arange(len(rows)))


def column_names(table: Any) -> tuple[str, ...] | None:
    """The names of a DataFrame's columns, if it has any."""
    return as_names(table.columns) if is_pandas(table) and table.ndim == 2 else None


def _from_frame(frame: pd.DataFrame) -> Rows:
    from sddpgym.uncertainty.periods import periods, stamp

    rows = np.empty(frame.shape)
    for place, (name, column) in enumerate(frame.items()):
        rows[:, place] = _numbers(name, column)
    times = _times(frame.index)
    if times is None or len(times) < 2:
        return Rows(rows, np.arange(len(rows)))
    if times.hasnans:
        raise ValueError("A row of the series has no time (NaT). Give it one, or drop the row.")
    if times.has_duplicates:
        raise ValueError(
            f"The series has several rows for {stamp(times[times.duplicated()][0])}. Keep one for "
            "each period. sddpgym.read_table sorts out clock changes and stacked series."
        )
    if not times.is_monotonic_increasing:
        warnings.warn("The rows were not oldest first, and were sorted by time.", stacklevel=4)
        order = times.argsort()
        rows, times = rows[order], times[order]
    spacing = periods(times)
    if len(spacing.early):
        warnings.warn(
            f"The rows are unevenly spaced, first at {stamp(times[spacing.early[0]])}, yet each "
            "counts as one stage. sddpgym.read_table evens them out with every=.",
            stacklevel=4,
        )
    hole = ""
    if len(spacing.holes):
        row = spacing.holes[0]
        hole = f"no rows between {stamp(times[row])} and {stamp(times[row + 1])}"
    return Rows(rows, spacing.numbers, hole, partial(spacing.calendar, times[0]))


def _numbers(name: object, column: pd.Series) -> Floats:
    # Times would pass as counts of microseconds.
    if column.dtype.kind not in "mMc":
        try:
            return column.astype(np.float64).to_numpy()
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"The column {name!r} does not hold numbers. Drop it, make it the index if it holds the "
        "times, or pass the table through sddpgym.read_table, which does both."
    )


def _times(index: pd.Index) -> pd.DatetimeIndex | None:
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type not in ("string", "date", "datetime"):
        return None
    try:
        return pd.to_datetime(index, format="ISO8601")
    except ValueError:
        warnings.warn(
            f"The index holds labels such as {index[0]!r}, so the rows' order and spacing were not "
            "checked. If those are dates, pass the table through sddpgym.read_table.",
            stacklevel=5,
        )
        return None
