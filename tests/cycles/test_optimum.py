"""Cyclic problems against optima that are known."""

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.io import checkpoint
from tests.cycles import lake


def assert_closes_on(policy, optimum, gap=1e-5):
    bounds, room = policy.bounds, 1e-8 * abs(optimum)
    assert bounds.lower - room <= optimum <= bounds.upper + room
    assert bounds.gap <= gap
    assert bounds.certified


@pytest.mark.floors
def test_the_infinite_horizon_hydrothermal_example_of_sddp_jl():
    def week(s):
        level = s.state("reservoir", lower=5, upper=15, initial=10)
        inflow, demand = s.uncertain("inflow"), s.uncertain("demand")
        thermal, hydro, spill = (
            s.variable(name, lower=0) for name in ("thermal", "hydro", "spill")
        )
        s.require(level.end == level.start - hydro - spill + inflow, hydro + thermal == demand)
        s.minimize(10 * spill + thermal)

    problem = sg.Problem(week, horizon=1, discount=0.9, cyclic=True)
    env = sg.ProblemEnv(problem, sg.Independent([[[0, 7.5], [5, 5], [10, 2.5]]]))
    bounds = sg.SDDP().train(env, gap=1e-6).bounds
    assert [bounds.lower, bounds.upper] == pytest.approx([119.167] * 2, abs=5e-4)
    assert bounds.certified


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"search": "quasi"},
        {"passes": 3},
        {"multicut": True},
        {"proximal": 0.5},
        {"solver": "highs"},
    ],
    ids=str,
)
@pytest.mark.sweep
def test_both_bounds_meet_value_iteration(options):
    policy = sg.SDDP(**options).train(lake.lake_env(), gap=1e-5)
    assert_closes_on(policy, lake.FIRST @ lake.values()[0, lake.START])


def test_the_bounds_hold_long_before_they_meet_and_decisions_have_the_true_values():
    true, env = lake.values(discount=0.97), lake.lake_env(discount=0.97)
    optimum = lake.FIRST @ true[0, lake.START]
    for iterations in (1, 3, 8):
        early = sg.SDDP().train(env, iterations=iterations).bounds
        assert early.lower < optimum - 1e-3
        assert optimum - 1e-7 <= early.upper < np.inf
    policy = sg.SDDP().train(env, gap=1e-7)
    for t, k in np.ndindex(2, 2):
        decision = policy.decide(t, [lake.START], lake.INFLOWS[t][k])
        assert decision.objective + decision.cost_to_go == pytest.approx(
            true[t, lake.START, k], 1e-4
        )
    sampled = policy.bounds.statistical(paths=300)
    assert abs(sampled.mean - optimum) < 2 * (sampled.high - sampled.mean) < 0.1 * optimum


def test_without_wrap_each_cycle_starts_afresh():
    source = sg.MarkovChain(lake.INFLOWS, [lake.FIRST[None], lake.MOVES[0]])
    true = lake.values([lake.MOVES[0], np.tile(lake.FIRST, (2, 1))])
    policy = sg.SDDP().train(lake.lake_env(source), gap=1e-5)
    assert_closes_on(policy, lake.FIRST @ true[0, lake.START])


def test_a_value_of_stage_0_that_only_a_later_cycle_reaches_counts():
    source = sg.MarkovChain(lake.INFLOWS, [[[0, 1]], lake.MOVES[0]], wrap=lake.MOVES[1])
    policy = sg.SDDP().train(lake.lake_env(source), gap=1e-5)
    assert_closes_on(policy, lake.values()[0, lake.START, 1])


HALF = sg.CVaR(tail=0.5)


@pytest.mark.parametrize(
    ("risk", "by_stage", "first"),
    [
        (HALF, (lake.worst_half, lake.worst_half), lake.mean),
        ([None, HALF], (lake.mean, lake.worst_half), lake.mean),
        ([HALF, None], (lake.worst_half, lake.mean), lake.worst_half),
    ],
)
def test_risks_go_round_the_cycle(risk, by_stage, first, tmp_path):
    sg.SDDP(risk=risk).train(lake.lake_env(), gap=1e-5).save(tmp_path / "p")
    optimum = first(lake.FIRST, lake.values(risks=by_stage)[0, lake.START])
    assert_closes_on(sg.load(tmp_path / "p"), optimum)


def test_a_gain_is_bounded_from_the_start_and_a_commitment_goes_round():
    """A newsvendor for ever. The best order is 6, and the mean sales of 4 come a day later."""

    def day(s, declare):
        order = getattr(s, declare)("order", lower=0, upper=10)
        demand, sold = s.uncertain("demand"), s.variable("sold", lower=0)
        s.require(sold <= order.start, sold <= demand)
        s.maximize(4 * sold - order.end)

    source = sg.Independent([[[2], [6]]] * 2)
    for declare in ("state", "commitment"):
        problem = sg.Problem(lambda s, d=declare: day(s, d), horizon=2, discount=0.8, cyclic=True)
        policy = sg.SDDP().train(sg.ProblemEnv(problem, source), gap=1e-5)
        assert_closes_on(policy, (0.8 * 4 * 4 - 6) / (1 - 0.8))
        sampled = policy.bounds.statistical(paths=100)
        assert sampled.mean == pytest.approx(34, abs=2 * (sampled.high - sampled.mean))


def test_dead_ends_are_avoided_round_the_cycle():
    """The lorry brings 5, and every second day 8 may be asked for. So 3 are held overnight."""

    def day(s):
        stock, order = (
            s.state("stock", lower=0, upper=20, initial=3),
            s.control("order", lower=0, upper=5),
        )
        s.require(stock.end == stock.start + order - s.uncertain("demand"))
        s.minimize(cp.sum(stock.end))

    problem = sg.Problem(day, horizon=2, discount=0.9, cyclic=True)
    env = sg.ProblemEnv(problem, sg.Independent([[[3], [8]], [[1]]]))
    for recourse in ("penalty", "cuts"):
        bounds = sg.SDDP(recourse=recourse).train(env, gap=1e-5).bounds
        assert [bounds.lower, bounds.upper] == pytest.approx([0.9 * 3 / (1 - 0.81)] * 2, rel=2e-5)


def test_a_run_that_is_resumed_is_the_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.0)
    env, path = lake.lake_env(discount=0.99), tmp_path / "run"
    sg.SDDP().train(env, iterations=3, checkpoint=path)
    resumed = sg.SDDP().train(env, iterations=7, checkpoint=path)
    assert resumed.history["lower"].equals(sg.SDDP().train(env, iterations=7).history["lower"])
    assert sg.SDDP().train(env, iterations=1, start=resumed).bounds.lower >= resumed.bounds.lower


def test_what_a_cycle_cannot_have_is_named():
    def compounding(s):
        wealth = s.state("wealth", lower=0, initial=1)
        s.require(wealth.end == 1.2 * wealth.start + s.uncertain("wage"))
        s.maximize(cp.sum(wealth.end))

    growing = sg.Problem(compounding, horizon=1, discount=0.9, cyclic=True)
    env = lake.lake_env()
    for attempt, words in [
        (lambda: lake.lake_env(discount=1.0), "discount under 1"),
        (lambda: sg.SDDP().train(sg.ProblemEnv(growing, sg.Independent([[[1]]]))), "Bound the"),
        (lambda: sg.SDDP(search="gap").train(env), "a cyclic problem"),
        (lambda: sg.WassersteinDDP().train(env), "Use DDRSDDP"),
        (lambda: sg.SDDP().train(env, iterations=1).bounds.dual(), "Use the inner bound"),
        (lambda: sg.SDDP(risk=[HALF]).train(env), "each of the 2 stages"),
        (lambda: sg.evaluate({"a": np.sign}, env, backtest=False), "only a backtest"),
    ]:
        with pytest.raises(ValueError, match=words):
            attempt()
