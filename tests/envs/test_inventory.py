import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import sddpgym as sg

ID = "sddpgym/Inventory-v0"


def season(t, products, wave):
    """The 2022 paper's 1 + cos or sin of 2π (t + j) / 5, in which t and j count from 1."""
    return 1 + wave(2 * np.pi * (t + 1 + np.arange(1, products + 1)) / 5)


def random_steps(env, episodes=8):
    """Each step's stage, start, arrival, observation, action, reward and info."""
    rng, size = np.random.default_rng(0), len(env.unwrapped.products)
    for episode in range(episodes):
        before, _ = env.reset(seed=episode)
        for t in range(env.unwrapped.problem.horizon):
            action = rng.uniform(-1, 1, env.action_space.shape)
            after, reward, _, _, info = env.step(action)
            ends = [info["values"]["level"], info["values"]["standard"]]
            np.testing.assert_allclose(after[1 : 1 + 2 * size], np.concatenate(ends), atol=1e-7)
            yield t, *np.split(before[1:], [size, 2 * size]), action, reward, info
            before = after


def within(values, lower, upper):
    return np.all((lower - 1e-7 <= values) & (values <= upper + 1e-7))


@pytest.mark.parametrize(
    ("preset", "holding", "backlog_limit", "stock_limit"),
    [("demand", 2, 10, 100), ("prices", 1, 20, 20)],
)
def test_random_steps_follow_the_2022_equations(preset, holding, backlog_limit, stock_limit):
    for t, start, arriving, seen, _, reward, info in random_steps(gym.make(ID, preset=preset)):
        level, standard, express, rejected = (
            info["values"][name] for name in ("level", "standard", "express", "rejected")
        )
        demand, price = (seen, 1) if preset == "demand" else (5 * season(t, 5, np.cos) + 10, seen)
        np.testing.assert_allclose(level, start + arriving + express + rejected - demand, atol=1e-7)
        assert within(express, 0, 10)
        assert within(express.sum(), 0, 15)
        assert within(rejected, 0, demand)
        assert within(standard, 0, 20)
        assert within(level, -backlog_limit, stock_limit)
        costs = price * (5 * express + standard) + 100 * rejected
        costs += holding * np.maximum(level, 0) + 10 * np.maximum(-level, 0)
        assert reward == pytest.approx(-1 - costs.sum())


def test_random_steps_follow_the_2020_equations_or_pay_for_what_they_miss():
    env = gym.make(ID, preset="factor")
    house, loadings = env.unwrapped.warehouse, env.unwrapped.market.loadings
    assert within(loadings, -1 / 4, 1 / 4)
    assert within(house.express_cost, 1, 3)
    assert within(np.array([house.holding_cost, house.backlog_cost]), 0, 2)
    stuck = []
    for t, start, arriving, factors, _, reward, info in random_steps(env):
        level, standard, express = (info["values"][k] for k in ("level", "standard", "express"))
        waves = [np.sin(t * np.pi / 5)] * 2 + [np.cos(t * np.pi / 5)] * 3
        unaided = start + arriving - (2 + np.array(waves) + loadings[t] @ factors)
        missed = np.maximum(unaided - 10, 0).sum() + max(
            np.maximum(-10 - unaided, 0).sum() - 1.5, 0
        )
        assert info["violation"] == pytest.approx(missed, abs=1e-7)
        if not missed:
            np.testing.assert_allclose(level, unaided + express, atol=1e-7)
            assert within(express.sum(), 0, 1.5)
        costs = house.express_cost @ express + standard.sum() + 100 * missed
        costs += house.holding_cost @ np.maximum(level, 0) - house.backlog_cost @ np.minimum(
            level, 0
        )
        assert reward == pytest.approx(-1 - costs)
        stuck.append(missed > 0)
    assert 0 < np.mean(stuck) < 1


def test_an_episode_worked_by_hand():
    env = gym.make(ID, data=sg.Trajectories([[[8.0], [45.0]]]), split="all")
    assert env.unwrapped.action_names == ("express", "rejected", "standard")
    env.reset()
    # 5 come at once, which leaves 3 owed, and 15 are ordered.
    observation, reward, *_ = env.step([0, -1, 0.5])
    np.testing.assert_allclose(observation, [1, -3, 15, 45])
    assert reward == pytest.approx(-(1 + 5 * 5 + 15 + 10 * 3))
    # With 5 more at once, 28 would be owed. The limit is 10, so 18 are turned away.
    _, reward, _, _, info = env.step([0, -1, -1])
    assert info["values"]["rejected"] == pytest.approx([18])
    assert reward == pytest.approx(-(1 + 5 * 5 + 10 * 10 + 100 * 18))


def test_generated_demands_follow_equations_33_and_34():
    demands = gym.make(ID, paths=4000, split="all").unwrapped.source.values
    shares = (demands - [5 * season(t, 3, np.cos) for t in range(5)]) / 50
    before, after = shares[..., :-1], shares[..., 1:]
    ranks = np.where(before <= 0.5, after / (1 + before) * 2, (2 * after - before) / (2 - before))
    for uniform in (shares[..., 0], ranks):
        levels = np.linspace(0, 1, 11)
        np.testing.assert_allclose(np.quantile(uniform, levels), levels, atol=0.01)


def test_generated_prices_follow_equation_37():
    prices = gym.make(ID, preset="prices", paths=4000, split="all").unwrapped.source.values
    assert prices.min() == 0.001
    expected = [season(t, 5, np.sin) for t in range(10)]
    np.testing.assert_allclose(np.median(prices, axis=0), expected, atol=0.015)
    # The floor cuts a little off the largest variance of 0.1.
    assert 0.07 < np.linalg.eigvalsh(np.cov(prices[:, 0].T)).max() < 0.105


def test_the_restaurant_shows_today_s_weather_and_tomorrow_s_calendar(real_data):
    folder = real_data("restaurant")
    days, sold = pd.read_csv(folder / "yaz_data.csv"), pd.read_csv(folder / "yaz_target.csv")
    env = gym.make(ID, data="restaurant", split="all").unwrapped
    assert env.source.values.shape == (109, 7, 16)
    rows = env.source.values.reshape(-1, 16)
    assert np.array_equal(rows[:, :7], sold[list(env.products)][:763])
    assert np.array_equal(rows[:, 11], days["temperature"][:763])
    assert np.array_equal(rows[:, 14], days["is_holiday"][1:764])
    for _, start, arriving, seen, _, _, info in random_steps(env):
        v = info["values"]
        supply = start + arriving + v["express"] + v["rejected"]
        np.testing.assert_allclose(v["level"], supply - seen[:7], atol=1e-7)
        assert info["violation"] == 0


@pytest.fixture
def sales():
    days = pd.date_range("2024-01-01", periods=100, name="day")
    return pd.DataFrame({"tea": np.arange(1.0, 101), "frost": -1.0, "Month": days.month}, days)


def test_a_table_s_limits_are_sized_on_rows_that_no_path_holds(sales):
    with pytest.warns(UserWarning, match=r"Left out .*'Month'"):
        env = gym.make(ID, data=sales, side_information=["frost"], split="all").unwrapped
    assert env.observation_names == ("stage", "level", "standard", "demand", "frost")
    assert env.warehouse.express_limit == pytest.approx([5.5])
    assert env.source.values[0, 0].tolist() == [15, -1]  # The first Monday after those ten days.


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"read": {"columns": ["tea", "frost"]}}, "'frost' is negative"),
        ({"side_information": ["rain"]}, "side_information must be"),
        ({"read": {"columns": ["tea"]}, "products": 2}, "has 1 products"),
        ({"read": {"columns": ["tea"]}, "side_information": "tea"}, "no column of demand"),
    ],
)
def test_what_a_table_cannot_give_is_explained(sales, options, words):
    with pytest.raises(ValueError, match=words):
        gym.make(ID, data=sales, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "demands"},
        {"data": "cafe"},
        {"data": "restaurant", "preset": "prices"},
        {"factors": 2},
        {"rejection_cost": 5, "preset": "factor"},
        {"holding_cost": [1, 2]},
        {"backlog_limit": -1},
        {"initial_stock": 101},
        {"demand_bounds": (5, 1)},
        {"products": 0},
        {"side_information": ["weather"]},
    ],
    ids=str,
)
def test_a_faulty_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gym.make(ID, **options)
