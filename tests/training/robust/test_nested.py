import itertools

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

PLACES = [("rhs", "rhs"), ("state", "state"), ("cost", "cost"), ("nowhere", "cost")]
HALF_OPEN = {"upper": (np.inf, 1.7)}
OPEN = {"lower": (-np.inf, -np.inf), "upper": (np.inf, np.inf)}


def in_balls(spec, radius):
    return optimum(spec, lambda t, sample: spec.ball(sample, radius))


def on_paths(spec, radius):
    return optimum(spec, lambda t, sample: spec.grid(t), path_radius=radius)


@pytest.mark.parametrize(("seed", "places"), list(enumerate(PLACES)))
@pytest.mark.parametrize(("radius", "box"), [(0.8, OPEN), (0.8, {}), (1.6, HALF_OPEN)])
@pytest.mark.sweep
def test_both_bounds_close_at_order_infinity(seed, places, radius, box):
    spec = Depot(places, seed, **box)
    policy = trained(sg.NestedDistanceDDP(radius=radius), spec)
    assert_both_bounds(policy, in_balls(spec, radius))
    assert_decides_by_its_bounds(policy, spec)


@pytest.mark.parametrize(
    "spec",
    [
        *(Depot(places, seed) for seed, places in enumerate(PLACES)),
        Depot(("rhs", "rhs"), 1, **HALF_OPEN),
        Depot(("state", "rhs"), 4, **HALF_OPEN),
        Depot(("state", "state"), 5, **OPEN),
        Depot(("cost", "cost"), 2, **HALF_OPEN),
        Depot(("cost", "cost"), 3, **OPEN),
    ],
)
@pytest.mark.sweep
def test_both_bounds_close_at_order_1(spec):
    policy = trained(sg.NestedDistanceDDP(radius=0.5, order=1), spec)
    assert_both_bounds(policy, on_paths(spec, 0.5), 1e-5)
    assert_decides_by_its_bounds(policy, spec)


@pytest.mark.parametrize(
    ("spec", "options"),
    [
        # Rounding leaves entries of 1e-17 in this one's feasibility cuts.
        (Depot(("state", "state"), 61, discount=1, **HALF_OPEN), {"recourse": "cuts"}),
        (Depot(("state", "rhs"), 58, limit=np.inf), {"multicut": True}),
        (Depot(("cost", "cost"), 2, **OPEN), {"search": "gap"}),
    ],
)
@pytest.mark.sweep
def test_the_price_without_a_bound_suits_the_loop_s_options(spec, options):
    policy = trained(sg.NestedDistanceDDP(radius=0.02, order=1, **options), spec)
    assert_both_bounds(policy, on_paths(spec, 0.02), 1e-5)


def test_corollary_3_adds_the_radius_times_the_steepest_slope_and_changes_no_decision():
    # Far out a unit of the second value takes 2 units of rescue at 5 each, and costs 0.2 itself.
    spec = Depot(("rhs", "rhs"), **OPEN)
    policy = trained(sg.NestedDistanceDDP(radius=0.5, order=1), spec)
    assert_both_bounds(policy, nominal(spec) + 0.5 * spec.discount * 10.2)
    plain = trained(sg.SDDP(), spec)
    for seen in spec.samples[0]:
        ours, theirs = (each.decide(0, spec.initial, seen).values["x"] for each in (policy, plain))
        assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("places", [("state", "rhs"), ("cost", "cost")])
@pytest.mark.parametrize("order", [1, np.inf])
@pytest.mark.sweep
def test_the_value_rises_with_the_radius_from_the_nominal_to_the_worst_case(places, order):
    spec = Depot(places, 2)
    trainers = [sg.NestedDistanceDDP(radius=radius, order=order) for radius in (0, 0.01, 0.3, 9)]
    values = [trained(trainer, spec).bounds.lower for trainer in trainers]
    assert values[0] == pytest.approx(nominal(spec), rel=2e-6)
    assert (np.diff(values) > 0).all()
    assert values[-1] == pytest.approx(trained(sg.RobustDDP(), spec).bounds.lower, rel=2e-6)


def test_corollary_4_takes_the_radius_off_the_largest_holding():
    def invest(s):
        held = s.state("held", 2, lower=0, initial=[1, 0])
        wealth = s.uncertain("returns", 2) @ held.start
        s.require(cp.sum(held.end) == wealth)
        s.maximize(wealth if s.last else 0)

    # A share x of the first asset earns 1.02 + 0.03 x - radius · max(x, 1 - x) a stage.
    source = sg.Independent([[[1, 1]], *[[[1.2, 1.0], [0.9, 1.04]]] * 2])
    env = sg.ProblemEnv(sg.Problem(invest, horizon=3), source)
    for radius, share in [(0.02, 1.0), (0.04, 0.5)]:
        policy = sg.NestedDistanceDDP(radius=radius).train(env, gap=1e-7, iterations=100)
        assert_both_bounds(policy, (1.02 + 0.03 * share - radius * share) ** 2)
        assert policy.decide(0, [1, 0], [1, 1]).values["held"] == pytest.approx([share, 1 - share])


def worst_risk_of(policy, spec, points, price=0.0):
    """Theorems 1 and 2 for the policy as it really decides, with moves to `points` only."""

    def risk_from(t, state, memory):
        def cost_at(seen):
            decision = policy.decide(t, state, seen, memory)
            if t + 1 == spec.horizon:
                return decision.objective
            later = risk_from(t + 1, decision.values["x"], decision.memory)
            return decision.objective + spec.discount * later

        risks = [
            max(
                cost_at(seen) - price * np.abs(seen - sample).sum() / spec.discount**t
                for seen in (points(t, sample) if t else [sample])
            )
            for sample in spec.samples[t]
        ]
        return spec.mass @ risks

    return risk_from(0, spec.initial, None)


@pytest.mark.parametrize("best_in_sample", [False, True])
def test_a_policy_s_own_worst_case_is_within_the_bound_at_order_infinity(best_in_sample):
    spec = Depot(("cost", "cost"), 2)
    policy = trained(sg.NestedDistanceDDP(radius=0.4, best_in_sample=best_in_sample), spec)
    assert_both_bounds(policy, in_balls(spec, 0.4))
    risk = worst_risk_of(policy, spec, lambda t, sample: spec.ball(sample, 0.4))
    assert nominal(spec) < risk <= policy.bounds.upper * (1 + 2e-6)


@pytest.mark.parametrize("best_in_sample", [False, True])
def test_a_policy_s_own_worst_case_is_within_the_bound_at_order_1(best_in_sample):
    spec = Depot(("cost", "cost"), 2)
    spec.samples[0] = spec.samples[0, 0]
    trainer = sg.NestedDistanceDDP(radius=0.4, order=1, best_in_sample=best_in_sample)
    policy = trained(trainer, spec)
    price = policy.decide(0, spec.initial, spec.samples[0, 0]).memory.item()
    corners = list(itertools.product(*zip(spec.lower, spec.upper, strict=True)))
    risk = 0.4 * price + worst_risk_of(policy, spec, lambda t, sample: [sample, *corners], price)
    assert nominal(spec) < risk <= policy.bounds.upper * (1 + 2e-6)


def test_the_evaluator_s_adversary_finds_the_bound_of_an_optimal_policy():
    spec = Depot(("rhs", "rhs"), 2)
    policy = trained(sg.NestedDistanceDDP(radius=0.3), spec)
    found = sg.worst_case_risk(policy, spec.env(), radius=0.3)
    assert found.value == pytest.approx(policy.bounds.upper, rel=1e-5)


def test_the_best_in_sample_policy_takes_a_sample_s_hedged_decision_inside_its_ball():
    def buy(s):
        bought = s.control("bought", 2, lower=0, upper=1)
        s.require(cp.sum(bought) == 1)
        s.minimize(s.uncertain("price", 2) @ bought)

    # Against a rise of 0.5 in either price it pays to split the order only at the first sample.
    source = sg.Independent([[[1, 1]], [[1.0, 1.2], [1.6, 0.8]]])
    env = sg.ProblemEnv(sg.Problem(buy, horizon=2), source)
    plain, best = (
        sg.NestedDistanceDDP(radius=0.5, best_in_sample=flag).train(env, iterations=2)
        for flag in (False, True)
    )
    assert plain.decide(1, [], [0.9, 1.3]).values["bought"] == pytest.approx([1, 0])
    split = best.decide(1, [], [0.9, 1.3])
    assert split.values["bought"] == pytest.approx([0.5, 0.5])
    assert split.objective == pytest.approx(1.1)
    # Both samples are near, and the second one's worst case of 1.3 beats the first one's 1.35.
    assert best.decide(1, [], [1.2, 0.9]).values["bought"] == pytest.approx([0, 1])
    assert best.decide(1, [], [3.0, 3.1]).values["bought"] == pytest.approx([1, 0])


@pytest.mark.parametrize("place", ["rhs", "cost"])
def test_the_price_travels_in_memory_through_predict_as_through_decide(place):
    spec = Depot((place, place), 2)
    policy, env = trained(sg.NestedDistanceDDP(radius=0.5, order=1), spec), spec.env()
    observation, _ = env.reset(seed=0)
    memory = state = None
    for t in range(spec.horizon):
        decision = policy.decide(t, observation[1:3], observation[3:], memory)
        action, state = policy.predict(observation, state)
        observation, reward, *_ = env.step(action)
        memory = decision.memory
        assert memory == pytest.approx(state)
        assert -reward == pytest.approx(spec.discount**t * decision.objective)
    assert policy.decide(1, [0, 0], [1, 1]).memory.item() > 0
    with pytest.raises(ValueError, match="one price of at least 0"):
        policy.decide(1, [0, 0], [1, 1], [1.0, 2.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": -1}, "radius must be"),
        ({"radius": 1, "order": 0.5}, "order must be a number of at least 1"),
        ({"radius": 1, "order": 2}, "order=2 is for uncertain costs"),
        ({"radius": 1, "order": True}, "order must be"),
        ({"radius": 1, "best_in_sample": "yes"}, "True or False"),
        ({"radius": 1, "growth": 3}, "growth is for order=1"),
        ({"radius": 1, "best_in_sample": True}, "is for uncertain costs"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sg.NestedDistanceDDP(**options).train(Depot(("rhs", "rhs")).env())
