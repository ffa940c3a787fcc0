"""The intervals of leads. `benchmarks/verdicts.py` runs these simulations at full size."""

import numpy as np
import pytest
from scipy import stats

import sddpgym as sg
from sddpgym.evaluation.leads import critical_value, paired_leads
from sddpgym.evaluation.ranking import Ranking
from sddpgym.training.validation.intervals import Dependence
from tests import matches
from tests.newsvendor import kiosk_env, stocking


def paired_differences(costs):
    return paired_leads(costs, Dependence())


def most_false(trials):
    """A method that errs in 5% of matches errs more often than this once in 500 runs."""
    return stats.binom.ppf(0.998, trials, 0.05)


def test_among_many_equal_policies_any_clear_difference_is_rare():
    rng = np.random.default_rng(0)

    def false_alarm():
        weather = rng.lognormal(size=28)
        costs = {
            name: weather + 0.3 * rng.normal(size=(5, 1)) + rng.normal(size=(5, 28))
            for name in "abcd"
        }
        return paired_differences(costs)["clear"].any()

    assert np.mean([false_alarm() for _ in range(200)]) <= 0.05


def test_two_copies_of_one_trainer_are_rarely_called_different():
    rng = np.random.default_rng(0)

    class Lucky:
        def train(self, env):
            return stocking(rng.normal(30, 5))

    base = kiosk_env([0])

    def alarms(seeds, trials):
        found = 0
        for _ in range(trials):
            env = base.with_source(sg.Trajectories(rng.uniform(30, 90, (15, 1, 1))))
            report = sg.compare({"a": Lucky(), "b": Lucky()}, env, seeds=seeds)
            found += report.differences["clear"].any()
        return found

    # At a true rate of 5%, more than 6 in 50 has a chance of about 1%.
    assert alarms(seeds=3, trials=50) <= 6
    # One seed judges the two trained policies, and those do differ.
    assert alarms(seeds=1, trials=10) >= 7


def test_pairing_finds_a_small_steady_lead_under_large_common_noise():
    rng = np.random.default_rng(0)
    weather = 100 * rng.lognormal(size=(1, 28))
    pair = paired_differences({"a": weather + 1 + rng.normal(size=28), "b": weather}).iloc[0]
    assert (pair["better"], pair["clear"]) == ("b", True)


def test_rounding_is_no_difference():
    costs = np.linspace(1, 2, 30)[None]
    assert not paired_differences({"a": costs, "b": costs * (1 + 1e-13)})["clear"].any()


@pytest.mark.parametrize("policies", [2, 12])
@pytest.mark.parametrize(
    ("kind", "luck"),
    [
        ("normal", "large luck"),
        ("skewed", "one seed"),
        ("hedged", "one seed"),
        ("rare disasters", "no luck"),
        ("drifting scale", "small luck"),
        ("autocorrelated", "one seed"),
        ("overlapping", "uneven luck"),
    ],
)
@pytest.mark.sweep
def test_false_claims_among_equals_are_rare(kind, luck, policies):
    means = np.ones(policies)
    rankings = matches.rankings(150, kind, 28, means, matches.LUCKS[luck])
    assert sum(matches.has_false_claim(each, means) for each in rankings) <= most_false(150)


def test_a_policy_is_called_as_good_within_the_margin_and_rarely_beyond_it():
    def as_good(gap):
        rankings = matches.rankings(100, "skewed", 82, [1 + gap, 1], margin=0.1)
        return sum(bool(each.named("as good")) for each in rankings)

    assert as_good(0.101) <= most_false(100)
    assert as_good(0) >= 90


@pytest.mark.parametrize("luck", [None, 0.0])
def test_a_steady_lead_under_drifting_prices_is_clear_over_all_others(luck):
    rng = np.random.default_rng(0)
    found = [paired_differences(matches.steady_lead(rng, 0.04, 0.1, luck)) for _ in range(50)]
    assert np.mean([pairs["clear"][pairs["better"] == "0"].sum() == 11 for pairs in found]) >= 0.9


def test_seeds_that_do_not_differ_narrow_the_intervals():
    rng = np.random.default_rng(0)
    widths = []
    for _ in range(50):
        costs = matches.match(rng, "normal", 28, [1, 1.05, 1.1], luck=[0.0])
        one = paired_differences({name: each[:1] for name, each in costs.items()})
        widths.append([(p["high"] - p["low"]).mean() for p in (one, paired_differences(costs))])
    one_seed, three_seeds = np.median(widths, axis=0)
    assert three_seeds <= one_seed


def test_luck_that_two_policies_share_seed_by_seed_cancels():
    lucky = np.random.default_rng(0).normal(100, 10, 30) + np.array([[-20], [0], [20]])
    pair = paired_differences({"a": lucky, "b": lucky + 5}).iloc[0]
    assert (pair["low"], pair["high"]) == pytest.approx((5, 5))


def test_winning_all_of_four_paths_is_no_clear_lead():
    # Between equal policies, that happens in one match of eight.
    assert not paired_differences({"a": np.ones((1, 4)), "b": np.full((1, 4), 2.0)})["clear"].any()


def test_equal_seeds_give_the_intervals_of_one():
    costs = matches.match(np.random.default_rng(0), "skewed", 40, [1, 1.05, 1.1])
    thrice = paired_differences({name: each.repeat(3, axis=0) for name, each in costs.items()})
    np.testing.assert_allclose(thrice[["low", "high"]], paired_differences(costs)[["low", "high"]])


@pytest.mark.slow
def test_folds_that_share_their_training_data_get_wider_intervals():
    rng = np.random.default_rng(0)
    drawn = [matches.learners(rng, 82, folds=10) for _ in range(400)]
    naive, widened = (
        sum(paired_leads(costs, dependence)["clear"].any() for costs in drawn)
        for dependence in (Dependence(), Dependence(folds=10))
    )
    assert widened <= most_false(400) < naive


@pytest.mark.parametrize("kind", ["normal", "drifting scale"])
def test_the_intervals_hold_a_large_lead_in_money_and_in_percent(kind):
    lead = 0.5 * matches.prices(kind, 40).mean()
    pairs = [each.pairs.iloc[0] for each in matches.rankings(150, kind, 40, [1, 1.5])]
    assert sum(not p["low"] <= lead <= p["high"] for p in pairs) <= most_false(150)
    assert sum(not p["share_low"] <= 0.5 <= p["share_high"] for p in pairs) <= most_false(150)


@pytest.mark.parametrize("policies", [3, 12])
def test_policies_that_are_alike_get_tukey_s_critical_value(policies):
    costs = np.random.default_rng(0).normal(size=(policies, 5000))
    first, second = np.triu_indices(policies, 1)
    tukey = stats.studentized_range.ppf(0.95, policies, np.inf) / np.sqrt(2)
    # Its simulation has a standard error of about 0.025.
    assert critical_value(costs[first] - costs[second]) == pytest.approx(tukey, abs=0.06)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_and_the_order_of_the_policies_change_nothing(unit):
    costs = matches.match(np.random.default_rng(0), "skewed", 40, [1, 1.2, 1.02, 1.1], [0.02])
    other = {name: unit * costs[name] for name in reversed(costs)}
    own, again = (Ranking.of(each, Dependence()).standings for each in (costs, other))
    assert own["standing"].equals(again["standing"])
    np.testing.assert_allclose(own[["low", "high"]], again[["low", "high"]], rtol=1e-6)


def test_an_infinite_cost_leaves_the_other_pairs_their_intervals():
    costs = matches.match(np.random.default_rng(0), "normal", 30, [1, 1.5, 1.2])
    costs["2"][0, 4] = np.inf
    pairs = paired_differences(costs).set_index(["better", "worse"])
    assert pairs["clear"].to_dict() == {("0", "1"): True, ("0", "2"): False, ("1", "2"): False}
