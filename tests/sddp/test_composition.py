"""Parts that were chosen apart must work together, and what cannot is in one table.

To write that table into the manual: python -m tests.sddp.test_composition
"""

import itertools
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import sddpgym as sg
from sddpgym.training.options import CONFLICTS
from tests.problems import thrifty
from tests.sddp import test_continuous as continuous
from tests.sddp import test_integer as integer
from tests.sddp.test_bounds import assert_closes_on
from tests.tiny_farm import TinyFarm
from tests.whole_tree import kernel_law

DEMANDS = [[2.0], [1.0, 6.0], [2.0, 7.5], [0.0, 4.0]]


def returns(start, end, demand, before, lots, ordering, lost):
    """Half of the last demand comes back, and handling it costs the same whatever is decided."""
    balance = end == start + 3 * lots + lost - demand + 0.5 * before
    cost = cp.sum(2 * lots + 5 * ordering + 4 * lost + 0.7 * end + 0.1 * before)
    return [balance, lots <= 3 * ordering], cost


def returns_env(source, upper=np.inf):
    def stage(s):
        stock = s.state("stock", lower=0, upper=12)
        demand = s.uncertain("demand", lower=0, upper=upper)
        lots = s.control("lots", lower=0, upper=3, integer=True)
        ordering = s.variable("ordering", lower=0, upper=1, integer=True)
        lost, before = s.variable("lost", lower=0), s.previous(demand, initial=0)
        constraints, cost = returns(stock.start, stock.end, demand, before, lots, ordering, lost)
        s.require(constraints)
        s.minimize(cost)

    return sg.ProblemEnv(sg.Problem(stage, horizon=len(DEMANDS)), source)


def returns_optimum(transitions):
    constraints = []

    def cost_from(t, node, start, before):
        total = 0
        for k, (demand, chance) in enumerate(zip(DEMANDS[t], transitions[t][node], strict=True)):
            end, lost = cp.Variable(bounds=[0, 12]), cp.Variable(nonneg=True)
            lots, ordering = cp.Variable(integer=True, bounds=[0, 3]), cp.Variable(boolean=True)
            own, cost = returns(start, end, demand, before, lots, ordering, lost)
            constraints.extend(own)
            total += chance * (cost + (cost_from(t + 1, k, end, demand) if t < 3 else 0))
        return total

    objective = cp.Minimize(cost_from(0, 0, 0.0, 0.0))
    return cp.Problem(objective, constraints).solve(cp.SCIPY, scipy_options={"mip_rel_gap": 0})


@pytest.mark.parametrize(
    ("stay", "upper", "options"),
    [
        (0.5, np.inf, {}),
        (0.8, 10, {}),
        (0.5, 10, {"cuts": "reverse-norm"}),
        (0.8, np.inf, {"search": "gap"}),
    ],
)
@pytest.mark.sweep
def test_integers_with_a_lagged_right_hand_side_earn_the_whole_trees_optimum(stay, upper, options):
    sticky = [[stay, 1 - stay], [1 - stay, stay]]
    transitions = [[[1.0]], [[0.5, 0.5]], sticky, sticky]
    env = returns_env(sg.MarkovChain([np.c_[stage] for stage in DEMANDS], transitions), upper)
    policy, optimum = (
        sg.SDDP(**options).train(env, gap=1e-6, iterations=80),
        returns_optimum(transitions),
    )
    assert_closes_on(policy, optimum)
    assert policy.bounds.certified

    branches = list(itertools.product([0], *[range(2)] * 3))
    paths = sg.Trajectories([[[DEMANDS[t][k]] for t, k in enumerate(each)] for each in branches])
    chances = [0.5 * sticky[a][b] * sticky[b][c] for _, a, b, c in branches]
    totals = sg.evaluate({"cuts": policy}, env.with_source(paths)).totals["cuts"]
    assert totals @ np.array(chances) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
def test_such_a_policy_saves_and_decides_beyond_the_demands_that_it_saw(tmp_path):
    paths = np.random.default_rng(0).uniform(0, 7, (4, len(DEMANDS), 1))
    policy = sg.DDSDDP().train(returns_env(sg.Trajectories(paths)), iterations=8)
    assert policy.settings["kinks"]
    policy.save(tmp_path / "a.policy")
    decision = sg.load(tmp_path / "a.policy").decide(1, [0, 2], [1000])
    # Nine units in three lots cost 11, against 36 if they were lost.
    assert decision.values["lots"] == 3
    assert decision.objective == pytest.approx(policy.decide(1, [0, 2], [1000]).objective)


@pytest.mark.parametrize("kind", ["binary", "mixed"])
@pytest.mark.parametrize("options", [{"multicut": True}, {"proximal": 0.3}], ids=str)
@pytest.mark.sweep
def test_integers_with_multiple_cuts_or_a_proximal_pass(kind, options):
    spec = integer.SPECS[kind]
    policy = sg.SDDP(**options).train(integer.env_of(spec), gap=1e-6, iterations=150)
    assert_closes_on(policy, integer.tree_optimum(spec))


@pytest.mark.parametrize("cuts", ["auto", "exact"])
def test_a_continuous_distribution_with_a_proximal_pass(cuts):
    make, optimum = continuous.CASES["demand"]
    bounds = sg.SDDP(cuts=cuts, proximal=0.3).train(make(), gap=1e-4, iterations=300).bounds
    assert bounds.lower - 1e-9 <= optimum <= bounds.upper + 1e-9
    assert bounds.gap <= 1e-4


@pytest.mark.parametrize("cuts", ["auto", "exact"])
def test_a_continuous_distribution_with_feasibility_cuts(cuts):
    def stage(s):
        stock = s.state("stock", lower=0, upper=50)
        order = s.control("order", lower=0, upper=5 if s.t else 50)
        s.require(stock.end == stock.start + order - s.uncertain("demand"))
        s.minimize(cp.sum(order + 0.5 * stock.end))

    env = continuous.env_of(sg.Problem(stage, horizon=2), stats.uniform(0, 20))
    policy = sg.SDDP(cuts=cuts, recourse="cuts").train(env, gap=1e-4, iterations=100)
    # A demand of 20 calls for a stock of 15. Then 5/8 is ordered, and 45/8 is left, on average.
    assert [policy.bounds.lower, policy.bounds.upper] == pytest.approx(
        [1.5 * 15 + 5 / 8 + 0.5 * 45 / 8] * 2, rel=1e-4
    )
    assert policy.settings["feasibility_cuts"]


@pytest.mark.parametrize("options", [{}, {"recourse": "cuts"}, {"proximal": 0.3}], ids=str)
def test_groups_keep_out_of_dead_ends(options):
    demands = np.random.default_rng(0).uniform(0, 11, (200, 2))
    env = sg.ProblemEnv(sg.Problem(thrifty, horizon=2), sg.Independent([[[5, 5]], demands]))
    first, later = cp.Variable(2, nonneg=True), cp.Variable((200, 2), nonneg=True)
    left = cp.vstack([first] * 200) + later - demands
    cost = first @ [3, 4] + (cp.sum(later) + cp.sum(left @ [2, 3])) / 200
    constraints = [cp.sum(first) <= 14, cp.sum(later, axis=1) <= 14, left >= 0]
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.SCIPY)
    policy = sg.SDDP(cuts="partition", **options).train(env, gap=1e-6, iterations=300)
    assert_closes_on(policy, optimum)


@pytest.mark.parametrize(
    "options", [{"search": "explore"}, {"cuts": "benders"}, {"tolerance": 1e-7}], ids=str
)
@pytest.mark.sweep
def test_commitments_with_other_passes_and_cuts(options):
    farm = TinyFarm(1)
    policy = sg.SDDP(**options).train(farm.env(), gap=1e-6, iterations=200)
    assert_closes_on(policy, farm.optimum(*kernel_law(farm.paths, np.inf)))


def test_integers_with_a_commitment_are_refused_with_a_remedy():
    def stage(s):
        bid = s.commitment("bid", lower=0, upper=9)
        s.require(s.variable("lots", lower=0, integer=True) >= bid.start)
        s.maximize(bid.end)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Trajectories(np.empty((1, 2, 0))))
    with pytest.raises(ValueError, match=r"integer decisions cannot go with a .* with s\.state"):
        sg.SDDP().train(env)


PAGE = Path(__file__).parents[2] / "docs" / "options.md"
TABLE = re.compile(r"\| With \| These are refused \| Because \|\n(\|.*\n)*")


def conflicts_table():
    def spelt(words):
        words = {"recourse": "recourse='cuts'"}.get(words, words)
        return words if " " in words else f"`{words}`".replace("'", '"')

    rows = [(spelt(c.situation), ", ".join(map(spelt, c.refused)), c.reason) for c in CONFLICTS]
    lines = ["| With | These are refused | Because |", "|---|---|---|"]
    return "".join(f"{line}\n" for line in [*lines, *(f"| {' | '.join(row)} |" for row in rows)])


def test_the_manual_has_the_table_of_conflicts():
    assert TABLE.search(PAGE.read_text("utf-8"))[0] == conflicts_table()


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(lambda _: conflicts_table(), PAGE.read_text("utf-8")), "utf-8")
