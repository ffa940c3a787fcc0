"""Replacing the test data with noise changes no trained policy and no tuned setting."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.policies.rollout import play
from tests.problems import demand_paths, shop_env

PATHS, HELD_OUT, HORIZON = 18, 6, 3
# The columns, the range of their values and the environment's arguments. A table, unlike a
# ready source, also gives an environment the chance to size its limits on the data.
TABLES = {
    "Hydrothermal": (list("abcd"), (100, 900), {}),
    "Portfolio": (list("ab"), (-0.03, 0.04), {"read": {"values": "returns"}}),
    "Inventory": (list("ab"), (5, 40), {}),
}


def with_noisy_test(name):
    """The environments of two tables that differ only in the rows of the test split."""
    columns, (low, high), arguments = TABLES[name]
    rng = np.random.default_rng(0)
    real = pd.DataFrame(rng.uniform(low, high, (PATHS * HORIZON, len(columns))), columns=columns)
    real.index = pd.date_range("2001-01-01", periods=len(real), freq="MS")
    noisy = real.copy()
    noisy.iloc[-10:] = 5 * rng.uniform(low, high, (10, len(columns)))
    return [
        {
            split: gym.make(
                f"sddpgym/{name}-v0", data=table, horizon=HORIZON, split=split, **arguments
            ).unwrapped
            for split in ("train", "test")
        }
        for table in (real, noisy)
    ]


def assert_same(first, second, env):
    assert first.settings == second.settings
    totals = [play(policy, env.dynamics, env.source.values).totals for policy in (first, second)]
    np.testing.assert_array_equal(*totals)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.sweep
def test_noise_in_the_test_split_changes_no_policy_and_no_tuning(name):
    real, noisy = with_noisy_test(name)
    assert not np.array_equal(real["test"].source.values, noisy["test"].source.values)
    for trainer in (sg.DDRSDDP(features="pca"), sg.HMMSDDP(regimes=2, radius=0.1)):
        first, second = (trainer.train(envs["train"], iterations=3) for envs in (real, noisy))
        assert_same(first, second, real["test"])
    tables = [
        sg.tune(sg.DDSDDP(), envs["train"], {"bandwidth": [0.2, 2]}, folds=2, iterations=2).table
        for envs in (real, noisy)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize(
    ("trainer", "division"), [("DDRSDDP", {}), ("MPC", {"folds": 3}), ("PPO", {"walk_forward": 2})]
)
def test_noise_in_a_round_s_test_paths_changes_nothing_that_the_round_trains(trainer, division):
    if trainer == "PPO":
        pytest.importorskip("stable_baselines3")
    policies = []

    class Kept:
        def train(self, env, *, seed):
            limit = {"DDRSDDP": {"iterations": 3}, "MPC": {}, "PPO": {"steps": 1}}[trainer]
            small = {"envs": 2, "layers": [8], "epochs": 1} if trainer == "PPO" else {}
            policies.append(getattr(sg, trainer)(**small).train(env, seed=seed, **limit))
            return policies[-1]

    env, last = shop_env(count=PATHS, horizon=HORIZON), []
    noisy = env.source.values.copy()
    noisy[-HELD_OUT:] = demand_paths(HELD_OUT, HORIZON, seed=1)
    for paths in (env.source, sg.Trajectories(noisy)):
        sg.compare({trainer: Kept()}, env.with_source(paths), **division)
        last.append(policies[-1])
    assert_same(*last, env)


@pytest.mark.parametrize("name", ["Hydrothermal", "Portfolio", "Inventory"])
@pytest.mark.floors
def test_a_fold_s_spec_makes_that_fold_and_not_all_the_data(name):
    whole = gym.make(f"sddpgym/{name}-v1", split="all", paths=9, horizon=2).unwrapped
    made = []

    class Batching:
        def train(self, env):
            spec = env.spec
            for again in gym.make(spec), gym.make_vec(spec, 2), gym.make(spec.id, **spec.kwargs):
                made.append(again.unwrapped.source.values)
            return lambda observation: np.zeros(env.action_space.shape)

    sg.compare({"mine": Batching()}, whole)
    assert len(made) == 3
    for paths in made:
        np.testing.assert_array_equal(paths, whole.source.values[:6])


def test_the_spec_of_a_user_s_environment_makes_nothing_once_its_paths_are_others():
    env = gym.make(gym.envs.registration.EnvSpec("Shop-v0", shop_env)).unwrapped
    with pytest.raises(gym.error.Error, match="entry_point"):
        gym.make(env.with_source(env.source.split()[0]).spec)


@pytest.mark.parametrize("is_agent", [False, True])
def test_weights_that_a_trainer_holds_do_not_carry_from_one_fold_into_the_next(is_agent):
    began_with = []

    class Learner:
        def __init__(self):
            self.weights = np.zeros(1)

        def train(self, env):
            began_with.append(self.weights[0])
            self.weights += 1
            self.action = [0.0] * len(env.action_names)
            return self if is_agent else lambda observation: self.action

    class Agent(Learner):
        def predict(self, observation):
            return self.action

    sg.compare({"mine": Agent() if is_agent else Learner()}, shop_env(), folds=2, seeds=2)
    assert began_with == [0, 0, 0, 0]
