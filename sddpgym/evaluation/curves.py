"""Held-out totals against training time, and which policies were still improving at the end."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sddpgym.envs.dynamics import Dynamics
from sddpgym.evaluation.ranking import Ranking
from sddpgym.evaluation.scoring import Run, played
from sddpgym.evaluation.text import duration, figure, listed
from sddpgym.model import Floats
from sddpgym.policies.base import BasePolicy
from sddpgym.training.parallel.workers import Failure, attempt
from sddpgym.training.snapshots import marks

# An agent is still improving if this last share of its steps gained more than the margin.
LAST_STRETCH = 1 / 3
# A cut policy is far from converged if that share of its iterations moved its bound by this share.
STILL_RISING = 0.03


def with_curve(
    run: Run, earlier: list[tuple[float, BasePolicy]], dynamics: Dynamics, paths: Floats
) -> Run:
    """`run` with the mean totals of its `earlier` policies. One that fails is left out."""
    points = []
    for seconds, policy in earlier:
        found = attempt(partial(played, policy, dynamics, paths, run.left_over is not None))
        if not isinstance(found, Failure):
            points.append((seconds, float(found[0].totals.mean())))
    return replace(run, curve=(*points, (run.training_seconds, float(run.rollout.totals.mean()))))


def pooled(runs: Mapping[str, list[Run]], seconds: float | None) -> pd.DataFrame:
    """For each policy, its mean total if all its runs had been stopped at some time."""
    rows = [
        (name, time, _mean_at(own, time))
        for name, own in runs.items()
        if all(run.curve for run in own)
        for time in _common_times(own, seconds)
    ]
    return pd.DataFrame(rows, columns=["policy", "seconds", "mean"])


def _common_times(runs: list[Run], seconds: float | None) -> list[float]:
    """For each mark, the time by which every run had a policy from that mark or later."""
    times = [np.array(run.curve)[:, 0] for run in runs]
    end = max(own[-1] for own in times)
    passed = marks(seconds, end)
    reached = (max(own[own >= mark].min(initial=own[-1]) for own in times) for mark in passed)
    return sorted({*map(float, reached), float(end)})


def _mean_at(runs: list[Run], time: float) -> float:
    means = [[mean for seconds, mean in run.curve if seconds <= time][-1] for run in runs]
    return float(np.average(means, weights=[len(run.rollout.totals) for run in runs]))


def as_table(curves: pd.DataFrame, order: list[str], seconds: float | None) -> pd.DataFrame:
    """Text with a row for each policy, and a column for each mark and for the end."""
    end = curves["seconds"].max()
    passed = list(marks(seconds, end))[-6:]
    rows = {}
    for name in order:
        times, means = curves.loc[curves["policy"] == name, ["seconds", "mean"]].to_numpy().T
        # A cut policy is copied when the iteration that passes the mark ends.
        known = np.searchsorted(times, 1.25 * np.array(passed), side="right")
        rows[name] = [*np.append(np.nan, means)[known], means[-1]]
    columns = [*(f"{mark:.3g} s" for mark in passed), "end"]
    return pd.DataFrame(rows.values(), list(rows), columns).map(figure)


def still_improving(runs: Mapping[str, list[Run]], ranking: Ranking, sign: float) -> list[str]:
    """A caution for the agents, other than the best policy, whose validation was still gaining."""
    late = {}
    for name, own in runs.items():
        curves = [run.history for run in own if run.records("steps", "validation")]
        if len(curves) == len(own) and name != ranking.best:
            gain, size = np.mean([_last_gain(curve, sign) for curve in curves], axis=0)
            if gain > ranking.margin * max(size, ranking.size):
                seconds = duration(float(np.mean([run.training_seconds for run in own])))
                by = f"{gain / size:.0%}" if ranking.in_percent else figure(gain)
                late[name] = f"{name} (a gain of {by}, in a run of {seconds})"
    if not late:
        return []
    was, it = ("was", "it") if len(late) == 1 else ("were", "them")
    return [
        f"{listed(list(late.values()), 'and')} {was} still improving in validation over the last "
        f"third of training. More time could bring {it} closer, or ahead."
    ]


def far_from_converged(runs: Mapping[str, list[Run]], ranking: Ranking, sign: float) -> list[str]:
    """A caution for the cut policies that are behind, and were stopped while their bound rose."""
    outer, early = "lower" if sign > 0 else "upper", []
    for name, own in runs.items():
        cut_short = [
            run.history[outer].to_numpy()
            for run in own
            if run.history is not None and run.records(outer)
            if run.settings.get("stopped_by") in ("seconds", "iterations")
        ]
        behind = name != ranking.best and ranking.leads.loc[name, "lead"] > (
            ranking.margin * ranking.size
        )
        if behind and (rising := [len(each) for each in cut_short if _rises(each, ranking.size)]):
            early.append(f"{name} (after {min(rising)} iteration{'s' * (min(rising) > 1)})")
    if not early:
        return []
    was, it = ("was", "it") if len(early) == 1 else ("were", "them")
    return [
        f"{listed(early, 'and')} {was} stopped before the bound had settled. More "
        f"training could bring {it} closer, or ahead."
    ]


def _rises(bounds: Floats, size: float) -> bool:
    before = int((1 - LAST_STRETCH) * len(bounds)) - 1
    return before < 1 or abs(bounds[-1] - bounds[before]) > STILL_RISING * max(
        abs(bounds[-1]), size
    )


def _last_gain(curve: pd.DataFrame, sign: float) -> tuple[float, float]:
    """What the last stretch took off the best validation cost, and that cost's size before."""
    costs = sign * curve["validation"]
    before = costs[curve["steps"] <= (1 - LAST_STRETCH) * curve["steps"].iloc[-1]]
    best = before.min() if len(before) else costs.iloc[0]
    return best - costs.min(), abs(best)
