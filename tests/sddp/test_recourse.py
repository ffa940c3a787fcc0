import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import THRIFTY_DEMANDS, shop_env, thrifty, thrifty_env
from tests.sddp.test_bounds import assert_closes_on

RECOURSES = ["penalty", "cuts"]


def thrifty_optimum():
    constraints = []

    def cost_from(t, start):
        costs = []
        for demand in THRIFTY_DEMANDS[t]:
            end, order = cp.Variable(2, bounds=[0, 40]), cp.Variable(2, nonneg=True)
            constraints.extend([end == start + order - np.array(demand), cp.sum(order) <= 14])
            later = cost_from(t + 1, end) if t < 3 else 0
            costs.append(cp.sum(order) + 2 * end[0] + 3 * end[1] + later)
        return sum(costs) / len(costs)

    return cp.Problem(cp.Minimize(cost_from(0, np.full(2, 5))), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("search", ["sample", "gap", "nonsequential", "explore"])
@pytest.mark.parametrize("recourse", RECOURSES)
@pytest.mark.sweep
def test_a_problem_without_complete_recourse_trains_to_its_optimum(recourse, search):
    env = thrifty_env()
    policy = sg.SDDP(recourse=recourse, search=search).train(env, gap=1e-7, iterations=300)
    assert_closes_on(policy, thrifty_optimum())
    assert ("lipschitz" if recourse == "penalty" else "feasibility_cuts") in policy.settings
    env.reset(seed=0)
    for _ in range(30):
        observation, done = env.reset()[0], False
        while not done:
            observation, _, done, _, info = env.step(policy.predict(observation)[0])
            assert info["violation"] == 0


@pytest.mark.parametrize("search", ["sample", "gap"])
def test_a_constant_that_is_too_low_is_raised(search):
    policy = sg.SDDP(lipschitz=1e-3, search=search).train(thrifty_env(), gap=1e-4, iterations=500)
    assert policy.bounds.lower == pytest.approx(thrifty_optimum(), rel=1e-4)
    assert policy.settings["lipschitz"] > 1


def test_a_run_that_ends_while_it_pays_the_penalty_warns():
    with pytest.warns(UserWarning, match="Train for longer, or give a larger lipschitz"):
        sg.SDDP(lipschitz=1e-9).train(thrifty_env(), iterations=8)


@pytest.mark.parametrize("recourse", RECOURSES)
def test_a_dead_end_that_no_policy_avoids_is_reported(recourse):
    demands = [[[12, 2]], [[12, 12]], [[12, 12]], [[12, 12], [0, 0]]]
    env = sg.ProblemEnv(sg.Problem(thrifty, horizon=4), sg.Independent(demands))
    with pytest.raises(sg.InfeasibleError, match=r"No earlier decisions .* Stage \d is infeasible"):
        sg.SDDP(recourse=recourse).train(env)


def test_feasibility_cuts_refuse_a_chain_with_impossible_transitions():
    values = [np.array([[1.0, 1.0], [2.0, 2.0]])] * 4
    chain = sg.MarkovChain(values, [[[0.5, 0.5]], *[np.eye(2)] * 3])
    with pytest.raises(ValueError, match="probability 0"):
        sg.SDDP(recourse="cuts").train(shop_env().with_source(chain))


def test_regularisation_keeps_the_slopes_of_zhang_and_suns_example_1_bounded():
    def stage(s):
        x = s.state("x", lower=0, upper=1, initial=0)
        y = s.variable("y")
        s.require(y >= 0, y >= 1 - 2 * x.start, x.end <= x.start + 0.5)
        s.minimize(y)

    horizon = 12
    env = sg.ProblemEnv(sg.Problem(stage, horizon=horizon), sg.Trajectories(np.empty((1, 12, 0))))
    plain, regularised = (
        sg.SDDP(lipschitz=limit).train(env, gap=1e-7, iterations=50) for limit in (None, 2.5)
    )
    for policy in (plain, regularised):
        assert_closes_on(policy, 1)
    # The first trial states are all 0, where each stage adds 2 to the slope of the one after it.
    assert plain._decisions.future.steepest() == pytest.approx([2 * (horizon - 1)])
    assert regularised._decisions.future.steepest() <= 2.5 + 1e-9
