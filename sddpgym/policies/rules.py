"""The built-in problems' classic rules of thumb, as policies."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sddpgym.envs.actions import Squashing
from sddpgym.envs.inventory.problem import Market, Warehouse
from sddpgym.envs.wind_storage import Farm
from sddpgym.model import Floats
from sddpgym.policies.base import BasePolicy, by_stage


class Rule(Protocol):
    def act(
        self, t: int, situations: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """The actions (B, a) at stage t for states and values (B, d + p), and the next memory."""


class RulePolicy(BasePolicy):
    """A policy that follows `rule`."""

    def __init__(
        self, rule: Rule, horizon: int, observation_names: tuple[str, ...], settings: dict[str, Any]
    ) -> None:
        super().__init__(observation_names, settings)
        self.rule = rule
        self.horizon = horizon

    def _act(self, observations: Floats, memory: Floats | None) -> tuple[Floats, Floats | None]:
        return by_stage(self.rule.act, observations, memory, self.horizon, cyclic=self._cyclic)

    @property
    def _cyclic(self) -> bool:
        return hasattr(self.rule, "problem") and self.rule.problem.cyclic


@dataclass(frozen=True)
class FixedAction:
    """The same action, whatever is observed."""

    action: Floats

    def act(self, t: int, situations: Floats, memory: Floats | None) -> tuple[Floats, None]:
        return np.tile(self.action, (len(situations), 1)), None


@dataclass(frozen=True)
class OrderUpTo:
    """Each kind of order tops the level up to a target, as far as its limit allows.

    Once the demand is seen, express orders raise the level to `express_level`, demand is rejected
    to keep the backlog within `tolerated_backlog`, and the standard order raises the level that
    the next stage starts from to `standard_level`.
    """

    warehouse: Warehouse
    market: Market
    squashings: tuple[Squashing, ...]
    express_level: Floats  # (products,)
    tolerated_backlog: Floats  # (products,)
    standard_level: Floats  # (stages, products): an order at a last stage would never arrive.

    def act(self, t: int, situations: Floats, memory: Floats | None) -> tuple[Floats, None]:
        house, products = self.warehouse, len(self.express_level)
        start, arriving, observed = np.split(situations, [products, 2 * products], axis=1)
        demand = self.market.demand(t, observed)
        level = start + arriving - demand

        express = np.clip(self.express_level - level, 0.0, house.express_limit)
        total = express.sum(axis=1, keepdims=True)
        over = total > house.total_express_limit
        express *= np.divide(house.total_express_limit, total, out=np.ones_like(total), where=over)
        level += express
        decisions = [express]
        if house.rejection_cost is not None:
            rejected = np.clip(-self.tolerated_backlog - level, 0.0, demand)
            level += rejected
            decisions.append(rejected)
        target = self.standard_level[t] if t < len(self.standard_level) else level
        decisions.append(np.clip(target - level, 0.0, house.standard_limit))
        return self.squashings[t].actions(np.hstack(decisions)), None


@dataclass(frozen=True)
class ForecastBids:
    """Bids each hour's forecast where its price is positive, and lets storage take the errors.

    The forecast of tomorrow's wind is `intercept + persistence * today's last hour`.
    """

    farm: Farm
    squashings: tuple[Squashing, ...]
    intercept: Floats  # (hours,)
    persistence: Floats  # (hours,)

    def act(self, t: int, situations: Floats, memory: Floats | None) -> tuple[Floats, None]:
        stored, hourly = np.split(situations, [len(self.farm.storage)], axis=1)
        due, _, price, wind = np.split(hourly, 4, axis=1)
        forecast = np.clip(self.intercept + self.persistence * wind[:, -1:], 0, self.farm.capacity)
        bids = np.where(price > 0, forecast, 0.0)
        levels = self._at_midnight(stored, wind - due)
        return self.squashings[t].actions(np.hstack([levels, bids])), None

    def _at_midnight(self, stored: Floats, surpluses: Floats) -> Floats:
        """The levels once each hour's surplus or lack has gone to the least wasteful devices."""
        farm, levels = self.farm, stored.copy()
        order = np.argsort(-farm.charge_efficiency * farm.discharge_efficiency, kind="stable")
        for surplus in surpluses.T.copy():
            levels *= farm.retention
            for k in order:
                gain = np.where(
                    surplus > 0, farm.charge_efficiency[k], 1 / farm.discharge_efficiency[k]
                )
                change = np.clip(gain * surplus, -levels[:, k], farm.storage[k] - levels[:, k])
                levels[:, k] += change
                surplus -= change / gain
        return levels
