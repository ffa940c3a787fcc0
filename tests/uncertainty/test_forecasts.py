import itertools

import numpy as np

import sddpgym as sg
from sddpgym.uncertainty.forecasts import LatticeForecast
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
    np.testing.assert_allclose(forecast.ahead(0, values[0], 3)[0], expected[:, 1:])
    np.testing.assert_allclose(forecast.ahead(0, values[0], 1)[0], expected[:, 1:2])
    np.testing.assert_allclose(forecast.means, np.tensordot(laws[0][0], expected, 1))
