"""Multi-product inventory (Zhang and Sun 2020, section 4.1, and 2022, section 4.2)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data import inventory as records
from sddpgym.data.own import is_summed, own_table
from sddpgym.data.weeks import closed_days, cut, with_closed_days
from sddpgym.envs import arguments
from sddpgym.envs.account import (
    Account,
    Figure,
    by_name,
    cut_into,
    origin_of,
    starting,
    with_system,
)
from sddpgym.envs.inventory import problem
from sddpgym.envs.naming import columns_of
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, number, warn_unused, whole_number
from sddpgym.model.errors import Default
from sddpgym.model.layout import shortened
from sddpgym.uncertainty import Source, Trajectories
from sddpgym.uncertainty.calendar import WEEK, WEEKDAYS

# Each preset's default numbers of stages and of products.
SIZES = {"demand": (5, 3), "prices": (10, 5), "factor": (10, 5)}
FACTORS = 4
# A mean demand under this share of the largest orders is out of proportion to them.
FAINT = 2e-3


class InventoryEnv(ProblemEnv):
    """Stock several products with cheap orders that take a stage, and dear ones that come at once.

    Observation: the stage, each product's `level` (negative for a backlog), the `standard` order
    that arrives now, this stage's `demand`, `price` or `factors`, and any side information.

    Action: each product's `express` order, its `rejected` demand (not in the factor model) and
    its `standard` order, each from none at -1.

    Reward: minus the stage's cost.

    Costs and limits are one number, one a product, or a dict by product. The preset gives those
    that are None.

    Args:
        preset: What is uncertain: `"demand"`, `"prices"`, or a `"factor"` model of demand, in
            which nothing may be rejected and a policy can be left with no feasible move.
        data: `"restaurant"`, a file, a DataFrame or a source. By default paths are generated.
        read: Options of `read_table` for a file or DataFrame.
        split: `"train"`, `"test"` or `"all"`.
        horizon: The number of stages. Real demand is cut into 7 by default.
        discount: A stage's discount factor: 1, or in a cycle 0.99.
        cyclic: Whether stage 0 follows the last stage, for ever.
        cycles: How many an episode then has.
        system: A TOML or JSON file, or a dict, with any of the other arguments.
        products: The number of products, where the data does not say.
        factors: The number of factors, where the data does not say.
        express_cost: A unit's cost in an express order, which comes at once. Where prices are
            uncertain, both costs multiply the price.
        standard_cost: A unit's cost in a standard order, which comes a stage later.
        holding_cost: The cost of a unit in stock at the end of a stage.
        backlog_cost: The cost of a unit owed at the end of a stage.
        rejection_cost: The cost of turning a unit of demand away.
        fixed_cost: One number, paid at every stage.
        ordering_cost: Paid for any standard order, whatever its size. It makes the stages integer.
        express_limit: The largest express order.
        total_express_limit: One number: the most that all express orders may add up to.
        standard_limit: The largest standard order.
        stock_limit: The highest level.
        backlog_limit: The largest backlog.
        initial_stock: The level at the start.
        violation_penalty: The cost of a unit by which a constraint is missed.
        typical_demand: Sizes the default limits, and the initial stock, in proportion to it.
        demand_bounds: The box (lower, upper) that holds every demand, for the robust trainers.
        side_information: A table's columns that are observed but are no demand. For the
            restaurant, which of `"weather"` and `"calendar"`; by default both.
        stride: Rows from one path's start to the next. By default paths do not overlap.
        start_day: The weekday of a table's stage 0, where paths begin whole weeks apart: Monday.
        start_month: Its month, where rows are months and paths begin whole years apart: 1.
        paths: How many paths are generated, before the split.
        data_seed: The seed of the generated paths.
        instance_seed: The seed of what the papers draw once: costs, loadings and covariances.
        render_mode: `"rgb_array"` or None.
    """

    _prices = ()

    @with_system
    def __init__(
        self,
        *,
        preset: str = "demand",
        data: Any = None,
        read: Mapping[str, Any] | None = None,
        split: str = "train",
        horizon: int | None = None,
        discount: float | None = None,
        cyclic: bool = False,
        cycles: int | None = None,
        system: Any = None,
        products: int | None = None,
        factors: int | None = None,
        express_cost: ArrayLike | None = None,
        standard_cost: ArrayLike | None = None,
        holding_cost: ArrayLike | None = None,
        backlog_cost: ArrayLike | None = None,
        rejection_cost: ArrayLike | None = None,
        fixed_cost: float | None = None,
        ordering_cost: ArrayLike | None = None,
        express_limit: ArrayLike | None = None,
        total_express_limit: float | None = None,
        standard_limit: ArrayLike | None = None,
        stock_limit: ArrayLike | None = None,
        backlog_limit: ArrayLike | None = None,
        initial_stock: ArrayLike | None = None,
        violation_penalty: float | None = None,
        typical_demand: ArrayLike | None = None,
        demand_bounds: tuple[ArrayLike, ArrayLike] | None = None,
        side_information: Sequence[str] | None = None,
        stride: int | None = None,
        start_day: str | None = None,
        start_month: int | None = None,
        paths: int = Default(120),
        data_seed: int = Default(0),
        instance_seed: int = Default(0),
        render_mode: str | None = None,
    ) -> None:
        arguments.check_choice(preset, SIZES, "preset")
        kind = arguments.data_kind(data, ("restaurant",), read, stride=stride)
        if preset == "factor":
            arguments.refuse_unused(
                "has no part in the factor model", rejection_cost=rejection_cost
            )
        else:
            arguments.refuse_unused("is for the preset 'factor'", factors=factors)
        if preset != "demand":
            arguments.refuse_unused(
                "is for the preset 'demand'",
                data=data if kind == "named" else None,
                typical_demand=typical_demand,
                demand_bounds=demand_bounds,
                side_information=side_information,
            )
        if kind in ("generated", "source"):
            arguments.refuse_unused(
                "is for a data set or a table", side_information=side_information
            )
        if kind != "table":
            arguments.refuse_unused("is for a table", start_day=start_day, start_month=start_month)
        self._generated = kind == "generated"
        if kind != "generated":
            warn_unused(arguments.NOT_GENERATED, paths=paths, data_seed=data_seed)
        if preset == "demand" or (preset == "prices" and kind != "generated"):
            reason = "it is for the preset 'factor' and for generated prices"
            warn_unused(reason, instance_seed=instance_seed)
        whole_number(instance_seed, "instance_seed", least=0)

        names: tuple[str, ...] = ()
        bounds: tuple[Any, Any] = (0.0, np.inf)
        side: dict[str, tuple[Floats, Floats]] = {}
        usual_horizon, usual_products = SIZES[preset]
        source: Source
        remarks: list[str] = []
        if kind == "generated":
            stages = arguments.count_or(usual_horizon, horizon, "horizon")
            if preset == "factor":
                width = arguments.count_or(FACTORS, factors, "factors")
            else:
                width = arguments.count_or(usual_products, products, "products")
            source, bounds = _generated(preset, stages, width, paths, data_seed, instance_seed)
        elif kind == "source":
            source = data
        elif preset != "demand":
            stages = arguments.count_or(usual_horizon, horizon, "horizon")
            table = own_table(data, read)
            source = cut(table, stages, stride, start_day, start_month)
            remarks.append(cut_into(source, len(table)))
            names = tuple(map(str, table.columns)) if preset == "prices" else ()
        else:
            stages = arguments.count_or(WEEK, horizon, "horizon")
            if kind == "named":
                usual = records.RESTAURANT_DEMAND
                typical = by_name(typical_demand, list(usual), [*usual.values()], "typical_demand")
                seen = records.restaurant(side_information, typical)
                source = Trajectories.from_series(seen.table, horizon=stages, stride=stride)
            else:
                table, remarks = records.without_returns(own_table(data, read))
                sold = records.products_of(table, side_information)
                typical = by_name(typical_demand, sold, None, "typical_demand")
                seen = records.own_demands(table, side_information, typical)
                days = with_closed_days(
                    seen.table, sold, arguments.count_or(stages, stride, "stride")
                )
                source = cut(days, stages, stride, start_day, start_month)
                remarks += [*seen.remarks, *_closed(seen.table, days)]
                remarks.append(cut_into(source, len(table) + len(days) - len(seen.table)))
            names, typical_demand = seen.products, seen.typical
            bounds, side = (0.0, seen.most), seen.side_information
            self._declares_box = demand_bounds is not None

        stages, width = arguments.shape_of(source)
        stages = arguments.count_or(stages, horizon, "horizon")
        if preset == "demand":
            bounds = bounds if demand_bounds is None else demand_bounds
            box = arguments.box(bounds, (stages, len(names) or width), 0.0, "demand_bounds")
            market = problem.demand_market(*box, side)
        elif preset == "prices":
            market = problem.price_market(stages, width, least=bounds[0])
        else:
            size = arguments.count_or(usual_products, products, "products")
            factors = arguments.count_or(width, factors, "factors")
            market = problem.factor_market(stages, size, factors, instance_seed)

        size = market.base_demand.shape[1]
        if products is not None and products != size:
            raise ValueError(f"The data has {size} products, not {products!r}. Leave products out.")
        figures = problem.paper_figures(preset, size, instance_seed)
        self._typical_demand = None
        if typical_demand is not None:
            self._typical_demand = arguments.amounts(typical_demand, size, "typical_demand")
            figures |= problem.limits_for(self._typical_demand)
        given = {
            "express_cost": express_cost,
            "standard_cost": standard_cost,
            "holding_cost": holding_cost,
            "backlog_cost": backlog_cost,
            "rejection_cost": rejection_cost,
            "fixed_cost": fixed_cost,
            "ordering_cost": ordering_cost,
            "express_limit": express_limit,
            "total_express_limit": total_express_limit,
            "standard_limit": standard_limit,
            "stock_limit": stock_limit,
            "backlog_limit": backlog_limit,
            "initial_stock": initial_stock,
        }
        self.products = names or tuple(f"product {j}" for j in range(size))
        self._defaults = dict(figures)
        for name, value in given.items():
            if value is not None:
                figures[name] = by_name(value, self.products, self._defaults.get(name, 0.0), name)
        self.warehouse, self.market = _warehouse(figures, size), market
        if kind == "table":
            assert isinstance(source, Trajectories)
            if preset == "demand":
                remarks += _out_of_proportion(source, self.warehouse, names)
            self._account = self._account_of(table, source, remarks)
        # In the other presets a product's demand follows from its place, whatever it is called.
        self._named = (names or columns_of(source) or ()) if preset == "demand" else ()
        time = arguments.time(discount, cyclic)
        stated = problem.inventory(self.warehouse, market, violation_penalty, **time)
        super().__init__(
            stated, arguments.select_split(source, split), cycles=cycles, render_mode=render_mode
        )

    def _account_of(self, table: Any, paths: Trajectories, remarks: list[str]) -> Account:
        pinned = {"keep": list(table.columns), **starting(paths)}
        if self._typical_demand is not None:
            typical = self._typical_demand.tolist()
            pinned["typical_demand"] = dict(zip(self.products, typical, strict=True))
        return Account(
            str(table.attrs["reading"]), remarks, self._figures(), pinned, is_summed(table)
        )

    def _figures(self) -> list[Figure]:
        given, typical, figures = self._arguments, self._typical_demand, []
        if typical is not None:
            estimated = given.get("typical_demand") is None
            figures.append(Figure("typical_demand", typical, "data" if estimated else "yours"))
        limits = () if typical is None else problem.limits_for(typical)
        for name, usual in self._defaults.items():
            if (value := getattr(self.warehouse, name)) is not None:
                origin = origin_of(name, value, usual, given)
                follows = origin == "ours" and name in limits
                figures.append(Figure(name, value, "derived" if follows else origin))
        return figures

    def _entry_names(self) -> Mapping[str, Sequence[str]]:
        vectors = "level", "standard", "express", "rejected", "demand", "stock", "backlog"
        return dict.fromkeys(vectors, self._named)


def _closed(rows: Any, days: Any) -> list[str]:
    if len(days) == len(rows):
        return []
    closed = " and ".join(f"{WEEKDAYS[day]}s" for day in closed_days(days) or closed_days(rows))
    if closed_days(days):
        return [f"The shop is closed on {closed}, which are no stages."]
    return [f"The shop is closed on {closed}. Added {len(days) - len(rows)} days with no demand."]


def _out_of_proportion(
    paths: Trajectories, house: problem.Warehouse, names: Sequence[str]
) -> list[str]:
    means, supply = paths.values.mean(axis=(0, 1)), house.standard_limit + house.express_limit
    odd = [
        f"{name!r} ({mean:,.4g} against {most:,.4g})"
        for name, mean, most in zip(names, means, supply, strict=False)
        if mean > most or 0 < mean < FAINT * most
    ]
    if not odd:
        return []
    words = (
        f"The mean demand is out of proportion to what can be ordered for {shortened(odd)}. "
        "Correct typical_demand or the limits, or the column's unit with scale=."
    )
    warnings.warn(words, stacklevel=4)
    return [words]


def _generated(
    preset: str, horizon: int, width: int, paths: int, seed: int, instance_seed: int
) -> tuple[Source, tuple[Any, Any]]:
    """The paper's paths of `width` values, and the bounds that hold only for its generator."""
    paths, seed = whole_number(paths, "paths"), whole_number(seed, "data_seed", least=0)
    if preset == "factor":
        return records.random_factors(horizon, width, paths, seed), (-1.0, 1.0)
    if preset == "prices":
        prices = records.random_prices(horizon, width, paths, seed, instance_seed)
        return prices, (records.LEAST_PRICE, np.inf)
    least = records.seasonal_demand(horizon, width)
    demands = records.random_demands(horizon, width, paths, seed)
    return demands, (least, least + records.DEMAND_SPREAD)


def _warehouse(figures: Mapping[str, Any], products: int) -> problem.Warehouse:
    checked = dict(figures)
    for name, value in figures.items():
        if name in ("fixed_cost", "total_express_limit"):
            checked[name] = number(value, name)
        elif value is not None:
            checked[name] = arguments.amounts(value, products, name)
    house = problem.Warehouse(**checked)
    if (house.initial_stock > house.stock_limit).any():
        raise ValueError(
            f"initial_stock {house.initial_stock} exceeds stock_limit {house.stock_limit}. "
            "Lower the one or raise the other."
        )
    return house
