"""Nobody gains by breaking a constraint, and hindsight is a bound that ends in time."""

import itertools
import signal
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.evaluation import compare, hindsight
from tests.problems import shop_env

# Water covers the five dearest months, and each of the first seven buys 10,000 at 50 + 10 t.
LAKE = 10_000 * sum(range(50, 120, 10))


def lake_env(mwh, penalty=None):
    def lake(s):
        level = s.state("level", lower=0, upper=100_000 / mwh, initial=50_000 / mwh)
        release = s.control("release", lower=0, upper=10_000 / mwh)
        thermal = s.variable("thermal", lower=0)
        s.require(level.end == level.start + s.uncertain("inflow") - release)
        s.require(mwh * release + thermal == 10_000)
        s.minimize((50 + 10 * s.t) * thermal)

    problem = sg.Problem(lake, horizon=12, violation_penalty=penalty)
    return sg.ProblemEnv(problem, sg.Independent(np.zeros((12, 1, 1))))


@pytest.mark.parametrize(
    ("mwh", "penalty"), [(1, None), (250_000, None), (250_000, 1.0), (1e-9, None)]
)
def test_plans_and_hindsight_use_no_water_that_is_not_there(mwh, penalty):
    env = lake_env(mwh, penalty)
    policies = {"SDDP": sg.SDDP().train(env, iterations=40), "MPC": sg.MPC().train(env)}
    report = sg.evaluate(policies, env, episodes=2)
    assert report.table["mean"].tolist() == pytest.approx([LAKE] * 3)
    assert not report.table["violations"].any()


def depot_env(*, unit=1.0, price=1.0, penalty=None):
    """It can buy only at first, at an uncertain price, and must hold 3 in the end."""

    def depot(s):
        stock = s.state("stock", lower=0, upper=10 * unit)
        bought = s.control("bought", lower=0, upper=0 if s.t else 10 * unit)
        s.require((stock.end - stock.start - bought) / unit == 0, stock.start >= 3 * unit * s.t)
        s.minimize(s.uncertain("price") @ bought / unit)

    problem = sg.Problem(depot, horizon=2, violation_penalty=penalty)
    return sg.ProblemEnv(problem, sg.Independent([[[price]], [[price]]]))


@pytest.mark.parametrize(("unit", "price"), [(1, 1), (1e-9, 1), (1e9, 1), (1, 1e9)])
def test_under_the_default_penalty_a_dead_end_never_pays(unit, price):
    env = depot_env(unit=unit, price=price)
    means = sg.evaluate({"Myopic": sg.Myopic().train(env)}, env, episodes=2).table["mean"]
    assert means["hindsight"] == pytest.approx(3 * price)
    assert means["Myopic"] > 2 * means["hindsight"]


def test_a_policy_that_gains_by_a_penalty_of_the_user_s_is_called_out():
    env = depot_env(price=10, penalty=1)
    report = sg.evaluate({"Myopic": sg.Myopic().train(env)}, env, episodes=2)
    assert report.table["mean"].tolist() == pytest.approx([3, 30])
    assert "Myopic beat hindsight on 2 of 2 trajectories by breaking" in str(report.cautions)


def test_a_policy_that_beats_hindsight_otherwise_is_an_internal_error(monkeypatch):
    def mistaken(*arguments):
        found = hindsight.hindsight(*arguments)
        return replace(found, rollout=replace(found.rollout, totals=found.rollout.totals + 1e4))

    monkeypatch.setattr(compare, "hindsight", mistaken)
    env = shop_env()
    with pytest.warns(UserWarning, match="Internal error: MPC beat hindsight on 8 of 8"):
        report = sg.evaluate({"MPC": sg.MPC().train(shop_env(seed=1))}, env)
    assert "Internal error" in str(report)


@pytest.mark.parametrize("unit", [1, 1e12])
def test_hindsight_is_right_on_every_path_in_litres(unit):
    def equations(t, start, end, release, spill, thermal, deficit, inflow):
        out, power = release + spill, np.array([600, 400]) @ release + cp.sum(thermal) + deficit
        balance = end == start + inflow - out + cp.hstack([0, out[0]])
        return [balance, power == 900 + 50 * t], np.array([20, 60]) @ thermal + 1000 * deficit

    def cascade(s):
        level = s.state("level", 2, lower=0, upper=[2 * unit, unit], initial=[unit, unit / 2])
        release = s.control("release", 2, lower=0, upper=0.7 * unit)
        water = level.start, level.end, release, s.variable("spill", 2, lower=0)
        power = s.variable("thermal", 2, lower=0, upper=300), s.variable("deficit", lower=0)
        inflow = s.uncertain("inflow", 2) / unit
        constraints, cost = equations(s.t, *(each / unit for each in water), *power, inflow)
        s.require(constraints)
        s.minimize(cost)

    def best(path):
        start, constraints, total = np.array([1, 0.5]), [], 0
        for t, inflow in enumerate(path):
            end, release, spill, thermal = (cp.Variable(2, nonneg=True) for _ in range(4))
            own, cost = equations(
                t, start, end, release, spill, thermal, cp.Variable(nonneg=True), inflow
            )
            constraints += [*own, end <= [2, 1], release <= 0.7, thermal <= 300]
            start, total = end, total + cost
        return cp.Problem(cp.Minimize(total), constraints).solve(cp.SCIPY)

    paths = np.array(list(itertools.product(*np.random.default_rng(1).uniform(0, 0.4, (3, 2, 2)))))
    env = sg.ProblemEnv(sg.Problem(cascade, horizon=3), sg.Trajectories(unit * paths))
    found = hindsight.hindsight(env.dynamics, unit * paths).rollout.totals
    np.testing.assert_allclose(found, [best(path) for path in paths], rtol=1e-8)


def market_split_env():
    """Half of each of five sums from 40 items: a search that takes hours, with a known plan."""
    rng = np.random.default_rng(0)
    weights, planted = rng.integers(1, 100, (5, 40)), rng.random(40) < 0.5

    def split(s):
        chosen = s.control("chosen", 40, lower=0, upper=1, integer=True)
        s.minimize(7 + cp.norm1(weights @ chosen - weights @ planted))

    env = sg.ProblemEnv(sg.Problem(split, horizon=1), sg.Trajectories(np.empty((3, 1, 0))))
    return env, lambda observation: 2.0 * planted - 1


def test_a_search_that_runs_out_of_time_gives_its_proven_bound(monkeypatch):
    monkeypatch.setattr(hindsight, "SECONDS", 0.3)
    env, planted = market_split_env()
    report = sg.evaluate({"planted": planted}, env)
    assert report.table["mean"].tolist() == pytest.approx([7, 7])
    assert "cut short on 3 of 3 trajectories" in str(report.cautions)


def test_ctrl_c_cuts_the_search_short_and_keeps_the_report(monkeypatch):
    from sddpgym.solver import mixed

    interrupt, calls = mixed._interrupt, itertools.count()

    def pressed_once(*arguments):
        if next(calls) == 5:
            signal.raise_signal(signal.SIGINT)
        interrupt(*arguments)

    monkeypatch.setattr(hindsight, "SECONDS", 1e6)
    monkeypatch.setattr(mixed, "_interrupt", pressed_once)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        env, planted = market_split_env()
        report = sg.evaluate({"planted": planted}, env)
    finally:
        signal.signal(signal.SIGINT, before)
    assert "cut short on 3 of 3 trajectories" in str(report.cautions)


def test_hindsight_is_right_where_small_returns_compound_over_many_stages():
    def fund(s):
        held = s.state("held", 3, lower=0, initial=1 / 3)
        returns = s.uncertain("returns", 3, lower=-1)
        s.require(cp.sum(held.end) == (1 + returns) @ held.start)
        s.maximize(cp.sum(held.end) if s.last else 0)

    returns = np.random.default_rng(0).normal(0, 0.02, (20, 30, 3))
    env = sg.ProblemEnv(sg.Problem(fund, horizon=30), sg.Trajectories(returns))
    best = (1 + returns[:, 0].mean(axis=1)) * (1 + returns[:, 1:].max(axis=2)).prod(axis=1)
    found = hindsight.hindsight(env.dynamics, returns).rollout.totals
    np.testing.assert_allclose(found, best, rtol=1e-7)
