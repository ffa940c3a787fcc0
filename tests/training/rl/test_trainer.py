import importlib.util
import itertools
import random
import signal

import gymnasium as gym
import numpy as np
import pytest
import torch

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.training.rl import settings as defaults
from sddpgym.training.rl.run import Run
from tests.problems import demand_paths, shop_env

pytestmark = pytest.mark.filterwarnings("ignore:.* was trained on")

KINDS = [sg.PPO, sg.SAC, sg.TD3]
SMALL = {"envs": 4, "layers": (8,), "batch_size": 16}


@pytest.fixture(scope="module")
def env():
    return shop_env(count=30)


def probes():
    rng = np.random.default_rng(0)
    return np.column_stack([rng.integers(4, size=20), rng.uniform(0, 60, (20, 4))])


@pytest.mark.parametrize(("kind", "steps"), [(sg.PPO, 20_000), (sg.SAC, 7000), (sg.TD3, 7000)])
@pytest.mark.sweep
def test_it_gets_most_of_the_way_from_random_actions_to_sddp(env, kind, steps):
    rng = np.random.default_rng(0)
    players = {
        "agent": kind(envs=32).train(env, steps=steps),
        "SDDP": sg.SDDP().train(env, iterations=20),
        "random": lambda _: rng.uniform(-1, 1, 4),
    }
    unseen = env.with_source(sg.Trajectories(demand_paths(100, seed=1)))
    means = sg.evaluate(players, unseen).totals.mean()
    assert means["random"] - means["agent"] > 0.6 * (means["random"] - means["SDDP"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.floors
def test_the_frozen_network_acts_as_the_agent_does(env, kind, monkeypatch):
    validate, compared = Run._validate, []

    def compare(run):
        flagged = np.hstack([probes(), np.eye(4)[probes()[:, 0].astype(int)]])
        theirs, _ = run.agent.predict(run.envs.normalize_obs(flagged), deterministic=True)
        theirs = run._adapter.actions(probes()[:, 0].astype(int), theirs.astype(float))
        compared.append(np.abs(run._network()(probes()) - theirs).max())
        validate(run)

    monkeypatch.setattr(Run, "_validate", compare)
    kind(**SMALL | {"layers": (8, 8), "learning_rate": 0.03}).train(env, steps=200)
    assert len(compared) > 1
    assert max(compared) < 1e-5


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_alone_decides_and_global_state_is_left_alone(env, kind):
    def global_state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        own = env.action_space.np_random.bit_generator.state
        return random.getstate(), legacy, torch.get_rng_state().tolist(), own

    before = global_state()
    first, again, other = (
        kind(**SMALL).train(env, steps=150, seed=seed, threads=threads).network.weights[-1]
        for seed, threads in [(5, 1), (5, 2), (6, 1)]
    )
    assert first.tolist() == again.tolist() != other.tolist()
    assert global_state() == before


@pytest.mark.parametrize("name", ["Inventory", "Portfolio"], ids=["minimising", "maximising"])
def test_the_network_that_validated_best_is_kept(name):
    env = gym.make(f"sddpgym/{name}-v0", paths=30, horizon=3).unwrapped
    policy = sg.PPO(**SMALL | {"learning_rate": 0.5, "noise": 1.0}).train(env, steps=600)
    curve = policy.history.set_index("steps")["validation"]
    best = curve.max() if env.problem.maximizes else curve.min()
    assert curve[policy.settings["best_steps"]] == best != curve.iloc[-1]
    latest = env.with_source(sg.Trajectories(env.source.values[-4:]))
    assert sg.evaluate({"it": policy}, latest).totals["it"].mean() == pytest.approx(best)


def test_the_validation_paths_teach_nothing(env):
    values = env.source.values.copy()
    values[-6:] = demand_paths(6, seed=9)
    runs = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "policy", lambda run, _: runs.append(run._network()(probes())))
        for each in (env, env.with_source(sg.Trajectories(values))):
            sg.PPO(**SMALL).train(each, steps=150)
    np.testing.assert_array_equal(*runs)


def test_a_report_says_what_was_learnt_from_and_notices_a_leak(env):
    report = sg.evaluate({"PPO": sg.PPO(**SMALL).train(env, steps=1)}, env)
    text = " ".join(str(report).split())
    assert "24 observed paths, resampled from a forecast" in text
    assert any("PPO" in caution for caution in report.cautions)


@pytest.mark.parametrize("kind", KINDS)
def test_time_ends_a_run(env, kind):
    policy = kind(**SMALL).train(env, seconds=0.1)
    assert policy.settings["stopped_by"] == "seconds"
    assert policy.history["steps"].iloc[-1] == policy.settings["steps"]


def test_ctrl_c_returns_the_policy_so_far(env, monkeypatch):
    play_round = Run.play_round
    monkeypatch.setattr(
        Run, "play_round", lambda run: (signal.raise_signal(signal.SIGINT), play_round(run))
    )
    # A process that was started in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        settings = sg.PPO(**SMALL).train(env, steps=2000).settings
    finally:
        signal.signal(signal.SIGINT, before)
    assert (settings["stopped_by"], settings["steps"]) == ("interrupt", 4 * 16)


@pytest.mark.parametrize("kind", KINDS)
def test_an_agent_that_diverges_leaves_its_best_network(env, kind):
    with pytest.warns(UserWarning, match="diverged .* Lower learning_rate"):
        policy = kind(**SMALL, learning_rate=1e20).train(env, steps=2000)
    assert policy.settings["stopped_by"] == "divergence"
    assert np.isfinite(policy.predict(probes())[0]).all()


def test_a_simulator_s_own_error_is_not_taken_for_divergence(env):
    def sample(rng, count):
        return rng.uniform(0, 60, (count, 4, 2)) if next(calls) < 5 else np.ones((count, 4))

    calls = itertools.count()
    with pytest.raises(ValueError, match="returned the shape"):
        sg.PPO(**SMALL).train(env.with_source(sg.Simulator(sample)), steps=500)


def test_an_option_beats_the_tuned_setting_which_beats_the_general_one(env, monkeypatch):
    monkeypatch.setattr(defaults, "TUNED", {("PPO", "inventory"): {"epochs": 1, "noise": 0.11}})
    inventory = gym.make("sddpgym/Inventory-v0", paths=6, horizon=2)
    own, built_in = (sg.PPO(**SMALL, epochs=2).train(e, steps=1).settings for e in (env, inventory))
    assert (own["epochs"], own["noise"]) == (2, defaults.GENERAL["PPO"]["noise"])
    assert (built_in["epochs"], built_in["noise"]) == (2, 0.11)


def test_every_tuned_setting_is_an_option_of_a_built_in_problem_s_trainer():
    for (name, problem), settings in defaults.TUNED.items():
        assert problem in BUILT_IN
        assert getattr(sg, name)(**settings)._given() == settings


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (sg.PPO, {"resample": True}),
        (sg.PPO, {"validation": 1}),
        (sg.PPO, {"layers": 64}),
        (sg.PPO, {"gae_lambda": 1.5}),
        (sg.PPO, {"imitate": sg.SDDP()}),
        (sg.SAC, {"shaping": sg.SDDP()}),
        (sg.SAC, {"learning_rate": 0}),
        (sg.TD3, {"envs": 2.5}),
        (sg.TD3, {"actor_rate": 0}),
        (sg.PPO, {"twins": 0}),
        (sg.SAC, {"early_rewards": "yes"}),
        (sg.Pathwise, {"action_map": 1}),
    ],
)
def test_a_bad_option_is_named(kind, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        kind(**options)


def test_without_stable_baselines_the_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"SAC needs .*\.\[rl\]"):
        sg.SAC()
