"""Sets and radii that come from the data."""

import itertools

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

import sddpgym as sg
from tests.training.robust.trees import Depot, assert_both_bounds, optimum, trained

TRAINERS = [sg.RobustDDP(), sg.WassersteinDDP(), sg.NestedDistanceDDP()]


def budgeted(spec, t, deviation, budget):
    """The vertices of the set, by Qhull."""
    mean = spec.mass @ spec.samples[t]
    reach = deviation * np.sqrt(spec.mass @ (spec.samples[t] - mean) ** 2)
    box = np.clip([mean - reach, mean + reach], spec.lower, spec.upper)
    signs = np.array(list(itertools.product([-1, 1], repeat=2))) / reach
    normals = np.vstack([signs, -np.eye(2), np.eye(2)])
    limits = np.concatenate([signs @ mean + budget, -box[0], box[1]])
    return HalfspaceIntersection(np.column_stack([normals, -limits]), mean).intersections


@pytest.mark.parametrize(
    ("seed", "places"), [(0, ("rhs", "rhs")), (1, ("state", "rhs")), (2, ("cost", "cost"))]
)
@pytest.mark.parametrize(("deviation", "budget"), [(1.5, None), (6, 1.2)])
def test_both_bounds_close_on_a_budgeted_set(seed, places, deviation, budget):
    spec, allowed = Depot(places, seed, upper=(np.inf, 1.7)), budget or np.sqrt(2)
    policy = trained(sg.RobustDDP(deviation=deviation, budget=budget), spec)
    assert_both_bounds(policy, optimum(spec, lambda t, _: budgeted(spec, t, deviation, allowed)))
    assert policy.settings["set"] == (
        f"each value within {deviation} standard deviations of its mean, and {allowed:.3g} of "
        "them that far at once"
    )


def newsvendor(short, unit=1.0, paths=30):
    """An order is placed a stage ahead of a demand with no upper bound."""

    def stage(s):
        stock = s.state("stock", lower=0, upper=0 if s.last else 100 * unit, initial=0)
        left = stock.start - s.uncertain("demand", lower=0)
        s.minimize(cp.sum(cp.pos(left) + short * cp.pos(-left)) * s.t / unit)

    demands = unit * np.random.default_rng(0).normal(20, 4, (paths, 2, 1))
    return sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Trajectories(demands))


def test_the_cross_validation_picks_the_deviation_that_orders_best():
    # Under a deviation d the order is the mean plus d·σ·(c - 1)/(c + 1). At c = 30 the best
    # is 1.85σ above the mean, which the largest candidate comes nearest to.
    settings = sg.RobustDDP().train(newsvendor(30, paths=90), iterations=20).settings
    assert (settings["deviation"], settings["radius_folds"]) == (1.4, 3)


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_default_changes_with_the_units_alone(trainer):
    small, large = (trainer.train(newsvendor(5, unit), iterations=20) for unit in (1e-3, 1e4))
    assert small.bounds.lower == pytest.approx(large.bounds.lower, rel=1e-6)
    assert small.bounds.lower > 0


@pytest.mark.parametrize("trainer", [sg.WassersteinDDP, sg.NestedDistanceDDP])
def test_the_settings_repeat_a_default_run(trainer):
    env = newsvendor(5)
    policy = trainer().train(env, iterations=20)
    chosen = {name: policy.settings[name] for name in ("relative_radius", "around")}
    assert trainer(**chosen).train(env, iterations=20).bounds.lower == policy.bounds.lower
    demands = env.source.values[:, 1, 0]
    spread = np.abs(demands - demands[:, None]).mean(axis=1).max()
    radius = policy.settings.get("radius") or policy.settings["radii"][1]
    assert radius == pytest.approx(chosen["relative_radius"] * spread)


@pytest.mark.parametrize("trainer", TRAINERS)
def test_without_paths_to_validate_on_the_usual_size_stands(trainer):
    policy = trainer.train(Depot(("rhs", "rhs"), upper=(np.inf, 2)).env(), iterations=2)
    assert policy.settings["radius_folds"] == 0


def test_bounds_that_the_user_gives_are_the_set_and_our_own_around_real_data_are_not():
    def described(**options):
        env = gym.make("sddpgym/Portfolio-v0", data="ishares", horizon=2, paths=8, **options)
        return sg.RobustDDP().train(env, iterations=1).settings["set"]

    assert described().startswith("each value within 0.7 standard deviations")
    assert described(return_bounds=(-0.5, 0.5)) == "the declared box"


def test_data_that_never_varies_gives_no_set():
    with pytest.raises(ValueError, match=r"data that varies.*'demand' lacks a bound at stage 1"):
        sg.RobustDDP().train(newsvendor(5, paths=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deviation": -1}, "deviation must be"),
        ({"budget": "3"}, "budget must be"),
        ({"deviation": np.inf, "budget": 2}, "Give a finite deviation"),
        ({"budget": 2, "vertices": [[1, 1]]}, "Leave budget out"),
    ],
)
def test_bad_sets_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sg.RobustDDP(**options)
