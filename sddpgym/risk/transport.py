"""The worst law within a transport budget, without a linear program.

A unit of mass at one origin earns a concave, piecewise linear function of how far it travels: the
upper hull of its destinations' (distance, cost). So the budget goes to the hulls' legs, the
steepest first.
"""

import functools

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver.compilation import announcing, compiled


def worst_transport(weights: Floats, costs: Floats, distances: Floats, radius: float) -> Floats:
    """Row by row, the dearest law (B, n) that moving mass a mean distance of `radius` can make.

    Args:
        weights: The mass at each of m origins, (B, m).
        costs: The cost at each of n destinations, (B, n) or (1, n).
        distances: From origins to destinations, (m, n); infinite where there is no way. Each
            origin needs a destination at distance 0, where its mass may stay.
    """
    weights, costs, distances = (
        np.array(each, dtype=np.float64, order="C") for each in (weights, costs, distances)
    )
    worst = np.zeros((len(weights), costs.shape[1]))
    shared = len(costs) == 1
    for row, cost in enumerate(costs):
        rows = slice(None) if shared else slice(row, row + 1)
        homes, legs, slopes = _hulls(cost, distances)
        legs = legs[np.argsort(-slopes, kind="stable")]
        _spend(weights[rows], distances, homes, legs, float(radius), worst[rows])
    return worst


@functools.cache
def load_transport() -> None:
    """Compiles or loads the loops, so that no time budget pays for it."""
    with announcing("a risk"):
        worst_transport(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), 0.0)


@compiled
def _hulls(cost: Floats, distances: Floats) -> tuple[Ints, Ints, Floats]:
    """Each origin's dearest free destination, and all legs as (origin, end) with their slopes."""
    homes = np.zeros(len(distances), np.int64)
    legs, slopes = np.empty((distances.size, 2), np.int64), np.empty(distances.size)
    count = 0
    for i, far in enumerate(distances):
        at = 0
        for j in range(len(cost)):
            if far[j] < far[at] or (far[j] == far[at] and cost[j] > cost[at]):
                at = j
        homes[i], before = at, np.inf
        while True:
            best, steepest = -1, 0.0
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
    weights: Floats, distances: Floats, homes: Ints, legs: Ints, radius: float, worst: Floats
) -> None:
    """Takes the legs in order, and of the last one the share that the radius still pays for."""
    for row in range(len(weights)):
        mass, at, left = weights[row].copy(), homes.copy(), radius
        for k in range(len(legs)):
            i, end = legs[k, 0], legs[k, 1]
            length = distances[i, end] - distances[i, at[i]]
            if mass[i] * length > left:
                moved = min(left / length, mass[i])
                worst[row, end] += moved
                mass[i] -= moved
                break
            left -= mass[i] * length
            at[i] = end
        for i in range(len(mass)):
            worst[row, at[i]] += mass[i]
