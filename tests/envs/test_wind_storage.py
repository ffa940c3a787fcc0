import cvxpy as cp
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from tests.tiny_farm import TinyFarm

ID = "sddpgym/WindStorage-v0"


def random_steps(env, episodes):
    rng = np.random.default_rng(0)
    for episode in range(episodes):
        before, done = env.reset(seed=episode)[0], False
        while not done:
            action = rng.uniform(-1, 1, env.action_space.shape)
            after, reward, done, _, info = env.step(action)
            yield before[1:], action, after[1:], reward, info, done
            before = after


@pytest.mark.slow
def test_random_steps_conserve_energy_and_money():
    env = gym.make(ID)
    size, keep = np.array([50, 150, 400]), np.array([0.999, 0.9995, 0.9999])
    into, out_of = np.array([0.95, 0.87, 0.7]), np.array([0.95, 0.87, 0.55])
    for before, action, after, reward, info, last in random_steps(env, 4):
        stored, sold, sold_at, price, wind = np.split(before, [3, 27, 51, 75])
        values = info["values"]
        charge, discharge = values["charge"].reshape(3, 24), values["discharge"].reshape(3, 24)
        assert (
            min(array.min() for array in values.values() if array is not values["previous_price"])
            > -1e-7
        )
        used = values["direct"] + charge.sum(axis=0) + values["dumped"]
        delivered = values["direct"] + discharge.sum(axis=0)
        np.testing.assert_allclose(used, wind, atol=1e-6)
        np.testing.assert_allclose(delivered + values["shortfall"], sold, atol=1e-6)
        for hour in range(24):
            stored = keep * stored + into * charge[:, hour] - discharge[:, hour] / out_of
            assert ((stored > -1e-6) & (stored < size + 1e-6)).all()
        bid = np.zeros(24) if last else 50 * (action[3:] + 1)
        np.testing.assert_allclose(after[:51], np.concatenate([stored, bid, price]), atol=1e-6)
        penalty = 2 * np.maximum(sold_at, 0) @ values["shortfall"]
        assert reward == pytest.approx(price @ bid - penalty, abs=1e-4)


def test_a_step_pays_the_least_penalty_for_where_it_leaves_the_storage():
    farm, negative = TinyFarm(count=8), 0
    for before, _, after, _, info, _ in random_steps(farm.env(), 6):
        stored, sold, sold_at, _, wind = np.split(before, 5)
        constraints, penalty, end = farm.day(stored, sold, sold_at, wind)
        least = cp.Problem(cp.Minimize(penalty), [*constraints, end == after[:2]]).solve(cp.HIGHS)
        assert -info["parts"]["penalty"] == pytest.approx(least, abs=1e-4)
        negative += (sold_at < 0).any()
    assert negative


@pytest.mark.parametrize("name", ["denmark", "spain"])
@pytest.mark.sweep
def test_a_real_path_has_tomorrows_prices_beside_todays_wind(real_data, name):
    (file,) = real_data(name).glob("*.csv")
    hours = pd.read_csv(file, index_col=0)
    path = gym.make(ID, data=name, split="test").unwrapped.source.values[-1]
    days = hours["Price_DA"].to_numpy().reshape(-1, 24)
    (tomorrow,) = np.flatnonzero((days == path[0, :24]).all(axis=1))
    np.testing.assert_array_equal(path[:, :24], days[tomorrow : tomorrow + 7])
    fleet = hours.filter(items=["Won_DA", "Woff_DA"]).sum(axis=1).to_numpy().reshape(-1, 24)
    full = {"denmark": 5_000, "spain": 20_000}[name]
    np.testing.assert_allclose(path[:, 24:], fleet[tomorrow - 1 : tomorrow + 6] * 100 / full)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"storage": [10, 20], "retention": [1, 1, 1]}, "retention"),
        ({"retention": 1.5}, "a share above 0 and at most 1"),
        ({"initial_storage": 1000}, "does not fit"),
        ({"data": "denmark", "paths": 5}, "is for generated data"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **options)
