import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import sddpgym as sg

ID = "sddpgym/Portfolio-v0"


def rebalanced(worth, weights, buy_cost, sell_cost):
    """The holdings with these weights that the worth pays for, fees included. Cash comes last."""

    def left_over(total):
        traded = (total * weights - worth)[:-1]
        fees = buy_cost * traded[traded > 0].sum() - sell_cost * traded[traded < 0].sum()
        return worth.sum() - fees - total

    return weights * brentq(left_over, 0, 1.01 * worth.sum(), xtol=1e-13)


@pytest.mark.parametrize("options", [{}, {"data": "french10", "risk_free": "t-bill"}])
def test_random_steps_follow_park_s_equations_and_lose_only_fees(real_data, options):
    if options:
        real_data(options["data"])
    points = np.array([0.3, 0.9, 1.0, 1.05, 3.0])
    env = gym.make(
        ID, buy_cost=0.01, sell_cost=0.03, initial_wealth=50, breakpoints=points, **options
    )
    size, rng = env.action_space.shape[0], np.random.default_rng(0)
    for k, path in enumerate(env.unwrapped.source.values[:10]):
        env.reset(options={"trajectory": k})
        holdings = 50 * np.eye(size)[-1]
        for t, returns in enumerate(path):
            action = np.append(np.clip(rng.uniform(-2, 1, size - 1), -1, 1), rng.uniform(-1, 1))
            observation, reward, _, _, info = env.step(action)
            if t:
                holdings = holdings * (1 + (returns if options else np.append(returns, 0.0002)))
            if t < 7:
                holdings = rebalanced(holdings, (action + 1) / (action + 1).sum(), 0.01, 0.03)
                assert reward == 0
            np.testing.assert_allclose(observation[1 : 1 + size], holdings, atol=1e-7)
            assert info["violation"] == 0
        assert reward == pytest.approx(np.interp(holdings.sum() / 50, points, np.log(points)))


def test_random_steps_follow_gao_s_equations():
    env, rng = gym.make(ID, preset="gao"), np.random.default_rng(0)
    finals = []
    for k, path in enumerate(env.unwrapped.source.values[:10]):
        env.reset(options={"trajectory": k})
        wealth = 10_000
        for returns in path[1:]:
            shares = rng.random(5)
            assert env.step(2 * shares - 1)[1] == 0
            wealth *= shares @ (1 + returns) / shares.sum()
        assert env.step(np.zeros(5))[1] == pytest.approx(min(wealth, 5_000 + wealth / 2))
        finals.append(wealth)
    assert min(finals) < 10_000 < max(finals)


@pytest.mark.parametrize(("growth", "error"), [(1, 1e-12), (0.87, 6e-5), (1.11, 6e-5), (1.6, 6e-3)])
def test_the_default_utility_is_close_to_the_logarithm(growth, error):
    path = sg.Trajectories([[[0.3], [growth - 1]]])
    env = gym.make(ID, data=path, split="all", buy_cost=0, initial_wealth=1e6)
    env.reset()
    env.step([1, -1])
    assert env.step([0, 0])[1] == pytest.approx(np.log(growth), abs=error)


def test_hindsight_holds_each_week_s_best_asset_where_trading_is_free():
    env = gym.make(ID, preset="gao", paths=6, split="all")
    best = 10_000 * (1 + env.unwrapped.source.values[:, 1:].max(axis=2)).prod(axis=1)
    totals = sg.evaluate({"any": lambda observation: np.zeros(5)}, env).totals
    np.testing.assert_allclose(totals["hindsight"], np.minimum(best, 5_000 + best / 2))


def test_gao_s_returns_have_the_published_moments():
    logs = np.log1p(gym.make(ID, preset="gao", paths=30_000, horizon=2).unwrapped.source.values)
    assert not logs[:, 0].any()
    np.testing.assert_allclose(logs[:, 1].mean(axis=0)[[2, 4]], [0.004729, -0.026391], rtol=0.1)
    covariance = np.cov(logs[:, 1].T)
    np.testing.assert_allclose(covariance[3, [0, 3, 4]], [0.007217, 0.030046, -0.013416], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("french10", (120, 8, 10)), ("french12", (91, 8, 12)), ("ishares", (120, 8, 8))],
)
def test_the_named_data_has_park_s_dates(real_data, name, shape):
    real_data(name)
    assert gym.make(ID, data=name, split="all").unwrapped.source.values.shape == shape


def test_a_week_of_french_s_returns_compounds_its_days(real_data):
    file = real_data("french10") / "10_Industry_Portfolios_Daily.csv"
    days = [line for line in file.read_text().splitlines() if "20031201" <= line[:8] <= "20031205"]
    percent = np.array([line.split(",")[1:] for line in days[:5]], dtype=float)
    first = gym.make(ID, data="french10").unwrapped.source.values[0, 0]
    np.testing.assert_allclose(first, (1 + percent / 100).prod(axis=0) - 1)


@pytest.fixture
def prices(tmp_path):
    days = pd.date_range("2024-01-01", periods=13, name="Date")
    table = pd.DataFrame({"up": 1.1 ** np.arange(13), "down": 0.9 ** np.arange(13)}, days)
    table.iloc[::-1].to_csv(tmp_path / "prices.csv", sep=";", decimal=",")
    return tmp_path / "prices.csv"


def test_a_file_of_prices_becomes_paths_of_returns(prices):
    env = gym.make(ID, data=prices, read={"values": "prices"}, horizon=3, split="all").unwrapped
    assert env.assets == ("up", "down")
    np.testing.assert_allclose(env.source.values, np.broadcast_to([0.1, -0.1], (4, 3, 2)))


def test_a_vendor_s_other_quotes_are_not_taken_for_assets():
    days = pd.date_range("2024-01-01", periods=9, name="Date")
    quotes = pd.DataFrame(dict.fromkeys(["Open", "High", "Low", "Close"], np.arange(1.0, 10)), days)
    with pytest.raises(ValueError, match="'Open' and 'Low', which are no assets"):
        gym.make(ID, data=quotes, read={"values": "prices"}, split="all")
    env = gym.make(ID, data=quotes, read={"values": "prices", "columns": "Close"}, split="all")
    assert env.unwrapped.assets == ("Close",)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"read": None}, "prices, returns as fractions or"),
        ({"dates": ("2030", None)}, "runs from 2024-01-02 to 2024-01-13"),
        ({"dates": "2024"}, "dates must be a pair"),
        ({"paths": 5}, "holds 4 paths"),
        ({"risk_free": "t-bill"}, "french10"),
    ],
)
def test_what_a_file_cannot_give_is_explained(prices, options, words):
    with pytest.raises(ValueError, match=words):
        gym.make(ID, data=prices, horizon=3, **{"read": {"values": "prices"}, **options})


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "parc"},
        {"data": "french11"},
        {"buy_cost": -0.1},
        {"sell_cost": 1},
        {"initial_wealth": 0},
        {"cash": 100},
        {"risk_free": 2},
        {"risk_free": 0.01, "preset": "gao"},
        {"utility": "linear"},
        {"breakpoints": [0, 1]},
        {"return_bounds": (0.1, -0.1)},
        {"assets": 3, "preset": "gao"},
        {"stride": 1},
        {"read": {"values": "prices"}},
    ],
    ids=str,
)
def test_a_faulty_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gym.make(ID, **options)


@pytest.mark.parametrize("crumbs", [[1e-22, 0], [0, 1e-14]])
def test_a_step_copes_with_holdings_and_shares_that_are_next_to_nothing(crumbs, real_data):
    """A saturated network leaves such crumbs. They must change nothing but the last digits."""
    held = np.array([*crumbs, 0.25, 1e-15, 0, 1e-13, 0, 0, 1e-8, 1e-11, 0.5])
    wanted = np.array([1e-11, 0.01, 1, 1e-5, 1e-13, 1e-10, 1e-15, 0, 1, 0, 1e-12])
    real_data("french10")
    dynamics = gym.make(ID, data="french10").unwrapped.dynamics
    situation = np.append(held, np.full(10, 0.01))
    after = dynamics.step(3, situation[None], 2 * wanted[None] - 1).columns[0, :11]

    # Every asset that is wanted is bought, from the cash, at a fee of 0.1%.
    shares = wanted / wanted.sum()
    wealth = 0.25 * 1.01 + 0.5 * 1.0002 / 1.001
    np.testing.assert_allclose(after, wealth * shares, atol=1e-7)
