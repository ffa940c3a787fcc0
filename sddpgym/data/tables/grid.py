"""A file's rows of text, held so that a million of them can be examined a column at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sddpgym.data.tables.options import LONGEST_CELL, check_size
from sddpgym.model import Ints

# A row's number in its file, and its cells.
Row = tuple[int, list[str]]

# So many cells are held as Python's strings at a time.
BATCH = 20_000


@dataclass(frozen=True)
class Grid:
    """Rows of any lengths.

    Attributes:
        numbers: Each row's number in its file.
        starts: Where each row begins in `cells`, and then where the last one ends.
        cells: All the rows' cells end to end, without outer spaces.
    """

    numbers: Ints
    starts: Ints
    cells: pa.Array

    @classmethod
    def of(cls, rows: Iterable[Row]) -> Self:
        numbers, lengths, batches, count = [], [0], [], 0
        batch: list[str] = []
        for number, cells in rows:
            numbers.append(number)
            lengths.append(len(cells))
            batch += cells
            if len(batch) > BATCH:
                count += len(batch)
                check_size(cells=count)
                batches.append(_trimmed(pa.array(batch, pa.large_string())))
                batch = []
        cells = pa.concat_arrays([*batches, _trimmed(pa.array(batch, pa.large_string()))])
        return cls(np.array(numbers, dtype=np.int64), np.cumsum(lengths), cells)

    @classmethod
    def split(cls, text: str, separator: str) -> Self:
        """The rows of a text that has no quotation marks, and so can be cut all at once."""
        lines = pc.split_pattern(pa.array([text.removesuffix("\n")], pa.large_string()), "\n")
        rows = pc.split_pattern(lines.flatten(), separator)
        starts = np.asarray(rows.offsets, dtype=np.int64)
        return cls(np.arange(1, len(starts)), starts, _trimmed(rows.flatten()))

    def __len__(self) -> int:
        return len(self.numbers)

    def row(self, place: int) -> Row:
        start, end = self.starts[place : place + 2]
        return int(self.numbers[place]), self.cells[start:end].to_pylist()

    def rows(self, places: Iterable[int]) -> list[Row]:
        return [self.row(place) for place in places]

    def column(self, place: int, rows: Ints) -> pa.Array:
        """The cell at this place in each of these rows. It is empty where a row is too short."""
        wanted = self.starts[rows] + place
        return self.cells.take(pa.array(wanted, mask=wanted >= self.starts[rows + 1])).fill_null("")

    def matches(self, place: int, pattern: str) -> np.ndarray:
        """For each row, whether its cell at this place begins with the pattern."""
        cells = self.column(place, np.arange(len(self)))
        return np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})"))

    @cached_property
    def widths(self) -> Ints:
        """Each row's length without the empty cells at its end."""
        written = np.append(0, np.flatnonzero(np.asarray(pc.binary_length(self.cells))) + 1)
        ends = written[np.searchsorted(written, self.starts[1:], side="right") - 1]
        return np.maximum(ends - self.starts[:-1], 0)


def _trimmed(texts: pa.Array) -> pa.Array:
    if (pc.max(pc.binary_length(texts)).as_py() or 0) > LONGEST_CELL:
        texts = pc.utf8_slice_codeunits(texts, 0, LONGEST_CELL)
    return pc.utf8_trim_whitespace(texts)
