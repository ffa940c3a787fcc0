"""A report as one page of HTML that needs no other file, no network and no script."""

import textwrap
import warnings
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib import style

from sddpgym.evaluation import charts, text, verdict
from sddpgym.evaluation.charts import as_uri
from sddpgym.evaluation.ranking import TAIL, Ranking
from sddpgym.evaluation.scoring import HINDSIGHT, Run
from sddpgym.evaluation.statistics import MEANINGS, Details, Fans

MOST_STATES = 4


def render(
    details: Details,
    *,
    table: pd.DataFrame,
    ranking: Ranking,
    sentences: list[str],
    runs: pd.DataFrame,
    curves: pd.DataFrame,
    by_time: pd.DataFrame | None,
    maximizes: bool,
    alerts: list[str],
    assumed: list[str],
    notes: list[str],
    provenance: dict[str, dict[str, Any]],
    standalone: bool,
) -> str:
    """The page for these parts of a `Report`: a whole document, or only its body for a notebook."""
    ranked = text.ranked(table, maximizes)
    names = [name for name in ranked.index if name != HINDSIGHT]
    what = "total objective" if maximizes else "total cost"
    first = {name: details.runs[name][0] for name in names}
    bounded = {name: run for name, run in first.items() if run.records("lower", "upper")}
    learners = {
        name: details.runs[name]
        for name in names
        if all(run.records("steps", "validation") for run in details.runs[name])
    }
    totals = {name: details.episodes[name] for name in ranked.index}
    # The charts look the same whatever the user's own matplotlib settings.
    with style.context(["default", charts.STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        pictures = {
            "ranking": len(names) > 1 and as_uri(charts.ranking_chart(ranking)),
            "totals": as_uri(charts.totals_chart(totals, what)),
            "cycles": "left_over" in details.measures and as_uri(charts.cycles_chart(totals, what)),
            "curves": curves["policy"].duplicated().any()
            and as_uri(charts.curves_chart(curves, names, what)),
            "bounds": bounded and as_uri(charts.bounds_chart(bounded)),
            "learning": learners and as_uri(charts.learning_chart(learners, what)),
        }
        fans = [
            (state, as_uri(charts.fan_chart(state, names)))
            for state in map(Fans.shown, details.fans[:MOST_STATES])
        ]
        prices = [
            (
                each,
                as_uri(charts.fan_chart(each, [k for k in names if k in each.quantiles], "stage")),
            )
            for each in map(Fans.shown, details.prices[:MOST_STATES])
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
        environment=provenance["environment"],
        maximizes=maximizes,
        assumed=[line.strip() for each in assumed for line in each.split("\n")],
        notes=notes,
        any_violations=table["violations"].any(),
        what=what,
        best=ranking.best,
        sentences=sentences,
        margin=verdict.margin_of(ranking),
        warnings=alerts,
        standings=verdict.standings_table(ranking).reset_index() if len(names) > 1 else None,
        pairs=_pairs_table(ranking.pairs),
        tables=[frame.reset_index() for frame in text.tables(ranked, details.measures)],
        tail=f"{TAIL:.0%}",
        meanings={name.replace("_", " "): MEANINGS[name] for name in details.measures},
        pictures=pictures,
        by_time=None if by_time is None else by_time.rename_axis("policy").reset_index(),
        bounds=_bounds_table(bounded),
        one_bound=not all(map(_has_both_bounds, bounded.values())),
        fans=fans,
        prices=prices,
        states_left_out=[state.state for state in details.fans[MOST_STATES:]],
        provenance={
            title: {key: _lines(value) for key, value in part.items() if value is not None}
            for title, part in provenance.items()
        },
        runs=_runs_table(runs),
    )


def _pairs_table(pairs: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (
            pair.better,
            pair.worse,
            text.figure(pair.lead),
            text.interval(pair.low, pair.high),
            f"{pair.wins:.0%}",
            "clear lead" if pair.clear else "no clear difference",
        )
        for pair in pairs.itertuples()
    ]
    columns = ["policy", "against", "ahead by", "95% interval", "episodes won", "verdict"]
    return pd.DataFrame(rows, columns=columns)


def _has_both_bounds(run: Run) -> bool:
    assert run.history is not None
    return bool(run.bounds or np.isfinite(run.history.iloc[-1][["lower", "upper"]]).all())


def _bounds_table(runs: dict[str, Run]) -> pd.DataFrame:
    rows = [
        (
            name,
            text.figure(run.bounds["lower"]),
            text.figure(run.bounds["upper"]),
            f"{run.bounds['gap']:.2%}",
            _certified(run.bounds),
        )
        for name, run in runs.items()
        if run.bounds
    ]
    return pd.DataFrame(rows, columns=["policy", "lower", "upper", "gap", "certified"])


def _certified(bounds: dict[str, Any]) -> str:
    if "holds_for" in bounds:
        return f"no: it is on {bounds['holds_for']}"
    return "yes" if bounds["certified"] else "no"


def _runs_table(runs: pd.DataFrame) -> pd.DataFrame:
    shown = runs[["policy", "round"]].assign(
        seed=runs["seed"].map(lambda seed: text.MISSING if pd.isna(seed) else f"{seed:.0f}"),
        mean=runs["mean"].map(text.figure),
        settings=runs["settings"].map(_settings),
    )
    return shown.astype(str)


def _settings(settings: dict[str, Any]) -> str:
    # A fitted model can run to pages.
    return "; ".join(textwrap.shorten(line, 300, placeholder=" …") for line in _lines(settings))


def _lines(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}: {item}" for key, item in value.items()]
    return [str(value)]
