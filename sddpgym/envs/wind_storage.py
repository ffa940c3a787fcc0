"""Day-ahead bids for a wind farm with storage (Park, Jia and Hanasusanto, section 5.2)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data import wind as records
from sddpgym.data.own import own_table
from sddpgym.envs import arguments
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, Problem, as_finite, number, warn_unused, whole_number
from sddpgym.model.errors import Default
from sddpgym.model.stage import Stage
from sddpgym.uncertainty import Source, Trajectories

CAPACITY = 100.0
# A battery, a pumped store and a hydrogen store: the larger, the more it wastes.
DEVICES = {
    "storage": (0.5, 1.5, 4.0),  # In hours of the farm's capacity.
    "retention": (0.999, 0.9995, 0.9999),
    "charge_efficiency": (0.95, 0.87, 0.7),
    "discharge_efficiency": (0.95, 0.87, 0.55),
}
LEAD_IN = 7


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
        capacity: The farm's size in MW, which caps the bids.
        penalty: The charge for a shortfall, as a multiple of the price that it was sold at.
        storage: Each device's size in MWh.
        initial_storage: What each holds at the start.
        retention: The share of its energy that each keeps for an hour.
        charge_efficiency: The share of the energy put in that is stored.
        discharge_efficiency: The share of the energy taken out that is delivered.
        stride: Days from one path's start to the next. By default paths do not overlap.
        paths: How many paths are generated.
        data_seed: The seed of the generated paths.
        render_mode: `"rgb_array"` or None.
    """

    _declares_box, _prices = False, ()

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
        capacity: float | None = None,
        penalty: float = 2.0,
        storage: ArrayLike | None = None,
        initial_storage: ArrayLike = 0.0,
        retention: ArrayLike | None = None,
        charge_efficiency: ArrayLike | None = None,
        discharge_efficiency: ArrayLike | None = None,
        stride: int | None = None,
        paths: int | None = None,
        data_seed: int = Default(0),
        render_mode: str | None = None,
    ) -> None:
        kind = arguments.data_kind(data, records.FULL_OUTPUT, read, stride=stride)
        days = arguments.count_or(7, horizon, "horizon")
        size = CAPACITY if capacity is None else number(capacity, "capacity", positive=True)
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
            table, chosen = own_table(data, read), "columns" in (read or {})
            rows = records.by_day(records.own_hours(table, columns_chosen=chosen))
            if len(rows) < days + LEAD_IN * (capacity is None):
                raise ValueError(
                    f"The data has {len(rows)} whole days with the next day's prices. A path takes "
                    f"horizon={days}, and {LEAD_IN} more size the farm unless capacity is given."
                )
            if capacity is None:
                size, rows = _sized_on(rows[:LEAD_IN]), rows[LEAD_IN:]
            source = Trajectories.from_series(rows, horizon=days, stride=stride)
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
        # A user's wind may exceed the capacity, which then limits only the bids.
        most = size if kind in ("generated", "named") else np.inf
        hours = max(arguments.shape_of(source)[1] // 2, 1)
        problem = wind_storage(self.farm, days, hours, most, **arguments.time(discount, cyclic))
        super().__init__(
            problem, arguments.select_split(source, split), cycles=cycles, render_mode=render_mode
        )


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


def _farm(capacity: float, penalty: float, initial: ArrayLike, **given: ArrayLike | None) -> Farm:
    usual = {**DEVICES, "storage": capacity * np.array(DEVICES["storage"])}
    chosen = {name: usual[name] if value is None else value for name, value in given.items()}
    devices = max(as_finite(chosen["storage"], "storage").size, 1)
    for name, value in given.items():
        if value is None and devices != len(DEVICES[name]):
            raise ValueError(
                f"storage has {devices} device(s), and the default {name} is for three. Give "
                f"{name} too, as one number or one a device."
            )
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
