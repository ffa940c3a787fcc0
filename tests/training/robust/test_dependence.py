"""Balls around a chain, a kernel or a forecast, and problems that look back."""

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.envs.wind_storage import wind_storage
from tests.tiny_farm import TinyFarm
from tests.training.robust.trees import assert_both_bounds, chain_optimum

VALUES = np.array([[[1.0], [3.0]], [[0.5], [3.5]], [[1.5], [2.5]]])
SWITCHING = [np.array([[0.4, 0.6]]), *[np.array([[0.9, 0.1], [0.25, 0.75]])] * 2]
EVEN = [np.full((rows, 2), 0.5) for rows in (1, 2, 2)]
MOST, RADIUS = 4.0, 0.7
# Each trainer, where its adversary may take a sample, and the mean distance that he may use.
BALLS = [
    (sg.WassersteinDDP(radius=RADIUS), lambda x: [x, 0 * x, 0 * x + MOST], RADIUS),
    (
        sg.NestedDistanceDDP(radius=RADIUS),
        lambda x: np.clip([x - RADIUS, x + RADIUS], 0, MOST),
        None,
    ),
]
LIMITS = {"gap": 1e-6, "iterations": 300}


def shop(lagged=0.0, most=MOST):
    """Stock is bought a stage ahead. A share of the last demand comes back as new demand."""

    def stage(s):
        stock = s.state("stock", lower=0, upper=6, initial=1)
        demand = s.uncertain("demand", lower=0, upper=most)
        bought, short, waste = (s.control(name, lower=0) for name in ("bought", "short", "waste"))
        needed = demand + lagged * s.previous(demand) if lagged else demand
        s.require(short >= needed - stock.start)
        s.require(stock.end == stock.start - needed + short + bought - waste)
        s.minimize(cp.sum(bought + 4 * short + 0.3 * stock.end + 0.5 * waste))

    def step(t, carried, seen):
        (stock, before), (end, bought, short, waste) = carried, cp.Variable(4, nonneg=True)
        needed = seen[0] + lagged * before
        rows = [short >= needed - stock, end == stock - needed + short + bought - waste, end <= 6]
        return rows, bought + 4 * short + 0.3 * end + 0.5 * waste, (end, seen[0])

    return sg.Problem(stage, horizon=3), step


@pytest.mark.parametrize(("trainer", "points", "radius"), BALLS)
@pytest.mark.parametrize(
    ("lagged", "transitions"), [(0, SWITCHING), (0.5, EVEN), (-0.4, SWITCHING)]
)
def test_both_bounds_close_under_a_chain_and_with_a_lag(
    trainer, points, radius, lagged, transitions, request
):
    problem, step = shop(lagged)
    source = sg.Independent(VALUES) if transitions is EVEN else sg.MarkovChain(VALUES, transitions)
    env = sg.ProblemEnv(problem, source)
    expected = chain_optimum(step, (1, 0), VALUES, transitions, points, radius)
    assert_both_bounds(trainer.train(env, **LIMITS), expected)
    request.getfixturevalue("searched")
    policy = trainer.train(env, iterations=60)
    assert policy.bounds.lower == pytest.approx(expected, rel=2e-6)
    if not lagged:
        first = [policy.decide(0, [1], seen) for seen in VALUES[0]]
        values = [each.objective + each.cost_to_go for each in first]
        assert transitions[0][0] @ values == pytest.approx(expected, rel=1e-5)


def test_the_growth_counts_what_a_value_costs_again_as_a_lag():
    env = sg.ProblemEnv(shop(0.5, np.inf)[0], sg.Independent(VALUES))
    policy = sg.WassersteinDDP(radius=0.1).train(env, iterations=2)
    assert policy.settings["growth"] == pytest.approx(4 + 0.5 * 4)


@pytest.mark.parametrize(("trainer", "points", "radius"), BALLS)
def test_uncertain_costs_under_a_chain(trainer, points, radius):
    """Nothing is stored, so a price that is higher by the radius is paid on each unit."""

    def stage(s):
        bought = s.control("bought", lower=1, upper=2)
        s.minimize(s.uncertain("price", lower=0, upper=MOST) @ bought)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.MarkovChain(VALUES, SWITCHING))
    expected = chain_optimum(
        lambda t, _, x: ([], x[0], None), None, VALUES, SWITCHING, points, radius
    )
    assert_both_bounds(trainer.train(env, **LIMITS), expected)


def lake(leak=0.0, lower=-np.inf, count=24):
    """More inflow never hurts, so the worst of a ball is to lose its radius at every stage."""

    def stage(s):
        level = s.state("level", lower=0, upper=8, initial=4)
        burnt, spilt = s.control("burnt", lower=0), s.variable("spilt", lower=0)
        inflow = s.uncertain("inflow", lower=lower) - leak * (s.t > 0)
        s.require(level.end == level.start + inflow - 5 + burnt - spilt)
        s.minimize(cp.sum(burnt + 3 * cp.pos(burnt - 1)))

    shocks = np.random.default_rng(0).normal(size=(count, 3, 1))
    paths = 4 * np.exp(0.3 * np.cumsum(shocks * [[1.5], [0.4], [0.4]], axis=1))
    return sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Trajectories(paths))


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(("around", "plain"), [("kernel", sg.DDSDDP()), ("forecast", sg.ARSDDP())])
def test_a_ball_around_a_fitted_model_is_that_model_with_less_inflow(around, plain):
    policy = sg.NestedDistanceDDP(radius=0.5, around=around).train(lake(), iterations=150)
    leaking = plain.train(lake(0.5), iterations=150)
    assert policy.bounds.lower == pytest.approx(leaking.bounds.lower, rel=1e-3)
    assert policy.bounds.lower > 1.1 * plain.train(lake(), iterations=150).bounds.lower
    for inflow in lake().source.values[:3, 0]:
        ours, theirs = (each.decide(0, [4], inflow) for each in (policy, leaking))
        assert ours.objective + ours.cost_to_go == pytest.approx(
            theirs.objective + theirs.cost_to_go, rel=0.01, abs=0.01
        )


@pytest.mark.parametrize("around", ["samples", "kernel", "forecast"])
def test_a_huge_ball_takes_every_inflow_to_its_bound_and_no_further(around):
    env, burnt = lake(lower=0), cp.Variable((24, 3), nonneg=True)
    first, levels = env.source.values[:, 0, 0], cp.Variable((24, 3), bounds=[0, 8])
    rows = [levels[:, 0] <= 4 + first - 5 + burnt[:, 0]]
    rows += [levels[:, 1:] <= levels[:, :-1] - 5 + burnt[:, 1:]]
    dry = cp.Problem(cp.Minimize(cp.sum(burnt + 3 * cp.pos(burnt - 1)) / 24), rows).solve(cp.HIGHS)
    policy = sg.WassersteinDDP(radius=100, around=around).train(env, iterations=100)
    assert policy.bounds.lower == pytest.approx(dry)


def test_the_default_centre_follows_dependence_only_where_there_is_some():
    env = lake(lower=0, count=90)
    shuffled = np.random.default_rng(1).permuted(env.source.values, axis=0)
    for trainer in (sg.WassersteinDDP(), sg.NestedDistanceDDP()):
        assert trainer.train(env, iterations=1).settings["around"] == "kernel"
        loose = trainer.train(env.with_source(sg.Trajectories(shuffled)), iterations=1)
        assert loose.settings["around"] == "samples"
    assert sg.WassersteinDDP(radius=1).train(env, iterations=1).settings["around"] == "samples"


def farm_optimum(farm, points, radius):
    def step(t, carried, seen):
        stored, sold, sold_at = carried
        rows, penalty, stored = farm.day(stored, sold, sold_at, seen[2:])
        last = t + 1 == farm.paths.shape[1]
        bid = cp.Variable(2, bounds=[0, 0 if last else farm.capacity])
        return rows, penalty - seen[:2] @ bid, (stored, bid, seen[:2])

    values, count = farm.paths.swapaxes(0, 1), len(farm.paths)
    even = np.full((len(values), count, count), 1 / count)
    return -chain_optimum(
        step, (farm.start, np.zeros(2), np.zeros(2)), values, even, points, radius
    )


def less_wind(sample, radius):
    """The vertices at which the whole radius is lost, one hour first and the rest in the other."""
    found = []
    for first, second in ((2, 3), (3, 2)):
        point = sample.copy()
        point[first] = max(sample[first] - radius, 0)
        point[second] = max(sample[second] - radius + sample[first] - point[first], 0)
        found.append(point)
    return found


def calms(sample):
    return sample * [[1, 1, 1, 1], [1, 1, 0, 1], [1, 1, 1, 0], [1, 1, 0, 0]]


@pytest.mark.parametrize("written_out", [None, 2])
@pytest.mark.parametrize(
    ("trainer", "points", "radius"),
    [
        (sg.NestedDistanceDDP, lambda sample: less_wind(sample, 2.0), None),
        (sg.WassersteinDDP, calms, 2.0),
    ],
)
def test_a_wind_farm_is_exact_on_all_points_and_safely_bounded_by_a_search(
    trainer, points, radius, written_out
):
    farm = TinyFarm(3, count=2)
    problem = wind_storage(farm.env().farm, 3, 2, farm.capacity)
    env, expected = (
        sg.ProblemEnv(problem, sg.Trajectories(farm.paths)),
        farm_optimum(farm, points, radius),
    )
    policy = trainer(radius=2.0, written_out=written_out).train(env, **LIMITS)
    assert policy.settings["moved"] == ["wind"]
    if written_out is None:
        assert_both_bounds(policy, expected)
        assert policy.settings["extreme_points"] == "all"
        return
    premium = farm_optimum(farm, lambda sample: [sample], None) - expected
    assert expected - 1e-6 <= policy.bounds.upper <= expected + premium / 2
    assert not policy.bounds.certified
    with pytest.raises(ValueError, match="no risk"):
        policy.bounds.statistical()


@pytest.mark.parametrize(
    ("trainer", "bid"),
    [
        (sg.NestedDistanceDDP(radius=1.5, written_out=3), 4 - 1.5),
        (sg.RobustDDP(deviation=1, written_out=1), 6 - np.sqrt(8 / 3)),
    ],
)
def test_a_decision_commits_to_what_the_worst_outcomes_can_deliver(trainer, bid):
    def stage(s):
        bid = s.commitment("bid", lower=0, upper=0 if s.last else 10)
        short = s.variable("short", lower=0)
        s.require(short >= bid.start - s.uncertain("wind", lower=0, upper=10))
        s.maximize(cp.sum(bid.end - 4 * short))

    env = sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Independent([[[5]], [[4], [6], [8]]]))
    policy = trainer.train(env, iterations=3)
    assert policy.settings["extreme_points"] == "searched"
    assert policy.decide(0, [0], [5]).values["bid"] == pytest.approx([bid])
    assert policy.bounds.upper == pytest.approx(bid)


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        (sg.NestedDistanceDDP(order=1), "order=1 does not apply to a problem with commitments"),
        (sg.WassersteinDDP(growth=1), "growth does not apply"),
        (sg.WassersteinDDP(moments=lambda t, values: []), "moments does not apply"),
        (sg.RobustDDP(vertices=[[1, 1, 1, 1]]), "vertices does not apply"),
    ],
)
def test_options_that_commitments_rule_out_are_refused(trainer, message):
    with pytest.raises(ValueError, match=message):
        trainer.train(TinyFarm().env())


def test_a_commitment_whose_only_uncertainty_is_its_price_is_refused():
    def stage(s):
        s.maximize(s.uncertain("price") @ s.commitment("bid", lower=0, upper=1).end)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=3), sg.Independent(VALUES))
    with pytest.raises(ValueError, match=r"'price' multiplies a decision.*sddpgym.SDDP\(risk"):
        sg.WassersteinDDP().train(env)


def test_an_option_that_needs_independent_stages_is_refused_around_a_kernel():
    with pytest.raises(ValueError, match="order=1 takes the stages as independent"):
        sg.NestedDistanceDDP(order=1, around="kernel").train(lake())
