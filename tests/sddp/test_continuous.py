import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import sddpgym as sg
from tests.problems import shop


def vendor(size=1):
    """Buys at 1 and then sells at 3 what is demanded."""

    def stage(s):
        papers = s.state("papers", size, lower=0, upper=200)
        demand = s.uncertain("demand", size)
        sold = s.variable("sold", size, lower=0)
        s.require(sold <= papers.start, sold <= demand)
        s.maximize(cp.sum(3 * sold - papers.end))

    return sg.Problem(stage, horizon=2)


def buyer(s):
    """Needs 10 units: now at 0.6 each, or later at a random price or from a store at 0.9."""
    held = s.state("held", lower=0, upper=10)
    price = s.uncertain("price")
    spot, stored = s.variable("spot", lower=0, upper=6), s.variable("stored", lower=0)
    if s.last:
        s.require(held.start + spot + stored >= 10)
    s.minimize(price @ spot + 0.9 * stored if s.last else 0.6 * held.end)


def env_of(problem, *laws):
    return sg.ProblemEnv(problem, sg.Distributions([[0] * len(laws), laws]))


# The critical ratio is 2/3, so on [20, 80] it buys 60 and sells 60 - 40² / (2 · 60) on average.
VENDOR = 3 * (60 - 40**2 / 120) - 60
# Six units cost min(price, 0.9) later, which is 0.495 on average. The other four are bought now.
BUYER = 6 * (0.9**2 / 2 + 0.1 * 0.9) + 4 * 0.6
CASES = {
    "demand": (lambda: env_of(vendor(), stats.uniform(20, 60)), VENDOR),
    "price": (lambda: env_of(sg.Problem(buyer, horizon=2), stats.uniform(0, 1)), BUYER),
}


@pytest.mark.parametrize("case", CASES)
def test_exact_cuts_meet_the_closed_form(case):
    make, optimum = CASES[case]
    bounds = sg.SDDP(cuts="exact").train(make(), gap=1e-8, iterations=200).bounds
    assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), abs=1e-6, rel=0)
    assert bounds.certified


@pytest.mark.parametrize("case", CASES)
@pytest.mark.floors
def test_partition_bounds_bracket_the_closed_form_all_along(case):
    make, optimum = CASES[case]
    policy = sg.SDDP().train(make(), gap=1e-4, iterations=300)
    assert policy.settings["stopped_by"] == "gap"
    assert (policy.history["lower"] <= optimum + 1e-9).all()
    assert (policy.history["upper"] >= optimum - 1e-9).all()
    assert 1 < policy.settings["cells"] < 100


@pytest.mark.parametrize("size", [2, 3])
def test_exact_cuts_in_more_dimensions(size):
    env = env_of(vendor(size), *[stats.uniform(20, 60)] * size)
    bound = sg.SDDP(cuts="exact").train(env, iterations=40 * size).bounds.upper
    assert size * VENDOR - 1e-7 <= bound <= size * VENDOR + 1e-3


def test_an_exact_cut_integrates_pieces_that_lie_aslant():
    def stage(s):
        stock = s.state("stock", lower=0.5, upper=0.5, initial=0.5)
        s.minimize(cp.pos(cp.sum(s.uncertain("demand", 2)) - stock.start))

    env = env_of(sg.Problem(stage, horizon=2), stats.uniform(), stats.uniform())
    bounds = sg.SDDP(cuts="exact").train(env, iterations=1).bounds
    # The mean of (a + b - ½)⁺ is ½ plus that of (½ - a - b)⁺, a tetrahedron's volume.
    assert (bounds.lower, bounds.upper) == pytest.approx([0.5 + 0.5**3 / 6] * 2, abs=1e-9)


def test_a_law_without_bounds_gets_only_the_first_bound():
    law = stats.expon(scale=30)
    env, best = env_of(vendor(), law), law.ppf(2 / 3)
    optimum = 3 * 30 * law.cdf(best) - best
    policy = sg.SDDP().train(env, iterations=60)
    assert optimum - 1e-9 <= policy.bounds.upper <= optimum + 1e-2
    assert policy.bounds.lower == -np.inf
    with pytest.raises(ValueError, match="no upper bound on its cost"):
        sg.SDDP().train(env, gap=0.01)


def test_a_random_cost_beside_a_random_demand_is_bracketed():
    def stage(s):
        papers = s.state("papers", lower=0, upper=200)
        price, demand = s.uncertain("price"), s.uncertain("demand")
        sold = s.variable("sold", lower=0)
        s.require(sold <= papers.start, sold <= demand)
        s.maximize(price @ sold - papers.end)

    # It sells only at a positive price, whose positive part has the mean 3.
    env = env_of(sg.Problem(stage, horizon=2), stats.uniform(-12, 24), stats.uniform(20, 60))
    bounds = sg.SDDP().train(env, gap=1e-3, iterations=300).bounds
    assert bounds.lower - 1e-9 <= VENDOR <= bounds.upper + 1e-9
    assert bounds.gap <= 1e-3


def test_the_two_kinds_of_cut_agree_over_three_stages():
    laws = [[stats.uniform(10, 40), 20]] * 3
    env = sg.ProblemEnv(sg.Problem(shop, horizon=3), sg.Distributions(laws))
    exact, cells = (
        sg.SDDP(cuts=c).train(env, gap=2e-3, iterations=200) for c in ("exact", "partition")
    )
    assert max(exact.bounds.lower, cells.bounds.lower) <= min(
        exact.bounds.upper, cells.bounds.upper
    )
    assert exact.settings["stopped_by"] == cells.settings["stopped_by"] == "gap"
    costs = sg.evaluate({"exact": exact}, env).totals["exact"]
    assert abs(costs.mean() - exact.bounds.lower) < 4 * costs.sem()


def test_groups_of_a_large_sample_save_most_solves():
    demands = np.random.default_rng(0).gamma(4, 10, (3000, 1))
    env = sg.ProblemEnv(vendor(), sg.Independent([[[0.0]], demands]))
    best = np.sort(demands.ravel())[1999]
    optimum = 3 * np.minimum(demands, best).mean() - best
    plain, grouped = (sg.SDDP(cuts=c).train(env, iterations=40) for c in ("auto", "partition"))
    assert grouped.bounds.upper == pytest.approx(optimum, rel=1e-7)
    assert (grouped.history["upper"] >= optimum - 1e-9).all()
    assert grouped.settings["solves"] < 0.5 * plain.settings["solves"]


def yielding(s):
    made = s.control("made", lower=0, upper=1)
    s.require(s.uncertain("yield") @ made <= 0.5)
    s.maximize(made)


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (lambda: sg.Distributions([[stats.poisson(3)]]), "For a discrete one use"),
        (lambda: sg.Distributions([[stats.cauchy()]]), "has the mean"),
        (lambda: sg.Distributions([stats.norm()]), "a list for each stage"),
        (lambda: env_of(sg.Problem(shop, horizon=2), stats.norm(30), 1), "distribution has demand"),
        (lambda: sg.SDDP(cuts="exact").train(env_of(vendor(), stats.beta(2, 2))), "not uniform"),
        (
            lambda: sg.SDDP(cuts="exact").train(env_of(vendor(4), *[stats.uniform()] * 4)),
            "more than 3",
        ),
        (lambda: sg.SDDP().train(env_of(vendor(11), *[stats.uniform()] * 11)), "at most 10"),
        (lambda: sg.SDDP(risk=sg.WorstCase()).train(CASES["demand"][0]()), "only for the mean"),
        (lambda: sg.SDDP().train(env_of(sg.Problem(buyer, horizon=2), stats.expon())), "Truncate"),
        (
            lambda: sg.SDDP().train(env_of(sg.Problem(yielding, horizon=2), stats.uniform())),
            "neither",
        ),
    ],
)
def test_what_cannot_be_bounded_is_refused(train, message):
    with pytest.raises(ValueError, match=message):
        train()


def test_groups_are_split_when_later_cuts_bend_a_stage_whose_state_stays_put():
    levels, outcomes = np.arange(11.0), np.linspace(0, 10, 64)

    def stage(s):
        x, seen = s.state("x", lower=0, upper=10 * s.t), s.uncertain("seen")
        s.require(x.end == seen)
        s.minimize(s.last * cp.max(levels * x.start[0] - levels**2 / 2))

    source = sg.Independent([[[0.0]], outcomes[:, None], [[0.0]]])
    env = sg.ProblemEnv(sg.Problem(stage, horizon=3), source)
    optimum = (np.outer(outcomes, levels) - levels**2 / 2).max(axis=1).mean()
    policy = sg.SDDP(cuts="partition").train(env, iterations=150)
    assert policy.bounds.lower == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("cuts", ["auto", "exact"])
def test_several_states_may_face_a_single_law(cuts):
    def stage(s):
        papers, sold = s.state("papers", 2, lower=0, upper=200), s.variable("sold", 2, lower=0)
        s.require(sold <= papers.start, cp.sum(sold) <= s.uncertain("demand"))
        s.maximize(cp.sum(3 * sold - papers.end))

    source = sg.Distributions([[0], [stats.uniform(0, 90)]])
    env = sg.ProblemEnv(sg.Problem(stage, horizon=2), source)
    bounds = sg.SDDP(cuts=cuts).train(env, gap=1e-2).bounds
    # It buys 60, and sells 40 of them on average.
    assert bounds.lower - 1e-6 <= 3 * 40 - 60 <= bounds.upper + 1e-6
