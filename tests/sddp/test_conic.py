import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import RandomProblem
from tests.whole_tree import chi_squared, kernel_law, mean, tree_optimum

# Each adds a cost and constraints to a linear stage.
CURVES = {
    "quadratic": lambda end, move: (cp.sum_squares(end) + cp.square(move[0]), []),
    "second-order": lambda end, move: (cp.norm2(end), [cp.norm2(move) <= 1.2]),
    "exponential": lambda end, move: (cp.exp(end[0] / 2) - cp.log(1 + move[1]), []),
    "power": lambda end, move: (cp.power(cp.abs(end[1]), 1.5, approx=False), []),
}


def curved(name, seed):
    class Curved(RandomProblem):
        def equations(self, t, start, end, move, rescue, seen):
            constraints, cost = super().equations(t, start, end, move, rescue, seen)
            more, own = CURVES[name](end, move)
            return constraints + own, cost + more

    return Curved(seed)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CURVES, 1)))
@pytest.mark.sweep
def test_both_bounds_close_on_the_whole_trees_conic_optimum(seed, name):
    spec = curved(name, seed)
    trainer, law, measure = sg.SDDP(), np.inf, mean
    if name == "quadratic":
        trainer, law, measure = (
            sg.DDRSDDP(radius=0.7, bandwidth=0.5, features="raw"),
            0.5,
            chi_squared(0.7),
        )
    policy = trainer.train(spec.env(), gap=1e-4, iterations=200)
    optimum = tree_optimum(spec, *kernel_law(spec.paths, law), measure)
    assert policy.settings["stopped_by"] == "gap"
    assert (
        policy.bounds.lower - 1e-6 * abs(optimum)
        <= optimum
        <= policy.bounds.upper + 1e-6 * abs(optimum)
    )


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.floors
def test_the_environment_carries_out_a_decision_at_its_own_cost(name):
    spec = curved(name, 2)
    env = spec.env()
    policy = sg.DDSDDP().train(env, iterations=4)
    observation = env.reset(seed=0)[0]
    for t in range(3):
        decision = policy.decide(t, observation[1:3], observation[3:])
        start, seen = observation[1:3], observation[3:]
        observation, reward, *_, info = env.step(policy.predict(observation)[0])
        values = [cp.Constant(info["values"][each]) for each in ("x", "move", "rescue")]
        constraints, cost = spec.equations(t, start, *values, seen)
        assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-6
        assert -reward / 0.9**t == pytest.approx(cost.value, rel=1e-6)
        assert decision.objective == pytest.approx(cost.value, rel=1e-5)


def test_an_action_outside_a_ball_goes_to_the_nearest_point_in_it():
    def stage(s):
        move = s.control("move", 2, lower=-2, upper=2)
        s.require(cp.norm2(move) <= 1)
        s.minimize(move[0])

    env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Trajectories(np.empty((1, 1, 0))))
    env.reset()
    assert env.step([1, 1])[-1]["values"]["move"] == pytest.approx([0.5**0.5] * 2, abs=1e-3)


@pytest.mark.parametrize("horizon", [1, 2])
def test_integers_beside_a_cone_are_refused_in_whichever_stages_they_stand(horizon):
    def stage(s):
        boxes = s.variable("boxes", lower=0, integer=s.last)
        s.minimize(boxes if s.t else cp.square(boxes))

    with pytest.raises(sg.ModelError, match="both integer decisions and a function"):
        sg.Problem(stage, horizon=horizon)
