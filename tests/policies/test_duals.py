"""Duals against finite differences, and names in what a person reads."""

import json

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.cli.decide import answer
from tests.cycles import lake

pytestmark = pytest.mark.filterwarnings("ignore:.* was trained on")

# Each makes x at least 3 + more, which costs 2 a unit.
FORMS = {
    ">= a number": (lambda x, d, more: x >= 3 + more, 2),
    ">= a value": (lambda x, d, more: x >= d + more, 2),
    "a value <=": (lambda x, d, more: d <= x + more, -2),
    "a number <=": (lambda x, d, more: 3 <= x + more, -2),  # noqa: SIM300
    "== a value": (lambda x, d, more: x == d + more, 2),
    "a value ==": (lambda x, d, more: d == x + more, -2),
    "negated": (lambda x, d, more: -x <= more - d, -2),
    "in other units": (lambda x, d, more: 1000 * x >= 1000 * d + more, 0.002),
    "a derived class": (lambda x, d, more: np.eye(1) @ x == 2 * ((d + more) / 2), 2),
    "its parent": (lambda x, d, more: 1 * x == np.eye(1) @ (d + more), 2),
    "curved": (lambda x, d, more: cp.abs(x - 8) <= 8 - d + more, -2),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sense", [1, -1], ids=["minimising", "maximising"])
def test_a_dual_is_the_slope_in_the_right_side_as_written(form, sense):
    constraint, slope = FORMS[form]

    def decision(more):
        def stage(s):
            x, d = s.control("x", lower=0, upper=10), s.uncertain("d")
            s.require(constraint(x, d, more), name="need")
            s.minimize(2 * x) if sense > 0 else s.maximize(-2 * x)

        env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Independent([[[3.0]]]))
        return sg.SDDP().train(env, iterations=1).decide(0, [], [3.0])

    assert (decision(0.5).objective - decision(0).objective) / 0.5 == pytest.approx(sense * slope)
    assert decision(0).duals["need"] == pytest.approx([sense * slope])


def test_a_matrix_and_constraints_of_one_name_are_laid_end_to_end():
    def stage(s):
        x, _ = s.control("x", 7, lower=0), s.uncertain("unused")
        s.require(cp.reshape(x[:6], (2, 3), order="C") >= 1, name="floor")
        s.require(x <= 5, x[0] <= 9, name="slack")
        s.require(x[6] >= 1, name="floor", names=list("abcdefg"))
        s.require(x[0] <= 20)
        s.minimize(np.arange(1, 8) @ x)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Independent([[[0.0]]]))
    decision = sg.SDDP().train(env, iterations=1).decide(0, [], [0])
    assert {k: v.tolist() for k, v in decision.duals.items()} == {
        "floor": [1, 2, 3, 4, 5, 6, 7],
        "slack": [0] * 8,
    }
    assert decision.by_name["duals"]["floor[c]"] == 3


def test_the_price_of_power_includes_what_the_water_is_worth_later(tmp_path):
    true = lake.values()
    sg.SDDP().train(lake.lake_env(), gap=1e-8).save(tmp_path / "p")
    decision = sg.load(tmp_path / "p").decide(0, [4.5], [1])
    worth = true[0, 4, 0] - true[0, 5, 0]
    assert decision.duals["water"] == pytest.approx([-worth], rel=1e-4)
    assert decision.duals["power"] == pytest.approx([worth], rel=1e-4)


@pytest.mark.parametrize(
    "trainer",
    [sg.DDRSDDP(radius=0.1), sg.ARSDDP(), sg.WassersteinDDP(radius=5)],
    ids=lambda t: t.name,
)
@pytest.mark.sweep
def test_water_is_priced_at_its_marginal_value_under_every_method(trainer):
    env = gym.make("sddpgym/Hydrothermal-v0", horizon=4, paths=30).unwrapped
    decision = trainer.train(env, iterations=5).decide(
        1, env.problem.initial / 4, env.source.values[0, 1]
    )
    assert decision.marginal_values["stored"].max() > 1
    np.testing.assert_allclose(
        decision.duals["water balance"], -decision.marginal_values["stored"], atol=1e-7
    )


@pytest.mark.slow
def test_with_commitments_a_further_unit_due_costs_its_penalty():
    env = gym.make("sddpgym/WindStorage-v0", horizon=3, paths=9).unwrapped
    state = {"stored": [0, 0, 0], "bid": np.full(24, 50.0), "previous_price": np.full(24, 40.0)}
    seen = {"price": np.full(24, 30.0), "wind": np.zeros(24)}
    decision = sg.SDDP().train(env, iterations=1).decide(1, state, seen)
    # The bid is on the left, so more on the right is less to deliver.
    np.testing.assert_allclose(decision.duals["delivery"], 2 * 40.0)


def shop(s):
    goods = ["tea", "=<b>$1$"]
    stock = s.state("stock", 2, lower=0, upper=9, names=goods)
    demand = s.uncertain("demand", 2, lower=0, upper=30, names=goods)
    order = s.control("order", 2, lower=0, upper=5, names=goods)
    s.require(stock.end == stock.start + order - demand, name="balance", names=goods)
    s.minimize(np.array([1, 2]) @ order + cp.sum(stock.end))


@pytest.fixture(scope="module")
def env():
    return sg.ProblemEnv(
        sg.Problem(shop, horizon=2), sg.Trajectories([[[1, 2], [3, 4]], [[2, 2], [1, 0]]])
    )


@pytest.fixture(scope="module")
def policy(env):
    return sg.SDDP().train(env, iterations=3)


def test_names_are_in_requests_replies_errors_and_plots_but_not_in_the_spaces(env, policy):
    request = {"stage": 1, "state": {"stock[tea]": 1, "stock[=<b>$1$]": 0}}
    request["observed"] = {"demand": {"=<b>$1$": 4, "tea": 3}}
    reply = json.loads(answer(policy, json.dumps(request)))
    assert reply["by_name"]["values"]["order[tea]"] == reply["values"]["order"][0] == 2
    assert reply["by_name"]["duals"] == {"balance[tea]": -1, "balance[=<b>$1$]": -2}
    with pytest.raises(sg.InfeasibleError, match=r"demand=\[tea: 20,"):
        policy.decide(0, [0, 0], [20, 0])
    with pytest.raises(ValueError, match=r"demand\[tea\] = 99"):
        env.with_source(sg.Trajectories(np.full((1, 2, 2), 99)))
    assert policy.plot_values("stock[tea]").axes[0].get_xlabel().startswith("stock[tea]")
    assert env.observation_names[1:3] == ("stock[0]", "stock[1]")


def test_the_report_shows_states_and_prices_by_name_as_text(env, policy, tmp_path):
    report = sg.evaluate({"SDDP": policy, "Myopic": sg.Myopic().train(env)}, env)
    ((stock,), (prices,)) = report._details.fans, report._details.prices
    assert stock.entries == prices.entries == ["tea", "=<b>$1$"]
    assert prices.quantiles["SDDP"][2, 0].tolist() == [-1, -2]
    report.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Prices</h2>" in page
    assert "<b>" not in page


@pytest.mark.parametrize("names", ["ab", ["a"], ["a", "a"], 2])
def test_names_that_do_not_fit_are_refused(names):
    with pytest.raises(sg.ModelError, match="2 different labels"):
        sg.Problem(lambda s: s.state("x", 2, names=names), horizon=1)


def test_a_simulation_starts_anywhere_and_holds_all_that_happened(env, policy):
    table = sg.simulate(policy, env, state={"stock": [4, 1]}, stage=1, paths=[[[3, 4]], [[9, 1]]])
    first = table[table["path"] == 0].set_index(["kind", "name", "entry"])["value"].to_dict()
    assert first["state", "stock", "tea"] == 4
    assert [first["decision", "order", name] for name in ("tea", "=<b>$1$")] == [0, 3]
    assert [first["dual", "balance", name] for name in ("tea", "=<b>$1$")] == [1, -2]
    assert set(table["stage"]) == {1}
    assert table.query("kind == 'objective'")["value"].tolist() == [7, 5]


def test_a_simulation_of_any_policy_adds_up_to_its_evaluation(env):
    def steady(observation):
        return [0.5, 0.9]

    table = sg.simulate(steady, env).query("kind == 'objective'")
    expected = sg.evaluate({"it": steady}, env).totals["it"]
    np.testing.assert_allclose(table.groupby("path")["value"].sum(), expected)


def test_drawn_paths_go_round_a_cycle_from_the_given_stage():
    env = lake.lake_env()
    table = sg.simulate(sg.Myopic().train(env), env, stage=1, paths=3, steps=5, seed=1)
    inflows = table.query("kind == 'uncertain'")
    assert inflows["stage"].tolist() == [1, 0, 1, 0, 1] * 3
    assert set(inflows.query("stage == 1")["value"]) <= {0, 2}


def test_a_simulation_s_mistakes_are_named(env, policy):
    for options, words in [
        ({"stage": 2}, "from 0 to 1"),
        ({"state": [20, 0]}, r"stock\[tea\] = 20"),
        ({"paths": [[1, 2]]}, r"Give \(paths, steps, 2\)"),
        ({"paths": np.ones((1, 2, 2)), "stage": 1}, "steps=1"),
        ({"paths": np.full((1, 2, 2), 31)}, "outside its declared bounds"),
        ({"paths": 0}, "paths"),
    ]:
        with pytest.raises(ValueError, match=words):
            sg.simulate(policy, env, **options)


def test_a_simulation_takes_another_source_and_warns_of_a_stage_with_no_feasible_move():
    def stage(s):
        water = s.state("water", lower=0, upper=99, initial=10)
        s.require(water.end == water.start + s.uncertain("inflow"))
        s.minimize(water.end)

    env = sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Independent([[[1]]] * 2))
    policy, drought = sg.SDDP().train(env, iterations=1), sg.Independent([[[0]], [[-25]]])
    with pytest.warns(UserWarning, match="100 of 100 paths .* first at step 1"):
        table = sg.simulate(policy, env, paths=drought)
    assert table.query("kind == 'violation'")["value"].max() == pytest.approx(15)
