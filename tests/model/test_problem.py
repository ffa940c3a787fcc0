import pickle

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.solver.solver import Solver
from tests.problems import RandomProblem


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.floors
def test_the_compiled_stage_has_the_optimum_that_cvxpy_finds(seed):
    spec, rng = RandomProblem(seed), np.random.default_rng(seed)
    problem = pickle.loads(pickle.dumps(spec.env().problem))
    for t, stage in enumerate(problem.stages):
        start, seen = rng.normal(size=2), rng.uniform(-1, 2, 3)
        end, move = cp.Variable(2, bounds=[-spec.limit, spec.limit]), cp.Variable(3, bounds=[0, 2])
        constraints, cost = spec.equations(t, start, end, move, cp.Variable(2), seen)
        expected = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        found = Solver(stage.program, np.ones(5)).solve(np.append(start, seen)[None])
        assert found.values[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("constant", [0.0, 1e12])
@pytest.mark.parametrize("shared", [0.0, 1.0, -1.0, 1e-15])
@pytest.mark.floors
def test_many_uncertain_values_are_each_found_in_their_place(shared, constant):
    """They are probed in teams, which must notice a number that depends on two of them."""
    weights = np.random.default_rng(0).uniform(0.5, 2, 30)
    mixing = np.diag(weights)
    mixing[3, 17] = shared * weights[3]

    def stage(s):
        seen, x = s.uncertain("seen", 30), s.control("x", 30, lower=0)
        s.require(x + constant == mixing @ seen)
        s.minimize(seen[::-1] @ x)

    program = sg.Problem(stage, horizon=1, violation_penalty=1).stages[0].program
    for terms, place, expected in (
        (program.constraints, "row", -mixing),
        (program.objective, "column", np.eye(30)[::-1]),
    ):
        found, moving = np.zeros((30, 30)), terms[terms.input >= 0]
        found[getattr(moving, place), moving.input] = moving.weight
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def stage_with(body):
    def stage(s):
        x = s.state("x", 2, lower=0, upper=1)
        body(s, x, s.uncertain("d"), s.control("u", lower=0, upper=1))

    return stage


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda s, x, d, u: s.minimize(u * x.start[0]), "Stage 0: the objective .* not convex"),
        (lambda s, x, d, u: s.maximize(cp.abs(u)), "not convex"),
        (lambda s, x, d, u: (s.minimize(u), s.require(cp.abs(u) >= 1)), "constraint .* not convex"),
        (lambda s, x, d, u: (s.minimize(u), s.require(cp.abs(u) == 1)), "not convex"),
        (lambda s, x, d, u: s.minimize(cp.lambda_max(cp.diag(x.end))), "needs a cone other"),
        (lambda s, x, d, u: s.minimize(cp.multiply(d, d) @ u), "not affine in the uncertain"),
        (lambda s, x, d, u: s.minimize(x.end), "cp.sum"),
        (lambda s, x, d, u: s.minimize(np.nan * u), "NaN"),
        (lambda s, x, d, u: s.minimize(u + cp.Variable()), "did not declare"),
        (lambda s, x, d, u: (s.minimize(u), s.minimize(u)), "set twice"),
        (lambda s, x, d, u: s.maximize(u) if s.last else s.minimize(u), "one sense"),
        (lambda s, x, d, u: None, "No stage has an objective"),
        (lambda s, x, d, u: s.require(True), "takes comparisons"),
        (lambda s, x, d, u: s.variable("u"), "declared twice"),
        (lambda s, x, d, u: s.variable("v", lower=2, upper=1), "admit no value"),
        (lambda s, x, d, u: s.variable("v", lower=np.nan), "admit no value"),
        (lambda s, x, d, u: s.variable("v", 3, lower=[1, 2]), "Give one number, or 3"),
        (lambda s, x, d, u: s.state("y", initial=np.nan), "found NaN"),
        (lambda s, x, d, u: s.last and s.control("late"), "Stage 1: .* same states, controls"),
    ],
)
def test_a_faulty_stage_is_explained(body, message):
    with pytest.raises(ValueError, match=message):
        sg.Problem(stage_with(body), horizon=2)


@pytest.mark.parametrize("options", [{"horizon": 0}, {"horizon": 2, "discount": 1.5}])
def test_faulty_options_are_refused(options):
    with pytest.raises(ValueError, match="must be"):
        sg.Problem(stage_with(lambda s, x, d, u: s.minimize(u)), **options)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda s, x, u: s.require(x.end == x + u), r"its \.start or its \.end"),
        (lambda s, x, u: s.require(x == x.start + u), r"its \.start or its \.end"),
        (lambda s, x, u: s.minimize(2 * x), r"its \.start or its \.end"),
        (lambda s, x, u: s.minimize(max(u, 0)), "cp.maximum"),
        (lambda s, x, u: s.require(0 <= u <= 3), "two constraints"),
        (lambda s, x, u: s.variable("v", upper=x.start), "with s.require"),
    ],
)
def test_plain_python_in_a_stage_is_explained(slip, message):
    with pytest.raises(sg.ModelError, match=message):
        sg.Problem(lambda s: slip(s, s.state("x"), s.control("u")), horizon=2)


def test_an_error_in_the_stage_function_names_its_stage():
    with pytest.raises(IndexError, match=r"s\.t = 1"):
        sg.Problem(lambda s: s.minimize([5][s.t] * s.state("x").end), horizon=2)


def test_a_star_between_single_values_is_their_product_and_draws_no_warning(recwarn):
    def stage(s):
        price, bought = s.uncertain("price", lower=0), s.variable("bought", lower=2)
        s.require(each >= 3 for each in [bought])
        s.minimize(price * 5 * bought + np.array([7.0]) * bought)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Independent([[[4]]]))
    assert not recwarn
    assert sg.SDDP().train(env, iterations=1).bounds.lower == pytest.approx(4 * 5 * 3 + 7 * 3)


@pytest.mark.floors
def test_a_star_between_vectors_stays_a_dot_product_and_warns_at_the_user_s_line():
    def stage(s):
        s.minimize(np.array([2.0, 10.0]) * s.variable("bought", 2, lower=[3, 4]))

    plain = cp.Expression.__mul__, cp.Expression.__rmul__
    with pytest.warns(UserWarning, match=r"cp\.multiply") as said:
        env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Independent([[[]]]))
    assert [each.filename for each in said] == [__file__]
    assert sg.SDDP().train(env, iterations=1).bounds.lower == pytest.approx(46)
    assert plain == (cp.Expression.__mul__, cp.Expression.__rmul__)


@pytest.mark.parametrize(
    ("stage", "advice"),
    [
        (lambda s: s.state("x").out, r"\.start and its \.end"),
        (lambda s: s.state("x", initial_value=1), "initial="),
        (lambda s: s.variable("x", binary=True), "integer=True"),
        (lambda s: s.variable("x", (2, 3)), "all 6 entries"),
        (lambda s, t: None, r"s\.t\."),
    ],
)
def test_habits_from_jump_get_advice(stage, advice):
    with pytest.raises((AttributeError, TypeError, ValueError), match=advice):
        sg.Problem(stage, horizon=1)
