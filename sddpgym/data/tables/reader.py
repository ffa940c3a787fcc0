"""`read_table`: a user's files, filtered and joined, as one numeric table indexed by time."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.data.tables.columns import choose_columns, scales
from sddpgym.data.tables.convert import as_returns, coarsen, fill_gaps, is_timed, report_gaps
from sddpgym.data.tables.describe import Series, describe
from sddpgym.data.tables.joining import check_clocks, join, on_one_clock
from sddpgym.data.tables.layout import TOTAL, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options, several
from sddpgym.data.tables.order import without_repeats
from sddpgym.data.tables.parts import Part, divide
from sddpgym.data.tables.sources import open_sources

# Why an option that was given may have had nothing to settle.
UNUSED = {
    "stamps": "the rows have no times of day, or have both ends of their periods",
    "clock": "the rows have no times, or state their own zone",
    "years": "no year begins in another month than January",
}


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
    scale: float | Mapping[str, float] | None = None,
    stamps: str | Mapping[str, str] | None = None,
    clock: str | Mapping[str, str] | None = None,
    years: str | None = None,
    span: str = "common",
) -> pd.DataFrame:
    """Reads a CSV, TSV, Excel or Parquet file into floats indexed by time, oldest row first.

    The file's form is worked out from its content. Where two readings are possible, a ValueError
    names the option that settles it. Whatever is left out, filled or assumed gives a warning.
    Each row is stamped with the start of its period. A log of sales is summed by day and product.
    The result's `attrs["reading"]` records what was read, and prints as a few lines.
    A file may hold 200 MB unpacked, 10 million cells and 5,000 columns.

    Args:
        path: A file, a DataFrame, or a list of them. Tables are joined on time, but those with
            the same columns and different years follow one another.
        columns: The columns to keep, in order, in any letter case. A name from one row of a
            layered header, such as `"Close"`, keeps all under it. By default all with numbers.
        time: The column of times, or those of date and hour, or of a year and its parts.
        where: Keeps the rows with these values, as in `{"PriceArea": "DK2"}`.
        by: A column that says which series a row belongs to. Each gets columns of its own.
        table: Which of several tables in the file: its number from 1, or part of its title.
        sheet: The same for a workbook's sheets. With `"*"` all are joined, as files are.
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
        scale: A factor for all columns, or a dict of factors by column. Nothing else changes a
            value: a unit in the header is only recorded.
        stamps: Whether a time of day marks its period's `"start"` or its `"end"`, or a dict of
            these by file.
        clock: The zone of the file's times, or an offset such as `"-05:00"`, or a dict of these
            by file. One zone for several files applies to those that name none.
        years: Whether a year that begins in another month than January is named by its `"end"`
            or its `"start"`, or is the `"calendar"` year after all.
        span: Whether several files give the times `"common"` to all, or those that `"any"` has.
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
        scale=scale,
        stamps=stamps,
        clock=clock,
        years=years,
        span=span,
    )
    paths: list[object] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ValueError("The list of files is empty. Give at least one.")
    notes = Notes()
    sources = open_sources(paths, options, notes)
    series, names = _read_series(_continuing(divide(sources, notes)), options, notes)
    frame = join(
        _converted(series, options, notes),
        [each.name for each in series],
        notes,
        files=[each.files for each in series],
        stacked=all(each.parts[0].group for each in series),
        whole=span == "any",
    )[names].rename_axis("time")
    report_gaps(frame, options, notes)
    if not options.columns:
        _report_totals(frame, notes)
    for option, why in UNUSED.items():
        if getattr(options, option) is not None and option not in notes.used:
            notes.say(f"{option}= has no effect, as {why}.")
    frame.attrs["reading"] = reading = describe(frame, sources, series, options, notes)
    if values is not None:
        frame.attrs["values"] = "returns"
    for note in reading.notes:
        warnings.warn(note, stacklevel=2)
    return frame


def _continuing(parts: list[Part]) -> list[list[Part]]:
    """The parts in groups. Those of a group have the same columns and continue one another."""
    groups: list[list[Part]] = []
    by_columns: dict[object, list[list[Part]]] = {}
    for part in parts:
        alike = by_columns.setdefault(
            tuple((n, plain(part.label(n))) for n in part.source.places), []
        )
        group = next((g for g in alike if all(_continues(part, other) for other in g)), None)
        if group is None:
            alike.append(group := [])
            groups.append(group)
        group.append(part)
    return groups


def _continues(part: Part, other: Part) -> bool:
    times, others = part.source.timeline.index, other.source.timeline.index
    if not (isinstance(times, pd.DatetimeIndex) and isinstance(others, pd.DatetimeIndex)):
        return False
    # Yearly exports may share a day at their ends.
    times, others = times.tz_localize(None), others.tz_localize(None)
    overlap = min(times.max(), others.max()) - max(times.min(), others.min())
    return overlap < 0.05 * min(times.max() - times.min(), others.max() - others.min())


def _read_series(
    groups: list[list[Part]], options: Options, notes: Notes
) -> tuple[list[Series], list[str]]:
    """The numbers of each group that has a column in the table, and the table's columns."""
    chosen = choose_columns([group[0] for group in groups], options, notes)
    labels = {name: groups[number][0].label(place) for name, (number, place) in chosen.items()}
    factors, series = scales(labels, options.scale), []
    for number, group in enumerate(groups):
        if names := {place: name for name, (owner, place) in chosen.items() if owner == number}:
            series.append(_read_group(group, names, factors, notes))
        elif not group[0].group:
            with notes.about(group[0].name, group[0].files):
                notes.say("None of its columns is used.")
    return series, list(chosen)


def _read_group(
    group: list[Part], names: dict[int, str], factors: dict[str, float], notes: Notes
) -> Series:
    pieces: list[pd.DataFrame] = []
    units: dict[str, str | None] = {}
    for part in group:
        with notes.about(part.name, part.files):
            piece, own = part.read(names, notes)
            for name, unit in own.items():
                if unit and units.get(name) not in (None, unit):
                    raise ValueError(
                        f"{name!r} is in {unit} here, and in {units[name]} in the files that this "
                        "one continues. Export them all in one unit."
                    )
                units[name] = unit or units.get(name)
        pieces.append(piece)
    check_clocks(pieces, [part.name for part in group])
    factors = {name: factors[name] for name in names.values() if name in factors}
    frame = pd.concat(on_one_clock(pieces, None)).sort_index(kind="stable")
    frame = frame * [factors.get(name, 1.0) for name in frame] if factors else frame
    series = Series(group, [piece.index for piece in pieces], frame, names, units, factors)
    with notes.about(series.name, series.files):
        advice = "The files have the same columns, and disagree where they overlap."
        return replace(series, frame=without_repeats(frame, lambda: advice, notes))


def _converted(series: list[Series], options: Options, notes: Notes) -> list[pd.DataFrame]:
    """Each series on the table's clock, as `fill`, `values` and `every` ask for it."""
    check_clocks([each.frame for each in series], [each.name for each in series])
    frames = on_one_clock([each.frame for each in series], options.timezone)
    if options.fill == "zero":
        frames = _over_whole_files(frames, series)
    for number, each in enumerate(series):
        with notes.about(each.name, each.files):
            if options.fill is not None:
                frames[number] = fill_gaps(frames[number], options.fill, notes)
            if options.values is not None:
                frames[number] = as_returns(frames[number], options.values, notes)
            if options.every is not None:
                frames[number] = coarsen(frames[number], options.every, options.combining, notes)
    return frames


def _over_whole_files(frames: list[pd.DataFrame], series: list[Series]) -> list[pd.DataFrame]:
    """Each of the series that `by` divided, with a row for every time that any of them has."""
    stacked = [n for n, each in enumerate(series) if each.parts[0].group and is_timed(frames[n])]
    if not stacked:
        return frames
    times = frames[stacked[0]].index.append([frames[n].index for n in stacked]).unique()
    times = times.sort_values()
    return [frame.reindex(times) if n in stacked else frame for n, frame in enumerate(frames)]


def _report_totals(frame: pd.DataFrame, notes: Notes) -> None:
    """A spreadsheet's column of totals would pass for one more product or region."""
    totals = [name for name in frame.columns if TOTAL.fullmatch(name)]
    for name in totals if len(frame.columns) - len(totals) > 1 else ():
        rest = frame.drop(columns=totals).sum(axis=1, skipna=False)
        if np.isclose(frame[name], rest, rtol=1e-3).mean() > 0.5:
            notes.say(
                f"The column {name!r} is the sum of the others, yet counts as a series of its own. "
                "To leave it out, name the others in columns=."
            )
