import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.training.robust.trees import (
    Depot,
    assert_both_bounds,
    assert_decides_by_its_bounds,
    nominal,
    optimum,
    trained,
)

PLACES = [("rhs", "rhs"), ("state", "rhs"), ("cost", "cost"), ("nowhere", "cost")]
HALF_OPEN = {"upper": (np.inf, 1.7)}
OPEN = {"lower": (-np.inf, -np.inf), "upper": (np.inf, np.inf)}


def on_grid(spec, radius, *more, **options):
    radii = np.broadcast_to(radius, spec.horizon)
    return optimum(spec, lambda t, sample: spec.grid(t, *more), radii=radii, **options)


@pytest.mark.parametrize(("seed", "places"), list(enumerate(PLACES)))
@pytest.mark.parametrize("radius", [0.15, 0.9])
@pytest.mark.sweep
def test_both_bounds_close_on_a_bounded_support(seed, places, radius):
    spec = Depot(places, seed)
    policy = trained(sg.WassersteinDDP(radius=radius), spec)
    assert_both_bounds(policy, on_grid(spec, radius))
    assert policy.settings["uncertain_in"] == ("costs" if "cost" in places else "constraints")
    assert_decides_by_its_bounds(policy, spec)


@pytest.mark.parametrize(
    "spec",
    [
        Depot(("rhs", "rhs"), 0, **HALF_OPEN),
        Depot(("rhs", "rhs"), 1, **OPEN),
        Depot(("rhs", "rhs"), 2, limit=np.inf, **HALF_OPEN),
        Depot(("cost", "cost"), 3, **HALF_OPEN),
        Depot(("cost", "cost"), 4, **OPEN),
    ],
)
@pytest.mark.sweep
def test_both_bounds_close_where_a_bound_is_missing(spec):
    assert_both_bounds(trained(sg.WassersteinDDP(radius=0.4), spec), on_grid(spec, 0.4), 1e-5)


def test_the_growth_is_derived_or_given():
    # Far out a unit of the first value takes 2 units of rescue at 3 each, and costs 0.2 itself.
    spec = Depot(("rhs", "rhs"), **HALF_OPEN)
    assert trained(sg.WassersteinDDP(radius=0.1), spec).settings["growth"] == pytest.approx(6.2)
    steep = trained(sg.WassersteinDDP(radius=0.1, growth=50), spec)
    assert_both_bounds(steep, nominal(spec) + 0.1 * 50 * (0.9 + 0.9**2))


@pytest.mark.parametrize("places", [("state", "rhs"), ("cost", "cost")])
def test_the_value_rises_with_the_radius_from_the_nominal_to_the_worst_case(places):
    spec = Depot(places, 2)
    values = [trained(sg.WassersteinDDP(radius=r), spec).bounds.lower for r in (0, 0.01, 0.3, 9)]
    assert values[0] == pytest.approx(nominal(spec), rel=2e-6)
    assert (np.diff(values) > 0).all()
    assert values[-1] == pytest.approx(trained(sg.RobustDDP(), spec).bounds.lower, rel=2e-6)


def test_each_stage_may_have_its_own_radius():
    for spec, radii in (Depot(("rhs", "rhs")), (7, 0, 0.4)), (Depot(("cost", "cost")), (0, 0.4, 0)):
        policy = trained(sg.WassersteinDDP(radius=np.array(radii)), spec)
        assert_both_bounds(policy, on_grid(spec, radii))
    with pytest.raises(ValueError, match="radius has 2 numbers, but the problem has 3 stages"):
        trained(sg.WassersteinDDP(radius=[1, 1]), spec)


def test_a_relative_radius_scales_with_each_stage_s_spread():
    # With two samples, the lighter one is furthest from the rest: their distance times 0.7.
    spec = Depot(("rhs", "rhs"))
    radii = 0.5 * 0.7 * np.abs(spec.samples[:, 0] - spec.samples[:, 1]).sum(axis=1)
    policy = trained(sg.WassersteinDDP(relative_radius=0.5), spec)
    assert policy.settings["radii"] == pytest.approx([0, *radii[1:]])
    assert_both_bounds(policy, on_grid(spec, radii))


@pytest.mark.parametrize(
    "spec",
    [
        Depot(("rhs", "state"), 0),
        Depot(("rhs", "rhs"), 1, **HALF_OPEN),
        Depot(("nowhere", "rhs"), 4),
        Depot(("cost", "cost"), 2),
        Depot(("cost", "cost"), 3, **HALF_OPEN),
    ],
)
@pytest.mark.sweep
def test_both_bounds_close_under_known_means(spec):
    means = spec.mass @ spec.samples

    def stated(t, values):
        seen = values["seen"]
        return [seen[0] == means[t, 0], seen[1] - seen[0] <= means[t, 1] - means[t, 0] + 0.02]

    def functions(t, points):
        first, second = (points - means[t]).T
        return np.array([first, -first, second - first - 0.02])

    policy = trained(sg.WassersteinDDP(radius=0.5, moments=stated), spec)
    assert_both_bounds(policy, on_grid(spec, 0.5, moments=functions), 1e-5)
    assert spec.sign * (on_grid(spec, 0.5) - policy.bounds.lower) > 1e-3
    assert_decides_by_its_bounds(policy, spec)


def test_a_bound_on_the_mean_deviation_of_costs():
    spec = Depot(("cost", "cost"), 2)
    most = spec.mass @ np.abs(spec.samples - 1) + 0.03
    trainer = sg.WassersteinDDP(radius=0.5, moments=lambda t, v: cp.abs(v["seen"] - 1) <= most[t])
    expected = on_grid(spec, 0.5, 1.0, moments=lambda t, points: (abs(points - 1) - most[t]).T)
    assert_both_bounds(trained(trainer, spec), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"around": "paths"}, "around must be 'auto', "),
        ({"radius": 1, "relative_radius": 1}, "either radius"),
        ({"radius": -1}, "radius must be"),
        ({"radius": [0, "1"]}, r"radius\[1\] must be"),
        ({"relative_radius": np.nan}, "relative_radius must be"),
        ({"radius": 1, "growth": "steep"}, "growth must be"),
        ({"radius": 1, "moments": [1]}, "moments must be a function"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sg.WassersteinDDP(**options)


@pytest.mark.parametrize(
    ("place", "moments", "message"),
    [
        ("rhs", lambda t, v: v["seen"] <= 0.1, "the samples' own mean misses"),
        ("rhs", lambda t, v: v["seen"], "must return comparisons"),
        ("rhs", lambda t, v: v["seen"] <= cp.Variable(), "must return comparisons"),
        ("rhs", lambda t, v: cp.abs(v["seen"]) <= 5, "need not lie on extreme points"),
        ("cost", lambda t, v: cp.square(v["seen"]) >= 0.1, "convex function from above"),
    ],
)
def test_moments_that_do_not_apply_are_refused(place, moments, message):
    with pytest.raises(ValueError, match=message):
        sg.WassersteinDDP(radius=1, moments=moments).train(Depot((place, place)).env())
