"""Distances between observations, and an order in which neighbours follow each other."""

from numbers import Real
from typing import Any

import numpy as np

from sddpgym.model.arrays import Floats, Ints

# A tour takes time in the square of its points, so more than these are first cut in halves.
MOST_AT_ONCE = 400


def check_exponent(value: Any, what: str) -> float:
    """`value` as a float from 1 to infinity."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 1:
        raise ValueError(f"{what} must be a number of at least 1, or numpy.inf, not {value!r}.")
    return float(value)


def _cdist(*arguments: Any, **options: Any) -> Any:
    from scipy.spatial.distance import cdist  # Most policies decide without it, and start sooner.

    return cdist(*arguments, **options)


def norm_distances(first: Floats, second: Floats, norm: float) -> Floats:
    """The distances between the rows of `first` and those of `second`."""
    if first.shape[1] == 0:
        return np.zeros((len(first), len(second)))
    return np.asarray(_cdist(first, second, "minkowski", p=norm))


def inverse_spread(points: Floats) -> Floats:
    """1 / standard deviation of each column, or 0 for a column that does not vary."""
    spread = points.std(axis=0)
    varies = spread > 1e-12 * np.abs(points).max(axis=0)
    return np.where(varies, 1 / np.where(varies, spread, 1.0), 0.0)


def distances(first: Floats, second: Floats) -> Floats:
    """Euclidean distances between the rows of `first` and those of `second`."""
    if first.shape[1] == 0:
        return np.zeros((len(first), len(second)))
    return np.asarray(_cdist(first, second))


def tour(points: Floats) -> Ints:
    """An order of the rows in which each is followed by the nearest one left.

    Programs solved in this order are alike, so that each takes few pivots from the last basis.
    """
    return _tour((points - points.mean(axis=0)) * inverse_spread(points))


def _tour(scaled: Floats) -> Ints:
    if len(scaled) > MOST_AT_ONCE and scaled.shape[1]:
        ranked = np.argsort(scaled[:, scaled.std(axis=0).argmax()], kind="stable")
        return np.concatenate([half[_tour(scaled[half])] for half in np.array_split(ranked, 2)])
    apart = distances(scaled, scaled)
    order = [int(scaled.sum(axis=1).argmin())]
    for _ in range(len(scaled) - 1):
        apart[:, order[-1]] = np.inf
        order.append(int(apart[order[-1]].argmin()))
    return np.array(order)
