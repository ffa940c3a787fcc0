"""A user's own hydrothermal system: reading it, saying what it is, and sketching one."""

from __future__ import annotations

import graphlib
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.data.hydro import MONTHS, HydroSystem
from sddpgym.data.systems import place_of
from sddpgym.model import Floats, as_finite, number
from sddpgym.model.layout import shortened

if TYPE_CHECKING:
    import pandas as pd

# For each part of a user's system, its entries' required keys, and the others with their defaults.
KEYS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "regions": (
        ("name", "storage", "initial", "turbines", "demand"),
        {"downstream": None, "passes": 1.0},
    ),
    "plants": (("region", "capacity", "cost"), {"minimum": 0.0, "name": None}),
    "lines": (("from", "to", "capacity"), {"cost": 0.0}),
    "deficit": (("cost",), {"depth": 1.0}),
}
# A sketch of a system is sized on so many of the first months.
SKETCHED_ON = 24
# The largest real reservoirs hold a few years of their turbines' output.
MOST_MONTHS = 120


def own_system(stated: Mapping[str, Any]) -> HydroSystem:
    """The system, checked. A line's end that is no region is a bus that only passes power on."""
    if faults := list(_incomplete(stated)):
        raise ValueError(" ".join(faults))
    regions, plants, lines, deficit = (
        [KEYS[part][1] | dict(entry) for entry in stated.get(part, [])] for part in KEYS
    )
    names = [str(region["name"]) for region in regions]
    if len(set(names)) < len(names):
        raise ValueError("Each of the system's regions needs a name of its own.")
    for entries, keys in (regions, ["downstream"]), (plants, ["region"]), (lines, ["from", "to"]):
        for entry, key in itertools.product(entries, keys):
            if entry[key] is not None and (place := place_of(entry[key], names)) is not None:
                entry[key] = names[place]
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
        plants=_plant_names(plants),
    )


def _plant_names(plants: list[dict[str, Any]]) -> tuple[str, ...]:
    if all(plant["name"] is None for plant in plants):
        return ()
    names = tuple(
        str(k if plant["name"] is None else plant["name"]) for k, plant in enumerate(plants)
    )
    if len(set(names)) < len(names):
        raise ValueError("Two of the system's plants have the same name. Give each its own.")
    return names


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


def _incomplete(stated: Mapping[str, Any]) -> Iterator[str]:
    """A sentence for each thing that the system lacks, or has and should not."""
    for key in sorted(stated.keys() - KEYS.keys()):
        yield f"The system has no part {key!r}. Its parts are {', '.join(KEYS)}."
    if not stated.get("regions"):
        yield "The system needs at least one region."
    if not stated.get("deficit"):
        yield "It needs deficit tiers, whose depths must add up to 1: deficit = [{cost = 1000}]."
    for part, (needed, optional) in KEYS.items():
        entries = stated.get(part, [])
        if not isinstance(entries, list | tuple) or not all(
            isinstance(e, Mapping) for e in entries
        ):
            yield f"The system's {part} must be a list of tables. In TOML, write [[{part}]]."
            continue
        faults = [_fault(entry, k, needed, optional) for k, entry in enumerate(entries, 1)]
        if listed := "; ".join(itertools.islice(filter(None, faults), 20)):
            may = f", and may have {', '.join(optional)}" if optional else ""
            yield f"Each of the system's {part} has {', '.join(needed)}{may}: {listed}."


def _fault(
    entry: Mapping[str, Any], place: int, needed: Sequence[str], optional: Iterable[str]
) -> str:
    lacks = ", ".join(key for key in needed if key not in entry)
    extra = ", ".join(str(key) for key in entry if key not in (*needed, *optional))
    words = " and ".join(filter(None, [lacks and f"lacks {lacks}", extra and f"has {extra}"]))
    who = repr(entry["name"]) if "name" in entry else f"number {place}"
    return words and f"{who} {words}"


def as_stated(system: HydroSystem) -> dict[str, Any]:
    """A system without cascades, as a file would state it."""
    count = len(system.storage_capacity)
    buses = system.buses or [f"Region {k + 1}" for k in range(len(system.line_capacity))]
    lakes = (
        system.storage_capacity,
        system.initial_storage,
        system.turbine_capacity,
        system.demand.T,
    )
    plants = system.plant_upper, system.plant_cost, system.plant_lower
    columns = {
        "regions": (buses[:count], *lakes),
        "plants": ([buses[k] for k in system.plant_region], *plants),
        "lines": zip(
            *[
                (buses[a], buses[b], system.line_capacity[a, b], system.line_cost[a, b])
                for a, b in np.argwhere(system.line_capacity)
            ],
            strict=True,
        ),
        "deficit": (system.deficit_cost, system.deficit_depth),
    }
    return {
        part: [
            dict(zip([*KEYS[part][0], *KEYS[part][1]], entry, strict=False))
            for entry in zip(*(np.asarray(each).tolist() for each in columns[part]), strict=True)
        ]
        for part in KEYS
    }


def sketch(inflows: pd.DataFrame) -> dict[str, Any]:
    """An invented system with a region for each column, in proportion to its first inflows."""

    def rounded(value: float) -> float:
        return float(f"{value:.2g}")

    means = inflows.iloc[:SKETCHED_ON].mean().fillna(0.0).clip(lower=0)
    if (bare := means.index.str.replace(r"\s*[(\[][^()\[\]]*[)\]]$", "", regex=True)).is_unique:
        means = means.set_axis(bare)  # A unit is no part of a region's name.
    shares = {"storage": 4.0, "initial": 2.0, "turbines": 1.5, "demand": 1.2}
    neighbours = list(itertools.pairwise(means.index))
    return {
        "regions": [
            {"name": name, **{key: rounded(share * mean) for key, share in shares.items()}}
            for name, mean in means.items()
        ],
        "plants": [
            {"region": name, "capacity": rounded(mean / 4), "cost": cost}
            for name, mean in means.items()
            for cost in (50.0, 200.0)
        ],
        "lines": [
            {"from": a, "to": b, "capacity": rounded(min(means[a], means[b]) / 4)}
            for pair in neighbours
            for a, b in (pair, pair[::-1])
        ],
        "deficit": [{"cost": 2000.0}],
    }


def still_sketched(stated: Mapping[str, Any], inflows: pd.DataFrame) -> dict[str, list[float]]:
    """The figures of a system that are all still those of the `sketch`, by part and key."""
    same = {}
    for part, entries in sketch(inflows).items():
        for key in entries[0] if entries else ():
            ours, theirs = (
                [each.get(key) for each in own] for own in (entries, stated.get(part, []))
            )
            if ours == theirs and not isinstance(ours[0], str):
                same[f"{part}' {key}".replace("deficit'", "deficit")] = ours
    return same


def _amounts(entries: list[dict[str, Any]], key: str) -> Floats:
    return np.array([number(entry[key], f"The {key} of {_who(entry)}") for entry in entries])


def _who(entry: dict[str, Any]) -> str:
    return repr(entry.get("name") or {k: each for k, each in entry.items() if each is not None})


def _check_order(entries: list[dict[str, Any]], less: str, more: str) -> None:
    for place in np.flatnonzero(_amounts(entries, less) > _amounts(entries, more)):
        raise ValueError(f"The {less} of {_who(entries[place])} exceeds its {more}. Lower it.")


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


def described(system: HydroSystem) -> list[str]:
    """Its totals, by which to check one's units, and a warning of each figure that looks wrong."""
    demand, storage = system.demand.sum(axis=1).mean(), system.storage_capacity.sum()
    months = f", which is {storage / demand:.3g} months of demand" if demand else ""
    lines = [
        f"The system has {demand:,.6g} MW of mean demand, {system.turbine_capacity.sum():,.6g} MW "
        f"of turbines, {system.plant_upper.sum():,.6g} MW of thermal plants, and {storage:,.6g} "
        f"MW-months of storage{months}."
    ]
    if (river := system.river) is not None:
        names = system.regions
        links = [f"{river[b, a]:.3g} in {names[b]} for {names[a]}" for b, a in np.argwhere(river)]
        lines.append(f"Down the river, a MW-month that is released gives {shortened(links)}.")
    for doubt in _doubts(system):
        warnings.warn(doubt, stacklevel=4)
        lines.append(doubt)
    return lines


def _doubts(system: HydroSystem) -> Iterator[str]:
    turbines, count = system.turbine_capacity, len(system.regions)
    for k in np.flatnonzero((turbines > 0) & (system.storage_capacity > MOST_MONTHS * turbines))[
        :1
    ]:
        yield (
            f"The turbines of {system.regions[k]} would take "
            f"{system.storage_capacity[k] / turbines[k]:,.0f} months to empty it. Storage is in "
            "MW-months, each of which is 730 MWh."
        )
    if system.deficit_cost.max() < system.plant_cost.min(initial=np.inf) < np.inf:
        yield "Shedding load costs less than any plant, so none will run. Check the deficit's cost."
    leaving = system.line_capacity[:count].sum(axis=1)
    takes = system.demand.min(axis=0) + leaving
    for k in np.flatnonzero((turbines > 0) & (system.demand.max(axis=0) + leaving == 0))[:1]:
        yield f"{system.regions[k]} has no demand and no line out, so it can generate nothing."
    least = np.bincount(system.plant_region, system.plant_lower, count)
    for k in np.flatnonzero(least > takes)[:1]:
        yield (
            f"The plants of {system.regions[k]} must make {least[k]:,.6g} MW, more than its lowest "
            "demand and its lines can take. Lower their minimum."
        )
