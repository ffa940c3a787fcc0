"""Chains that are fitted, and chains with noise at their nodes."""

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg

MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])


def regimes(rng, count):
    """Two regimes, around 10 and 50, in the first column, and small units in the second."""
    states = [rng.random(count) < 0.25]
    for _ in range(2):
        states.append(rng.random(count) < MOVES[states[-1].astype(int), 1])
    levels = 10 + 40 * np.transpose(states)[:, :, None] + rng.uniform(-3, 3, (count, 3, 2))
    return levels * [1, 1e-6]


def test_a_fit_finds_the_regimes_of_a_simulator():
    chain = sg.MarkovChain.fit(sg.Simulator(regimes), nodes=2)
    np.testing.assert_allclose(chain.values, [[[10, 1e-5], [50, 5e-5]]] * 3, rtol=0.02)
    np.testing.assert_allclose(chain.transitions[0], [[0.75, 0.25]], atol=0.02)
    np.testing.assert_allclose(chain.transitions[1:], [MOVES] * 2, atol=0.03)


@pytest.mark.floors
@pytest.mark.parametrize("noise", [False, True])
def test_a_fit_keeps_each_stage_s_mean_and_with_noise_its_spread(noise):
    paths = regimes(np.random.default_rng(0), 40)
    paths[:, 0] = 7.0
    lattice = sg.MarkovChain.fit(sg.Trajectories(paths), nodes=3, noise=noise).lattice()
    for t, (weights, values) in enumerate(
        zip(lattice.marginals(), lattice.realisations, strict=True)
    ):
        np.testing.assert_allclose(weights @ values, paths[:, t].mean(axis=0))
        keeps_spread = np.isclose(weights @ values[:, 0] ** 2, (paths[:, t, 0] ** 2).mean(), 1e-9)
        assert keeps_spread == (noise or t == 0)
    assert [len(weights) for weights in lattice.weights[:2]] == [1, 1]
    assert len(lattice.weights[2]) <= 3


def test_a_simulator_s_cycles_are_fitted_as_independent():
    chain = sg.MarkovChain.fit(sg.Simulator(regimes), nodes=2, cyclic=True)
    np.testing.assert_allclose(chain.wrap, [[0.75, 0.25]] * 2, atol=0.05)


def newsvendor(s):
    stock, demand = s.state("stock", lower=0, upper=99), s.uncertain("demand")
    s.minimize(cp.sum(stock.end) * (s.t == 1) + 3 * cp.sum(cp.pos(demand - stock.start)) * s.last)


def test_a_node_with_noise_has_one_set_of_cuts_and_the_right_optimum():
    outcomes = [[[[0]]], [[[1], [2]], [[5], [6], [7]]], [[[10], [20]], [[40], [60]]]]
    chances = [[[1]], [[0.5, 0.5], [0.2, 0.3, 0.5]], [[0.25, 0.75], [0.5, 0.5]]]
    chain = sg.MarkovChain.with_noise(outcomes, [[[1]], [[0.4, 0.6]], MOVES], probabilities=chances)
    policy = sg.SDDP().train(sg.ProblemEnv(sg.Problem(newsvendor, horizon=3), chain), gap=1e-9)
    demands = np.array([10, 20, 40, 60])
    weights = MOVES.repeat(2, axis=1) * np.concatenate(chances[2])
    costs = demands + 3 * weights @ np.maximum(demands[:, None] - demands, 0)
    assert policy.bounds.lower == pytest.approx([0.4, 0.6] @ costs.min(axis=1))
    assert [len(pools.planes) for pools in policy._decisions.future.cuts] == [1, 2]
    assert policy.decide(1, [0], [5.8]).values["stock"] == pytest.approx(demands[costs[1].argmin()])


def test_a_risk_for_each_stage_can_weigh_the_first_observation():
    def paying(s):
        s.minimize(cp.sum(s.state("x", lower=0, upper=1).end + s.uncertain("bill")))

    env = sg.ProblemEnv(
        sg.Problem(paying, horizon=3), sg.Independent([[[0], [2]], [[0], [20]], [[0], [200]]])
    )
    worst = sg.WorstCase()
    for risk, total in [
        (worst, 221),
        ([None] * 3, 111),
        ([worst, None, None], 112),
        ([None, worst, None], 121),
    ]:
        bounds = sg.SDDP(risk=risk).train(env, iterations=2).bounds
        assert [bounds.lower, bounds.upper] == pytest.approx([total] * 2)


def test_mistakes_are_named():
    paths = sg.Trajectories(np.ones((3, 2, 1)))
    for attempt, words in [
        (lambda: sg.MarkovChain.fit(paths, nodes=0), "nodes"),
        (lambda: sg.MarkovChain.fit(np.ones((3, 2, 1)), nodes=2), "Trajectories"),
        (lambda: sg.MarkovChain([[[1]]], [[[1]]], wrap=[[0.5]]), "wrap sums to 0.5"),
        (lambda: sg.MarkovChain.with_noise([[[[1]]]], [[[1]]], probabilities=[[]]), "each node"),
        (lambda: sg.SDDP(risk=[0.1]), "risk"),
    ]:
        with pytest.raises(ValueError, match=words):
            attempt()
