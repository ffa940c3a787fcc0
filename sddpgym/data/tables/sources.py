"""Each file as a table with times: opened, filtered by `where`, and turned if need be."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sddpgym.data.tables import logs
from sddpgym.data.tables.across import turn_dates, turn_months
from sddpgym.data.tables.calendars import YEAR
from sddpgym.data.tables.files import open_tables
from sddpgym.data.tables.layout import RawTable, as_text, from_frame, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.numbers import holds_numbers, read_numbers, shared_decimal
from sddpgym.data.tables.options import (
    Options,
    listed,
    names_file,
    several,
    short_name,
)
from sddpgym.data.tables.time_columns import find_timeline
from sddpgym.data.tables.timeline import Timeline
from sddpgym.data.tables.units import as_unit, stated_unit

CALENDAR = {"year", "quarter", "month", "week", "day", "weekday", "hour", "settlement period"}


@dataclass(frozen=True)
class Source:
    """A file or a DataFrame, without the rows that `where` leaves out.

    Attributes:
        options: Those of the call, which know that this file is being read.
        places: The columns that may hold data.
        log: Its columns as a log of sales, if it is one.
    """

    name: str
    options: Options
    table: RawTable
    timeline: Timeline
    places: list[int]
    log: logs.Log | None = None

    def why_no_data(self, place: int) -> str | None:
        """Why the column is no series, or None if it has numbers that are no part of the date."""
        if self.timeline.is_timed and self.table.words(place) in CALENDAR:
            return "a part of the date"
        if holds_numbers(self.table.cells[place]):
            return None
        return "empty" if (as_text(self.table.cells[place]) == "").all() else "text"

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that the table shows."""
        return self.options.decimal or shared_decimal(self.table.cells[n] for n in self.places)

    def numbers(self, place: int, notes: Notes) -> tuple[np.ndarray, str | None]:
        """A column's values, and the unit that the file states for them."""
        table, options, usual = self.table, self.options, self.decimal
        cells = table.cells[place].rename(table.name(place))
        if usual is None and table.point_is_decimal and not cells.str.contains(",").any():
            usual = "."
        values, unit = read_numbers(
            cells,
            decimal=options.decimal,
            usual=usual,
            missing=options.missing + table.missing,
            notes=notes,
        )
        if values.isna().all():
            raise ValueError(f"The column {cells.name!r} is empty. Choose other columns=.")
        if options.values == "percent" and unit != "%":
            values = values / 100
        # Percentages in the cells have become fractions, and prices will become returns.
        if unit == "%" or options.values is not None:
            return values.to_numpy(), None
        return values.to_numpy(), as_unit(unit) or stated_unit(table, place)


def open_sources(paths: Sequence[object], options: Options, notes: Notes) -> list[Source]:
    tables = []
    for number, path in enumerate(paths, 1):
        if isinstance(path, pd.DataFrame | pd.Series):
            name = f"Table {number}" if len(paths) > 1 else "The table"
            with notes.about(name):
                tables.append((name, from_frame(path.to_frame() if path.ndim == 1 else path)))
        elif isinstance(path, str | os.PathLike):
            tables += open_tables(os.fspath(path), options, notes)
        else:
            raise ValueError(
                f"A table is a file's path or a DataFrame, not a {type(path).__name__}."
            )
    _check_names(tables, options)
    sources = []
    for name, table in tables:
        own = replace(options, file=name if len(tables) > 1 else None)
        with notes.about(name):
            sources.append(_source(name, table, own, notes))
    return _on_common_clocks(sources, options)


def _check_names(tables: list[tuple[str, RawTable]], options: Options) -> None:
    """Refuses options that name no column or no file. They need not apply to every file."""
    for key in [*options.where, *several(options.by)]:
        if not any(table.places(str(key)) for _, table in tables):
            tables[0][1].find(str(key), "where" if key in options.where else "by")
    for option, value in ("stamps", options.stamps), ("clock", options.clock):
        for key in value if isinstance(value, Mapping) else ():
            if not any(names_file(key, name) for name, _ in tables):
                names = listed(name for name, _ in tables)
                raise ValueError(f"{option}= names {key!r}, which is none of the files {names}.")


def _source(name: str, table: RawTable, options: Options, notes: Notes) -> Source:
    filters = {
        table.find(str(key), "where"): value
        for key, value in options.where.items()
        if table.places(str(key))
    }
    whole, kept = table, _kept(table, filters)
    if not kept.all():
        notes.tally(int((~kept).sum()), "not chosen by where=")
        table = table.only(kept)
    turned = turn_dates(table, options.by, list(filters), notes)
    if not set(filters) & set(table.named(YEAR)):
        turned = turn_months(turned, short_name(name))
    if turned is not table:
        whole, table, filters = turned, turned, {}
    timeline = find_timeline(table, options, notes)
    places = [place for place in table.cells if place not in (*timeline.places, *filters)]
    log = logs.recognise(table, timeline, places, options)
    product = logs.product_column(table, list(filters))
    if product is not None and logs.quantity_column(table, places) is not None:
        shop = whole.only(_kept(whole, {n: v for n, v in filters.items() if n != product}))
        log = _log_of_products(shop, timeline, [product, *places], options)
    return Source(name, options, table, timeline, places, log)


def _log_of_products(
    shop: RawTable, own: Timeline, places: list[int], options: Options
) -> logs.Log | None:
    """The log of the products that `where` keeps, whose history is as long as the whole shop's.

    None if they have one row for each of the shop's times, and so are a series as they stand.
    """
    opening = find_timeline(shop, options, Notes())
    complete = own.index.is_unique and len(own.index) == opening.index.nunique()
    if not own.is_timed or (complete and not logs.is_scattered(own.index)):
        return None
    log = logs.recognise(shop, opening, places, options)
    return log and replace(log, opening=opening)


def _kept(table: RawTable, filters: Mapping[int, object]) -> np.ndarray:
    """Which rows have the wanted values in the columns at these places."""
    kept = np.ones(len(table.cells), dtype=bool)
    for place, value in filters.items():
        kinds, wanted = as_text(table.cells[place]), set(map(plain, several(value)))
        matches = kinds.isin([kind for kind in kinds.unique() if plain(kind) in wanted]).to_numpy()
        if not (kept & matches).any():
            raise ValueError(
                f"No row has {value!r} under {table.name(place)!r}. where= can choose from "
                f"{listed(kinds[kept].unique())}."
            )
        kept &= matches
    return kept


def _on_common_clocks(sources: list[Source], options: Options) -> list[Source]:
    """The sources, with the zones that their files name put to use if times are to be converted."""
    timelines = [source.timeline for source in sources if source.timeline.is_timed]
    zones = [timeline.zone for timeline in timelines if timeline.zone]
    zoned = any(timeline.index.tz for timeline in timelines) or any(zone.needed for zone in zones)
    if not (zoned or options.timezone or len({zone.name for zone in zones}) > 1):
        return sources
    return [
        replace(source, timeline=replace(source.timeline, zone=replace(zone, needed=True)))
        if (zone := source.timeline.zone)
        else source
        for source in sources
    ]
