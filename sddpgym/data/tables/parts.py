"""One file's rows, filtered and dated, ready to yield any of their columns as numbers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from sddpgym.data.tables.dates import MONTHS
from sddpgym.data.tables.files import open_table
from sddpgym.data.tables.numbers import holds_numbers, read_numbers, shared_decimal
from sddpgym.data.tables.options import Options, check_size, listed, several
from sddpgym.data.tables.raw import Label, RawTable, as_text, from_frame, matching, plain
from sddpgym.data.tables.timeline import Timeline, find_timeline, in_order

CALENDAR = {"year", "quarter", "month", "week", "day", "weekday", "hour"}


@dataclass(frozen=True)
class Part:
    """A file, or one of the series stacked in it.

    Attributes:
        name: What messages call it.
        group: Which of the stacked series it is, if any.
        places: The columns that may hold data.
    """

    name: str
    group: str
    table: RawTable
    timeline: Timeline
    places: list[int]

    def label(self, place: int) -> Label:
        return self.table.labels[place] + ((self.group,) if self.group else ())

    def is_numeric(self, place: int) -> bool:
        return holds_numbers(self.table.cells[place])

    def is_calendar(self, place: int) -> bool:
        """Whether the column only restates the date, as a spreadsheet's helper columns do."""
        timed = isinstance(self.timeline.index, pd.DatetimeIndex)
        return timed and plain(self.table.name(place)) in CALENDAR

    def read(self, names: dict[int, str], options: Options, notes: list[str]) -> pd.DataFrame:
        """The columns at these places, under these names, oldest row first."""
        table = self.table
        usual = options.decimal or shared_decimal(table.cells[place] for place in self.places)
        columns = {}
        for place, name in names.items():
            cells = table.cells[place].rename(table.name(place))
            pointed = table.point_is_decimal and not cells.str.contains(",").any()
            values, divided = read_numbers(
                cells,
                decimal=options.decimal,
                usual="." if pointed and usual is None else usual,
                missing=options.missing + table.missing,
                notes=notes,
            )
            if values.isna().all():
                raise ValueError(f"The column {cells.name!r} is empty. Choose other columns=.")
            columns[name] = values / 100 if options.values == "percent" and not divided else values
        return in_order(
            pd.DataFrame(columns).set_axis(self.timeline.index),
            zone=self.timeline.zone,
            timezone=options.timezone,
            hint=self._stacking_hint(),
            notes=notes,
        )

    def _stacking_hint(self) -> str:
        """Advice on repeated times, if a column of text tells their rows apart."""
        repeats = self.timeline.index.duplicated(keep=False)
        for place in self.places if repeats.mean() > 0.5 else []:
            kinds, name = as_text(self.table.cells[place]), self.table.name(place)
            pairs = pd.MultiIndex.from_arrays([self.timeline.index, kinds])
            if pairs.duplicated().mean() < 0.01 and not self.is_numeric(place):
                return (
                    f"The column {name!r} tells them apart. Keep one series with "
                    f"where={{{name!r}: {kinds.iloc[0]!r}}}, or give each its own columns with "
                    f"by={name!r}."
                )
        return ""


@contextmanager
def about(name: str, notes: list[str]) -> Iterator[list[str]]:
    """Puts a file's name before the errors raised and the notes taken inside."""
    own: list[str] = []
    try:
        yield own
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    notes += [f"{name}: {note}" for note in own]


def open_parts(sources: list[object], options: Options, notes: list[str]) -> list[Part]:
    tables = []
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame | pd.Series):
            name = f"Table {number}" if len(sources) > 1 else "The table"
            with about(name, notes):
                tables.append((name, from_frame(pd.DataFrame(source))))
        elif isinstance(source, str | os.PathLike):
            with about(os.fspath(source), notes) as own:
                table = open_table(Path(source).expanduser(), options, own)
            tables.append((os.fspath(source), table))
        else:
            raise ValueError(
                f"A table is a file's path or a DataFrame, not a {type(source).__name__}."
            )
    # A column that only some of the files have applies to those.
    for key in [*options.where, *several(options.by)]:
        if not any(matching(table.labels, str(key)) for _, table in tables):
            tables[0][1].find(str(key), "where" if key in options.where else "by")
    parts = []
    for name, table in tables:
        with about(name, notes) as own:
            parts += _divide(name, table, options, own)
    return parts


def _divide(name: str, table: RawTable, options: Options, notes: list[str]) -> list[Part]:
    keys = []
    for key, value in options.where.items():
        if matching(table.labels, str(key)):
            keys.append(table.find(str(key), "where"))
            kinds = as_text(table.cells[keys[-1]])
            kept = kinds.map(plain).isin([plain(each) for each in several(value)])
            if not kept.any():
                raise ValueError(
                    f"No row has {value!r} under {key!r}. where= can choose from "
                    f"{listed(kinds.unique())}."
                )
            table = table.only(kept)
    if not keys:
        table = _by_month(table, Path(name).stem)
    timeline = find_timeline(table, options, notes)
    places = [place for place in table.cells if place not in (*timeline.places, *keys)]
    if options.by is None or not matching(table.labels, str(options.by)):
        return [Part(name, "", table, timeline, places)]
    by = table.find(str(options.by), "by")
    kinds, places = as_text(table.cells[by]), [place for place in places if place != by]
    check_size(columns=kinds.nunique() * len(places))
    return [
        Part(
            f"{name} ({kind})",
            kind,
            table.only(kinds == kind),
            Timeline(timeline.index[(kinds == kind).to_numpy()], timeline.places, timeline.zone),
            places,
        )
        for kind in kinds.unique()
    ]


def _by_month(table: RawTable, name: str) -> RawTable:
    """A table with a row a year and a column a month as one series. Any other as it is."""
    named = [MONTHS.get(plain(label[-1]).rstrip(".")) for label in table.labels]
    if sorted(filter(None, named)) != list(range(1, 13)):
        return table
    months = [named.index(month) for month in range(1, 13)]
    others = (as_text(table.cells[place]) for place in table.cells if place not in months)
    years = next((c for c in others if c.str.fullmatch(r"(?:1[89]|20)\d\d(?:\.0+)?").all()), None)
    if years is None:
        return table
    cells = {
        0: years.str[:4].repeat(12).tolist(),
        1: [str(month) for month in range(1, 13)] * len(years),
        2: table.cells[months].to_numpy().ravel().tolist(),
    }
    rows = [f"{row}, {table.name(place)}" for row in table.cells.index for place in months]
    frame = pd.DataFrame(cells, pd.Index(rows, name=table.cells.index.name))
    return replace(table, labels=[("year",), ("month",), (name,)], cells=frame)
