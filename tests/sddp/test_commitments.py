import itertools

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.sddp.commitments.graph import _thin
from tests.sddp.test_bounds import METHODS, assert_closes_on
from tests.tiny_farm import TinyFarm
from tests.whole_tree import chi_squared, kernel_law


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.sweep
def test_both_bounds_close_on_a_tiny_farms_whole_tree(method, seed):
    trainer, options, bandwidth, measure = METHODS[method]
    options = options | {"bandwidth": 20.0} if options else {}
    farm = TinyFarm(seed)
    policy = trainer(**options).train(farm.env(), gap=1e-6, iterations=200)
    assert_closes_on(policy, farm.optimum(*kernel_law(farm.paths, 40 * bandwidth), measure))
    assert policy.bounds.certified


def test_a_risk_can_weigh_the_first_day_too():
    farm, ball = TinyFarm(), chi_squared(0.4)
    policy = sg.SDDP(risk=[sg.ChiSquared(0.4)] * 3).train(farm.env(), gap=1e-6, iterations=200)
    assert_closes_on(policy, farm.optimum(*kernel_law(farm.paths, np.inf), ball, first=ball))


def test_the_policy_earns_the_optimum_in_the_environment():
    farm = TinyFarm(2)
    env = farm.env()
    policy = sg.SDDP().train(env, gap=1e-7, iterations=200)
    every_path = np.array(list(itertools.product(*farm.paths.swapaxes(0, 1))))
    earned = sg.evaluate({"SDDP": policy}, env.with_source(sg.Trajectories(every_path))).totals
    assert earned["SDDP"].mean() == pytest.approx(farm.optimum(*kernel_law(farm.paths, np.inf)))


def test_a_decision_adds_up_to_the_bound():
    farm = TinyFarm(3)
    policy = sg.SDDP().train(farm.env(), gap=1e-7, iterations=200)
    decisions = [policy.decide(0, policy.problem.initial, seen) for seen in farm.paths[:, 0]]
    whole = np.mean([decision.objective + decision.cost_to_go for decision in decisions])
    assert whole == pytest.approx(farm.optimum(*kernel_law(farm.paths, np.inf)))


def test_fewer_outcomes_give_a_smaller_model_whose_bounds_close():
    env = TinyFarm(count=12).env()
    policy = sg.DDSDDP(written_out=4, representatives=3).train(env, gap=1e-6, iterations=200)
    assert policy.settings["stopped_by"] == "gap"
    assert (policy.settings["written_out"], policy.settings["representatives"]) == (4, 3)


def test_thinning_keeps_heavy_nodes_and_spreads_the_rest_evenly():
    places, weights = _thin(np.array([0.5, *[0.05] * 10]), 3)
    assert (places.tolist(), weights.tolist()) == ([0, 3, 8], pytest.approx([0.5, 0.25, 0.25]))
    places, weights = _thin(np.array([0.0, 0.7, 0.3, 0.0]), 3)
    assert (places.tolist(), weights.tolist()) == ([1, 2, 1], [0.7, 0.3, 0.0])


@pytest.mark.parametrize("multiplies", [False, True])
def test_a_lagged_value_is_the_last_stages_own(multiplies):
    values = [np.array([[1.0], [4.0]]), np.array([[2.0], [0.5]]), np.array([[3.0], [1.0]])]

    def equations(start, end, bought, now, before):
        used = now if multiplies else now + before / 2
        price = before + 1 if multiplies else now
        return [end == start + bought - used], cp.multiply(price, bought) + 0.1 * end

    def stage(s):
        stock = s.state("stock", lower=0, upper=5)
        seen = s.uncertain("seen")
        bought = s.control("bought", lower=0, upper=9)
        constraints, cost = equations(stock.start, stock.end, bought, seen, s.previous(seen))
        s.require(constraints)
        s.minimize(cost)

    constraints = []

    def cost_from(t, start, before):
        costs = []
        for (now,) in values[t] if t < 3 else []:
            end, bought = cp.Variable(bounds=[0, 5]), cp.Variable(bounds=[0, 9])
            own, cost = equations(start, end, bought, now, before)
            constraints.extend(own)
            costs.append(cost + cost_from(t + 1, end, now))
        return sum(costs) / 2

    optimum = cp.Problem(cp.Minimize(cost_from(0, 0.0, 0.0)), constraints).solve(cp.CLARABEL)
    env = sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Independent(values))
    policy = sg.SDDP().train(env, gap=1e-7, iterations=100)
    assert_closes_on(policy, optimum)
    assert ("written_out" in policy.settings) == multiplies


def promising(s):
    promise = s.commitment("promise", lower=2, upper=9)
    supply = s.uncertain("supply", lower=0)
    s.require(promise.start <= supply)
    s.maximize(promise.start)


def test_a_commitment_stays_within_what_every_outcome_can_meet():
    env = sg.ProblemEnv(sg.Problem(promising, horizon=2), sg.Independent([[[1]], [[3], [8]]]))
    policy = sg.SDDP().train(env, iterations=2)
    assert policy.decide(0, [0], [1]).values["promise"] == pytest.approx([3])


def test_a_commitment_that_cannot_be_met_is_said():
    env = sg.ProblemEnv(sg.Problem(promising, horizon=2), sg.Independent([[[1]], [[1], [8]]]))
    with pytest.warns(UserWarning, match="no commitment leaves every outcome"):
        policy = sg.SDDP().train(env, iterations=2)
    assert policy.decide(0, [0], [1]).values["promise"] == pytest.approx([2])
    assert not policy.bounds.certified


def test_a_commitment_may_not_depend_on_a_starting_value():
    def ramping(s):
        level = s.commitment("level", lower=0, upper=9)
        s.require(level.end <= level.start + 1)
        s.maximize(level.start)

    with pytest.raises(sg.ModelError, match="depends on the starting value of level"):
        sg.Problem(ramping, horizon=2)


@pytest.mark.parametrize("options", [{"search": "gap"}, {"recourse": "cuts"}, {"multicut": True}])
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(ValueError, match="does not apply to a problem with commitments"):
        sg.SDDP(**options).train(TinyFarm().env())


def contract_env(limit, holding=0.2):
    def stage(s):
        stock, demand = s.state("stock", lower=0, upper=limit), s.uncertain("demand")
        due = s.commitment("due", lower=0, upper=1)
        order, lost = s.control("order", lower=0), s.variable("lost", lower=0)
        s.require(stock.end == stock.start + order + lost + due.start - demand)
        s.minimize((1 + s.t) * order + 9 * lost + holding * stock.end + due.end)

    return sg.ProblemEnv(sg.Problem(stage, horizon=4), sg.Independent([[[2.0], [4.0]]] * 4))


def test_a_state_without_a_bound_does_as_one_with_a_bound_that_is_never_met():
    free, boxed = (sg.SDDP().train(contract_env(limit), gap=1e-7) for limit in (None, 50))
    assert free.bounds.lower == pytest.approx(boxed.bounds.lower)
    with pytest.raises(sg.UnboundedError, match="without limit"):
        sg.SDDP().train(contract_env(None, holding=-0.5), iterations=3)
