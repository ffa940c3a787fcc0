"""When each row's period starts and on which clock, from stamps that may mark its end."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from sddpgym.data.tables.dates import Stamps
from sddpgym.data.tables.hours import side_in_name, with_hours, within_hour
from sddpgym.data.tables.layout import RawTable, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.numbers import is_number
from sddpgym.data.tables.options import Options, per_distinct
from sddpgym.data.tables.zones import (
    STANDARD,
    Zone,
    settle,
    standard_offset,
    zone_in,
    zone_of_marks,
)
from sddpgym.uncertainty.periods import DAY, stamp

# The words of the names of columns that hold each row's zone, and that flag the repeated hour.
ZONE_NAME = r"(time ?zone|tz|zeitzone)( cd| code| von)?"
FLAG_NAME = r"(is )?(dst|(repeated|duplicate|extra) hour|daylight savings?( time)?)( ?flag)?"
# What marks the second of two times that the clock shows alike. Standard time comes second too.
REPEAT = re.compile(rf"b|x|\*|dst|{STANDARD}")
# Australia's market operator stamps ends, in standard time all year, under these names.
AEMO = ("SETTLEMENTDATE", "INTERVAL_DATETIME")


@dataclass(frozen=True)
class Timeline:
    """When each row of a table is.

    Attributes:
        index: The start of each row's period, in the file's order. Without times, its place in
            the sequence.
        places: The columns that hold times and so no data.
        zone: The clock of times that carry no offset, if the file or `clock=` names it.
        repeats: Which rows the file marks as the second in an hour that the clocks repeat.
        lengths: How far each start lies before its stamp, where the file stamps ends.
        shown: What the local clock showed, where offsets turned the index into UTC.
    """

    index: pd.Index
    places: list[int]
    zone: Zone | None = None
    repeats: np.ndarray | None = None
    lengths: pd.TimedeltaIndex | None = None
    shown: pd.DatetimeIndex | None = None

    @property
    def is_timed(self) -> bool:
        return isinstance(self.index, pd.DatetimeIndex)

    def only(self, rows: np.ndarray) -> Self:
        """The rows at these positions, or where this mask is true."""
        each = {name: getattr(self, name) for name in ("index", "repeats", "lengths", "shown")}
        return replace(self, **{name: v[rows] for name, v in each.items() if v is not None})


def place_rows(
    table: RawTable,
    stamps: Stamps,
    places: list[int],
    hours: list[int],
    options: Options,
    notes: Notes,
) -> Timeline:
    """The timeline of the columns at `places`, of which `hours` are not yet part of `stamps`."""
    if not hours and stamps.times.is_normalized and stamps.side is None:
        zone = _zone(table, places, options, notes, [], dates=True)
        return Timeline(stamps.times.as_unit("us"), places, zone)
    clock = hours[0] if hours else places[0]
    side = options.own("stamps") or side_in_name(table.words(clock))
    if table.name(clock) in AEMO or side_in_name(table.words(places[0])) == "end":
        side = side or "end"
    beside, flags = table.named(ZONE_NAME)[:1], table.named(FLAG_NAME)[:1]
    marks = pd.Categorical(table.text(beside[0]).str.lower()) if beside else stamps.marks
    zone = _zone(table, places, options, notes, [] if marks is None else list(marks.categories))
    if hours:
        own = stamps.times.tz
        stamps = with_hours(
            stamps.times.tz_localize(None),
            table.text(clock),
            words=table.words(clock),
            side=side,
            zone=str(own) if own else zone.name if zone else options.timezone,
            notes=notes,
        )
        zone = Zone(str(own)) if own else zone
    timeline = _starts(stamps, side, table.name(clock), options, notes)
    if len(hours) > 1:
        later = within_hour(table.text(hours[1]), table.words(hours[1]))
        timeline = replace(timeline, index=timeline.index + later)
    repeats = np.zeros(len(table.cells), dtype=bool)
    for each in (marks, stamps.marks):
        repeats |= each is not None and per_distinct(each, lambda m: bool(REPEAT.fullmatch(m)))
    if flags:
        repeats |= _flagged(table.text(flags[0]), timeline.index)
    places = sorted({*places, *flags})
    if zone is not None and not zone.needed and timeline.index.tz is None:
        zone = _settled(zone, table, timeline.index, places, options)
    return replace(timeline, places=places, zone=zone, repeats=repeats)


def _starts(
    stamps: Stamps, side: str | None, name: str, options: Options, notes: Notes
) -> Timeline:
    """The start of each period, where the name of the column or the user gives `side`."""
    times, shown, lengths = stamps.times.as_unit("us"), None, stamps.step
    if stamps.offsets is not None:
        shown = times
        times = (times - stamps.offsets.astype("timedelta64[s]")).tz_localize("UTC")
    told = options.own("stamps")
    if stamps.side != "start":
        notes.used.add("stamps")
    if lengths is None and stamps.side != "start" and (told or stamps.side or side) == "end":
        # Some write an hour's end as its last minute.
        times = times.where(times.minute != 59, times.ceil("h")) if times.tz is None else times
        lengths = _lengths(times)
        if told is None:
            notes.say(
                f"Read {name!r} as the end of each period, and stamped each row with its start: "
                f"{stamp(times[0])} became {stamp(times[0] - lengths[0])}. To keep the times as "
                f"they are, set {options.call('stamps', 'start')}."
            )
    elif lengths is None and side is None and stamps.side is None and _fills_days(stamps.times):
        notes.say(
            f"{name!r} begins one period after midnight and ends at midnight, as the ends of "
            f"periods do. It was read as their starts. Else set {options.call('stamps', 'end')}."
        )
    if lengths is not None:
        times, shown = times - lengths, None if shown is None else shown - lengths
    return Timeline(times.as_unit("us"), [], lengths=lengths, shown=shown)


def _lengths(ends: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    """The length of the period up to each of these times. It may change over the years."""
    distinct = ends.unique().sort_values()
    gaps = distinct.to_series().diff().reset_index(drop=True).clip(upper=DAY)
    if len(distinct) == 1:
        return pd.TimedeltaIndex([pd.Timedelta(hours=1)] * len(ends))
    # A gap that comes four times running is a step, and any other is a hole.
    runs = gaps.groupby((gaps != gaps.shift()).cumsum()).transform("size")
    steps = gaps.where(runs >= 4).ffill().bfill().fillna(gaps.mode().iloc[0])
    return pd.TimedeltaIndex(steps.where(~(gaps < steps), gaps))[distinct.get_indexer(ends)]


def _fills_days(times: pd.DatetimeIndex) -> bool:
    """Whether the times run from one step after a midnight to a later midnight."""
    first, last = times.min(), times.max()
    if last != last.normalize() or first == last:
        return False
    return times[times > first].min() - first == first - first.normalize()


def _flagged(cells: pd.Series, times: pd.DatetimeIndex) -> np.ndarray:
    """Which rows come second, by a flag that marks either the repeated hour or summer time."""
    raised = per_distinct(cells, lambda cell: plain(cell) in ("y", "yes", "true", "1", "x"))
    hours = times[raised].tz_localize(None).floor("h").unique()
    return raised if hours.normalize().is_unique else ~raised


def _zone(
    table: RawTable,
    places: list[int],
    options: Options,
    notes: Notes,
    marks: list[str],
    *,
    dates: bool = False,
) -> Zone | None:
    """The clock that `clock=`, the header or the marks beside the times name."""
    header = " ".join(" ".join((table.name(n), *table.captions.get(n, ()))) for n in places)
    named = zone_in(" ".join(map(table.name, places))) or zone_in(header)
    if named is None and not dates:
        # Where only the repeated hour is marked, the other rows' marks are empty.
        named = zone_of_marks([mark for mark in marks if mark])
    if named is None:
        # Some name it at the end of every time, or in full in a column of its own.
        texts = re.findall(r"\(.*\)$", str(table.cells[places[0]].iloc[0]))
        texts += [table.text(n).iloc[0] for n in table.named(ZONE_NAME) if len(marks) == 1]
        named = zone_in(" ".join(texts))
        named = named and replace(named, needed=False)
    if named is None and not dates and table.name(places[-1]) in AEMO:
        named = Zone("+10:00", needed=False)
    # One clock for several files is meant for those that name none.
    clock, for_all = options.own("clock"), options.file and isinstance(options.clock, str)
    if clock is not None and not (for_all and named):
        return Zone(clock)
    if named is None and (unknown := re.search(r"[\[(]([A-Z]{2,4}T)[\])]", header)) and not dates:
        notes.say(
            f"{unknown[1]!r} in the header was not used, as it is no zone that is known for "
            f"certain. Name the file's zone, as in {options.call('clock', 'Asia/Kolkata')}."
        )
    return None if dates and named and not named.needed else named


def _settled(
    zone: Zone, table: RawTable, times: pd.DatetimeIndex, places: list[int], options: Options
) -> Zone:
    """The zone with or without summer time, as the rows show or else as is the custom."""
    # Some exports list the hour that the clocks skip, without values.
    valued = np.ones(len(times), dtype=bool)
    nights = (times.day_of_week == 6) & (times.hour < 6) & times.month.isin([3, 4, 9, 10, 11])
    cells = table.cells.drop(columns=places)[nights].astype("str").fillna("")
    valued[nights] = [any(map(is_number, row)) for row in cells.to_numpy().tolist()]
    settled, assumed = settle(zone, times, valued)
    if not assumed:
        return settled
    if settled.name == zone.name:
        taken, other = "with summer time", standard_offset(zone.name)
    else:
        taken, other = f"as UTC{settled.name} all year", zone.name
    doubt = f"Took {zone.word} {taken}. If that is wrong, set {options.call('clock', other)}."
    return replace(settled, doubt=doubt)
