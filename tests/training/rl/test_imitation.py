import itertools

import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import VecNormalize

import sddpgym as sg
from sddpgym.budget import Clock
from sddpgym.policies.network import Adapter
from sddpgym.training.rl.agent_run import Arena
from sddpgym.training.rl.imitation import DISTURBANCE, Lesson
from sddpgym.training.rl.paths import Paths
from sddpgym.training.rl.run import Setup
from tests.problems import shop_env

pytestmark = pytest.mark.filterwarnings("ignore:.* was trained on")


@pytest.fixture(scope="module")
def env():
    return shop_env(count=30)


@pytest.fixture(scope="module")
def teacher(env):
    return sg.SDDP().train(env, iterations=20)


@pytest.fixture(scope="module")
def cost_of_the_lesson(env, teacher):
    rng = np.random.default_rng(0)

    def disturbed(observation):
        return teacher.predict(observation)[0] + rng.normal(0, DISTURBANCE, 4)

    repeated = env.with_source(sg.Trajectories(np.tile(env.source.values, (5, 1, 1))))
    return sg.evaluate({"it": disturbed}, repeated).totals["it"].mean()


def share_of_the_way(policy, teacher, env):
    """From the action 0, which is about what a new network takes, to the teacher."""
    players = {"pupil": policy, "teacher": teacher, "idle": lambda _: np.zeros(4)}
    means = sg.evaluate(players, env).totals.mean()
    return (means["idle"] - means["pupil"]) / (means["idle"] - means["teacher"])


def test_returns_stop_at_an_episode_s_end():
    rewards, dones = np.array([[1.0], [2], [4], [8]]), np.array([[0], [1], [0], [1]], dtype=bool)
    returns = Lesson(None, None, None, rewards, dones).returns(rewards, 0.5)
    assert returns.ravel().tolist() == [2, 2, 8, 8]


@pytest.mark.parametrize("kind", [sb3.PPO, sb3.SAC, sb3.TD3])
@pytest.mark.sweep
def test_a_user_s_agent_copies_the_teacher_and_learns_on(env, teacher, cost_of_the_lesson, kind):
    envs = VecNormalize(sg.SB3VecEnv(env, num_envs=16), gamma=1.0)
    options = {"n_steps": 4} if kind is sb3.PPO else {"buffer_size": 10_000}
    agent = kind("MlpPolicy", envs, gamma=1.0, seed=0, policy_kwargs={"net_arch": [32]}, **options)
    agent.set_logger(sb3.common.logger.Logger(None, []))
    sg.imitate(agent, teacher, steps=2000)

    def pupil(observation):
        return agent.predict(envs.normalize_obs(observation), deterministic=True)[0]

    assert share_of_the_way(pupil, teacher, env) > 0.9
    firsts = np.array([env.reset(options={"trajectory": k})[0] for k in range(30)])
    seen = torch.tensor(envs.normalize_obs(firsts), dtype=torch.float32)
    with torch.no_grad():
        if kind is sb3.PPO:
            values = agent.policy.predict_values(seen)
        else:
            values = agent.critic_target(seen, torch.tensor(pupil(firsts)))[0]
    worth = envs.unnormalize_reward(values.numpy()).mean()
    assert worth == pytest.approx(-cost_of_the_lesson, rel=0.05)
    agent.learn(64)
    assert share_of_the_way(pupil, teacher, env) > 0.85


@pytest.mark.floors
def test_a_trainer_starts_from_its_teacher_and_pays_for_the_lesson(env, teacher):
    policy = sg.PPO(imitate=teacher, envs=32).train(env, steps=4096)
    assert policy.history["steps"].tolist()[0] == 1024
    assert (policy.settings["imitate"], policy.settings["steps"]) == ("SDDP", 4096)
    assert share_of_the_way(policy, teacher, env) > 0.9


def test_a_slow_teacher_leaves_time_to_learn_its_lesson(env, teacher, monkeypatch):
    calls, predict = [], teacher.predict
    monkeypatch.setattr(teacher, "predict", lambda *given: calls.append(1) or predict(*given))
    # Each of the teacher's decisions takes a second, and each other look at the clock a little.
    ticks = itertools.count()
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: len(calls) + 0.02 * next(ticks)))
    policy = sg.PPO(imitate=teacher, envs=64).train(env, seconds=20)
    assert len(calls) == 2 * env.problem.horizon
    monkeypatch.undo()
    assert share_of_the_way(policy, teacher, env) > 0.8


def test_a_trainer_s_shaped_rewards_are_the_wrapper_s(env, teacher):
    paths = Paths(lambda rng, count: env.source.values[:count], env.source.values, {})
    settings = {"envs": 3, "action_map": False, "early_rewards": False}
    arena = Arena(Setup(env, paths, Adapter(), settings, Clock(None), None), teacher)
    wrapped = sg.ShapedReward(env, teacher)
    arena.reset()
    for actions in np.random.default_rng(0).uniform(-1, 1, (2, 4, 3, 4)):
        wrapped.reset(options={"trajectory": 2})
        expected = [wrapped.step(action[2])[1] for action in actions]
        np.testing.assert_allclose([arena.step(action)[1][2] for action in actions], expected)
    policy = sg.PPO(shaping=teacher, envs=2, validation=0).train(env, steps=1)
    true_cost = sg.evaluate({"it": policy}, env).totals["it"].mean()
    assert policy.history["validation"].min() == pytest.approx(true_cost)


def test_mistakes_are_named(env, teacher):
    agent = sb3.PPO("MlpPolicy", env)
    with pytest.raises(ValueError, match="stable-baselines3 agent"):
        sg.imitate(sg.PPO(), teacher)
    with pytest.raises(ValueError, match="trained sddpgym policy"):
        sg.imitate(agent, sg.SDDP())
    with pytest.raises(ValueError, match="made for"):
        sg.imitate(sb3.PPO("MlpPolicy", "Pendulum-v1"), teacher)
    with pytest.raises(ValueError, match="made for"):
        sg.PPO(imitate=teacher).train(shop_env(horizon=3))
