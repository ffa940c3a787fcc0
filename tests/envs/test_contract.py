"""What every built-in environment promises, with each preset and each data set."""

import pickle
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import SyncVectorEnv

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.envs.vector import AutoresetMode

CASES = {
    "hydrothermal": {},
    "hydrothermal/brazil": {"data": "brazil"},
    "portfolio": {},
    "portfolio/gao": {"preset": "gao"},
    "portfolio/french10": {"data": "french10"},
    "portfolio/french12": {"data": "french12"},
    "portfolio/ishares": {"data": "ishares"},
    "inventory": {},
    "inventory/prices": {"preset": "prices"},
    "inventory/factor": {"preset": "factor"},
    "inventory/restaurant": {"data": "restaurant"},
    "wind-storage": {},
    "wind-storage/denmark": {"data": "denmark"},
    "wind-storage/spain": {"data": "spain"},
    **{f"{name}/v1": {} for name in BUILT_IN},
}
IDS = {name: each.id for name, each in BUILT_IN.items()}
IDS |= {f"{name}/v1": each.version_1.id for name, each in BUILT_IN.items()}

# The checkers advise against infinite bounds, and against checking an unwrapped environment.
pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|Left out|gaps)")


@cache
def made(case, split):
    return gym.make(IDS.get(case) or IDS[case.split("/")[0]], split=split, **CASES[case]).unwrapped


@pytest.fixture(params=CASES)
def make(request, real_data):
    """Gives a fresh environment of the case, without compiling its problem again."""
    if "data" in CASES[request.param]:
        real_data(CASES[request.param]["data"])

    def fresh(split="train"):
        env = made(request.param, split)
        return env.with_source(env.source)

    return fresh


def random_actions(env, *shape):
    return np.random.default_rng(0).uniform(-1, 1, (*shape, *env.action_space.shape))


def episode(env, actions, trajectory=0):
    first, _ = env.reset(options={"trajectory": trajectory})
    steps = [env.step(action) for action in actions]
    return np.array([first, *(step[0] for step in steps)]), np.array([step[1] for step in steps])


def test_every_registered_id_is_among_the_cases():
    registered = {name for name in gym.registry if name.startswith("sddpgym/")}
    assert registered == {IDS[case] for case in CASES if case in IDS}


@pytest.mark.parametrize("split", ["train", "test"])
@pytest.mark.sweep
def test_both_checkers_accept_it(make, split):
    check_env(make(split), skip_render_check=True, skip_close_check=True)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(make(split))


def test_the_splits_share_their_spaces_and_no_path(make):
    train, test = make("train"), make("test")
    assert train.observation_space == test.observation_space
    assert train.action_space == test.action_space
    assert len(train.observation_names) == train.observation_space.shape[0]
    last_stages = [{row.tobytes() for row in env.source.values[:, -1]} for env in (train, test)]
    assert not last_stages[0] & last_stages[1]


def test_every_held_out_path_stays_in_the_space_and_ends_at_the_horizon(make):
    env = make("test")
    count, horizon = len(env.source), env.problem.horizon
    batch = sg.ProblemVectorEnv(env, num_envs=count)
    batch.reset(options={"trajectory": np.arange(count)})
    ahead = 0.0
    # Half of the entries lie at a corner of the action space, where agents often end up.
    for t, actions in enumerate(np.clip(2 * random_actions(env, horizon, count), -1, 1)):
        observations, rewards, terminated, truncated, info = batch.step(actions)
        assert batch.observation_space.contains(observations)
        assert terminated.tolist() == [t == horizon - 1] * count
        assert not truncated.any()
        parts = sum(part for name, part in info["parts"].items() if not name.startswith("_"))
        costs = env.problem.sign * parts + env.problem.violation_penalty * info["violation"]
        if env._pays_early and t < horizon - 1:
            ahead += rewards + env.problem.discount**t * costs
        else:
            np.testing.assert_allclose(
                rewards + ahead, -(env.problem.discount**t) * costs, atol=1e-7
            )


def test_a_pickled_copy_goes_on_with_the_episode(make):
    env = make()
    first, second = random_actions(env, 2)
    env.reset(seed=3)
    env.step(first)
    copy = pickle.loads(pickle.dumps(env))
    assert data_equivalence(copy.step(second), env.step(second), exact=True)
    assert data_equivalence(copy.reset(), env.reset(), exact=True)


def test_changing_a_path_s_future_changes_nothing_before_it(make):
    env = make()
    paths, actions = env.source.values, random_actions(env, env.problem.horizon)
    observations, rewards = episode(env, actions)
    for t in range(1, env.problem.horizon):
        spliced = np.concatenate([paths[:1, :t], paths[-1:, t:]], axis=1)
        seen, earned = episode(env.with_source(sg.Trajectories(spliced)), actions)
        assert np.array_equal(seen[:t], observations[:t])
        # An early reward may use the observation that comes with it.
        assert np.array_equal(earned[: t - env._pays_early], rewards[: t - env._pays_early])
        assert not np.array_equal(seen[t], observations[t])


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_environment_agrees_with_single_ones(make, mode):
    native = sg.ProblemVectorEnv(make(), num_envs=3, autoreset_mode=mode)
    if mode is AutoresetMode.NEXT_STEP:
        singles = SyncVectorEnv([make] * 3)
    else:
        pytest.importorskip("gymnasium", "1.1")
        singles = SyncVectorEnv([make] * 3, autoreset_mode=mode)
    np.testing.assert_equal(native.reset(seed=5), singles.reset(seed=5))
    for actions in random_actions(make(), native.problem.horizon + 3, 3):
        assert_alike(native.step(actions), singles.step(actions))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_sb3_vector_environment_agrees_with_subprocesses(make):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    native = sg.SB3VecEnv(make(), num_envs=2)
    workers = vec_env.SubprocVecEnv([make] * 2, start_method="fork")
    try:
        native.seed(5), workers.seed(5)
        np.testing.assert_equal(native.reset(), workers.reset())
        for actions in random_actions(make(), make().problem.horizon + 2, 2):
            assert_alike(native.step(actions), workers.step(actions))
    finally:
        workers.close()


@pytest.mark.slow
def test_a_fresh_process_can_make_an_environment_by_its_id():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    env = made("inventory", "train")
    workers = vec_env.SubprocVecEnv([lambda: gym.make("sddpgym:sddpgym/Inventory-v0")], "spawn")
    try:
        workers.seed(1)
        assert np.array_equal(workers.reset()[0], env.reset(seed=1)[0])
        actions = random_actions(env, 1)
        assert workers.step(actions)[1][0] == env.step(actions[0])[1]
    finally:
        workers.close()


@pytest.mark.parametrize("name", IDS)
@pytest.mark.sweep
def test_make_vec_gives_the_native_batch_which_renders(name):
    batch = gym.make_vec(IDS[name], num_envs=2, horizon=2, render_mode="rgb_array")
    assert isinstance(batch, sg.ProblemVectorEnv)
    batch.reset(options={"trajectory": [0, 1]})
    batch.step(np.zeros(batch.action_space.shape))
    first, second = batch.render()
    assert (first.dtype, first.shape[2]) == (np.uint8, 3)
    assert first.shape == second.shape
    assert (first != second).any()


def assert_alike(found, expected):
    """Equal in structure, and in value up to rounding: a batch may add up in another order."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_alike(found[key], expected[key])
    elif isinstance(expected, tuple | list) or np.asarray(expected).dtype == object:
        for pair in zip(found, expected, strict=True):
            assert_alike(*pair)
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-9)
