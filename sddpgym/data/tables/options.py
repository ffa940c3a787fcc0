"""`read_table`'s options, the limits on a table's size, and the helpers of its messages."""

import math
import re
import time
import zoneinfo
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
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
    "span": ("common", "any"),
    "years": ("start", "end", "calendar"),
}
OFFSET = re.compile(r"[-+](?:0\d|1[0-4]):[0-5]\d")


class Refused(ValueError):
    """A file is sound, and yet cannot be read: it is past a limit, or has a password."""


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Reports any error that a library raises inside as a damaged `what`, such as "archive"."""
    try:
        yield
    except (Refused, ImportError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:100] or type(error).__name__
        remedy = "Save it as .xlsx or CSV, or" if what == "workbook" else "Save or"
        raise ValueError(f"The {what} is damaged ({cause}). {remedy} fetch it again.") from None


def check_size(*, size: int = 0, cells: int = 0, columns: int = 0) -> None:
    """Refuses a table past any limit. `size` is in bytes, after unpacking."""
    for amount, most, unit in [
        (size / 1e6, MOST_BYTES / 1e6, "MB, unpacked"),
        (cells, MOST_CELLS, "cells"),
        (columns, MOST_COLUMNS, "columns"),
    ]:
        if amount > most:
            raise Refused(
                f"The table is past the limit of {most:,.0f} {unit}. Save a copy with only the "
                "columns and the years that you need."
            )


@dataclass(frozen=True)
class Options:
    """See `read_table`. An option that takes one name or several is a tuple here.

    Attributes:
        file: Which of several files is being read. None where there is only one.
    """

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
    scale: float | Mapping[str, float] | None
    stamps: str | Mapping[str, str] | None
    clock: str | Mapping[str, str] | None
    years: str | None
    span: str
    file: str | None = None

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
        if self.timezone and not is_zone(self.timezone):
            raise ValueError(
                f"There is no timezone {self.timezone!r}. Give a name such as 'Europe/Madrid'."
            )
        for clock in _each(self.clock):
            if not (is_zone(clock) or OFFSET.fullmatch(str(clock))):
                raise ValueError(
                    f"There is no clock {clock!r}. Give a zone such as 'Europe/Madrid', or an "
                    "offset from UTC such as '-05:00'."
                )
        for side in _each(self.stamps):
            if side not in ("start", "end"):
                raise ValueError(f"stamps must be 'start' or 'end', not {side!r}.")
        if not all(map(_is_factor, _each(self.scale))):
            raise ValueError(
                "scale must be a finite number other than 0, or a dict of them by column such as "
                f"{{'Power': 0.001}}, not {self.scale!r}. Write decimals with a point."
            )

    @property
    def combining(self) -> str:
        """How `every` combines rows."""
        return "compound" if self.values else self.combine

    def own(self, option: str) -> str | None:
        """This file's value of an option that can be a dict by file."""
        value = getattr(self, option)
        if not isinstance(value, Mapping):
            return value
        fitting = (each for key, each in value.items() if names_file(key, self.file))
        return next(fitting, None)

    def call(self, option: str, value: str) -> str:
        """How to give such an option for this file alone."""
        return f"{option}={value if self.file is None else {self.file: value}!r}"


def short_name(source: str) -> str:
    """A file's name without its folder and suffix, or the sheet's of `file[sheet]`."""
    return source[:-1].rpartition("[")[2] if source.endswith("]") else Path(source).stem


def names_file(key: object, file: str | None) -> bool:
    """Whether a key of a dict by file stands for this one: by its path, or by its name alone."""
    return file is None or str(key) in (file, Path(file).name)


def is_zone(name: Any) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        return False
    return True


def _each(value: object) -> list[Any]:
    """The values of an option that is None, one value, or a dict of them."""
    if isinstance(value, Mapping):
        return list(value.values())
    return [] if value is None else [value]


def _is_factor(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and 0 < abs(float(value)) < math.inf
    except (TypeError, ValueError):
        return False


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


def per_distinct(cells: pd.Series, function: Callable[[Any], Any]) -> np.ndarray:
    """The function's value for each cell, from one call for each distinct cell."""
    codes, texts = pd.factorize(cells, use_na_sentinel=False)
    return np.array([function(text) for text in texts.tolist()])[codes]
