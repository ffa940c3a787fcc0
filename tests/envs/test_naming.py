"""Named columns in another order than in training are matched by name."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

import sddpgym as sg
from tests.problems import shop_env

pytestmark = pytest.mark.filterwarnings("error::UserWarning:sddpgym", "error::UserWarning:tests")

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2001-01-01", periods=144, freq="MS")
RETURNS = pd.DataFrame(RNG.normal([0.02, 0, -0.02], 0.01, (144, 3)), MONTHS, list("ABC"))
AMOUNTS = pd.DataFrame(RNG.uniform(0.5, 1.5, (144, 3)) * [30, 12, 4], MONTHS, list("ABC"))
SIZES = {"A": 40, "B": 15, "C": 6}


def portfolio(order, split, table=RETURNS):
    data, read = table[list(order)], {"values": "returns"}
    return gym.make("sddpgym/Portfolio-v0", data=data, read=read, horizon=3, split=split)


def portfolio_of_paths(order, split):
    paths = sg.Trajectories.from_series(RETURNS[list(order)], horizon=3)
    return gym.make("sddpgym/Portfolio-v0", data=paths, split=split)


def inventory(order, split):
    return gym.make("sddpgym/Inventory-v0", data=AMOUNTS[list(order)], horizon=3, split=split)


def with_side_information(order, split):
    side = [name for name in order if name != "A"]
    options = {"data": AMOUNTS[list(order)], "side_information": side}
    return gym.make("sddpgym/Inventory-v0", horizon=3, split=split, **options)


def regions(order, split):
    system = {
        "regions": [
            {"name": k, "storage": 2 * n, "initial": n / 4, "turbines": 2 * n, "demand": n}
            for k, n in ((k, SIZES[k]) for k in order)
        ],
        "plants": [{"region": k, "capacity": n / 5, "cost": n} for k, n in SIZES.items()],
        "deficit": [{"cost": 500}],
    }
    return gym.make("sddpgym/Hydrothermal-v0", data=AMOUNTS, system=system, horizon=3, split=split)


def kiosk(s):
    stock = s.state("stock", 3, lower=0, upper=60, initial=0)
    order, demand = s.control("order", 3, lower=0, upper=50), s.uncertain("demand", 3, lower=0)
    s.require(stock.end == stock.start + order - demand)
    s.minimize((1 + s.t) * np.array([1, 2, 7]) @ order + np.full(3, 0.3) @ stock.end)


def own_problem(order, split):
    train, test = sg.Trajectories.from_series(AMOUNTS[list(order)], horizon=3).split()
    return sg.ProblemEnv(sg.Problem(kiosk, horizon=3), test if split == "test" else train)


def totals(policy, env):
    return sg.evaluate({"it": policy}, env).totals["it"].to_numpy()


def stepped(policy, env, prepare=lambda observation: observation):
    """The first path's total, from a loop such as a user writes."""
    observation, total = env.reset(options={"trajectory": 0})[0], 0.0
    for _ in range(3):
        observation, reward, *_ = env.step(policy.predict(prepare(observation))[0].ravel())
        total += reward
    return -env.unwrapped.problem.sign * total


def trained(make, trainer="SDDP"):
    limit = {"SDDP": {"iterations": 8}, "PPO": {"steps": 1}}.get(trainer, {})
    small = {"envs": 2, "layers": [8], "epochs": 1} if trainer == "PPO" else {}
    return getattr(sg, trainer)(**small).train(make("ABC", "train"), **limit)


@pytest.fixture(scope="module")
def investor():
    return trained(portfolio)


@pytest.mark.parametrize(
    ("make", "trainer", "order"),
    [
        (portfolio, "SDDP", "CBA"),
        (portfolio, "SDDP", "BCA"),
        (portfolio, "PPO", "BCA"),
        (portfolio_of_paths, "MPC", "BCA"),
        (inventory, "SDDP", "BCA"),
        (inventory, "BaseStock", "CAB"),
        (with_side_information, "PPO", "CAB"),
        (regions, "SDDP", "BCA"),
    ],
)
@pytest.mark.sweep
def test_a_saved_policy_earns_the_same_in_any_order(make, trainer, order, tmp_path):
    policy = trained(make, trainer)
    expected = totals(policy, make("ABC", "test"))
    policy.save(tmp_path / "a")
    policy, env = sg.load(tmp_path / "a"), make(order, "test")
    np.testing.assert_allclose(totals(policy, env), expected, rtol=1e-7)
    assert stepped(policy, env) == pytest.approx(expected[0], rel=1e-7)


@pytest.mark.parametrize(
    "make", [portfolio, inventory, with_side_information, regions, own_problem]
)
def test_compare_matches_the_test_environment_s_columns(make):
    first, second = (
        sg.compare({"MPC": sg.MPC()}, make("ABC", "train"), test=make(order, "test")).totals
        for order in ("ABC", "CAB")
    )
    pd.testing.assert_frame_equal(first, second)


def test_a_plain_array_is_in_the_order_of_training(investor):
    env = portfolio("CBA", "test")
    assert stepped(investor, env, np.array) < 0 < stepped(investor, env)


@pytest.mark.floors
def test_the_environment_keeps_its_own_order_and_labels():
    env = portfolio("CBA", "train").unwrapped
    assert env.assets == ("C", "B", "A")
    assert env.action_names == tuple(f"holdings[{k}]" for k in range(4))
    observation = env.reset(options={"trajectory": 0})[0]
    np.testing.assert_allclose(observation[-3:], RETURNS.iloc[0, ::-1])
    assert type(pickle.loads(pickle.dumps(observation))) is type(2 * observation) is np.ndarray
    assert type(observation.sum()) is np.float64
    check_env(env, skip_render_check=True)


@pytest.mark.parametrize(
    "prepare", [copy.deepcopy, lambda o: o[None], lambda o: o.reshape(1, -1).astype(float)[0]]
)
def test_copies_and_rows_of_an_observation_are_matched_too(investor, prepare):
    expected = stepped(investor, portfolio("ABC", "test"))
    assert stepped(investor, portfolio("BCA", "test"), prepare) == pytest.approx(expected)


def test_an_observation_that_the_user_has_rearranged_is_not_rearranged_again(investor):
    first, second = (portfolio(order, "test").reset(seed=0)[0] for order in ("ABC", "CBA"))
    by_hand = second[[0, 3, 2, 1, 4, 7, 6, 5]]
    np.testing.assert_array_equal(investor.predict(by_hand)[0], investor.predict(first)[0])


def test_batches_functions_shaping_and_the_worst_case_are_matched(investor):
    def figures(env):
        batch = sg.ProblemVectorEnv(env, num_envs=2)
        seen = batch.reset(seed=0)[0]
        for _ in range(3):
            seen, rewards, *_ = batch.step(investor.predict(seen)[0])
        shaped = sg.ShapedReward(env, investor)
        potential = shaped.step(investor.predict(shaped.reset(seed=0)[0])[0])[4]["potential"]
        nominal = sg.worst_case_risk(investor, env, radius=0).nominal
        return [*rewards, potential, nominal, *totals(lambda o: investor.predict(o)[0], env)]

    assert figures(portfolio("BCA", "test")) == pytest.approx(figures(portfolio("ABC", "test")))


@pytest.mark.slow
def test_an_agent_of_the_user_s_and_one_that_imitates_are_matched(investor):
    sb3 = pytest.importorskip("stable_baselines3")
    agent = sb3.A2C("MlpPolicy", portfolio("BCA", "train"), seed=0)
    sg.imitate(agent, investor, steps=60)
    expected = totals(agent, portfolio("BCA", "test"))
    np.testing.assert_allclose(totals(agent, portfolio("ABC", "test")), expected, rtol=1e-6)
    # Two weeks in A earn about 4%, and in any other asset nothing.
    assert expected.mean() > 0.025


def test_other_names_are_cautioned_and_shared_ones_still_matched(investor):
    expected = totals(investor, portfolio("ABC", "test"))
    env = portfolio("CXA", "test", RETURNS.rename(columns={"B": "X"}))
    with pytest.warns(UserWarning, match="other names.*'X' for 'B'"):
        report = sg.evaluate({"it": investor}, env)
    assert len(report.cautions) == 1
    np.testing.assert_allclose(report.totals["it"], expected)
    with pytest.warns(UserWarning, match="'X' for 'B'"):
        stepped(investor, env)
    with pytest.warns(UserWarning, match="'X' for 'B'"):
        sg.compare({"MPC": sg.MPC()}, portfolio("ABC", "train"), test=env)
    lower = portfolio("cba", "test", RETURNS.rename(columns=str.lower))
    np.testing.assert_allclose(totals(investor, lower), expected)


def test_a_problem_of_the_user_s_gets_its_data_in_the_order_of_training(tmp_path):
    trained(own_problem).save(tmp_path / "a")
    policy, moved = sg.load(tmp_path / "a"), own_problem("BCA", "test")
    expected = sg.evaluate({"it": policy}, own_problem("ABC", "test")).totals
    with pytest.warns(UserWarning, match="put in the order of training: A, B, C"):
        pd.testing.assert_frame_equal(sg.evaluate({"it": policy}, moved).totals, expected)
    with pytest.raises(ValueError, match=r"another order.*with_source"):
        stepped(policy, moved)
    remedied = own_problem("ABC", "train").with_source(moved.source)
    assert stepped(policy, remedied) == pytest.approx(expected["it"][0])
    other = sg.MPC().train(own_problem("BCA", "train"))
    with pytest.raises(ValueError, match=r"'other' was trained with .* another order"):
        sg.evaluate({"it": policy, "other": other}, moved)


def test_columns_named_after_the_uncertain_values_go_to_them():
    def stage(s):
        demand, price = s.uncertain("demand"), s.uncertain("price")
        s.minimize(price @ s.control("bought", lower=1, upper=2) + demand[0])

    problem, table = sg.Problem(stage, horizon=1), pd.DataFrame({"Price": [3.0], "demand": [40.0]})
    env = sg.ProblemEnv(problem, sg.Trajectories.from_series(table, horizon=1))
    assert env.reset()[0].tolist() == [0, 40, 3]
    table.columns = ["price", "load"]
    with pytest.warns(UserWarning, match="'load' for 'demand'"):
        env = sg.ProblemEnv(problem, sg.Trajectories.from_series(table, horizon=1))
    assert env.reset()[0].tolist() == [0, 40, 3]


def test_inflows_of_which_some_bear_a_region_s_name():
    system = regions("ABC", "all").spec.kwargs["system"]
    table = AMOUNTS.rename(columns={"B": "X"})[["C", "X", "A"]]
    with pytest.warns(UserWarning, match="'A' for A, 'X' for B, 'C' for C"):
        env = gym.make("sddpgym/Hydrothermal-v0", data=table, system=system)
    np.testing.assert_allclose(env.unwrapped.source.values[0, 0], AMOUNTS.iloc[0])


def test_wind_and_price_may_come_in_any_order():
    hours = pd.date_range("2024-01-01", periods=24 * 7, freq="h")
    table = pd.DataFrame(RNG.uniform(1, 50, (len(hours), 2)), hours, ["price", "wind"])
    first, second = (
        gym.make("sddpgym/WindStorage-v0", data=data, horizon=2, capacity=50).unwrapped.source
        for data in (table, table[["wind", "price"]])
    )
    np.testing.assert_array_equal(first.values, second.values)


def test_decide_matches_a_series_a_row_and_a_dictionary_by_name(tmp_path):
    trained(own_problem).save(tmp_path / "a")
    policy = sg.load(tmp_path / "a")
    expected = policy.decide(2, [1, 2, 3], [30, 12, 4])
    assert expected.values["order"] == pytest.approx([29, 10, 1])
    state = pd.Series({"stock[2]": 3, "stock[0]": 1, "stock[1]": 2})
    row = pd.Series({"B": 12, "C": 4, "A": 30})
    wider = pd.Series({"note": "dry", **row})
    for observed in (row, row.to_frame().T, dict(row), {"demand": row}, wider):
        assert policy.decide(2, state, observed).objective == expected.objective
    assert policy.decide(2, state, pd.Series([30, 12, 4])).objective == expected.objective
    with pytest.warns(UserWarning, match="'X' for 'B'"):
        assert policy.decide(2, state, row.rename({"B": "X"})).objective == expected.objective
    with pytest.raises(ValueError, match=r"\(A, B, C\), not \['A'\]"):
        policy.decide(2, state, {"A": 30})
    named = pd.Series([2, 1, 2, 3, 30, 12, 4], policy.observation_names)
    np.testing.assert_array_equal(policy.predict(named[::-1])[0], policy.predict(named.values)[0])


def test_holdings_go_by_the_assets_names(investor):
    held = pd.Series({"cash": 0.4, "C": 0.3, "B": 0.2, "A": 0.1})
    returns = pd.Series({"C": 0.0, "A": 0.1, "B": -0.2})
    values = investor.decide(2, held, returns).values["holdings"]
    assert values == pytest.approx([0.11, 0.16, 0.3, 0.4 * 1.0002])


def test_an_action_by_name():
    env, expected = shop_env(), [-0.2, 1.0, 0.4, -0.9]
    labels = {"stock[1]": 5, "order[0]": 12, "stock[0]": 70, "order[1]": 30}
    for values in (
        {"stock": [70, 5], "order": [12, 30]},
        {"stock[1]": 5, "stock[0]": 70, "order": [12, 30]},
        {"stock": [70, 5], "order": [12, 30], "lost": [0, 0]},
        labels,
        pd.Series(labels),
    ):
        assert env.action_for(0, values) == pytest.approx(expected)
    for batch in (pd.DataFrame([labels] * 3), {"stock": [[70, 5]] * 3, "order": [12, 30]}):
        np.testing.assert_allclose(env.action_for(0, batch), [expected] * 3)
    shares = portfolio("CBA", "test").unwrapped.action_for(0, {"A": 1, "B": 0, "C": 0, "cash": 0})
    assert shares.argmax() == 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"order": [1, 2]}, r"lack stock\[0\], stock\[1\]"),
        ({"orders": [1, 2], "stock": [1, 2]}, r"'orders' names no .* Give order\[0\]"),
        ({"order": [1, 2], "lost": [1, 2]}, "'lost' names no"),
        ({"order": [1, 2, 3], "stock": [1, 2]}, r"values\['order'\] has shape \(3,\)"),
        ({"order": [1, 2], "order[1]": 2, "stock": [1, 2]}, r"order\[1\] twice"),
        ({"order": [1, np.nan], "stock": [1, 2]}, r"values\['order'\]: found NaN"),
        ({"order": [[1, 2]] * 2, "stock": [[1, 2]] * 3}, "different lengths"),
    ],
)
def test_a_wrong_action_by_name_is_explained(values, message):
    with pytest.raises(ValueError, match=message):
        shop_env().action_for(0, values)
