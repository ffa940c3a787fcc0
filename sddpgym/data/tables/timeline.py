"""Which columns say when each row is, and the rows' order across clock changes and repeats."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sddpgym.data.tables.dates import MONTHS, is_date, names_time, read_numeric_times, read_times
from sddpgym.data.tables.layout import RawTable, as_text, plain
from sddpgym.data.tables.options import Options, listed
from sddpgym.uncertainty.periods import DAY, stamp

# What grid operators' headers call their clocks. "CET" alone may or may not have summer time.
ZONES = {
    "utc|gmt": "UTC",
    "cet/cest": "Europe/Brussels",
    "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "ppt": "America/Los_Angeles",
}
CALENDAR = [
    "year|yr|jahr|ano|año|année",
    "month|mo|monat|mes|mês|mois",
    "day|dy|tag|dia|día|jour",
]
HOUR = r"(hour|hr|he|time|hora|heure|stunde|uhrzeit|zeit)\b.*|.* (hour|time)"


@dataclass(frozen=True)
class Timeline:
    """When each row of a table is.

    Attributes:
        index: Each row's time, in the file's order. Without times, its place in the sequence.
        places: The columns that hold times and so no data.
        zone: The clock of times that carry no offset, if the header names it.
    """

    index: pd.Index
    places: list[int]
    zone: str | None = None


def find_timeline(table: RawTable, options: Options, notes: list[str]) -> Timeline:
    dated = [place for place in table.cells if _holds_dates(table.cells[place])]
    if options.time:
        places = [table.find(name, "time") for name in options.time]
    else:
        places = _time_columns(table, dated, options, notes)
    times = _read(table, places, options, notes) if places else None
    if times is None:
        if options.time and not _is_counter(table.cells[places[0]]):
            raise ValueError(
                f"time= names {listed(options.time)}, which does not hold times. Name a date "
                "column, a date and an hour, or a year, a month and a day."
            )
        return _untimed(table, places if options.time else [], notes)
    if len(places) == 1 and times.has_duplicates and (times == times.normalize()).all():
        hours = [n for n in _named(table, HOUR) if n not in places and n not in dated]
        if hours and not options.time:
            places = [*places, hours[0]]
            times = _with_hours(times, _column(table, hours[0]), notes)
    if not dated:
        dated = [n for n in table.cells if n not in places and _restates(table, n, times)]
    zone = _zone(" ".join(map(table.name, places)))
    return Timeline(times.as_unit("us"), sorted({*places, *dated}), zone)


def _time_columns(
    table: RawTable, dated: list[int], options: Options, notes: list[str]
) -> list[int]:
    if dated:
        universal = [place for place in dated if _zone(table.name(place)) == "UTC"]
        place, *others = universal or dated
        if others:
            notes.append(
                f"Took the times from {table.name(place)!r}, not from "
                f"{listed(map(table.name, others))}. Choose with time=."
            )
        return [place]
    year, month, day = (_named(table, pattern)[:1] for pattern in CALENDAR)
    if year and month:
        return year + month + day + (_named(table, HOUR)[:1] if day else [])
    named = [place for place in table.cells if names_time(table.name(place))]
    for place in [*named, 0, *(place for place in table.cells if not any(table.labels[place]))]:
        cells = _column(table, place)
        # Amounts can look like years or counts of days, so those need a name that says so.
        compact = cells.str.fullmatch(r"(?:1[89]|20)\d\d[01]\d(?:[0-3]\d)?").all()
        nameless = not any(table.labels[place]) and cells.str.fullmatch(r"\d{4}").all()
        if (place in named or compact or nameless) and read_numeric_times(cells, []) is not None:
            return [place]
    # Text under a name such as "date" is meant as times, and failing to read it is an error.
    meant = [n for n in named if _column(table, n).str.contains(r"\d[-/:. ]+\d+[-/:. ]").any()]
    return (meant or ([*named, 0] if options.dates else []))[:1]


def _read(
    table: RawTable, places: list[int], options: Options, notes: list[str]
) -> pd.DatetimeIndex | None:
    first, *rest = (_column(table, place) for place in places)
    if table.cells[places[0]].dtype.kind == "M":
        times = pd.DatetimeIndex(table.cells[places[0]])
        if not (valid := (times.year >= 1500) & (times.year <= 9999)).all():
            raise ValueError(f"Row {valid.argmin() + 1} has no valid time. Give it one.")
    elif rest and first.str.fullmatch(r"\d{4}").all():
        month = rest.pop(0).map(lambda cell: str(MONTHS.get(plain(cell).rstrip("."), cell)))
        days = first + "-" + month + "-" + (rest.pop(0) if rest else "1")
        times = read_times(days.rename(first.name), None, notes)
    elif "%" not in (options.dates or "") and first.str.fullmatch(r"[\d.,e+]+").all():
        times = read_numeric_times(first, notes)
        if times is None and _holds_dates(first):
            times = read_times(first, options.dates, notes)
    else:
        times = read_times(first, options.dates, notes)
    return _with_hours(times, rest[0], notes) if rest and times is not None else times


def _with_hours(days: pd.DatetimeIndex, hours: pd.Series, notes: list[str]) -> pd.DatetimeIndex:
    clocks = hours.where(~hours.str.fullmatch(r"\d\d?"), hours + ":00")
    clocks = clocks.str.replace(r"^(\d\d?:\d\d)\s*[-–]\s*\d\d?:\d\d$", r"\1", regex=True)
    written = (days.strftime("%Y-%m-%d ").to_numpy() + clocks).rename(hours.name)
    if hours.isin(["25"]).any():
        raise ValueError(
            f"{hours.name!r} counts up to 25 hours on the day that clocks go back. Export the "
            "table with clock times or UTC times."
        )
    times = read_times(written, None, notes)
    if clocks.str.startswith("24:").any() and not clocks.str.match("0?0:00").any():
        step = pd.Series(times).diff().abs().loc[lambda gap: gap > pd.Timedelta(0)].min()
        notes.append(f"{hours.name!r} runs up to 24, so it was read as the end of each period.")
        return times - step
    return times


def _untimed(table: RawTable, places: list[int], notes: list[str]) -> Timeline:
    """Rows in the order of a column that counts them, or else as they stand."""
    named = [n for n in table.cells if names_time(table.name(n)) or not any(table.labels[n])]
    for place in places or named:
        if _is_counter(table.cells[place]):
            counts = pd.to_numeric(table.cells[place]).astype(np.int64)
            return Timeline(pd.Index(counts.to_numpy()), [place])
    notes.append(
        "Found no column of times, so the rows are taken as they stand, oldest first. If there "
        "is one, name it with time=."
    )
    return Timeline(pd.RangeIndex(len(table.cells)), [])


def _restates(table: RawTable, place: int, times: pd.DatetimeIndex) -> bool:
    """Whether a column of numbers holds the same times on another clock."""
    own = read_numeric_times(_column(table, place), []) if names_time(table.name(place)) else None
    return own is not None and all(abs(own.tz_localize(None) - times.tz_localize(None)) <= DAY)


def _is_counter(cells: pd.Series) -> bool:
    numbers = np.sort(pd.to_numeric(cells, errors="coerce"))
    return bool(len(numbers) > 1 and (np.diff(numbers) == 1).all() and numbers[0] % 1 == 0)


def _holds_dates(cells: pd.Series) -> bool:
    if cells.dtype.kind in "fM":
        return cells.dtype.kind == "M"
    sample = cells.iloc[:: len(cells) // 50 + 1]
    return 2 * sum(map(is_date, sample)) >= len(sample)


def _column(table: RawTable, place: int) -> pd.Series:
    """A column as text, in which 202401.0 and 2.02401E+05 are 202401."""
    cells = as_text(table.cells[place]).rename(table.name(place))
    if cells.str.fullmatch(r"\d+\.0+|\d\.\d*[eE]\+\d\d?").all():
        return as_text(cells.astype("float64"))
    return cells


def _named(table: RawTable, pattern: str) -> list[int]:
    names = {place: plain(table.name(place)).replace("_", " ") for place in table.cells}
    return [place for place, name in names.items() if re.fullmatch(pattern, name)]


def _zone(name: str) -> str | None:
    """The zone that a header names, as in "HourUTC", "MTU (CET/CEST)" or "Time (UTC+1)"."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).lower()
    words = re.sub("^(hour|time|date|datetime)utc$", "utc", words)
    if shifted := re.search(r"\b(?:utc|gmt) ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?\b", words):
        return f"{shifted[1]}{int(shifted[2]):02}:{shifted[3] or '00'}"
    return next((z for word, z in ZONES.items() if re.search(rf"\b(?:{word})\b", words)), None)


def in_order(
    frame: pd.DataFrame, *, zone: str | None, timezone: str | None, hint: str, notes: list[str]
) -> pd.DataFrame:
    """The rows oldest first, one for each time.

    Args:
        zone: The clock that the file says its times are on.
        timezone: The user's: the clock of the result, and of the file if that names none.
        hint: What to advise where times repeat, if the table suggests something.
    """
    if not isinstance(frame.index, pd.DatetimeIndex):
        return frame.sort_index()
    earlier, later = frame.index[:-1], frame.index[1:]
    if (later < earlier).sum() > (later > earlier).sum():
        frame = frame.iloc[::-1]
    if frame.index.tz is None and (zone or timezone):
        frame = _localize(frame, zone or timezone, notes)
    if timezone is not None:
        frame = frame.tz_convert(timezone)
    return _without_repeats(frame.sort_index(kind="stable"), hint, notes)


def _localize(frame: pd.DataFrame, zone: str | None, notes: list[str]) -> pd.DataFrame:
    clock = frame.index
    if (clock == clock.normalize()).all():
        # A date stands even where the clocks change at midnight.
        summer = [True] * len(clock)
        return frame.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    # Of an hour that the clocks repeat, the first is in summer time.
    times = clock.tz_localize(zone, ambiguous=~clock.duplicated(), nonexistent="NaT")
    skipped = times.isna()
    if (lost := skipped & frame.notna().any(axis=1).to_numpy()).any():
        notes.append(
            f"Left out {lost.sum()} row(s) at times that the clocks of {zone} skip, the first at "
            f"{stamp(clock[lost][0])}. If the file's clock has no summer time, set another "
            "timezone=."
        )
    times, repeated = times[~skipped], clock[~skipped].duplicated()
    if repeated.any() and times.is_unique and not times.is_monotonic_increasing:
        notes.append(
            "The rows are out of order. Of two in an hour that the clocks repeat, the first was "
            "taken for the earlier."
        )
    return frame[~skipped].set_axis(times)


def _without_repeats(frame: pd.DataFrame, hint: str, notes: list[str]) -> pd.DataFrame:
    if frame.index.is_unique:
        return frame
    copies = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(names="time").duplicated()
    rest = frame[~copies.to_numpy()]
    if rest.index.has_duplicates:
        time = rest.index[rest.index.duplicated()][0]
        if not hint and time.tz is None and time != time.normalize():
            hint = "If the clocks went back then, name their zone, as in timezone='Europe/Madrid'."
        raise ValueError(
            f"Several rows have the time {stamp(time)}, with different values. "
            + (hint or "Keep one row for each time, or name the columns of times with time=.")
        )
    notes.append(
        f"Left out {copies.sum()} row(s) that repeat another's time and values, the first at "
        f"{stamp(frame.index[copies.argmax()])}."
    )
    return rest
