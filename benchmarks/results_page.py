"""The tables of the reference comparison in Markdown, and its verdicts as text."""

from collections.abc import Callable, Iterable

import numpy as np
from results_protocol import METHODS, ONE_YEAR
from results_totals import Match

from sddpgym.evaluation import verdict
from sddpgym.evaluation.ranking import AS_GOOD, UNDECIDED, Ranking
from sddpgym.evaluation.text import figure

BEGIN, END = "<!-- benchmarks/results.py writes from here. -->", "<!-- It writes up to here. -->"
OVERRUN = 1.25
MARKS = {AS_GOOD: "≈ ", UNDECIDED: "? "}
ONE_YEAR_NOTE = "¹ This trainer refuses a cycle, so its policy plans one year at a time."
GAPS_NOTE = "This is how far each mean is behind the best, with its 95% interval:"

Ranked = list[tuple[Match, Ranking]]


def tables(matches: list[Match]) -> str:
    """The means for each budget, the longest first, and for that one the gaps too."""
    budgets = sorted({match.budget for match in matches}, key=lambda each: -each.seconds)
    parts = []
    for budget in budgets:
        ranked = [(match, match.ranking()) for match in matches if match.budget == budget]
        parts += [f"### With {budget.seconds:g} seconds", _means(ranked)]
        if budget == budgets[0]:
            parts += [GAPS_NOTE, _table(ranked, [each.case.title for each, _ in ranked], _gap)]
    return "\n\n".join([*parts, _effort(matches) + _overruns(matches)])


def _effort(matches: list[Match]) -> str:
    """A second buys more on some processors than on others, so it says which ran what."""
    runs = [run for match in matches for run in match.all_runs]
    hours = sum(run["cpu_seconds"] for run in runs) / 3600
    by_processor: dict[str, list[str]] = {}
    for match in matches:
        named = " and ".join(sorted({run["processor"] for run in match.all_runs}))
        column = f"{match.case.title} with {match.budget.seconds:g} s"
        by_processor.setdefault(named, []).append(column)
    usual, *others = sorted(by_processor, key=lambda named: -len(by_processor[named]))
    exceptions = "".join(
        f" These columns ran on {named}: {'; '.join(by_processor[named])}." for named in others
    )
    where = f", most of the columns on {usual}" if others else f" on {usual}"
    return f"These are {len(runs):,} runs, which took {hours:.1f} CPU hours{where}.{exceptions}"


def _overruns(matches: list[Match]) -> str:
    late = [
        f"{_text(method)} ({match.case.title}, {longest:.0f} s for {match.budget.seconds:g})"
        for match in matches
        for method, runs in match.runs.items()
        if (longest := max(run["seconds"] for run in runs)) > OVERRUN * match.budget.seconds
    ]
    words = "\nA trainer finishes the iteration that it is in, so these took longer than allowed"
    return f"{words}: {', '.join(late)}." if late else ""


def _row(first: str, cells: Iterable[str]) -> str:
    return f"| {first} | {' | '.join(cells)} |"


def _table(ranked: Ranked, titles: list[str], cell: Callable[[Match, Ranking, str], str]) -> str:
    """A row for each method, and a column for each match."""
    rows = [_row("Method", titles), "|---" + "|--:" * len(ranked) + "|"]
    for method in dict.fromkeys(method for match, _ in ranked for method in match.runs):
        cells = (
            cell(m, ranking, method) if method in m.runs else "not run" for m, ranking in ranked
        )
        rows.append(_row(_text(method), cells))
    return "\n".join(rows)


def _means(ranked: Ranked) -> str:
    matches = [match for match, _ in ranked]
    titles = [f"{m.case.title}<br>{m.case.measure} {'↑' if m.sign < 0 else '↓'}" for m in matches]
    return "\n".join(
        [
            _table(ranked, titles, _mean),
            _row("Hindsight", (figure(np.mean(each.test["hindsight"])) for each in matches)),
            _row("Test paths", (str(sum(each.test["rounds"])) for each in matches)),
            *(["", ONE_YEAR_NOTE] if any(each.case.cyclic for each in matches) else []),
        ]
    )


def _text(name: str) -> str:
    return "".join("\\" + each if each in "\\|*_<[`" else each for each in name)


def _mean(match: Match, ranking: Ranking, method: str) -> str:
    mean = figure(match.totals(method).mean())
    note = " ¹" if match.case.cyclic and method in ONE_YEAR else ""
    if method == ranking.best:
        return f"**{mean}**{note}"
    if method in ranking.behind_as_trained():
        return f"† {mean}{note}"
    if method in ranking.behind_another():
        return f"‡ {mean}{note}"
    return MARKS.get(ranking.standings["standing"][method], "") + mean + note


def _gap(match: Match, ranking: Ranking, method: str) -> str:
    if method == ranking.best:
        return "**best**"
    return f"{verdict.gap(ranking, method)} ({verdict.span(ranking, method)})"


def verdicts(match: Match) -> str:
    ranking = match.ranking()
    mean = match.totals(ranking.best).mean()
    added = [runs for method, runs in match.runs.items() if method not in METHODS]
    # A method's runs tend to raise the same doubts, so the first that has any speaks for all.
    doubts = (next((run["cautions"] for run in runs if run["cautions"]), ()) for runs in added)
    cautions = [caution for each in doubts for caution in each]
    return "\n".join(
        [
            f"{match.case.title}, {match.budget.seconds:g} s",
            *verdict.sentences(ranking, mean, match.sign < 0, all_finished=True),
            verdict.standings_table(ranking).to_string(),
            *(f"Warning: {caution}" for caution in cautions),
        ]
    )


def with_tables(page: str, matches: list[Match]) -> str:
    head, tail = page[: page.index(BEGIN)], page[page.index(END) :]
    return f"{head}{BEGIN}\n\n{tables(matches)}\n\n{tail}"
