"""What a sample of costs says about their mean and their tail. Tuning and reports share it.

A mean's interval has two parts, which add in squares: a margin for the paths that were played, and
one for the luck of the seeds. Series of paths lie along an array's last axis, oldest first.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from sddpgym.model import Floats

CONFIDENCE = 0.95
# However persistent a series looks, it counts as at least this many separate paths.
LEAST_SEPARATE = 8
# The most degrees of freedom that a policy's seeds borrow from those of the others. With more, one
# lucky policy among steady ones is too often called different.
MOST_BORROWED = 4.0
# A sample that missed part of its tail also shows too little skewness. At 1, a lognormal lead over
# 28 paths is falsely called clear in over 7% of matches.
SKEW = 1.5


@dataclass(frozen=True)
class Dependence:
    """What is known of how the held-out paths depend on each other."""

    overlap: float = 1.0
    """How many of them share a typical period."""
    drawn: bool = False
    """Whether they were drawn independently, so that nothing carries over from one to the next."""
    folds: int | None = None
    """The number of folds, if each path also trained the policies that played the others."""

    @property
    def inflation(self) -> float:
        """A variance's factor for the folds' shared training data (Nadeau and Bengio, 2003)."""
        return 1 + self.folds / (self.folds - 1) if self.folds else 1.0

    def separate(self, series: Floats, spare: float = 0.0) -> Floats:
        """As how many independent paths each of `series`, (series, paths), counts.

        What overlap does not explain is taken for an autoregression of order 1. A few dozen paths
        cannot show a moderate correlation beyond chance, so its estimate is used without a test.
        It is raised by `spare` over the count of paths.
        """
        count, lag = series.shape[1] / self.overlap, math.ceil(self.overlap)
        if self.drawn or count <= LEAST_SEPARATE:
            return np.full(len(series), count)
        correlation = _rank_correlation(series, lag)
        # A short series shows too little of its correlation, by about this much.
        correlation += (spare + 1 + 3 * correlation.clip(min=0)) / count
        # Among many series, the one that chance makes look freest would cause the false claim.
        correlation = np.maximum(correlation, np.median(correlation)).clip(0, 1)
        return np.maximum(count * (1 - correlation) / (1 + correlation), LEAST_SEPARATE)


def mean_interval(
    sample: Floats, dependence: Dependence, comparisons: int = 1
) -> tuple[float, float]:
    """A 95% interval for the mean of `sample`, (seeds, paths).

    It is not widened for the training data that folds share.

    Args:
        comparisons: How many such intervals must hold at once (Bonferroni).
    """
    if not np.isfinite(sample).all() or sample.shape[1] < 2 * dependence.overlap:
        return -np.inf, np.inf
    critical = bonferroni(comparisons)
    by_path = sample.mean(axis=0, keepdims=True)
    separate = dependence.separate(by_path)
    luck = seed_margins(sample[None], dependence.overlap, critical, comparisons)
    below, above = (np.hypot(reach(side * by_path, separate, critical), luck) for side in (1, -1))
    return float(sample.mean() - below[0]), float(sample.mean() + above[0])


def bonferroni(comparisons: int) -> float:
    """The normal critical value at which this many intervals all hold."""
    return float(-special.ndtri((1 - CONFIDENCE) / (2 * comparisons)))


def standard_error(series: Floats, separate: Floats) -> Floats:
    return np.sqrt(series.var(axis=-1) / (separate - 1))


def reach(series: Floats, separate: Floats, critical: float) -> Floats:
    """How far the true mean of each series may lie below the mean that it shows.

    It is Student's margin at the level of the normal `critical` value. A sample that missed part of
    a long tail has both too mild a mean and too small a spread, so a tail on this side lengthens
    the margin, by the first term of the Cornish-Fisher expansion.
    """
    centred = series - series.mean(axis=-1, keepdims=True)
    scores = quotient(centred, centred.std(axis=-1, keepdims=True))
    skewness = (scores * scores * scores).mean(axis=-1)
    student = special.stdtrit(separate - 1, special.ndtr(critical))
    further = SKEW * (-skewness).clip(min=0) * (2 * critical**2 + 1) / 6 / np.sqrt(separate)
    return (student + further) * standard_error(series, separate)


def seed_margins(costs: Floats, overlap: float, critical: float, comparisons: int) -> Floats:
    """The margin of each policy's mean for the luck of its seeds.

    A seed's mean also varies by what it does differently from path to path, which the paths' margin
    already holds. Only seeds that differ by more than that, in an F test, get Student's margin with
    their few degrees of freedom.

    Args:
        costs: (policies, seeds, paths).
        critical: The normal critical value of the intervals that the margins go into.
        comparisons: The most policies whose luck must be covered at once.
    """
    policies, seeds, paths = costs.shape
    # Measured from the first seed, equal seeds differ by exactly nothing.
    costs = costs - costs[:, :1]
    varies = costs.any(axis=(1, 2))
    if not varies.any():
        return np.zeros(policies)
    between = costs.mean(axis=2).var(axis=1, ddof=1) / seeds
    by_paths = (seeds - 1) * (paths / overlap - 1)
    within = (costs - costs.mean(axis=1, keepdims=True)).var(axis=2).sum(axis=1) / by_paths / seeds
    between[varies], freedom = _moderated(between[varies], seeds - 1)

    chance = (1 - CONFIDENCE) / min(varies.sum(), comparisons)
    differ = between > special.fdtri(seeds - 1, by_paths, CONFIDENCE) * within
    student = special.stdtrit(freedom, 1 - chance / 2)
    plain = critical**2 * (between - within).clip(min=0)
    return np.sqrt(plain + differ * max(student**2 - critical**2, 0) * between)


def _moderated(variances: Floats, freedom: int) -> tuple[Floats, float]:
    """Variances and their degrees of freedom, after borrowing from each other as in limma.

    They borrow as far as they look alike, and none is made smaller by it.
    """
    if len(variances) < 3 or not variances.all():
        return variances, freedom
    logs, half = np.log(variances), freedom / 2
    unlike = logs.var(ddof=1) - special.polygamma(1, half)
    choices = np.linspace(MOST_BORROWED, 1, 31)
    spreads = special.polygamma(1, choices / 2)
    if unlike > spreads[-1]:
        return variances, freedom
    borrowed = float(np.interp(unlike, spreads, choices))
    common = np.exp(logs.mean() - special.digamma(half) + np.log(half))
    pooled = (borrowed * common + freedom * variances) / (borrowed + freedom)
    return np.maximum(variances, pooled), freedom + borrowed


def _rank_correlation(series: Floats, lag: int) -> Floats:
    """Each series' correlation at `lag`, on ranks, so that two outliers do not decide it."""
    import pandas as pd

    ranks = pd.DataFrame(series.T).rank().to_numpy().T - (series.shape[1] + 1) / 2
    return quotient((ranks[:, lag:] * ranks[:, :-lag]).sum(axis=1), (ranks * ranks).sum(axis=1))


def quotient(part: Floats, whole: Floats) -> Floats:
    """`part / whole`, and 0 where `whole` is not positive."""
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)


def tail_mean(costs: Floats, tail: float) -> float:
    """The mean of the highest `tail` share of equally likely costs: their CVaR."""
    worst_first = np.sort(costs, axis=None)[::-1]
    shares = np.clip(tail * costs.size - np.arange(costs.size), 0, 1)
    return float(np.average(worst_first[shares > 0], weights=shares[shares > 0]))
