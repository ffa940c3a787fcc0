"""An agent of stable-baselines3 is played as its own environment would play it."""

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import shop_env

sb3 = pytest.importorskip("stable_baselines3")
vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
pytestmark = pytest.mark.filterwarnings("error::UserWarning:sddpgym")


def normalised(envs):
    return vec_env.VecNormalize(envs)


STACKS = {
    "raw": vec_env.VecMonitor,
    "normalised": lambda envs: vec_env.VecMonitor(normalised(envs)),
    "rewards alone": lambda envs: vec_env.VecNormalize(envs, norm_obs=False),
    "stacked, then normalised": lambda envs: normalised(vec_env.VecFrameStack(envs, 3)),
    "normalised, then stacked": lambda envs: vec_env.VecFrameStack(normalised(envs), 2),
}


def trained(wrap, kind="A2C"):
    options = {"buffer_size": 100} if kind == "SAC" else {}
    envs = wrap(sg.SB3VecEnv(shop_env(), num_envs=1))
    return getattr(sb3, kind)("MlpPolicy", envs, seed=0, **options).learn(40)


def in_its_own_environment(agent, count):
    """Each path's cost, with the library's own wrappers doing the work."""
    envs, normaliser, totals = agent.get_env(), agent.get_vec_normalize_env(), np.zeros(count)
    if normaliser is not None:
        normaliser.training = normaliser.norm_reward = False
    for k in range(count):
        envs.unwrapped.set_options({"trajectory": k})
        seen = envs.reset()
        for _ in range(4):
            seen, _, _, infos = envs.step(agent.predict(seen, deterministic=True)[0])
            totals[k] += sum(infos[0]["parts"].values())
    return totals


def totals(agent):
    return sg.evaluate({"agent": agent}, shop_env()).totals["agent"].to_numpy()


@pytest.mark.parametrize("stack", STACKS)
def test_an_agent_earns_what_it_does_in_its_own_wrappers(stack):
    agent = trained(STACKS[stack])
    np.testing.assert_allclose(totals(agent), in_its_own_environment(agent, 8), rtol=1e-6)


def test_playing_leaves_the_statistics_as_they_are():
    agent = trained(normalised)
    envs = agent.get_vec_normalize_env()
    before = envs.obs_rms.mean.copy(), envs.obs_rms.count
    worst = sg.worst_case_risk(agent, shop_env(count=2), radius=0)
    np.testing.assert_equal((envs.obs_rms.mean, envs.obs_rms.count), before)
    assert envs.training
    assert worst.nominal == pytest.approx(
        sg.worst_case_risk(
            lambda seen: agent.predict(envs.normalize_obs(seen), deterministic=True)[0],
            shop_env(count=2),
            radius=0,
        ).nominal
    )


@pytest.mark.parametrize("kind", ["A2C", "SAC"])
@pytest.mark.sweep
def test_a_loaded_agent_needs_its_normaliser_only_if_it_had_one(kind, tmp_path):
    agent, load = trained(normalised, kind), getattr(sb3, kind).load
    agent.save(tmp_path / "agent")
    agent.get_env().save(tmp_path / "statistics")
    with pytest.raises(ValueError, match=r"no longer has.*VecNormalize.load"):
        totals(load(tmp_path / "agent"))
    batch = sg.SB3VecEnv(shop_env(), num_envs=1)
    envs = vec_env.VecNormalize.load(tmp_path / "statistics", batch)
    np.testing.assert_array_equal(totals(load(tmp_path / "agent", envs)), totals(agent))
    with pytest.warns(UserWarning, match="has no statistics"):
        totals(load(tmp_path / "agent", normalised(batch)))

    for stack in ("raw", "rewards alone"):
        plain = trained(STACKS[stack], kind)
        plain.save(tmp_path / "plain")
        np.testing.assert_array_equal(totals(load(tmp_path / "plain")), totals(plain))


def test_an_agent_loaded_into_a_bare_environment_is_cautioned(tmp_path):
    trained(normalised).save(tmp_path / "agent")
    with pytest.warns(UserWarning, match="no longer has"):
        totals(sb3.A2C.load(tmp_path / "agent", sg.SB3VecEnv(shop_env(), num_envs=1)))


class Halved(vec_env.VecEnvWrapper):
    def reset(self):
        return self.venv.reset() / 2

    def step_wait(self):
        seen, *rest = self.venv.step_wait()
        return seen / 2, *rest


@pytest.mark.parametrize("name", ["Halved", "NormalizeObservation"])
def test_a_wrapper_that_cannot_be_repeated_is_named_in_the_report(name):
    envs = Halved(sg.SB3VecEnv(shop_env(), num_envs=1))
    if name != "Halved":
        envs = gym.wrappers.NormalizeObservation(shop_env())
    with pytest.warns(UserWarning, match=name):
        report = sg.evaluate({"mine": sb3.A2C("MlpPolicy", envs)}, shop_env())
    assert any(each.startswith(f"mine has the wrapper {name}") for each in report.cautions)


def test_a_predict_of_the_user_s_own_is_not_normalised_twice():
    class Own(sb3.A2C):
        def predict(self, observation, **options):
            return super().predict(self.env.normalize_obs(observation), **options)

    agent = trained(normalised)
    expected, agent.__class__ = totals(agent), Own
    with pytest.warns(UserWarning, match="predict of its own"):
        np.testing.assert_array_equal(totals(agent), expected)
