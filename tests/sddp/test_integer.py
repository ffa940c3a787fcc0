import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.solver import mixed
from sddpgym.solver.kernel.tableau import OPTIMAL
from sddpgym.solver.pool import CutLink
from tests.sddp.test_bounds import assert_closes_on

DEMANDS = [[[2.0]], [[1.0], [6.0]], [[2.0], [7.0]]]


class Plants:
    """Binary states: units that cost something to start and to run, and have a least output."""

    size, upper, integer = 2, 1, True

    def equations(self, start, end, demand, variable):
        made, started = variable(2, False), variable(2, False)
        bought = variable(1, False)
        constraints = [
            made <= cp.multiply([5, 4], end),
            made >= cp.multiply([3, 1.5], end),
            started >= end - start,
            cp.sum(made) + bought >= demand,
            cp.sum(made) <= 2 + 3.5 * cp.sum(start),
        ]
        return constraints, np.array([7, 3]) @ started + np.array([1, 2]) @ made + cp.sum(
            3 * end
        ) + 6 * bought[0]


class Lots:
    """A stock that is bought in lots of 3, with a charge for each order."""

    size, upper = 1, 8

    def __init__(self, integer):
        self.integer = integer

    def equations(self, start, end, demand, variable):
        lots, ordering, lost = variable(1, True), variable(1, True), variable(1, False)
        wanted = demand if self.integer else 0.9 * demand
        constraints = [end == start + 3 * lots + lost - wanted, lots <= 3 * ordering, ordering <= 1]
        return constraints, cp.sum(2 * lots + 5 * ordering + 4 * lost + 0.7 * end)


SPECS = {"binary": Plants(), "integer": Lots(True), "mixed": Lots(False)}


def env_of(spec, source=None):
    def stage(s):
        x = s.state("x", spec.size, lower=0, upper=spec.upper, integer=spec.integer)
        names = iter("abc")

        def variable(size, integer):
            return s.variable(next(names), size, lower=0, integer=integer)

        constraints, cost = spec.equations(x.start, x.end, s.uncertain("demand"), variable)
        s.require(constraints)
        s.minimize(cost)

    return sg.ProblemEnv(sg.Problem(stage, horizon=3), source or sg.Independent(DEMANDS))


def tree_optimum(spec, whole=True, measure=lambda costs: sum(costs) / len(costs)):
    constraints = []

    def variable(size, integer):
        constraints.append((made := cp.Variable(size, integer=integer and whole)) >= 0)
        return made

    def cost_from(t, start):
        costs = []
        for (demand,) in DEMANDS[t]:
            end = variable(spec.size, spec.integer)
            own, cost = spec.equations(start, end, demand, variable)
            constraints.extend([*own, end <= spec.upper])
            costs.append(cost + (cost_from(t + 1, end) if t < 2 else 0))
        return measure(costs)

    objective = cp.Minimize(cost_from(0, np.zeros(spec.size)))
    return cp.Problem(objective, constraints).solve(cp.SCIPY, scipy_options={"mip_rel_gap": 0})


@pytest.mark.parametrize(
    ("kind", "family"),
    [
        *((kind, "auto") for kind in SPECS),
        ("binary", "lagrangian"),
        ("binary", "optimality"),
        ("integer", "optimality"),
        ("integer", "reverse-norm"),
        ("mixed", "reverse-norm"),
        ("mixed", "augmented"),
    ],
)
@pytest.mark.sweep
def test_both_bounds_reach_the_whole_trees_integer_optimum(kind, family):
    policy = sg.SDDP(cuts=family).train(env_of(SPECS[kind]), gap=1e-6, iterations=60)
    assert_closes_on(policy, tree_optimum(SPECS[kind]))
    assert policy.bounds.certified


@pytest.mark.parametrize("kind", SPECS)
@pytest.mark.sweep
def test_benders_cuts_stall_and_strengthened_ones_get_further(kind):
    env, optimum = env_of(SPECS[kind]), tree_optimum(SPECS[kind])
    plain, stronger = (
        sg.SDDP(cuts=c).train(env, iterations=15).bounds for c in ("benders", "strengthened")
    )
    assert tree_optimum(SPECS[kind], whole=False) - 1e-6 <= plain.lower < optimum - 0.1
    assert plain.lower <= stronger.lower <= optimum + 1e-6
    assert plain.upper >= optimum - 1e-6


def test_a_delicate_search_that_misses_the_optimum_is_put_right_by_the_second(monkeypatch):
    """HiGHS does this on random tree 2290, which takes minutes, so the miss is staged."""
    search = mixed.MixedModel._search

    def missing(self, inputs, planes, answer, integrality):
        status = search(self, inputs, planes, answer, integrality)
        first = integrality != mixed.INTEGRALITY_AGAIN
        if first and status == OPTIMAL and isinstance(self._link, CutLink):
            answer[0] += 1
        return status

    monkeypatch.setattr(mixed.MixedModel, "_search", missing)
    monkeypatch.setattr(mixed, "DELICATE", 0.0)
    policy = sg.SDDP().train(env_of(SPECS["integer"]), gap=1e-6, iterations=60)
    assert_closes_on(policy, tree_optimum(SPECS["integer"]))


def test_a_risk_and_a_search_by_gap_work_with_integers():
    trainer = sg.SDDP(risk=sg.WorstCase(), search="gap")
    policy = trainer.train(env_of(SPECS["integer"]), gap=1e-6, iterations=60)
    assert_closes_on(policy, tree_optimum(SPECS["integer"], measure=lambda c: cp.max(cp.hstack(c))))


@pytest.mark.parametrize("trainer", [sg.SDDP(), sg.DDSDDP(bandwidth=1e9)], ids=["sddp", "kernel"])
@pytest.mark.sweep
def test_the_policy_costs_the_optimum_in_the_environment(trainer):
    spec = SPECS["mixed"]
    paths = sg.Trajectories([[[2], second, third] for second in DEMANDS[1] for third in DEMANDS[2]])
    policy = trainer.train(env_of(spec, paths), gap=1e-6, iterations=60)
    with pytest.warns(UserWarning, match="trained on"):
        totals = sg.evaluate({"cuts": policy}, env_of(spec, paths)).totals
    assert totals["cuts"].mean() == pytest.approx(tree_optimum(spec), rel=1e-6)
    assert (totals["hindsight"] <= totals["cuts"] + 1e-6).all()


def test_an_integer_action_is_rounded_with_an_equal_share_for_each_value():
    def stage(s):
        boxes = s.control("boxes", lower=0, upper=3.5, integer=True)
        s.require(2 * boxes <= s.uncertain("room"))
        s.maximize(boxes)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Trajectories([[[9]], [[5]]]))

    def step(path, action):
        env.reset(options={"trajectory": path})
        info = env.step([action])[-1]
        return info["values"]["boxes"][0], info["moved"] > 0

    actions = [-1, -0.51, -0.49, -0.01, 0.01, 0.49, 0.51, 1]
    assert [step(0, action) for action in actions] == [(k // 2, False) for k in range(8)]
    assert step(1, 1.0) == (2, True)


@pytest.mark.parametrize(
    ("declare", "trainer", "message"),
    [
        (lambda s: s.state("x", lower=0, integer=True), sg.SDDP(), "needs a lower and an upper"),
        (lambda s: s.state("x", integer=True, initial=0.5), sg.SDDP(), "its initial value is"),
        (lambda s: s.state("x", lower=0.2, upper=0.8, integer=True), sg.SDDP(), "admit no value"),
        (lambda s: s.state("x", lower=0, upper=1), sg.SDDP(cuts="lagrangian"), "without integer"),
        (
            lambda s: s.state("x", lower=0, upper=1, integer=True),
            sg.SDDP(recourse="cuts"),
            "with integer",
        ),
    ],
)
def test_what_cannot_be_done_is_named(declare, trainer, message):
    def train():
        problem = sg.Problem(lambda s: s.minimize(declare(s).end), horizon=2)
        trainer.train(sg.ProblemEnv(problem, sg.Trajectories(np.empty((1, 2, 0)))))

    with pytest.raises(ValueError, match=message):
        train()
