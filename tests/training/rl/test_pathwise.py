import importlib.util

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats

import sddpgym as sg
from sddpgym.envs.episodes import Episodes
from sddpgym.training.rl.run import Run
from tests.problems import RandomProblem, demand_paths, shop_env, thrifty_env

pytestmark = pytest.mark.filterwarnings("ignore:.* was trained on")

ENVS = {
    "shop": lambda: shop_env(discount=0.8),
    "broken constraints": thrifty_env,
    "uncertain coefficients": lambda: RandomProblem(1).env(),
    "hydrothermal": lambda: gym.make("sddpgym/Hydrothermal-v1", horizon=3, paths=9).unwrapped,
    "portfolio": lambda: gym.make("sddpgym/Portfolio-v0", horizon=3, paths=9).unwrapped,
    "inventory": lambda: gym.make("sddpgym/Inventory-v0", horizon=3, paths=9).unwrapped,
    "wind": lambda: gym.make("sddpgym/WindStorage-v0", horizon=3, paths=9).unwrapped,
}


@pytest.mark.parametrize("case", ENVS)
@pytest.mark.sweep
def test_the_gradient_of_the_weights_is_that_of_finite_differences(case, monkeypatch):
    env, runs = ENVS[case](), []
    monkeypatch.setattr(Run, "policy", lambda run, _: runs.append(run))
    sg.Pathwise(layers=(6,), envs=1, action_map=False).train(env, steps=1)
    (run,), rng = runs, np.random.default_rng(0)
    paths = env.draw(rng, 5)
    for layer in run.layers:
        layer.data, layer.grad = torch.tensor(rng.normal(0, 0.04, layer.shape)), None

    def cost():
        network, episodes, total = run._network(), Episodes(env.dynamics), 0.0
        observations = episodes.start(paths)
        for _ in range(env.problem.horizon):
            step = episodes.step(network(observations))
            observations, total = step.observations, total - step.rewards.mean()
        return total / run._cost_unit

    run.backward(run.forward(paths), pull=0.0)
    for layer in run.layers:
        direction, step = torch.tensor(rng.normal(size=layer.shape)), 1e-6
        layer.data += step * direction
        above = cost()
        layer.data -= 2 * step * direction
        slope = (above - cost()) / (2 * step)
        layer.data += step * direction
        assert slope != 0
        assert float((layer.grad * direction).sum()) == pytest.approx(slope, rel=1e-3)


def newsvendor(s):
    stock = s.state("stock", lower=0, upper=200, initial=0)
    demand = s.uncertain("demand", lower=0, upper=200)
    sold = s.variable("sold", lower=0)
    order = s.control("order", lower=0, upper=0 if s.last else 200)
    s.require(stock.end == order, sold <= stock.start, sold <= demand)
    s.maximize(4 * sold - order)


@pytest.mark.floors
def test_it_finds_the_newsvendor_s_quantile_and_the_policy_is_saved(tmp_path):
    demand = stats.uniform(20, 100)
    source = sg.Simulator(lambda rng, n: demand.rvs((n, 2, 1), random_state=rng))
    env = sg.ProblemEnv(sg.Problem(newsvendor, horizon=2), source)
    sg.Pathwise(layers=(8,)).train(env, steps=15_000).save(tmp_path / "p")
    policy = sg.load(tmp_path / "p")
    order = env.step(policy.predict(env.reset(seed=0)[0])[0])[4]["values"]["order"]
    assert order == pytest.approx(demand.ppf(3 / 4), abs=6)
    assert list(policy.history) == ["steps", "seconds", "validation"]


def test_an_action_that_the_step_flattens_is_called_back():
    """Any order above 10 is cut to 10, so at the action 0, which asks for 50, no gradient flows."""

    def lorry(s):
        stock = s.state("stock", lower=0, upper=1000, initial=0)
        order, need = s.control("order", lower=0, upper=100), s.uncertain("need")
        s.require(order <= 10, stock.end == stock.start + order)
        s.minimize(cp.abs(order - need))

    env = sg.ProblemEnv(sg.Problem(lorry, horizon=1), sg.Trajectories(np.full((5, 1, 1), 4.0)))
    policy = sg.Pathwise(action_map=False, envs=2, layers=(4,)).train(env, steps=600)
    assert policy.history["validation"].iloc[0] == pytest.approx(6)
    assert policy.history["validation"].min() < 0.5


@pytest.mark.slow
def test_it_comes_close_to_sddp_on_unseen_paths_and_the_report_says_what_it_knew():
    env = shop_env(count=60)
    players = {
        "Pathwise": sg.Pathwise().train(env, steps=50_000),
        "SDDP": sg.SDDP().train(env, iterations=50),
        "PPO": sg.PPO().train(env, steps=1),
    }
    report = sg.evaluate(players, env.with_source(sg.Trajectories(demand_paths(200, seed=1))))
    means = report.totals.mean()
    assert means["Pathwise"] < 1.03 * means["SDDP"]
    assert "Pathwise used the problem's model" in report.notes[-1]
    assert "PPO learned from rewards alone" in report.notes[-1]


def test_the_seed_alone_decides():
    first, again, other = (
        sg.Pathwise(envs=2).train(shop_env(), steps=200, seed=seed).history["validation"].tolist()
        for seed in (5, 5, 6)
    )
    assert first == again != other


def test_integer_and_curved_problems_are_sent_to_ppo():
    def whole(s):
        x = s.state("x", lower=0, upper=9, initial=0)
        s.require(x.end == s.control("u", lower=0, upper=9, integer=True))
        s.minimize(s.uncertain("price") @ x.end)

    integer = sg.ProblemEnv(sg.Problem(whole, horizon=2), sg.Trajectories(np.ones((3, 2, 1))))
    curved = gym.make("sddpgym/Portfolio-v0", horizon=2, paths=6, utility="exact-log")
    for env, words in [(integer, "integer decisions"), (curved, "a curved function")]:
        with pytest.raises(ValueError, match=f"{words}. Use sddpgym.PPO"):
            sg.Pathwise().train(env)


def test_without_its_optimiser_the_extra_is_named(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: n != "pytorch_optimizer" and find(n))
    sg.PPO()
    with pytest.raises(ImportError, match=r"Pathwise needs pytorch_optimizer.*\.\[rl\]"):
        sg.Pathwise()
