from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym import budget
from sddpgym.sddp.stopping import History
from sddpgym.training.validation.radius import best_beyond_noise
from tests.problems import shop_env


def test_a_rival_must_lead_by_more_than_its_standard_error():
    first, noisy, steady = np.zeros(4), np.array([-9, 5, -9, 5]), np.array([-1, -1.2, -1, -1.2])
    assert best_beyond_noise(np.array([first, noisy, first])) == 0
    assert best_beyond_noise(np.array([first, noisy, steady])) == 2


@pytest.mark.parametrize(("last_mean", "multiple"), [(1, 0.5), (-6, 1.5)])
def test_the_radius_grows_where_the_past_misleads(last_mean, multiple):
    def gamble(s):
        stake = s.state("stake", lower=0, upper=1, initial=0)
        s.maximize(cp.sum(cp.multiply(s.uncertain("gain"), stake.start)))

    # On the first two blocks the gain is 1 with a standard error of 8 / √60, about 1. So only
    # the largest radius keeps from staking on the third.
    gains = np.repeat([1, 1, last_mean], 30) + np.resize([8, -8], 90)
    paths = sg.Trajectories(np.column_stack([np.zeros(90), gains])[:, :, None])
    policy = sg.DDRSDDP().train(sg.ProblemEnv(sg.Problem(gamble, horizon=2), paths), iterations=3)
    assert policy.settings["radius"] == pytest.approx(multiple / np.sqrt(90))


def test_too_few_paths_get_half_a_standard_error():
    settings = sg.DDRSDDP(bandwidth=1e9).train(shop_env(count=4), iterations=2).settings
    assert (settings["radius"], settings["radius_folds"]) == pytest.approx((0.25, 0))


def test_the_policy_is_the_one_that_its_radius_gives():
    env = shop_env(count=12)
    tuned = sg.DDRSDDP().train(env, iterations=6, seed=3)
    given = sg.DDRSDDP(radius=tuned.settings["radius"]).train(env, iterations=6, seed=3)
    assert tuned.settings["radius_folds"] == 3
    assert list(tuned.history["lower"]) == list(given.history["lower"])


@pytest.mark.parametrize(
    ("limits", "folds", "iterations"),
    [
        # A fold is 3 trials of 20 iterations, or of as many as the run itself may have.
        ({"seconds": 200}, 1, 200 - 67),
        ({"seconds": 27}, 0, 27 - 3),
        ({"seconds": 27, "iterations": 1000}, 0, 27 - 3),
        # These end by another limit, so the clock has no say, though the tuning takes most of it.
        ({"seconds": 55, "iterations": 5}, 3, 5),
        ({"seconds": 300, "gap": 10}, 3, 4),
    ],
)
def test_tuning_takes_a_third_of_the_time_at_most_if_time_ends_the_run(
    monkeypatch, limits, folds, iterations
):
    ticks, add = [], History.add
    monkeypatch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: len(ticks)))
    monkeypatch.setattr(History, "add", lambda *given: (ticks.append(1), add(*given)))
    policy = sg.DDRSDDP().train(shop_env(count=9, horizon=2), **limits)
    assert (policy.settings["radius_folds"], len(policy.history)) == (folds, iterations)
