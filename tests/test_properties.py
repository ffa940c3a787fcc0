"""What must hold on any problem, tried on seeded random ones with randomly drawn options."""

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import RandomProblem
from tests.whole_tree import chi_squared, kernel_law, mean, tree_optimum

OPTIONS = [
    {},
    {"search": "quasi", "passes": 2},
    {"search": "gap"},
    {"search": "nonsequential"},
    {"search": "explore"},
    {"multicut": True},
    {"proximal": 0.3},
    {"tolerance": 0.05},
    {"lipschitz": 50.0},
    {"solver": "highs"},
]


class Recast(RandomProblem):
    """The same problem with its states and its money in other units, and in either sense."""

    def recast(self, goods=1.0, money=1.0, flipped=False):
        self.goods, self.money, self.maximizes = goods, money, self.maximizes != flipped
        self.limit = 6.0
        return self

    def stage(self, s):
        limit = self.limit * self.goods
        x = s.state("x", 2, lower=-limit, upper=limit, initial=self.initial * self.goods)
        seen = s.uncertain("seen", 3)
        move = s.control("move", 3, lower=0, upper=2 * self.goods)
        own = x.start, x.end, move, s.variable("rescue", 2)
        constraints, cost = self.equations(s.t, *(each / self.goods for each in own), seen)
        s.require(constraints)
        s.maximize(-self.money * cost) if self.maximizes else s.minimize(self.money * cp.sum(cost))


def drawn(seed):
    """A trainer, and the bandwidth and the measure of its whole tree."""
    rng, options = np.random.default_rng(seed), OPTIONS[seed % len(OPTIONS)]
    bandwidth, radius = rng.uniform(0.3, 2), rng.uniform(0, 1.5)
    kernel = {"bandwidth": bandwidth, "features": "raw", **options}
    return [
        (sg.SDDP(**options), np.inf, mean),
        (sg.DDSDDP(**kernel), bandwidth, mean),
        (sg.DDRSDDP(radius=radius, **kernel), bandwidth, chi_squared(radius)),
    ][seed % 3]


def decisions(policy, spec, goods=1.0):
    rng = np.random.default_rng(0)
    return [
        policy.decide(t, rng.uniform(-1, 1, 2) * goods if t else spec.initial * goods, seen)
        for path in spec.paths
        for t, seen in enumerate(path)
    ]


@pytest.mark.parametrize("seed", range(100, 130))
@pytest.mark.sweep
def test_the_bounds_hold_the_optimum_however_early_training_stops(seed):
    spec, (trainer, bandwidth, measure) = RandomProblem(seed), drawn(seed)
    optimum = tree_optimum(spec, *kernel_law(spec.paths, bandwidth), measure)
    env, margin = spec.env(), 1e-6 * abs(optimum)
    for iterations in (1, 6):
        bounds = trainer.train(env, iterations=iterations, seed=seed).bounds
        assert bounds.lower - margin <= optimum <= bounds.upper + margin


@pytest.mark.parametrize(
    ("seed", "goods", "money", "flipped"),
    [
        (1, 1e6, 1, False),
        (2, 1, 1e6, True),
        (3, 1e-6, 1e6, False),
        (4, 1, 1, True),
        (5, 1e6, 1e-6, True),
    ],
)
def test_units_and_sense_do_not_change_the_decisions(seed, goods, money, flipped):
    plain, other = (
        Recast(seed, horizon=2).recast(),
        Recast(seed, horizon=2).recast(goods, money, flipped),
    )
    ours, theirs = (
        sg.SDDP(search="gap").train(s.env(), gap=1e-9, iterations=200) for s in (plain, other)
    )
    scale = money * (-1 if flipped else 1)
    for expected, found in zip(
        decisions(ours, plain), decisions(theirs, other, goods), strict=True
    ):
        for name in ("x", "move"):
            assert found.values[name] / goods == pytest.approx(expected.values[name], abs=1e-5)
        assert found.objective / scale == pytest.approx(expected.objective, rel=1e-6)
        assert found.cost_to_go / scale == pytest.approx(expected.cost_to_go, rel=1e-6)


@pytest.mark.parametrize("seed", range(200, 210))
def test_a_saved_policy_decides_and_bounds_as_before(seed, tmp_path):
    spec = RandomProblem(seed)
    policy = drawn(seed)[0].train(spec.env(), iterations=4)
    policy.save(tmp_path / "a.policy")
    loaded = sg.load(tmp_path / "a.policy")
    assert (loaded.bounds.lower, loaded.bounds.upper) == (policy.bounds.lower, policy.bounds.upper)
    for expected, found in zip(decisions(policy, spec), decisions(loaded, spec), strict=True):
        np.testing.assert_equal(vars(found), vars(expected))


def test_a_coefficient_that_is_only_rounding_changes_nothing():
    class Dusty(RandomProblem):
        def equations(self, t, start, end, move, rescue, seen):
            (balance, limit), cost = super().equations(t, start, end, move, rescue, seen)
            return [balance, limit.expr + np.sin(np.pi) * cp.sum(end + rescue) <= 0], cost

    spec = RandomProblem(1)
    bounds = sg.SDDP().train(Dusty(1).env(), gap=1e-7, iterations=300).bounds
    optimum = tree_optimum(spec, *kernel_law(spec.paths, np.inf))
    assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), rel=1e-6)
