"""Hydrothermal systems and their inflows: Brazil's, an invented one, and a user's own."""

from __future__ import annotations

import calendar
import graphlib
import json
import os
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.model import Floats, Ints, as_finite, number
from sddpgym.model.layout import arrange
from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    import pandas as pd

MONTHS = 12

# The size limit of a user's system file.
MOST_BYTES = 10_000_000
# For each part of a user's system, its entries' required keys, and the others with their defaults.
KEYS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "regions": (
        ("name", "storage", "initial", "turbines", "demand"),
        {"downstream": None, "passes": 1.0},
    ),
    "plants": (("region", "capacity", "cost"), {"minimum": 0.0}),
    "lines": (("from", "to", "capacity"), {"cost": 0.0}),
    "deficit": (("cost",), {"depth": 1.0}),
}


@dataclass(frozen=True)
class HydroSystem:
    """Regions with a reservoir each, thermal plants, and lines. Energy is in MW-months.

    Lines join buses. The first buses are the regions, and any others only pass power on.
    """

    storage_capacity: Floats
    initial_storage: Floats
    turbine_capacity: Floats
    demand: Floats  # (12, regions), from January.
    plant_region: Ints
    plant_lower: Floats
    plant_upper: Floats
    plant_cost: Floats
    deficit_depth: Floats  # The share of demand that each tier can shed.
    deficit_cost: Floats
    line_capacity: Floats  # (buses, buses), from the row's bus to the column's.
    line_cost: Floats
    regions: tuple[str, ...] = ()  # Their names, if they have any.
    hubs: tuple[str, ...] = ()  # Those of the other buses.
    river: Floats | None = None
    """In cascades, what the row's reservoir receives for a unit that the column's releases."""

    @property
    def buses(self) -> tuple[str, ...]:
        """All their names, or none if some are missing."""
        names = self.regions + self.hubs
        return names if len(set(names)) == len(self.line_capacity) else ()


def brazil_system() -> HydroSystem:
    """Brazil's four subsystems (Shapiro, Tekaya, da Costa and Soares 2013)."""
    hydro, deficit, demand, lines, line_cost, *thermal = _read_brazil(
        ["hydro", "deficit", "demand", "exchange", "exchange_cost"]
        + [f"thermal_{region}" for region in range(4)]
    )
    plant_lower, plant_upper, plant_cost = np.vstack(thermal).T
    return HydroSystem(
        storage_capacity=hydro[:4, 0],
        initial_storage=hydro[:4, 1],
        turbine_capacity=hydro[8:, 0],
        demand=demand,
        plant_region=np.repeat(np.arange(4), [len(plants) for plants in thermal]),
        plant_lower=plant_lower,
        plant_upper=plant_upper,
        plant_cost=plant_cost,
        deficit_depth=deficit[:, 1],
        deficit_cost=deficit[:, 0],
        line_capacity=lines,
        line_cost=line_cost,
        regions=("Southeast", "South", "Northeast", "North"),
        hubs=("Hub",),
    )


def brazil_first_inflow() -> Floats:
    """The January inflow from which the published instances of the system start."""
    return _read_brazil(["hydro"])[0][4:8, 1]


def brazil_inflows(horizon: int, first_month: int) -> Trajectories:
    """A path for each year of 1931 to 2013, but for those that touch 1983, which has no record."""
    regions = _read_brazil([f"hist_{region}" for region in range(4)], separator=";")
    series = np.column_stack([years.ravel() for years in regions])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out")
        return Trajectories.from_series(series[first_month:], horizon=horizon, stride=MONTHS)


def _read_brazil(names: list[str], separator: str = ",") -> list[Floats]:
    from sddpgym.data.catalogue import fetch

    folder = fetch("brazil")
    form: Any = {"delimiter": separator, "skip_header": 1, "encoding": "utf-8"}
    return [np.genfromtxt(folder / f"{name}.csv", **form)[:, 1:] for name in names]


def compact_system() -> HydroSystem:
    """An invented system: four regions in a ring, with three thermal plants each."""
    season = 1 + 0.04 * np.cos(2 * np.pi * (np.arange(MONTHS) - 1) / MONTHS)
    ring = np.roll(np.eye(4), 1, axis=1) + np.roll(np.eye(4), -1, axis=1)
    return HydroSystem(
        storage_capacity=np.array([3600.0, 700.0, 1500.0, 500.0]),
        initial_storage=np.array([1200.0, 250.0, 450.0, 200.0]),
        turbine_capacity=np.array([1000.0, 420.0, 380.0, 320.0]),
        demand=season[:, None] * np.array([1000.0, 380.0, 360.0, 210.0]),
        plant_region=np.repeat(np.arange(4), 3),
        plant_lower=np.array([40.0, 0, 0, 15, 0, 0, 10, 0, 0, 0, 0, 0]),
        plant_upper=np.array([130.0, 110, 90, 50, 40, 30, 45, 50, 45, 15, 15, 10]),
        plant_cost=np.array([25.0, 110, 320, 45, 140, 380, 60, 170, 450, 90, 230, 520]),
        deficit_depth=np.array([0.1, 0.9]),
        deficit_cost=np.array([1200.0, 4000.0]),
        line_capacity=150.0 * ring,
        line_cost=0.001 * ring,
    )


def compact_inflows(
    horizon: int, first_month: int, paths: int, seed: int, *, unbroken: bool = False
) -> Trajectories:
    """Seasonal inflows whose logarithms are autoregressive (Zhang and Sun 2022, equation 40)."""
    if unbroken:
        (record,) = compact_inflows(horizon * paths, first_month, 1, seed).values
        return Trajectories(record.reshape(paths, horizon, -1))
    typical = np.array([760.0, 290.0, 240.0, 220.0])
    swing, wettest_month = np.array([0.5, 0.25, 0.65, 0.75]), np.array([1, 8, 1, 2])
    persistence, spread = np.array([0.8, 0.6, 0.85, 0.8]), np.array([0.25, 0.45, 0.35, 0.25])
    correlation = np.array(
        [[1.0, 0.1, 0.5, 0.4], [0.1, 1.0, -0.2, -0.2], [0.5, -0.2, 1.0, 0.6], [0.4, -0.2, 0.6, 1.0]]
    )
    rng = np.random.default_rng(seed)
    anomaly = rng.normal(size=(paths, horizon, 4)) @ np.linalg.cholesky(correlation).T * spread
    for t in range(1, horizon):
        anomaly[:, t] = (
            persistence * anomaly[:, t - 1] + np.sqrt(1 - persistence**2) * anomaly[:, t]
        )
    months = first_month + np.arange(horizon)[:, None]
    season = swing * np.cos(2 * np.pi * (months - wettest_month) / MONTHS)
    return Trajectories(typical * np.exp(season + anomaly))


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
    line_capacity, line_cost, hubs = _network(names, lines)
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
        hubs=hubs,
        river=_river(names, regions),
    )


def _river(names: list[str], regions: list[dict[str, Any]]) -> Floats | None:
    river, passes = np.zeros((len(names), len(names))), _amounts(regions, "passes")
    below = {
        name: str(region["downstream"])
        for name, region in zip(names, regions, strict=True)
        if region["downstream"] is not None
    }
    for k, name in enumerate(names):
        if name not in below and passes[k] != 1:
            raise ValueError(f"{name!r} passes water on, but to no region. Give its downstream.")
        if name in below and below[name] not in names:
            raise ValueError(f"{name!r} flows into {below[name]!r}, but the regions are {names}.")
    for name, lower in below.items():
        river[names.index(lower), names.index(name)] = passes[names.index(name)]
    try:
        graphlib.TopologicalSorter({name: [lower] for name, lower in below.items()}).prepare()
    except graphlib.CycleError as error:
        raise ValueError(
            f"The river runs in a circle, through {', '.join(error.args[1][1:])}. Leave out the "
            "downstream of its lowest reservoir."
        ) from None
    return river if below else None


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


def _network(
    regions: list[str], lines: list[dict[str, Any]]
) -> tuple[Floats, Floats, tuple[str, ...]]:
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
    return capacity, cost, tuple(buses[len(regions) :])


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
    """The columns in the order of the regions: by name if they can be, else as they stand."""
    from sddpgym.data.tables.layout import matching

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
