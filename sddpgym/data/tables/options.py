"""`read_table`'s options, the limits on a table's size, and the helpers of its messages."""

import re
import time
import zoneinfo
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

MOST_BYTES = 200_000_000
MOST_CELLS = 10_000_000
MOST_COLUMNS = 5_000
# No name, number or date is longer. Packed files can repeat one huge text at no cost.
LONGEST_CELL = 300
DATE_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
CHOICES = {
    "values": ("prices", "returns", "percent"),
    "every": ("hour", "day", "week", "month"),
    "combine": ("mean", "sum"),
    "fill": ("linear", "previous", "zero"),
    "decimal": (".", ","),
}


class TooLarge(ValueError):
    """A table is past a limit."""


def check_size(*, size: int = 0, cells: int = 0, columns: int = 0) -> None:
    """Refuses a table past any limit. `size` is in bytes, after unpacking."""
    for amount, most, unit in [
        (size / 1e6, MOST_BYTES / 1e6, "MB, unpacked"),
        (cells, MOST_CELLS, "cells"),
        (columns, MOST_COLUMNS, "columns"),
    ]:
        if amount > most:
            raise TooLarge(
                f"The table is past the limit of {most:,.0f} {unit}. Keep only the columns and "
                "the years that you need."
            )


@dataclass(frozen=True)
class Options:
    """See `read_table`. An option that takes one name or several is a tuple here."""

    columns: tuple[str, ...]
    time: tuple[str, ...]
    missing: tuple[str, ...]
    where: Mapping[str, Any]
    by: str | None
    table: int | str | None
    sheet: int | str | None
    values: str | None
    every: str | None
    combine: str
    fill: str | None
    dates: str | None
    timezone: str | None
    decimal: str | None
    separator: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise ValueError(
                    f"{name} must be one of {listed(choices)}, not {getattr(self, name)!r}."
                )
        if self.combine == "sum" and (self.every is None or self.values is not None):
            raise ValueError("combine='sum' needs every=, and no values=: returns are compounded.")
        if self.dates not in (None, *DATE_ORDERS) and not _is_pattern(self.dates):
            raise ValueError(
                f"dates must be one of {listed(DATE_ORDERS)}, or a pattern such as '%d%m%Y', not "
                f"{self.dates!r}."
            )
        if not isinstance(self.where, Mapping):
            raise ValueError(f"where must be a dict such as {{'area': 'DK2'}}, not {self.where!r}.")
        is_character = isinstance(self.separator, str) and len(self.separator) == 1
        if self.separator is not None and not is_character:
            raise ValueError(f"separator must be one character, not {self.separator!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise ValueError(
                f"There is no encoding {self.encoding!r}. Give a name such as 'cp1252'."
            ) from None
        try:
            zoneinfo.ZoneInfo(self.timezone or "UTC")
        except (KeyError, ValueError, TypeError, OSError):
            raise ValueError(
                f"There is no timezone {self.timezone!r}. Give a name such as 'Europe/Madrid'."
            ) from None


def _is_pattern(pattern: Any) -> bool:
    try:
        time.strptime("", pattern)
    except ValueError as error:
        # The empty text fits no pattern, and only a valid one gets as far as saying so.
        return "%" in pattern and "does not match" in str(error)
    except (TypeError, re.error):
        pass
    return False


def several(value: Any) -> tuple[str, ...]:
    """None, one name or many, as a tuple of text."""
    if value is None:
        return ()
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(str(each) for each in (value if many else [value]))


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names in quotes, for a message."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def refuse_cells(cells: pd.Series, faulty: pd.Series, complaint: str) -> None:
    """Raises a ValueError that names the column's first faulty cell, if it has one."""
    if faulty.any():
        row = faulty.idxmax()
        raise ValueError(
            f"{str(cells[row])!r} ({cells.index.name} {row}, column {cells.name!r}) {complaint}."
        )
