"""Dates in several columns: a year, and its month and day, its week, its quarter or its day."""

import re

import numpy as np
import pandas as pd

from sddpgym.data.tables.dates import MONTHS, read_times
from sddpgym.data.tables.layout import RawTable, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options, per_distinct, refuse_cells

# The words of the columns' names.
WATER_YEAR = r"(water|hydro\w*) ?(year|yr|jahr)|wy|(abfluss|wasser\w*)jahr|a[nñ]o hidrol\w+"
SHIFTED_YEAR = rf"{WATER_YEAR}|(fiscal|financial|gas|crop|marketing) ?(year|yr)|fy|geschäftsjahr"
YEAR = rf"(iso |calendar )?(year|yr|jahr|ano|año|année|år|anno|jaar)( nu)?|{SHIFTED_YEAR}"
MONTH = "(month|mo|monat|mes|mês|mois|mese|maand)( nu| name)?"
DAY = "(day|dy|tag|dia|día|jour)( nu| of month)?"
WEEK = (
    r"(iso ?|calendar )?(week|wk|kw|(kalender)?woche|semana|semaine|uke|uge|vecka|viikko)"
    r"( ?(no|nr|num|number|of year))?"
)
QUARTER = "quarter|qtr|quartal|trimestre"
DAY_OF_YEAR = "doy|day of year|julian day"
# Such as "2001", "FY2001", "FY01" or "2000/01".
YEAR_CELL = re.compile(
    r"(?:(?:[fw]y ?)?(?P<year>(?:1[89]|2[01])\d\d)(?: ?[-/–] ?(?P<next>\d\d|\d{4}))?"
    r"|[fw]y ?(?P<short>\d\d))"
)


def find_calendar(table: RawTable) -> list[int]:
    """The year's column and those that divide it, if the table has them."""
    year, month, day, week, quarter, count = (
        table.named(pattern)[:1] for pattern in (YEAR, MONTH, DAY, WEEK, QUARTER, DAY_OF_YEAR)
    )
    if not year:
        return _nameless_calendar(table)
    if month and (day or not week or _numbers(table.text(week[0])).max() <= 5):
        return year + month + day
    part = count or week or quarter
    # With a row a year, a week is data, such as the week of the flood.
    return (
        year + part
        if part and not (len(table.cells) > 2 and table.cells[year[0]].is_unique)
        else []
    )


def holds_years(cells: pd.Series) -> bool:
    return all(_year(cell) for cell in cells.drop_duplicates())


def spans_two_years(cells: pd.Series) -> bool:
    """Whether the cells are years such as "2000/01" and "2001/02", which look like months."""
    distinct = cells.drop_duplicates() if _year(cells.iloc[0]) else []
    return len(distinct) > 1 and all((_year(cell) or (0, False))[1] for cell in distinct)


def read_calendar(
    table: RawTable, places: list[int], options: Options, notes: Notes
) -> tuple[pd.DatetimeIndex, list[int]]:
    """Each row's day, and those of the columns that are left for the time of day."""
    labels, part = (table.text(place) for place in places[:2])
    year_words, part_words = (table.words(place) for place in places[:2])
    years = per_distinct(labels, lambda cell: (_year(cell) or (0,))[0])
    refuse_cells(labels, pd.Series(years == 0, labels.index), "is not a year. Correct it")
    if re.fullmatch(f"{WEEK}|{DAY_OF_YEAR}", part_words):
        counts, weeks = _numbers(part), re.fullmatch(WEEK, part_words) is not None
        years = _calendar_years(years, counts, labels, year_words, options, notes, months=False)
        return _counted_days(years, counts, part, notes, weeks=weeks), places[2:]
    names = per_distinct(part, lambda cell: MONTHS.get(plain(cell).rstrip("."), 0))
    quarters = re.fullmatch(QUARTER, part_words) is not None
    months = 3 * _numbers(part) - 2 if quarters else np.where(names > 0, names, _numbers(part))
    faulty = pd.Series((months < 1) | (months > 12), part.index)
    refuse_cells(part, faulty, f"is not a {'quarter' if quarters else 'month'}. Correct it")
    if not quarters:
        years = _calendar_years(years, months, labels, year_words, options, notes, months=True)
    elif re.fullmatch(SHIFTED_YEAR, year_words):
        notes.say(
            f"The table does not say in which month its {labels.name!r} begins, so the quarters "
            "were read as those of calendar years."
        )
    days = _numbers(table.text(places[2])) if len(places) > 2 else 1
    written = per_distinct(
        pd.Series(10_000 * years + 100 * months + np.minimum(days, 99)),
        lambda n: f"{n // 10_000}-{n // 100 % 100}-{n % 100}",
    )
    dates = pd.Series(written, labels.index, dtype="str", name=labels.name)
    return read_times(dates, None, notes).times, places[3:]


def read_weeks(cells: pd.Series, words: str, notes: Notes) -> pd.DatetimeIndex | None:
    """The Mondays of a column of weeks such as "201903" or "2019-03", or None if it is not one."""
    if not re.fullmatch(rf"((iso )?(year|yr|jahr) ?)?({WEEK})", words):
        return None
    parts = cells.str.extract(r"^((?:19|20)\d\d)[-/. ]?(\d\d?)$")
    if parts[0].isna().any():
        return None
    years, weeks = parts.astype(np.int64).to_numpy().T
    return _counted_days(years, weeks, cells, notes, weeks=True)


def _nameless_calendar(table: RawTable) -> list[int]:
    """The first three columns of a table without a header, if they are year, month and day."""
    if len(table.labels) < 4 or table.labels[:2] != [("column 1",), ("column 2",)]:
        return []
    limits = [(1800, 2199), (1, 12), (1, 31)]
    for place, (lowest, highest) in enumerate(limits):
        if (
            not pd.to_numeric(table.text(place), errors="coerce")
            .isin(range(lowest, highest + 1))
            .all()
        ):
            return []
    return [0, 1, 2]


def _year(cell: str) -> tuple[int, bool] | None:
    """The first year that a cell names, and whether it names the next as well."""
    found = YEAR_CELL.fullmatch(plain(cell))
    if found is None:
        return None
    if found["short"]:
        return int(found["short"]) + (2000 if int(found["short"]) < 69 else 1900), False
    year = int(found["year"])
    if found["next"] and not str(year + 1).endswith(found["next"]):
        return None
    return year, bool(found["next"])


def _numbers(cells: pd.Series) -> np.ndarray:
    """The whole number in each cell, such as "7", "W07" or "Q3", and 0 where there is none."""

    def number(cell: str) -> int:
        found = re.fullmatch(r"[^\W\d]{0,6} ?(\d{1,3})\.?", cell)
        return int(found[1]) if found else 0

    return per_distinct(cells, number)


def _counted_days(
    years: np.ndarray, counts: np.ndarray, cells: pd.Series, notes: Notes, *, weeks: bool
) -> pd.DatetimeIndex:
    """The days of these numbers within their years, or the Mondays of these ISO weeks."""
    first = pd.DatetimeIndex((years - 1970).astype("datetime64[Y]").astype("datetime64[us]"))
    # Week 1 is the one with 4 January in it.
    monday = 3 - (first.day_of_week.to_numpy() + 3) % 7
    offsets = monday + 7 * (counts - 1) if weeks else counts - 1
    days = first + offsets.astype("timedelta64[D]")
    # A week belongs to the year of its Thursday.
    outside = (days + pd.Timedelta(days=3 * weeks)).year != years
    kind = "ISO 8601 week" if weeks else "day"
    complaint = f"is no {kind} of its year. Correct it, or give the table a column of dates"
    refuse_cells(cells, pd.Series(outside, cells.index), complaint)
    if weeks:
        notes.say(f"Read {cells.name!r} as ISO 8601 weeks, each stamped with its Monday.")
    return days


def _calendar_years(
    years: np.ndarray,
    parts: np.ndarray,
    labels: pd.Series,
    words: str,
    options: Options,
    notes: Notes,
    *,
    months: bool,
) -> np.ndarray:
    """Each row's calendar year, where the file's years may begin in another month or week."""
    both = (_year(labels.iloc[0]) or (0, False))[1]
    shifted = both or re.fullmatch(SHIFTED_YEAR, words) is not None
    first = _first_part(years, parts)
    if first == 1 and not shifted:
        return years
    notes.used.add("years")
    if options.years == "calendar":
        return years
    if first == 1 and months and re.fullmatch(WATER_YEAR, words):
        first = 10
    if first == 1:
        notes.say(
            f"The rows do not show when in the year {labels.name!r} begins, so it was read as the "
            "calendar year. If that is wrong, give the table a column of dates."
        )
        return years
    named_by = "start" if both else options.years or "end"
    if not both and options.years is None:
        start = f"{pd.Timestamp(2000, first, 1):%B}" if months else f"week or day {first} of"
        kind = "water year" if re.fullmatch(WATER_YEAR, words) else "year that begins so"
        notes.say(
            f"Took {labels.name!r} {labels.iloc[0]} to begin in {start} {years[0] - 1}, as a "
            f"{kind} is named by its end. If these are named by their start, set years='start', "
            "and if they are calendar years, years='calendar'."
        )
    return years + (parts < first) - (named_by == "end")


def _first_part(years: np.ndarray, parts: np.ndarray) -> int:
    """The month or week with which the file's years begin, as the order of its rows shows."""
    changed = np.append(True, np.diff(parts) != 0)
    years, parts = years[changed], parts[changed]
    if (np.diff(parts) == -1).sum() > (np.diff(parts) == 1).sum():
        years, parts = years[::-1], parts[::-1]
    steps, new_year = np.diff(parts), np.diff(years) != 0
    wraps = (steps < 0) & (parts[1:] == 1)
    if not (wraps & ~new_year).any() or ((steps == 1) | wraps | new_year).mean() < 0.9:
        return 1
    return int(pd.Series(parts[1:][new_year]).mode().iloc[0] if new_year.any() else parts[0])
