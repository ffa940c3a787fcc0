"""Asset returns, as fractions: two generators, the named weekly data sets, and a user's table."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.data.own import own_table
from sddpgym.model import whole_number
from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    import pandas as pd

DATA_SETS = ("french10", "french12", "ishares")
# Exchanges once traded on Saturdays.
WEEK = "W-SAT"
# What a vendor lists beside each closing price.
QUOTE_WORDS = re.compile(r"\b(open|high|low|volume)\b", re.IGNORECASE)

# Gao, Arora and Huang, EC.6.2, taken as the moments of monthly log returns.
GAO_ASSETS = ("EEM", "TLT", "SCHP", "XES", "SKF")
GAO_MEAN = (0.005142, 0.006166, 0.004729, -0.005437, -0.026391)
GAO_COVARIANCE = (
    (0.002862, -0.000634, 0.000211, 0.007217, -0.003882),
    (-0.000634, 0.001495, 0.000231, -0.002881, 0.001658),
    (0.000211, 0.000231, 0.000111, 0.000426, -0.000244),
    (0.007217, -0.002881, 0.000426, 0.030046, -0.013416),
    (-0.003882, 0.001658, -0.000244, -0.013416, 0.010840),
)


def lognormal_returns(horizon: int, paths: int, seed: int) -> Trajectories:
    """Gao's five funds, independent from month to month. Nothing has been earned at stage 0."""
    shocks = np.random.default_rng(seed).normal(size=(paths, horizon, len(GAO_ASSETS)))
    returns = np.expm1(GAO_MEAN + shocks @ np.linalg.cholesky(GAO_COVARIANCE).T)
    returns[:, 0] = 0.0
    return Trajectories(returns)


def regime_returns(assets: int, horizon: int, paths: int, seed: int) -> Trajectories:
    """Invented weekly returns: a market that rises calmly or falls roughly, for weeks on end.

    The assets run from defensive to cyclical, and last week's returns hint at the regime.
    """
    drift, spread = np.array([0.011, -0.014]), np.array([0.012, 0.022])
    leaves = np.array([0.08, 0.15])
    exposure = np.linspace(0.3, 1.5, assets) if assets > 1 else np.ones(1)
    rng = np.random.default_rng(seed)
    falling = (rng.random(paths) < leaves[0] / leaves.sum()).astype(np.int64)
    market = np.empty((paths, horizon))
    for t in range(horizon):
        market[:, t] = rng.normal(drift[falling], spread[falling])
        falling ^= rng.random(paths) < leaves[falling]
    own = rng.normal(0.0, 0.008, (paths, horizon, assets))
    return Trajectories(np.expm1(market[:, :, None] * exposure + own))


def weekly_returns(name: str) -> pd.DataFrame:
    """A named data set's daily figures, compounded to weeks that are dated by their Saturday."""
    import pandas as pd

    from sddpgym.data.catalogue import CATALOGUE, fetch

    folder = fetch(name)
    files = [folder / file.name for file in CATALOGUE[name]]
    if name == "ishares":
        closes = {
            file.stem: pd.read_csv(file, index_col="Date", parse_dates=True)["Close"]
            for file in files
        }
        growth = 1 + pd.DataFrame(closes).pct_change().iloc[1:]
    else:
        growth = 1 + _first_french_table(files[0])
    # The record begins and ends in mid-week.
    return growth.resample(WEEK).prod().iloc[1:-1] - 1


def weekly_interest(name: str) -> pd.Series:
    """The one-month Treasury bill's weekly return, which comes with French's data sets."""
    from sddpgym.data.catalogue import fetch

    rates = _first_french_table(fetch(name) / "F-F_3_Factors_Weekly.csv")["RF"]
    return rates.resample(WEEK).sum()


def _first_french_table(file: Path) -> pd.DataFrame:
    """The first table, which is the value-weighted one, with its percentages as fractions."""
    import pandas as pd

    lines = iter(file.read_text(encoding="utf-8-sig").splitlines())
    header = next(line for line in lines if line.startswith(","))
    rows = itertools.takewhile(lambda line: line[:8].isdigit(), lines)
    table = pd.read_csv(io.StringIO("\n".join([header, *rows])), index_col=0)
    table.index = pd.to_datetime(table.index.astype(str), format="%Y%m%d")
    return table.rename(columns=str.strip) / 100


def own_returns(data: Any, read: Mapping[str, Any] | None) -> pd.DataFrame:
    table = own_table(data, read)
    if table.attrs.get("values") != "returns":
        raise ValueError(
            "The table could hold prices, returns as fractions or returns in percent. Say which "
            "with read={'values': 'prices'}, 'returns' or 'percent' (--read values=prices)."
        )
    quotes = [name for name in table.columns if QUOTE_WORDS.search(str(name))]
    # Portfolios may be called "Low" and "High", but a volume beside prices is never an asset.
    read = read or {}
    volume = read.get("values") == "prices" and any("volume" in name.lower() for name in quotes)
    if (volume or len(quotes) > 2) and "columns" not in read and not read.get("keep"):
        examples = " and ".join(map(repr, dict.fromkeys([quotes[0], quotes[-1]])))
        raise ValueError(
            f"The table has columns such as {examples}, which are no assets. Choose one price "
            "for each asset, as in read={'columns': 'Close'} (--columns Close)."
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
    count = min(most or len(every), len(every)) if paths is None else whole_number(paths, "paths")
    if count > len(every):
        raise ValueError(
            f"The data holds {len(every)} paths of {horizon} stages, not {count}. Ask for fewer, "
            "widen the dates, or let paths overlap with a smaller stride."
        )
    chosen = np.linspace(0, len(every) - 1, count).round().astype(np.int64)
    return every._take(chosen)
