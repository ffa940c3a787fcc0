"""Which period each row of a time-indexed table stands for, and so where time has holes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sddpgym.model import Ints
from sddpgym.uncertainty.calendar import Calendar

DAY = pd.Timedelta(days=1)
# Exchanges close for up to three working days in a row, as from 24 to 26 December.
LONGEST_HOLIDAY = 3


@dataclass(frozen=True)
class Periods:
    """The spacing of rows in time.

    Attributes:
        step: From one period to the next.
        numbers: Each row's period, from 0. A jump of more than 1 is a hole.
        early: The rows that follow the one before by half a step or less.
    """

    step: pd.Timedelta | pd.DateOffset
    numbers: Ints
    early: Ints

    @property
    def holes(self) -> Ints:
        """The rows that a hole follows."""
        return np.flatnonzero(np.diff(self.numbers) > 1)

    def calendar(self, first: pd.Timestamp, horizon: int, stride: int) -> Calendar:
        """That of paths which are cut from these rows, the first of which is at `first`."""
        start, step = first.tz_localize(None).isoformat(timespec="seconds"), self.step
        if isinstance(step, pd.Timedelta):
            return Calendar(start, "second", max(int(step.total_seconds()), 1), horizon, stride)
        if isinstance(step, pd.offsets.CustomBusinessDay):
            return Calendar(start, "day", 1, horizon, stride, "".join(map(str, step.weekmask)))
        if "months" in step.kwds:
            return Calendar(start, "month", step.kwds["months"], horizon, stride)
        return Calendar(start, "day", step.kwds["days"], horizon, stride)


def usual_gap(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The most common time between rising `times`, in whole days from a day up."""
    gaps = pd.Series(times[1:] - times[:-1])
    if gaps.empty:
        return DAY
    return gaps.where(gaps < 0.95 * DAY, gaps.dt.round("D")).mode().iloc[0]


def periods(times: pd.DatetimeIndex) -> Periods:
    """The spacing of strictly rising `times`.

    Months count as equally long. In daily rows that skip weekends, weekends and holidays are no
    periods, and so no holes.
    """
    gap = usual_gap(times)
    if gap < DAY:
        return _counted(gap, np.asarray((times[1:] - times[:-1]) / gap))
    local = times.tz_localize(None)
    days = np.asarray((local[1:] - local[:-1]) / DAY)
    # Four weeks are the length of February, and a step of their own where all rows keep to it.
    if gap >= 28 * DAY and not (gap == 28 * DAY and len(days) > 1 and (days % 28 == 0).all()):
        month = 365.25 / 12
        months = round(gap / DAY / month)
        return _counted(pd.DateOffset(months=months), days / month / months)
    week = _working_week(local) if gap <= 3 * DAY else None
    if week is None:
        return _counted(pd.DateOffset(days=gap.days), days / gap.days)
    dates = local.to_numpy().astype("datetime64[D]")
    worked = np.busday_count(dates[:-1], dates[1:], weekmask=week)
    steps = np.where(worked <= 1 + LONGEST_HOLIDAY, 1, worked)
    return _counted(pd.offsets.CustomBusinessDay(weekmask=week), steps)


def _counted(step: pd.Timedelta | pd.DateOffset, steps: np.ndarray) -> Periods:
    whole = np.maximum(np.rint(steps), 1).astype(np.int64)
    return Periods(step, np.append(0, np.cumsum(whole)), np.flatnonzero(steps <= 0.5) + 1)


def _working_week(times: pd.DatetimeIndex) -> list[int] | None:
    """A flag for each day from Monday, if the rows pass over a weekend's days and no others."""
    counts = np.bincount(times.day_of_week, minlength=7)
    spanned = pd.date_range(times[0], periods=min((times[-1] - times[0]).days + 1, 7)).day_of_week
    closed = {day for day in spanned if counts[day] <= 0.1 * counts.max()}
    # One absent Sunday is a hole. It takes a second to make a habit.
    habitual = len(closed) > 1 or times[-1] - times[0] >= 14 * DAY
    if closed in ({5, 6}, {4, 5}, {6}) and habitual:
        return [int(day not in closed) for day in range(7)]
    return None


def stamp(time: pd.Timestamp) -> str:
    """A time as short as it can be written."""
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
