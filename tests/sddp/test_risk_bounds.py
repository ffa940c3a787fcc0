import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.sddp import decisions
from tests.problems import RandomProblem, demand_paths, shop_env
from tests.risk import risk_duals as duals
from tests.whole_tree import kernel_law, tree_optimum


class SemiDeviation(sg.Risk):
    """A user's own: the mean plus half of the mean excess over it."""

    def assess(self, weights, costs, outcomes):
        above = costs > weights @ costs
        worst = weights * (1 + 0.5 * (above - weights @ above))
        return worst @ costs, worst


def semi_deviation(weights, costs, outcomes):
    raised = cp.Variable(len(weights))
    mean = weights @ raised
    return mean + 0.5 * weights @ cp.pos(raised - mean), [raised >= costs]


RISKS = {
    "CVaR": (sg.CVaR(tail=0.4, weight=0.7), duals.cvar(0.4, 0.7)),
    "exact": (sg.ChiSquared(0.4), duals.chi_squared(0.4)),
    "polyhedral": (sg.ChiSquared(0.4, polyhedral=True), duals.polyhedral(0.4)),
    "TotalVariation": (sg.TotalVariation(0.25), duals.total_variation(0.25)),
    "Wasserstein": (sg.Wasserstein(0.2), duals.wasserstein(0.2, 1)),
    "WorstCase": (sg.WorstCase(), duals.worst_case),
    "Entropic": (sg.Entropic(0.6), duals.entropic(0.6)),
    "own": (SemiDeviation(), semi_deviation),
}
FAMILIES = {
    "CVaR": lambda size: sg.CVaR(tail=1 / (1 + size)),
    "exact": sg.ChiSquared,
    "polyhedral": lambda size: sg.ChiSquared(size, polyhedral=True),
    "TotalVariation": sg.TotalVariation,
    "Wasserstein": sg.Wasserstein,
    "Entropic": sg.Entropic,
}


def optimum_under(dual, spec, values, transitions):
    def measure(weights, costs):
        # The whole tree hands over a view of one row, which tells the stage.
        t = next(t for t, matrix in enumerate(transitions) if np.shares_memory(matrix, weights))
        return dual(weights, costs, values[t])

    return tree_optimum(spec, values, transitions, measure)


def trainer(kernel, risk):
    return sg.DDSDDP(bandwidth=0.5, features="raw", risk=risk) if kernel else sg.SDDP(risk=risk)


def assert_both_bounds(policy, optimum):
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((optimum, optimum), rel=2e-6)


@pytest.mark.parametrize("name", RISKS)
@pytest.mark.parametrize(("kernel", "seed"), [(False, 6), (True, 3)])
@pytest.mark.sweep
def test_both_bounds_close_under_each_risk(name, kernel, seed, monkeypatch):
    (risk, dual), spec = RISKS[name], RandomProblem(seed)
    policy = trainer(kernel, risk).train(spec.env(), gap=1e-6, iterations=600)
    optimum = optimum_under(dual, spec, *kernel_law(spec.paths, 0.5 if kernel else np.inf))
    assert_both_bounds(policy, optimum)
    monkeypatch.setattr(decisions, "FINE_ENOUGH", 0.0)
    first = [policy.decide(0, spec.initial, seen) for seen in spec.paths[:, 0]]
    assert np.mean([d.objective + d.cost_to_go for d in first]) == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("name", RISKS)
@pytest.mark.sweep
def test_both_bounds_close_on_a_chain_with_impossible_moves(name):
    (risk, dual), spec = RISKS[name], RandomProblem(4)
    values = list(spec.paths.swapaxes(0, 1))
    moves = np.array([[0.7, 0.3, 0], [0, 0, 1], [0.5, 0, 0.5]])
    laws = [np.array([[0.2, 0.3, 0.5]]), moves, moves[::-1].copy()]
    env = spec.env(sg.MarkovChain(values, laws))
    policy = sg.SDDP(risk=risk).train(env, gap=1e-6, iterations=600)
    assert_both_bounds(policy, optimum_under(dual, spec, values, laws))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("kernel", [False, True])
@pytest.mark.sweep
def test_the_value_rises_with_the_radius_from_the_nominal_towards_the_worst(name, kernel):
    spec = RandomProblem(2)
    env, law = spec.env(), kernel_law(spec.paths, 0.5 if kernel else np.inf)
    values = [
        trainer(kernel, FAMILIES[name](size)).train(env, gap=1e-6, iterations=600).bounds.lower
        for size in (0, 0.05, 0.3, 50)
    ]
    assert values[0] == pytest.approx(tree_optimum(spec, *law), rel=2e-6)
    assert (np.diff(values) > 0).all()
    assert values[-1] <= optimum_under(duals.worst_case, spec, *law) * (1 + 2e-6)


@pytest.mark.parametrize("name", RISKS)
def test_an_unseen_observation_gets_the_optimal_decision_under_its_own_weights(name, monkeypatch):
    risk, dual = RISKS[name]
    demands, seen = demand_paths(5, 2), np.array([11.0, 7.0])
    trainer = sg.DDSDDP(bandwidth=20, features="raw", risk=risk)
    policy = trainer.train(shop_env(5, 2), iterations=20)
    future = policy._decisions.future
    quick, allowed = policy.decide(0, [0, 0], seen), decisions.FINE_ENOUGH * future.gains[0]
    monkeypatch.setattr(decisions, "FINE_ENOUGH", 0.0)
    decision = policy.decide(0, [0, 0], seen)

    weights = np.exp(-np.linalg.norm(demands[:, 0] - seen, axis=1) / 20)
    stock, order, lost = cp.Variable(2, nonneg=True), cp.Variable(2, bounds=[0, 30]), cp.Variable(2)
    planes = future.multicuts[0].used
    children = cp.hstack([cp.max(pool[0] + stock @ pool[1:]) for pool in planes])
    future, constraints = dual(weights / weights.sum(), children, demands[:, 1])
    constraints += [stock == order + lost - seen, lost >= 0, lost <= 60, stock <= 100]
    cost = cp.sum(3 * order + 10 * lost + 0.5 * stock) + future
    expected = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert decision.objective + decision.cost_to_go == pytest.approx(expected, rel=2e-6)
    # As shipped, a decision stops short by at most a share of what recent cuts gained.
    assert quick.objective + quick.cost_to_go == pytest.approx(expected, rel=2e-6, abs=allowed)
