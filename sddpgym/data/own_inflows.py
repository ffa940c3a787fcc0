"""Paths of inflows from a user's monthly table."""

from __future__ import annotations

import calendar
import warnings
from typing import TYPE_CHECKING

import numpy as np

from sddpgym.data.hydro import MONTHS, HydroSystem
from sddpgym.model.names import arrange
from sddpgym.model.trajectories import Trajectories

if TYPE_CHECKING:
    import pandas as pd


def own_inflows(
    table: pd.DataFrame, system: HydroSystem, horizon: int, first_month: int
) -> Trajectories:
    """A path for each year, from the month `first_month` (0 is January) by the table's dates."""
    table, regions = _by_region(table, system), len(system.storage_capacity)
    if table.shape[1] != regions:
        raise ValueError(
            f"The inflows need a column for each of {regions} regions, and the table has "
            f"{table.shape[1]}: {', '.join(table.columns[:12])}. Choose them with "
            "read={'columns': [...]}, or describe your own regions with system=."
        )
    if (table < 0).any().any():
        row, column = np.argwhere(table.to_numpy() < 0)[0]
        raise ValueError(
            f"The inflow of {table.columns[column]!r} at {table.index[row]} is "
            f"{table.iat[row, column]:g}. Inflows are at least 0. If that stands for no value, "
            f"say so with read={{'missing': '{table.iat[row, column]:g}'}}."
        )
    # Inflows in other units than the system's would make every policy look alike.
    share = table.mean().sum() / system.demand.sum(axis=1).mean()
    if not 0.1 < share < 10:
        warnings.warn(
            f"The mean inflow is {share:.2g} times the system's demand. Inflows are read as "
            "MW-months: check their unit, and which system they belong to.",
            stacklevel=2,
        )
    rows = _from_month(table, first_month)
    if len(rows) < horizon:
        month = calendar.month_name[first_month + 1]
        raise ValueError(
            f"The table has {len(rows)} months from its first {month}, and the horizon is "
            f"{horizon}. Give more years, or shorten the horizon."
        )
    return Trajectories.from_series(rows, horizon=horizon, stride=MONTHS)


def _by_region(table: pd.DataFrame, system: HydroSystem) -> pd.DataFrame:
    """The columns that bear the regions' names. Any others are taken in their order."""
    from sddpgym.data.tables.raw import matching

    places = [matching([(name,) for name in table.columns], region) for region in system.regions]
    if places and all(len(found) == 1 for found in places):
        return table.iloc[:, [found[0] for found in places]]
    if len(system.regions) == table.shape[1] > 1:
        table = table.iloc[:, arrange(system.regions, list(table.columns))[0]]
        pairs = (f"{c!r} for {r}" for c, r in zip(table.columns, system.regions, strict=True))
        warnings.warn(
            f"The columns are not named after the regions. Took {', '.join(pairs)}.", stacklevel=3
        )
    return table


def _from_month(table: pd.DataFrame, first_month: int) -> pd.DataFrame:
    """A row for every month, from the first that is `first_month`."""
    import pandas as pd

    if not isinstance(table.index, pd.DatetimeIndex):
        warnings.warn(
            "The inflows have no dates, so their first row is taken for "
            f"{calendar.month_name[first_month + 1]}, the start_month.",
            stacklevel=3,
        )
        return table
    months = np.asarray(table.index.year * MONTHS + table.index.month - 1)
    if (np.diff(months) == 0).any():
        raise ValueError(
            "The inflows need one row a month, and the table has several. Average them with "
            "read={'every': 'month'}."
        )
    if len(months) > 1 and np.diff(months).min() > 1:
        raise ValueError("The inflows need one row a month, and the table's are further apart.")
    start = months[0] + (first_month - months[0]) % MONTHS
    return table.set_axis(months).reindex(range(start, months[-1] + 1))
