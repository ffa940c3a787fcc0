import numpy as np
import pytest

import sddpgym as sg
from sddpgym.training.rl.paths import Paths
from tests.problems import shop_env


@pytest.fixture(scope="module")
def env():
    """Path k stays near k, so that a value tells its path and the next value."""
    rng = np.random.default_rng(0)
    values = np.arange(1, 51)[:, None, None] + rng.uniform(0, 0.99, (50, 4, 2))
    return shop_env().with_source(sg.Trajectories(values))


@pytest.mark.parametrize(
    ("resample", "distinct", "correlation"),
    [
        (False, (40, 40), (0.99, 1)),
        ("kernel", (300, 2000), (0.9, 1)),
        ("independent", (1900, 2000), (-0.1, 0.1)),
    ],
)
def test_paths_come_from_the_earlier_ones_under_the_named_model(
    env, resample, distinct, correlation
):
    rng = np.random.default_rng(1)
    paths = Paths.of(env, resample, 0.2, rng)
    drawn = paths.draw(rng, 2000)
    np.testing.assert_array_equal(paths.validation, env.source.values[40:])
    assert np.isin(drawn, env.source.values[:40]).all()
    assert distinct[0] <= len(np.unique(drawn, axis=0)) <= distinct[1]
    assert correlation[0] < np.corrcoef(drawn[:, 0, 0], drawn[:, 1, 0])[0, 1] < correlation[1]


def test_a_forecast_draws_new_values_that_keep_the_dependence_and_the_bounds(env):
    rng = np.random.default_rng(1)
    drawn = Paths.of(env, "forecast", 0.2, rng).draw(rng, 2000)
    assert not np.isin(drawn[:, 1:], env.source.values).all()
    assert np.corrcoef(drawn[:, 0, 0], drawn[:, 3, 0])[0, 1] > 0.9
    # Paths beyond 41 are for validation alone.
    assert 0 <= drawn.min() < drawn.max() < 45


def test_no_path_that_is_learnt_on_overlaps_a_validation_path(env):
    series = np.repeat(np.arange(60.0)[:, None], 2, axis=1)
    windows = env.with_source(sg.Trajectories.from_series(series, horizon=4, stride=1))
    rng = np.random.default_rng(0)
    paths = Paths.of(windows, False, 0.2, rng)
    assert paths.draw(rng, 2000).max() == paths.validation.min() - 1


@pytest.mark.parametrize(("count", "share"), [(1, 0.2), (5, 0.0)])
def test_with_none_to_spare_the_same_paths_validate(env, count, share):
    few = env.with_source(sg.Trajectories(env.source.values[:count]))
    paths = Paths.of(few, "kernel", share, np.random.default_rng(0))
    np.testing.assert_array_equal(paths.validation, few.source.values)
    assert paths.settings["validation_paths"] == 0


def test_a_simulator_gives_fresh_paths_and_is_not_resampled(env):
    simulated = env.with_source(sg.Simulator(lambda rng, n: rng.uniform(0, 60, (n, 4, 2))))
    settings = sg.PPO(envs=2).train(simulated, steps=1).settings
    assert (settings["resample"], settings["validation_paths"]) == (False, 200)
    assert "fresh paths" in settings["paths"]
    with pytest.raises(ValueError, match="is for observed paths"):
        sg.PPO(resample="kernel").train(simulated)
