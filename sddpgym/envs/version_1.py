"""The `-v1` environments: the same problems, with actions and rewards that are fair to learn on.

An action of 0 is a sensible decision that follows from the declared numbers alone, and a reward
comes with the action that caused it. Observations, decisions and totals are those of `-v0`.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data.hydro import MONTHS
from sddpgym.envs.hydrothermal import HydrothermalEnv
from sddpgym.envs.inventory import InventoryEnv
from sddpgym.envs.portfolio import PortfolioEnv
from sddpgym.envs.wind_storage import WindStorageEnv
from sddpgym.model import Floats

STANDARD_SHARE = 0.85


class HydrothermalEnvV1(HydrothermalEnv):
    """At an action of 0, the turbines cover the demand that the cheaper plants leave."""

    def _neutral(self) -> Mapping[str, ArrayLike]:
        system = self.system
        cheap = system.plant_cost <= (np.median(system.plant_cost) if len(system.plant_cost) else 0)
        thermal = np.where(cheap, system.plant_upper, system.plant_lower).sum()
        left = system.demand[self._months % MONTHS].sum(axis=1) - thermal
        shares = left / (system.turbine_capacity.sum() or 1.0)
        # At a bound, the turbines would get a dead zone.
        return {"hydro": np.outer(shares.clip(0.1, 0.9), system.turbine_capacity)}


class InventoryEnvV1(InventoryEnv):
    """At an action of 0 the usual demand is ordered, most of it the standard way.

    Demand is then rejected only where the backlog would pass its limit.

    An order's reward includes the least that the next day can cost with it.
    """

    _pays_early = True

    def _neutral(self) -> Mapping[str, ArrayLike]:
        house, usual = self.warehouse, self._usual_demands()
        # At a bound, an order would get a dead zone.
        standard = (STANDARD_SHARE * np.roll(usual, -1, axis=0)).clip(
            0.1 * house.standard_limit, 0.9 * house.standard_limit
        )
        most = np.minimum(0.9 * house.express_limit, house.total_express_limit / usual.shape[1])
        express = (usual - np.roll(standard, 1, axis=0)).clip(0.1 * house.express_limit, most)
        return {"express": express, "standard": standard}

    def _usual_demands(self) -> Floats:
        """By stage: the typical demand, or else the one in the middle of the declared bounds."""
        market, limit = self.market, self.warehouse.standard_limit
        if self._typical_demand is not None:
            return np.tile(self._typical_demand, (len(market.lower), 1))
        middle = np.where(
            np.isfinite(market.upper), market.lower / 2 + market.upper / 2, market.lower
        )
        demands = np.vstack([market.demand(t, row[None]) for t, row in enumerate(middle)])
        return np.where(demands > 0, demands, 0.4 * limit)


class PortfolioEnvV1(PortfolioEnv):
    """Each trade is rewarded by the change in the wealth's utility that follows it."""

    _pays_early = True


class WindStorageEnvV1(WindStorageEnv):
    """At an action of 0, a quarter of the capacity is bid, and nothing is kept past midnight.

    A bid's reward is its revenue less the least penalty that it brings the next day.
    """

    _pays_early = True

    def _neutral(self) -> Mapping[str, ArrayLike]:
        return {"bid": 0.25 * self.farm.capacity}
