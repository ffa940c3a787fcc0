"""Observed demand, from the restaurant or a user's table, and what is seen beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data import inventory as records
from sddpgym.envs import arguments
from sddpgym.model import Floats

if TYPE_CHECKING:
    import pandas as pd

LEAD_IN = 28


@dataclass(frozen=True)
class Demands:
    """A table whose columns are the products' demands, then the side information."""

    table: pd.DataFrame
    products: tuple[str, ...]
    typical: Floats
    most: Floats
    side_information: dict[str, tuple[Floats, Floats]]


def restaurant(side_information: Sequence[str] | None, typical: ArrayLike | None) -> Demands:
    groups: dict[str, dict[str, tuple[int, int]]] = {
        "weather": records.WEATHER,
        "calendar": records.CALENDAR,
    }
    chosen = list(groups) if side_information is None else _names(side_information, list(groups))
    products = tuple(records.RESTAURANT_DEMAND)
    usual = np.array(list(records.RESTAURANT_DEMAND.values()))
    columns = [*products, *(column for name in chosen for column in groups[name])]
    bounds = {name: np.array(list(groups[name].values()), dtype=np.float64) for name in chosen}
    return Demands(
        table=records.restaurant_days()[columns],
        products=products,
        typical=usual if typical is None else arguments.amounts(typical, 7, "typical_demand"),
        most=20 + 3 * usual,
        side_information={name: (box[:, 0], box[:, 1]) for name, box in bounds.items()},
    )


def own_demands(
    table: pd.DataFrame, side_information: Sequence[str] | None, typical: ArrayLike | None
) -> Demands:
    """Every column that is not side information is a product's demand.

    Unless `typical` is given, it is the mean of the first rows. Those then belong to no path, so
    that whichever paths are held out, no limit was sized on them.
    """
    table = table.rename(columns=str)
    side = _names(side_information or (), list(table.columns))
    products = [name for name in table.columns if name not in side]
    if not products:
        raise ValueError("The table has no column of demand left. Give one for each product.")
    for row, column in np.argwhere(table[products].to_numpy() < 0)[:1]:
        raise ValueError(
            f"The demand for {products[column]!r} is negative at {table.index[row]}. Correct it, "
            "or name the column in side_information if it is no demand."
        )

    if typical is None:
        rows = min(LEAD_IN, max(len(table) // 10, 1))
        means, table = table[products].iloc[:rows].mean(), table.iloc[rows:]
        for name in means.index[~(means > 0)]:
            raise ValueError(
                f"{name!r} has no demand in the first {rows} rows, from which the limits on orders "
                "and stock are sized. Give typical_demand, one number or one a product."
            )
        typical = means.to_numpy()
    anything = (np.array([-np.inf]), np.array([np.inf]))
    return Demands(
        table=table[products + side],
        products=tuple(products),
        typical=arguments.amounts(typical, len(products), "typical_demand"),
        most=np.full(len(products), np.inf),
        side_information=dict.fromkeys(side, anything),
    )


def _names(chosen: Sequence[str], known: list[str]) -> list[str]:
    names = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(names, list | tuple) or any(name not in known for name in names):
        raise ValueError(f"side_information must be a list of names from {known}, not {chosen!r}.")
    return list(dict.fromkeys(names))
