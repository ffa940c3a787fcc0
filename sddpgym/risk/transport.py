"""The worst distribution within a transport budget, without a linear program.

A unit of mass at one origin earns a concave, piecewise linear function of how far it travels: the
upper hull of its destinations' (distance, cost). So the budget goes to the hulls' legs, the
steepest first.
"""

import functools

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver.compilation import announcing, compiled


def worst_transport(weights: Floats, costs: Floats, distances: Floats, radius: float) -> Floats:
    """Row by row, the dearest weights (B, n) that moving mass a mean distance of `radius` can make.

    Args:
        weights: The mass at each of m origins, (B, m).
        costs: The cost at each of n destinations, (B, n) or (1, n).
        distances: From origins to destinations, (m, n); infinite where there is no way. Each
            origin needs a destination at distance 0, where its mass may stay.
    """
    reach = np.tile(np.arange(costs.shape[1]), (len(distances), 1))
    if len(costs) == 1:
        return transported(weights, costs[0], reach, distances, radius)[0]
    pairs = zip(weights[:, None], costs, strict=True)
    return np.reshape(
        [transported(*each, reach, distances, radius)[0] for each in pairs], costs.shape
    )


def transported(
    weights: Floats, costs: Floats, reach: Ints, distances: Floats, radius: float, rate: float = 0.0
) -> tuple[Floats, Floats]:
    """The same for one row of costs, where origin i can only go to the destinations `reach[i]`.

    No move is made that earns `rate` or less for a unit of distance. So it also returns what is
    left of the radius for each row of `weights`.
    """
    weights, distances = (np.array(each, np.float64, order="C") for each in (weights, distances))
    reach = np.array(reach, np.int64, order="C")
    homes, legs, slopes = _hulls(costs[reach].astype(np.float64), distances, float(rate))
    worst, left = np.zeros((len(weights), len(costs))), np.full(len(weights), float(radius))
    _spend(weights, reach, distances, homes, legs[np.argsort(-slopes, kind="stable")], left, worst)
    return worst, left


@functools.cache
def load_transport() -> None:
    """Compiles or loads the loops, so that no time budget pays for it."""
    with announcing("a risk"):
        worst_transport(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), 0.0)


@compiled
def _hulls(costs: Floats, distances: Floats, rate: float) -> tuple[Ints, Ints, Floats]:
    """Each origin's dearest free destination, and all legs as (origin, end) with their slopes."""
    homes = np.zeros(len(distances), np.int64)
    legs, slopes = np.empty((distances.size, 2), np.int64), np.empty(distances.size)
    count = 0
    for i, far in enumerate(distances):
        cost, at = costs[i], 0
        for j in range(len(cost)):
            if far[j] < far[at] or (far[j] == far[at] and cost[j] > cost[at]):
                at = j
        homes[i], before = at, np.inf
        while True:
            best, steepest = -1, rate
            for j in range(len(cost)):
                rise, run = cost[j] - cost[at], far[j] - far[at]
                if rise > steepest * run and run > 0.0:
                    best, steepest = j, rise / run
            if best < 0:
                break
            # Rounding must not put a leg ahead of the one that leads to it.
            at, before = best, min(steepest, before)
            legs[count, 0], legs[count, 1], slopes[count] = i, at, before
            count += 1
    return homes, legs[:count], slopes[:count]


@compiled
def _spend(
    weights: Floats,
    reach: Ints,
    distances: Floats,
    homes: Ints,
    legs: Ints,
    left: Floats,
    worst: Floats,
) -> None:
    """Takes the legs in order, and of the last one the share that the radius still pays for."""
    for row in range(len(weights)):
        mass, at = weights[row].copy(), homes.copy()
        for k in range(len(legs)):
            i, end = legs[k, 0], legs[k, 1]
            length = distances[i, end] - distances[i, at[i]]
            if mass[i] * length > left[row]:
                moved = min(left[row] / length, mass[i])
                worst[row, reach[i, end]] += moved
                mass[i], left[row] = mass[i] - moved, 0.0
                break
            left[row] -= mass[i] * length
            at[i] = end
        for i in range(len(mass)):
            worst[row, reach[i, at[i]]] += mass[i]
