"""The charts of a report's page.

Each row or panel is labelled with its policy's name, so colours need no legend.
"""

import base64
import io
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from sddpgym.evaluation import text
from sddpgym.evaluation.ranking import AS_GOOD, BEHIND, BEST, UNDECIDED, Ranking
from sddpgym.evaluation.scoring import HINDSIGHT, Run
from sddpgym.evaluation.statistics import Fans
from sddpgym.model import Floats

BLUE, ORANGE, GREEN, GREY = "#1f63a8", "#c8590a", "#22794a", "#7b838c"
STANDING_COLOURS = {BEST: GREEN, AS_GOOD: GREEN, UNDECIDED: ORANGE, BEHIND: BLUE}
INCHES = 9.2
LONGEST_LABEL, MOST_DOTS = 26, 300
STYLE: dict[str, Any] = {
    "axes.edgecolor": GREY,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    # The browser sets the text, so that a name in any script is legible.
    "svg.fonttype": "none",
    "svg.hashsalt": "sddpgym",
    "text.parse_math": False,
}


def as_uri(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"


def ranking_chart(ranking: Ranking) -> Figure:
    """How far each policy is behind the best, with its interval, the margin and the ties."""
    standings, unit = ranking.standings, "%" if ranking.in_percent else ""
    figure, axes = _rows(list(standings.index), f"behind {_label(ranking.best)}")
    if ranking.in_percent:
        gaps, margin = 100 * standings[["low", "behind", "high"]], 100 * ranking.margin
    else:
        gaps = ranking.leads[["low", "lead", "high"]].reindex(standings.index)
        margin = ranking.margin * ranking.size
    gaps.iloc[0, 1] = 0.0
    axes.axvspan(-margin, margin, color=GREEN, alpha=0.15, linewidth=0)
    axes.axvline(0, color="black", linewidth=0.8)
    for row, (standing, (low, gap, high)) in enumerate(
        zip(standings["standing"], gaps.to_numpy(), strict=True)
    ):
        colour = STANDING_COLOURS[standing]
        axes.plot([low, high], [row, row], color=colour, linewidth=2)
        axes.plot(gap, row, "o", color=colour, mfc="white" if low <= 0 else colour)
        beside = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
        axes.annotate(standing, (1, row), (8, 0), color=colour, va="center", **beside)
    for lane, tie in enumerate(ranking.ties()):
        shift = ScaledTranslation(0.85 + 0.09 * lane, 0, figure.dpi_scale_trans)
        bar = {"transform": axes.get_yaxis_transform() + shift, "clip_on": False, "linewidth": 3}
        axes.plot([1, 1], [tie[0] - 0.2, tie[-1] + 0.2], color=GREY, scalex=False, **bar)

    axes.use_sticky_edges = False
    reaches = gaps.abs().max(axis=1).to_numpy()
    if _spans_decades(reaches := reaches[np.isfinite(reaches) & (reaches > 0)].clip(min=margin)):
        # One policy far behind would shrink the close calls to dots.
        linear = 10 ** math.ceil(math.log10(reaches.min()))
        axes.set_xscale("symlog", linthresh=linear)
        axes.set_xlabel(f"{axes.get_xlabel()} (logarithmic beyond {_tick(linear, 0)}{unit})")
    axes.xaxis.set_major_formatter(lambda value, place: _tick(value, place) + unit)
    axes.autoscale_view(scaley=False)
    return figure


def totals_chart(episodes: Mapping[str, Floats], what: str) -> Figure:
    """Each policy's totals as dots, under a box of their quartiles, with their mean."""
    figure, axes = _rows(list(episodes), what)
    finite = {name: each[np.isfinite(each)] for name, each in episodes.items()}
    for row, (name, totals) in enumerate(finite.items()):
        if not len(totals):
            continue
        colour = GREY if name == HINDSIGHT else BLUE
        # Evenly spaced ranks keep the shape and both extremes.
        ranks = np.linspace(0, len(totals) - 1, min(len(totals), MOST_DOTS)).round().astype(int)
        jitter = np.random.default_rng(0).uniform(-0.22, 0.22, len(ranks))
        axes.plot(np.sort(totals)[ranks], row + jitter, ".", color=colour, alpha=0.4, mew=0)
        low, median, high = np.quantile(totals, [0.25, 0.5, 0.75])
        axes.barh(row, high - low, 0.6, low, fill=False, edgecolor=colour, linewidth=0.8)
        axes.vlines(median, row - 0.3, row + 0.3, color=colour)
        axes.plot(totals.mean(), row, "D", color="black", markersize=4.5)
    axes.use_sticky_edges = False
    if _spans_decades(np.concatenate(list(finite.values()))):
        axes.set(xscale="log", xlabel=f"{what} (logarithmic scale)")
        _number(axes.xaxis)
    return figure


def bounds_chart(runs: Mapping[str, Run]) -> Figure:
    """Both bounds of each cut policy, as far as they are known."""
    figure, panels = _panels(list(runs), "iteration")
    for axes, run in zip(panels, runs.values(), strict=True):
        assert run.history is not None
        bounds = run.history[["upper", "lower"]].copy()
        if run.bounds:
            bounds.iloc[-1] = [run.bounds[side] for side in bounds]
        bounds = bounds.replace([np.inf, -np.inf], np.nan).dropna(axis=1, how="all")
        for side, values in bounds.items():
            colour = {"upper": ORANGE, "lower": BLUE}[side]
            shape = {"drawstyle": "steps-post", "marker": "o", "markersize": 3, "markevery": [-1]}
            axes.plot(values, color=colour, label=f"{side} bound", **shape)
        # The first bounds are so loose that they would flatten all the others.
        later = bounds.iloc[len(bounds) // 10 :]
        low, high = later.min(axis=None), later.max(axis=None)
        if high - low > 1e-6 * abs(high):
            axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    sides = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(handles=list(sides.values()), loc="outside upper left", ncols=2)
    return figure


def learning_chart(runs: Mapping[str, list[Run]], what: str) -> Figure:
    """Each training's mean on its validation paths, with a dot on the checkpoint that was kept."""
    figure, panels = _panels(list(runs), "steps")
    figure.supylabel(f"mean {what} in validation", fontsize=9)
    for axes, own in zip(panels, runs.values(), strict=True):
        curves = []
        for run in own:
            assert run.history is not None
            curves.append(curve := run.history.set_index("steps")["validation"])
            axes.plot(curve, color=BLUE, linewidth=1.2, alpha=max(len(own) ** -0.5, 0.4))
            kept = curve[curve.index == run.settings.get("best_steps")]
            axes.plot(kept, "o", color=ORANGE, markersize=4, zorder=3)
        if _spans_decades(np.concatenate(curves)):
            axes.set_yscale("log")
            _number(axes.yaxis)
    return figure


def curves_chart(curves: pd.DataFrame, ranked: list[str], what: str) -> Figure:
    """Each trained policy's held-out mean by training time, among the others, on one scale."""
    lines = {name: curves[curves["policy"] == name] for name in ranked}
    best = lines[ranked[0]]["mean"].iloc[-1]
    lines = {name: line for name, line in lines.items() if len(line) > 1}
    drawn = pd.concat(lines.values())
    figure, panels = _panels(list(lines), "seconds of training")
    figure.supylabel(f"mean {what}, held out", fontsize=9)
    # The first policies can be so poor that they would flatten all the others.
    shown = np.concatenate([[best], *(line["mean"].iloc[-3:] for line in lines.values())])
    reach = np.ptp(shown) or abs(best) or 1.0
    limits = np.clip(
        [drawn["mean"].min(), drawn["mean"].max()], shown.min() - reach, shown.max() + reach
    )
    low, high = min(limits[0], best), max(limits[1], best)
    for axes, own in zip(panels, lines.values(), strict=True):
        for line in lines.values():
            axes.plot(line["seconds"], line["mean"], color=GREY, alpha=0.35, linewidth=0.8)
        axes.axhline(best, color=GREEN, linestyle="--", linewidth=0.8)
        axes.plot(own["seconds"], own["mean"], "o-", color=BLUE, markersize=3)
        axes.set(xscale="log", ylim=(low - 0.05 * reach, high + 0.05 * reach))
        _number(axes.xaxis)
    return figure


def cycles_chart(episodes: Mapping[str, Floats], what: str) -> Figure:
    """Each policy's totals (seeds, cycles) in the order of a backtest, among the others."""
    episodes = {name: totals.mean(axis=0) for name, totals in episodes.items()}
    names = [name for name in episodes if name != HINDSIGHT]
    figure, panels = _panels(names, "cycle")
    figure.supylabel(what, fontsize=9)
    cycles = np.arange(len(episodes[names[0]]))
    for axes, own in zip(panels, names, strict=True):
        for name in names:
            axes.plot(cycles, episodes[name], color=GREY, alpha=0.35, linewidth=0.8)
        axes.plot(cycles, episodes[own], ".-", color=BLUE, linewidth=1, markersize=3)
    return figure


def fan_chart(state: Fans, names: list[str], along: str = "stages played") -> Figure:
    """A row for each policy and a column for each entry, on one scale down a column."""
    height, columns = 0.75 + 1.05 * len(names), len(state.entries)
    figure = Figure((INCHES, height))
    # A layout engine would take longer over this many panels than everything else in the report.
    right = min(0.19 + 0.3 * columns, 0.99)
    margins = {"left": 0.19, "right": right, "bottom": 0.45 / height, "top": 1 - 0.3 / height}
    figure.subplots_adjust(**margins, hspace=0.2, wspace=0.35)
    grid = figure.subplots(len(names), columns, sharex=True, sharey="col", squeeze=False)
    for row, name in zip(grid, names, strict=True):
        for axes, bands in zip(row, state.quantiles[name].transpose(2, 0, 1), strict=True):
            for outer, shade in ((0, 0.15), (1, 0.3)):
                edges = bands[outer], bands[-1 - outer]
                axes.fill_between(range(bands.shape[1]), *edges, color=BLUE, alpha=shade, lw=0)
            axes.plot(bands[2], color=BLUE, linewidth=1.3)
        box = row[0].get_position()
        figure.text(
            0, box.y0 + box.height / 2, textwrap.fill(_label(name), 14), va="center", fontsize=10
        )
    for top, bottom, entry in zip(grid[0], grid[-1], state.entries, strict=True):
        top.set_title(_label(entry), y=1)
        _number(top.yaxis, ticks=3)
        _number(bottom.xaxis, ticks=4, integer=True)
        bottom.set(xlabel=along, xmargin=0)
    return figure


def _rows(names: list[str], what: str) -> tuple[Figure, Any]:
    figure = Figure((INCHES, 0.7 + 0.38 * len(names)), layout="constrained")
    axes = figure.subplots()
    axes.set_yticks(range(len(names)), map(_label, names), fontsize=10)
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=what)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x", color="#e6e9ec")
    axes.set_axisbelow(True)
    _number(axes.xaxis, ticks=8)
    return figure, axes


def _panels(names: list[str], along: str) -> tuple[Figure, list[Any]]:
    across = 2 if len(names) in (1, 2, 4) else 3
    down = math.ceil(len(names) / across)
    figure = Figure((INCHES, 2.4 * down), layout="constrained")
    grid = figure.add_gridspec(down, across)
    panels = [figure.add_subplot(grid[k]) for k in range(len(names))]
    for axes, name in zip(panels, names, strict=True):
        axes.set(title=_label(name), xlabel=along)
        _number(axes.xaxis, ticks=4, integer=True)
        _number(axes.yaxis, ticks=4)
    return figure, panels


def _number(axis: Any, ticks: int = 0, integer: bool = False) -> None:
    """Labels the ticks with whole values, since a common factor in the corner is easily missed."""
    if ticks:
        least = 1 if integer else 2
        axis.set_major_locator(
            ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=least)
        )
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(_tick)


def _tick(value: float, _place: int) -> str:
    for size, unit in ((1e6, "M"), (1e3, "k")):
        # 1,150.06 reads better than 1.15006k.
        if max(size, 1e4) <= abs(value) < 1e5 * size:
            return f"{value / size:,.7g}{unit}"
    return f"{value + 0.0:,.7g}"


def _spans_decades(values: Floats) -> bool:
    return bool(values.size and values.min() > 0 and values.max() > 20 * values.min())


def _label(name: str) -> str:
    name = text.printable(name)
    half = LONGEST_LABEL // 2
    return name if len(name) <= LONGEST_LABEL else f"{name[:half]}…{name[1 - half :]}"
