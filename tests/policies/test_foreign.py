"""Every place that plays a policy from elsewhere takes the same forms of `predict`."""

import numpy as np
import pytest

import sddpgym as sg
from sddpgym.training.rl.imitation import _adviser, demonstrate
from tests.problems import shop_env


def advice(stage):
    return np.full(4, 0.25 * stage - 0.5)


class ObservationAlone:
    def predict(self, observation):
        return advice(observation[0])


class Paired:
    def predict(self, observation):
        return advice(observation[0]), None


class Deterministic:
    def predict(self, observation, deterministic=False):
        return advice(observation[0] * deterministic)


class Counting:
    def predict(self, observation, *, state=None):
        return advice(state or 0), (state or 0) + 1


class OtherNames:
    def predict(self, observation, hidden, starts, greedy):
        return advice(hidden or 0), (hidden or 0) + 1


FORMS = [ObservationAlone(), Paired(), Deterministic(), Counting()]
ACTIONS = [[-0.5] * 4, [-0.25] * 4, [0.0] * 4]


def by_stage(observation):
    return advice(observation[0])


def named(policy):
    return type(policy).__name__


@pytest.fixture(scope="module")
def env():
    return shop_env(count=2, horizon=3)


@pytest.mark.parametrize("policy", [*FORMS, by_stage, OtherNames()], ids=named)
def test_export_minari(policy, env, tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = sg.export_minari(policy, env, "shop-v0")
    assert [episode.actions.tolist() for episode in dataset] == [ACTIONS] * 2


@pytest.mark.parametrize("policy", [*FORMS, by_stage], ids=named)
def test_a_teacher_s_lesson(policy, env):
    envs = sg.SB3VecEnv(env, num_envs=2)
    lesson = demonstrate(envs, _adviser(policy, envs), 12, np.random.default_rng(0))
    assert lesson.advice.swapaxes(0, 1).tolist() == [ACTIONS * 2] * 2


@pytest.mark.slow
def test_imitate(env):
    sb3 = pytest.importorskip("stable_baselines3")
    envs = sb3.common.vec_env.VecNormalize(sg.SB3VecEnv(env, num_envs=4))
    agent = sb3.PPO("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": [16]})
    sg.imitate(agent, ObservationAlone(), steps=300)
    copied = agent.predict(envs.normalize_obs(env.reset(seed=0)[0]), deterministic=True)[0]
    assert copied == pytest.approx(ACTIONS[0], abs=0.1)


@pytest.mark.parametrize("policy", FORMS, ids=named)
def test_worst_case_risk(policy, env):
    found, expected = (sg.worst_case_risk(each, env, radius=1).value for each in (policy, by_stage))
    assert found == expected
