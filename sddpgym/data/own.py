"""The user's own table behind an environment's `data=` and `read=`."""

from __future__ import annotations

import inspect
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sddpgym.data.systems import place_of

if TYPE_CHECKING:
    import pandas as pd


def is_table(data: object) -> bool:
    """Whether `data` is a file, a list of files or a DataFrame, and not a name or a source."""
    if isinstance(data, list | tuple):
        return len(data) > 0 and all(isinstance(each, str) or is_table(each) for each in data)
    if isinstance(data, str):
        # A data set's name has no suffix and no folder, and a folder of that name is no table.
        return any(mark in data for mark in "./\\") or os.path.isfile(data)
    # Without pandas loaded there can be no DataFrame, and loading it would slow every `make`.
    pandas = sys.modules.get("pandas")
    return isinstance(data, os.PathLike) or (
        pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)
    )


def own_table(data: Any, read: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """`read_table(data, **read)`: numeric, indexed by time, oldest row first.

    One more option, `keep`, names the columns of the result to keep. A log that has no sale of one
    of them has 0 there.
    """
    from sddpgym.data.tables.reader import read_table

    known = list(inspect.signature(read_table).parameters)[1:]
    known.append("keep")
    if read is not None and not isinstance(read, Mapping):
        raise ValueError(f"read must be a dict such as {{'columns': ['a', 'b']}}, not {read!r}.")
    for option in read or {}:
        if option not in known:
            raise ValueError(f"There is no read option {option!r}. Choose from {', '.join(known)}.")
    options = dict(read or {})
    keep = options.pop("keep", None)
    table = read_table(data, **options)
    return table if keep is None else _kept(table, [keep] if isinstance(keep, str) else keep)


def _kept(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    from sddpgym.model.layout import shortened

    found = [place_of(name, list(map(str, table.columns))) for name in names]
    missing = [name for name, place in zip(names, found, strict=True) if place is None]
    if missing and not (is_summed(table) and len(missing) < len(names)):
        raise ValueError(
            f"The data lacks the column(s) {shortened(list(map(repr, missing)))}, and has "
            f"{shortened(list(map(repr, table.columns)))}. Export it as it was for training."
        )
    own = [name if k is None else table.columns[k] for name, k in zip(names, found, strict=True)]
    return table.reindex(columns=own, fill_value=0.0)


def is_summed(table: pd.DataFrame) -> bool:
    """Whether its rows are sums, as those of a log of sales are."""
    files = table.attrs["reading"].files
    return all(column.combined == "sum" for file in files for column in file.columns)


def at_most_every(data: Any, read: Mapping[str, Any] | None, period: str) -> pd.DataFrame:
    """`own_table`, with rows that are shorter than an "hour" or a "month" averaged over one."""
    from sddpgym.data.tables.joining import UnlikeSteps
    from sddpgym.data.tables.record import HOUR, MONTH

    if not isinstance(read, Mapping | None) or "every" in (read or {}):
        return own_table(data, read)
    try:
        with warnings.catch_warnings(action="ignore"):
            table = own_table(data, read)
        step = table.attrs["reading"].span.step
    except UnlikeSteps:
        step = 0.0
    if step is not None and step < {"hour": HOUR, "month": 0.9 * MONTH}[period]:
        return own_table(data, {**(read or {}), "every": period})
    for note in table.attrs["reading"].notes:
        warnings.warn(note, stacklevel=2)
    return table
