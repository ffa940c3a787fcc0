"""A user's files as one numeric table indexed by time."""

import difflib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.data.tables.convert import as_returns, coarsen, fill_gaps, report_gaps
from sddpgym.data.tables.joining import check_clocks, join
from sddpgym.data.tables.layout import TOTAL
from sddpgym.data.tables.options import Options, listed, several
from sddpgym.data.tables.parts import Part, about, open_parts
from sddpgym.data.tables.raw import Label, matching, plain
from sddpgym.data.tables.timeline import in_order


def select(labels: Sequence[Label], wanted: Sequence[str]) -> list[int]:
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


def short_names(labels: Sequence[Label], wanted: Sequence[str]) -> list[str]:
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
    frame = _assemble(_series(open_parts(sources, options, notes)), options, notes)
    report_gaps(frame, notes)
    if not options.columns:
        _report_totals(frame, notes)
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=2)
    if values is not None:
        frame.attrs["values"] = "returns"
    return frame.rename_axis("time")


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
        kept = select(labels, options.columns)
    else:
        kept = [
            n
            for n, (number, place) in enumerate(candidates)
            if parts[number].is_numeric(place) and not parts[number].is_calendar(place)
        ]
        if not kept:
            raise ValueError(f"{parts[0].name}: No column holds numbers, besides the times.")
        others = [" ".join(labels[n]) for n in sorted(set(range(len(labels))) - set(kept))]
        if others := list(filter(str.strip, others)):
            notes.append(
                "Left out the columns that hold text, nothing or a part of the date: "
                f"{listed(others, 10)}."
            )
    names = short_names([labels[n] for n in kept], options.columns)
    return {name: candidates[n] for name, n in zip(names, kept, strict=True)}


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
