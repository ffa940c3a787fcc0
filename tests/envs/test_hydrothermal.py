import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg

ID = "sddpgym/Hydrothermal-v0"


def test_brazil_has_82_years_split_in_time(real_data):
    real_data("brazil")
    train, test = (gym.make(ID, data="brazil", split=split) for split in ("train", "test"))
    assert train.unwrapped.source.values.shape == (54, 12, 4)
    assert test.unwrapped.source.values.shape == (28, 12, 4)
    assert train.unwrapped.source.values[0, :2, 0].tolist() == [56896.8, 86488.31]
    assert len(train.unwrapped.system.plant_cost) == 95
    assert (train.observation_space, train.action_space) == (
        test.observation_space,
        test.action_space,
    )


@pytest.mark.parametrize("data", [None, "brazil"])
def test_random_steps_conserve_water_and_energy(real_data, data):
    if data:
        real_data(data)
    env, rng = gym.make(ID, data=data, start_month=4, water_value=7.0), np.random.default_rng(0)
    system = env.unwrapped.system
    origin, destination = np.nonzero(system.line_capacity)
    for episode in range(5):
        observation, _ = env.reset(seed=episode)
        for t in range(12):
            water = observation[1:5] + observation[5:]
            observation, reward, _, _, info = env.step(rng.uniform(-1, 1, 4))
            v, demand = info["values"], system.demand[(3 + t) % 12]
            kept = np.minimum(water - v["hydro"], system.storage_capacity)
            np.testing.assert_allclose(observation[1:5], kept, atol=1e-6)
            np.testing.assert_allclose(v["spill"], water - v["hydro"] - kept, atol=1e-6)
            shed = v["deficit"].reshape(4, -1)
            supply = np.bincount(destination, v["exchange"]) - np.bincount(origin, v["exchange"])
            supply[:4] += v["hydro"] + np.bincount(system.plant_region, v["thermal"]) + shed.sum(1)
            np.testing.assert_allclose(supply, np.append(demand, 0)[: len(supply)], atol=1e-6)
            cost = system.plant_cost @ v["thermal"] + (shed @ system.deficit_cost).sum()
            cost += system.line_cost[origin, destination] @ v["exchange"] + 0.001 * v["spill"].sum()
            assert reward == pytest.approx(-(0.9906**t) * (cost - 7 * kept.sum() * (t == 11)))


def test_generated_inflows_are_fixed_by_their_seed_and_persist():
    first, again, other = (gym.make(ID, data_seed=s, horizon=3).unwrapped.source for s in (1, 1, 2))
    assert np.array_equal(first.values, again.values)
    assert not np.array_equal(first.values, other.values)
    assert np.corrcoef(np.log(first.values[:, 1:, 0].T))[0, 1] == pytest.approx(0.8, abs=0.15)


@pytest.mark.slow
def test_dd_sddp_costs_a_fifth_less_than_sddp_over_four_brazilian_folds(real_data):
    real_data("brazil")
    env = gym.make(ID, data="brazil", split="all")
    trainers = {"SDDP": sg.SDDP(), "DD-SDDP": sg.DDSDDP()}
    means = sg.compare(trainers, env, folds=4, iterations=200).table["mean"]
    assert means["DD-SDDP"] <= 0.8 * means["SDDP"]


@pytest.mark.parametrize(
    "options",
    [{"data": "brasil"}, {"split": "valid"}, {"start_month": 13}, {"water_value": [1, 2]}],
)
def test_a_faulty_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gym.make(ID, **options)


def test_with_bounds_on_the_inflows_the_worst_case_is_the_driest_path():
    options = {"horizon": 3, "split": "all"}
    paths = gym.make("sddpgym/Hydrothermal-v0", paths=9, **options).unwrapped.source.values
    first, box = paths[:1], (paths.min(axis=0), paths.max(axis=0))
    driest = np.concatenate([first[:, :1], box[0][None, 1:]], axis=1)
    boxed, dry = (
        gym.make(
            "sddpgym/Hydrothermal-v0", data=sg.Trajectories(data), spill_cost=0, **options, **more
        )
        for data, more in ((first, {"inflow_bounds": box}), (driest, {}))
    )
    worst = sg.RobustDDP().train(boxed, gap=1e-7).bounds.lower
    assert worst == pytest.approx(sg.SDDP().train(dry, gap=1e-7).bounds.lower, rel=1e-6)
    with pytest.raises(ValueError, match="inflow"):
        gym.make("sddpgym/Hydrothermal-v0", inflow_bounds=(0, 1))
