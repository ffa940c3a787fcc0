"""A policy costs what its bounds say: through ties, on rare branches and at rounded states."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.random_trees.checks import check

INFLOWS = [[[90], [20]], [[40], [50]], [[50], [70]]]


def lake(s):
    level = s.state("level", lower=0, upper=100, initial=50)
    release = s.control("release", lower=0, upper=60)
    spill, thermal = s.variable("spill", lower=0), s.variable("thermal", lower=0)
    s.require(level.end == level.start + s.uncertain("inflow") - release - spill)
    s.require(release + thermal >= 60)
    s.minimize(10 * thermal)


def exact_cost(policy, outcomes, t=0, state=None):
    if t == len(outcomes):
        return 0
    state = policy.problem.initial if state is None else state
    moves = [policy.decide(t, state, seen) for seen in outcomes[t]]
    return np.mean(
        [m.objective + exact_cost(policy, outcomes, t + 1, m.values["level"]) for m in moves]
    )


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize("limits", [{"gap": 1e-8}, {"gap": 0.01}, {"iterations": 9}, {}], ids=str)
def test_a_lake_is_not_spilt_where_the_cuts_are_flat(solver, limits, tmp_path):
    env = sg.ProblemEnv(sg.Problem(lake, horizon=3), sg.Independent(INFLOWS))
    sg.SDDP(solver=solver).train(env, **limits).save(tmp_path / "lake")
    policy = sg.load(tmp_path / "lake")
    # Only a first inflow of 20 costs anything: 20, 10, 10 or 0 of thermal power at 10.
    found = policy.bounds.lower, policy.bounds.upper, exact_cost(policy, INFLOWS)
    assert found == pytest.approx((50, 50, 50))


@pytest.mark.slow
def test_wherever_the_bounds_meet_the_policy_is_optimal_however_early():
    rng, problem, met = np.random.default_rng(0), sg.Problem(lake, horizon=3), 0
    for _ in range(25):
        inflows = 10.0 * np.array([rng.choice(10, (2, 1), replace=False) for _ in range(3)])
        for iterations in (1, 2, 4):
            env = sg.ProblemEnv(problem, sg.Independent(inflows))
            policy = sg.SDDP().train(env, iterations=iterations)
            if policy.bounds.gap < 1e-9:
                met += 1
                assert exact_cost(policy, inflows) == pytest.approx(policy.bounds.lower, abs=1e-6)
    assert met > 30


def test_a_cascade_earns_its_bound_on_highs():
    def cascade(s):
        level = s.state("level", 2, lower=0, upper=[2, 1], initial=[1, 0.5])
        release, spill = (
            s.control("release", 2, lower=0, upper=0.7),
            s.variable("spill", 2, lower=0),
        )
        thermal, deficit = (
            s.variable("thermal", 2, lower=0, upper=300),
            s.variable("deficit", lower=0),
        )
        out = release + spill
        s.require(
            level.end == level.start + s.uncertain("inflow", 2) - out + cp.hstack([0, out[0]])
        )
        s.require(
            np.array([600, 400]) @ release + cp.sum(thermal) + deficit == 900 + 50 * (s.t % 3)
        )
        s.minimize(np.array([20, 60]) @ thermal + 1000 * deficit)

    inflows = np.random.default_rng(1).uniform(0, 0.6, (4, 3, 2))
    env = sg.ProblemEnv(sg.Problem(cascade, horizon=4), sg.Independent(inflows))
    policy = sg.SDDP(solver="highs").train(env, iterations=50)
    every_path = env.with_source(sg.Trajectories(np.array(list(itertools.product(*inflows)))))
    # The extensive form's optimum, by SciPy.
    assert sg.evaluate({"p": policy}, every_path).table["mean"]["p"] == pytest.approx(35_652.170)


def cover(s):
    held, need = s.state("held", lower=0, upper=10), s.uncertain("need")
    s.require([held.start >= need] * (s.t > 0))
    s.minimize(cp.sum(held.end))


@pytest.mark.parametrize("limits", [{}, {"gap": 0.01}], ids=str)
@pytest.mark.parametrize("chance", [1e-2, 1e-4, 1e-12])
def test_a_dead_end_is_avoided_however_rare(chance, limits):
    source = sg.Independent([[[0]], [[2], [9]]], [[1], [1 - chance, chance]])
    policy = sg.SDDP().train(sg.ProblemEnv(sg.Problem(cover, horizon=2), source), **limits)
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((9, 9))
    assert policy.decide(0, [0], [0]).values["held"] == pytest.approx([9])


def test_a_dead_end_among_a_thousand_samples_is_avoided():
    source = sg.Independent([[[0]], [[2 + k / 1e4] for k in range(999)] + [[9]]])
    policy = sg.SDDP().train(sg.ProblemEnv(sg.Problem(cover, horizon=2), source))
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((9, 9))


def test_a_rare_dead_end_binds_only_the_markov_states_that_can_reach_it(tmp_path):
    source = sg.MarkovChain([[[0], [1]], [[2], [9]]], [[[0.5, 0.5]], [[1, 0], [1 - 1e-9, 1e-9]]])
    sg.SDDP().train(sg.ProblemEnv(sg.Problem(cover, horizon=2), source)).save(tmp_path / "cover")
    policy = sg.load(tmp_path / "cover")
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((5.5, 5.5))
    held = [policy.decide(0, [0], [seen]).values["held"][0] for seen in (0, 1)]
    assert held == pytest.approx([2, 9])


@pytest.mark.parametrize("seed", range(3))
def test_the_default_stop_looks_down_a_branch_that_sampling_missed(seed):
    def depot(s):
        stock, buy = s.state("stock", lower=0, upper=100), s.control("buy", lower=0, upper=10)
        missing, demand = s.variable("missing", lower=0), s.uncertain("demand")
        s.uncertain("alarm")
        s.require(stock.end == stock.start + buy + missing - demand)
        s.minimize(buy + 1e5 * missing + 0.5 * stock.end)

    values = [[[0, 0]]] + [[[0, 0], [0, 1]]] * 6 + [[[0, 0], [10, 1], [50, 1]]]
    moves = [[[1]], [[0.998, 0.002]]] + [np.eye(2)] * 5 + [[[1, 0, 0], [0, 0.5, 0.5]]]
    env = sg.ProblemEnv(sg.Problem(depot, horizon=8), sg.MarkovChain(values, moves))
    policy = sg.SDDP().train(env, seed=seed)
    paths = [[stage[min(last, len(stage) - 1)] for stage in values] for last in range(3)]
    totals = sg.evaluate({"p": policy}, env.with_source(sg.Trajectories(paths))).totals["p"]
    # After the alarm it buys 40 and holds it for 50, then holds 30 for 15 or buys 10 more.
    assert (policy.bounds.lower, totals @ [0.998, 0.001, 0.001]) == pytest.approx((0.205, 0.205))


def test_four_switches_close_within_ten_iterations():
    def plant(s):
        store = s.state("store", lower=0, upper=9)
        on, waste = s.control("on", lower=0, upper=1, integer=True), s.variable("waste", lower=0)
        s.require(store.end == store.start + 5 * on - s.uncertain("demand") - waste)
        s.minimize(on)

    source = sg.Independent([[[1]], [[2]], [[1.5]], [[1.5]]])
    bounds = (
        sg.SDDP().train(sg.ProblemEnv(sg.Problem(plant, horizon=4), source), iterations=10).bounds
    )
    # The demand is 6 in all, and a run makes 5.
    assert (bounds.lower, bounds.upper) == pytest.approx((2, 2))


@pytest.fixture(scope="module", params=["bound", "constraint"])
def nearly_dry(request):
    def lake(s):
        lower = 0.7 if request.param == "bound" else 0
        level = s.state("level", lower=lower, upper=10, initial=1)
        release, thermal = s.control("release", lower=0, upper=5), s.variable("thermal", lower=0)
        s.require(level.end == level.start + s.uncertain("inflow") - release, level.end >= 0.7)
        s.require(release + thermal == 5)
        s.minimize((3 - s.t) * thermal)

    env = sg.ProblemEnv(sg.Problem(lake, horizon=2), sg.Independent([[[0], [1]]] * 2))
    return sg.SDDP().train(env, iterations=10)


def test_a_state_that_went_through_float32_is_taken_as_it_was(nearly_dry):
    level = nearly_dry.decide(0, [1], [0]).values["level"].astype(np.float32)
    assert float(level[0]) < 0.7
    assert nearly_dry.decide(1, level, [0]).objective == pytest.approx(10)


def test_a_state_far_outside_its_bounds_is_named(nearly_dry):
    with pytest.raises(sg.InfeasibleError, match=r"out of bounds: level = -2 lies outside"):
        nearly_dry.decide(1, [-2], [0])
    with pytest.warns(UserWarning, match=r"out of bounds: level = 12 lies outside"):
        assert nearly_dry.decide(1, [12], [0]).objective == 0


@pytest.mark.parametrize("seed", range(36))
@pytest.mark.sweep
def test_a_random_tree_agrees_with_its_extensive_form_in_any_units(seed):
    assert [fault for result in check(seed)[1] for fault in result.faults] == []


HARD_TREES = {
    "an answer passes its check only with a fresh factorisation": 3982,
    "multicut decisions are solved exactly once the bounds have met": 5497,
    "the bounds are further apart on a rare branch than at the root": 6538,
    "an infeasible tree has no finite bound between two sweeps": 9346,
    "a guessed bound between two sweeps is not reported on a small tree": 9779,
    "hindsight prices a dead end under a penalty of 1e23": 9814,
}


@pytest.mark.parametrize("seed", HARD_TREES.values(), ids=HARD_TREES)
@pytest.mark.slow
def test_a_hard_tree_agrees_with_its_extensive_form(seed):
    assert [fault for result in check(seed)[1] for fault in result.faults] == []
