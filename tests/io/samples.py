"""A small policy of every kind, and ways to tell whether two policies are the same."""

import functools

import gymnasium as gym
import numpy as np

import sddpgym as sg
from tests import forecastable
from tests.problems import RandomProblem, demand_paths, shop_env, thrifty_env
from tests.sddp import test_integer as integer
from tests.sddp.test_conic import curved
from tests.sddp.test_continuous import CASES
from tests.tiny_farm import TinyFarm


class MeanExcess(sg.Risk):
    """A user's own: the mean plus a share of the mean excess over it."""

    def __init__(self, share=0.5):
        self.share = share

    def assess(self, weights, costs, outcomes):
        above = costs > weights @ costs
        worst = weights * (1 + self.share * (above - weights @ above))
        return worst @ costs, worst


def total(observed):
    return observed.sum()


def chain_env():
    rng = np.random.default_rng(0)
    values = [rng.uniform(0.5, 1.5, (2, 3)) for _ in range(3)]
    switching = [[0.8, 0.2], [0.3, 0.7]]
    return RandomProblem(1).env(sg.MarkovChain(values, [[[0.5, 0.5]], switching, switching]))


def buyer_env():
    def stage(s):
        stock = s.state("stock", lower=0, upper=4, initial=0)
        bought = s.control("bought", lower=0, upper=3)
        s.require(stock.end == stock.start + bought - 1)
        s.minimize(s.uncertain("price", lower=0, upper=6) @ bought)

    return sg.ProblemEnv(
        sg.Problem(stage, horizon=3), sg.Trajectories(demand_paths(4, 3)[..., :1] / 10)
    )


def mean_at_most_50(t, values):
    return [values["demand"] <= 50]


def built_in(name, **options):
    return lambda: gym.make(f"sddpgym/{name}-v0", horizon=3, paths=8, **options).unwrapped


def cuts(trainer, **options):
    return lambda env: getattr(sg, trainer)(**options).train(env, iterations=5)


def under(risk, *arguments, **options):
    return lambda env: cuts("DDSDDP", risk=getattr(sg, risk)(*arguments, **options))(env)


def rule(trainer, **options):
    return lambda env: getattr(sg, trainer)(**options).train(env)


OWN = {"features": total, "risk": MeanExcess()}
# By name: how to make the environment, and how to train on it.
SAMPLES = {
    "sddp": (shop_env, cuts("SDDP")),
    "one stage": (lambda: shop_env(horizon=1), cuts("DDSDDP")),
    "chain, maximised": (chain_env, lambda env: sg.SDDP(solver="highs").train(env, gap=0.1)),
    "kernel": (built_in("Hydrothermal"), cuts("DDRSDDP", features="pca")),
    "shares": (built_in("Portfolio"), cuts("DDSDDP")),
    "learnt metric": (forecastable.lake_env, cuts("DDSDDP", features="forecast")),
    "lags": (forecastable.lake_env, cuts("ARSDDP", lags=2)),
    "lags and prices": (forecastable.market_env, cuts("ARSDDP", risk=sg.CVaR(tail=0.5))),
    "moving outcomes": (forecastable.farm_env, cuts("ARSDDP", lags=2, written_out=3)),
    "mpc with lags": (lambda: forecastable.lake_env(80, (0.1, 0.8)), rule("MPC")),
    "regimes": (shop_env, cuts("HMMSDDP", regimes=2)),
    "own": (shop_env, cuts("DDSDDP", **OWN)),
    "cvar": (shop_env, under("CVaR", tail=0.3, weight=0.5)),
    "polyhedral": (shop_env, under("ChiSquared", 0.3, polyhedral=True)),
    "wasserstein": (shop_env, under("Wasserstein", 5, norm=np.inf)),
    "worst case": (shop_env, under("WorstCase")),
    "entropic": (shop_env, under("Entropic", 0.01)),
    "box": (shop_env, cuts("RobustDDP")),
    "ball": (shop_env, cuts("WassersteinDDP", radius=3)),
    "moments": (shop_env, cuts("WassersteinDDP", radius=3, moments=mean_at_most_50)),
    "ball on costs": (buyer_env, cuts("WassersteinDDP", radius=0.3)),
    "nested": (shop_env, cuts("NestedDistanceDDP", radius=3)),
    "steered": (buyer_env, cuts("NestedDistanceDDP", radius=0.3, order=1, best_in_sample=True)),
    "searched": (built_in("Portfolio"), cuts("WassersteinDDP", relative_radius=0.1)),
    "ball around a kernel": (
        built_in("Inventory"),
        cuts("WassersteinDDP", radius=3, around="kernel"),
    ),
    "ball around a forecast": (
        forecastable.lake_env,
        cuts("NestedDistanceDDP", relative_radius=0.1, around="forecast"),
    ),
    "moved outcomes": (forecastable.farm_env, cuts("RobustDDP", deviation=1, written_out=3)),
    "multiple cuts": (shop_env, cuts("SDDP", multicut=True)),
    "penalty": (thrifty_env, cuts("SDDP")),
    "fences": (thrifty_env, cuts("SDDP", recourse="cuts")),
    "written out": (lambda: TinyFarm().env(), cuts("DDRSDDP", radius=0.3, representatives=2)),
    "integer": (lambda: integer.env_of(integer.SPECS["mixed"]), cuts("SDDP", cuts="augmented")),
    "conic": (lambda: curved("exponential", 1).env(), cuts("SDDP")),
    "partition": (CASES["demand"][0], cuts("SDDP")),
    "exact": (CASES["price"][0], cuts("SDDP", cuts="exact")),
    "pathwise on v1": (
        lambda: gym.make("sddpgym/WindStorage-v1", horizon=2, paths=9).unwrapped,
        lambda env: sg.Pathwise(layers=(4,), envs=1).train(env, steps=1),
    ),
    "network": (shop_env, lambda env: sg.PPO(layers=(4, 4)).train(env, steps=100)),
    "mpc": (shop_env, rule("MPC")),
    "mpc on a law": (chain_env, rule("MPC", lookahead=1)),
    "myopic": (shop_env, rule("Myopic")),
    "bids": (built_in("WindStorage"), rule("BidForecast")),
    "equal weights": (built_in("Portfolio"), rule("EqualWeights")),
    "base stock": (built_in("Inventory", products=1), rule("BaseStock")),
}


@functools.cache
def sample(name):
    """An environment, a policy for it, and the arguments that loading the policy needs."""
    make, train = SAMPLES[name]
    env = make()
    return env, train(env), OWN if name == "own" else {}


def actions(policy, env):
    """The actions along one episode, on observations a little off those of the data."""
    observation, _ = env.reset(seed=0)
    nudge = np.append(1.0, np.full(len(observation) - 1, 0.97))
    memory, taken = None, []
    for _ in range(env.problem.horizon):
        action, memory = policy.predict(observation * nudge, memory)
        observation = env.step(action)[0]
        taken.append(action)
    return np.array(taken)
