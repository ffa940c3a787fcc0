"""Test paths that share periods with training are cautioned, and coincidences are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import sddpgym as sg
from sddpgym.policies.fingerprints import fingerprints, identical, overlapping, periods_of
from tests.envs.test_naming import RETURNS, portfolio
from tests.problems import shop_env

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SERIES = np.random.default_rng(0).uniform(0, 60, (80, 2))
KINDS = {
    "measured": lambda rng, n: rng.normal(size=(n, 1)),
    "cents": lambda rng, n: rng.uniform(0, 5, (n, 1)).round(2),
    "counts": lambda rng, n: rng.poisson(3, (n, 1)),
    "sevenths": lambda rng, n: rng.poisson(3, (n, 1)) / 7,
    "coin": lambda rng, n: rng.integers(2, size=(n, 1)),
    "slow seller": lambda rng, n: rng.poisson(0.1, (n, 2)),
    "showers": lambda rng, n: rng.exponential(size=(n, 1)) * (rng.random((n, 1)) < 0.2),
    "spells": lambda rng, n: (rng.random((n, 1)) < 0.05).cumsum(axis=0) % 3,
    "constant": lambda rng, n: np.full((n, 2), 1 / 3),
    "timetable": lambda rng, n: np.resize([0, 0, 0, 1, 1, 0, 2, 0, 0, 1], (n, 1)),
    "calendar": lambda rng, n: np.c_[rng.poisson(0.3, n), np.sin(np.arange(n) % 365 / 58.1)],
}


def cut(series, stride=None, horizon=4):
    return sg.Trajectories.from_series(series, horizon=horizon, stride=stride)


def seen(train, test):
    periods = periods_of(train)
    return overlapping(periods, test) | identical(fingerprints(train.values), periods, test)


@pytest.mark.parametrize("trainer", [sg.SDDP(), sg.MPC()])
def test_a_saved_policy_notices_shifted_windows(trainer, tmp_path):
    env = shop_env()
    limit = {"iterations": 1} if isinstance(trainer, sg.SDDP) else {}
    trainer.train(env.with_source(cut(SERIES[:40])), **limit).save(tmp_path / "a")
    policies = {"it": sg.load(tmp_path / "a")}
    with pytest.warns(UserWarning, match="it was trained on periods of 3 of these 12"):
        report = sg.evaluate(policies, env.with_source(cut(SERIES[31:])))
    assert "periods of 3" in report.cautions[0]
    assert not sg.evaluate(policies, env.with_source(cut(SERIES[40:], stride=1))).cautions


def test_compare_notices_one_shared_period():
    train, test = (shop_env().with_source(cut(part)) for part in (SERIES[:40], SERIES[39:]))
    with pytest.warns(UserWarning, match="Each policy was trained on periods of 1 of these 10"):
        sg.compare({"MPC": sg.MPC()}, train, test=test)


def test_compare_notices_that_an_array_s_windows_overlap():
    windows = sliding_window_view(SERIES[:33], 4, axis=0).swapaxes(1, 2)
    with pytest.warns(UserWarning, match="periods of 3 of these 10 .*from_series"):
        sg.compare({"MPC": sg.MPC()}, shop_env().with_source(sg.Trajectories(windows)))
    assert not sg.compare({"MPC": sg.MPC()}, shop_env().with_source(cut(SERIES, 1))).cautions


def test_another_order_of_columns_hides_no_overlap():
    policy = sg.MPC().train(portfolio("ABC", "all", RETURNS[:30]))
    with pytest.warns(UserWarning, match="periods of 4 of these 10"):
        sg.evaluate({"it": policy}, portfolio("BCA", "all", RETURNS[20:50]))


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("kind", ["measured", "cents", "counts", "sevenths", "coin", "showers"])
@pytest.mark.parametrize(("stride", "other", "horizon"), [(4, 4, 4), (1, 3, 4), (2, 7, 7)])
def test_exactly_the_overlapping_windows_are_found(kind, stride, other, horizon, as_array):
    series = KINDS[kind](np.random.default_rng(1), 600)
    train, test = cut(series[:400], stride), cut(series[301:], other, horizon)
    if as_array:
        train, test = sg.Trajectories(train.values), sg.Trajectories(test.values)
    np.testing.assert_array_equal(seen(train, test), 301 + other * np.arange(len(test)) < 400)


def test_a_test_before_or_around_training_and_holes_in_it():
    holed = pd.DataFrame(SERIES)
    holed.iloc[30] = np.nan
    with pytest.warns(UserWarning, match="Left out"):
        train = cut(holed[20:48])
    covered = np.isin(np.arange(80), np.r_[20:28, 32:48])
    expected = sliding_window_view(covered, 4).any(axis=1)
    np.testing.assert_array_equal(seen(train, cut(SERIES, 1)), expected)


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_separate_periods_raise_no_alarm(kind, as_array):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        length, horizon = rng.choice([60, 400, 900]), rng.choice([2, 4, 7])
        train, test = cut(KINDS[kind](rng, length), rng.choice([1, horizon]), horizon).split()
        # Loose pairs of days cannot show that a day of the year recurs and is no measurement.
        if as_array and (kind, horizon) != ("calendar", 2):
            train, test = sg.Trajectories(train.values), sg.Trajectories(test.values)
        assert not seen(train, test).any(), seed


def test_resampled_shuffled_and_revised_paths_are_still_recognised():
    paths = cut(SERIES).values
    resampled = sg.Trajectories(paths[[3, 3, 0, 7, 0, 3, 12]])
    assert np.flatnonzero(seen(resampled, cut(SERIES))).tolist() == [0, 3, 7, 12]
    revised = SERIES.copy()
    revised[[9, 30]] += 1
    found = seen(cut(SERIES[:40]), cut(revised))
    assert found[[0, 1, 3, 4, 5, 6, 8, 9]].all()
    assert not found[10:].any()
