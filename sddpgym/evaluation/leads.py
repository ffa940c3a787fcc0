"""Each policy's lead over each other one, with intervals that hold for all pairs at once.

Every claim of a verdict is read off these intervals, so one error rate covers them all.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from sddpgym.model import Floats
from sddpgym.training.validation import intervals
from sddpgym.training.validation.intervals import Dependence, quotient

# The columns of `Report.differences`.
PUBLIC = ["better", "worse", "lead", "low", "high", "wins", "clear"]
# A lead below this share of the costs is the solver's rounding.
ROUNDING = 1e-9
# The shares of a policy's best paths that may be capped, given this many separate paths.
CAPPED, LEAST_TO_CAP = (0.0, 0.1, 0.25, 0.5), 20
DRAWS = 4000


class Margins(NamedTuple):
    """How far the true means of some series may lie below and above those that they show."""

    below: Floats
    above: Floats


def paired_leads(costs: Mapping[str, Floats], dependence: Dependence) -> pd.DataFrame:
    """A row for each pair of `costs`, each (seeds, paths), with the best policy's pairs first.

    Beside the `PUBLIC` columns it has:

    - `size`: the better policy's mean absolute cost.
    - `share`, `share_low`, `share_high`: the lead and its interval, as shares of that.
    - `losses`: the share of episodes in which the worse policy is ahead.
    - `luck`: the seeds' part of the margin, and `clear_but_for_luck`.
    - `error`, `critical`, `separate`: the paths' standard error, its normal critical value, and as
      how many independent paths they count.
    """
    names = np.array(sorted(costs, key=lambda name: costs[name].mean()), dtype=object)
    ranked = np.array([costs[name] for name in names])
    better, worse = np.triu_indices(len(names), 1)
    with np.errstate(invalid="ignore"):
        episodes = ranked[worse] - ranked[better]
        lead = episodes.mean(axis=(1, 2))
    size = np.abs(ranked[better]).mean(axis=(1, 2))
    rounding = ROUNDING * np.abs(np.nan_to_num(ranked[worse], posinf=0)).mean(axis=(1, 2))
    pairs = pd.DataFrame(
        {
            "better": names[better],
            "worse": names[worse],
            "lead": lead,
            "wins": (episodes > rounding[:, None, None]).mean(axis=(1, 2)),
            "losses": (episodes < -rounding[:, None, None]).mean(axis=(1, 2)),
            "size": size,
            "share": _share(lead, size),
        }
    )
    columns = {name: np.full(len(pairs), unknown) for name, unknown in _UNKNOWN.items()}
    finite = np.isfinite(ranked).all(axis=(1, 2))
    if finite.sum() > 1 and ranked.shape[2] >= 2 * dependence.overlap:
        for name, values in _intervals(ranked[finite], dependence).items():
            columns[name][finite[better] & finite[worse]] = values
    columns["clear"] = columns["low"] > rounding
    columns["clear_but_for_luck"] = columns.pop("low_but_for_luck") > rounding
    return pd.concat([pairs, pd.DataFrame(columns)], axis=1)


_UNKNOWN = {
    **dict.fromkeys(["low", "share_low", "low_but_for_luck"], -np.inf),
    **dict.fromkeys(["high", "share_high"], np.inf),
    **dict.fromkeys(["luck", "error", "critical", "separate"], np.nan),
}


def _intervals(costs: Floats, dependence: Dependence) -> dict[str, Floats]:
    """The intervals of all pairs of `costs`, (policies, seeds, paths) with the cheapest first.

    Where prices drift, a lead in money drifts with them and looks like noise and persistence. So
    each lead is split into a part that goes with the size of the costs, and the rest. The first
    part changes how large the lead is, but not who has it.
    """
    better, worse = np.triu_indices(len(costs), 1)
    by_path = costs.mean(axis=1)
    leads, sizes = by_path[worse] - by_path[better], np.abs(costs).mean(axis=1)
    lead, size = leads.mean(axis=1), sizes.mean(axis=1)[better]
    swings = (sizes - sizes.mean(axis=1, keepdims=True))[better]
    ratio = quotient(lead, size)
    # Between a lead that is steady in money, and one that is steady in percent.
    slope = quotient((leads * swings).sum(axis=1), (swings * swings).sum(axis=1)).clip(0, ratio)
    rest = leads - lead[:, None] - slope[:, None] * swings

    critical, separate = critical_value(rest), dependence.separate(rest)
    widening = np.sqrt(dependence.inflation)
    caps = CAPPED if rest.shape[1] >= LEAST_TO_CAP * dependence.overlap else CAPPED[:1]
    of_paths = Margins(
        *(widening * _capped_reach(side * rest, separate, critical, caps) for side in (1, -1))
    )
    lucks = intervals.seed_margins(costs, dependence.overlap, critical, len(costs) - 1)
    # Policies that are the same seed by seed share their luck.
    same = np.isclose(costs[better], costs[worse], rtol=ROUNDING, atol=0).all(axis=(1, 2))
    luck = np.hypot(lucks[better], lucks[worse]) * ~same
    of_rest = Margins(*np.hypot(of_paths, luck))
    counts = dependence.separate(sizes)
    below, above = (intervals.reach(side * sizes, counts, critical)[better] for side in (1, -1))

    low, high = _interval(lead, of_rest, Margins(slope * below, slope * above))
    # What is steady in money is the smaller a share, the larger the costs turn out.
    steady = ratio - slope
    ends = _interval(lead, of_rest, Margins(steady * above, steady * below))
    return {
        "low": low,
        "high": high,
        "share_low": _share(ends[0], size),
        "share_high": _share(ends[1], size),
        "low_but_for_luck": lead - of_paths.below,
        "luck": luck,
        "error": widening * intervals.standard_error(rest, separate),
        "critical": np.full(len(lead), critical),
        "separate": separate,
    }


def _interval(lead: Floats, rest: Margins, scale: Margins) -> tuple[Floats, Floats]:
    """The interval of a lead, of which the `scale` margins alone cannot change the sign.

    The low end is `lead - hypot(rest, scale)` to first order in `scale`, written so that it is
    positive exactly when `lead - rest` is.
    """
    shrunk = quotient(lead + rest.below, lead + np.hypot(rest.below, scale.below))
    low = (lead - rest.below) * np.where(lead > rest.below, shrunk, 1)
    return low, lead + np.hypot(rest.above, scale.above)


def _capped_reach(
    series: Floats, separate: Floats, critical: float, caps: tuple[float, ...]
) -> Floats:
    """How far below 0 the true mean of each centred series may lie.

    A few very large wins swell the spread, though they can only raise the mean. A lower bound for
    the series with its largest values capped holds for the series too, so the best of a few is
    taken. The losses are never capped.
    """
    ceilings = np.quantile(series, 1 - np.array(caps), axis=1).T
    capped = np.minimum(series[:, None], ceilings[:, :, None])
    reaches = intervals.reach(capped, separate[:, None], critical) - capped.mean(axis=2)
    return reaches.min(axis=1).clip(min=0)


def critical_value(series: Floats) -> float:
    """The 95% quantile of the largest of normal scores that are correlated like the centred series.

    Leads that move together, as all those over one erratic policy do, then count as one comparison.
    This is the single-step max-t method, and for policies that are alike it gives Tukey's value.
    """
    if len(series) == 1:
        return intervals.bonferroni(1)
    directions = quotient(series, np.linalg.norm(series, axis=1, keepdims=True))
    basis, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    loadings = (basis * lengths)[:, : max((lengths > 1e-3).sum(), 1)]
    # Either sign of a singular vector is right, and rounding must not choose between them.
    loadings *= np.copysign(1, np.cos(np.arange(len(series))) @ loadings)
    scores = loadings @ np.random.default_rng(0).normal(size=(loadings.shape[1], DRAWS))
    found = np.quantile(np.abs(scores).max(axis=0), intervals.CONFIDENCE)
    return float(np.clip(found, intervals.bonferroni(1), intervals.bonferroni(len(series))))


def _share(amounts: Floats, sizes: Floats) -> Floats:
    """Of no cost at all, nothing is a share of 0, and anything else an infinite one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(amounts == 0, 0.0, amounts / sizes)
