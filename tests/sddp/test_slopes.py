import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg

LAKES = 12


def slopes(env):
    graph = sg.SDDP().train(env, iterations=1)._decisions.graph
    return np.array([each.slopes for each in graph.reachable])


def lakes_env(unit=1.0, spill_limit=np.inf):
    """Lakes that have nothing to do with each other, and so an optimum that is easy to find."""

    def stage(s):
        level = s.state("level", LAKES, lower=0, upper=6 * unit, initial=2 * unit)
        used = s.control("used", LAKES, lower=0, upper=3 * unit)
        spill = s.variable("spill", LAKES, lower=0, upper=spill_limit)
        s.require(level.end == level.start + s.uncertain("rain", LAKES) - used - spill)
        s.minimize(cp.sum((1 + s.t) * (3 * unit - used) + 0.25 * spill) / unit)

    return sg.ProblemEnv(sg.Problem(stage, horizon=5, discount=0.9), sg.Trajectories(unit * RAIN))


RAIN = np.random.default_rng(0).integers(0, 6, (8, 5, LAKES)).astype(float)


def one_lake(rains):
    """The least mean cost by dynamic programming, which is exact for whole amounts of rain."""
    later = np.zeros(7)
    for t in reversed(range(5)):
        water = np.arange(7)[:, None, None, None] + rains[:, t, None, None]
        used, kept = np.arange(4)[:, None], np.arange(7)
        spill = water - used - kept
        costs = np.where(spill < 0, np.inf, (1 + t) * (3 - used) + 0.25 * spill + 0.9 * later)
        later = costs.min(axis=(2, 3)).mean(axis=1)
    return later[2]


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_more_water_costs_at_most_its_spilling_and_less_has_no_limit(unit):
    found = slopes(lakes_env(unit))
    assert found[:, 0] * unit == pytest.approx(np.full((4, LAKES), 0.25))
    assert np.isinf(found[:, 1]).all()


def test_a_step_that_is_carried_on_costs_the_worst_realisation_s_discounted_sum():
    def debt(s):
        owed = s.state("owed", initial=1)
        s.require(owed.end == cp.multiply(s.uncertain("growth"), owed.start))
        s.minimize(cp.maximum(2 * owed.end, -owed.end))

    source = sg.Independent([[[1.0], [3.0]]] * 3)
    found = slopes(sg.ProblemEnv(sg.Problem(debt, horizon=3, discount=0.5), source))
    assert found[:, :, 0] == pytest.approx(np.outer([3 * (1 + 0.5 * 3), 3], [2, 1]))


def test_many_lakes_get_a_certified_bound_from_their_lowest_corner():
    optimum = sum(one_lake(RAIN[:, :, k]) for k in range(LAKES))
    bounds = sg.SDDP().train(lakes_env(), iterations=10).bounds
    dual = bounds.dual(iterations=10)
    assert bounds.certified
    assert dual.certified
    assert bounds.lower <= optimum <= dual.value < bounds.upper < np.inf


def test_a_limit_on_spilling_leaves_no_proof_and_so_no_certificate():
    env = lakes_env(spill_limit=5)
    bounds = sg.SDDP().train(env, iterations=2).bounds
    assert np.isinf(slopes(env)).all()
    assert not bounds.certified
    assert not bounds.dual(iterations=2).certified
