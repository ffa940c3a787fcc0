"""Several tables as one."""

from collections.abc import Sequence

import pandas as pd

from sddpgym.data.tables.convert import is_timed, period_for
from sddpgym.data.tables.describe import step_of
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.record import DAY, spoken
from sddpgym.uncertainty.periods import stamp, usual_gap


def check_clocks(frames: Sequence[pd.DataFrame], names: Sequence[str]) -> None:
    """Refuses tables whose times cannot be set side by side."""
    if len(frames) == 1:
        return
    for frame, name in zip(frames, names, strict=True):
        if not is_timed(frame):
            raise ValueError(
                f"{name} has no times to be joined on. If a column holds them, name it with time=."
            )
    zoned = [frame.index.tz is not None for frame in frames]
    if len(set(zoned)) > 1:
        raise ValueError(
            f"The times of {names[zoned.index(True)]} have a zone, and those of "
            f"{names[zoned.index(False)]} have none. Name their clock, as in timezone='UTC'."
        )


def on_one_clock(frames: list[pd.DataFrame], zone: str | None) -> list[pd.DataFrame]:
    """The tables on the clock of `zone`, or else on that of the first, if they have clocks."""
    if not is_timed(frames[0]) or frames[0].index.tz is None:
        return list(frames)
    return [frame.tz_convert(zone or frames[0].index.tz) for frame in frames]


class UnlikeSteps(ValueError):
    """The tables to be joined have rows of different lengths."""


def join(
    frames: Sequence[pd.DataFrame],
    names: Sequence[str],
    notes: Notes,
    *,
    files: Sequence[tuple[str, ...]] = (),
    stacked: bool = False,
    whole: bool = False,
) -> pd.DataFrame:
    """The columns side by side, over the span of time that all the tables cover.

    Args:
        files: Those that each table comes from, where that is not what its name says.
        stacked: Whether the tables are series that `by` divided.
        whole: Whether to keep the times that only some of them cover.
    """
    if len(frames) == 1:
        return frames[0]
    # pandas 2 aligns indexes that share a `freq` as if they counted nanoseconds, whatever their
    # unit. Without one it compares the times themselves.
    frames = [frame.set_axis(pd.DatetimeIndex(frame.index, freq=None)) for frame in frames]
    gaps = [usual_gap(frame.index) for frame in frames]
    period = period_for(max(gaps))
    if max(gaps) > 1.2 * min(gaps):
        steps = [spoken(step_of(frame.index) or DAY) for frame in frames]
        spacing = ", ".join(f"{name} {step}" for name, step in zip(names, steps, strict=True))
        remedy = f"Bring them to one period with every={period!r}" if period else "Read them apart"
        raise UnlikeSteps(f"The tables' rows are differently spaced: {spacing}. {remedy}.")
    start, end = max(f.index[0] for f in frames), min(f.index[-1] for f in frames)
    if pd.concat(frames, axis=1, join="inner").index.empty:
        spans = "; ".join(
            f"{name} runs from {stamp(frame.index[0])} to {stamp(frame.index[-1])}"
            for frame, name in zip(frames, names, strict=True)
        )
        remedy = "Give files that cover the same time"
        if stacked:
            remedy = "If a series is 0 where it has no rows, set fill='zero'"
        elif start <= end and period:
            remedy = f"They stamp the same periods differently, so set every={period!r}"
        raise ValueError(f"The tables have no time in common: {spans}. {remedy}.")
    if whole:
        return pd.concat(frames, axis=1, sort=True)
    # These are the table's rows, which `every` may have made of many of the file's.
    step = spoken(step_of(frames[0].index) or DAY).removeprefix("every ")
    rows = f"{step}s" if step == period else "rows"
    for frame, name, own in zip(frames, names, files or [()] * len(names), strict=True):
        if outside := len(frame) - len(frame.loc[start:end]):
            with notes.about(name, own):
                notes.left_out(
                    outside,
                    f"{rows} outside the span that all cover",
                    f"Left out {outside} row(s): all tables have rows only from {stamp(start)} to "
                    f"{stamp(end)}.",
                )
    return pd.concat(frames, axis=1, sort=True).loc[start:end]
