"""A wrapper is taken off only if that is known to change nothing."""

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import shop_env

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def idle(observation):
    return -np.ones(4)


class Taxed(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 100, *rest


class FirstPath(gym.Wrapper):
    def reset(self, **options):
        return self.env.reset(options={"trajectory": 0})


class TaxedStatistics(gym.wrappers.RecordEpisodeStatistics, Taxed):
    pass


class Labelled(gym.wrappers.RecordEpisodeStatistics):
    def label(self):
        return "mine"


def patched(env):
    wrapper = gym.Wrapper(env)
    wrapper.step = Taxed(env).step
    return wrapper


def monitored(env):
    return pytest.importorskip("stable_baselines3.common.monitor").Monitor(env)


CALLERS = {
    "cuts": lambda env: sg.SDDP().train(env),
    "rule": lambda env: sg.MPC().train(env),
    "evaluate": lambda env: sg.evaluate({"idle": idle}, env),
    "compare": lambda env: sg.compare({"MPC": sg.MPC()}, env),
    "test": lambda env: sg.compare({"MPC": sg.MPC()}, shop_env(seed=1), test=env),
    "tune": lambda env: sg.tune(sg.MPC(), env, {"lookahead": [0]}),
    "worst case": lambda env: sg.worst_case_risk(idle, env, radius=1),
    "batch": lambda env: sg.ProblemVectorEnv(env, num_envs=2),
}


@pytest.mark.parametrize("caller", CALLERS)
def test_every_caller_refuses_a_wrapper_of_the_user_s_under_a_harmless_one(caller):
    with pytest.raises(ValueError, match=r"Taxed would be ignored.*env.unwrapped"):
        CALLERS[caller](gym.wrappers.OrderEnforcing(Taxed(shop_env())))


def repeated(env):
    if not hasattr(gym.wrappers, "RepeatAction"):
        pytest.skip("this Gymnasium has no RepeatAction")
    return gym.wrappers.RepeatAction(env, 2)


@pytest.mark.parametrize("wrap", [FirstPath, TaxedStatistics, patched, repeated])
def test_any_step_or_reset_that_is_not_known_is_refused(wrap):
    with pytest.raises(ValueError, match="would be ignored"):
        CALLERS["evaluate"](wrap(shop_env()))


def test_a_time_limit_under_the_horizon_is_refused():
    env = gym.make("sddpgym/Inventory-v0", horizon=3, max_episode_steps=2)
    with pytest.raises(ValueError, match=r"TimeLimit .* after 2 of the 3 stages.*horizon=2"):
        sg.SDDP().train(env)


@pytest.mark.parametrize(
    "wrap",
    [
        gym.Wrapper,
        Labelled,
        monitored,
        gym.wrappers.Autoreset,
        gym.wrappers.RenderCollection,
        lambda env: gym.wrappers.TimeLimit(env, 4),
    ],
)
def test_a_harmless_wrapper_changes_no_total(wrap):
    plain = shop_env()
    env = wrap(sg.ProblemEnv(plain.problem, plain.source, render_mode="rgb_array"))
    totals = CALLERS["evaluate"](env).totals["idle"]
    np.testing.assert_allclose(totals, 10 * plain.source.values.sum(axis=(1, 2)))


def test_a_subclass_with_a_step_of_its_own_is_warned_of():
    class Own(sg.ProblemEnv):
        def step(self, action):
            return super().step(-action)

    plain = shop_env()
    with pytest.warns(UserWarning, match="Own has a step or reset of its own"):
        sg.MPC().train(Own(plain.problem, plain.source))


def test_shaping_plays_through_a_wrapper_unless_that_changes_the_units():
    env = shop_env()
    policy = sg.SDDP().train(env, iterations=2)
    shaped = sg.ShapedReward(Taxed(env), policy)
    shaped.reset(options={"trajectory": 0})
    reward = shaped.step(idle(None))[4]["unshaped_reward"]
    assert reward == pytest.approx(-10 * env.source.values[0, 0].sum() - 100)
    with pytest.raises(ValueError, match=r"NormalizeReward changes.*around ShapedReward"):
        sg.ShapedReward(gym.wrappers.NormalizeReward(env), policy)
