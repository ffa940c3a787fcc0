"""An option that was given and has no effect is warned of, and no other."""

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import shop_env

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WIDTHS = {"Hydrothermal": 4, "Inventory": 2, "Portfolio": 2, "WindStorage": 2}
TRAINERS = {"MPC": sg.MPC()}


def simulated():
    return shop_env().with_source(sg.Simulator(lambda rng, n: rng.uniform(0, 60, (n, 4, 2))))


def evaluate(env, **options):
    return sg.evaluate({"idle": lambda _: -np.ones(4)}, env, **options)


def compare(env, **options):
    return sg.compare(TRAINERS, env, **options)


def compare_apart(env, **options):
    return sg.compare(TRAINERS, shop_env(seed=1), test=env, **options)


def tune(env, **options):
    return sg.tune(sg.MPC(), env, {"lookahead": [0]}, **options)


@pytest.mark.parametrize("call", [evaluate, compare, compare_apart, tune])
def test_episodes_are_for_drawn_paths(call):
    call(shop_env())
    call(simulated(), episodes=5)
    with pytest.warns(UserWarning, match="episodes=200 has no effect") as caught:
        call(shop_env(), episodes=200)
    assert len(caught) == 1


def test_samples_are_for_a_simulator():
    sg.SDDP().train(shop_env(), iterations=1)
    # It chooses its radius by training on parts of the sample.
    assert sg.DDRSDDP(samples=9).train(simulated(), iterations=1).settings["radius_folds"]
    with pytest.warns(UserWarning, match="samples=100 has no effect.*Simulator"):
        sg.SDDP(samples=100).train(shop_env(), iterations=1)


@pytest.mark.parametrize(
    ("name", "option"),
    [(name, "data_seed") for name in WIDTHS] + [("Hydrothermal", "paths"), ("Inventory", "paths")],
)
def test_the_generator_s_options_are_for_generated_data(name, option):
    given, id = {option: {"paths": 120, "data_seed": 0}[option]}, f"sddpgym/{name}-v0"
    data = sg.Trajectories(np.full((3, 2, WIDTHS[name]), 0.1))
    gym.make(id, horizon=2, **given)
    gym.make(id, data=data)
    with pytest.warns(UserWarning, match=f"{option}={given[option]} has no effect"):
        gym.make(id, data=data, **given)


@pytest.mark.parametrize(
    ("call", "option"),
    [
        (lambda: evaluate(shop_env(), seed=3), "seed=3"),
        (lambda: evaluate(shop_env(), bounds=True), "bounds=True"),
        (lambda: compare(shop_env(), bounds=True), "bounds=True"),
        (lambda: compare(shop_env(), iterations=5), "iterations=5"),
        (lambda: tune(shop_env(), steps=5), "steps=5"),
        (lambda: gym.make("sddpgym/Inventory-v0", instance_seed=1), "instance_seed=1"),
        (lambda: sg.PPO(validation=0.5, envs=2).train(simulated(), steps=1), "validation=0.5"),
    ],
)
def test_other_options_without_effect(call, option):
    with pytest.warns(UserWarning, match=f"{option} has no effect"):
        call()


def test_options_with_an_effect_pass_quietly():
    evaluate(simulated(), seed=3, episodes=2)
    gym.make("sddpgym/Inventory-v0", preset="factor", horizon=2, instance_seed=1)
    assert not sg.compare({**TRAINERS, "SDDP": sg.SDDP()}, shop_env(), iterations=30).cautions
