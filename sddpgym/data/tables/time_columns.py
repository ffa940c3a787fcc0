"""Which columns say when each row is."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from sddpgym.data.tables import calendars
from sddpgym.data.tables.dates import Stamps, is_date, names_time, read_numeric_times, read_times
from sddpgym.data.tables.hours import HOUR_NAME, find_hours, side_in_name
from sddpgym.data.tables.layout import RawTable, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options, listed
from sddpgym.data.tables.timeline import Timeline, place_rows
from sddpgym.data.tables.zones import Zone, zone_in
from sddpgym.uncertainty.periods import DAY

# The words of the name of the date on which a sale was made, and not paid for or shipped.
SALE_DATE = r"(order|invoice|sale|transaction|purchase) ?date|created( at)?"


def find_timeline(table: RawTable, options: Options, notes: Notes) -> Timeline:
    dated = [place for place in table.cells if _holds_dates(table.cells[place])]
    if options.time:
        places = [table.find(name, "time") for name in options.time]
    else:
        places = _time_columns(table, dated, options, notes)
    stamps, hours = _read_dates(table, places, options, notes) if places else (None, [])
    if stamps is None:
        if options.time and not _is_counter(table.cells[places[0]]):
            raise ValueError(
                f"time= names {listed(options.time)}, which does not hold times. Name a date "
                "column, a date and an hour, or a year and its month and day or its week."
            )
        return _untimed(table, places if options.time else [], notes)
    days = stamps.times
    if not options.time and days.is_normalized:
        if days.has_duplicates:
            hours = _nameless_hours(table, places) or find_hours(table, days, [*places, *dated])
        if not hours and len(places) == 3:
            hours = table.named(HOUR_NAME)[:1]
        places = [*places, *hours]
    if not dated:
        dated = [n for n in table.cells if n not in places and _restates(table, n, days)]
    timeline = place_rows(table, stamps, places, hours, options, notes)
    return replace(timeline, places=sorted({*timeline.places, *dated}))


def _time_columns(table: RawTable, dated: list[int], options: Options, notes: Notes) -> list[int]:
    if dated:
        place = min(dated, key=lambda place: _rank(table, place, dated[0]))
        # The same times on the local clock, or the ends of the same periods, are no rivals.
        rivals = (
            [n for n in dated if _is_universal(table, n)] if _is_universal(table, place) else dated
        )
        if others := [n for n in rivals if n != place and side_in_name(table.words(n)) != "end"]:
            notes.say(
                f"Took the times from {table.name(place)!r}, not from "
                f"{listed(map(table.name, others))}. Choose with time=."
            )
        # "2000/01" beside a column of months is a year, although it looks like a date.
        if not (calendars.spans_two_years(table.text(place)) and calendars.find_calendar(table)):
            return [place]
    if places := calendars.find_calendar(table):
        return places
    named = [place for place in table.cells if names_time(table.name(place))]
    for place in [*named, 0, *(place for place in table.cells if not any(table.labels[place]))]:
        cells = table.text(place)
        # Amounts can look like years or counts of days, so those need a name that says so.
        compact = cells.str.fullmatch(r"(?:1[89]|20)\d\d[01]\d(?:[0-3]\d)?").all()
        nameless = not any(table.labels[place]) and cells.str.fullmatch(r"\d{4}").all()
        if (place in named or compact or nameless) and _read_numbers(table, place, Notes()):
            return [place]
    # Text under a name such as "date" is meant as times, and failing to read it is an error.
    meant = [n for n in named if table.text(n).str.contains(r"\d[-/:. ]+\d+[-/:. ]").any()]
    return (meant or ([*named, 0] if options.dates else []))[:1]


def _rank(table: RawTable, place: int, first: int) -> tuple[bool, ...]:
    """Which of several columns of dates is best to go by. The lowest is."""
    cells, words = table.cells[place], table.words(place)
    gaps = (cells.isna() if cells.dtype.kind == "M" else cells == "").any()
    side = side_in_name(words)

    def has_clock(place: int) -> bool:
        return any(re.search(r"[1-9]\d?:\d\d", str(cell)) for cell in table.cells[place].iloc[:50])

    finer = side is not None and has_clock(place) and not has_clock(first)
    universal = _is_universal(table, place)
    return bool(gaps), not universal, not finer, side == "end", not re.fullmatch(SALE_DATE, words)


def _is_universal(table: RawTable, place: int) -> bool:
    return zone_in(table.name(place)) == Zone("UTC")


def _read_dates(
    table: RawTable, places: list[int], options: Options, notes: Notes
) -> tuple[Stamps | None, list[int]]:
    """The times in the first of the columns, and those others that hold the time of day."""
    if table.cells[places[0]].dtype.kind == "M":
        times = pd.DatetimeIndex(table.cells[places[0]])
        if not (valid := (times.year >= 1500) & (times.year <= 9999)).all():
            raise ValueError(f"Row {valid.argmin() + 1} has no valid time. Give it one.")
        return Stamps(times), places[1:]
    cells = table.text(places[0])
    if len(places) > 1 and calendars.YEAR_CELL.fullmatch(plain(cells.iloc[0])):
        days, hours = calendars.read_calendar(table, places, options, notes)
        return Stamps(days), hours
    if "%" not in (options.dates or ""):
        if calendars.spans_two_years(cells):
            notes.say(
                f"Read {cells.iloc[0]!r} as a year, stamped with 1 January {cells.iloc[0][:4]}."
            )
            return Stamps(pd.DatetimeIndex(cells.str[:4])), places[1:]
        if stamps := _read_numbers(table, places[0], notes):
            return stamps, places[1:]
        if cells.str.fullmatch(r"[\d.,e+]+").all() and not _holds_dates(cells):
            return None, []
    return read_times(cells, options.dates, notes), places[1:]


def _read_numbers(table: RawTable, place: int, notes: Notes) -> Stamps | None:
    """The times of a column of weeks or of bare numbers, if it holds such."""
    times = calendars.read_weeks(table.text(place), table.words(place), notes)
    times = read_numeric_times(table.text(place), notes) if times is None else times
    return None if times is None else Stamps(times)


def _nameless_hours(table: RawTable, places: list[int]) -> list[int]:
    """The column after year, month and day in a table without a header, if it counts periods."""
    if places != [0, 1, 2] or table.labels[3:4] != [("column 4",)] or len(table.labels) < 5:
        return []
    return [3] if table.text(3).str.fullmatch(r"\d{1,3}").all() else []


def _untimed(table: RawTable, places: list[int], notes: Notes) -> Timeline:
    """Rows in the order of a column that counts them, or else as they stand."""
    named = [n for n in table.cells if names_time(table.name(n)) or not any(table.labels[n])]
    for place in places or named:
        if _is_counter(table.cells[place]):
            counts = pd.to_numeric(table.cells[place]).astype(np.int64)
            return Timeline(pd.Index(counts.to_numpy()), [place])
    notes.say(
        "Found no column of times, so the rows are taken as they stand, oldest first. If there "
        "is one, name it with time=."
    )
    return Timeline(pd.RangeIndex(len(table.cells)), [])


def _restates(table: RawTable, place: int, times: pd.DatetimeIndex) -> bool:
    """Whether a column of numbers holds the same times on another clock."""
    own = read_numeric_times(table.text(place), Notes()) if names_time(table.name(place)) else None
    return own is not None and all(abs(own.tz_localize(None) - times.tz_localize(None)) <= DAY)


def _is_counter(cells: pd.Series) -> bool:
    numbers = np.sort(pd.to_numeric(cells, errors="coerce"))
    return bool(len(numbers) > 1 and (np.diff(numbers) == 1).all() and numbers[0] % 1 == 0)


def _holds_dates(cells: pd.Series) -> bool:
    if cells.dtype.kind in "fM":
        return cells.dtype.kind == "M"
    sample = cells.iloc[:: len(cells) // 50 + 1]
    return 2 * sum(map(is_date, sample)) >= len(sample)
