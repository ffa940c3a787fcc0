"""Tables whose time runs across the columns, turned so that it runs down the rows."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from sddpgym.data.tables.calendars import SHIFTED_YEAR, holds_years
from sddpgym.data.tables.dates import MONTHS, is_date, names_time
from sddpgym.data.tables.layout import RawTable, as_text, number_text, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.numbers import holds_numbers
from sddpgym.data.tables.options import check_size, listed

# Such as 2024, 202401 or 20240115, or a spreadsheet's count of days such as 45306.
DIGITS = re.compile(r"(?:19|20)\d\d(?:(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])?)?|[34]\d{4}")


def date_places(names: Sequence[str]) -> list[int]:
    """The places of a header's run of dates, if it has one."""
    kinds = ["date" if is_date(name) else bool(DIGITS.fullmatch(name)) for name in names]
    runs = [list(run) for kind, run in groupby(range(len(names)), kinds.__getitem__) if kind]
    run = max(runs, key=len, default=[])
    if len(run) < (2 if len(run) + 1 == len(names) else 3):
        return []
    if kinds[run[0]] == "date":
        return run
    # Amounts can look like years, but do not count on from one column to the next.
    steps = np.abs(np.diff([int(names[place]) for place in run]))
    counting = np.isin(steps, [1] if len(names[run[0]]) in (4, 6) else [1, 7, 28, 29, 30, 31])
    return run if len(run) > 2 and run[0] > 0 and counting.mean() > 0.6 else []


def turn_dates(table: RawTable, by: str | None, keys: list[int], notes: Notes) -> RawTable:
    """A table with a column a date, as one with a column for each of its rows. Others stay.

    `keys` are the columns by which `where` chose the rows.
    """
    dates = date_places([label[-1] for label in table.labels])
    others = [place for place in table.cells if place not in dates]
    if not dates or any(_counts_time(table, place) for place in others):
        return table
    check_size(columns=len(table.cells) + 1)
    names, naming = _row_names(table, sorted(others, key=keys.__contains__), by)
    rest = [place for place in others if place not in (*naming, *keys)]
    notes.say(
        "Its dates run across the columns, so each row was read as a series."
        + (f" Left out the columns {listed(map(table.name, rest), 10)}." if rest else "")
    )
    cells = pd.DataFrame([_texts(table.cells[place]) for place in dates], dtype="str")
    cells.insert(0, "date", pd.Series([table.labels[place][-1] for place in dates], dtype="str"))
    cells.index = pd.Index(np.array(dates) + 1, name="column")
    units = [as_text(table.cells[place]) for place in table.named("units?")]
    return replace(
        table,
        labels=[("date",), *((name,) for name in names)],
        cells=cells.set_axis(range(cells.shape[1]), axis=1),
        captions={n: (unit,) for column in units[:1] for n, unit in enumerate(column, 1)},
        left_out=table.left_out + tuple(map(table.name, rest)),
    )


def turn_months(table: RawTable, name: str) -> RawTable:
    """A table with a row a year and a column a month, as one series called `name`. Others stay."""
    named = [MONTHS.get(plain(label[-1]).rstrip("."), 0) for label in table.labels]
    months = [place for place in table.cells if named[place]]
    order = [named[place] for place in months]
    if sorted(order) != list(range(1, 13)):
        return table
    others = [place for place in table.cells if place not in months]
    year = next((place for place in others if holds_years(table.text(place))), None)
    if year is None:
        return table
    # Months that run on from October, say, are a year that begins then.
    if not (np.diff(order) % 12 == 1).all():
        months.sort(key=named.__getitem__)
    # Where years repeat, a column of text may tell the series apart.
    kinds = [n for n in others if n != year and not table.cells[year].is_unique]
    kinds = [place for place in kinds if not holds_numbers(table.cells[place])]
    cells = [
        table.text(year).repeat(12).tolist(),
        [str(named[place]) for place in months] * len(table.cells),
        np.array([_texts(table.cells[place]) for place in months]).T.ravel().tolist(),
        *(table.text(place).repeat(12).tolist() for place in kinds),
    ]
    rows = [f"{row}, {table.name(place)}" for row in table.cells.index for place in months]
    index = pd.Index(rows, name=table.cells.index.name)
    year_name = table.name(year) if re.fullmatch(SHIFTED_YEAR, table.words(year)) else "year"
    return replace(
        table,
        labels=[(year_name,), ("month",), (name,), *(table.labels[place] for place in kinds)],
        cells=pd.DataFrame(dict(enumerate(cells)), index, dtype="str"),
        captions={2: table.captions.get(months[0], ())},
        left_out=table.left_out + tuple(table.name(n) for n in others if n not in (year, *kinds)),
    )


def _texts(cells: pd.Series) -> list[str]:
    if cells.dtype.kind != "f":
        return as_text(cells).tolist()
    return ["" if np.isnan(value) else number_text(value) for value in cells.tolist()]


def _counts_time(table: RawTable, place: int) -> bool:
    """Whether time runs down this column as well, so that the dates across only name series."""
    first = plain(table.text(place).iloc[0])
    timely = names_time(table.name(place)) or table.words(place) in ("stage", "step")
    if table.cells[place].dtype.kind == "M" or first in MONTHS or re.match(r"\d\d?:\d\d", first):
        return len(table.cells) > 1 and (timely or place == 0)
    return (timely and first[:1].isdigit()) or (place == 0 and is_date(first))


def _row_names(table: RawTable, places: list[int], by: str | None) -> tuple[list[str], list[int]]:
    """A name for each row, and the columns that give it: one if it can, else all with text."""
    worded = [place for place in places if not holds_numbers(table.cells[place])]
    chosen = table.places(by) if by is not None else []
    unique = [place for place in worded or places[:1] if table.cells[place].is_unique]
    naming = chosen[:1] or unique[:1] or worded or places[:1]
    if not naming:
        return [f"row {number}" for number in table.cells.index], []
    parts = zip(*(table.text(place) for place in naming), strict=True)
    return [" ".join(filter(None, each)) for each in parts], naming
