import itertools

import numpy as np
import pytest

import sddpgym as sg
from sddpgym.uncertainty.forecasts import PENALTIES, Autoregression, LatticeForecast
from sddpgym.uncertainty.lattice import KnownTransitions


def test_a_chain_s_forecast_is_the_mean_over_all_its_continuations():
    rng, sizes = np.random.default_rng(0), [2, 3, 4, 2]
    values = [rng.normal(size=(size, 2)) for size in sizes]
    laws = [rng.dirichlet(np.ones(b), a) for a, b in itertools.pairwise([1, *sizes])]
    forecast = LatticeForecast(KnownTransitions(sg.MarkovChain(values, laws).lattice()))

    expected = np.zeros((2, 4, 2))
    for nodes in itertools.product(*map(range, sizes)):
        chance = np.prod([laws[t][nodes[t - 1], nodes[t]] for t in (1, 2, 3)])
        expected[nodes[0]] += chance * np.array([values[t][i] for t, i in enumerate(nodes)])
    np.testing.assert_allclose(forecast.ahead(0, values[0], 3), expected[:, 1:])
    np.testing.assert_allclose(forecast.ahead(0, values[0], 1), expected[:, 1:2])
    np.testing.assert_allclose(forecast.means, np.tensordot(laws[0][0], expected, 1))


def test_an_autoregression_recovers_its_law_whatever_the_units():
    rng, slopes = np.random.default_rng(1), np.array([[0.8, 0.3], [0.0, -0.5]])
    means, units = rng.uniform(5, 9, (3, 2)), np.array([1e6, 1e-3])
    surprises = rng.normal(size=(20_000, 3, 2))
    for t in (1, 2):
        surprises[:, t] += surprises[:, t - 1] @ slopes
    seen = np.array([[1.0, -2.0]])
    found = Autoregression.fit((means + surprises) * units).ahead(0, (means[0] + seen) * units, 2)
    expected = means[1:] + np.vstack([seen @ slopes, seen @ slopes @ slopes])
    np.testing.assert_allclose(found[0] / units, expected, atol=0.05)


def test_the_penalty_is_the_one_that_refitting_without_each_path_would_choose():
    rng = np.random.default_rng(2)
    seen = rng.normal(size=(12, 3))
    seen = (seen - seen.mean(axis=0)) / seen.std(axis=0)
    targets = seen[:, :1] * [3.0, 0.7, 0.0] + rng.normal(size=(12, 3))

    def slopes(x, y, penalty):
        x, y = x - x.mean(axis=0), y - y.mean()
        return np.linalg.solve(x.T @ x + min(12 * penalty, 1e30) * np.eye(3), x.T @ y)

    def error(y, penalty):
        others = [(np.delete(seen, i, 0), np.delete(y, i)) for i in range(12)]
        return sum(
            (rest.mean() + (seen[i] - x.mean(axis=0)) @ slopes(x, rest, penalty) - y[i]) ** 2
            for i, (x, rest) in enumerate(others)
        )

    expected = [slopes(seen, y, min(PENALTIES, key=lambda p: error(y, p))) for y in targets.T]
    found = Autoregression.fit(np.stack([seen, targets], axis=1)).slopes[0]
    np.testing.assert_allclose(found.T, expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 3, 2), (2, 3, 2), (3, 3, 40), (9, 1, 2), (9, 3, 0)])
def test_scant_data_and_constant_values_give_a_finite_forecast(shape):
    paths = np.random.default_rng(3).normal(size=shape)
    paths[:, :, :1] = 7.0
    found = Autoregression.fit(paths).ahead(0, paths[:, 0] + 1, shape[1] - 1)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[:, :, :1], 7.0)
