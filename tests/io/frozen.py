"""The environments and trainers behind the files in `version-1/`. This module never changes.

It is a program written against sddpgym 0.1.0, and it imports nothing from other tests. A checkpoint
resumes only on the very numbers that it was made with, so a test that fails here is mended in the
package. `version-1/make.py` is the script that made the files.

Costs and data are irregular numbers, so that few decisions tie.
"""

import random
from dataclasses import dataclass, field

import cvxpy as cp
import gymnasium as gym
import numpy as np
from scipy import stats

import sddpgym as sg


def numbers(seed, low, high, *shape):
    """Uniform numbers to three decimals, from a generator whose stream Python promises to keep."""
    draw = random.Random(seed).random
    flat = [round(low + (high - low) * draw(), 3) for _ in range(np.prod(shape))]
    return np.reshape(flat, shape)


def shop(count=5, horizon=3):
    """Two products with lost sales, at prices that rise."""

    def stage(s):
        stock = s.state("stock", 2, lower=0, upper=100, initial=[3, 1])
        demand = s.uncertain("demand", 2, lower=0, upper=60)
        order = s.control("order", 2, lower=0, upper=[37, 41])
        lost = s.variable("lost", 2, lower=0, upper=60)
        s.require(stock.end == stock.start + order + lost - demand, name="balance")
        s.minimize(
            buying=(np.array([3.1, 2.3]) + 0.47 * s.t) @ order,
            losing=np.array([10.7, 8.9]) @ lost,
            holding=np.array([0.53, 0.37]) @ stock.end,
        )

    paths = numbers(1, 0, 60, count, horizon, 2)
    return sg.ProblemEnv(sg.Problem(stage, horizon=horizon, discount=0.95), sg.Trajectories(paths))


def thrifty():
    """No lost sales and a small lorry, so that some states have no feasible move."""

    def stage(s):
        stock = s.state("stock", 2, lower=0, upper=40, initial=5)
        demand = s.uncertain("demand", 2, lower=0, upper=12)
        order = s.control("order", 2, lower=0, upper=14)
        s.require(stock.end == stock.start + order - demand, cp.sum(order) <= 14)
        s.minimize(np.array([1.13, 0.91]) @ order + np.array([2.3, 3.1]) @ stock.end)

    demands = [[[1, 2]], [[2, 3], [6, 4]], [[12, 7], [1, 1], [3, 11]], [[10, 12], [2, 0]]]
    return sg.ProblemEnv(sg.Problem(stage, horizon=4), sg.Independent(demands))


def trader():
    """A maximum on a Markov chain, with uncertainty in a cost, a coefficient and a right side."""

    def stage(s):
        held = s.state("held", lower=0, upper=6, initial=2)
        price, kept, found = (s.uncertain(name) for name in ("price", "kept", "found"))
        sold = s.control("sold", lower=0, upper=2.6)
        wasted = s.variable("wasted", lower=0)
        s.require(held.end == cp.multiply(kept, held.start) + found - sold - wasted)
        s.maximize(price @ sold - cp.sum(0.07 * held.end + 0.31 * wasted))

    values = numbers(2, 0.5, 1.5, 3, 2, 3)
    switching = [[0.8, 0.2], [0.3, 0.7]]
    chain = sg.MarkovChain(list(values), [[[0.5, 0.5]], switching, switching])
    return sg.ProblemEnv(sg.Problem(stage, horizon=3, discount=0.9), chain)


def buyer():
    """Uncertainty in the costs alone."""

    def stage(s):
        stock = s.state("stock", lower=0, upper=4, initial=0)
        bought = s.control("bought", lower=0, upper=2.7)
        s.require(stock.end == stock.start + bought - 1)
        s.minimize(s.uncertain("price", lower=0, upper=6) @ bought + 0.11 * cp.sum(stock.end))

    return sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Trajectories(numbers(3, 1, 5, 4, 3, 1)))


def bidder():
    """A commitment that is paid at the price of the stage before, and a small battery."""

    def stage(s):
        stored = s.state("stored", lower=0, upper=3, initial=1)
        bid = s.commitment("bid", lower=0, upper=10)
        price, wind = s.uncertain("price", lower=0), s.uncertain("wind", lower=0)
        short, spilled = s.variable("short", lower=0), s.variable("spilled", lower=0)
        s.require(stored.end == 0.93 * stored.start + wind + short - spilled - bid.start)
        fines = 2.1 * s.previous(price) @ short + cp.sum(3.7 * short + 0.13 * spilled)
        s.maximize((-0.17 * cp.sum(bid.end) if s.last else price @ bid.end) - fines)

    paths = np.concatenate([numbers(4, 10, 60, 4, 3, 1), numbers(5, 0, 10, 4, 3, 1)], axis=2)
    return sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Trajectories(paths))


WHOLE_DEMANDS = [[[2.0]], [[1.0], [6.0]], [[2.0], [7.0]]]


def plants():
    """Binary states: two units that cost something to start and to run."""

    def stage(s):
        on = s.state("on", 2, lower=0, upper=1, integer=True)
        made, started = s.variable("made", 2, lower=0), s.variable("started", 2, lower=0)
        bought = s.variable("bought", lower=0)
        s.require(
            made <= cp.multiply([5, 4], on.end),
            made >= cp.multiply([3, 1.5], on.end),
            started >= on.end - on.start,
            cp.sum(made) + bought >= s.uncertain("demand"),
            cp.sum(made) <= 2 + 3.5 * cp.sum(on.start),
        )
        running = np.array([1.1, 1.9]) @ made + np.array([3.2, 2.7]) @ on.end
        s.minimize(np.array([7.3, 2.9]) @ started + running + 6.7 * cp.sum(bought))

    return sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Independent(WHOLE_DEMANDS))


def lots():
    """A continuous stock that is bought in lots of 3, with a charge for each order."""

    def stage(s):
        stock = s.state("stock", lower=0, upper=8)
        count = s.control("lots", lower=0, upper=3, integer=True)
        ordering = s.variable("ordering", lower=0, upper=1, integer=True)
        lost = s.variable("lost", lower=0)
        s.require(stock.end == stock.start + 3 * count + lost - 0.9 * s.uncertain("demand"))
        s.require(count <= 3 * ordering)
        s.minimize(cp.sum(2.1 * count + 4.7 * ordering + 4.3 * lost + 0.71 * stock.end))

    return sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Independent(WHOLE_DEMANDS))


def curved():
    """A second-order, an exponential and a power cone."""

    def stage(s):
        level = s.state("level", lower=0, upper=8, initial=2)
        used = s.control("used", lower=0.1, upper=5)
        spilled = s.variable("spilled", lower=0)
        s.require(level.end == level.start + s.uncertain("inflow") - used - spilled)
        gain = 3.1 * cp.log(used) + 1.3 * cp.power(used, 0.7, approx=False)
        s.minimize(cp.sum(0.23 * cp.square(level.end - 3) + 0.9 * spilled - gain) + 20)

    inflows = sg.Independent(list(numbers(6, 0.5, 3, 3, 2, 1)))
    return sg.ProblemEnv(sg.Problem(stage, horizon=3), inflows)


def vendor():
    """A newsvendor whose demand has a continuous law."""

    def stage(s):
        papers = s.state("papers", lower=0, upper=200)
        sold = s.variable("sold", lower=0)
        s.require(sold <= papers.start, sold <= s.uncertain("demand"))
        s.maximize(cp.sum(3.1 * sold - 1.07 * papers.end))

    laws = sg.Distributions([[0], [stats.uniform(20, 60)]])
    return sg.ProblemEnv(sg.Problem(stage, horizon=2), laws)


def built_in(name, paths, **options):
    data = sg.Trajectories(paths)
    return gym.make(f"sddpgym/{name}-v0", data=data, split="all", **options).unwrapped


def farm():
    paths = np.concatenate([numbers(7, 5, 60, 4, 3, 2), numbers(8, 0, 10, 4, 3, 2)], axis=2)
    losses = {"retention": [0.99], "charge_efficiency": [0.95], "discharge_efficiency": [0.9]}
    return built_in("WindStorage", paths, capacity=10, storage=[3], **losses)


def sharing_farm():
    """The farm with a problem that offers its bids as shares: only so does a file hold a slice."""

    def stage(s):
        stored = s.state("stored", lower=0, upper=3)
        bid = s.state("bid", 2, lower=0, upper=10, shares=True, settle="high")
        price, wind = s.uncertain("price", 2), s.uncertain("wind", 2)
        short = s.variable("shortfall", 2, lower=0)
        s.require(cp.sum(bid.end) <= 10, short >= bid.start - wind)
        fine = cp.sum(33 * short + 0.4 * (stored.end + s.previous(price)))
        s.maximize(price @ bid.end - fine)

    env = farm()
    sg.ProblemEnv.__init__(env, sg.Problem(stage, horizon=3), env.source)
    return env


def portfolio():
    return built_in("Portfolio", numbers(9, 0.9, 1.15, 4, 3, 2))


def warehouse():
    return built_in("Inventory", numbers(10, 2, 12, 6, 3, 1))


class MeanExcess(sg.Risk):
    """A user's own risk: the mean plus half of the mean excess over it."""

    def assess(self, weights, costs, outcomes):
        above = costs > weights @ costs
        worst = weights * (1 + 0.5 * (above - weights @ above))
        return worst @ costs, worst


def total(observed):
    return observed.sum()


def mean_at_most_50(t, values):
    return [values["demand"] <= 50]


@dataclass(frozen=True)
class Case:
    """How `<name>.policy` was trained, and `<name>.checkpoint` too if `resumable`."""

    env: object
    trainer: object
    """A function that makes it, since the RL trainers need an extra."""
    limits: dict = field(default_factory=dict)
    resumable: bool = False
    own: dict = field(default_factory=dict)
    """What `load` needs again."""


def cuts(env, trainer, *, resumable=False, iterations=5, **options):
    own = {name: options[name] for name in OWN if options.get(name) is OWN[name]}
    return Case(env, lambda: trainer(**options), {"iterations": iterations}, resumable, own)


def run(env, trainer, **options):
    return cuts(env, trainer, resumable=True, **options)


def agent(name):
    return Case(shop, lambda: getattr(sg, name)(layers=(4, 4), envs=2), {"steps": 150}, True)


OWN = {"features": total, "risk": MeanExcess()}
SEED = 3
CASES = {
    "sddp": run(shop, sg.SDDP),
    "chain": run(trader, sg.SDDP, solver="highs"),
    "kernel": run(shop, sg.DDSDDP, features="pca"),
    "chi-squared": run(shop, sg.DDRSDDP, passes=2),
    "regimes": run(lambda: shop(count=8), sg.HMMSDDP, regimes=2, radius=0.2),
    "own-code": run(shop, sg.DDSDDP, **OWN),
    "cvar": cuts(shop, sg.SDDP, risk=sg.CVaR(tail=0.3, weight=0.5)),
    "total-variation": cuts(shop, sg.SDDP, risk=sg.TotalVariation(0.15)),
    "wasserstein-risk": cuts(shop, sg.SDDP, risk=sg.Wasserstein(5, norm=np.inf)),
    "worst-case": cuts(shop, sg.SDDP, risk=sg.WorstCase()),
    "entropic": cuts(shop, sg.SDDP, risk=sg.Entropic(0.01)),
    "box": run(shop, sg.RobustDDP),
    "ball": run(shop, sg.WassersteinDDP, radius=3),
    "ball-on-costs": run(buyer, sg.WassersteinDDP, radius=0.3),
    "moments": run(shop, sg.WassersteinDDP, radius=3, moments=mean_at_most_50),
    "nested": run(shop, sg.NestedDistanceDDP, radius=3),
    "nested-order-1": run(buyer, sg.NestedDistanceDDP, radius=0.3, order=1),
    "best-in-sample": cuts(buyer, sg.NestedDistanceDDP, radius=0.3, order=1, best_in_sample=True),
    "quasi-multicut": run(shop, sg.SDDP, search="quasi", multicut=True),
    "explore": run(shop, sg.SDDP, search="explore"),
    "proximal": run(shop, sg.SDDP, proximal=0.5),
    "groups": run(lambda: shop(count=40), sg.SDDP, cuts="partition"),
    "penalty": run(thrifty, sg.SDDP, search="gap", lipschitz=0.5, iterations=25),
    "feasibility-cuts": run(thrifty, sg.SDDP, search="nonsequential", recourse="cuts"),
    "commitment": run(bidder, sg.DDRSDDP, radius=0.3),
    "representatives": cuts(bidder, sg.DDSDDP, representatives=2),
    "binary": run(plants, sg.SDDP),
    "mixed-integer": run(lots, sg.SDDP, cuts="augmented"),
    "conic": run(curved, sg.SDDP),
    "continuous": run(vendor, sg.SDDP),
    "exact": run(vendor, sg.SDDP, cuts="exact"),
    "shares": cuts(portfolio, sg.DDSDDP),
    "ppo": agent("PPO"),
    "sac": agent("SAC"),
    "td3": agent("TD3"),
    "mpc": Case(shop, sg.MPC),
    "mpc-on-a-law": Case(trader, lambda: sg.MPC(lookahead=1)),
    "myopic": Case(shop, sg.Myopic),
    "bid-forecast": Case(farm, sg.BidForecast),
    "bids-as-shares": Case(sharing_farm, sg.BidForecast),
    "equal-weights": Case(portfolio, sg.EqualWeights),
    "base-stock": Case(warehouse, sg.BaseStock),
}
