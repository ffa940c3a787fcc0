import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.training.robust import nested, wasserstein
from sddpgym.training.robust.recession import harmful_sides
from tests.training.robust.trees import assert_both_bounds


def fund(lowest=0.0, fine=0.0, short=False):
    """Two assets and a bill to pay. A `fine` on the final wealth makes more of it a harm."""

    def stage(s):
        held = s.state("held", 2, lower=-1 if short else 0, initial=[2, 1])
        returns = s.uncertain("returns", 2, lower=lowest, upper=2)
        wealth = returns @ held.start - cp.sum(s.uncertain("bill", lower=0, upper=0.8))
        loan = cp.sum(s.variable("loan", lower=0))
        s.require(cp.sum(held.end) == wealth + loan)
        total = cp.sum(held.end)
        s.minimize(9 * loan + (fine * cp.pos(total - 6) - total if s.last else 0))

    return sg.Problem(stage, horizon=3)


def shelf(s):
    stock = s.state("stock", lower=0, upper=5)
    order = s.control("order", lower=0)
    s.require(stock.end <= stock.start + order - s.uncertain("demand", lower=0, upper=9))
    s.minimize(cp.sum(order))


@pytest.mark.parametrize(
    ("problem", "middle", "last"),
    [
        (lambda: fund(), [1, 1, 0, 0, 0, 1], [1, 1, 0, 0, 0, 1]),
        # At a negative return a larger holding is a harm, and so is all that leads to one.
        (lambda: fund(lowest=-1), [1] * 6, [1, 1, 0, 0, 0, 1]),
        (lambda: fund(lowest=-np.inf), [1] * 6, [1, 1, 0, 0, 0, 1]),
        (lambda: fund(short=True), [1, 1, 0, 1, 1, 1], [1, 1, 0, 1, 1, 1]),
        (lambda: fund(fine=2), [1] * 6, [1] * 6),
        (lambda: sg.Problem(shelf, horizon=3), [0, 1], [0, 1]),
    ],
)
def test_only_sides_that_can_never_cost_are_left_out(problem, middle, last):
    problem = problem()
    sides = harmful_sides(problem, [np.ones(problem.uncertain.size, dtype=bool)] * 3)
    assert [each.astype(int).tolist() for each in sides[1:]] == [middle, last]


@pytest.mark.parametrize(
    "trainer",
    [
        sg.WassersteinDDP(radius=0.1),
        sg.NestedDistanceDDP(radius=0.3),
        sg.NestedDistanceDDP(radius=0.1, order=1),
    ],
)
def test_leaving_them_out_changes_no_optimum(trainer, monkeypatch):
    paths = np.random.default_rng(0).uniform([0.8, 0.8, 0], [1.6, 1.6, 0.5], (2, 3, 3))
    env = sg.ProblemEnv(fund(), sg.Trajectories(paths))
    fewer = trainer.train(env, gap=1e-6, iterations=300)
    for module in nested, wasserstein:
        monkeypatch.setattr(module, "harmful_sides", lambda _, moving, *rest: np.tile(moving, 2))
    every = trainer.train(env, gap=1e-6, iterations=300)
    assert_both_bounds(fewer, every.bounds.lower)
    assert fewer.settings["nodes"] < every.settings["nodes"]
