"""Each policy's figures, and the paired differences between policies."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from sddpgym.model import Floats
from sddpgym.training.validation.intervals import mean_interval, persistence, tail_mean

TAIL = 0.1
QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


def summary(totals: Floats, best: Floats, sign: float, overlap: float) -> dict[str, float]:
    """The figures of `totals`, (seeds, trajectories), in the problem's own sense.

    Spread and tails are those of single episodes: averaging over seeds first would thin them.
    """
    low, high = mean_interval(totals, overlap=overlap)
    with np.errstate(invalid="ignore"):
        return {
            "mean": totals.mean(),
            "low": low,
            "high": high,
            "std": totals.std(ddof=1) if totals.size > 1 else np.nan,
            **{name: np.quantile(totals, share) for name, share in QUANTILES.items()},
            "cvar": sign * tail_mean(sign * totals, TAIL),
            "regret": sign * (totals - best).mean() + 0.0,
        }


def paired_differences(costs: Mapping[str, Floats], overlap: float = 1.0) -> pd.DataFrame:
    """For each pair of policies, by how much the one with the lower mean cost is ahead.

    Each of `costs` is (seeds, trajectories). The intervals hold for all pairs at once.
    """
    pairs = list(itertools.combinations(sorted(costs, key=lambda name: costs[name].mean()), 2))
    rows = []
    for better, worse in pairs:
        lead = costs[worse] - costs[better]
        low, high = mean_interval(lead, overlap=overlap, comparisons=len(pairs))
        rounding = 1e-9 * np.abs(costs[worse]).mean()
        wins = np.mean(lead > rounding)
        rows.append((better, worse, lead.mean(), low, high, wins, bool(low > rounding)))
    return pd.DataFrame(rows, columns=["better", "worse", "lead", "low", "high", "wins", "clear"])


def needs_more_seeds(costs: Mapping[str, Floats], pairs: pd.DataFrame, overlap: float) -> bool:
    """Whether only the seeds' noise keeps one of the best policy's leads from being clear."""
    averaged = {name: each.mean(axis=0, keepdims=True) for name, each in costs.items()}
    gained = paired_differences(averaged, overlap)["clear"] & ~pairs["clear"]
    return bool(gained[: len(costs) - 1].any())


def leads_persist(costs: Mapping[str, Floats]) -> bool:
    """Whether one of the best policy's leads carries over from one trajectory to the next."""
    best, *others = sorted((each.mean(axis=0) for each in costs.values()), key=np.mean)
    return any(persistence(other - best) > 1 for other in others)
