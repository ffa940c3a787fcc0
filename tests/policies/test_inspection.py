import io

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.policies import inspection
from tests.io.samples import chain_env, sample
from tests.problems import RandomProblem
from tests.whole_tree import tree_optimum

LEVELS = np.array([0.5, 1.5, 2.5, 3.5, 4.5, 6.0])


def cistern(name="water", sign=1, fuel=np.inf, upper=10, size=1, integer=False):
    """A demand of 1 and then of 1 or 3 (three times as likely), met by water or by fuel at 8."""

    def stage(s):
        water = s.state(name, size, lower=0, upper=upper, initial=2, integer=integer)
        burnt, spilt = s.variable("fuel", lower=0, upper=fuel), s.variable("spilt", size, lower=0)
        s.require(water.end == water.start + burnt - spilt - s.uncertain("demand"))
        s.minimize(8 * cp.sum(burnt)) if sign == 1 else s.maximize(-8 * cp.sum(burnt))

    source = sg.Independent([[[1]], [[1], [3]]], [[1], [0.25, 0.75]])
    env = sg.ProblemEnv(sg.Problem(stage, horizon=2, discount=0.5), source)
    return sg.SDDP().train(env, iterations=5)


@pytest.mark.parametrize("sign", [1, -1])
def test_water_is_worth_the_fuel_that_it_is_likely_to_save(sign):
    table = cistern(sign=sign).value_table(levels=LEVELS).loc["water", 1]
    short = np.maximum([1, 3] - LEVELS[:, None], 0)
    assert table["cost_to_go"].tolist() == pytest.approx(sign * 8 * short @ [0.25, 0.75])
    assert table["marginal_value"].tolist() == pytest.approx([8, 6, 6, 0, 0, 0])


def test_the_mean_over_a_chain_is_the_optimum_of_the_tree_from_that_stage():
    env, spec = chain_env(), RandomProblem(1)
    policy, source = sg.SDDP().train(env, iterations=40), env.source
    found = policy.value_table("x[0]", stages=1, levels=[0.4], state=[9, 0.7])["cost_to_go"]
    spec.horizon, spec.initial, spec.price = 2, np.array([0.4, 0.7]), spec.price[1:]
    reached = source.transitions[0] @ source.transitions[1]
    optimum = tree_optimum(spec, source.values[1:], [reached, source.transitions[2]])
    assert found.item() == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("name", ["sddp", "regimes", "own", "ball", "ball on costs", "nested"])
def test_at_a_given_observation_the_table_agrees_with_decide(name):
    env, policy, _ = sample(name)
    state, observed = np.full(policy.problem.states.size, 1.3), env.source.values[0, 1]
    decision = policy.decide(1, state, observed)
    table = policy.value_table(stages=1, levels=[1.3], state=state, observed=observed)
    assert table["marginal_value"].tolist() == pytest.approx(decision.marginal_values["stock"])
    assert table["cost_to_go"].iloc[0] == pytest.approx(decision.objective + decision.cost_to_go)
    assert policy.value_table(levels=2).notna().all(axis=None)


def test_a_steered_policy_starts_at_its_bound():
    policy = sample("steered")[1]
    table = policy.value_table(stages=0, levels=[0])
    assert table["cost_to_go"].item() == pytest.approx(policy.bounds.lower)


def test_commitments_and_lagged_values_are_held_as_after_a_mean_outcome():
    env, policy, _ = sample("written out")
    paths = env.source.values
    after = policy.decide(0, policy.problem.initial, paths[:, 0].mean(axis=0)).values
    state = {name: after[name] for name in policy.problem.states.sizes} | {"stored": [1, 2]}
    assert state["bid"].any()
    decision = policy.decide(1, state, paths[0, 1])
    table = policy.value_table(stages=1, levels=[1], state={"stored": [1, 2]}, observed=paths[0, 1])
    assert table.index.unique("entry").tolist() == ["stored[0]", "stored[1]"]
    assert table["cost_to_go"].iloc[0] == pytest.approx(decision.objective + decision.cost_to_go)


def test_levels_span_the_bounds_and_say_where_training_went():
    table = cistern().value_table().loc["water"]
    assert table.loc[0].index.tolist() == list(range(11))
    assert table.index[table["visited"]].tolist() == [(0, 2), (1, 1)]
    assert cistern(upper=np.inf).value_table(levels=3).index.unique("level").tolist() == [0, 1, 2]


def test_an_integer_state_takes_whole_levels():
    table = cistern(upper=8, integer=True).value_table(stages=0, levels=4)
    assert table.index.unique("level").tolist() == [0, 3, 5, 8]


def test_a_level_with_no_feasible_move_has_no_value():
    table = cistern(fuel=2).value_table(stages=[1], levels=[0.5, 1.5])
    assert table["cost_to_go"].tolist() == pytest.approx([np.nan, 9], nan_ok=True)


def test_many_outcomes_are_thinned_in_proportion(monkeypatch):
    monkeypatch.setattr(inspection, "MOST_OUTCOMES", 1)
    assert cistern().value_table(stages=1, levels=[0])["cost_to_go"].item() == pytest.approx(24)


def test_the_plot_draws_the_table_and_keeps_a_name_as_text():
    policy = cistern(name := r"$\cost$")
    figure, table = policy.plot_values(levels=LEVELS), policy.value_table(levels=LEVELS)
    figure.savefig(io.BytesIO(), format="png")
    assert name in figure.axes[0].get_xlabel()
    for axes, column in zip(figure.axes[:2], ["cost_to_go", "marginal_value"], strict=True):
        drawn = [line.get_ydata() for line in axes.lines[::2]]
        np.testing.assert_array_equal(np.concatenate(drawn), table[column])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entries": "fuel"}, r"The states are: water \(17\)"),
        ({"entries": None}, "holds 16 entries of the state, not 17"),
        ({"stages": [0, 2]}, "from 0 to 1"),
        ({"levels": 1}, "at least 2"),
        ({"levels": 10**12}, "up to 1,000"),
        ({"levels": [np.nan]}, "NaN"),
        ({"state": {"fuel": 1}}, "exactly the names"),
        ({"observed": [1, 2]}, "needs 1 values"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cistern(size=17).plot_values(**{"entries": "water[3]"} | options)


def test_the_value_at_one_node_of_a_chain_is_the_mean_over_its_own_outcomes():
    def stage(s):
        stock = s.state("stock", lower=0, upper=9, names=["tea"])
        demand, _ = s.uncertain("demand"), s.uncertain("node")
        bought = s.variable("bought", lower=0)
        s.require(stock.end == stock.start + bought - demand)
        s.minimize(2 * bought)

    outcomes = [[[[10, 0], [20, 0]], [[10, 1], [20, 1]]]]
    odds = [[[0.9, 0.1], [0.25, 0.75]]]
    chain = sg.MarkovChain.with_noise(outcomes, [[[0.5, 0.5]]], probabilities=odds)
    policy = sg.SDDP().train(sg.ProblemEnv(sg.Problem(stage, horizon=1), chain), iterations=1)
    for node, demand in enumerate([11, 17.5]):
        table = policy.value_table("stock[tea]", levels=[4], observed={"node": node})
        assert table.loc["stock[tea]", "cost_to_go"].item() == pytest.approx(2 * (demand - 4))
