"""What a sample of costs says about their mean and their tail. Tuning and reports share it."""

import numpy as np
import pandas as pd
from scipy import fft, special

from sddpgym.model import Floats
from sddpgym.uncertainty import Trajectories

CONFIDENCE = 0.95
# However persistent a series looks, it counts as at least this many separate trajectories.
LEAST_SEPARATE = 8


def mean_interval(
    sample: Floats, *, overlap: float = 1.0, comparisons: int = 1
) -> tuple[float, float]:
    """A 95% interval for the mean of `sample`, (seeds, trajectories in time order).

    Seeds and trajectories are crossed random effects. Each has a Student margin with its own
    degrees of freedom, and the two add in squares: pooling the degrees of freedom would cover too
    seldom with the few seeds that people can afford.

    Args:
        overlap: How many trajectories share a typical period.
        comparisons: How many such intervals must hold at once (Bonferroni).
    """
    seeds, count = sample.shape
    if not np.isfinite(sample).all() or count < 2 * overlap:
        return -np.inf, np.inf
    level = 1 - (1 - CONFIDENCE) / (2 * comparisons)
    mean, by_path = sample.mean(), sample.mean(axis=0)
    overlap = max(overlap, persistence(by_path))

    # Where neighbours are correlated, only the slowest cosines vary as much as the mean does.
    # With all count - 1 of them this is the ordinary sample variance.
    freedom = count - 1 if overlap == 1 else int(count / (2 * overlap))
    quantile = special.stdtrit(freedom, level)
    error = np.sqrt(_variance_of_mean(by_path, freedom))
    # A sample that missed the long tail has both too small a mean and too small a spread, so
    # that side reaches further, by the first term of the Cornish-Fisher expansion.
    reach = _skewness(by_path) * (2 * special.ndtri(level) ** 2 + 1) / 6 / np.sqrt(count / overlap)
    below, above = (quantile + max(-reach, 0)) * error, (quantile + max(reach, 0)) * error

    if seeds > 1:
        luck = special.stdtrit(seeds - 1, level) ** 2 * sample.mean(axis=1).var(ddof=1) / seeds
        # What a seed does differently from one path to the next is in both margins. It comes off
        # that of the paths: taken off the seeds' rough one, it doubles the false alarms.
        twice = quantile**2 * _variance_of_mean(sample - by_path, freedom) / (seeds - 1)
        margin = np.sqrt(max(luck - twice, 0))
        below, above = np.hypot(below, margin), np.hypot(above, margin)
    return float(mean - below), float(mean + above)


def overlap_of(paths: Trajectories) -> float:
    """The paths' total length over the length of the time that they cover: 1 if none overlap."""
    covered = paths.horizon + np.minimum(np.diff(paths._starts), paths.horizon).sum()
    return float(len(paths) * paths.horizon / covered)


def persistence(series: Floats) -> float:
    """Over how many neighbours in `series` a value carries, as in a long drought.

    It is 1 unless their correlation is beyond chance. That is taken on ranks, so that two
    neighbouring outliers do not decide it.
    """
    count = len(series)
    ranks = pd.Series(series).rank().to_numpy() - (count + 1) / 2
    correlation = ranks[1:] @ ranks[:-1] / (ranks @ ranks) if ranks.any() else 0.0
    if not correlation > 2 / np.sqrt(count):
        return 1.0
    # Twice the correlation time of an autoregression, whose memory fades but never ends.
    reach = 2 * (1 + correlation) / (1 - correlation)
    return float(max(min(reach, count / LEAST_SEPARATE), 1.0))


def tail_mean(costs: Floats, tail: float) -> float:
    """The mean of the highest `tail` share of equally likely costs: their CVaR."""
    worst_first = np.sort(costs, axis=None)[::-1]
    shares = np.clip(tail * costs.size - np.arange(costs.size), 0, 1)
    return float(np.average(worst_first[shares > 0], weights=shares[shares > 0]))


def _variance_of_mean(series: Floats, cosines: int) -> float:
    slowest = fft.dct(series, norm="ortho")[..., 1 : cosines + 1]
    return float(np.mean(slowest**2) / series.shape[-1])


def _skewness(values: Floats) -> float:
    spread = values.std()
    return float(np.mean(((values - values.mean()) / spread) ** 3)) if spread else 0.0
