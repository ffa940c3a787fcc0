"""The runs of rows that the files hold: whole, divided by `by`, or summed from logs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from sddpgym.data.tables import logs
from sddpgym.data.tables.hours import find_hours
from sddpgym.data.tables.layout import Label, as_text
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import (
    check_size,
)
from sddpgym.data.tables.order import in_order, without_repeats
from sddpgym.data.tables.sales import sum_logs
from sddpgym.data.tables.sources import Source


@dataclass(frozen=True)
class Part:
    """One run of rows in time: a file, one of the series stacked in it, or the sums of logs.

    Attributes:
        files: The names of those that it comes from.
        group: Which of the stacked series it is, if any.
        units: By column, where the cells no longer show them.
    """

    source: Source
    files: tuple[str, ...]
    group: str = ""
    units: Mapping[int, str | None] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.source.name + (f" ({self.group})" if self.group else "")

    def label(self, place: int) -> Label:
        return self.source.table.labels[place] + ((self.group,) if self.group else ())

    def read(
        self, names: dict[int, str], notes: Notes
    ) -> tuple[pd.DataFrame, dict[str, str | None]]:
        """The columns at these places under these names, oldest row first, and their units."""
        source, columns, units = self.source, {}, {}
        for place, name in names.items():
            columns[name], unit = source.numbers(place, notes)
            units[name] = self.units.get(place, unit)
        frame = in_order(pd.DataFrame(columns), source.timeline, source.options, notes)
        return without_repeats(frame, lambda: _advice_on_repeats(source), notes), units


def divide(sources: list[Source], notes: Notes) -> list[Part]:
    """The sources' parts, in their order. Logs with the same columns are summed as one."""
    parts: list[Part] = []
    for source in sources:
        if source.log is None:
            with notes.about(source.name):
                parts += _stacked(source)
        elif (alike := [s for s in sources if _log_names(s) == _log_names(source)])[0] is source:
            summed, units = sum_logs(alike, notes)
            parts.append(Part(summed, tuple(each.name for each in alike), units=units))
    return parts


def _stacked(source: Source) -> list[Part]:
    table, by = source.table, source.options.by
    if by is None or not table.places(str(by)):
        return [Part(source, (source.name,))]
    key = table.find(str(by), "by")
    kinds, places = as_text(table.cells[key]), [place for place in source.places if place != key]
    check_size(columns=kinds.nunique() * len(places))
    groups = kinds.groupby(kinds.to_numpy(), sort=False).indices
    parts = []
    for kind in kinds.unique():
        rows = groups[kind]
        own = replace(
            source, table=table.only(rows), timeline=source.timeline.only(rows), places=places
        )
        parts.append(Part(own, (source.name,), kind))
    return parts


def _log_names(source: Source) -> list[str] | None:
    """The names of the columns that a log is read by."""
    if source.log is None:
        return None
    places = [source.log.product, *source.log.amounts]
    return [source.table.words(place) for place in places if place is not None]


def _advice_on_repeats(source: Source) -> str:
    """What to do about different rows that have one time."""
    table, times, options = source.table, source.timeline.index, source.options
    only_dates = options.time and times.is_normalized
    if only_dates and (hours := find_hours(table, times, source.timeline.places)):
        return (
            f"Name the time of day as well, with time={[*options.time, *map(table.name, hours)]}."
        )
    if (place := logs.stacking_column(table, times, source.places)) is not None:
        name = table.name(place)
        where = {**options.where, name: table.text(place).iloc[0]}
        advice = f"The column {name!r} tells them apart. Keep one series with where={where}"
        return advice + ("." if options.by else f", or give each its own columns with by={name!r}.")
    repeated = times[times.duplicated()]
    at_night = not times.is_normalized and repeated.hour.isin([23, 0, 1, 2, 3]).all()
    if at_night and times.tz is None:
        call = "timezone='Europe/Madrid'"
        if source.timeline.zone or options.timezone:
            call = options.call("clock", "Europe/Madrid")
        return f"If the clocks went back then, name their zone, as in {call}."
    if call := logs.call_to_sum(table, source.timeline, source.places, options):
        return f"If each row is a sale, add them up with {call}. Else keep one row for each time."
    return "Keep one row for each time."
