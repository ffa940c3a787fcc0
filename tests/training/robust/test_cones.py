"""The worst cases that need cones, against linear programs over a fine mesh of moves."""

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.training.robust.trees import Depot, assert_both_bounds, optimum

OPEN = {"lower": (-np.inf, -np.inf), "upper": (np.inf, np.inf)}


def trained(trainer, env):
    return trainer.train(env, gap=1e-5, iterations=200)


@pytest.mark.parametrize(
    ("spec", "order"),
    [
        (Depot(("cost", "cost"), 2, **OPEN), 2),
        (Depot(("cost", "cost"), 3, **OPEN), 5),
        (Depot(("cost", "nowhere"), 4, lower=(0.45, 0), upper=(1.55, 2)), 1.5),
    ],
)
@pytest.mark.sweep
def test_both_bounds_close_at_the_orders_between(spec, order):
    policy = trained(sg.NestedDistanceDDP(radius=0.4, order=order), spec.env())
    expected = optimum(spec, lambda t, x: spec.lines(x, 1.5), path_radius=0.4, order=order)
    assert_both_bounds(policy, expected, 2e-5)


def buy(s):
    bought = s.control("bought", 2, lower=0, upper=1)
    s.require(cp.sum(bought) == 1)
    s.minimize(s.uncertain("price", 2) @ bought)


@pytest.mark.parametrize("order", [1.2, 2, 10])
def test_equal_stages_share_the_radius_equally(order):
    # Each of 3 stages splits its order, and then faces a rise of 0.3 / 3 ** (1 / order).
    env = sg.ProblemEnv(sg.Problem(buy, horizon=4), sg.Independent([[[1, 1]]] * 4))
    policy = trained(sg.NestedDistanceDDP(radius=0.3, order=order, best_in_sample=True), env)
    assert_both_bounds(policy, 4 + 3 * 0.5 * 0.3 / 3 ** (1 / order), 2e-5)
    assert policy.decide(1, [], [0.8, 1.1]).values["bought"] == pytest.approx([0.5] * 2, abs=1e-4)


@pytest.mark.parametrize(
    ("stated", "plain"),
    [
        (lambda x: cp.square(x - 1), lambda x: (x - 1) ** 2),
        (lambda x: cp.exp(2 * x - 2) - 2 * x, lambda x: np.exp(2 * x - 2) - 2 * x),
        (lambda x: cp.power(cp.abs(x - 1), 1.7, approx=False), lambda x: abs(x - 1) ** 1.7),
    ],
)
@pytest.mark.sweep
def test_both_bounds_close_under_a_convex_moment_of_costs(stated, plain):
    spec = Depot(("cost", "nowhere"), 2, lower=(0, 1), upper=(2, 1))
    spec.samples[:, :, 1] = 1
    most = plain(spec.samples[:, :, 0]) @ spec.mass + 0.05
    trainer = sg.WassersteinDDP(radius=0.5, moments=lambda t, v: stated(v["seen"][0]) <= most[t])
    options = {"points": lambda t, sample: spec.lines(sample, 1.2, [0]), "radii": [0.5] * 3}
    expected = optimum(spec, moments=lambda t, x: plain(x.T[:1]) - most[t], **options)
    assert_both_bounds(trained(trainer, spec.env()), expected, 2e-5)
    assert expected < optimum(spec, **options) - 0.01


def smoothing(upper, cost=cp.square):
    def stage(s):
        made = s.control("made", lower=0, upper=2)
        short = s.variable("short", lower=0)
        s.require(made + short >= s.uncertain("demand", lower=0, upper=upper))
        s.minimize(cp.square(made) + 3 * cost(short))

    return sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Independent([[[0]], [[1]]]))


def test_a_convex_stage_s_worst_case():
    # A demand d up to 8 / 3 costs 0.75 d², or with linear shortage 3 d - 2.25 from 1.5 on.
    for trainer, env, expected in [
        (sg.RobustDDP(), smoothing(2), 3.0),
        (sg.NestedDistanceDDP(radius=0.5), smoothing(None), 0.75 * 1.5**2),
        (sg.WassersteinDDP(radius=0.5), smoothing(2), (0.75 + 3) / 2),
        (sg.WassersteinDDP(radius=0.5), smoothing(None, cp.sum), 1 + 0.5 * 3),
    ]:
        assert_both_bounds(trained(trainer, env), expected)
    with pytest.raises(ValueError, match=r"cannot derive.*'demand'.*under a square"):
        trained(sg.WassersteinDDP(radius=0.5), smoothing(None))
