"""What a verdict says, on costs that are made so that the right words are plain to see."""

import numpy as np
import pytest

import sddpgym as sg
from sddpgym.evaluation import verdict
from sddpgym.evaluation.ranking import Ranking
from sddpgym.training.validation.intervals import Dependence
from tests import matches
from tests.newsvendor import kiosk_env, stocking

PATHS = 40
BASE = np.full(PATHS, 100.0)
# It has a mean of 0, a standard deviation of 1, no skew, and nothing that carries over.
WOBBLE = np.resize([1.0, -1.0], PATHS)


def ranked(margin=0.01, **costs):
    costs = {name: np.atleast_2d(each) for name, each in costs.items()}
    return Ranking.of(costs, Dependence(), margin)


def said(ranking, maximizes=False):
    return verdict.sentences(ranking, 100.0, maximizes, all_finished=True)


def test_a_tie_and_too_little_data_are_different_results():
    assert said(ranked(a=BASE, b=BASE + 0.1 + WOBBLE)) == [
        "a has the lowest mean cost, and b is as good to within 1%.",
        "On the mean, it does not matter which of them is used.",
    ]
    first, second, *_ = said(ranked(a=BASE, b=BASE + 0.1 + 10 * WOBBLE))
    assert first == "a has the lowest mean cost, but there is no clear difference from b."
    # For a power of 80%, (1.96 + 0.84)² × (10 / 1)² paths are 785, and a little more by Student.
    assert second == (
        "There is too little data to call its lead of 0.10% either real or a tie: it would take "
        "about 900 trajectories in place of 40."
    )


def test_a_wider_margin_turns_an_open_question_into_a_tie():
    assert ranked(0.05, a=BASE, b=BASE + 0.1 + 10 * WOBBLE).named("as good") == ["b"]


def test_a_lead_can_be_clear_and_too_small_to_matter():
    ranking = ranked(a=BASE, b=BASE + 0.5 + 0.1 * WOBBLE)
    assert said(ranking) == [
        "a has the lowest mean cost, and is clearly better than b.",
        "b is only 0.50% behind, which is within the margin of 1%.",
    ]
    assert not ranking.standings.loc["b", "could_be_best"]


def test_a_few_paths_that_agree_make_no_tie():
    standing = ranked(a=BASE[:5], b=BASE[:5]).standings.loc["b"]
    assert (standing["standing"], standing["paths_needed"]) == ("undecided", 8)


def test_the_standings_give_each_gap_in_percent_with_wins_and_tail():
    ranking = ranked(far=1.5 * BASE + WOBBLE, a=BASE, near=BASE + 1 + 10 * WOBBLE)
    standings = ranking.standings
    assert standings["standing"].to_dict() == {"a": "best", "near": "undecided", "far": "behind"}
    assert standings["could_be_best"].tolist() == [True, True, False]
    np.testing.assert_allclose(
        standings[1:][["behind", "wins", "tail"]], [[0.01, 0.5, 0.11], [0.5, 0, 0.51]]
    )
    assert said(ranking)[2] == "far is clearly behind, by 50% (50% to 50%)."
    assert ranking.ties() == [range(2)]


def test_a_policy_that_only_a_third_one_clearly_beats_is_said_to_be_behind_that_one():
    ranking = ranked(a=BASE + 10 * WOBBLE, b=BASE + 0.3, c=BASE + 0.6)
    assert ranking.standings["could_be_best"].tolist() == [True, True, False]
    assert "c is clearly behind b." in said(ranking)
    assert verdict.standings_table(ranking).loc["c", "standing"] == "behind b"


def test_a_tie_on_the_mean_does_not_hide_the_droughts():
    droughts = np.where(np.arange(4000) % 10, 99.0, 110.0)
    first, second = said(ranked(careful=np.full(4000, 100.0), bold=droughts))
    assert "bold is as good" in first
    assert second.endswith("its worst 10% of episodes were 10% worse.")


def test_a_tail_is_an_amount_where_the_totals_have_both_signs():
    assert said(ranked(risky=10 * WOBBLE, cash=0 * BASE + 1))[-1].endswith("were 9.000 better.")


@pytest.mark.parametrize(
    ("share", "shown"),
    [(0, "0%"), (0.0996, "10%"), (-0.01234, "-1.2%"), (1e-5, "0.0010%"), (12, "1,200%")],
)
def test_percentages_have_two_digits(share, shown):
    assert verdict.percent(share) == shown


def test_ties_can_overlap():
    other = np.resize([1.0, 1.0, -1.0, -1.0], PATHS)
    ranking = ranked(a=BASE, b=BASE + 1 + 10 * other, c=BASE + 2, d=2 * BASE, e=2 * BASE)
    assert ranking.ties() == [range(2), range(1, 3), range(3, 5)]


def test_a_policy_that_wins_most_years_and_loses_the_droughts_is_called_out():
    droughts = np.where(np.arange(PATHS) % 10 == 4, 200.0, 95.0)
    assert said(ranked(careful=BASE, bold=droughts))[-1] == (
        "bold beat careful in 90% of the episodes, but lost more in the others: its worst 10% of "
        "episodes were 100% worse."
    )


def test_a_best_policy_with_the_worse_tail_is_called_out():
    droughts = np.where(np.arange(PATHS) % 10 == 4, 125.0, 80.0)
    assert said(ranked(careful=BASE, bold=droughts))[-1] == (
        "careful was safer than bold: its worst 10% of episodes were 20% better."
    )


def test_revenues_are_behind_by_a_share_of_the_best_one():
    assert said(ranked(a=-BASE, b=-0.8 * BASE), maximizes=True) == [
        "a has the highest mean, and is clearly better than b.",
        "b is clearly behind, by 20% (20% to 20%).",
    ]


def test_totals_of_both_signs_are_compared_as_amounts():
    assert "by 3.000 (3.000 to 3.000)" in said(ranked(a=50 * WOBBLE, b=50 * WOBBLE + 3))[1]


def test_a_best_policy_that_costs_nothing_has_a_verdict_and_a_page():
    policies = {"a": stocking(50), "twin": stocking(50), "b": stocking(75)}
    report = sg.evaluate(policies, kiosk_env([50] * 10))
    assert report.standings["standing"].tolist() == ["best", "as good", "behind"]
    assert "by 25.00" in report.verdict
    assert "Ranking" in report._repr_html_()


def test_luck_that_no_number_of_paths_would_settle_asks_for_seeds():
    lucky = BASE + 0.1 + np.array([[-5], [0], [5]]) + WOBBLE
    assert said(ranked(a=np.tile(BASE, (3, 1)), b=lucky))[1].endswith("would take more seeds.")
    noisy = ranked(a=np.tile(BASE, (3, 1)), b=lucky + 9 * WOBBLE)
    assert said(noisy)[1].endswith("would take more seeds and more trajectories.")


def test_an_agent_that_loses_with_each_of_three_unlike_seeds_is_behind_as_trained():
    ranking = ranked(a=np.tile(BASE, (3, 1)), agent=BASE + np.array([[10], [40], [130]]) + WOBBLE)
    assert said(ranking) == [
        "a has the lowest mean cost, and is clearly ahead of every other policy as it was trained "
        "here.",
        "agent is 60% behind, though other seeds might do better.",
    ]
    assert ranking.standings.loc["agent", "could_be_best"]
    assert verdict.standings_table(ranking).loc["agent", "standing"] == "behind as trained"


@pytest.mark.parametrize("kind", matches.NOISES)
def test_a_verdict_on_a_dozen_policies_is_two_or_three_short_sentences(kind):
    means = 1 + np.geomspace(0.001, 3, 12)
    for ranking in matches.rankings(5, kind, 28, means, matches.LUCKS["uneven luck"], margin=0.1):
        assert len(sentences := said(ranking)) in (2, 3)
        assert len(" ".join(sentences).split()) < 100
        assert len(sentences[0].split()) < 36


def test_the_verdict_never_holds_an_exception_s_text():
    policies = {"a": stocking(50), "b": stocking(0), "c": stocking(5), "d": lambda _: {}["secret"]}
    with pytest.warns(UserWarning, match="secret"):
        report = sg.evaluate(policies, kiosk_env([50, 58, 52, 59, 51, 57]))
    assert "clearly better than every other policy that finished" in report.verdict
    assert "secret" not in report.verdict


def test_the_differences_keep_their_columns_and_clear_means_above_zero():
    demands = np.random.default_rng(0).uniform(20, 80, 30)
    report = sg.evaluate({str(k): stocking(k) for k in (20, 45, 50, 90)}, kiosk_env(demands))
    pairs = report.differences
    assert list(pairs) == ["better", "worse", "lead", "low", "high", "wins", "clear"]
    assert set(pairs["clear"]) == {True, False}
    assert pairs["clear"].equals(pairs["low"] > 0)
    for pair in pairs.itertuples():
        leads = abs(demands - int(pair.worse)) - abs(demands - int(pair.better))
        assert (pair.lead, pair.wins) == pytest.approx((leads.mean(), (leads > 0).mean()))


@pytest.mark.parametrize(("margin", "message"), [(5, "give 0.01"), (-0.1, "at least 0")])
def test_a_margin_that_is_no_share_is_refused(margin, message):
    with pytest.raises(ValueError, match=message):
        sg.evaluate({"a": stocking(0)}, kiosk_env([1]), margin=margin)
