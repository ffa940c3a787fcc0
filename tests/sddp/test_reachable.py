import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import RandomProblem

PRODUCTS = 5


def reachable(env):
    return sg.SDDP().train(env, iterations=1)._decisions.graph.reachable


def rows(points):
    return sorted(map(tuple, np.round(points, 9)))


def test_a_box_grows_by_what_each_stage_can_add():
    def tank(s):
        level = s.state("level", lower=0, upper=10, initial=4)
        s.require(
            level.end == level.start + s.uncertain("rain") - s.control("use", lower=0, upper=2)
        )
        s.minimize(level.end)

    env = sg.ProblemEnv(sg.Problem(tank, horizon=5), sg.Independent([[[1.0], [2.5]]] * 5))
    found = [rows(each.vertices) for each in reachable(env)]
    assert found == [[(3,), (6.5,)], [(2,), (9,)], [(1,), (10,)], [(0,), (10,)]]


def test_wealth_is_held_by_a_simplex_that_grows_with_the_best_return():
    def invest(s):
        held = s.state("held", 9, lower=0, initial=np.full(9, 1 / 9))
        s.require(cp.sum(held.end) == s.uncertain("growth", 9) @ held.start)
        s.maximize(cp.sum(held.end) * s.last)

    paths = np.random.default_rng(0).uniform(0.8, 1.3, (6, 4, 9))
    first, second, third = reachable(
        sg.ProblemEnv(sg.Problem(invest, horizon=4), sg.Trajectories(paths))
    )
    wealth = paths[:, 0].mean(axis=1).max() * np.cumprod([1, paths[:, 1].max(), paths[:, 2].max()])
    for found, most in zip((first, second, third), wealth, strict=True):
        assert rows(found.vertices) == rows(most * np.eye(10, 9))


def arriving(unit):
    """Stock and an order on its way, of which the next stage sees only the sum."""

    def stage(s):
        stock = s.state("stock", PRODUCTS, lower=0, upper=20)
        order = s.state("order", PRODUCTS, lower=0, upper=6 * unit)
        lost, waste = (s.variable(name, PRODUCTS, lower=0) for name in ("lost", "waste"))
        demand = s.uncertain("demand", PRODUCTS)
        s.require(stock.end == stock.start + order.start / unit + lost - waste - demand)
        s.minimize(cp.sum(order.end / unit + 0.3 * stock.end + 4 * lost))

    return stage


def one_product(demands):
    """The least mean cost by dynamic programming, which is exact for whole demands."""
    later = np.zeros(27)
    for stage in demands[::-1]:
        costs = [
            [
                min(
                    order + 0.3 * kept + 4 * max(kept + demand - start, 0) + later[kept + order]
                    for kept in range(21)
                    for order in range(7)
                )
                for demand in stage
            ]
            for start in range(27)
        ]
        later = np.mean(costs, axis=1)
    return later[0]


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e6])
@pytest.mark.sweep
def test_ten_states_of_which_five_sums_matter_get_a_certified_bound(unit):
    paths = np.random.default_rng(0).integers(0, 9, (12, 6, PRODUCTS))
    env = sg.ProblemEnv(sg.Problem(arriving(unit), horizon=6), sg.Trajectories(paths.astype(float)))
    optimum = sum(one_product(paths[:, :, k].T) for k in range(PRODUCTS))
    for iterations, gap in ((2, 1.0), (100, 0.03)):
        bounds = sg.SDDP().train(env, iterations=iterations).bounds
        assert bounds.certified
        assert bounds.lower <= optimum <= bounds.upper
        assert bounds.gap < gap
    found = reachable(env)[2]
    assert (len(found.vertices), len(found.unseen)) == (2**PRODUCTS, PRODUCTS)


def test_a_state_without_limit_has_no_polytope():
    assert not any(len(each.vertices) for each in reachable(RandomProblem(0).env()))


@pytest.mark.parametrize("trainer", [sg.SDDP(), sg.DDSDDP(), sg.DDRSDDP(radius=0.2)])
@pytest.mark.parametrize(
    ("problem", "data"), [("Portfolio", "french10"), ("Inventory", "restaurant")]
)
@pytest.mark.slow
def test_the_real_portfolio_and_restaurant_are_certified(real_data, problem, data, trainer):
    real_data(data)
    bounds = trainer.train(gym.make(f"sddpgym/{problem}-v0", data=data), iterations=20).bounds
    assert bounds.certified
    assert np.isfinite(bounds.gap)


def test_no_polytope_is_sought_for_many_bounded_states(monkeypatch):
    def tanks(s):
        level = s.state("level", 12, lower=0, upper=10, initial=4)
        s.require(level.end <= level.start + s.uncertain("rain", 12))
        s.maximize(cp.sum(level.end))

    monkeypatch.setattr("sddpgym.sddp.reachable._Reach", None)
    env = sg.ProblemEnv(sg.Problem(tanks, horizon=3), sg.Trajectories(np.ones((2, 3, 12))))
    assert [len(each.vertices) for each in reachable(env)] == [0, 0]
