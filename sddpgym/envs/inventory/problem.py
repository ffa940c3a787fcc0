"""The inventory problem's stage function, and the figures of the papers' instances."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from sddpgym.data import inventory as generators
from sddpgym.model import Floats, Problem
from sddpgym.model.stage import Stage


@dataclass(frozen=True)
class Warehouse:
    """Unit costs and limits. Each array has an entry a product."""

    express_cost: Floats
    standard_cost: Floats
    holding_cost: Floats
    backlog_cost: Floats
    rejection_cost: Floats | None  # None where no demand may be turned away.
    fixed_cost: float
    express_limit: Floats
    total_express_limit: float
    standard_limit: Floats
    stock_limit: Floats
    backlog_limit: Floats
    initial_stock: Floats
    ordering_cost: Floats | None = None


@dataclass(frozen=True)
class Market:
    """What is uncertain, and how it sets the demand: base_demand[t] + loadings[t] @ uncertain.

    Where it is called `"price"`, it also multiplies the cost of both kinds of order.
    """

    name: str
    lower: Floats  # (T, p)
    upper: Floats  # (T, p)
    base_demand: Floats  # (T, products)
    loadings: Floats  # (T, products, p)
    side_information: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    def demand(self, t: int, observed: Floats) -> Floats:
        """The demands (B, products) that stage t's observations, (B, p or more), stand for."""
        values = observed[:, : self.lower.shape[1]]
        return self.base_demand[t] + np.einsum("jp,bp->bj", self.loadings[t], values)


def inventory(
    house: Warehouse, market: Market, violation_penalty: float | None, **time: Any
) -> Problem:
    """Equation (32) of 2022 with its balance as an equality; without rejection, (33) of 2020."""
    horizon, products = market.base_demand.shape

    def period(s: Stage) -> None:
        level = s.state(
            "level",
            products,
            lower=-house.backlog_limit,
            upper=house.stock_limit,
            initial=house.initial_stock,
        )
        standard = s.state("standard", products, lower=0, upper=house.standard_limit)
        express = s.control("express", products, lower=0, upper=house.express_limit)
        seen = s.uncertain(
            market.name, market.lower.shape[1], lower=market.lower[s.t], upper=market.upper[s.t]
        )
        for name, (lower, upper) in market.side_information.items():
            s.uncertain(name, len(lower), lower=lower, upper=upper)
        demand = market.base_demand[s.t] + market.loadings[s.t] @ seen
        price = seen if market.name == "price" else np.ones(products)

        served, costs = demand, {}
        if house.rejection_cost is not None:
            rejected = s.control("rejected", products, lower=0, scale=rejection_scale(house))
            s.require(rejected <= demand, name="only demand is rejected")
            served, costs = demand - rejected, {"rejection": house.rejection_cost @ rejected}
            if not s.last:
                # Nothing is thrown away, so only this keeps a feasible move at the next stage.
                after = (s.t + 1) % horizon
                room = house.stock_limit + market.demand(after, market.lower[[after]])[0]
                s.require(level.end + standard.end <= room, name="room for the standard order")
        s.require(level.end == level.start + standard.start + express - served, name="balance")
        s.require(cp.sum(express) <= house.total_express_limit, name="total express limit")
        stock = s.variable("stock", products, lower=0)
        backlog = s.variable("backlog", products, lower=0)
        s.require(level.end == stock - backlog, name="stock or backlog")
        if house.ordering_cost is not None:
            ordered = s.variable("ordered", products, lower=0, upper=1, integer=True)
            s.require(standard.end <= cp.multiply(house.standard_limit, ordered), name="ordering")
            costs["ordering"] = house.ordering_cost @ ordered
        s.minimize(
            express=price @ cp.multiply(house.express_cost, express),
            standard=price @ cp.multiply(house.standard_cost, standard.end),
            holding=house.holding_cost @ stock,
            backlog=house.backlog_cost @ backlog,
            **costs,
            fixed=house.fixed_cost,
        )

    if violation_penalty is None and house.rejection_cost is None:
        # Missing the balance by a unit saves at most one order and its costs to the horizon.
        order = max(house.express_cost.max(), house.standard_cost.max())
        saved = order + horizon * max(house.holding_cost.max(), house.backlog_cost.max())
        violation_penalty = max(100.0, 2 * saved)
    return Problem(period, horizon=horizon, violation_penalty=violation_penalty, **time)


def rejection_scale(house: Warehouse) -> Floats:
    """What an action of 0 rejects.

    It exceeds half of the express order's range, so that where the backlog would pass its limit,
    the nearest feasible action rejects more and leaves the express order as it was given.
    """
    return np.where(house.express_limit > 0, 0.6 * house.express_limit, 1.0)


def paper_figures(preset: str, products: int, instance_seed: int) -> dict[str, Any]:
    """The fields of a `Warehouse`, from 2022, sections 4.2.1 and 4.2.2, and 2020, section 4.1."""
    figures: dict[str, Any] = {
        "express_cost": 5.0,
        "standard_cost": 1.0,
        "holding_cost": 2.0,
        "backlog_cost": 10.0,
        "rejection_cost": 100.0,
        "fixed_cost": 1.0,
        "express_limit": 10.0,
        "total_express_limit": 15.0,
        "standard_limit": 20.0,
        "stock_limit": 100.0,
        "backlog_limit": 10.0,
        "initial_stock": 0.0,
    }
    if preset == "prices":
        figures |= {"holding_cost": 1.0, "stock_limit": 20.0, "backlog_limit": 20.0}
    if preset == "factor":
        rng = np.random.default_rng([instance_seed, 2])
        express, holding, backlog = 2 * rng.random((3, products))
        figures |= {
            "express_cost": 1 + express,
            "holding_cost": holding,
            "backlog_cost": backlog,
            "rejection_cost": None,
            "total_express_limit": 0.3 * products,
            "standard_limit": 10.0,
            "stock_limit": 10.0,
        }
    return figures


def limits_for(typical_demand: Floats) -> dict[str, Any]:
    """Limits in proportion to each product's typical demand, for real data. They are our own."""
    return {
        "express_limit": typical_demand,
        "total_express_limit": 0.5 * float(typical_demand.sum()),
        "standard_limit": 2.5 * typical_demand,
        "stock_limit": 5 * typical_demand,
        "backlog_limit": 0.5 * typical_demand,
        "initial_stock": typical_demand,
    }


def demand_market(
    lower: Floats, upper: Floats, side_information: dict[str, tuple[Floats, Floats]]
) -> Market:
    """The demand itself is observed, within bounds of shape (T, products)."""
    horizon, products = lower.shape
    loadings = np.tile(np.eye(products), (horizon, 1, 1))
    return Market("demand", lower, upper, np.zeros(lower.shape), loadings, side_information)


def price_market(horizon: int, products: int, least: float) -> Market:
    """Prices have no upper bound, and the demand is certain (2022, equation 38)."""
    demand = generators.seasonal_demand(horizon, products) + 10
    lower, upper = np.full(demand.shape, least), np.full(demand.shape, np.inf)
    return Market("price", lower, upper, demand, np.zeros((horizon, products, products)))


def factor_market(horizon: int, products: int, factors: int, instance_seed: int) -> Market:
    """Factors in [-1, 1], but 0 at stage 0, move each demand by at most 1 (2020, equation 34)."""
    rng = np.random.default_rng([instance_seed, 3])
    loadings = rng.uniform(-1, 1, (horizon, products, factors)) / factors
    lower, upper = -np.ones((horizon, factors)), np.ones((horizon, factors))
    lower[0] = upper[0] = 0.0
    return Market("factors", lower, upper, generators.factor_demand(horizon, products), loadings)
