"""Hydrothermal systems and their inflows: Brazil's, and an invented one."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    pass

MONTHS = 12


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
    plants: tuple[str, ...] = ()  # Their names, if any has one.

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
