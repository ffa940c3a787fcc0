import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg


def episode(env, seed=0):
    env.reset(seed=seed)
    env.action_space.seed(seed)
    return [env.step(env.action_space.sample()) for _ in range(env.unwrapped.problem.horizon)]


def test_the_exact_log_utility_is_the_logarithm_of_wealth():
    env = gym.make("sddpgym/Portfolio-v0", utility="exact-log", initial_wealth=500, horizon=3)
    for seed in range(4):
        _, reward, *_, info = episode(env, seed)[-1]
        assert reward == pytest.approx(np.log(info["values"]["holdings"].sum() / 500), abs=1e-7)


@pytest.mark.slow
def test_the_exact_log_utility_is_just_above_its_chords():
    exact, chords = (
        sg.SDDP()
        .train(gym.make("sddpgym/Portfolio-v0", utility=u, horizon=3, paths=12), gap=1e-4)
        .bounds
        for u in ("exact-log", "log")
    )
    # A chord over 0.02 in the logarithm lies at most 0.02² / 8 under it.
    assert chords.lower - 1e-7 <= exact.upper <= chords.upper + 0.02**2 / 8 + 1e-5


@pytest.mark.parametrize("system", ["compact", "brazil"])
def test_rising_thermal_costs_are_quadratic_and_level_the_margins(system, real_data):
    if system == "brazil":
        real_data("brazil")
    data = None if system == "compact" else system
    env = gym.make("sddpgym/Hydrothermal-v0", data=data, thermal_rise=0.5, horizon=3)
    plants = env.unwrapped.system
    cost, capacity = plants.plant_cost, np.maximum(plants.plant_upper, 1e-9)
    for *_, info in episode(env):
        made = info["values"]["thermal"]
        assert info["parts"]["thermal"] == pytest.approx(
            cost @ (made + made**2 / capacity / 4), rel=1e-6
        )
        margins = cost * (1 + made / capacity / 2)
        inside = (made > plants.plant_lower + 0.01 * capacity) & (made < 0.99 * capacity)
        for region in np.unique(plants.plant_region[inside]):
            own = margins[inside & (plants.plant_region == region)]
            assert own == pytest.approx(own.mean(), rel=1e-3)


def test_quadratic_hydrothermal_trains_to_a_small_gap():
    env = gym.make("sddpgym/Hydrothermal-v0", thermal_rise=0.5, horizon=3, paths=6)
    assert sg.SDDP().train(env, gap=0.01, iterations=100).settings["stopped_by"] == "gap"


def test_an_ordering_cost_is_paid_for_any_standard_order():
    plain, charged = (
        gym.make("sddpgym/Inventory-v0", products=2, ordering_cost=c) for c in (None, [7, 11])
    )
    for standard, extra in [([-1, -1], 0), ([-0.99, -1], 7), ([0.3, 1], 18)]:
        rewards = []
        for env in (plain, charged):
            env.reset(seed=0)
            rewards.append(env.step([0, 0, -1, -1, *standard])[1])
        assert rewards[0] - rewards[1] == pytest.approx(extra, abs=1e-6)


@pytest.mark.slow
def test_inventory_with_an_ordering_cost_gets_past_its_relaxation():
    env = gym.make(
        "sddpgym/Inventory-v0", products=1, ordering_cost=30, standard_limit=80, horizon=3, paths=3
    )
    relaxed = sg.SDDP(cuts="benders").train(env, iterations=10)
    policy = sg.SDDP().train(env, gap=1e-4, iterations=60)
    assert policy.settings["stopped_by"] == "gap"
    assert policy.bounds.lower > relaxed.bounds.lower + 1
