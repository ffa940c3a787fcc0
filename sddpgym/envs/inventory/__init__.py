"""Multi-product inventory (Zhang and Sun 2020, section 4.1, and 2022, section 4.2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data import inventory as records
from sddpgym.data.own import own_table
from sddpgym.envs import arguments
from sddpgym.envs.inventory import problem
from sddpgym.envs.naming import columns_of
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, number, warn_unused, whole_number
from sddpgym.model.errors import Default
from sddpgym.uncertainty import Source, Trajectories

# Each preset's default numbers of stages and of products.
SIZES = {"demand": (5, 3), "prices": (10, 5), "factor": (10, 5)}
FACTORS = 4
WEEK = 7


class InventoryEnv(ProblemEnv):
    """Stock several products with cheap orders that take a stage, and dear ones that come at once.

    Observation: the stage, each product's `level` (negative for a backlog), the `standard` order
    that arrives now, this stage's `demand`, `price` or `factors`, and any side information.

    Action: each product's `express` order, its `rejected` demand (not in the factor model) and
    its `standard` order, each from none at -1.

    Reward: minus the stage's cost.

    Costs and limits are one number, or one a product. The preset gives those that are None.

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
        products: The number of products, where the data does not say.
        factors: The number of factors, where the data does not say.
        express_cost: A unit's cost. Where prices are uncertain, it multiplies the price.
        standard_cost: The same for a standard order.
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
        paths: How many paths are generated, before the split.
        data_seed: The seed of the generated paths.
        instance_seed: The seed of what the papers draw once: costs, loadings and covariances.
        render_mode: `"rgb_array"` or None.
    """

    _prices = ()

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
            source = Trajectories.from_series(table, horizon=stages, stride=stride)
            names = tuple(map(str, table.columns)) if preset == "prices" else ()
        else:
            if kind == "named":
                seen = records.restaurant(side_information, typical_demand)
            else:
                seen = records.own_demands(own_table(data, read), side_information, typical_demand)
            stages = arguments.count_or(WEEK, horizon, "horizon")
            source = Trajectories.from_series(seen.table, horizon=stages, stride=stride)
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
        figures |= {name: value for name, value in given.items() if value is not None}
        self.warehouse, self.market = _warehouse(figures, size), market
        self.products = names or tuple(f"product {j}" for j in range(size))
        # In the other presets a product's demand follows from its place, whatever it is called.
        self._named = (names or columns_of(source) or ()) if preset == "demand" else ()
        time = arguments.time(discount, cyclic)
        stated = problem.inventory(self.warehouse, market, violation_penalty, **time)
        super().__init__(
            stated, arguments.select_split(source, split), cycles=cycles, render_mode=render_mode
        )

    def _entry_names(self) -> Mapping[str, Sequence[str]]:
        vectors = "level", "standard", "express", "rejected", "demand", "stock", "backlog"
        return dict.fromkeys(vectors, self._named)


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
