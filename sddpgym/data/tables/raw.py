"""A table whose header is known and whose cells are not yet interpreted."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from sddpgym.data.tables.options import LONGEST_CELL, check_size, listed

# A column's names from the top row of the header down, such as ("Close", "AAPL").
Label = tuple[str, ...]


@dataclass(frozen=True)
class RawTable:
    """
    Attributes:
        labels: One for each column.
        cells: Columns numbered from 0, of text unless the file has types. The index holds each
            row's number in the file.
        missing: What the file itself says stands for a missing value.
        point_is_decimal: Whether the file's form settles that 1.234 is not a thousand.
    """

    labels: list[Label]
    cells: pd.DataFrame
    missing: tuple[str, ...] = ()
    point_is_decimal: bool = False

    def name(self, place: int) -> str:
        return " ".join(filter(None, self.labels[place])) or f"column {place + 1}"

    def find(self, name: str, option: str) -> int:
        """The place of the column that `option` calls `name`."""
        places = matching(self.labels, name)
        if len(places) != 1:
            raise ValueError(
                f"{option}= names {name!r}, which must be exactly one of the columns "
                f"{listed(map(self.name, self.cells))}."
            )
        return places[0]

    def only(self, rows: pd.Series) -> Self:
        return replace(self, cells=self.cells[rows])


def plain(name: object) -> str:
    """A name without regard to letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def matching(labels: Sequence[Label], name: str) -> list[int]:
    """The columns called `name`: in full, else in one row of the header, else but for a unit."""
    wanted = plain(name)
    for fits in (
        lambda label: " ".join(label) == name,
        lambda label: plain(" ".join(label)) == wanted,
        lambda label: wanted in map(plain, label),
        lambda label: wanted in (plain(re.split(r"[\[(]", layer)[0]) for layer in label),
    ):
        if places := [place for place, label in enumerate(labels) if fits(label)]:
            return places
    return []


def as_text(cells: pd.Series) -> pd.Series:
    """Any column as text, with whole numbers free of a decimal point."""
    if cells.dtype.kind == "f":
        return cells.map(lambda value: "" if pd.isna(value) else f"{value:.15g}").astype("str")
    return cells.astype("str").fillna("")


def number_text(value: float) -> str:
    """A typed number as text that no convention for decimal marks can misread."""
    return str(int(value)) if value % 1 == 0 else f"{value:.17e}"


def from_frame(frame: pd.DataFrame) -> RawTable:
    """A DataFrame's columns, and before them its index unless that only counts the rows."""
    check_size(cells=frame.size, columns=frame.shape[1])
    if frame.empty:
        raise ValueError("The table is empty. It needs a row of numbers for each period.")
    labels = [
        tuple(str(layer).strip() for layer in (name if isinstance(name, tuple) else [name]))
        for name in frame.columns
    ]
    columns = [column for _, column in frame.items()]
    index = frame.index
    if index.dtype.kind not in "iu" or index.name is not None or index.min() > 100_000:
        labels = [(str(name or ""),) for name in index.names] + labels
        columns = [index.get_level_values(n).to_series() for n in range(index.nlevels)] + columns
    rows = pd.RangeIndex(1, len(frame) + 1, name="row")
    cells = {place: _typed(column.set_axis(rows)) for place, column in enumerate(columns)}
    return RawTable(labels, pd.DataFrame(cells))


def _typed(column: pd.Series) -> pd.Series:
    """A column as floats, as times, or as text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(column), index=column.index)
    if column.dtype.kind in "fiub":
        return column.astype("float64")
    if pd.api.types.infer_dtype(column) == "decimal":
        return column.astype("float64")

    def text(cell: object) -> str:
        if cell is None or cell is pd.NA or cell is pd.NaT or cell != cell:
            return ""
        return number_text(cell) if isinstance(cell, float) else str(cell)[:LONGEST_CELL].strip()

    return column.astype(object).map(text).astype("str")
