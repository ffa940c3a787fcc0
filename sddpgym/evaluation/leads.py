"""Each policy's lead over each other one, with intervals that hold for all pairs at once.

Every claim of a verdict is read off these intervals, so one error rate covers them all.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from sddpgym.model import Floats
from sddpgym.training.validation import intervals
from sddpgym.training.validation.intervals import Dependence, quotient

# The columns of `Report.differences`.
PUBLIC = ["better", "worse", "lead", "low", "high", "wins", "clear"]
# A lead below this share of the costs is the solver's rounding.
ROUNDING = 1e-9
# The shares of a policy's best paths that may be capped, given this many separate paths.
CAPPED, LEAST_TO_CAP = (0.0, 0.1, 0.25, 0.5), 20
# With fewer paths, one of two equal policies wins them all too often.
LEAST_PAIRED = 5
# What taking the shorter of two margins for the seeds may add to the chance of a false claim.
PAIRED_CHANCE = 0.005
DRAWS = 4000
# A correlation that is estimated too low makes a false claim. Without this allowance, 8% of matches
# on 28 paths that are correlated by 0.5 have one.
SPARE = 1.0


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
    if finite.sum() > 1 and ranked.shape[2] >= max(LEAST_PAIRED, 2 * dependence.overlap):
        for name, values in lead_intervals(ranked[finite], dependence).items():
            columns[name][finite[better] & finite[worse]] = values
    for name in ("low", "share_low"):
        columns[name][np.abs(columns["low"]) <= rounding] = 0.0
    columns["clear"] = columns["low"] > 0
    columns["clear_but_for_luck"] = columns.pop("low_but_for_luck") > rounding
    return pd.concat([pairs, pd.DataFrame(columns)], axis=1)


_UNKNOWN = {
    **dict.fromkeys(["low", "share_low", "low_but_for_luck"], -np.inf),
    **dict.fromkeys(["high", "share_high"], np.inf),
    **dict.fromkeys(["luck", "error", "critical", "separate"], np.nan),
}


def lead_intervals(costs: Floats, dependence: Dependence) -> dict[str, Floats]:
    """The intervals of all pairs of `costs`, (policies, seeds, paths) with the cheapest first."""
    better, worse = np.triu_indices(len(costs), 1)
    by_path, sizes = costs.mean(axis=1), np.abs(costs).mean(axis=1)[better]
    leads = by_path[worse] - by_path[better]
    lead, size = leads.mean(axis=1), sizes.mean(axis=1)
    # The residuals of a lead that is steady in money, and of one that is steady in percent.
    in_money, in_percent = leads - lead[:, None], leads - quotient(lead, size)[:, None] * sizes
    # Where prices drift, a lead in money drifts with them. That is no doubt about who is ahead.
    separate = np.maximum(*(dependence.separate(each, SPARE) for each in (in_money, in_percent)))
    critical, widening = critical_value(in_money), np.sqrt(dependence.inflation)
    caps = CAPPED if leads.shape[1] >= LEAST_TO_CAP * dependence.overlap else CAPPED[:1]
    luck = _luck(costs, dependence.overlap, critical)

    def of_paths(residuals: Floats) -> Floats:
        return widening * _capped_reach(residuals, separate, critical, caps)

    below = of_paths(in_money)
    low, high = lead - np.hypot(below, luck), lead + np.hypot(of_paths(-in_money), luck)
    # The delta method gives the ratio's interval. Near 0 it is too bold, so `low` has the sign.
    ratio_low = lead - np.hypot(of_paths(in_percent), luck)
    surely = low * quotient(size, size + intervals.reach(-sizes, separate, critical))
    return {
        "low": low,
        "high": high,
        "share_low": _share(np.where(low > 0, np.maximum(ratio_low, surely), low), size),
        "share_high": _share(lead + np.hypot(of_paths(-in_percent), luck), size),
        "low_but_for_luck": lead - below,
        "luck": luck,
        "error": widening * intervals.standard_error(in_money, separate),
        "critical": np.full(len(lead), critical),
        "separate": separate,
    }


def _luck(costs: Floats, overlap: float, critical: float) -> Floats:
    """Each pair's margin for the luck of the seeds.

    Luck is a policy's own, so it is covered once for each policy and not for each pair. But two
    variants of a trainer can share it seed by seed, and then their paired margin is the shorter.
    """
    policies, seeds, _ = costs.shape
    better, worse = np.triu_indices(policies, 1)
    own = intervals.seed_margins(costs, overlap, critical, policies - 1)
    if seeds == 1:
        return own[better]
    by_seed = costs.mean(axis=2)
    error = (by_seed[worse] - by_seed[better]).std(axis=1, ddof=1) / np.sqrt(seeds)
    student = special.stdtrit(seeds - 1, 1 - PAIRED_CHANCE / 2 / len(better))
    return np.minimum(np.hypot(own[better], own[worse]), student * error)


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
