"""Cutting a user's table into paths whose stages keep to the week or the year."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.model import whole_number
from sddpgym.uncertainty import Trajectories
from sddpgym.uncertainty.calendar import WEEK, WEEKDAYS, YEAR, weekday_number

if TYPE_CHECKING:
    import pandas as pd


def cut(
    table: pd.DataFrame, horizon: int, stride: int | None, start_day: Any, start_month: Any = None
) -> Trajectories:
    """Paths that begin on `start_day` if they keep to the week, or in `start_month` if to the year.

    By default that is the week's first day with rows, and January. A table too short to have a
    path from there begins with its first row.
    """
    import pandas as pd

    from sddpgym.uncertainty.periods import periods

    whole, apart = None, whole_number(horizon if stride is None else stride, "stride")
    if isinstance(table.index, pd.DatetimeIndex) and len(table) > 1:
        whole = periods(table.index).calendar(table.index[0], horizon, apart)
    unit = whole.unit if whole and whole.start else None
    for name, given, needed in (
        ("start_day", start_day, "day"),
        ("start_month", start_month, "month"),
    ):
        if given is not None and unit != needed:
            raise ValueError(
                f"{name} is for a row each {needed}, in paths that begin whole "
                f"{'weeks' if needed == 'day' else 'years'} apart. Leave it out, or set stride."
            )
    begins = np.ones(len(table), dtype=bool)
    if whole and unit == "day":
        day = whole.open_days.index("1") if start_day is None else weekday_number(start_day)
        begins = table.index.day_of_week == day
    elif unit == "month":
        begins = table.index.month == (start_month or 1)
    elif unit == "second":
        begins = table.index == table.index.normalize()
    if start_month is not None and whole_number(start_month, "start_month") > YEAR:
        raise ValueError(f"start_month must be from 1 to 12, not {start_month}.")
    if begins[: max(len(table) - horizon + 1, 0)].any():
        table = table.iloc[begins.argmax() :]
    elif start_day is not None or start_month is not None:
        start = f"month {start_month}" if start_day is None else WEEKDAYS[weekday_number(start_day)]
        raise ValueError(f"The table has no path of {horizon} rows from a {start}. Give more rows.")
    return Trajectories.from_series(table, horizon=horizon, stride=stride)


def closed_days(table: pd.DataFrame) -> list[int]:
    """The days of the week on which a daily table of two weeks or more has next to no rows."""
    import pandas as pd

    from sddpgym.uncertainty.periods import DAY, usual_gap

    times = table.index
    if not isinstance(times, pd.DatetimeIndex) or usual_gap(times) != DAY:
        return []
    counts = np.bincount(times.day_of_week, minlength=WEEK)
    habitual = times[-1] - times[0] >= 2 * WEEK * DAY
    return np.flatnonzero(counts <= 0.1 * counts.max()).tolist() if habitual else []


def with_closed_days(table: pd.DataFrame, products: Sequence[str], stride: int) -> pd.DataFrame:
    """The table with no demand on the days that a shop is closed, so that weeks keep their length.

    Those are its `closed_days` and its holidays. The first are left out again if paths begin a
    whole number of working weeks apart. With any other `stride` the table stays as it is.
    """
    import pandas as pd

    from sddpgym.uncertainty.periods import LONGEST_HOLIDAY

    table = _without_idle_days(table, products, stride)
    closed = closed_days(table)
    if not closed or (stride % WEEK and stride % (WEEK - len(closed))):
        return table
    table = table.set_axis(table.index.tz_localize(None).normalize())
    days = pd.date_range(table.index[0], table.index[-1], name=table.index.name)
    working, absent = ~days.day_of_week.isin(closed), ~days.isin(table.index)
    lost = pd.Series(absent & working).groupby(np.cumsum(~absent)).transform("sum").to_numpy()
    filled, shut = table.reindex(days), absent & (lost <= LONGEST_HOLIDAY)
    filled.loc[shut] = table.reindex(days, method="ffill").loc[shut]
    filled.loc[shut, list(products)] = 0.0
    return filled if stride % WEEK == 0 else filled[working]


def _without_idle_days(table: pd.DataFrame, products: Sequence[str], stride: int) -> pd.DataFrame:
    """A log's closed days are rows of 0. They go if `stride` is a number of working weeks."""
    sold = table[list(products)].ne(0).any(axis=1)
    idle = closed_days(table[sold])
    if not idle or stride % WEEK == 0 or stride % (WEEK - len(idle)):
        return table
    return table[sold | ~table.index.day_of_week.isin(idle)]
