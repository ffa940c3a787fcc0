"""A report as one page of HTML that needs no other file, no network and no script."""

from typing import Any

import jinja2
import numpy as np
import pandas as pd

from sddpgym.evaluation import charts, text
from sddpgym.evaluation.measures import MEANINGS, Details
from sddpgym.evaluation.scoring import HINDSIGHT, Run
from sddpgym.evaluation.statistics import TAIL

MOST_STATES = 4


def render(report: Any, details: Details, *, standalone: bool) -> str:
    """The whole document for a `Report`, or only its body for a notebook."""
    ranked = text.ranked(report.table, report.maximizes)
    names = [name for name in ranked.index if name != HINDSIGHT]
    what = "total objective" if report.maximizes else "total cost"
    pairs = report.differences
    leads = pairs[pairs["better"] == names[0]]
    first = {name: details.runs[name][0] for name in names}
    bounded = {name: run for name, run in first.items() if _records(run, "lower", "upper")}
    learners = {
        name: details.runs[name]
        for name in names
        if all(_records(run, "steps", "validation") for run in details.runs[name])
    }
    totals = {name: details.episodes[name] for name in ranked.index}
    with charts.drawing():
        pictures = {
            "leads": len(leads) and charts.as_uri(charts.leads(leads)),
            "totals": charts.as_uri(charts.distributions(totals, what)),
            "bounds": bounded and charts.as_uri(charts.convergence(bounded)),
            "learning": learners and charts.as_uri(charts.learning(learners, what)),
        }
        fans = [
            (state, charts.as_uri(charts.fans(state, names)))
            for state in details.fans[:MOST_STATES]
        ]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["printable"] = text.printable
    return templates.get_template("page.html").render(
        standalone=standalone,
        report=report,
        what=what,
        best=names[0],
        headline=text.verdict(report.table, pairs, report.maximizes)[0],
        warnings=text.warnings(report.failures, report.cautions),
        leads=_pairs(leads).drop(columns="policy"),
        pairs=_pairs(pairs),
        tables=[frame.reset_index() for frame in text.tables(ranked, details.measures)],
        tail=f"{TAIL:.0%}",
        meanings={name.replace("_", " "): MEANINGS[name] for name in details.measures},
        pictures=pictures,
        bounds=_bounds(bounded),
        one_bound=not all(map(_final_bounds, bounded.values())),
        fans=fans,
        states_left_out=[state.state for state in details.fans[MOST_STATES:]],
        provenance={
            title: {key: _lines(value) for key, value in part.items() if value is not None}
            for title, part in report.provenance.items()
        },
        runs=_runs(report.runs),
    )


def _records(run: Run, *columns: str) -> bool:
    return run.history is not None and set(columns) <= set(run.history)


def _pairs(pairs: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (
            pair.better,
            pair.worse,
            text.figure(pair.lead),
            text.interval(pair.low, pair.high),
            f"{pair.wins:.0%}",
            "clear lead" if pair.clear else text.judgement(pair.clear),
        )
        for pair in pairs.itertuples()
    ]
    columns = ["policy", "against", "ahead by", "95% interval", "episodes won", "verdict"]
    return pd.DataFrame(rows, columns=columns)


def _final_bounds(run: Run) -> dict[str, Any] | None:
    """Both bounds, if they were asked for or training needed them."""
    assert run.history is not None
    last = run.history.iloc[-1][["lower", "upper"]]
    return run.bounds or (last.to_dict() if np.isfinite(last).all() else None)


def _bounds(runs: dict[str, Run]) -> pd.DataFrame:
    rows = [
        (
            name,
            text.figure(run.bounds["lower"]),
            text.figure(run.bounds["upper"]),
            f"{run.bounds['gap']:.2%}",
            "yes" if run.bounds["certified"] else "no",
        )
        for name, run in runs.items()
        if run.bounds
    ]
    return pd.DataFrame(rows, columns=["policy", "lower", "upper", "gap", "certified"])


def _runs(runs: pd.DataFrame) -> pd.DataFrame:
    shown = runs[["policy", "round"]].assign(
        seed=runs["seed"].map(lambda seed: text.MISSING if pd.isna(seed) else f"{seed:.0f}"),
        mean=runs["mean"].map(text.figure),
        settings=runs["settings"].map(lambda settings: "; ".join(_lines(settings))),
    )
    return shown.astype(str)


def _lines(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}: {item}" for key, item in value.items()]
    return [str(value)]
