"""Demands and prices for inventory: Zhang and Sun's generators, a restaurant, a user's table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data.own import is_summed
from sddpgym.model import Floats, as_floats
from sddpgym.model.layout import shortened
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

# The most rows at the start of a user's table from which the typical demand is estimated.
LEAD_IN = 28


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

    `instance_seed` draws each stage's covariance, so that another `seed` samples the same
    distribution.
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


@dataclass(frozen=True)
class Demands:
    """Observed demands.

    Attributes:
        table: The products' demands, then the side information.
        typical: Each product's typical demand, which sizes the limits.
        most: An upper bound on each product's demand.
        side_information: The bounds (lower, upper) of each further observed vector.
    """

    table: pd.DataFrame
    products: tuple[str, ...]
    typical: ArrayLike
    most: ArrayLike
    side_information: dict[str, tuple[Floats, Floats]]
    remarks: tuple[str, ...] = ()


def restaurant(side_information: Sequence[str] | None, typical: ArrayLike | None) -> Demands:
    groups: dict[str, dict[str, tuple[int, int]]] = {"weather": WEATHER, "calendar": CALENDAR}
    chosen = list(groups) if side_information is None else _names(side_information, list(groups))
    products = tuple(RESTAURANT_DEMAND)
    usual = np.array(list(RESTAURANT_DEMAND.values()))
    columns = [*products, *(column for name in chosen for column in groups[name])]
    bounds = {name: np.array(list(groups[name].values()), dtype=np.float64) for name in chosen}
    return Demands(
        table=_restaurant_days()[columns],
        products=products,
        typical=usual if typical is None else typical,
        most=20 + 3 * usual,
        side_information={name: (box[:, 0], box[:, 1]) for name, box in bounds.items()},
    )


def _restaurant_days() -> pd.DataFrame:
    """Each day's demands and weather, and the next day's calendar, which is known ahead."""
    import pandas as pd

    from sddpgym.data.catalogue import fetch

    folder = fetch("restaurant")
    days = pd.read_csv(folder / "yaz_data.csv", index_col="date", parse_dates=True)
    demands = pd.read_csv(folder / "yaz_target.csv").set_index(days.index)
    # The file's own weekday column disagrees with its dates in places.
    angle = 2 * np.pi * pd.DatetimeIndex(days.index).day_of_week.to_numpy() / 7
    calendar = days[["is_holiday", "is_closed"]].rename(columns=lambda name: name[3:])
    calendar = calendar.assign(weekday_sin=np.sin(angle), weekday_cos=np.cos(angle))
    table = pd.concat([demands, days[list(WEATHER)], calendar.shift(-1)], axis=1)
    return table[[*RESTAURANT_DEMAND, *WEATHER, *CALENDAR]].iloc[:-1].astype(np.float64)


def without_returns(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A log's table with no demand where more was returned than sold, and any remark on it."""
    if not (count := int((table < 0).sum().sum())) or not is_summed(table):
        return table, []
    words = f"Took {count} total(s) as no demand, since more was returned than sold."
    warnings.warn(words, stacklevel=4)
    return table.clip(lower=0), [words]


def products_of(table: pd.DataFrame, side_information: Sequence[str] | None) -> list[str]:
    """Every column that is not side information is a product's demand."""
    columns = list(map(str, table.columns))
    side = _names(side_information or (), columns)
    if len(side) == len(columns):
        raise ValueError("The table has no column of demand left. Give one for each product.")
    return [name for name in columns if name not in side]


def own_demands(
    table: pd.DataFrame, side_information: Sequence[str] | None, typical: ArrayLike | None
) -> Demands:
    """A table's demands and side information.

    Where `typical` is None or NaN, it is the mean of the first rows. Those then belong to no path,
    so that whichever paths are held out, no limit was sized on them.
    """
    table = table.rename(columns=str)
    side = _names(side_information or (), list(table.columns))
    products = products_of(table, side)
    for row, column in np.argwhere(table[products].to_numpy() < 0)[:1]:
        raise ValueError(
            f"The demand for {products[column]!r} is negative at {table.index[row]}. Correct it, "
            "or name the column in side_information if it is no demand."
        )

    remarks = []
    given = as_floats(np.nan if typical is None else typical, "typical_demand")
    if np.isnan(given).any() and given.shape in ((), (len(products),)):
        rows = min(LEAD_IN, max(len(table) // 10, 1))
        means, table = table[products].iloc[:rows].mean(), table.iloc[rows:]
        if not (means > 0).any():
            raise ValueError(
                f"{products[0]!r} has no demand in the first {rows} rows, from which the limits on "
                "orders and stock are sized. Give typical_demand, one number or one a product."
            )
        remarks.append(
            f"The first {rows} rows size the limits on orders and stock, and are in no path."
        )
        if idle := [repr(name) for name in means.index[~(means > 0) & np.isnan(given)]]:
            remarks.append(
                f"{shortened(idle)} had no demand then, and got the least of the others'."
            )
            warnings.warn(" ".join(remarks), stacklevel=4)
        given = np.where(np.isnan(given), means.where(means > 0, means[means > 0].min()), given)
    anything = (np.array([-np.inf]), np.array([np.inf]))
    return Demands(
        table=table[products + side],
        products=tuple(products),
        typical=given,
        most=np.inf,
        side_information=dict.fromkeys(side, anything),
        remarks=tuple(remarks),
    )


def _names(chosen: Sequence[str], known: list[str]) -> list[str]:
    names = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(names, list | tuple) or any(name not in known for name in names):
        raise ValueError(f"side_information must be a list of names from {known}, not {chosen!r}.")
    return list(dict.fromkeys(names))
