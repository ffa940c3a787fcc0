"""A table as it is laid out in its file: labelled columns of cells that are not yet interpreted."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pandas as pd

from sddpgym.data.tables.options import LONGEST_CELL, check_size, listed, per_distinct
from sddpgym.data.tables.record import Reading

# A column's names from the top row of the header down, such as ("Close", "AAPL").
Label = tuple[str, ...]

TOTAL = re.compile(
    r"(grand |sub-?)?(tota\w+|sum|summe|suma|soma|gesamt|average|avg|mean|min|max"
    r"|média|promedio|moyenne|mittelwert|durchschnitt|合计|合計)\b.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class RawTable:
    """A table whose header is known and whose cells are not yet interpreted.

    Attributes:
        labels: One for each column.
        cells: Columns numbered from 0, of text unless the file has types. The index holds each
            row's number in the file.
        missing: What the file itself says stands for a missing value.
        point_is_decimal: Whether the file's form settles that 1.234 is not a thousand.
        captions: By column, the header's cells that are no part of its label, such as its unit.
        title: The lines above the header.
        left_out: The file's columns that found no place when the table was turned.
        earlier: The record of a DataFrame that `read_table` itself returned.
    """

    labels: list[Label]
    cells: pd.DataFrame
    missing: tuple[str, ...] = ()
    point_is_decimal: bool = False
    captions: dict[int, tuple[str, ...]] = field(default_factory=dict)
    title: str = ""
    left_out: tuple[str, ...] = ()
    earlier: Reading | None = None

    def name(self, place: int) -> str:
        return " ".join(filter(None, self.labels[place])) or f"column {place + 1}"

    def words(self, place: int) -> str:
        """The column's name as words in lower case, such as "hour ending" for "HourEnding"."""
        return self._words[place]

    @cached_property
    def _words(self) -> tuple[str, ...]:
        names = (plain(spaced(self.name(place))) for place in range(len(self.labels)))
        return tuple(" ".join(re.findall(r"[^\W_]+", name)) for name in names)

    def named(self, pattern: str) -> list[int]:
        """The columns whose `words` fit the pattern."""
        return list(_fitting(pattern, self._words))

    def text(self, place: int) -> pd.Series:
        """A column as text, under its name, in which 202401.0 and 2.02401E+05 are 202401."""
        cells, whole = as_text(self.cells[place]), r"\d+\.0+|\d(?:\.\d*)?[eE]\+\d\d?"
        if re.fullmatch(whole, cells.iloc[0]) and cells.str.fullmatch(whole).all():
            cells = as_text(cells.astype("float64"))
        return cells.rename(self.name(place))

    def places(self, name: str) -> list[int]:
        """The columns called `name`. One without a name is called by its number."""
        nameless = [place for place in self.cells if not any(self.labels[place])]
        return matching(self.labels, name) or [n for n in nameless if self.name(n) == plain(name)]

    def find(self, name: str, option: str) -> int:
        """The place of the column that `option` calls `name`."""
        places = self.places(name)
        if len(places) != 1:
            raise ValueError(
                f"{option}= names {name!r}, which must be exactly one of the columns "
                f"{listed(map(self.name, self.cells))}."
            )
        return places[0]

    def only(self, rows: np.ndarray) -> Self:
        """The rows at these positions, or where this mask is true."""
        return replace(self, cells=self.cells.iloc[rows])


@lru_cache(maxsize=64)
def _fitting(pattern: str, names: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(place for place, name in enumerate(names) if re.fullmatch(pattern, name))


def plain(name: object) -> str:
    """A name without regard to letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def spaced(name: str) -> str:
    """The name with a space before each capital that begins a word, as in "Hour UTC"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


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
        texts = per_distinct(cells, lambda value: "" if pd.isna(value) else f"{value:.15g}")
        return pd.Series(texts, cells.index, dtype="str", name=cells.name)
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
    earlier = frame.attrs.get("reading")
    earlier = earlier if isinstance(earlier, Reading) else None
    return RawTable(labels, pd.DataFrame(cells), earlier=earlier)


def _typed(column: pd.Series) -> pd.Series:
    """A column as floats, as times, or as text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(column), index=column.index)
    if column.dtype.kind in "fiub" or pd.api.types.infer_dtype(column) == "decimal":
        return column.astype("float64")
    if isinstance(column.dtype, pd.StringDtype):
        return column.fillna("").str.slice(0, LONGEST_CELL).str.strip().astype("str")

    def text(cell: object) -> str:
        if cell is None or cell is pd.NA or cell is pd.NaT or cell != cell:
            return ""
        return number_text(cell) if isinstance(cell, float) else str(cell)[:LONGEST_CELL].strip()

    return column.astype(object).map(text).astype("str")
