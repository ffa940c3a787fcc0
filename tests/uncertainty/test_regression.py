import numpy as np
import pytest

import sddpgym as sg
from sddpgym.uncertainty.fitting import fit_regression
from sddpgym.uncertainty.residuals import Residuals
from sddpgym.uncertainty.roles import Roles
from tests.forecastable import autoregression, farm_env, lake, market_env


def fitted(paths, **options):
    every = np.ones(paths.shape[2], dtype=bool)
    roles = Roles((np.flatnonzero(every),), every, every, every, ~every)
    return fit_regression(sg.Trajectories(paths), roles, **options)


@pytest.mark.floors
def test_it_recovers_a_vector_autoregression_whatever_the_units():
    rng, slopes = np.random.default_rng(1), np.array([[0.8, 0.3], [0.0, -0.5]])
    means, units = rng.uniform(5, 9, (3, 2)), np.array([1e6, 1e-3])
    surprises = rng.normal(size=(20_000, 3, 2))
    for t in (1, 2):
        surprises[:, t] += surprises[:, t - 1] @ slopes
    seen, fit = np.array([[1.0, -2.0]]), fitted((means + surprises) * units)
    found, _ = fit.regression.ahead(0, (means[0] + seen) * units, 2)
    expected = means[1:] + np.vstack([seen @ slopes, seen @ slopes @ slopes])
    np.testing.assert_allclose(found[0] / units, expected, atol=0.05)
    assert fit.lags == 1


def test_each_stage_has_slopes_of_its_own_where_they_differ():
    paths = np.random.default_rng(0).normal(size=(3000, 3, 1))
    paths[:, 1] += 0.9 * paths[:, 0]
    paths[:, 2] -= 0.5 * paths[:, 1]
    assert fitted(paths).regression.slopes[:2].ravel() == pytest.approx([0.9, -0.5], abs=0.05)


@pytest.mark.parametrize("slopes", [(0.7,), (0.0, 0.6), (0.1, 0.1, 0.7)])
def test_the_order_is_the_true_one_and_the_memory_carries_it(slopes):
    paths = autoregression(np.random.default_rng(0), (1500, 8, 2), slopes)
    fit, memory, path = fitted(paths), None, paths[:1]
    assert fit.lags == len(slopes)
    for t in range(6):
        forecast, memory = fit.regression.ahead(t, path[:, t], 1, memory)
    expected = sum(slope * path[:, 5 - lag] for lag, slope in enumerate(slopes))
    np.testing.assert_allclose(forecast[:, 0], expected, atol=0.25)
    assert (memory is None) == (len(slopes) == 1)


def test_skill_is_the_share_of_variance_that_a_forecast_can_remove():
    paths = np.random.default_rng(0).normal(size=(4000, 2, 2))
    paths[:, 1, 0] += 2 * paths[:, 0, 1]
    assert fitted(paths).skill == pytest.approx([4 / 5, 0], abs=0.02)


def test_noise_is_nearly_always_forecast_at_its_mean():
    draws = (np.random.default_rng(seed).normal(size=(50, 7, 4)) for seed in range(50))
    taken = np.array([fitted(paths).regression.is_forecast for paths in draws])
    assert taken.mean() < 0.03


@pytest.mark.parametrize("shape", [(1, 3, 2), (2, 3, 2), (6, 3, 40), (9, 1, 2), (9, 3, 0)])
def test_scant_data_and_constant_values_give_a_finite_forecast(shape):
    paths = np.random.default_rng(3).normal(size=shape)
    paths[:, :, :1] = 7.0
    found, _ = fitted(paths).regression.ahead(0, paths[:, 0] + 1, shape[1] - 1)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[:, :, :1], 7.0)


def test_residuals_are_ratios_where_errors_grow_with_the_forecast():
    rng, paths = np.random.default_rng(0), np.empty((400, 2, 2))
    paths[:, 0] = rng.uniform(2, 20, (400, 2))
    paths[:, 1, 0] = paths[:, 0, 0] * rng.lognormal(0, 0.2, 400)
    paths[:, 1, 1] = paths[:, 0, 1] + rng.uniform(-1, 1, 400)
    regression = fitted(paths).regression
    assert Residuals.of(regression, paths, np.zeros((2, 2)))[1].tolist() == [True, False]
    assert not Residuals.of(regression, paths, np.full((2, 2), -np.inf))[1].any()


def test_a_value_s_role_follows_from_where_the_problem_puts_it():
    roles = Roles.of(sg.Problem(lake(priced=True, side=True), horizon=3))
    assert roles.used.tolist() == [True, True, True, False]
    assert roles.added.tolist() == [True, True, False, False]
    # Tomorrow's bid is made once its prices are known, so only the wind must be prepared for.
    assert Roles.of(farm_env().problem).pressing.tolist() == [False, False, True, True]


def test_a_price_drifts_if_its_level_carries_over_from_path_to_path():
    env = market_env()
    roles, paths = Roles.of(env.problem), env.source.values
    assert not roles.drifting(paths)
    (found,) = roles.drifting(paths * np.geomspace(1, 5, len(paths))[:, None, None])
    assert found.tolist() == [2]


def test_a_bounded_value_takes_a_negative_slope_only_for_a_large_gain():
    roles = Roles.of(sg.Problem(lake(lower=0), horizon=3))
    paths = 9 + np.random.default_rng(0).normal(size=(3000, 3, 2))
    for t in (1, 2):
        paths[:, t] += (paths[:, t - 1] - 9) * [-0.15, -0.7]
    slopes = fit_regression(sg.Trajectories(paths), roles).regression.slopes[0, 0]
    assert slopes.diagonal() == pytest.approx([0, -0.7], abs=0.05)
