import numpy as np
import pytest

import sddpgym as sg
from sddpgym.uncertainty.kernel import KernelTransitions
from sddpgym.uncertainty.lattice import KnownTransitions
from tests.problems import demand_paths
from tests.whole_tree import kernel_law


def fit(paths, features="standard", bandwidth=None):
    return KernelTransitions.fit(sg.Trajectories(paths), features, bandwidth)


def test_standard_features_are_each_stage_s_z_scores():
    paths = demand_paths() * [1, 1000]
    _, expected = kernel_law((paths - paths.mean(axis=0)) / paths.std(axis=0), 0.7)
    transitions = fit(paths, bandwidth=0.7)
    for t in range(3):
        np.testing.assert_allclose(transitions.lattice.weights[t + 1], expected[t + 1])
        np.testing.assert_allclose(transitions.follow(t, paths[:, t], None)[0], expected[t + 1])


def test_a_function_or_components_can_be_the_features():
    paths = demand_paths()
    own = fit(paths, lambda seen: seen[0], 9.0)
    np.testing.assert_allclose(own.lattice.weights[1], kernel_law(paths[:, :, :1], 9.0)[1][1])
    assert fit(np.dstack([paths, 2 * paths, -paths]), "pca").located[0].shape == (8, 2)


def test_an_observation_far_from_all_data_leans_on_the_nearest_path():
    paths = demand_paths()
    weights, _ = fit(paths, "raw", 0.01).follow(0, np.array([[1e6, 0.0]]), None)
    assert weights[0, paths[:, 0, 0].argmax()] == pytest.approx(1)


def test_the_bandwidth_follows_how_much_the_past_tells():
    noise = np.random.default_rng(0).normal(size=(80, 6, 1))
    assert fit(noise[:, :1] + 0.05 * noise).bandwidth < 0.2
    assert fit(noise).bandwidth > 1


def test_nodes_that_no_observation_tells_apart_are_refused():
    chain = sg.MarkovChain([[[1], [1]], [[0], [9]]], [[[0.5, 0.5]], np.eye(2)])
    with pytest.raises(ValueError, match="same values but different transitions"):
        KnownTransitions(chain.lattice())
