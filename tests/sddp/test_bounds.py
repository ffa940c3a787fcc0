import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.data import hydro
from sddpgym.risk import mean_under
from sddpgym.solver.solver import SolverError
from tests.problems import RandomProblem, demand_paths, shop_env
from tests.whole_tree import chi_squared, kernel_law, mean, tree_optimum

METHODS = {
    "SDDP": (sg.SDDP, {}, np.inf, mean),
    "DD-SDDP": (sg.DDSDDP, {"bandwidth": 0.5, "features": "raw"}, 0.5, mean),
    "DDR-SDDP": (
        sg.DDRSDDP,
        {"radius": 0.7, "bandwidth": 0.5, "features": "raw"},
        0.5,
        chi_squared(0.7),
    ),
}


def assert_closes_on(policy, optimum):
    assert policy.bounds.lower == pytest.approx(optimum, rel=2e-6)
    assert policy.bounds.upper == pytest.approx(optimum, rel=2e-6)
    assert (policy.history["lower"] <= optimum + 1e-6 * abs(optimum)).all()
    assert (policy.history["upper"] >= optimum - 1e-6 * abs(optimum)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("seed", "solver"), [*((seed, "auto") for seed in range(6)), (0, "highs"), (1, "highs")]
)
@pytest.mark.sweep
def test_both_bounds_close_on_the_whole_tree(seed, solver, method):
    trainer, options, bandwidth, measure = METHODS[method]
    spec = RandomProblem(seed)
    policy = trainer(solver=solver, **options).train(spec.env(), gap=1e-6, iterations=600)
    assert_closes_on(policy, tree_optimum(spec, *kernel_law(spec.paths, bandwidth), measure))
    assert policy.settings["stopped_by"] == "gap"
    if solver == "highs":
        assert policy.settings["solves_by_highs"] == policy.settings["solves"]


@pytest.mark.parametrize("kind", ["independent", "markov"])
def test_sddp_uses_a_known_law(kind):
    spec, rng = RandomProblem(7, horizon=4), np.random.default_rng(0)
    sizes = [2, 3, 1, 2]
    values = [rng.uniform(0.5, 1.5, (size, 3)) for size in sizes]
    laws = [rng.dirichlet(np.ones(n), m) for m, n in zip([1, *sizes], sizes, strict=False)]
    source = sg.MarkovChain(values, laws)
    if kind == "independent":
        laws = [np.tile(law[0], (len(law), 1)) for law in laws]
        source = sg.Independent(values, [law[0] for law in laws])
    policy = sg.SDDP().train(spec.env(source), gap=1e-6, iterations=600)
    assert_closes_on(policy, tree_optimum(spec, values, laws))


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.slow
def test_three_brazilian_stages_give_the_known_optimum(real_data, solver):
    real_data("brazil")
    years = hydro.brazil_inflows(3, 0).values
    source = sg.Independent([hydro.brazil_first_inflow()[None], years[:, 1], years[:, 2]])
    env = gym.make("sddpgym/Hydrothermal-v0", data=source, system="brazil")
    policy = sg.SDDP(solver=solver).train(env, iterations=400)
    assert policy.bounds.lower == pytest.approx(767_743, abs=1)
    if solver == "auto":
        policy = sg.SDDP().train(env, gap=1e-6)
        assert policy.bounds.upper == pytest.approx(767_743, abs=1)
        assert policy.bounds.certified


@pytest.mark.parametrize("trainer", [sg.SDDP(), sg.DDSDDP(bandwidth=1e9)])
def test_a_stage_that_its_first_cuts_leave_unbounded_still_trains(trainer):
    def buy_ahead(s):
        stock = s.state("stock", lower=0)
        demand = s.uncertain("demand")
        order = s.control("order", lower=0)
        s.require(stock.end == stock.start + order - demand)
        s.minimize([1, 5, 9][s.t] * order)

    paths = np.array([[0, 100, 0], [0, 300, 0], [0, 200, 0]])[:, :, None]
    env = sg.ProblemEnv(sg.Problem(buy_ahead, horizon=3), sg.Trajectories(paths))
    policy = trainer.train(env, gap=1e-7, iterations=100)
    # A unit costs 1 now, and the last hundred save 5 with probability 1/3.
    assert_closes_on(policy, 300)
    assert policy.decide(0, [0], [0]).values["order"] == pytest.approx([300])


def test_a_stage_that_is_bounded_only_by_its_future_trains():
    def borrow(s):
        debt = s.state("debt", lower=0)
        loan = s.control("loan")
        s.require(debt.end == debt.start + loan)
        s.maximize(-cp.maximum(0.5 * debt.start, 2 * debt.start - 60) if s.last else loan)

    env = sg.ProblemEnv(sg.Problem(borrow, horizon=2), sg.Trajectories(np.empty((1, 2, 0))))
    assert_closes_on(sg.SDDP().train(env, gap=1e-7, iterations=100), 40 - 20)


def test_a_bound_that_leaves_its_points_hull_is_not_certified():
    def tanks(s):
        level = s.state("level", 8, lower=0, upper=10, initial=5)
        flow = s.control("flow", 8, lower=-3, upper=3)
        s.require(level.end == level.start + s.uncertain("gain", 8) + flow)
        s.minimize(cp.norm1(flow) + cp.norm1(level.end - 5) / 4)

    gains = np.random.default_rng(0).uniform(-3, 3, (3, 9, 8))
    small, large = (
        sg.ProblemEnv(sg.Problem(tanks, horizon=horizon), sg.Trajectories(gains[:, :horizon]))
        for horizon in (3, 9)
    )
    assert not sg.SDDP().train(large, iterations=1).bounds.certified
    # A small tree is played whole, so that the points hold every state that the policy reaches.
    assert sg.SDDP().train(small, iterations=1).bounds.certified
    assert sg.SDDP().train(shop_env(), iterations=1).bounds.certified


def test_bounds_that_cross_are_an_error():
    class WrongOnce:
        error = 1000.0

        def weigh(self, weights, costs, outcomes):
            error, self.error = self.error, 0.0
            return mean_under(weights, costs + error)

    with pytest.raises(SolverError, match="bounds cross"):
        sg.SDDP(risk=WrongOnce()).train(shop_env(), gap=1e-9, iterations=50)


@pytest.mark.parametrize(("goods", "money"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1e6, 1e-6)])
def test_units_do_not_change_the_optimum(goods, money):
    def rescaled(s):
        stock = s.state("stock", 2, lower=0, upper=100 * goods)
        demand = s.uncertain("demand", 2)
        order = s.control("order", 2, lower=0, upper=30 * goods)
        lost = s.variable("lost", 2, lower=0)
        s.require(stock.end == stock.start + order + lost - demand)
        s.minimize(money / goods * cp.sum(3 * order + 10 * lost + 0.5 * stock.end))

    env = sg.ProblemEnv(sg.Problem(rescaled, horizon=4), sg.Trajectories(goods * demand_paths()))
    plain = sg.SDDP().train(shop_env(), gap=1e-7)
    assert_closes_on(sg.SDDP().train(env, gap=1e-7, iterations=2000), money * plain.bounds.lower)


def test_a_policy_of_many_states_is_made_without_an_upper_sweep():
    def stores(s):
        stock = s.state("stock", 100, lower=0, upper=9)
        order = s.control("order", 100, lower=0)
        s.require(stock.end <= stock.start + order - s.uncertain("demand", 100))
        s.minimize((1 + s.t) * cp.sum(order))

    demands = np.random.default_rng(0).uniform(0, 9, (3, 20, 100))
    env = sg.ProblemEnv(sg.Problem(stores, horizon=3), sg.Independent(list(demands)))
    assert "not yet computed" in repr(sg.SDDP().train(env, iterations=10).bounds)
