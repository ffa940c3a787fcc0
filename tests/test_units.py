"""Units, slack bounds and big Ms change no answer. Every expected value is worked out by hand."""

import itertools
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg

DEMANDS = [[[4]]] + [[[2], [9], [20]]] * 3
# The tree of `shop`, solved as one program.
SHOP = 1636 / 27


def shop_env(big=None, unit=1.0, as_row=False):
    def shop(s):
        upper = None if as_row else big
        stock, order = (
            s.state("stock", lower=0, upper=upper),
            s.control("order", lower=0, upper=upper),
        )
        lost = s.variable("lost", lower=0, upper=upper)
        s.require(stock.end == stock.start + order + lost - s.uncertain("demand"))
        s.require([order + stock.start <= big] * as_row)
        s.minimize(cp.sum((1 + s.t) * order + 10 * lost + 0.1 * stock.end) / unit)

    return sg.ProblemEnv(
        sg.Problem(shop, horizon=4), sg.Independent([unit * np.array(d) for d in DEMANDS])
    )


def on_every_path(env):
    return env.with_source(sg.Trajectories(np.array(list(itertools.product(*env.source.outcomes)))))


def test_the_shop_s_optimum_is_that_of_its_whole_tree():
    constraints = []

    def cost(t, start, demand):
        stock, order, lost = cp.Variable(3, nonneg=True)
        constraints.append(stock == start + order + lost - demand)
        later = [cost(t + 1, stock, d) / 3 for d in (2, 9, 20)] if t < 3 else []
        return (1 + t) * order + 10 * lost + 0.1 * stock + sum(later)

    assert cp.Problem(cp.Minimize(cost(0, 0, 4)), constraints).solve(cp.SCIPY) == pytest.approx(
        SHOP
    )


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize(
    ("big", "unit", "as_row"),
    [
        *((big, 1, False) for big in (None, 1e6, 1e9, 1e12, 1e15, 1e20, 1e30)),
        *((big, unit, False) for big in (None, 1e30) for unit in (1e12, 1e-9)),
        (1e12, 1, True),
        (1e30, 1, True),
    ],
)
@pytest.mark.sweep
def test_a_slack_bound_changes_neither_bounds_nor_decisions_nor_steps(big, unit, as_row, solver):
    env = shop_env(big, unit, as_row)
    policy = sg.SDDP(solver=solver).train(env, gap=1e-9, iterations=50)
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((SHOP, SHOP), rel=1e-9)
    assert policy.bounds.certified
    assert policy.decide(0, [0], [4 * unit]).values["order"] == pytest.approx([35 * unit])
    report = sg.evaluate({"SDDP": policy, "MPC": sg.MPC().train(env)}, on_every_path(env))
    # With foresight everything is bought at once, and held at 0.1 a stage: 4 + 3.6 · 31 / 3.
    assert report.table["mean"][["SDDP", "hindsight"]].tolist() == pytest.approx([SHOP, 41.2])
    plain = shop_env()
    planned = sg.evaluate({"MPC": sg.MPC().train(plain)}, on_every_path(plain)).totals["MPC"]
    np.testing.assert_allclose(report.totals["MPC"], planned, rtol=1e-8)
    assert not report.cautions


@pytest.mark.parametrize("big", [1e6, 1e12, 1e30])
def test_an_early_gap_is_the_plain_ratio_of_the_bounds(big):
    bounds = sg.SDDP().train(shop_env(big), iterations=1).bounds
    assert bounds.lower < SHOP < bounds.upper
    assert bounds.gap == pytest.approx(1 - bounds.lower / bounds.upper)


@pytest.mark.parametrize("big", [1e12, 1e18, 1e30])
def test_an_action_carries_a_decision_through_any_range(big):
    env = shop_env(big)
    action = env.action_for(0, [9.25, 5.25])
    for given in (action, action.copy(), pickle.loads(pickle.dumps(action))):
        env.reset(seed=0)
        observation, reward, *_ = env.step(given)
        assert (observation[1], reward) == pytest.approx((5.25, -9.775), rel=1e-12)


def test_an_action_that_cannot_hit_the_values_is_warned_of_once():
    env = shop_env(1e18)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="range for order is out of all proportion"):
        values = env.step([-1.0, -1.0])[4]["values"]
    assert [*values["order"], *values["lost"]] == pytest.approx([0, 4])
    with warnings.catch_warnings(action="error"):
        env.step([-1.0, -1.0])


@pytest.mark.parametrize("capacity", [1e5, 1e9, 1e15])
def test_a_far_bound_that_binds_is_kept(capacity):
    def trader(s):
        stock = s.state("stock", lower=0, upper=capacity, initial=1)
        bought, sold = s.control("bought", lower=0), s.control("sold", lower=0)
        s.require(stock.end == stock.start + bought - sold)
        price = s.uncertain("price")
        s.maximize(price @ sold - 1.5 * price @ bought)

    env = sg.ProblemEnv(sg.Problem(trader, horizon=2), sg.Independent([[[2]], [[3], [5]]]))
    policy = sg.SDDP().train(env, gap=1e-9, iterations=20)
    # It fills up at 3, and sells everything at a mean of 4.
    best = 4 * capacity - 3 * (capacity - 1)
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((best, best), rel=1e-9)
    table = sg.evaluate({"SDDP": policy}, on_every_path(env)).table
    assert table["mean"].tolist() == pytest.approx([best, best], rel=1e-9)


@pytest.mark.parametrize("recourse", ["penalty", "cuts"])
def test_states_in_units_a_billion_apart_are_not_called_infeasible(recourse):
    def thin(s):
        x, y = s.state("x", lower=0, upper=1e10), s.state("y", lower=0, upper=10)
        need = s.uncertain("need")
        s.require(y.start >= need if s.t else y.end <= 1e-9 * x.end)
        s.minimize(cp.sum(y.end if s.t else x.end))

    env = sg.ProblemEnv(sg.Problem(thin, horizon=2), sg.Independent([[[0]], [[2], [5]]]))
    bounds = sg.SDDP(recourse=recourse).train(env, gap=1e-6, iterations=300).bounds
    assert (bounds.lower, bounds.upper) == pytest.approx((5e9, 5e9))


CURVES = {
    "square": (lambda x, unit: cp.sum_squares(x) / unit**2, 16.0),
    "power": (lambda x, unit: cp.sum(cp.power(x, 1.5)) / unit**1.5, 8.0),
    "power cone": (lambda x, unit: cp.sum(cp.power(x, 1.5, approx=False)) / unit**1.5, 8.0),
    "huber": (lambda x, unit: cp.sum(cp.huber(x, 2 * unit)) / unit**2, 12.0),
    "logarithm": (lambda x, unit: cp.sum(x / unit - cp.log(x)) + np.log(unit), 4 - np.log(4)),
}


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e12])
@pytest.mark.parametrize("name", CURVES)
@pytest.mark.sweep
def test_a_curved_cost_is_right_in_any_unit(name, unit):
    curve, at_four = CURVES[name]

    def stage(s):
        stock, order = s.state("stock", lower=0, upper=1e30), s.control("order", lower=0)
        s.require(stock.end == stock.start + order - s.uncertain("demand"))
        s.minimize(curve(order, unit) + 1e-3 * cp.sum(stock.end) / unit * s.last)

    # By convexity the demand of 8 is best bought in two halves.
    env = sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Independent([[[unit]], [[7 * unit]]]))
    policy = sg.SDDP().train(env, gap=1e-6, iterations=40)
    table = sg.evaluate({"SDDP": policy}, env, episodes=2).table
    assert [policy.bounds.lower, *table["mean"]] == pytest.approx([2 * at_four] * 3, rel=1e-5)


def fixed_charge(big, *, stock_limit=10, turned=False, order_cost=1.0, waste=False):
    def shop(s):
        stock = s.state("stock", lower=0, upper=stock_limit)
        order, lost = s.control("order", lower=0), s.variable("lost", lower=0)
        flag = s.control("flag", lower=0, upper=1, integer=True)
        on, thrown = 1 - flag if turned else flag, s.variable("thrown", lower=0) * waste
        s.require(stock.end == stock.start + order + lost - thrown - s.uncertain("demand"))
        s.require(order <= big * on, name="set-up")
        s.minimize(cp.sum(order_cost * order + 10 * on + 5 * lost))

    return sg.ProblemEnv(sg.Problem(shop, horizon=2), sg.Independent([[[4]], [[2], [4]]]))


@pytest.mark.parametrize(
    "options", [{}, {"turned": True}, {"waste": True}, {"stock_limit": 1e12}], ids=str
)
@pytest.mark.parametrize("big", [8, 1e6, 1e10, 1e30])
@pytest.mark.sweep
def test_a_fixed_charge_is_right_for_any_big_m(big, options):
    env = fixed_charge(big, **options)
    policy = sg.SDDP().train(env, gap=1e-6, iterations=15)
    # One order of 8 covers both stages. With foresight it is 6 on one of the two paths.
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((18, 18))
    assert policy.decide(0, [0], [4]).values["order"] == pytest.approx([8])
    report = sg.evaluate({"SDDP": policy, "MPC": sg.MPC().train(env)}, on_every_path(env))
    assert report.table["mean"].tolist() == pytest.approx([18, 19.5, 17])


def test_a_few_big_ms_that_nothing_tightens_are_branched_on():
    policy = sg.SDDP().train(fixed_charge(1e12, order_cost=0, waste=True), gap=1e-6, iterations=9)
    # Orders are free but for one set-up.
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((10, 10))


def test_many_big_ms_that_nothing_tightens_are_named():
    def shops(s):
        order, on = (
            s.control("order", 9, lower=0),
            s.control("on", 9, lower=0, upper=1, integer=True),
        )
        s.require(order >= s.uncertain("demand"))
        s.require(order <= 1e12 * on, name="set-up")
        s.minimize(cp.sum(on))

    env = sg.ProblemEnv(sg.Problem(shops, horizon=1), sg.Independent([[[4]]]))
    with pytest.raises(sg.ModelError, match=r"`set-up` multiplies an integer by 1e\+12"):
        sg.SDDP().train(env, iterations=1)


@pytest.mark.parametrize("big", [1e3, 1e12])
def test_a_big_m_may_be_switched_by_the_last_stage_s_decision(big):
    def plant(s):
        built = s.state("built", lower=0, upper=1, integer=True)
        made, lost = s.control("made", lower=0), s.variable("lost", lower=0)
        s.require(made + lost == s.uncertain("demand"), made <= big * built.start)
        s.minimize(cp.sum(7 * built.end + made + 5 * lost))

    env = sg.ProblemEnv(sg.Problem(plant, horizon=2), sg.Independent([[[1]], [[1], [5]]]))
    policy = sg.SDDP().train(env, gap=1e-6, iterations=10)
    # The first demand is lost. Then it pays 7 + 3 to build and make, rather than 15.
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((15, 15))
    table = sg.evaluate({"SDDP": policy}, on_every_path(env)).table
    assert table["mean"].tolist() == pytest.approx([15, 13.5])


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda x, seen: cp.sqrt(4.0) * cp.sum(x), 4.0),
        (lambda x, seen: cp.log(cp.Constant([3, 4])) @ x, np.log(12)),
        (lambda x, seen: cp.sum(x) + cp.sum_squares(seen), 2 + 9 + 16),
        (lambda x, seen: cp.sum(x) + cp.norm2(seen), 2 + 5),
    ],
)
def test_functions_of_constants_and_of_uncertain_values_alone_are_worked_out(cost, expected):
    def stage(s):
        s.minimize(cost(s.control("x", 2, lower=1, upper=2), s.uncertain("seen", 2)))

    env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Independent([[[-3, 4]]]))
    assert sg.SDDP().train(env, iterations=1).bounds.lower == pytest.approx(expected)


@pytest.mark.parametrize(
    "trainer",
    [
        lambda unit: sg.DDRSDDP(radius=0.3),
        lambda unit: sg.RobustDDP(),
        lambda unit: sg.WassersteinDDP(radius=unit),
        lambda unit: sg.NestedDistanceDDP(radius=unit, order=1),
    ],
    ids=lambda make: make(1).name,
)
def test_every_trainer_finds_the_same_optimum_in_other_units(trainer):
    def optimum(unit, money, big):
        def shop(s):
            stock = s.state("stock", lower=0, upper=big)
            order, lost = s.control("order", lower=0, upper=7 * unit), s.variable("lost", lower=0)
            demand = s.uncertain("demand", lower=0, upper=10 * unit)
            s.require(stock.end == stock.start + order + lost - demand)
            s.minimize(cp.sum((1 + s.t) * order + 10 * lost + 0.1 * stock.end) * money / unit)

        paths = sg.Trajectories(unit * np.random.default_rng(0).uniform(1, 9, (4, 3, 1)))
        env = sg.ProblemEnv(sg.Problem(shop, horizon=3), paths)
        bounds = trainer(unit).train(env, gap=1e-7, iterations=100).bounds
        return bounds.lower / money, bounds.upper / money

    plain = optimum(1, 1, None)
    assert optimum(1e12, 1e-3, 1e30) == pytest.approx(plain, rel=1e-6)
    assert optimum(1e-6, 1e9, 1e9) == pytest.approx(plain, rel=1e-6)
