import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.risk import worst_transport
from tests.risk import risk_duals as duals

DUALS = [
    (sg.CVaR(tail=0.3), duals.cvar(0.3, 1)),
    (sg.CVaR(tail=0.01, weight=0.4), duals.cvar(0.01, 0.4)),
    *((sg.ChiSquared(r, polyhedral=True), duals.polyhedral(r)) for r in (0.05, 0.6, 30)),
    *((sg.TotalVariation(r), duals.total_variation(r)) for r in (0.2, 1.5)),
    *(
        (sg.Wasserstein(r, norm=norm), duals.wasserstein(r, norm))
        for r, norm in [(0.1, 1), (0.7, 2), (0.5, np.inf), (50, 1)]
    ),
    (sg.WorstCase(), duals.worst_case),
    (sg.Entropic(0.8), duals.entropic(0.8)),
]


def worst_case(weights, costs, radius):
    values, worst = sg.ChiSquared(radius).weigh(np.array([weights]), np.array([costs]), None)
    return values[0], worst[0]


@pytest.mark.parametrize("radius", [0.0, 0.05, 0.5, 2.0, 30.0])
def test_chi_squared_solves_its_cone_program(radius):
    rng = np.random.default_rng(0)
    for _ in range(25):
        weights = rng.dirichlet(np.ones(6)) * (rng.random(6) < 0.8) + np.eye(6)[0] * 0.01
        weights /= weights.sum()
        costs = rng.integers(0, 4, 6).astype(float)
        shift = cp.Variable(6)
        p = weights + cp.multiply(np.sqrt(weights), shift)
        ball = [p >= 0, cp.sum(p) == 1, cp.norm2(shift) <= radius]
        expected = cp.Problem(cp.Maximize(costs @ p), ball).solve(cp.CLARABEL)
        value, worst = worst_case(weights, costs, radius)
        assert value == pytest.approx(expected, abs=1e-6)
        held = weights > 0
        assert np.sum((worst - weights)[held] ** 2 / weights[held]) <= radius**2 + 1e-9
        assert worst.min() >= 0
        assert worst[held].sum() == pytest.approx(1)


@pytest.mark.parametrize("tiny", [1e-12, 1e-40, 1e-300])
def test_chi_squared_survives_one_weight_that_dwarfs_the_rest(tiny):
    value, _ = worst_case([tiny, 1.0 - 2 * tiny, tiny], [3e7 + 0.1, 2e7 + 0.3, 1e7], 0.5)
    # The cheap outcome has next to nothing to give, so the whole radius goes to the dear one.
    assert value == pytest.approx(2e7 + 0.3 + 0.5 * 1e7 * np.sqrt(tiny), rel=1e-9)


def awkward_rows(rows=6, count=7):
    """Weights with zeros, costs with ties or all equal, and outcomes that coincide."""
    rng = np.random.default_rng(1)
    weights = rng.dirichlet(np.ones(count), rows) * (rng.random((rows, count)) < 0.7)
    weights[-1] = np.eye(count)[2]
    costs = rng.integers(-2, 3, (rows, count)) + rng.random((rows, count)) * (np.c_[:rows] % 2)
    costs[2] = 4.0
    outcomes = rng.integers(0, 3, (count, 2)).astype(float)
    return weights / weights.sum(axis=1, keepdims=True), costs, outcomes


@pytest.mark.parametrize(("risk", "dual"), DUALS, ids=[repr(risk) for risk, _ in DUALS])
def test_a_risk_equals_its_dual_and_its_weights_give_valid_cuts(risk, dual):
    weights, costs, outcomes = awkward_rows()
    values, worst = risk.weigh(weights, costs, outcomes)
    for row, cost, value in zip(weights, costs, values, strict=True):
        objective, constraints = dual(row, cp.Constant(cost), outcomes)
        expected = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
        assert value == pytest.approx(expected, abs=1e-6)
    assert worst.min() >= 0
    assert worst.sum(axis=1) == pytest.approx(1, abs=1e-12)
    rng = np.random.default_rng(2)
    for size in np.geomspace(1e-3, 10, 40):
        change = size * rng.normal(size=costs.shape)
        moved = risk.weigh(weights, costs + change, outcomes)[0]
        assert (moved >= values + (worst * change).sum(axis=1) - 1e-10).all()


@pytest.mark.parametrize("risk", [risk for risk, _ in DUALS], ids=repr)
def test_shared_costs_single_rows_and_no_rows_agree_with_the_batch(risk):
    weights, costs, outcomes = awkward_rows()
    values, worst = risk.weigh(weights, costs[1:2], outcomes)
    for row, value, law in zip(weights, values, worst, strict=True):
        alone = risk.assess(row, costs[1], outcomes)
        assert alone[0] == value
        assert alone[1].tolist() == law.tolist()
    assert risk.weigh(weights[:0], costs[:0], outcomes)[1].shape == (0, 7)


def test_transport_takes_other_destinations_and_barred_ways():
    apart = np.array([[0, 1, 4, np.inf], [np.inf, np.inf, np.inf, 0]])
    worst = worst_transport(np.array([[0.5, 0.5]]), np.array([[0, 3, 6, -9]]), apart, 1.25)
    # The first origin's mass goes 2.5 on average: half of it 1, and half of it 4.
    assert worst[0] == pytest.approx([0, 0.25, 0.25, 0.5])


@pytest.mark.parametrize(
    ("gamma", "expected"), [(0, 2e7), (1e-18, 2e7 + 5e-5), (1, 3e7 - np.log(2)), (1e200, 3e7)]
)
def test_entropic_is_accurate_at_any_scale(gamma, expected):
    value, _ = sg.Entropic(gamma).assess([0.5, 0.5, 0], [1e7, 3e7, 9e9], np.zeros((3, 1)))
    assert value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sg.CVaR(tail=0), "tail must be"),
        (lambda: sg.CVaR(tail=95), "at most 1"),
        (lambda: sg.CVaR(tail=0.1, weight=2), "weight must be"),
        (lambda: sg.ChiSquared(0.1, polyhedral="no"), "True or False"),
        (lambda: sg.TotalVariation(-1), "radius must be"),
        (lambda: sg.Wasserstein(np.nan), "radius must be"),
        (lambda: sg.Wasserstein(1, norm=0.5), "norm must be"),
        (lambda: sg.Entropic(-1), "gamma must be"),
        (lambda: sg.SDDP(risk=sg.WorstCase), "instance"),
        (lambda: sg.SDDP(risk=max), "subclass of sddpgym.Risk"),
        (lambda: sg.SDDP(risk=sg.Risk()), "method assess"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda w, c: w @ c, "must return a pair"),
        (lambda w, c: (w, w @ c), "one number and then 7 weights"),
        (lambda w, c: (np.nan, w), "found NaN"),
        (lambda w, c: ("high", w), "must be numbers"),
        (lambda w, c: (w @ c, 2 * w), "sum to 2"),
        (lambda w, c: (w @ c, w + np.eye(7)[0] - np.eye(7)[1]), "probabilities"),
        (lambda w, c: (w @ c + c.std(), w), "false cuts"),
        (lambda w, c: (w @ c, np.eye(7)[c.argmax()]), "false cuts"),
        (lambda w, c: (c.min(), np.eye(7)[c.argmin()]), "false cuts"),
    ],
)
def test_an_own_risk_that_returns_nonsense_is_named(answer, message):
    class Own(sg.Risk):
        def assess(self, weights, costs, outcomes):
            return answer(weights, costs)

    with pytest.raises(ValueError, match=message) as error:
        Own().weigh(*awkward_rows())
    assert "Own.assess" in str(error.value)
