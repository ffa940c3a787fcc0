"""Day-ahead bids for a wind farm with storage (Park, Jia and Hanasusanto, section 5.2)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data import wind as records
from sddpgym.data.weeks import cut
from sddpgym.envs import arguments
from sddpgym.envs.account import Account, Figure, cut_into, origin_of, starting, with_system
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, Problem, as_finite, number, warn_unused, whole_number
from sddpgym.model.errors import Default
from sddpgym.model.stage import Stage
from sddpgym.uncertainty import Source, Trajectories

CAPACITY, PENALTY = 100.0, 2.0
# A battery, a pumped store and a hydrogen store: the larger, the more it wastes.
DEVICES = {
    "storage": (0.5, 1.5, 4.0),  # In hours of the farm's capacity.
    "retention": (0.999, 0.9995, 0.9999),
    "charge_efficiency": (0.95, 0.87, 0.7),
    "discharge_efficiency": (0.95, 0.87, 0.55),
}
LEAD_IN = 7
# The highest wind is out of proportion to the farm's capacity outside these multiples of it.
LEAST_PEAK, MOST_PEAK = 0.05, 3.0


@dataclass(frozen=True)
class Farm:
    """A wind farm and its market. Arrays have an entry for each storage device."""

    capacity: float
    penalty: float
    storage: Floats
    initial_storage: Floats
    retention: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats


class WindStorageEnv(ProblemEnv):
    """Sell tomorrow's wind today, hour by hour, with storage to cover the errors.

    Observation: the stage; the energy `stored` in each device; the `bid` that falls due today and
    the `previous_price` at which it was sold; tomorrow's `price`; and today's `wind`.

    Action: each device's level at the end of today, then tomorrow's `bid`.

    Reward: what the new bid earns, less the penalty for today's shortfall.

    Args:
        data: `"denmark"`, `"spain"`, files or a DataFrame of hourly price and wind in MW, or a
            source whose values are tomorrow's prices and then today's wind. By default generated.
        read: Options of `read_table` for files or a DataFrame.
        split: `"train"`, `"test"` or `"all"`.
        horizon: The number of days, 7 by default. Outside a cycle the last one only delivers.
        discount: A day's discount factor: 1, or in a cycle 0.99.
        cyclic: Whether stage 0 follows the last stage, for ever.
        cycles: How many an episode then has.
        system: A TOML or JSON file, or a dict, with any of the other arguments.
        capacity: The farm's size in MW, which caps the bids.
        penalty: The charge for a shortfall, as a multiple of the price that it was sold at.
        storage: Each device's size in MWh. There are three by default. With any other number,
            each has a battery's losses unless those are given.
        initial_storage: What each holds at the start.
        retention: The share of its energy that each keeps for an hour.
        charge_efficiency: The share of the energy put in that is stored.
        discharge_efficiency: The share of the energy taken out that is delivered.
        stride: Days from one path's start to the next. By default paths do not overlap.
        start_day: The weekday of a table's stage 0, where paths begin whole weeks apart: Monday.
        paths: How many paths are generated.
        data_seed: The seed of the generated paths.
        render_mode: `"rgb_array"` or None.
    """

    _declares_box, _prices = False, ()

    @with_system
    def __init__(
        self,
        *,
        data: Any = None,
        read: Mapping[str, Any] | None = None,
        split: str = "train",
        horizon: int | None = None,
        discount: float | None = None,
        cyclic: bool = False,
        cycles: int | None = None,
        system: Any = None,
        capacity: float | None = None,
        penalty: float = PENALTY,
        storage: ArrayLike | None = None,
        initial_storage: ArrayLike = 0.0,
        retention: ArrayLike | None = None,
        charge_efficiency: ArrayLike | None = None,
        discharge_efficiency: ArrayLike | None = None,
        stride: int | None = None,
        start_day: str | None = None,
        paths: int | None = None,
        data_seed: int = Default(0),
        render_mode: str | None = None,
    ) -> None:
        kind = arguments.data_kind(data, records.FULL_OUTPUT, read, stride=stride)
        days = arguments.count_or(7, horizon, "horizon")
        size = CAPACITY if capacity is None else number(capacity, "capacity", positive=True)
        if kind != "table":
            arguments.refuse_unused("is for a table", start_day=start_day)
        self._generated = kind == "generated"
        if kind != "generated":
            arguments.refuse_unused("is for generated data", paths=paths)
            warn_unused(arguments.NOT_GENERATED, data_seed=data_seed)

        source: Source
        if kind == "generated":
            count = arguments.count_or(90, paths, "paths")
            seed = whole_number(data_seed, "data_seed", least=0)
            source = records.generated_weeks(size, days, count, seed, unbroken=cyclic)
        elif kind == "named":
            with warnings.catch_warnings(action="ignore"):  # Their gaps are documented.
                rows = records.by_day(records.named_hours(data, size))
                source = Trajectories.from_series(rows, horizon=days, stride=stride)
        elif kind == "table":
            hourly, columns, remarks = records.own_hours(data, read)
            every_day = rows = records.by_day(hourly)
            if len(rows) < days + LEAD_IN * (capacity is None):
                raise ValueError(
                    f"The data has {len(rows)} whole days with the next day's prices. A path takes "
                    f"horizon={days}, and {LEAD_IN} more size the farm unless capacity is given."
                )
            if capacity is None:
                size, rows = _sized_on(rows.to_numpy()[:LEAD_IN]), rows.iloc[LEAD_IN:]
            else:
                remarks += _out_of_proportion(hourly["wind"].max(), size)
            source = cut(rows, days, stride, start_day)
            remarks.append(cut_into(source, len(every_day), "whole days"))
        else:
            source, days = data, horizon or arguments.shape_of(data)[0]

        self.farm = _farm(
            size,
            penalty,
            initial_storage,
            storage=storage,
            retention=retention,
            charge_efficiency=charge_efficiency,
            discharge_efficiency=discharge_efficiency,
        )
        if kind == "table":
            pinned = {"keep": columns, "capacity": size, **starting(source)}
            self._account = Account(str(hourly.attrs["reading"]), remarks, self._figures(), pinned)
        # A user's wind may exceed the capacity, which then limits only the bids.
        most = size if kind in ("generated", "named") else np.inf
        hours = max(arguments.shape_of(source)[1] // 2, 1)
        problem = wind_storage(self.farm, days, hours, most, **arguments.time(discount, cyclic))
        super().__init__(
            problem, arguments.select_split(source, split), cycles=cycles, render_mode=render_mode
        )

    def _figures(self) -> list[Figure]:
        farm, given = self.farm, self._arguments
        usual = {"penalty": PENALTY, "initial_storage": 0.0} | _devices(
            farm.capacity, len(farm.storage)
        )
        return [
            Figure("capacity", farm.capacity, "data" if given.get("capacity") is None else "yours"),
            *(
                Figure(name, value, origin_of(name, value, usual[name], given))
                for name, value in vars(farm).items()
                if name != "capacity"
            ),
        ]


def wind_storage(farm: Farm, horizon: int, hours: int, most_wind: float, **time: Any) -> Problem:
    """Park's section 5.2, with each day delivering what the day before it sold."""
    devices = len(farm.storage)

    def day(s: Stage) -> None:
        def hourly(name: str, upper: Floats) -> Any:
            flat = s.variable(name, devices * hours, lower=0, upper=np.repeat(upper, hours))
            return cp.reshape(flat, (devices, hours), order="C")

        stored = s.state(
            "stored", devices, lower=0, upper=farm.storage, initial=farm.initial_storage
        )
        bid = s.commitment("bid", hours, lower=0, upper=0 if s.last else farm.capacity)
        price = s.uncertain("price", hours)
        wind = s.uncertain("wind", hours, lower=0, upper=most_wind)
        sold_at = s.previous(price)
        direct = s.variable("direct", hours, lower=0, upper=farm.capacity)
        shortfall = s.variable("shortfall", hours, lower=0, upper=farm.capacity)
        dumped = s.variable("dumped", hours, lower=0, upper=most_wind)
        charge = hourly("charge", farm.storage / farm.charge_efficiency)
        discharge = hourly("discharge", farm.storage * farm.discharge_efficiency)
        level = hourly("level", farm.storage)

        s.require(wind == direct + cp.sum(charge, axis=0) + dumped, name="use of the wind")
        s.require(bid.start == direct + cp.sum(discharge, axis=0) + shortfall, name="delivery")
        for k in range(devices):
            before = cp.hstack([stored.start[k], level[k]])[:-1]
            gained = farm.charge_efficiency[k] * charge[k]
            drawn = discharge[k] / farm.discharge_efficiency[k]
            s.require(level[k] == farm.retention[k] * before + gained - drawn, name="storage")
        s.require(stored.end == level[:, -1], name="storage at midnight")
        # Where the price was negative a shortfall is free, but it never earns.
        owed = cp.pos(cp.multiply(sold_at, shortfall))
        s.maximize(revenue=price @ bid.end, penalty=-farm.penalty * cp.sum(owed))

    return Problem(day, horizon=horizon, **time)


def _devices(capacity: float, count: int) -> dict[str, Any]:
    """The default figures: those of the three devices, or for any other number a battery's."""
    usual = {**DEVICES, "storage": capacity * np.array(DEVICES["storage"])}
    return usual if count == len(DEVICES["storage"]) else {k: each[0] for k, each in usual.items()}


def _out_of_proportion(peak: float, capacity: float) -> list[str]:
    if LEAST_PEAK * capacity <= peak <= MOST_PEAK * capacity:
        return []
    words = (
        f"The wind reaches {peak:,.4g} MW, and the farm's capacity is {capacity:,g} MW. Correct "
        "the capacity, or if the wind is in kW, give its column 0.001 with scale=."
    )
    warnings.warn(words, stacklevel=4)
    return [words]


def _farm(capacity: float, penalty: float, initial: ArrayLike, **given: ArrayLike | None) -> Farm:
    sizes = given["storage"]
    devices = len(DEVICES["storage"]) if sizes is None else max(as_finite(sizes, "storage").size, 1)
    chosen = _devices(capacity, devices) | {
        k: value for k, value in given.items() if value is not None
    }
    arrays = {name: arguments.amounts(value, devices, name) for name, value in chosen.items()}
    for name in ("retention", "charge_efficiency", "discharge_efficiency"):
        if not ((arrays[name] > 0) & (arrays[name] <= 1)).all():
            raise ValueError(f"{name} is a share above 0 and at most 1, not {given[name]!r}.")
    start = arguments.amounts(initial, devices, "initial_storage")
    if (start > arrays["storage"]).any():
        raise ValueError(f"initial_storage={initial!r} does not fit in {arrays['storage']} MWh.")
    return Farm(capacity, number(penalty, "penalty"), initial_storage=start, **arrays)


def _sized_on(days: Floats) -> float:
    """A capacity estimated from `days`. They join no path, so no test data goes into it."""
    highest = np.nan_to_num(days[:, records.HOURS :]).max()
    if not highest > 0:
        raise ValueError(f"There is no wind in the first {LEAD_IN} days. Give capacity, in MW.")
    capacity = float(f"{1.5 * highest:.2g}")
    warnings.warn(
        f"Took the farm's capacity as {capacity:g} MW, half above the highest wind of the first "
        f"{LEAD_IN} days, and left those days out. Give capacity to set it.",
        stacklevel=3,
    )
    return capacity
