import importlib.util

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import demand_paths, shop_env

minari = pytest.importorskip("minari")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.* was trained on")


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return tmp_path


@pytest.fixture(scope="module")
def env():
    return shop_env(count=3)


def idle(observation):
    return np.zeros(4)


def assert_replays(dataset, env):
    for episode, start in zip(
        dataset, dataset.storage.get_episode_metadata(dataset.episode_indices), strict=True
    ):
        seed = int(start["seed"]) if "seed" in start else None
        first, _ = env.reset(seed=seed, options=start.get("options"))
        seen, rewards, ended, cut, _ = zip(*map(env.step, episode.actions), strict=True)
        assert all(action in env.action_space for action in episode.actions)
        np.testing.assert_array_equal(episode.observations, [first, *seen])
        np.testing.assert_array_equal(episode.rewards, rewards)
        np.testing.assert_array_equal([episode.terminations, episode.truncations], [ended, cut])


@pytest.mark.floors
def test_minari_loads_the_episodes_that_the_evaluator_scores_and_recovers_their_environment():
    env = gym.make("sddpgym/Inventory-v0", paths=6, horizon=3)
    policy = sg.SDDP().train(env, iterations=10)
    sg.export_minari(policy, env, "shop/sddp-v0", author="me")
    dataset = minari.load_dataset("shop/sddp-v0")
    costs = [-episode.rewards.sum() for episode in dataset]
    np.testing.assert_allclose(costs, sg.evaluate({"it": policy}, env).totals["it"], rtol=1e-5)
    assert_replays(dataset, dataset.recover_environment())
    assert dataset.storage.metadata["algorithm_name"] == "SDDP"
    assert dataset.storage.metadata["author"] == {"me"}


def test_noisy_episodes_of_a_law_replay_and_follow_the_seed(env):
    law = env.with_source(sg.Independent(demand_paths().swapaxes(0, 1)))
    first, again, other = (
        sg.export_minari(idle, law, f"noisy-v{k}", episodes=10, noise=0.2, seed=seed)
        for k, seed in enumerate([1, 1, 2])
    )
    assert_replays(first, law)
    assert np.std([episode.actions for episode in first]) == pytest.approx(0.2, rel=0.2)
    np.testing.assert_array_equal(first[9].observations, again[9].observations)
    assert not np.array_equal(first[9].observations, other[9].observations)


def test_an_environment_that_its_spec_would_not_make_again_gets_none():
    made = gym.make("sddpgym/Inventory-v0", paths=6, horizon=2).unwrapped
    paths = sg.Trajectories(made.source.values[:2])
    for k, env in enumerate([made.with_source(paths), gym.make(made.spec.id, data=paths)]):
        assert sg.export_minari(lambda _: np.zeros(9), env, f"own-v{k}").env_spec is None


def test_the_user_s_episode_goes_on_undisturbed(env):
    env.reset(options={"trajectory": 1})
    assert sg.export_minari(idle, env, "idle-v0", episodes=5).total_episodes == 5
    assert env.step(idle(None))[0][-2:].tolist() == env.source.values[1, 1].tolist()


def test_a_data_set_is_never_overwritten_nor_left_half_written(env, root):
    sg.export_minari(idle, env, "idle-v0")
    with pytest.raises(ValueError, match=r"exists .* Raise the version"):
        sg.export_minari(idle, env, "idle-v0", episodes=1)
    with pytest.raises(ValueError, match="No storage"):
        sg.export_minari(idle, env, "idle-v1", data_format="csv")
    assert minari.load_dataset("idle-v0").total_episodes == 3
    assert [path.name for path in root.iterdir()] == ["idle-v0"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dataset_id": "no-version"}, "a name and a version"),
        ({"dataset_id": "my data-v0"}, "a name and a version"),
        ({"policy": sg.SDDP()}, "Train it first"),
        ({"policy": lambda _: [0.0]}, "An action has 4 entries"),
        ({"episodes": 0}, "episodes"),
        ({"noise": -1}, "noise"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(env, root, change, words):
    with pytest.raises(ValueError, match=words):
        sg.export_minari(**{"policy": idle, "env": env, "dataset_id": "idle-v0"} | change)
    assert not list(root.iterdir())


def test_without_minari_the_extra_is_named(env, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"\.\[minari\]"):
        sg.export_minari(idle, env, "idle-v0")
