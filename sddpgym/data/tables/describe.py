"""Making the record of a reading from the files, the numbers that they gave, and the notes."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options
from sddpgym.data.tables.parts import Part
from sddpgym.data.tables.record import (
    DAY,
    HOUR,
    MONTH,
    Column,
    FileReading,
    LeftOut,
    Reading,
    Span,
    Tally,
)
from sddpgym.data.tables.sales import sales_span
from sddpgym.data.tables.sources import Source
from sddpgym.uncertainty.periods import usual_gap

PERIOD_SECONDS = {"hour": HOUR, "day": DAY, "week": 7 * DAY, "month": MONTH}


@dataclass(frozen=True)
class Series:
    """The numbers of parts that continue one another, before `fill`, `values` and `every`.

    Attributes:
        times: Those of each part's rows.
        names: What the table calls the column at each place.
        units: By name.
        scales: By name, the factors that were applied.
    """

    parts: list[Part]
    times: list[pd.Index]
    frame: pd.DataFrame
    names: dict[int, str]
    units: dict[str, str | None]
    scales: dict[str, float]

    @property
    def name(self) -> str:
        return " and ".join(part.name for part in self.parts)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(file for part in self.parts for file in part.files)


def describe(
    table: pd.DataFrame, sources: list[Source], series: list[Series], options: Options, notes: Notes
) -> Reading:
    step = PERIOD_SECONDS[options.every] if options.every else step_of(table.index)
    files = tuple(_file(source, series, step, options, notes) for source in sources)
    texts = tuple(dict.fromkeys(note.text for note in notes.taken if note.text))
    zones = {file.span.zone for file in files if file.columns}
    span = _span(table.index, zones.pop() if len(zones) == 1 else None)
    return Reading(files, span._replace(step=step), texts)


def step_of(times: pd.Index) -> float | None:
    """The usual seconds between rising times, where all months are equally long."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return None
    seconds = usual_gap(times).total_seconds()
    four_weeks = seconds == 28 * DAY and len(times) > 2 and times.day_of_week.nunique() == 1
    return seconds if seconds < 28 * DAY or four_weeks else round(seconds / MONTH) * MONTH


def _file(
    source: Source, series: list[Series], table_step: float | None, options: Options, notes: Notes
) -> FileReading:
    own = [each for each in series if source.name in each.files]
    columns = []
    for each in own:
        step = _one_step(each.frame.index)
        combined = options.combining if options.every and step != table_step else None
        for place, name in each.names.items():
            column = Column(name, each.units[name], each.scales.get(name), step, combined)
            if source.table.earlier and source.log is None and options.values is None:
                column = _after(source.table.earlier.column(source.table.name(place)), column)
            columns.append(column)
    taken = [note for note in notes.taken if source.name in note.files]
    return FileReading(
        source.name,
        tuple(columns),
        _columns_left_out(source, {place for each in own for place in each.names}),
        _file_span(source, own),
        _totals(note.left_out for note in taken),
        _totals(note.filled for note in taken),
        tuple(dict.fromkeys(note.text for note in taken if note.text)),
    )


def _after(earlier: Column | None, column: Column) -> Column:
    """The record of a column that is read for a second time, with what the first reading did."""
    if earlier is None:
        return column
    scales = [each.scale for each in (earlier, column) if each.scale is not None]
    column = column._replace(unit=earlier.unit, scale=math.prod(scales) if scales else None)
    if earlier.combined is None:
        return column
    if column.combined in (None, earlier.combined):
        return column._replace(step=earlier.step, combined=earlier.combined)
    return column._replace(step=None, combined="mixed")


def _file_span(source: Source, own: list[Series]) -> Span:
    pieces = [
        times
        for each in own
        for part, times in zip(each.parts, each.times, strict=True)
        if source.name in part.files
    ]
    first, *others = pieces or [source.timeline.index]
    times = first if pieces and not others else first.append(others).unique().sort_values()
    if source.log is not None and pieces:
        start, end = sales_span(source.log.opening or source.timeline, source.options)
        shown = times.tz_localize(None)
        times = times[(shown >= start.normalize()) & (shown <= end)]
    return _span(times, source.timeline.zone.name if source.timeline.zone else None)


def _span(times: pd.Index, zone: str | None) -> Span:
    """`zone` is the clock of times that do not carry theirs."""
    if not isinstance(times, pd.DatetimeIndex) or times.empty:
        return Span(len(times))
    zone = zone if times.tz is None else str(times.tz)
    zone = f"UTC{zone}" if zone and zone[0] in "+-" else zone
    return Span(len(times), times[0].isoformat(), times[-1].isoformat(), step_of(times), zone)


def _one_step(times: pd.Index) -> float | None:
    """The step, unless it changes for a day or more, as when hours give way to quarter-hours."""
    step = step_of(times)
    if step is None or step >= DAY:
        return step
    gaps = np.asarray((times[1:] - times[:-1]).total_seconds())
    edges = np.flatnonzero(np.diff(gaps, prepend=-1, append=-1))
    runs, lengths = gaps[edges[:-1]], np.diff(edges)
    return None if ((runs != step) & (lengths > 3) & (runs * (lengths + 1) >= DAY)).any() else step


def _columns_left_out(source: Source, kept: set[int]) -> tuple[LeftOut, ...]:
    table, log, options = source.table, source.log, source.options
    used = kept if log is None else {log.product, *log.amounts}
    used = {*used, *(table.places(str(options.by)) if options.by is not None else ())}
    otherwise = "not the quantity sold" if log else "not named in columns="
    return tuple(
        LeftOut(table.name(place), source.why_no_data(place) or otherwise)
        for place in source.places
        if place not in used
    ) + tuple(LeftOut(name, "not a period") for name in table.left_out)


def _totals(tallies: Iterable[Tally | None]) -> tuple[Tally, ...]:
    totals: Counter[str] = Counter()
    for number, why in filter(None, tallies):
        totals[why] += number
    return tuple(Tally(number, why) for why, number in totals.items())
