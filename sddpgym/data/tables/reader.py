"""`read_table`: a user's files, filtered and joined, as one numeric table indexed by time."""

import difflib
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.data.tables.convert import as_returns, coarsen, fill_gaps, report_gaps
from sddpgym.data.tables.dates import MONTHS
from sddpgym.data.tables.files import open_table
from sddpgym.data.tables.joining import check_clocks, join
from sddpgym.data.tables.layout import TOTAL, Label, RawTable, as_text, from_frame, matching, plain
from sddpgym.data.tables.numbers import holds_numbers, read_numbers, shared_decimal
from sddpgym.data.tables.options import Options, check_size, listed, several
from sddpgym.data.tables.timeline import Timeline, find_timeline, in_order

CALENDAR = {"year", "quarter", "month", "week", "day", "weekday", "hour"}


def read_table(
    path: str | os.PathLike[str] | pd.DataFrame | Sequence[str | os.PathLike[str] | pd.DataFrame],
    *,
    columns: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    table: int | str | None = None,
    sheet: int | str | None = None,
    values: str | None = None,
    every: str | None = None,
    combine: str = "mean",
    fill: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    dates: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Reads a CSV, TSV, Excel or Parquet file into floats indexed by time, oldest row first.

    The file's form is worked out from its content. Where two readings are possible, a ValueError
    names the option that settles it. Whatever is left out, filled or assumed gives a warning.
    A file may hold 200 MB unpacked, 10 million cells and 5,000 columns.

    Args:
        path: A file, a DataFrame, or a list of them. Tables are joined on time, but those with
            the same columns and different years follow one another.
        columns: The columns to keep, in order, in any letter case. A name from one row of a
            layered header, such as `"Close"`, keeps all under it. By default all with numbers.
        time: The column of times, or those of date and hour, or of year, month and day.
        where: Keeps the rows with these values, as in `{"PriceArea": "DK2"}`.
        by: A column that says which series a row belongs to. Each gets columns of its own.
        table: Which of several tables in the file: its number from 1, or part of its title.
        sheet: The same for a workbook's sheets.
        values: What the file holds: `"prices"`, `"returns"` or `"percent"`. The result is then
            simple returns as fractions.
        every: Makes a row for each `"hour"`, `"day"`, `"week"` or `"month"`.
        combine: How `every` combines rows: `"mean"` or `"sum"`. Returns are compounded.
        fill: Fills missing values and absent rows: `"linear"`, `"previous"` or `"zero"`.
        missing: Numbers or texts that stand for no value, besides the usual `NA` and the like.
        dates: `"day-first"`, `"month-first"`, `"year-first"`, or a `strptime` pattern.
        timezone: The clock of the result, and of times whose file names none.
        decimal: `"."` or `","`. The other is then the thousands mark.
        separator: The character between cells.
        encoding: The text's encoding.
    """
    options = Options(
        columns=several(columns),
        time=several(time),
        missing=several(missing),
        where={} if where is None else where,
        by=by,
        table=table,
        sheet=sheet,
        values=values,
        every=every,
        combine=combine,
        fill=fill,
        dates=dates,
        timezone=timezone,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
    )
    sources: list[object] = list(path) if isinstance(path, list | tuple) else [path]
    if not sources:
        raise ValueError("The list of files is empty. Give at least one.")
    notes: list[str] = []
    frame = _assemble(_series(_open_parts(sources, options, notes)), options, notes)
    report_gaps(frame, notes)
    if not options.columns:
        _report_totals(frame, notes)
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=2)
    if values is not None:
        frame.attrs["values"] = "returns"
    return frame.rename_axis("time")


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

    def holds_data(self, place: int) -> bool:
        """Whether the column has numbers that are not a part of the date, such as its month."""
        timed = isinstance(self.timeline.index, pd.DatetimeIndex)
        restates_date = timed and plain(self.table.name(place)) in CALENDAR
        return holds_numbers(self.table.cells[place]) and not restates_date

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
            if pairs.duplicated().mean() < 0.01 and not holds_numbers(self.table.cells[place]):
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


def _open_parts(sources: list[object], options: Options, notes: list[str]) -> list[Part]:
    tables = []
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame | pd.Series):
            name = f"Table {number}" if len(sources) > 1 else "The table"
            with about(name, notes):
                tables.append((name, from_frame(pd.DataFrame(source))))
        elif isinstance(source, str | os.PathLike):
            name = os.fspath(source)
            with about(name, notes) as own:
                tables.append((name, open_table(Path(name).expanduser(), options, own)))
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
    parts = []
    for kind in kinds.unique():
        rows = kinds == kind
        own = replace(timeline, index=timeline.index[rows.to_numpy()])
        parts.append(Part(f"{name} ({kind})", kind, table.only(rows), own, places))
    return parts


def _by_month(table: RawTable, name: str) -> RawTable:
    """Turns a table with a row a year and a column a month into one series. Others stay."""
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


def _series(parts: list[Part]) -> list[list[Part]]:
    """The parts in groups. Those of a group have the same columns and continue one another."""
    groups: list[list[Part]] = []
    by_columns: dict[object, list[list[Part]]] = {}
    for part in parts:
        alike = by_columns.setdefault(tuple((n, plain(part.label(n))) for n in part.places), [])
        group = next((g for g in alike if all(_continues(part, other) for other in g)), None)
        if group is None:
            alike.append(group := [])
            groups.append(group)
        group.append(part)
    return groups


def _continues(part: Part, other: Part) -> bool:
    times, others = part.timeline.index, other.timeline.index
    if not (isinstance(times, pd.DatetimeIndex) and isinstance(others, pd.DatetimeIndex)):
        return False
    # Yearly exports may share a day at their ends.
    times, others = times.tz_localize(None), others.tz_localize(None)
    overlap = min(times.max(), others.max()) - max(times.min(), others.min())
    return overlap < 0.05 * min(times.max() - times.min(), others.max() - others.min())


def _assemble(groups: list[list[Part]], options: Options, notes: list[str]) -> pd.DataFrame:
    chosen = _choose([group[0] for group in groups], options, notes)
    frames, titles = [], []
    for number, group in enumerate(groups):
        names = {place: name for name, (owner, place) in chosen.items() if owner == number}
        if not names:
            if not group[0].group:
                notes.append(f"{group[0].name}: None of its columns is used.")
            continue
        titles.append(" and ".join(part.name for part in group))
        frame = _read_group(group, names, options, notes)
        with about(titles[-1], notes) as own:
            frames.append(_convert(frame, options, own))
    return join(frames, titles, notes)[list(chosen)]


def _choose(parts: list[Part], options: Options, notes: list[str]) -> dict[str, tuple[int, int]]:
    """Each column of the result by name: its part, and its place there."""
    candidates = [(number, place) for number, part in enumerate(parts) for place in part.places]
    labels = [parts[number].label(place) for number, place in candidates]
    owners: dict[Label, set[int]] = {}
    for label, (number, _) in zip(labels, candidates, strict=True):
        owners.setdefault(label, set()).add(number)
    # Where files share a column's name, as with a file for each stock, their own names tell.
    labels = [
        (*label, Path(parts[number].name).stem) if len(owners[label]) > 1 else label
        for label, (number, _) in zip(labels, candidates, strict=True)
    ]
    if options.columns:
        kept = _select(labels, options.columns)
    else:
        kept = [n for n, (part, place) in enumerate(candidates) if parts[part].holds_data(place)]
        if not kept:
            raise ValueError(f"{parts[0].name}: No column holds numbers, besides the times.")
        others = [" ".join(labels[n]) for n in sorted(set(range(len(labels))) - set(kept))]
        if others := list(filter(str.strip, others)):
            notes.append(
                "Left out the columns that hold text, nothing or a part of the date: "
                f"{listed(others, 10)}."
            )
    names = _short_names([labels[n] for n in kept], options.columns)
    return {name: candidates[n] for name, n in zip(names, kept, strict=True)}


def _select(labels: Sequence[Label], wanted: Sequence[str]) -> list[int]:
    """The places of the wanted columns. A name from one row of a header stands for all under it."""
    places: list[int] = []
    for name in wanted:
        found = matching(labels, name)
        if not found:
            names = [" ".join(filter(None, label)) for label in labels]
            close = difflib.get_close_matches(name, names, n=1)
            raise ValueError(
                f"There is no column {name!r}."
                + (f" Did you mean {close[0]!r}?" if close else "")
                + f" columns= can choose from {listed(names)}."
            )
        if len({labels[place] for place in found}) < len(found):
            raise ValueError(f"Several columns are called {name!r}. Give each a name of its own.")
        if set(found) & set(places):
            raise ValueError(f"columns= names {name!r} twice. Name each column once.")
        places += found
    return places


def _short_names(labels: Sequence[Label], wanted: Sequence[str]) -> list[str]:
    """A name for each column: one row of the header if that tells them apart, else all rows."""
    asked = set(map(plain, wanted))
    options = [[next((n for n in label if plain(n) in asked), "") for label in labels]]
    depth = max(map(len, labels))
    options += [[label[min(row, len(label) - 1)] for label in labels] for row in range(depth)]
    for names in options:
        if all(names) and len(set(names)) == len(names):
            return names
    names = [" ".join(filter(None, label)) for label in labels]
    return [
        name if name and names.count(name) == 1 else f"{name or 'column'} {place + 1}"
        for place, name in enumerate(names)
    ]


def _read_group(
    group: list[Part], names: dict[int, str], options: Options, notes: list[str]
) -> pd.DataFrame:
    pieces = []
    for part in group:
        with about(part.name, notes) as own:
            pieces.append(part.read(names, options, own))
    if len(pieces) == 1:
        return pieces[0]
    check_clocks(pieces, [part.name for part in group])
    if (zone := pieces[0].index.tz) is not None:
        pieces = [piece.tz_convert(zone) for piece in pieces]
    hint = "The files have the same columns, and disagree where they overlap."
    return in_order(pd.concat(pieces), zone=None, timezone=None, hint=hint, notes=notes)


def _convert(frame: pd.DataFrame, options: Options, notes: list[str]) -> pd.DataFrame:
    if options.fill is not None:
        frame = fill_gaps(frame, options.fill, notes)
    if options.values is not None:
        frame = as_returns(frame, options.values, notes)
    if options.every is not None:
        combine = "compound" if options.values else options.combine
        frame = coarsen(frame, options.every, combine, notes)
    return frame


def _report_totals(frame: pd.DataFrame, notes: list[str]) -> None:
    """A spreadsheet's column of totals would pass for one more product or region."""
    totals = [name for name in frame.columns if TOTAL.fullmatch(name)]
    for name in totals if len(frame.columns) - len(totals) > 1 else ():
        rest = frame.drop(columns=totals).sum(axis=1, skipna=False)
        if np.isclose(frame[name], rest, rtol=1e-3).mean() > 0.5:
            notes.append(
                f"The column {name!r} is the sum of the others, yet counts as a series of its own. "
                "To leave it out, name the others in columns=."
            )
