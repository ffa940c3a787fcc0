"""ARSDDP against the whole tree of its fitted model, which is rebuilt here from its settings."""

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.forecastable import (
    CAPACITY,
    env_of,
    farm,
    inflows,
    lake,
    lake_env,
    lake_equations,
    market_env,
)
from tests.problems import shop_env
from tests.whole_tree import chi_squared, mean

RISKS = {"mean": (None, mean), "robust": (sg.ChiSquared(0.3), chi_squared(0.3))}


def forecast(policy, past):
    """The next stage's values after `past`, (t, p), by the formula of the manual."""
    model, t = policy.settings["regression"], len(past)
    lags = range(1, min(model["slopes"].shape[1], t) + 1)
    terms = ((past[t - k] - model["means"][t - k]) @ model["slopes"][t - k, k - 1] for k in lags)
    return model["means"][t] + sum(terms)


def outcomes_after(policy, paths, past):
    """Each training path's residual around the forecast: added to it, or as a ratio."""
    real, then = paths[:, len(past)], [forecast(policy, path[: len(past)]) for path in paths]
    names, models = policy.settings["regression"]["regressors"], policy.settings["forecasts"]
    ratios = [models.get(name, {}).get("residuals") == "multiplicative" for name in names]
    now = forecast(policy, past)
    return np.where(ratios, now * real / then, now + real - then)


def lake_optimum(following, firsts, horizon, measure=mean):
    """`following(past)` gives the next outcomes and their weights."""
    constraints = []

    def cost_from(past, start):
        end, released = cp.Variable(bounds=[0, CAPACITY]), cp.Variable(nonneg=True)
        bought, price = cp.Variable(2, nonneg=True), past[-1, 2] if past.shape[1] > 2 else 1.0
        own, cost = lake_equations(start, end, released, bought, past[-1, :2], price)
        constraints.extend(own)
        if len(past) == horizon:
            return cost
        outcomes, weights = following(past)
        children = cp.hstack([cost_from(np.vstack([past, each]), end) for each in outcomes])
        future, extra = measure(weights, children)
        constraints.extend(extra)
        return cost + future

    total = cp.sum(cp.hstack([cost_from(first[None], 5.0) for first in firsts])) / len(firsts)
    return cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL)


def strongly_dependent(ratios, count=8):
    rng = np.random.default_rng(4)
    paths = (
        rng.uniform(-0.3, 0.3, (count, 3, 2))
        + np.resize([[2, 2], [8, 8], [2, 8], [8, 2]], (count, 2))[:, None]
    )
    for t, slopes in ((1, [0.95]), (2, [0.35, 0.6])):
        paths[:, t] = sum(slope * paths[:, t - k] for k, slope in enumerate(slopes, 1))
        noise = rng.normal(size=(count, 2))
        paths[:, t] += noise * (0.004 * paths[:, t] ** 2 * 3 if ratios else 0.25)
    return paths


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("residuals", ["additive", "multiplicative"])
@pytest.mark.sweep
def test_both_bounds_meet_at_the_optimum_of_the_fitted_tree(residuals, lags, risk):
    ratios = residuals == "multiplicative"
    paths = strongly_dependent(ratios)
    env = env_of(lake(lower=0 if ratios else -np.inf), paths)
    policy = sg.ARSDDP(lags=lags, risk=RISKS[risk][0]).train(env, gap=1e-6)
    models = policy.settings["forecasts"].values()
    assert [(each["residuals"], each["enters"]) for each in models] == [(residuals, "state")] * 2

    def following(past):
        return outcomes_after(policy, paths, past), np.full(len(paths), 1 / len(paths))

    optimum = lake_optimum(following, paths[:, 0], 3, RISKS[risk][1])
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((optimum,) * 2, rel=2e-5)
    independent = sg.SDDP(risk=RISKS[risk][0]).train(env, gap=1e-4).bounds.lower
    assert independent != pytest.approx(optimum, rel=0.02)


@pytest.mark.slow
def test_played_on_its_whole_tree_with_its_memory_it_costs_its_bound():
    paths = strongly_dependent(False)
    env = env_of(lake(), paths)
    policy, tree = sg.ARSDDP(lags=2).train(env, gap=1e-7), list(paths[:, :1])
    for _ in range(2):
        tree = [np.vstack([p, each]) for p in tree for each in outcomes_after(policy, paths, p)]
    report = sg.evaluate({"AR": policy}, env.with_source(sg.Trajectories(np.array(tree))))
    assert report.totals["AR"].mean() == pytest.approx(policy.bounds.lower, rel=1e-4)


def test_outcomes_stay_within_their_declared_bounds_along_every_branch():
    paths = inflows(12, (0.95,), seed=3).clip(4, 6)
    policy = sg.ARSDDP(lags=1).train(env_of(lake(lower=4, upper=6), paths), iterations=2)
    lattice, slopes = policy._decisions.graph.lattice, policy.settings["regression"]["slopes"]
    means, seen = policy.settings["regression"]["means"], paths[:, 0]
    unlimited = []
    for t in (1, 2, 3):
        outlook = (seen - means[t - 1]) @ slopes[t - 1, 0]
        at_mean, gains = lattice.realisations[t][:, :2], lattice.realisations[t][:, 2:4]
        seen = np.concatenate(at_mean + gains * outlook[:, None])
        unlimited.append(np.concatenate(at_mean + outlook[:, None]))
        assert 4 - 1e-9 <= seen.min() < seen.max() <= 6 + 1e-9
    assert np.ptp(np.vstack(unlimited)) > 2.2


@pytest.mark.slow
def test_prices_keep_their_nodes_while_inflows_follow_the_forecast():
    paths = np.concatenate([strongly_dependent(False), strongly_dependent(False)[::-1, :, :1]], 2)
    paths[..., 2] /= 2
    policy = sg.ARSDDP(lags=1).train(env_of(lake(priced=True), paths), gap=1e-6)
    enters = [each["enters"] for each in policy.settings["forecasts"].values()]
    assert enters == ["state", "state", "weights"]

    def following(past):
        t, (node,) = len(past), np.flatnonzero(paths[:, len(past) - 1, 2] == past[-1, 2])
        expected = (
            np.array([forecast(policy, path[:t])[2] for path in paths]) / paths[:, t, 2].std()
        )
        weights = np.exp(-np.abs(expected - expected[node]) / policy.settings["bandwidth"])
        outcomes = outcomes_after(policy, paths, past)
        return np.column_stack([outcomes[:, :2], paths[:, t, 2]]), weights / weights.sum()

    optimum = lake_optimum(following, paths[:, 0], 3)
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((optimum,) * 2, rel=2e-5)


def test_a_bid_is_the_best_against_the_forecast_for_the_real_observation():
    made = farm(count=12, days=2)
    policy = sg.ARSDDP().train(made.env(), iterations=2)
    assert {each["enters"] for each in policy.settings["forecasts"].values()} == {"outcomes"}
    for today in ([30.0, 45.0, 2.2, 2.5], [30.0, 45.0, 7.7, 7.1]):
        today, paths = np.array([today]), made.paths
        expected = np.array([forecast(policy, past)[2:] for past in (today, *paths[:, :1])])
        places = expected / paths[:, 1, 2:].std(axis=0)
        here = places[0].clip(places[1:].min(axis=0), places[1:].max(axis=0))
        weights = np.exp(-np.linalg.norm(places[1:] - here, axis=1) / policy.settings["bandwidth"])
        values = [today, outcomes_after(policy, paths, today).clip(0)]
        optimum = made.optimum(values, [np.ones((1, 1)), weights[None] / weights.sum()])
        decision = policy.decide(0, policy.problem.initial, today[0])
        assert decision.objective + decision.cost_to_go == pytest.approx(optimum, rel=1e-6)


def test_where_nothing_can_be_forecast_it_is_sddp():
    env = shop_env(count=20)
    ours, plain = (each.train(env, iterations=10) for each in (sg.ARSDDP(), sg.SDDP()))
    assert ours.history["lower"].tolist() == plain.history["lower"].tolist()
    assert (ours.settings["lags"], ours.settings["skill"], ours.settings["forecasts"]) == (0, 0, {})


@pytest.mark.parametrize("noise", [0.1, np.inf])
def test_a_user_s_forecast_is_used_if_it_helps(noise):
    def paths(count, seed):
        rng = np.random.default_rng(seed)
        rivers = np.repeat(rng.uniform(1, 9, (count, 5, 1)), 2, axis=2)
        errors = rng.normal(size=(count, 4, 1))
        told = errors if noise == np.inf else rivers[:, 1:, :1] + noise * errors
        return np.concatenate([rivers[:, :4], told], axis=2)

    env = env_of(lake(lower=0, side=True), paths(40, 0))
    policies = {each.name: each.train(env, iterations=60) for each in (sg.ARSDDP(), sg.SDDP())}
    report = sg.evaluate(policies, env.with_source(sg.Trajectories(paths(400, 1))))
    if noise == np.inf:
        assert report.totals["AR-SDDP"].tolist() == report.totals["SDDP"].tolist()
    else:
        assert policies["AR-SDDP"].settings["skill"] > 0.95
        assert report.differences.loc[0, ["better", "clear"]].tolist() == ["AR-SDDP", True]


@pytest.mark.parametrize("unit", [1e-5, 1e7])
def test_units_change_nothing(unit):
    def rescaled(s):
        level = s.state("level", lower=0, upper=CAPACITY * unit, initial=5 * unit)
        inflow = s.uncertain("inflow", 2)
        released, bought = s.control("released", lower=0), s.variable("bought", 2, lower=0)
        own, cost = lake_equations(
            level.start / unit, level.end / unit, released, bought, inflow / unit
        )
        s.require(own)
        s.minimize(cost)

    paths = strongly_dependent(False)
    envs = env_of(lake(), paths), env_of(rescaled, paths * unit)
    first, second = (sg.ARSDDP(lags=2).train(env, gap=1e-6).bounds.lower for env in envs)
    assert second == pytest.approx(first, rel=1e-5)


def test_a_remembered_value_stays_what_was_observed():
    def remembering(s):
        level = s.state("level", lower=0, upper=CAPACITY, initial=5)
        inflow, late = s.uncertain("inflow", 2), s.uncertain("late")
        released, bought = s.control("released", lower=0), s.variable("bought", 2, lower=0)
        start = level.start + s.previous(late)
        own, cost = lake_equations(start, level.end, released, bought, inflow)
        s.require(own)
        s.minimize(cost)

    rivers = strongly_dependent(False)
    env = env_of(remembering, np.concatenate([rivers, np.zeros((8, 3, 1))], axis=2))
    found, plain = (
        sg.ARSDDP(lags=1).train(each, gap=1e-6) for each in (env, env_of(lake(), rivers))
    )
    assert found.bounds.lower == pytest.approx(plain.bounds.lower, rel=1e-5)
    assert found.decide(0, [5, 0], [4, 6, 0.7]).values["previous_late"] == pytest.approx([0.7])


@pytest.mark.parametrize("make", [lake_env, market_env, lambda: farm().env()])
def test_a_resumed_run_is_the_unbroken_one(make, tmp_path):
    env, trainer = make(), sg.ARSDDP(lags=2)
    trainer.train(env, iterations=3, checkpoint=tmp_path / "run")
    resumed = trainer.train(env, iterations=7, checkpoint=tmp_path / "run")
    unbroken = trainer.train(env, iterations=7)
    assert resumed.history[["lower", "upper"]].equals(unbroken.history[["lower", "upper"]])


@pytest.mark.parametrize("before", [sg.SDDP(), sg.ARSDDP(lags=1), sg.ARSDDP(lags=2)])
def test_an_update_may_change_the_order(before):
    paths = strongly_dependent(False)
    earlier, env, trainer = env_of(lake(), paths[:7]), env_of(lake(), paths), sg.ARSDDP(lags=2)
    optimum, gains = trainer.train(env, gap=1e-6).bounds.upper, []
    # One iteration's bound turns on a single path and on ties, so the gain shows only on average.
    for seed in range(10):
        old = before.train(earlier, iterations=30, seed=seed)
        updated, fresh = (trainer.train(env, iterations=1, seed=seed, start=s) for s in (old, None))
        assert updated.settings["started_from"] == "states"
        assert updated.bounds.lower <= optimum * (1 + 1e-9)
        gains.append(updated.bounds.lower - fresh.bounds.lower)
    # The states of plain SDDP say nothing of which forecasts occur.
    assert np.mean(gains) > 0.1 * optimum or before.name == "SDDP"
    assert trainer.train(env, iterations=1, start=updated).settings["started_from"] == "cuts"


def test_without_its_memory_it_decides_on_one_lag_and_a_wrong_one_is_refused():
    env = lake_env(200, (0.1, 0.8))
    policy = sg.ARSDDP().train(env, iterations=40)
    dry, wet = (policy.decide(0, [5], [flow, flow]).memory for flow in (2.0, 8.0))
    values = [policy.decide(1, [5], [5, 5], memory).cost_to_go for memory in (dry, None, wet)]
    assert values[0] > values[1] > values[2]
    with pytest.raises(ValueError, match="Pass what the last call returned"):
        policy.decide(1, [5], [5, 5], np.zeros(7))


def test_mpc_plans_on_the_same_forecast():
    env = lake_env(200, (0.1, 0.8))
    plan, cuts = sg.MPC().train(env), sg.ARSDDP().train(env, iterations=1)
    assert plan.settings["lags"] == cuts.settings["lags"] == 2
    assert plan.settings["skill"] == pytest.approx(cuts.settings["skill"], abs=0.01)
    dry, wet = (plan.predict([0, 5, flow, flow])[1] for flow in (2.0, 8.0))
    saving, spending = (plan.predict([1, 5, 5, 5], memory)[0] for memory in (dry, wet))
    assert saving[0] < spending[0]


@pytest.mark.parametrize(
    ("train", "words"),
    [
        (lambda: sg.ARSDDP(lags=0), "lags"),
        (lambda: sg.ARSDDP(lags=4).train(lake_env()), "at most 3"),
        (lambda: sg.ARSDDP(risk="cvar"), "risk"),
        (
            lambda: sg.ARSDDP().train(lake_env().with_source(sg.Independent([[[5, 5]]] * 4))),
            "Use sddpgym.SDDP",
        ),
    ],
)
def test_bad_input_is_refused_by_name(train, words):
    with pytest.raises(ValueError, match=words):
        train()
