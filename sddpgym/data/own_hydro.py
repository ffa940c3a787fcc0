"""A user's hydrothermal system, from a dictionary or a TOML or JSON file, and its inflows."""

from __future__ import annotations

import calendar
import json
import os
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.data.hydro import MONTHS, HydroSystem
from sddpgym.model import Floats, as_finite, number
from sddpgym.model.layout import arrange
from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    import pandas as pd

MOST_BYTES = 10_000_000
# For each list, its entries' keys: those that are needed, and the others with their defaults.
KEYS: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "regions": (("name", "storage", "initial", "turbines", "demand"), {}),
    "plants": (("region", "capacity", "cost"), {"minimum": 0.0}),
    "lines": (("from", "to", "capacity"), {"cost": 0.0}),
    "deficit": (("cost",), {"depth": 1.0}),
}


def own_system(system: Mapping[str, Any] | str | os.PathLike[str]) -> HydroSystem:
    """The system, checked. A line's end that is no region is a bus that only passes power on."""
    stated = system if isinstance(system, Mapping) else _load(Path(system).expanduser())
    for key in stated.keys() - KEYS.keys():
        raise ValueError(f"The system has no part {key!r}. Its parts are {', '.join(KEYS)}.")
    regions, plants, lines, deficit = (_entries(stated, part) for part in KEYS)
    names = [str(region["name"]) for region in regions]
    if not names or len(set(names)) < len(names):
        raise ValueError("The system needs at least one region, and each a name of its own.")
    for plant in plants:
        if str(plant["region"]) not in names:
            raise ValueError(f"A plant is in {plant['region']!r}, but the regions are {names}.")
    if (depth := _amounts(deficit, "depth").sum()) < 1 - 1e-9:
        raise ValueError(
            f"The deficit tiers can shed {depth:.0%} of demand. Their depths must add up to 1, so "
            "that a dry month has a cost: for one tier, give deficit = [{cost = 1000}]."
        )
    _check_order(regions, "initial", "storage")
    _check_order(plants, "minimum", "capacity")
    line_capacity, line_cost = _network(names, lines)
    return HydroSystem(
        storage_capacity=_amounts(regions, "storage"),
        initial_storage=_amounts(regions, "initial"),
        turbine_capacity=_amounts(regions, "turbines"),
        demand=np.column_stack([_demand(region) for region in regions]),
        plant_region=np.array([names.index(str(p["region"])) for p in plants], dtype=np.int64),
        plant_lower=_amounts(plants, "minimum"),
        plant_upper=_amounts(plants, "capacity"),
        plant_cost=_amounts(plants, "cost"),
        deficit_depth=_amounts(deficit, "depth"),
        deficit_cost=_amounts(deficit, "cost"),
        line_capacity=line_capacity,
        line_cost=line_cost,
        regions=tuple(names),
    )


def _load(path: Path) -> Mapping[str, Any]:
    if path.suffix.lower() not in (".toml", ".json") or not path.is_file():
        raise ValueError(
            f"system must be 'compact', 'brazil', a dict, or a .toml or .json file that exists, "
            f"not {str(path)!r}."
        )
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is past the limit of {MOST_BYTES / 1e6:g} MB for a system.")
    content = path.read_bytes()
    try:
        # JSON's rule for telling UTF-8, 16 and 32 apart, marks included, suits TOML as well.
        text = content.decode(json.detect_encoding(content))
        stated = json.loads(text) if path.suffix.lower() == ".json" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read: {error}. Correct it, and use UTF-8.") from None
    if not isinstance(stated, dict):
        raise ValueError(f"{path} must hold an object with the parts {', '.join(KEYS)}.")
    return stated


def _entries(stated: Mapping[str, Any], part: str) -> list[dict[str, Any]]:
    needed, defaults = KEYS[part]
    entries = stated.get(part, [])
    if not isinstance(entries, list | tuple):
        raise ValueError(f"The system's {part} must be a list. In TOML, write [[{part}]].")
    for entry in entries:
        if not isinstance(entry, Mapping) or set(entry) - set(defaults) != set(needed):
            optional = "".join(f", and may have {key}" for key in defaults)
            raise ValueError(
                f"Each of the system's {part} has {', '.join(needed)}{optional}. Correct {entry!r}."
            )
    return [defaults | dict(entry) for entry in entries]


def _amounts(entries: list[dict[str, Any]], key: str) -> Floats:
    return np.array([number(entry[key], f"The {key} of {entry}") for entry in entries])


def _check_order(entries: list[dict[str, Any]], less: str, more: str) -> None:
    for place in np.flatnonzero(_amounts(entries, less) > _amounts(entries, more)):
        raise ValueError(f"The {less} of {entries[place]} exceeds its {more}. Lower it.")


def _demand(region: dict[str, Any]) -> Floats:
    what = f"The demand of {region['name']!r}"
    demand = as_finite(region["demand"], what)
    if demand.shape not in ((), (MONTHS,)) or (demand < 0).any():
        raise ValueError(f"{what} must be one number of at least 0, or 12 from January.")
    return np.broadcast_to(demand, MONTHS)


def _network(regions: list[str], lines: list[dict[str, Any]]) -> tuple[Floats, Floats]:
    ends = [(str(line["from"]), str(line["to"])) for line in lines]
    buses = list(dict.fromkeys([*regions, *(bus for pair in ends for bus in pair)]))
    for bus in buses[len(regions) :]:
        if not all(bus in side for side in zip(*ends, strict=True)):
            raise ValueError(
                f"{bus!r} is none of the regions {regions}, and power cannot pass through it. "
                "Check its spelling, or give it a line in and a line out."
            )
    if len(set(ends)) < len(ends):
        raise ValueError("Two lines have the same from and to. Join them into one.")
    capacity, cost = np.zeros((2, len(buses), len(buses)))
    origin, destination = ([buses.index(pair[side]) for pair in ends] for side in (0, 1))
    capacity[origin, destination] = _amounts(lines, "capacity")
    cost[origin, destination] = _amounts(lines, "cost")
    return capacity, cost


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
