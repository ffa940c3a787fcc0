"""Hydrothermal planning (Zhang and Sun 2022, section 4.3)."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sddpgym.data import hydro, own_hydro, own_inflows
from sddpgym.data.own import at_most_every
from sddpgym.data.systems import stated
from sddpgym.envs import arguments
from sddpgym.envs.account import Account, Figure, cut_into, recorded
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, Problem, number, warn_unused, whole_number
from sddpgym.model.arrays import flag
from sddpgym.model.errors import Default
from sddpgym.model.stage import Stage
from sddpgym.uncertainty import Source, Trajectories
from sddpgym.uncertainty.calendar import Calendar

SYSTEMS = {"compact": hydro.compact_system, "brazil": hydro.brazil_system}
COMPACT = "(four regions in a ring, sized without a look at these inflows)"


class HydrothermalEnv(ProblemEnv):
    """Month by month, meet the regions' demand from reservoirs, thermal plants and each other.

    Observation: the stage, `stored` and `inflow` of each region, in MW-months.

    Action: each region's `hydro` generation, from none (-1) to its turbines' capacity (1).
    Plants, lines and load shedding cover the rest at least cost, and a reservoir spills only
    what does not fit.

    Reward: minus the month's discounted cost.

    Duals: those of `"power balance"` are the energy prices at the regions, and then at any hubs.

    Args:
        data: `"brazil"`, a source of inflows, or a table of your own with a row for each month
            and a column for each region. By default the inflows are generated.
        read: Options of `read_table` for such a table.
        split: `"train"`, `"test"` or `"all"`.
        horizon: The number of months: 12, or as many as a given source has.
        system: `"compact"`, `"brazil"`, or your own as a dict or a TOML or JSON file. By default
            Brazil's for its data, else the compact one.
        start_month: The first stage's month, from 1.
        discount: The monthly discount factor. A rate of 8% a year is 0.9936.
        cyclic: Whether stage 0 follows the last stage, for ever.
        cycles: How many an episode then has.
        spill_cost: The cost of spilling a MW-month.
        water_value: What a MW-month left at the end is worth: one number, or one a region.
        thermal_rise: By what share a plant's marginal cost rises from no output to its capacity.
            Above 0 it makes the costs quadratic.
        inflow_bounds: The box (lower, upper) that holds every inflow, for the robust trainers. Each
            side is one number, one for each region, or a row of those for each stage.
        paths: How many paths are generated, before the split.
        data_seed: The seed of the generated paths.
        render_mode: `"rgb_array"` for a picture of the episode so far.
    """

    _prices = ("power balance",)

    @recorded
    def __init__(
        self,
        *,
        data: Any = None,
        read: Mapping[str, Any] | None = None,
        split: str = "train",
        horizon: int | None = None,
        system: Any = None,
        start_month: int = 1,
        discount: float = 0.9906,
        cyclic: bool = False,
        cycles: int | None = None,
        spill_cost: float = 0.001,
        water_value: ArrayLike = 0.0,
        thermal_rise: float = 0.0,
        inflow_bounds: tuple[ArrayLike, ArrayLike] = (0.0, np.inf),
        paths: int = Default(120),
        data_seed: int = Default(0),
        render_mode: str | None = None,
    ) -> None:
        if whole_number(start_month, "start_month") > hydro.MONTHS:
            raise ValueError(f"start_month must be from 1 to 12, not {start_month}.")
        if data is None and system == "brazil":
            data = "brazil"
        kind = arguments.data_kind(data, ("brazil",), read)
        if system is None:
            system = "brazil" if kind == "named" else "compact"
        if not (isinstance(system, str) and system in SYSTEMS):
            system = self._arguments["system"] = stated(system, "'compact', 'brazil', ")
        self.system = SYSTEMS[system]() if isinstance(system, str) else own_hydro.own_system(system)
        months, first = arguments.count_or(hydro.MONTHS, horizon, "horizon"), start_month - 1
        if flag(cyclic, "cyclic") and np.any(water_value):
            raise ValueError("A cycle has no end, at which water_value could apply. Leave it out.")
        self._generated = kind == "generated"
        if kind != "generated":
            warn_unused(arguments.NOT_GENERATED, paths=paths, data_seed=data_seed)
        source: Source
        if kind == "generated":
            if system != "compact":
                raise ValueError("A system of your own needs its inflows. Give them as data.")
            seed = whole_number(data_seed, "data_seed", least=0)
            count = whole_number(paths, "paths")
            source = hydro.compact_inflows(months, first, count, seed, unbroken=cyclic)
        elif kind == "table":
            read_in = at_most_every(data, read, "month")
            table, remarks = own_inflows.matched_inflows(read_in, self.system)
            source = own_inflows.years_of(table, months, first)
        elif kind == "named":
            source = hydro.brazil_inflows(months, first)
        else:
            source, months = data, horizon or arguments.shape_of(data)[0]

        if cyclic and months % hydro.MONTHS:
            raise ValueError(f"A cycle is whole years, not {months} months. Leave horizon out.")
        self._months = first + np.arange(months)
        self._calendar = Calendar(f"2000-{start_month:02}-01", "month", 1, months, hydro.MONTHS)
        if kind == "table":
            assert isinstance(source, Trajectories)
            source._calendar = self._calendar
            remarks.append(cut_into(source, len(table), "months"))
            if months > hydro.MONTHS:
                remarks.append(f"A stage is a month, so a path lasts {months / 12:.3g} years.")
            if not isinstance(system, str):
                remarks += own_hydro.described(self.system)
            remarks += _by_default(self._arguments, discount=discount, spill_cost=spill_cost)
            pinned = {"keep": [k for k in table if k in read_in], "start_month": start_month}
            reading = str(read_in.attrs["reading"])
            self._account = Account(reading, remarks, _invented(system, table), pinned)
        shape = months, len(self.system.storage_capacity)
        box = arguments.box(inflow_bounds, shape, 0.0, "inflow_bounds")
        problem = hydrothermal(
            self.system, months, first, discount, spill_cost, water_value, thermal_rise, box, cyclic
        )
        super().__init__(
            problem, arguments.select_split(source, split), cycles=cycles, render_mode=render_mode
        )

    def _entry_names(self) -> Mapping[str, Sequence[str]]:
        regional = dict.fromkeys(["stored", "inflow", "hydro", "spill"], self.system.regions)
        return regional | {"thermal": self.system.plants}


def _invented(system: str | Mapping[str, Any], inflows: Any) -> list[Figure]:
    if isinstance(system, str):
        return [Figure("the whole system", COMPACT, "ours")] * (system == "compact")
    return [Figure(k, x, "ours") for k, x in own_hydro.still_sketched(system, inflows).items()]


def _by_default(given: Mapping[str, Any], **figures: float) -> list[str]:
    usual = [f"{name} is {value:g}" for name, value in figures.items() if name not in given]
    return [f"By default, {' and '.join(usual)}."] if usual else []


def hydrothermal(
    system: hydro.HydroSystem,
    horizon: int,
    first_month: int,
    discount: float,
    spill_cost: float,
    water_value: ArrayLike,
    thermal_rise: float = 0.0,
    inflow_bounds: tuple[ArrayLike, ArrayLike] = (0.0, np.inf),
    cyclic: bool = False,
) -> Problem:
    regions, buses = len(system.storage_capacity), len(system.line_capacity)
    spill_cost = number(spill_cost, "spill_cost")
    rise = number(thermal_rise, "thermal_rise")
    worth = arguments.amounts(water_value, regions, "water_value")
    origin, destination = np.nonzero(system.line_capacity)
    driest, wettest = (np.broadcast_to(side, (horizon, regions)) for side in inflow_bounds)
    tiers = len(system.deficit_depth)
    # Column k of `at` puts one unit at bus k.
    at = sparse.identity(buses, format="csc")
    # A unit that is released leaves its reservoir, and in a cascade it feeds the next one. So it
    # holds the energy of all the turbines below it.
    leaves = sparse.csc_array(np.eye(regions) - (0 if system.river is None else system.river))
    energy = None if system.river is None else spsolve(leaves.T, np.ones(regions))

    def month(s: Stage) -> None:
        demand = system.demand[(first_month + s.t) % hydro.MONTHS]
        stored = s.state(
            "stored",
            regions,
            lower=0,
            upper=system.storage_capacity,
            initial=system.initial_storage,
            settle="high",
            worth=energy,
        )
        inflow = s.uncertain("inflow", regions, lower=driest[s.t], upper=wettest[s.t])
        generated = s.control("hydro", regions, lower=0, upper=system.turbine_capacity)
        spill = s.variable("spill", regions, lower=0)
        thermal = _variables(s, "thermal", system.plant_lower, system.plant_upper)
        deficit = s.variable(
            "deficit", regions * tiers, lower=0, upper=np.kron(demand, system.deficit_depth)
        )
        exchange = _variables(s, "exchange", 0, system.line_capacity[origin, destination])

        s.require(
            stored.end == stored.start + inflow - leaves @ (generated + spill),
            name="water balance",
            names=system.regions or None,
        )
        supply = (
            at[:, :regions] @ generated
            + at[:, system.plant_region] @ thermal
            + at[:, np.repeat(np.arange(regions), tiers)] @ deficit
            + (at[:, destination] - at[:, origin]) @ exchange
        )
        s.require(
            supply == at[:, :regions] @ demand, name="power balance", names=system.buses or None
        )
        s.minimize(
            thermal=system.plant_cost @ thermal + _rising_cost(system, thermal, rise),
            deficit=np.tile(system.deficit_cost, regions) @ deficit,
            exchange=system.line_cost[origin, destination] @ exchange,
            spill=spill_cost * cp.sum(spill),
            water_left=-worth @ stored.end if s.last else 0,
        )

    return Problem(month, horizon=horizon, discount=discount, cyclic=cyclic)


def _rising_cost(system: hydro.HydroSystem, thermal: Any, rise: float) -> Any:
    """rise / 2 · Σ cost · output² / capacity, written so that the cone holds numbers near 1."""
    full = system.plant_cost @ system.plant_upper
    if not rise * full:
        return 0
    weights = system.plant_cost / np.maximum(system.plant_upper, 1e-9) / full
    scaled = cp.multiply(np.sqrt(weights) * (system.plant_upper > 0), thermal)
    return rise / 2 * full * cp.sum_squares(scaled)


def _variables(s: Stage, name: str, lower: ArrayLike, upper: Floats) -> Any:
    """A variable, or an empty array for a system without plants or without lines."""
    return s.variable(name, len(upper), lower=lower, upper=upper) if len(upper) else np.empty(0)
