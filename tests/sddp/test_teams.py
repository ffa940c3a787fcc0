"""Passes in teams, and the smoothing of trial states."""

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.sddp import teams
from sddpgym.sddp.forward import sampling
from tests.problems import RandomProblem, thrifty_env
from tests.sddp.test_bounds import METHODS, assert_closes_on
from tests.training.test_checkpoint import assert_same_policy
from tests.whole_tree import kernel_law, tree_optimum


@pytest.fixture
def results(monkeypatch):
    """Makes every pass a team, and lists what the teams returned."""
    monkeypatch.setattr(teams, "TEAM_WORK", 1)
    carry_out, found = teams.Replica.carry_out, []

    def noting(*given):
        found.append(result := carry_out(*given))
        return result

    monkeypatch.setattr(teams.Replica, "carry_out", noting)
    return found


@pytest.mark.parametrize("method", METHODS)
def test_teams_close_on_the_whole_tree_s_optimum(method, results):
    trainer, options, bandwidth, measure = METHODS[method]
    spec = RandomProblem(0)
    env = spec.env()
    policy = trainer(**options, passes=3).train(env, gap=1e-6, iterations=200)
    assert_closes_on(policy, tree_optimum(spec, *kernel_law(env.source.values, bandwidth), measure))
    assert any(results)


@pytest.mark.parametrize("search", ["sample", "quasi"])
def test_teams_give_the_same_on_any_threads_and_after_a_break(search, results, tmp_path):
    env, trainer = lakes(14, 4, 6), sg.SDDP(passes=5, search=search, risk=sg.ChiSquared(0.3))
    alone = trainer.train(env, iterations=6)
    assert len(results) == 30
    assert_same_policy(trainer.train(env, iterations=6, threads=3), alone)
    trainer.train(env, iterations=2, checkpoint=tmp_path / "run")
    assert_same_policy(trainer.train(env, iterations=6, checkpoint=tmp_path / "run"), alone)


@pytest.mark.parametrize("recourse", ["penalty", "cuts"])
def test_the_run_itself_takes_over_from_a_team_that_meets_a_dead_end(recourse, results):
    found = sg.SDDP(passes=2, recourse=recourse).train(thrifty_env(), gap=1e-7, iterations=100)
    assert None in results
    alone = sg.SDDP(recourse=recourse).train(thrifty_env(), gap=1e-7, iterations=100)
    assert found.bounds.lower == pytest.approx(alone.bounds.lower)


COSTS = np.array([1.0, 2.0, 4.0, 9.0])


def lakes(count, horizon, outcomes):
    """Lakes that each serve a demand of 1, beside four plants of a quarter of that."""

    def month(s):
        stored = s.state("stored", count, lower=0, upper=3, initial=1)
        used = s.control("used", count, lower=0)
        plants = s.variable("plants", 4 * count, lower=0, upper=0.25)
        s.require(stored.end <= stored.start + s.uncertain("inflow", count) - used)
        s.require(used + np.kron(np.eye(count), np.ones(4)) @ plants == 1)
        s.minimize(np.tile(COSTS, count) @ plants)

    inflows = np.random.default_rng(0).uniform(0, 0.7, (horizon, outcomes, count))
    return sg.ProblemEnv(sg.Problem(month, horizon=horizon), sg.Independent(inflows))


def lakes_optimum(inflows):
    constraints = []

    def cost_from(t, start):
        outcomes, count = inflows[t].shape
        ends, costs = cp.Variable((outcomes, count), bounds=[0, 3]), []
        for k in range(outcomes):
            plants = cp.Variable((4, count), bounds=[0, 0.25])
            constraints.append(ends[k] <= start + inflows[t][k] - 1 + cp.sum(plants, axis=0))
            later = cost_from(t + 1, ends[k]) if t + 1 < len(inflows) else 0
            costs.append(cp.sum(COSTS @ plants) + later)
        return sum(costs) / outcomes

    return cp.Problem(cp.Minimize(cost_from(0, 1.0)), constraints).solve(cp.CLARABEL)


def test_smoothed_trial_states_lead_to_the_whole_tree_s_optimum():
    env = lakes(sampling.WIDE, 3, 2)
    lower = sg.SDDP().train(env, iterations=600).history["lower"].iloc[-1]
    assert lower == pytest.approx(lakes_optimum(env.source.outcomes), rel=1e-6)


def test_among_many_entries_smoothing_gives_a_higher_bound_than_twice_the_cuts(monkeypatch):
    env = lakes(40, 6, 4)
    smoothed = sg.SDDP().train(env, iterations=20).history["lower"].iloc[-1]
    monkeypatch.setattr(sampling, "WIDE", 41)
    assert smoothed > sg.SDDP().train(env, iterations=40).history["lower"].iloc[-1]
