"""Asset returns, as fractions: two generators, and the named weekly data sets."""

from __future__ import annotations

import io
import itertools
from typing import TYPE_CHECKING

import numpy as np

from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

DATA_SETS = ("french10", "french12", "ishares")
# Exchanges once traded on Saturdays.
WEEK = "W-SAT"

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

    from sddpgym.data.catalogue import CATALOGUE
    from sddpgym.data.download import fetch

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
    from sddpgym.data.download import fetch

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
