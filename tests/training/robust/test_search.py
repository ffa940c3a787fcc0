"""Extreme points that are generated, against whole trees on all of them and against formulas."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.training.robust.trees import Depot, optimum

RADIUS = 0.6
CASES = {
    "box": (
        sg.RobustDDP(),
        lambda spec: optimum(
            spec, lambda t, _: list(itertools.product(*zip(spec.lower, spec.upper, strict=True)))
        ),
    ),
    "wasserstein": (
        sg.WassersteinDDP(radius=RADIUS),
        lambda spec: optimum(spec, lambda t, _: spec.grid(t), radii=[RADIUS] * 3),
    ),
    "nested": (
        sg.NestedDistanceDDP(radius=RADIUS),
        lambda spec: optimum(spec, lambda t, sample: spec.ball(sample, RADIUS)),
    ),
    "order 1": (
        sg.NestedDistanceDDP(radius=RADIUS, order=1),
        lambda spec: optimum(spec, lambda t, _: spec.grid(t), path_radius=RADIUS),
    ),
}


@pytest.mark.usefixtures("searched")
@pytest.mark.parametrize(("seed", "places"), [(0, ("rhs", "rhs")), (1, ("state", "rhs"))])
@pytest.mark.parametrize("case", CASES)
def test_the_cuts_reach_the_worst_case_and_the_upper_bound_covers_the_whole_set(case, seed, places):
    (trainer, truth), spec = CASES[case], Depot(places, seed)
    policy, expected = trainer.train(spec.env(), iterations=80), truth(spec)
    cuts, envelopes = (policy.bounds.lower, policy.bounds.upper)[:: spec.sign]
    assert policy.settings["extreme_points"] == "searched"
    assert cuts == pytest.approx(expected, rel=2e-6)
    assert spec.sign * (envelopes - expected) >= -1e-9
    assert policy.bounds.certified


@pytest.mark.usefixtures("searched")
@pytest.mark.parametrize("case", ["box", "wasserstein", "nested"])
def test_an_early_upper_bound_covers_the_points_not_yet_found(case):
    (trainer, truth), spec = CASES[case], Depot(("rhs", "rhs"), 2)
    bounds = trainer.train(spec.env(), iterations=1).bounds
    assert bounds.lower < truth(spec) - 1e-3
    assert bounds.upper >= truth(spec) - 1e-9
    assert bounds.certified
    assert bounds.dual(iterations=3).value >= truth(spec) - 1e-9


@pytest.mark.usefixtures("unlistable")
@pytest.mark.parametrize("case", CASES)
def test_the_climb_alone_finds_the_worst_case_but_certifies_nothing(case):
    (trainer, truth), spec = CASES[case], Depot(("state", "rhs"), 4)
    policy = trainer.train(spec.env(), iterations=150)
    assert policy.bounds.lower == pytest.approx(truth(spec), rel=2e-6)
    assert not policy.bounds.certified
    assert "extreme points found" in repr(policy.bounds)
    with pytest.raises(ValueError, match="too many to list"):
        policy.bounds.dual()


def many_demands(count=40):
    """Each unit of demand beyond 0.5 costs its product's number, and nothing else costs."""

    def stage(s):
        demand = s.uncertain("demand", count, lower=0, upper=1)
        short = s.control("short", count, lower=0)
        s.require(short >= demand - 0.5)
        s.minimize(np.arange(1, count + 1) @ short)

    paths = np.full((1, 2, count), 0.25)
    return sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Trajectories(paths))


@pytest.mark.parametrize(
    ("trainer", "worst"),
    [
        (sg.RobustDDP(), 0.5 * 820),
        # A move of 0.75 to the bound earns 0.5 times the product's number.
        (sg.WassersteinDDP(radius=0.3), 0.3 / 0.75 * 0.5 * 40),
        (sg.WassersteinDDP(radius=2.25), 0.5 * (40 + 39 + 38)),
        (sg.NestedDistanceDDP(radius=2.25), 0.5 * (40 + 39 + 38)),
    ],
)
def test_forty_values_whose_harm_no_tangent_at_the_sample_shows(trainer, worst):
    assert trainer.train(many_demands()).bounds.lower == pytest.approx(worst)


@pytest.mark.usefixtures("searched")
@pytest.mark.parametrize("recourse", ["penalty", "cuts"])
def test_a_point_that_leaves_no_feasible_move_is_found_and_planned_for(recourse):
    def stage(s):
        stock = s.state("stock", 2, lower=0, upper=9, initial=0)
        bought = s.control("bought", 2, lower=0, upper=0 if s.t else 9)
        demand = s.uncertain("demand", 2, lower=0, upper=5)
        s.require(stock.end == stock.start + bought - demand * s.t)
        s.minimize(cp.sum(bought))

    env = sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Trajectories([[[1, 2], [1, 2]]]))
    policy = sg.NestedDistanceDDP(radius=2, recourse=recourse).train(env)
    assert policy.bounds.lower == pytest.approx(3 + 4)


@pytest.mark.usefixtures("searched")
@pytest.mark.parametrize("around", ["samples", "kernel"])
def test_a_resumed_or_continued_run_keeps_the_points_that_it_found(around, tmp_path):
    paths = np.random.default_rng(0).uniform(0.5, 1.5, (6, 3, 2))
    env = Depot(("state", "rhs")).env().with_source(sg.Trajectories(paths))
    trainer, file = sg.WassersteinDDP(radius=0.5, around=around), tmp_path / "run"
    whole, first = (
        trainer.train(env, iterations=12),
        trainer.train(env, iterations=1, checkpoint=file),
    )
    resumed = trainer.train(env, iterations=12, checkpoint=file)
    assert resumed.history["lower"].tolist() == whole.history["lower"].tolist()
    assert resumed.settings["nodes"] == whole.settings["nodes"] > first.settings["nodes"] > 6
    continued = trainer.train(env, iterations=1, start=whole)
    assert continued.settings["started_from"] == "cuts"
    assert continued.bounds.lower >= whole.bounds.lower - 1e-9
