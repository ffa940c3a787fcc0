"""The record of what `read_table` read, which it leaves in `table.attrs["reading"]`.

It is made of named tuples of text and numbers, because pandas writes `attrs` as JSON when it saves
a table as Parquet, and would refuse anything else.
"""

from collections.abc import Sequence
from typing import NamedTuple

MINUTE, HOUR, DAY = 60, 3_600, 86_400
MONTH = 365.25 / 12 * DAY


class Tally(NamedTuple):
    """A number of rows or values, and the reason for what was done with them."""

    number: int
    why: str


class LeftOut(NamedTuple):
    """A column of the file that is not in the table."""

    name: str
    why: str


class Column(NamedTuple):
    """A column of the table.

    Attributes:
        unit: As the file states it, in a standard spelling such as "kW" or "EUR/MWh".
        scale: What `scale=` multiplied it by, if that applied to it.
        step: The seconds between its rows in the file. None if they change or have no times.
        combined: How `every=` combined those rows, if it did: "mean", "sum" or "compound". It is
            "mixed" for a table that was read twice, and combined in another way each time.
    """

    name: str
    unit: str | None = None
    scale: float | None = None
    step: float | None = None
    combined: str | None = None

    def __str__(self) -> str:
        details = [self.unit] if self.unit and self.unit not in self.name else []
        if self.scale is not None:
            details.append(f"times {self.scale:g}")
        return self.name + (f" ({', '.join(details)})" if details else "")


class Span(NamedTuple):
    """The rows of a file or of the table. Without times, only their number is known.

    Attributes:
        first: The start of the first row's period, in ISO 8601.
        last: The same for the last row.
        step: The usual seconds from row to row. A month counts as a twelfth of 365.25 days.
        zone: The clock, if it is known.
    """

    rows: int
    first: str | None = None
    last: str | None = None
    step: float | None = None
    zone: str | None = None

    def __str__(self) -> str:
        if self.first is None or self.last is None:
            return f"{self.rows:,} rows without times"
        length = 10 if (self.step or DAY) >= DAY else 16
        first, last = (time[:length].replace("T", " ") for time in (self.first, self.last))
        step = f", one {spoken(self.step)}," if self.step else ""
        zone = f" ({self.zone})" if self.zone else ""
        return f"{self.rows:,} rows{step} from {first} to {last}{zone}"


class FileReading(NamedTuple):
    """What was read from one file or DataFrame.

    Attributes:
        columns: Those that it gave to the table.
        span: Its own rows on its own clock, before `every=` and before any join.
        filled: The values that were made up.
        notes: The warnings about it.
    """

    name: str
    columns: tuple[Column, ...]
    columns_left_out: tuple[LeftOut, ...]
    span: Span
    rows_left_out: tuple[Tally, ...]
    filled: tuple[Tally, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        lines = [f"{self.name}: {self.span}."]
        ways = {column.combined for column in self.columns}
        combined = {"mean": ", averaged", "sum": ", summed", "compound": ", compounded"}
        how = "".join(combined[way] for way in combined if way in ways)
        lines.append(f"Columns{how}: {_few([str(column) for column in self.columns]) or 'none'}.")
        if self.columns_left_out:
            reasons: dict[str, list[str]] = {}
            for name, why in self.columns_left_out:
                reasons.setdefault(why, []).append(name)
            groups = (f"{_few(names)} ({why})" for why, names in reasons.items())
            lines.append(f"Columns left out: {'; '.join(groups)}.")
        for title, tallies in ("Rows left out", self.rows_left_out), ("Values filled", self.filled):
            if tallies:
                lines.append(f"{title}: {'; '.join(f'{n:,} ({why})' for n, why in tallies)}.")
        return "\n  ".join(lines)


class Reading(NamedTuple):
    """What one call of `read_table` read. As text it is a few lines, without the notes.

    Attributes:
        span: The rows of the table that was returned.
        notes: Every warning of the call, in order.
    """

    files: tuple[FileReading, ...]
    span: Span
    notes: tuple[str, ...]

    def column(self, name: str) -> Column | None:
        """The table's column of this name, if it came from the files."""
        return next((c for file in self.files for c in file.columns if c.name == name), None)

    def __str__(self) -> str:
        lines = [str(file) for file in self.files[:6]]
        if others := self.files[6:]:
            lines.append(f"Also read: {_few([file.name for file in others])}.")
        if len(self.files) > 1 or self.files[0].span[:4] != self.span[:4]:
            lines.append(f"The table has {self.span}.")
        return "\n".join(lines)

    def __deepcopy__(self, memo: object) -> "Reading":
        # pandas copies `attrs` at every operation on the table.
        return self


def spoken(seconds: float) -> str:
    """A step in words, such as "every hour" or "every 15 minutes"."""
    lengths = {"year": 12 * MONTH, "month": MONTH, "week": 7 * DAY, "day": DAY}
    lengths |= {"hour": HOUR, "minute": MINUTE}
    name = next((name for name, length in lengths.items() if seconds % length == 0), "second")
    count = seconds / lengths.get(name, 1)
    return f"every {name}" if count == 1 else f"every {count:g} {name}s"


def _few(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
