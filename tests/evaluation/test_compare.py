import time
import warnings

import numpy as np
import pytest

import sddpgym as sg
from tests.newsvendor import Guess, Spy, kiosk_env, stocking
from tests.problems import shop_env

DEMANDS = np.array([50.0, 58, 52, 59, 51, 57])


def test_each_seed_plays_every_path_and_totals_are_their_mean():
    report = sg.compare({"a": Guess(per_seed=10)}, kiosk_env(DEMANDS), folds=3, seed=1, seeds=2)
    episodes = DEMANDS - np.array([[10], [20]])
    np.testing.assert_allclose(report.totals["a"], episodes.mean(axis=0))
    assert report.runs[["round", "seed"]].values.tolist() == [
        [k, seed] for k in range(3) for seed in (1, 2)
    ]
    row = report.table.loc["a"]
    # The worst tenth of twelve episodes is the worst one and a fifth of the next.
    assert row[["std", "median", "cvar", "regret"]].tolist() == pytest.approx(
        [episodes.std(ddof=1), np.median(episodes), (49 + 0.2 * 48) / 1.2, episodes.mean()]
    )


def test_a_lead_that_hangs_on_the_seed_is_not_clear_and_the_report_says_why():
    trainers = {"steady": Guess(level=30), "moody": Guess(level=10, per_seed=15)}
    one, two = (sg.compare(trainers, kiosk_env(DEMANDS), folds=2, seeds=n) for n in (1, 2))
    assert "is clearly better than moody" in one.verdict
    assert two.standings.loc["moody", ["standing", "could_be_best"]].tolist() == ["undecided", True]
    assert "though other seeds might do better" in two.verdict
    assert "2 seeds say too little" in two.cautions[0]


def test_a_trainer_that_ignores_the_seed_is_trained_once_a_round(monkeypatch):
    steady, other, fits = Spy(), Spy(), []
    steady.ignores_seed, fit = True, sg.MPC._fit
    monkeypatch.setattr(sg.MPC, "_fit", lambda *given: fits.append(1) or fit(*given))
    trainers = {"steady": steady, "other": other, "MPC": sg.MPC()}
    report = sg.compare(trainers, kiosk_env(DEMANDS), folds=2, seed=4, seeds=3)
    assert (len(steady.options), len(other.options), len(fits)) == (2, 6, 2)
    assert report.runs[["round", "seed", "policy"]].values.tolist() == [
        [k, seed, name] for k in range(2) for seed in (4, 5, 6) for name in trainers
    ]
    assert "The seed changes nothing for steady and MPC, so one was enough." in report.notes


def test_a_rule_that_draws_its_paths_is_trained_with_every_seed():
    env = kiosk_env(DEMANDS).with_source(sg.Simulator(lambda rng, n: rng.random((n, 1, 1))))
    report = sg.compare({"MPC": sg.MPC()}, env, seeds=2, episodes=3)
    assert [settings["seed"] for settings in report.runs["settings"]] == [0, 1]


def test_folds_widen_an_interval_by_nadeau_and_bengio_s_factor():
    env = kiosk_env([40, 20, 35, 25, 32, 28])
    folded = sg.compare({"a": Guess(0), "b": Guess(100)}, env, folds=3).differences
    plain = sg.evaluate({"a": stocking(0), "b": stocking(100)}, env).differences
    # The variance of a mean over 3 folds grows from 1/3 to 1/3 + test size / training size.
    ratio = (folded["high"] - folded["low"]) / (plain["high"] - plain["low"])
    assert ratio[0] ** 2 == pytest.approx((1 / 3 + 2 / 4) / (1 / 3))


def test_walking_forward_trains_only_on_the_past():
    spy = Spy()
    report = sg.compare({"spy": spy}, kiosk_env(np.arange(6)), walk_forward=2)
    assert spy.demands == [[0, 1], [0, 1, 2, 3]]
    np.testing.assert_allclose(report.totals["spy"], [2, 3, 4, 5])


def test_no_training_window_shares_a_period_with_a_test_window():
    paths = sg.Trajectories.from_series(np.arange(40.0)[:, None] * [1, 1], horizon=4, stride=1)
    seen = []

    class Periods:
        def train(self, env):
            seen.append(set(env.source.values.ravel()))
            return lambda observation: np.zeros(4)

    report = sg.compare({"a": Periods()}, shop_env().with_source(paths), folds=3)
    for trained_on, tested in zip(seen, np.array_split(paths.values, 3), strict=True):
        assert not trained_on & set(tested.ravel())
    assert "as much time as 10 separate ones" in str(report)


def test_every_trainer_gets_the_same_limits_and_an_overrun_is_called_out():
    class Slow:
        def train(self, env):
            time.sleep(0.6)
            return sg.SDDP().train(env, iterations=1)

    spy = Spy()
    report = sg.compare({"spy": spy, "slow": Slow()}, kiosk_env(DEMANDS), seconds=0.01, steps=7)
    assert spy.options == [{"seconds": 0.01, "steps": 7, "seed": 0, "threads": 1}]
    assert report.table.loc["slow", "training_seconds"] >= 0.6
    assert any(caution.startswith("slow took up to") for caution in report.cautions)


def test_a_trainer_that_fails_once_is_left_out_and_the_others_go_on():
    seeds = []

    class Flaky:
        def train(self, env, *, seed):
            seeds.append(seed)
            return stocking(55 if seed == 0 else np.nan)

    with pytest.warns(UserWarning, match="flaky failed with ValueError"):
        report = sg.compare({"flaky": Flaky(), "a": Guess()}, kiosk_env(DEMANDS), seeds=3)
    assert seeds == [0, 1]
    assert list(report.totals) == ["a", "hindsight"]
    assert report.failures["flaky"].endswith("may have diverged. (round 0, seed 1)")
    assert "Warning: flaky is left out." in str(report)
    with pytest.raises(ValueError, match="No policy gave a result"):
        sg.compare({"a": Guess(level=-1)}, kiosk_env(DEMANDS))


def test_a_trainer_s_warning_stands_once_in_the_report():
    class Doubtful:
        def train(self, env, *, seed):
            warnings.warn(f"Seed {seed} did not converge.", stacklevel=1)
            return stocking(0)

    report = sg.compare({"a": Doubtful()}, kiosk_env(DEMANDS), seeds=3)
    assert report.cautions == ["a: Seed 0 did not converge."]


def test_testing_on_training_paths_is_called_out():
    env = shop_env()
    with pytest.warns(UserWarning, match="trained on 8 of these 8"):
        sg.evaluate({"SDDP": sg.SDDP().train(env, iterations=2)}, env)
    with pytest.warns(UserWarning, match="trained on 2 of these 3"):
        sg.compare({"a": Guess()}, kiosk_env([1, 2]), test=kiosk_env([1, 2, 3]))


def test_tracing_both_bounds_changes_no_score():
    plain, traced = (
        sg.compare({"a": sg.DDRSDDP()}, shop_env(count=15), iterations=8, bounds=bounds)
        for bounds in (False, True)
    )
    np.testing.assert_array_equal(plain.totals, traced.totals)
    short, full = (report._details.runs["a"][0].history for report in (plain, traced))
    assert np.isinf(short["upper"]).all()
    np.testing.assert_allclose(full["lower"], short["lower"][: len(full)])
    assert np.isfinite(full["upper"].iloc[3:]).all()


def test_a_bound_that_fails_does_not_lose_the_score():
    class NoGap:
        def train(self, env, *, iterations, gap=None, **_):
            return sg.SDDP().train(env, iterations=iterations, gap=gap and -1)

    report = sg.compare({"a": NoGap()}, shop_env(), iterations=2, bounds=True)
    assert list(report.totals) == ["a", "hindsight"]
    assert report.cautions[0].startswith("The inner bound of a failed with ValueError: gap")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 2, "walk_forward": 2}, "not both"),
        ({"walk_forward": 6}, "fewer windows"),
        ({"folds": 2, "test": kiosk_env(DEMANDS)}, "Leave out test"),
        ({"test": shop_env()}, "same arguments"),
        ({"seeds": 0}, "seeds"),
        ({"seconds": -1}, "seconds"),
        ({"jobs": 0}, "jobs"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sg.compare({"a": Guess()}, kiosk_env(DEMANDS), **options)
