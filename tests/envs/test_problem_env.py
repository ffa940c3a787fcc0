import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import sddpgym as sg
from sddpgym.envs.actions import Squashing
from tests.problems import RandomProblem, shop_env


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (None, "return statement"),
        ({"order": [1, 2]}, "action_names"),
        ((np.zeros(4), None), "Unpack"),
    ],
)
def test_what_is_passed_in_place_of_an_action_is_named(action, message):
    env = shop_env()
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step(action)


def test_a_batch_that_gets_one_action_says_what_shape_it_takes():
    batch = sg.ProblemVectorEnv(shop_env(), num_envs=3)
    batch.reset()
    with pytest.raises(ValueError, match=r"3 copies take the shape \(3, 4\), not \(4,\)"):
        batch.step(np.zeros(4))


def test_a_misnamed_option_of_reset_does_not_pass_in_silence():
    for env in (shop_env(), sg.ProblemVectorEnv(shop_env(), num_envs=2)):
        with pytest.warns(UserWarning, match="ignores .'path'"):
            env.reset(options={"path": 1})
        with pytest.raises(ValueError, match="takes a dictionary"):
            env.reset(options=1)


def tank(**state_options):
    def stage(s):
        level = s.state("level", lower=0, upper=10, initial=4, **state_options)
        rain = s.uncertain("rain")
        draw = s.control("draw", lower=0, upper=8)
        s.require(level.end == level.start + rain - draw - s.variable("spill", lower=0))
        s.maximize(sales=2 * draw, rent=-level.end)

    return sg.Problem(stage, horizon=2, discount=0.5, violation_penalty=100)


def tank_env(rain, **state_options):
    return sg.ProblemEnv(tank(**state_options), sg.Trajectories(np.reshape(rain, (1, 2, 1))))


@pytest.mark.filterwarnings("ignore:.*(infinity|render modes)")
@pytest.mark.parametrize("make", [shop_env, RandomProblem(0).env, RandomProblem(1).env])
@pytest.mark.floors
def test_gymnasium_accepts_the_environment(make):
    env = make()
    check_env(env)
    env.reset(seed=0)
    action = np.full(env.action_space.shape, 0.3)
    assert pickle.loads(pickle.dumps(env)).step(action)[1] == env.step(action)[1]


def test_the_action_holds_the_controls_and_the_states_that_they_leave_free():
    def determined(s):
        x, u = s.state("x", 2), s.control("u")
        s.require(x.end[0] == x.start[0] + u, x.end[1] >= u)
        s.minimize(u)

    def uncontrolled(s):
        x = s.state("x")
        s.require(x.end == x.start)
        s.minimize(x.end)

    def names(stage):
        nothing = sg.Trajectories(np.empty((1, 1, 0)))
        return sg.ProblemEnv(sg.Problem(stage, horizon=1), nothing).action_names

    assert names(determined) == ("u", "x[1]")
    assert names(uncontrolled) == ("x",)
    assert tank_env([0, 0]).action_names == ("draw", "level")
    assert tank_env([0, 0], settle="high").action_names == ("draw",)


def test_an_episode_worked_by_hand():
    env = tank_env([9, 1], settle="high")
    assert env.reset()[0].tolist() == [0, 4, 9]
    observation, reward, terminated, truncated, info = env.step([-0.5])
    # Drawing 2 leaves 11, of which 1 does not fit, although spilling more would save rent.
    assert (observation.tolist(), reward, terminated, truncated) == ([1, 10, 1], -6, False, False)
    assert (info["values"]["spill"], info["parts"]) == ([1], {"sales": 4, "rent": -10})
    assert env.step([1.0])[1:4] == (0.5 * (16 - 3), True, False)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


def test_an_infeasible_action_moves_to_the_nearest_feasible_one():
    env = tank_env([2, 0], settle="high")
    env.reset()
    info = env.step([3.0])[4]
    assert (info["values"]["draw"], info["moved"], info["violation"]) == ([6], 2.5, 0)


def test_with_no_feasible_move_the_least_violation_is_charged():
    env = tank_env([-7, 1], settle="high")
    env.reset()
    observation, reward, _, _, info = env.step([1.0])
    assert (observation[1], reward, info["violation"]) == (0, -300, 3)


def test_a_step_depends_on_no_other_episode_and_no_future_value():
    env, rng = shop_env(), np.random.default_rng(0)
    actions = rng.uniform(-1, 1, (2, 4))

    def opening(env):
        env.reset(options={"trajectory": 2})
        first, second = env.step(actions[0]), env.step(actions[1])
        return first[0].tolist(), first[1], second[1]

    expected = opening(env)
    env.reset(seed=1)
    env.step(rng.uniform(-1, 1, 4))
    changed = env.source.values.copy()
    changed[:, 2:] = 0
    assert opening(env) == expected == opening(env.with_source(sg.Trajectories(changed)))


def test_squashing_reaches_every_value_and_comes_back():
    lower, upper = np.array([-np.inf, 2, -np.inf, -1e6]), np.array([np.inf, np.inf, -3, 1e6])
    squashing = Squashing.between(lower, upper, np.ones(4))
    values = np.array([[0, 2, -3, 0], [-1e5, 1e5, -1e5, 1e6], [0.3, 2.5, -3.5, -7]])
    actions = squashing.actions(values)
    assert np.abs(actions).max() <= 1
    np.testing.assert_allclose(squashing.values(actions), values, rtol=1e-9)
    assert np.isfinite(squashing.values(np.outer([1, -1], np.ones(4)))).all()


def test_mistakes_are_named():
    env = shop_env()
    with pytest.raises(ValueError, match="from 0 to 7"):
        env.reset(options={"trajectory": 8})
    env.reset()
    with pytest.raises(ValueError, match=r"4 entries \(order\[0\]"):
        env.step([0, 0])
    with pytest.raises(ValueError, match="NaN"):
        env.step([0, 0, 0, np.nan])
