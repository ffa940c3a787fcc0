"""A ranking in two or three sentences, and as a table of text."""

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
    leads, undecided, close = ranking.leads, ranking.named(UNDECIDED), ranking.named(AS_GOOD)
    remedy = None
    if undecided:
        every = len(undecided) == len(leads) > 2
        others = f"any other policy{finished}" if every else _some(undecided, "or")
        headline += f", but there is no clear difference from {others}"
        remedy = _remedy(ranking)
    elif leads["clear"].all():
        others = f"every other policy{finished}" if len(leads) > 1 else leads.index[0]
        headline += f", and is clearly better than {others}"
    elif close:
        headline, close = f"{headline}, and {_as_good(ranking, close)}", []
    else:
        headline += ", and is the only one that could be the best"

    standings = [_as_good(ranking, close)] if close else []
    if ranking.named(BEHIND):
        standings.append(_behind(ranking))
    rest = [", and ".join(standings)] if standings else []
    if hidden := _what_the_mean_hides(ranking):
        rest.append(hidden)
    if remedy and len(rest) == 2:
        headline += f", for lack of data: {remedy}"
    elif remedy:
        rest.insert(0, f"That is too little data to say, and not a tie: {remedy}")
    elif not rest:
        rest.append("On the mean, it does not matter which of them is used")
    return [f"{sentence}." for sentence in (headline, *rest)]


def _remedy(ranking: Ranking) -> str:
    needed = ranking.standings["paths_needed"].dropna()
    counts, by_luck = needed[np.isfinite(needed)], list(needed.index[np.isinf(needed)])
    if needed.empty:
        return "it would take more trajectories"
    if counts.empty:
        return "it would take more seeds"
    about = " to ".join(dict.fromkeys(f"{count:,.0f}" for count in (counts.min(), counts.max())))
    seeds = f", and more seeds for {_some(by_luck, 'and')}" if by_luck else ""
    return f"it would take about {about} trajectories in place of {ranking.paths:,}{seeds}"


def _as_good(ranking: Ranking, names: list[str]) -> str:
    verb = "is" if len(names) == 1 else "are"
    return f"{_some(names, 'and')} {verb} as good to within {margin_of(ranking)}"


def _behind(ranking: Ranking) -> str:
    names = ranking.named(BEHIND)
    gaps = [gap(ranking, name) for name in names]
    if len(names) == 1:
        return f"{names[0]} is clearly behind, by {gaps[0]} ({span(ranking, names[0])})"
    amounts = listed(gaps, "and") if len(names) <= 3 else f"{gaps[0]} to {gaps[-1]}"
    return f"{_some(names, 'and')} are clearly behind, by {amounts}"


def _what_the_mean_hides(ranking: Ranking) -> str | None:
    """That a rival wins most episodes, or else that one has the milder tail."""
    rivals, worst = ranking.standings[1:], f"its worst {TAIL:.0%} of episodes"
    notable = max(ranking.margin, NOTABLE)
    winners = rivals[(rivals["wins"] >= MOSTLY) & (rivals["standing"] != AS_GOOD)]
    if len(winners):
        name = winners["wins"].idxmax()
        wins, tail = winners.loc[name, ["wins", "tail"]]
        how = f": {worst} were {percent(tail)} worse" if tail > notable else ""
        return (
            f"{name} beat {ranking.best} in {wins:.0%} of the episodes, but lost more in the "
            f"others{how}"
        )
    if len(safer := rivals["tail"][rivals["tail"] < -notable]):
        name, tail = safer.index[0], safer.iloc[0]
        return f"{name} was safer than {ranking.best}: {worst} were {percent(-tail)} better"
    return None


def _some(names: list[str], last: str) -> str:
    if len(names) > MOST_NAMES:
        names = [*names[: MOST_NAMES - 1], f"{len(names) - MOST_NAMES + 1} others"]
    return listed(names, last)


def percent(share: float) -> str:
    """Two significant digits, or whole percents, and nothing finer than 0.01%."""
    if not np.isfinite(share):
        return MISSING
    size = 100 * abs(share)
    digits = 0 if size >= 9.95 or size < 0.005 else 1 if size >= 0.995 else 2
    return f"{round(100 * share, digits) + 0.0:,.{digits}f}%"


def margin_of(ranking: Ranking) -> str:
    """The margin, as an amount too where the totals have both signs."""
    share = f"{100 * ranking.margin:g}%"
    if ranking.in_percent:
        return share
    return f"{figure(ranking.margin * ranking.size)} ({share} of a typical total)"


def gap(ranking: Ranking, name: str) -> str:
    lead = ranking.leads.loc[name]
    return percent(lead["share"]) if ranking.in_percent else figure(lead["lead"])


def span(ranking: Ranking, name: str) -> str:
    lead = ranking.leads.loc[name]
    if not np.isfinite(lead["low"]):
        return "unknown"
    if ranking.in_percent:
        return f"{percent(lead['share_low'])} to {percent(lead['share_high'])}"
    return f"{figure(lead['low'])} to {figure(lead['high'])}"


def standings_table(ranking: Ranking) -> pd.DataFrame:
    standings, rivals = ranking.standings, ranking.standings[1:]
    signs = np.where(rivals["tail"] >= 5e-5, "+", "")
    columns = {
        "standing": standings["standing"],
        "could be best": standings["could_be_best"].map({True: "yes", False: "no"}),
        "behind by": {name: gap(ranking, name) for name in rivals.index},
        "95% interval": {name: span(ranking, name) for name in rivals.index},
        "wins": rivals["wins"].map("{:.0%}".format),
        f"worst {TAIL:.0%}": signs + rivals["tail"].map(percent),
    }
    if len(needed := rivals["paths_needed"].dropna()):
        columns["settled by"] = needed.map(
            lambda count: f"{count:,.0f} paths" if count < np.inf else "more seeds"
        )
    return pd.DataFrame(columns, index=standings.index).fillna(MISSING)
