from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import RandomProblem
from tests.training.robust.trees import Depot, assert_both_bounds, nominal, trained

NEAR_SAMPLES = [
    sg.WassersteinDDP(radius=1),
    sg.NestedDistanceDDP(radius=1),
    sg.NestedDistanceDDP(radius=1, order=1),
]
TRAINERS = [sg.RobustDDP(), *NEAR_SAMPLES]
ALTERNATIVE = r".*sddpgym.SDDP\(risk=sddpgym.Wasserstein"


def env_of(stage, size=1):
    paths = np.random.default_rng(0).uniform(0.2, 0.8, (3, 2, size))
    return sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Trajectories(paths))


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_value_that_multiplies_a_decision_in_a_constraint_is_refused(trainer):
    with pytest.raises(ValueError, match="'seen' multiplies a decision" + ALTERNATIVE):
        trainer.train(RandomProblem(0).env())


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_value_in_both_a_cost_and_a_constraint_is_refused(trainer):
    def stage(s):
        sold, level = s.control("sold", lower=0), s.uncertain("level", lower=0, upper=1)
        s.require(sold <= 1 - level)
        s.maximize(level @ sold)

    with pytest.raises(ValueError, match="'level' sits both" + ALTERNATIVE):
        trainer.train(env_of(stage))


@pytest.mark.parametrize("trainer", [*NEAR_SAMPLES, sg.RobustDDP(vertices=[[1, 1]])])
def test_values_in_costs_beside_values_in_constraints_are_refused(trainer):
    with pytest.raises(ValueError, match="either in the costs or in the constraints" + ALTERNATIVE):
        trainer.train(Depot(("cost", "rhs")).env())


@pytest.mark.parametrize("trainer", TRAINERS)
def test_an_option_that_needs_every_extreme_point_is_refused_where_they_are_too_many(trainer):
    def stage(s):
        demand = s.uncertain("demand", 40, lower=0, upper=1)
        s.minimize(cp.norm1(s.control("made", 40, lower=0, upper=0.5) - demand))

    with pytest.raises(ValueError, match=r"search='gap' needs every.*more than 20,000"):
        replace(trainer, search="gap").train(env_of(stage, 40))


def test_an_unbounded_box_is_refused():
    with pytest.raises(ValueError, match=r"'seen' lacks a bound at stage 1.*NestedDistanceDDP"):
        sg.RobustDDP(deviation=np.inf).train(Depot(("rhs", "rhs"), upper=(2, np.inf)).env())


def test_a_value_that_can_outrun_every_decision_is_refused():
    def stage(s):
        made = s.control("made", lower=0, upper=5)
        s.require(made >= s.uncertain("demand", lower=0))
        s.minimize(cp.sum(made))

    with pytest.raises(ValueError, match=r"'demand' lacks a bound.*worst case is infinite"):
        sg.WassersteinDDP(radius=1).train(env_of(stage))


@pytest.mark.parametrize(("trainer", "limit"), [(NEAR_SAMPLES[0], 4), (NEAR_SAMPLES[2], np.inf)])
def test_a_growth_that_cannot_be_derived_is_asked_for(trainer, limit):
    with pytest.raises(ValueError, match=r"cannot derive.*'seen'.*pass growth="):
        trainer.train(Depot(("state", "rhs"), upper=(np.inf, 2), limit=limit).env())


@pytest.mark.parametrize("trainer", NEAR_SAMPLES[::2])
def test_a_growth_for_uncertain_costs_is_refused(trainer):
    with pytest.raises(ValueError, match="growth is for uncertain constraints"):
        replace(trainer, growth=3).train(Depot(("cost", "cost")).env())


@pytest.mark.parametrize("trainer", TRAINERS)
def test_nothing_moves_where_nothing_is_uncertain(trainer):
    for spec in Depot(("nowhere", "nowhere")), Depot(("cost", "cost"), horizon=1):
        assert_both_bounds(trained(trainer, spec), nominal(spec))


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_certain_value_may_sit_anywhere(trainer):
    def stage(s):
        made = s.control("made", lower=0)
        rate = s.uncertain("rate", lower=2, upper=2)
        s.require(cp.multiply(rate, made) >= s.uncertain("demand", lower=0, upper=1))
        s.minimize(rate @ made)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Trajectories([[[2, 0.25]] * 2]))
    assert_both_bounds(trainer.train(env, iterations=20), 0.25 + 1)


@pytest.mark.parametrize("trainer", TRAINERS)
def test_integer_decisions_are_refused(trainer):
    def stage(s):
        made = s.control("made", lower=0, upper=3, integer=True)
        s.minimize(cp.norm1(made - s.uncertain("demand", lower=0, upper=1)))

    with pytest.raises(ValueError, match="has integer decisions" + ALTERNATIVE):
        trainer.train(env_of(stage))
