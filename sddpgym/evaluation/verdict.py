"""A ranking in two or three sentences, and as a table of text."""

import math

import numpy as np
import pandas as pd

from sddpgym.evaluation.ranking import AS_GOOD, BEHIND, TAIL, UNDECIDED, Ranking
from sddpgym.evaluation.text import MISSING, figure, listed

MOST_NAMES = 4
# The verdict remarks on a rival that wins this share of the episodes, and on worst episodes that
# differ by this share and by the margin.
MOSTLY, NOTABLE = 0.55, 0.02


def sentences(ranking: Ranking, mean: float, maximizes: bool, all_finished: bool) -> list[str]:
    """Who did best, what would settle the rest, who is close or behind, and what the mean hides.

    Args:
        mean: That of the best policy.
        all_finished: Whether no policy failed.
    """
    finished = "" if all_finished else " that finished"
    if len(ranking.standings) == 1:
        return [f"{ranking.best} is the only policy{finished}, with a mean of {figure(mean)}."]
    headline = f"{ranking.best} has the {'highest mean' if maximizes else 'lowest mean cost'}"
    leads, close, so_far = ranking.leads, ranking.named(AS_GOOD), ranking.behind_as_trained()
    undecided = [name for name in ranking.named(UNDECIDED) if name not in so_far]
    clauses = [_as_good(ranking, close)] if close else []
    if undecided:
        every = len(undecided) == len(leads) > 2
        others = f"any other policy{finished}" if every else _some(undecided, "or")
        headline += f", but there is no clear difference from {others}"
    elif leads["clear"].all():
        others = f"every other policy{finished}" if len(leads) > 1 else leads.index[0]
        headline += f", and is clearly better than {others}"
        clauses = [_too_small_to_matter(ranking, close)] if close else []
    elif close:
        headline += f", and {clauses.pop()}"
    elif so_far:
        headline += f", and is clearly ahead of every other policy{finished} as it was trained here"
    else:
        headline += ", and is the only one that could be the best"

    clauses += _behind(ranking)
    if so_far:
        clauses.append(_behind_as_trained(ranking, so_far))
    rest = [each for each in ("; ".join(clauses), _what_the_mean_hides(ranking)) if each]
    if undecided and len(rest) == 2:
        headline += f": that would take {_remedy(ranking, undecided)}"
    elif undecided:
        it = f"its lead of {gap(ranking, undecided[0])}" if len(undecided) == 1 else "that"
        too_little = f"There is too little data to call {it} either real or a tie"
        rest.insert(0, f"{too_little}: it would take {_remedy(ranking, undecided)}")
    elif not rest:
        rest.append("On the mean, it does not matter which of them is used")
    return [f"{sentence}." for sentence in (headline, *rest)]


def _remedy(ranking: Ranking, undecided: list[str]) -> str:
    needed = ranking.standings["paths_needed"][undecided]
    counts, by_luck = needed[np.isfinite(needed)], np.isinf(needed).any()
    if counts.empty and not by_luck:
        return "more trajectories"
    if counts.empty:
        leads = ranking.leads.loc[undecided]
        noisy = (leads["critical"] * leads["error"] > ranking.margin * ranking.size).any()
        return "more seeds and more trajectories" if noisy else "more seeds"
    least, most = counts.min(), counts.max()
    amount = f"{least:,.0f} to {most:,.0f}" if most > least else f"about {least:,.0f}"
    return f"{amount} trajectories in place of {ranking.paths:,}{', and more seeds' * int(by_luck)}"


def _as_good(ranking: Ranking, names: list[str]) -> str:
    return f"{_they_are(names)} as good to within {margin_of(ranking)}"


def _too_small_to_matter(ranking: Ranking, names: list[str]) -> str:
    amount = f"{'only' if len(names) == 1 else 'at most'} {gap(ranking, names[-1])}"
    return f"{_they_are(names)} {amount} behind, which is within the margin of {margin_of(ranking)}"


def _behind(ranking: Ranking) -> list[str]:
    others = ranking.behind_another()
    names = [name for name in ranking.named(BEHIND) if name not in others]
    clauses = []
    if names:
        interval = f" ({span(ranking, names[0])})" if len(names) == 1 else ""
        clauses.append(f"{_they_are(names)} clearly behind, by {_gaps(ranking, names)}{interval}")
    if others:
        ahead = _some(list(dict.fromkeys(others.values())), "or")
        clauses.append(f"{_they_are(list(others))} clearly behind {ahead}")
    return clauses


def _behind_as_trained(ranking: Ranking, names: list[str]) -> str:
    return f"{_they_are(names)} {_gaps(ranking, names)} behind, though other seeds might do better"


def _gaps(ranking: Ranking, names: list[str]) -> str:
    gaps = [gap(ranking, name) for name in names]
    return listed(gaps, "and") if len(names) <= 3 else f"between {gaps[0]} and {gaps[-1]}"


def _what_the_mean_hides(ranking: Ranking) -> str | None:
    """That a rival wins most episodes, or else that one has the milder tail."""
    rivals, worst = ranking.standings[1:], f"its worst {TAIL:.0%} of episodes"
    notable = max(ranking.margin, NOTABLE)
    riskier = rivals["tail"] > notable
    winners = rivals["wins"][
        (rivals["wins"] >= MOSTLY) & (riskier | (rivals["standing"] != AS_GOOD))
    ]
    if len(winners):
        name = winners.idxmax()
        how = f": {worst} were {tail_gap(ranking, name)} worse" if riskier[name] else ""
        return (
            f"{name} beat {ranking.best} in {winners[name]:.0%} of the episodes, but lost more in "
            f"the others{how}"
        )
    if len(safer := rivals.index[rivals["tail"] < -notable]):
        better = tail_gap(ranking, safer[0]).removeprefix("-")
        return f"{safer[0]} was safer than {ranking.best}: {worst} were {better} better"
    return None


def _they_are(names: list[str]) -> str:
    return f"{_some(names, 'and')} {'is' if len(names) == 1 else 'are'}"


def _some(names: list[str], last: str) -> str:
    if len(names) > MOST_NAMES:
        names = [*names[: MOST_NAMES - 1], f"{len(names) - MOST_NAMES + 1} others"]
    return listed(names, last)


def percent(share: float) -> str:
    """Two significant digits, or whole percents."""
    if not np.isfinite(share):
        return MISSING
    size = float(f"{100 * abs(share):.2g}")
    digits = 1 - math.floor(math.log10(size)) if 0 < size < 10 else 0
    return f"{100 * share + 0.0:,.{digits}f}%" if digits < 8 else "0%"


def margin_of(ranking: Ranking) -> str:
    """The margin, as an amount too where the totals have both signs."""
    share = f"{100 * ranking.margin:g}%"
    if ranking.in_percent or not ranking.size:
        return share
    return f"{figure(ranking.margin * ranking.size)} ({share} of a typical total)"


def gap(ranking: Ranking, name: str) -> str:
    lead = ranking.leads.loc[name]
    return percent(lead["share"]) if ranking.in_percent else figure(lead["lead"])


def tail_gap(ranking: Ranking, name: str) -> str:
    share = ranking.standings.loc[name, "tail"]
    return percent(share) if ranking.in_percent else figure(ranking.tails[name])


def span(ranking: Ranking, name: str) -> str:
    lead = ranking.leads.loc[name]
    if not np.isfinite(lead["low"]):
        return "unknown"
    if ranking.in_percent:
        return f"{percent(lead['share_low'])} to {percent(lead['share_high'])}"
    return f"{figure(lead['low'])} to {figure(lead['high'])}"


def standings_table(ranking: Ranking) -> pd.DataFrame:
    standings, rivals = ranking.standings, ranking.standings[1:]
    named = {name: f"{BEHIND} {other}" for name, other in ranking.behind_another().items()}
    named |= dict.fromkeys(ranking.behind_as_trained(), f"{BEHIND} as trained")
    columns = {
        "standing": standings["standing"].to_dict() | named,
        "could be best": standings["could_be_best"].map({True: "yes", False: "no"}),
        "behind by": {name: gap(ranking, name) for name in rivals.index},
        "95% interval": {name: span(ranking, name) for name in rivals.index},
        "tail behind": {name: tail_gap(ranking, name) for name in rivals.index},
        "wins": rivals["wins"].map("{:.0%}".format),
    }
    if len(needed := rivals["paths_needed"].dropna()):
        columns["paths needed"] = needed.map(
            lambda count: f"{count:,.0f}" if count < np.inf else "more seeds"
        )
    return pd.DataFrame(columns, index=standings.index).fillna(MISSING)
