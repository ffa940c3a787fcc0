"""Several tables as one."""

from collections.abc import Sequence

import pandas as pd

from sddpgym.data.tables.convert import is_timed
from sddpgym.uncertainty.periods import DAY, stamp, usual_gap


def check_clocks(frames: Sequence[pd.DataFrame], names: Sequence[str]) -> None:
    """Refuses tables whose times cannot be set side by side."""
    for frame, name in zip(frames, names, strict=True):
        if not is_timed(frame):
            raise ValueError(f"{name} has no times to be joined on. Name its column with time=.")
    zoned = [frame.index.tz is not None for frame in frames]
    if len(set(zoned)) > 1:
        raise ValueError(
            f"The times of {names[zoned.index(True)]} have a zone, and those of "
            f"{names[zoned.index(False)]} have none. Name their clock, as in timezone='UTC'."
        )


def join(frames: Sequence[pd.DataFrame], names: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """The columns side by side, over the span of time that all the tables cover."""
    if len(frames) == 1:
        return frames[0]
    check_clocks(frames, names)
    if (zone := frames[0].index.tz) is not None:
        frames = [frame.tz_convert(zone) for frame in frames]
    # pandas 2 aligns indexes that share a `freq` as if they counted nanoseconds, whatever their
    # unit. Without one it compares the times themselves.
    frames = [frame.set_axis(pd.DatetimeIndex(frame.index, freq=None)) for frame in frames]
    gaps = [usual_gap(frame.index) for frame in frames]
    if max(gaps) > 1.2 * min(gaps):
        spacing = ", ".join(f"{n} {_spoken(gap)}" for n, gap in zip(names, gaps, strict=True))
        raise ValueError(
            f"The tables' rows are differently spaced: {spacing}. Bring them to one period with "
            "every='hour', 'day', 'week' or 'month'."
        )
    start, end = max(f.index[0] for f in frames), min(f.index[-1] for f in frames)
    if pd.concat(frames, axis=1, join="inner").index.empty:
        spans = "; ".join(
            f"{name} runs from {stamp(frame.index[0])} to {stamp(frame.index[-1])}"
            for frame, name in zip(frames, names, strict=True)
        )
        raise ValueError(
            f"The tables have no time in common: {spans}. If they only stamp the same periods "
            "differently, set every=."
        )
    for frame, name in zip(frames, names, strict=True):
        if outside := len(frame) - len(frame.loc[start:end]):
            notes.append(
                f"Left out {outside} row(s) of {name}: all tables have rows only from "
                f"{stamp(start)} to {stamp(end)}."
            )
    return pd.concat(frames, axis=1, sort=True).loc[start:end]


def _spoken(gap: pd.Timedelta) -> str:
    if gap >= DAY:
        return f"every {gap.days} day(s)"
    return f"every {gap.total_seconds() / 60:g} minutes"
