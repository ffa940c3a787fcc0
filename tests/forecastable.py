"""Small problems on generated autoregressions, whose true forecasts are known."""

import cvxpy as cp
import numpy as np

import sddpgym as sg
from tests.tiny_farm import TinyFarm

CAPACITY, DEMAND, CHEAP = 14.0, 12.0, 3.0


def autoregression(rng, shape, slopes):
    """Series (paths, stages, columns) around 0, each on its own past, with shocks of size 1."""
    values = rng.normal(size=shape)
    values[:, 0] *= 2
    for t in range(1, shape[1]):
        for lag, slope in enumerate(slopes[:t], 1):
            values[:, t] += slope * values[:, t - lag]
    return values


def lake_equations(start, end, released, bought, inflow, price=1.0):
    """A stage's constraints and cost, in plain CVXPY. Beyond `CHEAP`, power costs fivefold."""
    constraints = [end <= start + cp.sum(inflow) - released, released + cp.sum(bought) >= DEMAND]
    return [*constraints, bought[0] <= CHEAP], price * bought[0] + 5 * bought[1]


def lake(*, lower=-np.inf, upper=np.inf, priced=False, side=False):
    """Two rivers feed a lake. It may also see a price, or side information."""

    def stage(s):
        level = s.state("level", lower=0, upper=CAPACITY, initial=5)
        inflow = s.uncertain("inflow", 2, lower=lower, upper=upper)
        price = s.uncertain("price")[0] if priced else 1.0
        if side:
            s.uncertain("outlook")
        released, bought = s.control("released", lower=0), s.variable("bought", 2, lower=0)
        constraints, cost = lake_equations(level.start, level.end, released, bought, inflow, price)
        s.require(constraints)
        s.minimize(cost)

    return stage


def inflows(count=30, slopes=(0.8,), horizon=4, seed=0):
    return 5 + 0.5 * autoregression(np.random.default_rng(seed), (count, horizon, 2), slopes)


def env_of(stage, paths, **options):
    problem = sg.Problem(stage, horizon=paths.shape[1], **options)
    return sg.ProblemEnv(problem, sg.Trajectories(paths))


def lake_env(count=30, slopes=(0.8,), horizon=4, seed=0):
    return env_of(lake(), inflows(count, slopes, horizon, seed))


def market_paths(count=30, horizon=3, seed=0):
    prices = 2.5 + 0.3 * autoregression(np.random.default_rng(seed + 9), (count, horizon, 1), [0.9])
    return np.concatenate([inflows(count, horizon=horizon, seed=seed), prices], axis=2)


def market_env():
    return env_of(lake(priced=True), market_paths())


def farm(count=20, days=3, seed=0):
    """A tiny wind farm whose wind persists from day to day."""
    made = TinyFarm(seed, days, count)
    weather = autoregression(np.random.default_rng(seed), (count, days, 1), [0.95])
    made.paths[..., 2:] = (5 + weather + 0.1 * (made.paths[..., 2:] - 5)).clip(0, 10)
    return made


def farm_env():
    return farm().env()
