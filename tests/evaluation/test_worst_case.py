import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.evaluation import worst_case
from tests.problems import shop_env


def idle(observation):
    return [0.0]


def example_2(paths):
    """Gao's cost |ξ₂ - ξ₃|, with a state that remembers the last value."""

    def stage(s):
        last, seen = s.state("last"), s.uncertain("seen")
        s.control("unused", lower=0, upper=1)
        s.require(last.end == seen)
        s.minimize(cp.abs(last.start - seen) if s.last else 0)

    return sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Trajectories(np.array(paths)[..., None]))


def billed(cost, upper=np.inf, maximizes=False):
    """Three stages that each cost `cost(t, values)`, on two paths of two values."""

    def stage(s):
        s.state("nothing", lower=0, upper=0)
        bill = cost(s, s.uncertain("seen", 2, lower=0, upper=upper))
        s.maximize(-bill) if maximizes else s.minimize(bill)

    paths = np.array([[[1, 1], [1, 2], [2, 1]], [[1, 1], [2, 2], [1, 1.0]]])
    return sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Trajectories(paths))


def linear(s, seen):
    return (s.t + 1) * (np.array([3, 1]) @ seen)


@pytest.fixture(params=["recursion", "local search"])
def either_search(request, monkeypatch):
    if request.param == "local search":
        monkeypatch.setattr(worst_case, "MOST_ENUMERATED", 0)


@pytest.mark.usefixtures("either_search")
def test_gao_s_example_2_gains_one_radius_blind_and_two_with_foresight():
    blind = sg.worst_case_risk(idle, example_2([[0, 0, 1], [0, 0, -1]]), radius=0.25)
    assert (blind.nominal, blind.value) == pytest.approx((1, 1.25))
    assert not blind.exact
    assert "lower estimate" in str(blind)
    knowing = sg.worst_case_risk(idle, example_2([[0, 0, 1], [0, 1e-9, -1]]), radius=0.25)
    assert knowing.value == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({}, 0.5 * 3 * (2 + 3)),
        ({"norm": np.inf}, 0.5 * 4 * (2 + 3)),
        ({"order": 1}, 0.5 * 3 * 3),
    ],
)
@pytest.mark.parametrize("maximizes", [False, True])
def test_a_linear_cost_gains_the_radius_times_the_dual_norm(options, gain, maximizes):
    found = sg.worst_case_risk(idle, billed(linear, maximizes=maximizes), radius=0.5, **options)
    sign = -1 if maximizes else 1
    assert found.nominal == pytest.approx(sign * 33.5)
    assert found.value == pytest.approx(sign * (33.5 + gain))


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({"radius": 0.5, "norm": 2}, 0.5 * np.hypot(3, 1) * (2 + 3)),
        ({"radius": 0.5, "order": 2}, 0.5 * np.hypot(6, 9)),
        ({"penalty": 4, "order": 2}, (6**2 + 9**2) / (4 * 4)),
    ],
)
def test_a_smooth_worst_case_is_approached_from_below(options, gain):
    found = sg.worst_case_risk(idle, billed(linear), sweeps=8, **options)
    assert 0.99 * gain <= found.value - found.nominal <= gain + 1e-9


@pytest.mark.usefixtures("either_search")
def test_what_a_bound_cuts_off_goes_to_the_next_axis():
    found = sg.worst_case_risk(idle, billed(linear, upper=[2.25, 9]), radius=1)
    # At each stage, one path has room for all of the radius on the dear axis and one for a quarter.
    assert found.value - found.nominal == pytest.approx((2 + 3) * (3 + 0.25 * 3 + 0.75) / 2)


@pytest.mark.parametrize("order", [1, np.inf])
def test_the_worst_law_lies_in_the_ball_and_scores_the_value(order):
    env = shop_env(count=3, horizon=3)
    policy = sg.DDSDDP().train(env, iterations=10)
    found = sg.worst_case_risk(policy, env, radius=4, order=order, sweeps=2)
    moved = env.with_source(sg.Trajectories(found.paths))
    totals = sg.evaluate({"policy": policy}, moved).totals["policy"]
    assert found.value == pytest.approx(totals @ found.probabilities)
    assert found.value > found.nominal
    nominal = sg.ScenarioTree.of(env.source).paths
    lengths = np.abs(found.paths.reshape(-1, *nominal.shape) - nominal).sum(axis=3).reshape(-1, 3)
    assert not lengths[:, 0].any()
    assert (lengths.max() if order == np.inf else found.probabilities @ lengths.sum(1)) <= 4 + 1e-9


def test_radius_zero_is_exactly_the_trained_optimum_on_a_known_law():
    env = shop_env(count=3, horizon=3)
    env = env.with_source(sg.Independent(list(env.source.values.swapaxes(0, 1))))
    policy = sg.SDDP().train(env, gap=1e-8)
    found = sg.worst_case_risk(policy, env, radius=0, order=2)
    assert found.exact
    assert found.value == pytest.approx(policy.bounds.lower)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either radius or penalty"),
        ({"radius": -1}, "radius must be"),
        ({"penalty": 1}, "finite order"),
        ({"radius": 1, "tree": sg.ScenarioTree([[0, 0]])}, "2 stages"),
        ({"radius": 1, "tree": sg.ScenarioTree(np.c_[:5001])}, "5,001 paths"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sg.worst_case_risk(idle, billed(linear), **options)
