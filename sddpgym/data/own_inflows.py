"""A user's own inflows, matched to a system and cut into years."""

from __future__ import annotations

import calendar
import warnings
from typing import TYPE_CHECKING

import numpy as np

from sddpgym.data.hydro import MONTHS, HydroSystem
from sddpgym.data.regions import by_region, columns_for, in_mw_months
from sddpgym.model.layout import shortened
from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    import pandas as pd


def with_dry_regions(table: pd.DataFrame, system: HydroSystem) -> pd.DataFrame:
    """A column of zeros for each region that has neither storage nor turbines, nor a column."""
    found = columns_for(system.regions, list(table.columns))
    dry = np.flatnonzero(system.storage_capacity + system.turbine_capacity == 0)
    lacking = [system.regions[k] for k in dry if system.regions and system.regions[k] not in found]
    if table.shape[1] == len(system.regions):
        return table
    return table.assign(**dict.fromkeys(lacking, 0.0))


def check_not_negative(table: pd.DataFrame) -> None:
    for row, column in np.argwhere(table.to_numpy() < 0):
        raise ValueError(
            f"The inflow of {table.columns[column]!r} at {table.index[row]} is "
            f"{table.iat[row, column]:g}. Inflows are at least 0. If that stands for no value, "
            f"say so with read={{'missing': '{table.iat[row, column]:g}'}}."
        )


def matched_inflows(table: pd.DataFrame, system: HydroSystem) -> tuple[pd.DataFrame, list[str]]:
    """A column for each region in its order and in MW-months, and remarks on what that took."""
    table = by_region(with_dry_regions(table, system), system.regions)
    regions = len(system.storage_capacity)
    if table.shape[1] != regions:
        raise ValueError(
            f"The inflows need a column for each of {regions} regions, and the table has "
            f"{table.shape[1]}: {', '.join(table.columns[:12])}. Choose them with "
            "read={'columns': [...]}, or describe your own regions with system=. 'sddpgym system "
            "hydrothermal --data ...' writes such a file to edit."
        )
    table, remarks = in_mw_months(table)
    pairs = [
        f"{c!r} for {r}" for c, r in zip(table.columns, system.regions, strict=False) if c != r
    ]
    if pairs:
        remarks.insert(0, f"The inflows are {shortened(pairs)}.")
    check_not_negative(table)
    # Inflows in other units than the system's would make every policy look alike.
    share = table.mean().sum() / system.demand.sum(axis=1).mean()
    if not 0.1 < share < 10:
        remarks.append(
            f"The mean inflow is {share:.2g} times the system's demand. Inflows are read as "
            "MW-months: check their unit, and which system they belong to."
        )
        warnings.warn(remarks[-1], stacklevel=4)
    return table, remarks


def years_of(table: pd.DataFrame, horizon: int, first_month: int) -> Trajectories:
    """A path for each year, from the month `first_month` (0 is January) by the table's dates."""
    rows = _from_month(table, first_month)
    if len(rows) < horizon:
        month = calendar.month_name[first_month + 1]
        raise ValueError(
            f"The table has {len(rows)} months from its first {month}, and the horizon is "
            f"{horizon}. Give more years, or shorten the horizon."
        )
    return Trajectories.from_series(rows, horizon=horizon, stride=MONTHS)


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
            "read={'every': 'month'}. For weekly stages, write a Problem of your own."
        )
    if len(months) > 1 and np.diff(months).min() > 1:
        raise ValueError("The inflows need one row a month, and the table's are further apart.")
    start = months[0] + (first_month - months[0]) % MONTHS
    return table.set_axis(months).reindex(range(start, months[-1] + 1))
