"""Demands and prices for the inventory problems: Zhang and Sun's generators, and a restaurant."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sddpgym.model import Floats
from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    import pandas as pd

PERIOD = 5
DEMAND_SPREAD = 50.0
LEAST_PRICE = 0.001

# The restaurant's side information, with the bounds that its units allow.
WEATHER = {
    "wind": (0, 40),
    "clouds": (0, 8),
    "rain": (0, 200),
    "sunshine": (0, 1440),
    "temperature": (-40, 50),
}
CALENDAR = {"weekday_sin": (-1, 1), "weekday_cos": (-1, 1), "holiday": (0, 1), "closed": (0, 1)}
# Round figures near the means of the first four weeks.
RESTAURANT_DEMAND = {
    "calamari": 5.0,
    "fish": 5.0,
    "shrimp": 10.0,
    "chicken": 35.0,
    "koefte": 20.0,
    "lamb": 35.0,
    "steak": 30.0,
}


def _phase(horizon: int, products: int) -> Floats:
    """2π (t + j) / τ, shape (T, J). The paper counts stages and products from 1."""
    return 2 * np.pi * (np.arange(1, horizon + 1)[:, None] + np.arange(1, products + 1)) / PERIOD


def seasonal_demand(horizon: int, products: int) -> Floats:
    """The certain part of demand, shape (T, J) (2022, equations 33 and 38)."""
    return 5 * (1 + np.cos(_phase(horizon, products)))


def random_demands(horizon: int, products: int, paths: int, seed: int) -> Trajectories:
    """Demands that depend on the previous product's, but not on the past (2022, 33 and 34)."""
    shares = np.random.default_rng(seed).random((paths, horizon, products))
    for j in range(1, products):
        before = shares[:, :, j - 1]
        low = np.where(before <= 0.5, 0.0, before / 2)
        high = np.where(before <= 0.5, (1 + before) / 2, 1.0)
        shares[:, :, j] = low + (high - low) * shares[:, :, j]
    return Trajectories(seasonal_demand(horizon, products) + DEMAND_SPREAD * shares)


def random_prices(
    horizon: int, products: int, paths: int, seed: int, instance_seed: int
) -> Trajectories:
    """Seasonal prices with normal noise and a floor (2022, equation 37).

    `instance_seed` draws each stage's covariance, so that another `seed` samples the same law.
    """
    roots = np.random.default_rng([instance_seed, 1]).random((horizon, products, products))
    roots /= np.linalg.norm(roots, 2, axis=(1, 2), keepdims=True)
    shocks = np.random.default_rng(seed).normal(size=(paths, horizon, products))
    noise = np.sqrt(0.1) * np.einsum("tjk,ntk->ntj", roots, shocks)
    return Trajectories(np.maximum(1 + np.sin(_phase(horizon, products)) + noise, LEAST_PRICE))


def factor_demand(horizon: int, products: int) -> Floats:
    """Demand where all factors are 0, shape (T, K) (2020, equation 34)."""
    angle = np.pi * np.arange(horizon)[:, None] / 5
    return 2 + np.where(np.arange(1, products + 1) <= products / 2, np.sin(angle), np.cos(angle))


def random_factors(horizon: int, factors: int, paths: int, seed: int) -> Trajectories:
    """Factors that are uniform in their box, and 0 at stage 0."""
    values = np.random.default_rng(seed).uniform(-1, 1, (paths, horizon, factors))
    values[:, 0] = 0.0
    return Trajectories(values)


def restaurant_days() -> pd.DataFrame:
    """Each day's demands and weather, and the next day's calendar, which is known ahead."""
    import pandas as pd

    from sddpgym.data.download import fetch

    folder = fetch("restaurant")
    days = pd.read_csv(folder / "yaz_data.csv", index_col="date", parse_dates=True)
    demands = pd.read_csv(folder / "yaz_target.csv").set_index(days.index)
    # The file's own weekday column disagrees with its dates in places.
    angle = 2 * np.pi * pd.DatetimeIndex(days.index).day_of_week.to_numpy() / 7
    calendar = days[["is_holiday", "is_closed"]].rename(columns=lambda name: name[3:])
    calendar = calendar.assign(weekday_sin=np.sin(angle), weekday_cos=np.cos(angle))
    table = pd.concat([demands, days[list(WEATHER)], calendar.shift(-1)], axis=1)
    return table[[*RESTAURANT_DEMAND, *WEATHER, *CALENDAR]].iloc[:-1].astype(np.float64)
