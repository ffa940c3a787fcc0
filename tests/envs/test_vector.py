import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.wrappers.vector import RecordEpisodeStatistics

import sddpgym as sg

PATHS = np.arange(6.0).reshape(3, 2, 1)


def echo(s):
    """Earns what it sees, whatever is done."""
    total, seen = s.state("total"), s.uncertain("seen")
    s.require(total.end == total.start + s.control("nothing", lower=0, upper=0))
    s.maximize(seen)


@pytest.fixture(scope="module")
def env():
    return sg.ProblemEnv(sg.Problem(echo, horizon=2), sg.Trajectories(PATHS))


def test_gymnasium_s_statistics_wrapper_adds_up_each_path(env):
    batch = RecordEpisodeStatistics(sg.ProblemVectorEnv(env, num_envs=2))
    batch.reset(options={"trajectory": [2, 0]})
    batch.step(np.zeros((2, 1)))
    assert batch.step(np.zeros((2, 1)))[4]["episode"]["r"].tolist() == [4 + 5, 0 + 1]


@pytest.mark.floors
def test_without_autoreset_a_finished_batch_asks_for_a_reset(env):
    batch = sg.ProblemVectorEnv(env, num_envs=1, autoreset_mode="Disabled")
    batch.reset()
    batch.step([[0]]), batch.step([[0]])
    with pytest.raises(ResetNeeded):
        batch.step([[0]])


def test_the_sb3_batch_plays_chosen_paths_under_sb3_s_monitor(env):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    batch = vec_env.VecMonitor(sg.SB3VecEnv(env, num_envs=2))
    batch.venv.set_options([{"trajectory": 1}, {"trajectory": 2}])
    batch.reset()
    batch.step(np.zeros((2, 1)))
    assert [info["episode"]["r"] for info in batch.step(np.zeros((2, 1)))[3]] == [2 + 3, 4 + 5]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda env: sg.ProblemVectorEnv(env, num_envs=0), "num_envs"),
        (lambda env: sg.ProblemVectorEnv(env, num_envs=2, autoreset_mode="x"), "autoreset_mode"),
        (lambda env: sg.ProblemVectorEnv(env, num_envs=2).reset(seed=[1, 2, 3]), "one seed"),
        (
            lambda env: sg.ProblemVectorEnv(env, num_envs=2).reset(options={"reset_mask": [1, 0]}),
            "end together",
        ),
    ],
)
def test_mistakes_are_named(env, mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake(env)


@pytest.fixture
def sb3_batch(env):
    pytest.importorskip("stable_baselines3")
    return sg.SB3VecEnv(env, num_envs=3)


def test_attributes_and_methods_go_by_indices_as_in_a_dummy_vec_env(env, sb3_batch):
    from stable_baselines3.common.vec_env import DummyVecEnv

    for batch in (sb3_batch, DummyVecEnv([lambda: env.with_source(env.source)] * 3)):
        batch.set_attr("level", 0)
        batch.set_attr("level", 5, indices=[0, -1])
        assert batch.get_attr("level") == [5, 0, 5]
        batch.env_method("__setattr__", "level", 7, indices=2)
        assert batch.get_attr("level", indices=[2, 1, 0]) == [7, 0, 5]
        assert batch.env_method("__getattribute__", "level", indices=[1, 2]) == [0, 7]
    assert not hasattr(env, "level")


def test_one_copy_of_the_sb3_batch_can_get_a_source_of_its_own(sb3_batch):
    sb3_batch.set_attr("source", sg.Trajectories([[[1.0], [2.0]]]))
    sb3_batch.set_attr("source", sg.Trajectories([[[70.0], [80.0]]]), indices=1)
    sb3_batch.reset()
    rewards = [sb3_batch.step(np.zeros((3, 1)))[1].tolist() for _ in range(3)]
    assert rewards == [[1, 70, 1], [2, 80, 2], [1, 70, 1]]


def test_the_sb3_batch_refuses_what_one_core_cannot_do(env, sb3_batch):
    with pytest.raises(ValueError, match=r"share one core.*DummyVecEnv"):
        sb3_batch.set_attr("problem", env.problem, indices=0)
    with pytest.raises(ValueError, match="none can reset alone"):
        sb3_batch.env_method("reset", indices=0)
    with pytest.raises(IndexError, match="from 0 to 2"):
        sb3_batch.set_attr("level", 1, indices=[0, 3])
    assert not sb3_batch.has_attr("level")
