"""The pictures of the reference comparison. Both show regret as a multiple of the best one's."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator
from results_protocol import FAMILIES
from results_totals import Match

from sddpgym.training.snapshots import FIRST_SHARE

COLOURS = {"cuts": "#3f83c8", "networks": "#e68a3c", "baselines": "#a9b0b8", "yours": "#3a9a68"}
MARKERS = "os^vDP*X"
LONGEST = 3.0


def family_of(method: str) -> str:
    return next((name for name, family in FAMILIES.items() if method in family), "yours")


def standings(matches: list[Match]) -> Figure:
    """Bars for each case's longest budget, and dots for its shortest."""
    by_case = {}
    for match in sorted(matches, key=lambda each: each.budget.seconds):
        by_case.setdefault(match.case, []).append(match)
    cases = list(dict.fromkeys(match.case for match in matches))
    methods = list(dict.fromkeys(method for match in matches for method in match.runs))
    figure = Figure((2 + 1.7 * max(len(cases), 4), 4.6), layout="constrained")
    panels = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
    for axes, case in zip(panels, cases, strict=True):
        _bars(axes, methods, *by_case[case][::-1])
    panels[0].set_yticks(range(len(methods)), methods, parse_math=False)
    panels[0].set_ylim(len(methods) - 0.4, -0.6)
    shown = dict.fromkeys(map(family_of, methods))
    handles = [Patch(color=COLOURS[name], label=name) for name in shown]
    seconds = sorted({match.budget.seconds for match in matches})
    if len(seconds) > 1:
        handles.append(Line2D([], [], label=f"after {seconds[0]:g} s", **_DOT))
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    figure.supxlabel(
        f"Held-out regret against hindsight after up to {seconds[-1]:g} s of training, as a "
        "multiple of the best one's. Shorter is better.\n"
        "Lines are paired 95% intervals: one that reaches 1× means no clear difference.",
        fontsize=10,
    )
    return figure


_DOT = {"marker": "o", "markersize": 3.5, "color": "black", "mfc": "white", "linestyle": ""}


def _bars(axes, methods: list[str], match: Match, shorter: Match | None = None) -> None:
    ranking = match.ranking()
    least = match.regret(match.totals(ranking.best).mean())
    for method in match.runs:
        row, multiple = methods.index(method), match.regret(match.totals(method).mean()) / least
        reach = min(multiple, LONGEST)
        # A bar that is cut off ends in a point.
        tip = reach + 0.15 * (multiple > LONGEST)
        heights = row + np.array([-1, -1, 0, 1, 1]) * 0.35
        axes.fill([0, reach, tip, reach, 0], heights, color=COLOURS[family_of(method)], lw=0)
        if method != ranking.best:
            lead = ranking.leads.loc[method]
            ends = np.clip(1 + np.array([lead["low"], lead["high"]]) / least, 0, LONGEST)
            axes.plot(ends, [row, row], color="black", linewidth=0.9, solid_capstyle="butt")
        if shorter and method in shorter.runs:
            earlier = match.regret(shorter.totals(method).mean()) / least
            axes.plot(min(earlier, LONGEST), row, **_DOT)
        best = method == ranking.best
        label = "best" if best else f"{multiple:.{2 if multiple < 10 else 0}f}"
        weight = "bold" if best else "normal"
        axes.text(LONGEST + 0.25, row, label, va="center", fontsize=8, weight=weight)
    axes.axvline(1, color="black", linewidth=0.6)
    axes.set_title(match.case.title, fontsize=11)
    axes.set_xlim(0, 1.35 * LONGEST)
    axes.set_xticks(range(int(LONGEST) + 1), ["0", *(f"{k + 1}×" for k in range(int(LONGEST)))])
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines["bottom"].set_bounds(0, LONGEST)
    axes.tick_params(axis="y", length=0)


def curves(matches: list[Match]) -> Figure:
    """Regret against training time, from the runs of the long budget."""
    rows = math.ceil(len(matches) / 3)
    figure = Figure((11, 0.9 + 3 * rows), layout="constrained")
    handles = {}
    for k, match in enumerate(matches):
        axes = figure.add_subplot(rows, 3, k + 1)
        least = match.regret(match.totals(match.ranking().best).mean())
        for method in match.runs:
            if (family := family_of(method)) != "baselines":
                seconds, means = np.transpose(match.curve(method))
                # A trainer that has stopped before the axis begins is shown at its start.
                seconds = np.maximum(seconds, FIRST_SHARE * match.budget.seconds)
                marker = MARKERS[FAMILIES[family].index(method)] if family in FAMILIES else "o"
                style = {"color": COLOURS[family], "marker": marker, "ms": 4.5, "lw": 0.9}
                (handles[method],) = axes.plot(seconds, match.regret(means) / least, **style)
        rule = min(FAMILIES["baselines"], key=lambda each: match.sign * match.totals(each).mean())
        level = match.regret(match.totals(rule).mean()) / least
        handles["Best baseline"] = axes.axhline(level, color="grey", linestyle="--", linewidth=0.9)
        axes.set(xscale="log", yscale="log", title=match.case.title)
        _ticks(axes, match.budget.seconds)
    legend = figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=7, frameon=False, fontsize=9
    )
    for label in legend.get_texts():
        label.set_parse_math(False)
    figure.supxlabel("Training time", fontsize=10)
    figure.supylabel("Held-out regret, as a multiple of the best one's", fontsize=10)
    return figure


def _ticks(axes, seconds: float) -> None:
    low, high = axes.get_ylim()
    high = min(high, 12)
    steps = (1, 1.02, 1.05, 1.1, 1.2) if high < 1.3 else (1, 1.25, 1.5, 2, 3, 5, 10)
    levels = [each for each in steps if each <= high]
    times = [seconds / part for part in (60, 12, 4, 1)]
    axes.set_yticks(levels, [f"{each:g}×" for each in levels])
    axes.set_xticks(times, [f"{each:.3g} s" for each in times])
    axes.set(ylim=(low, high), xlim=(seconds / 80, 1.3 * seconds))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_locator(NullLocator())
    axes.spines[["top", "right"]].set_visible(False)
