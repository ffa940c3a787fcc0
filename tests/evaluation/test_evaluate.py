import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sddpgym as sg
from tests.newsvendor import kiosk_env, stocking
from tests.problems import RandomProblem, shop, shop_env
from tests.whole_tree import tree_optimum


def order_nothing(observation):
    return -np.ones(4)


def order_most(observation):
    return np.array([1, 1, -1, -1])


@pytest.mark.filterwarnings("ignore:SDDP was trained on")
@pytest.mark.parametrize("seed", [0, 1])
def test_hindsight_is_the_optimum_of_each_path_and_no_policy_beats_it(seed):
    spec, rng = RandomProblem(seed), np.random.default_rng(0)
    env = spec.env()
    players = {"SDDP": sg.SDDP().train(env, iterations=20), "random": lambda _: rng.normal(size=5)}
    totals = sg.evaluate(players, env).totals
    expected = [tree_optimum(spec, path[:, None], np.ones((3, 1, 1))) for path in spec.paths]
    np.testing.assert_allclose(totals["hindsight"], expected, rtol=1e-6)
    assert (env.problem.sign * totals.sub(totals["hindsight"], axis=0) >= -1e-7).all(axis=None)


def test_functions_and_foreign_policies_are_scored_by_the_environment():
    class Counter:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            assert (state or 0, episode_start[0]) == (observation[0], observation[0] == 0)
            return order_nothing(observation), (state or 0) + 1

    env = shop_env()
    report = sg.evaluate({"function": order_nothing, "object": Counter()}, env)
    all_lost = 10 * env.source.values.sum(axis=(1, 2))
    np.testing.assert_allclose(report.totals[["function", "object"]].T, [all_lost] * 2)
    assert list(report.table.index) == ["function", "object", "hindsight"]
    assert "object is as good to within 1%" in report.verdict


def test_a_steady_lead_without_skew_has_the_paired_t_interval():
    # Stocking 0 and 100 costs the demand and 100 less it, so the lead shrinks as the cost grows.
    demands = [40, 20, 35, 25, 32, 28]
    report = sg.evaluate({"high": stocking(100), "low": stocking(0)}, kiosk_env(demands))
    expected = stats.ttest_rel(100 - np.array(demands), demands).confidence_interval()
    pair = report.differences.iloc[0]
    assert (pair["low"], pair["high"]) == pytest.approx(tuple(expected))
    assert str(report).startswith("low has the lowest mean cost, and is clearly better than high.")


def test_folds_test_each_path_once_and_never_train_on_it():
    seen = []

    class Spy:
        def train(self, env, **options):
            seen.append(env.unwrapped.source.values)
            return order_nothing

    env = shop_env(count=9)
    report = sg.compare({"spy": Spy()}, env, folds=3)
    np.testing.assert_allclose(report.totals["spy"], 10 * env.source.values.sum(axis=(1, 2)))
    for fold, trained_on in enumerate(seen):
        rest = np.delete(env.source.values, np.s_[3 * fold : 3 * fold + 3], axis=0)
        np.testing.assert_array_equal(trained_on, rest)


def test_a_simulator_is_tested_on_a_seeded_draw_of_its_own():
    source = sg.Simulator(lambda rng, n: rng.uniform(0, 60, (n, 4, 2)))
    env = sg.ProblemEnv(sg.Problem(shop, horizon=4), source)
    first, second = (sg.evaluate({"idle": order_nothing}, env, episodes=5) for _ in range(2))
    pd.testing.assert_frame_equal(first.totals, second.totals)
    trained_on = source.draw(np.random.default_rng(0), 5)
    assert not np.allclose(first.totals["idle"], 10 * trained_on.sum(axis=(1, 2)))
    assert "drawn from the Simulator" in str(first)


def test_saved_tables_keep_names_as_text(tmp_path):
    report = sg.evaluate({"=1+1": order_nothing, "busy": order_most}, shop_env())
    report.save(tmp_path / "new")
    saved = pd.read_csv(tmp_path / "new" / "totals.csv")
    np.testing.assert_allclose(saved["'=1+1"], report.totals["=1+1"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: sg.evaluate([order_most], env), "dictionary by name"),
        (lambda env: sg.evaluate({"hindsight": order_most}, env), "cannot name"),
        (lambda env: sg.evaluate({"a": sg.SDDP()}, env), "Train it first"),
        (lambda env: sg.compare({"a": sg.SDDP}, env), "not a trainer"),
        (lambda env: sg.compare({"a": sg.SDDP()}, env, folds=9), "fewer folds"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(shop_env())


class Plain:
    def predict(self, observation):
        return order_most(observation)


class Paired:
    def predict(self, observation, deterministic=False):
        assert deterministic
        return order_most(observation), None


class InUnits:
    def train(self, env):
        return lambda observation: [30, 15, 0, 0]


def test_a_predict_with_fewer_arguments_plays_like_the_function():
    totals = sg.evaluate({"f": order_most, "a": Plain(), "b": Paired()}, shop_env()).totals
    assert list(totals["a"]) == list(totals["b"]) == list(totals["f"])


def test_actions_in_the_problems_units_are_called_out():
    env = shop_env()
    played = sg.evaluate({"mine": InUnits().train(env), "most": order_most}, env)
    for report in (played, sg.compare({"mine": InUnits()}, env)):
        (caution,) = [each for each in report.cautions if "gave actions" in each]
        assert caution.startswith("mine gave actions as large as 30")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: sg.evaluate({"a": Plain}, env), r"class Plain.*as in Plain\(\)\.$"),
        (lambda env: sg.evaluate({"a": sg.SDDP}, env), "class SDDP.*Train it first"),
        (lambda env: sg.evaluate({"a": "a.policy"}, env), "sddpgym.load"),
        (lambda env: sg.evaluate({"a": Paired().predict}, env), r"\(test_evaluate.py, line \d+\)"),
        (lambda env: sg.compare({"a": InUnits}, env), r"as in InUnits\(\)"),
        (lambda env: sg.compare({"a": order_most}, env), r"needs a train\(env\)"),
        (lambda env: sg.compare({"a": InUnits()}, env, test=0.3), r"split\(test=0.3\)"),
    ],
)
def test_a_slip_with_a_method_of_ones_own_names_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call(shop_env())


def test_a_comparison_says_when_it_had_only_one_split():
    for options, said in (({}, True), ({"split": "all"}, False)):
        env = gym.make("sddpgym/Inventory-v0", paths=9, horizon=2, **options)
        assert ("split='all'" in sg.compare({"a": sg.Myopic()}, env).notes[0]) == said


def test_a_cut_policy_that_is_behind_after_too_few_iterations_is_pointed_out():
    train, test = (
        gym.make("sddpgym/Hydrothermal-v0", split=s, paths=18) for s in ("train", "test")
    )
    policies = {str(count): sg.SDDP().train(train, iterations=count) for count in (2, 150)}
    (caution,) = sg.evaluate(policies | {"Myopic": sg.Myopic().train(train)}, test).cautions
    assert caution.startswith("2 (after 2 iterations) was stopped before the bound")


def test_the_version_is_named_for_a_foreign_policy_alone():
    env = gym.make("sddpgym/Inventory-v0", split="test", paths=6)
    train = gym.make("sddpgym/Inventory-v0", paths=6)
    policies = {"mine": lambda _: np.zeros(env.action_space.shape), "ours": sg.MPC().train(train)}
    notes = sg.evaluate(policies, env).notes
    assert [each.split(".")[0] for each in notes if "-v1" in each] == [
        "mine played in sddpgym/Inventory-v0"
    ]
