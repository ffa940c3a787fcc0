"""The rows in order of time, across clock changes and without repeats."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options
from sddpgym.data.tables.timeline import Timeline
from sddpgym.data.tables.zones import on_clock, standard_offset
from sddpgym.uncertainty.periods import stamp


def in_order(
    frame: pd.DataFrame, timeline: Timeline, options: Options, notes: Notes
) -> pd.DataFrame:
    """The rows under their times, oldest first, on the file's clock or else on `timezone`."""
    frame = frame.set_axis(timeline.index)
    if not timeline.is_timed:
        return frame.sort_index()
    earlier, later = frame.index[:-1], frame.index[1:]
    if (later < earlier).sum() > (later > earlier).sum():
        backwards = np.arange(len(frame))[::-1]
        frame, timeline = frame.iloc[backwards], timeline.only(backwards)
    zone = timeline.zone.name if timeline.zone and timeline.zone.needed else options.timezone
    if frame.index.tz is None and zone is not None:
        if timeline.zone and timeline.zone.doubt:
            notes.say(timeline.zone.doubt)
        notes.used.update(["clock"] if zone == options.own("clock") else [])
        frame = _localize(frame, timeline, zone, options, notes)
    return frame.sort_index(kind="stable")


def without_repeats(frame: pd.DataFrame, advice: Callable[[], str], notes: Notes) -> pd.DataFrame:
    """One row for each time. `advice` says what to do where rows of one time differ."""
    if frame.index.is_unique:
        return frame
    copies = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(names="time").duplicated()
    rest = frame[~copies.to_numpy()]
    if rest.index.has_duplicates:
        time = rest.index[rest.index.duplicated()][0]
        raise ValueError(
            f"Several rows have the time {stamp(time)}, with different values. {advice()}"
        )
    notes.left_out(
        copies.sum(),
        "repeats of other rows",
        f"Left out {copies.sum()} row(s) that repeat another's time and values, the first at "
        f"{stamp(frame.index[copies.argmax()])}.",
    )
    return rest


def _localize(
    frame: pd.DataFrame, timeline: Timeline, zone: str, options: Options, notes: Notes
) -> pd.DataFrame:
    clock = frame.index
    if clock.is_normalized:
        # A date stands even where the clocks change at midnight.
        return frame.set_axis(on_clock(clock, zone))
    marked = np.zeros(len(clock), dtype=bool) if timeline.repeats is None else timeline.repeats
    valued = frame.notna().any(axis=1).to_numpy()
    # Of an hour that the clocks repeat, the first is in summer time.
    second = marked.copy()
    second[~marked] = clock[~marked].duplicated()
    times = clock.tz_localize(zone, ambiguous=~second, nonexistent="NaT")
    if timeline.lengths is not None:
        # The hour before the clocks jump from 02:00 to 03:00 ends at 02:00 for some, and at 03:00
        # for others. Only one of the two readings gives each row a time of its own.
        ends = (clock + timeline.lengths).tz_localize(zone, ambiguous=~second, nonexistent="NaT")
        times = min(times, ends - timeline.lengths, key=lambda each: -each[valued].nunique())
    skipped = times.isna()
    if (lost := skipped & valued).any():
        notes.left_out(
            lost.sum(),
            "times that the clocks skip",
            f"Left out {lost.sum()} row(s) at times that the clocks of {zone} skip, the first at "
            f"{stamp(clock[lost][0])}. If the file's clock has no summer time, its summer rows "
            f"are an hour early: set {options.call('clock', standard_offset(zone))}.",
        )
    if (empty := skipped & ~valued).any():
        notes.tally(empty.sum(), "empty, at times that the clocks skip")
    times, by_order = times[~skipped], (second & ~marked)[~skipped]
    if by_order.any() and times.is_unique and not _mostly_rising(clock):
        notes.say(
            "The rows are out of order. Of two in an hour that the clocks repeat, the first was "
            "taken for the earlier."
        )
    return frame[~skipped].set_axis(times)


def _mostly_rising(clock: pd.DatetimeIndex) -> bool:
    """Whether the clock never goes back by an hour or more."""
    return bool((clock[1:] - clock[:-1] > -pd.Timedelta(hours=1)).all())
