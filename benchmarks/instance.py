"""The benchmark instances: Brazil, an invented network of any size, and the races on them.

Brazil starts from a fixed January, and its later inflows are drawn independently.
"""

from collections.abc import Callable
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

import sddpgym as sg
from sddpgym.data import hydro

DISCOUNT, SPILL_COST = 0.9906, 0.001
# In a cascade, each reservoir's own share of the inflow that it would have alone.
OWN_SHARES = 0.6, 0.3, 0.4, 0.6


def brazil_outcomes(horizon: int = 12) -> list:
    years = hydro.brazil_inflows(horizon, 0).values
    return [hydro.brazil_first_inflow()[None], *years.swapaxes(0, 1)[1:]]


def brazil_env(horizon: int = 12) -> gym.Env:
    source = sg.Independent(brazil_outcomes(horizon))
    return gym.make("sddpgym/Hydrothermal-v0", data=source, system="brazil").unwrapped


def network_system(regions: int, plants: int = 24, cascades: bool = False) -> hydro.HydroSystem:
    """The compact system's regions, repeated round one ring, with so many `plants` each.

    With `cascades`, each four of them lie on one river, which flows from the last to the first.
    """
    compact, rng = hydro.compact_system(), np.random.default_rng(0)
    like = np.arange(regions) % 4
    ring = np.roll(np.eye(regions), 1, axis=1) + np.roll(np.eye(regions), -1, axis=1)
    thermal = np.bincount(compact.plant_region, compact.plant_upper)[like]
    return hydro.HydroSystem(
        storage_capacity=compact.storage_capacity[like],
        initial_storage=compact.initial_storage[like],
        turbine_capacity=compact.turbine_capacity[like],
        demand=compact.demand[:, like],
        plant_region=np.repeat(np.arange(regions), plants),
        plant_lower=np.zeros(regions * plants),
        plant_upper=np.repeat(thermal / plants, plants),
        plant_cost=rng.uniform(25, 520, regions * plants),
        deficit_depth=compact.deficit_depth,
        deficit_cost=compact.deficit_cost,
        line_capacity=compact.line_capacity.max() * ring,
        line_cost=compact.line_cost.max() * ring,
        river=np.eye(regions, k=1) * (like > 0) if cascades else None,
    )


def network_inflows(regions: int, horizon: int, paths: int, cascades: bool = False) -> np.ndarray:
    """Shape (paths, horizon, regions), from one first inflow. `regions` is a multiple of 4."""
    # From the dry season, so that water has a value even over a few stages.
    fours = [hydro.compact_inflows(horizon, 5, paths, k).values for k in range(regions // 4)]
    inflows = np.concatenate(fours, axis=2)
    inflows[:, 0] = inflows[:, 0].mean(axis=0)
    return inflows * np.resize(OWN_SHARES, regions) if cascades else inflows


def network_env(
    regions: int = 4, plants: int = 24, horizon: int = 12, paths: int = 50, cascades: bool = False
) -> gym.Env:
    from sddpgym.envs.hydrothermal import hydrothermal

    system = network_system(regions, plants, cascades)
    problem = hydrothermal(system, horizon, 0, DISCOUNT, SPILL_COST, 0.0)
    return sg.ProblemEnv(
        problem, sg.Trajectories(network_inflows(regions, horizon, paths, cascades))
    )


@dataclass(frozen=True)
class Race:
    """A problem, how many iterations the peers get, and how many paths a policy is played on."""

    env: Callable[[], gym.Env]
    iterations: int
    paths: int
    for_cobre: Callable[[], tuple] | None = None
    selection: str = "dynamic-1-10"


def network_race(regions: int, paths: int, cascades: bool = False) -> Race:
    def for_cobre() -> tuple:
        inflows = network_inflows(regions, 12, 20, cascades).swapaxes(0, 1)
        return network_system(regions, cascades=cascades), [inflows[0, :1], *inflows[1:]]

    return Race(lambda: network_env(regions, paths=20, cascades=cascades), 100, paths, for_cobre)


def markov_env() -> gym.Env:
    """Brazil's 82 years in five nodes a month, each of which keeps its own years as outcomes."""
    chain = sg.MarkovChain.fit(hydro.brazil_inflows(12, 0), nodes=5, noise=True)
    return gym.make("sddpgym/Hydrothermal-v0", data=chain, system="brazil").unwrapped


def restaurant_env() -> gym.Env:
    env = gym.make("sddpgym/Inventory-v0", data="restaurant", split="train").unwrapped
    return env.with_source(sg.Independent(env.source.by_stage()))


RACES = {
    "brazil": Race(brazil_env, 150, 2000, lambda: (hydro.brazil_system(), brazil_outcomes())),
    "40": network_race(40, 300),
    "40-cascades": network_race(40, 300, cascades=True),
    "140": network_race(140, 100),
    "restaurant": Race(restaurant_env, 100, 1000),
    "markov": Race(markov_env, 100, 2000),
}
