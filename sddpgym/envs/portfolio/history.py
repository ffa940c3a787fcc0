"""From a table of observed returns to paths."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.data.own import own_table
from sddpgym.envs import arguments
from sddpgym.model.trajectories import Trajectories

if TYPE_CHECKING:
    import pandas as pd

# What a vendor lists beside each closing price.
QUOTE_WORDS = re.compile(r"\b(open|high|low|volume)\b", re.IGNORECASE)


def own_returns(data: Any, read: Mapping[str, Any] | None) -> pd.DataFrame:
    table = own_table(data, read)
    if table.attrs.get("values") != "returns":
        raise ValueError(
            "The table could hold prices, returns as fractions or returns in percent. Say which "
            "with read={'values': 'prices'}, 'returns' or 'percent' (--read values=prices)."
        )
    quotes = [name for name in table.columns if QUOTE_WORDS.search(str(name))]
    if len(quotes) > 2 and "columns" not in (read or {}):
        raise ValueError(
            f"The table has columns such as {quotes[0]!r} and {quotes[-1]!r}, which are no assets. "
            "Choose one price for each asset, as in read={'columns': 'Close'} (--columns Close)."
        )
    return table


def between(table: pd.DataFrame, dates: Any) -> pd.DataFrame:
    if dates is None:
        return table
    try:
        first, last = (None if date is None else str(date) for date in dates)
        chosen = table.loc[first:last]
    except (TypeError, ValueError, KeyError):
        raise ValueError(
            f"dates must be a pair such as ('2003-12', '2023-01'), not {dates!r}, and the data "
            "must have a column of dates."
        ) from None
    if chosen.empty:
        raise ValueError(
            f"No row lies within dates={dates!r}. The data runs from {table.index[0]:%Y-%m-%d} to "
            f"{table.index[-1]:%Y-%m-%d}."
        )
    return chosen


def windows(
    table: pd.DataFrame, horizon: int, stride: int | None, paths: int | None, most: int | None
) -> Trajectories:
    """`paths` of the table's windows, evenly spread. By default all, or `most` if that is fewer."""
    every = Trajectories.from_series(table, horizon=horizon, stride=stride)
    count = arguments.count_or(min(most or len(every), len(every)), paths, "paths")
    if count > len(every):
        raise ValueError(
            f"The data holds {len(every)} paths of {horizon} stages, not {count}. Ask for fewer, "
            "widen the dates, or let paths overlap with a smaller stride."
        )
    chosen = np.linspace(0, len(every) - 1, count).round().astype(np.int64)
    return every._take(chosen)
