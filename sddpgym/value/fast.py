"""The compiled loops of the cost-to-go. Each takes writable, C-contiguous arrays."""

import functools

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver.compilation import announcing, cached_njit
from sddpgym.solver.kernel.slots import highest_plane

_compiled = cached_njit(nogil=True, error_model="numpy")


@_compiled
def highest_planes(planes: Floats, count: int, states: Floats, best: Floats) -> None:
    """best[b, j] = pool j's highest plane at states[b], as (its height there, its slope)."""
    heights = np.empty(128)
    for j in range(len(planes)):
        for b in range(len(states)):
            k = highest_plane(planes[j], count, states[b], 1.0, -np.inf, heights)
            height = planes[j, 0, k]
            for i in range(states.shape[1]):
                best[b, j, i + 1] = planes[j, i + 1, k]
                height += planes[j, i + 1, k] * states[b, i]
            best[b, j, 0] = height


@_compiled
def first_gain(planes: Floats, count: int, state: Floats, cuts: Floats, margin: float) -> float:
    """How far cuts[j, 0] lies above pool j at `state`, for the first j where that is over its
    relative `margin`, or else 0.
    """
    heights = np.empty(128)
    for j in range(len(planes)):
        k = highest_plane(planes[j], count, state, 1.0, -np.inf, heights)
        gain = np.inf if k < 0 else cuts[j, 0] - planes[j, 0, k]
        for i in range(len(state) if k >= 0 else 0):
            gain -= planes[j, i + 1, k] * state[i]
        if gain > margin * abs(cuts[j, 0]):
            return float(gain)
    return 0.0


@_compiled
def write_planes(planes: Floats, place: int, state: Floats, cuts: Floats) -> None:
    """Gives pool j, at `place`, the plane whose value and slope at `state` are cuts[j]."""
    for j in range(len(planes)):
        intercept = cuts[j, 0]
        for i in range(len(state)):
            planes[j, i + 1, place] = cuts[j, i + 1]
            intercept -= cuts[j, i + 1] * state[i]
        planes[j, 0, place] = intercept


@_compiled
def mix_planes(planes: Floats, count: int, weights: Floats, mixed: Floats, first: int) -> None:
    """Adds to mixed[b], from its plane `first` on, the pools' planes under weights[b]."""
    for b in range(len(weights)):
        for j in range(len(planes)):
            weight = weights[b, j]
            for i in range(planes.shape[1] if weight != 0.0 else 0):
                source, target = planes[j, i], mixed[b, i, first:]
                for k in range(count):
                    target[k] += weight * source[k]


@_compiled
def chi_squared(weights: Floats, costs: Floats, order: Ints, radius: float, worst: Floats) -> None:
    """Row by row, the p with Σ (p - w)² / w <= radius² that makes p · costs greatest.

    `costs` has one row or as many as `weights`, and `order` sorts each from the dearest down.
    The answer is p ∝ w · max(cost - η, 0), so it rests on the dearest few outcomes: we take in
    one more at a time, until the η that uses up the radius leaves out all the rest.
    """
    for row in range(len(weights)):
        shared = row if len(costs) > 1 else 0
        w, cost, ranked = weights[row], costs[shared], order[shared]
        mass = mean = squares = 0.0
        taken = 0
        for j in ranked:
            if w[j] > 0.0:
                room, below = mass * (1.0 + radius * radius) - 1.0, mean - cost[j]
                if mass > 0.0 and room >= 0.0 and below > 0.0 and room * below**2 * mass >= squares:
                    break
                squares += w[j] * below**2 * mass / (mass + w[j])
                mass += w[j]
                mean -= below * (w[j] / mass)
            taken += 1

        # The mean's rounding would be magnified where one weight dwarfs the rest: remove it.
        drift = variance = 0.0
        for j in ranked[:taken]:
            drift += w[j] / mass * (cost[j] - mean)
        for j in ranked[:taken]:
            variance += w[j] / mass * (cost[j] - mean - drift) ** 2
        room = max(mass * (1.0 + radius * radius) - 1.0, 0.0)
        tilt = np.sqrt(room) / np.sqrt(variance) if variance > 1e-300 else 0.0
        total = 0.0
        for j in ranked[taken:]:
            worst[row, j] = 0.0
        for j in ranked[:taken]:
            worst[row, j] = w[j] * max(1.0 + tilt * (cost[j] - mean - drift), 0.0)
            total += worst[row, j]
        for j in ranked[:taken]:
            worst[row, j] /= total


@functools.cache
def warm_up() -> None:
    """Compiles or loads the functions above, so that no time budget pays for it."""
    planes, row = np.zeros((1, 1, 1)), np.ones((1, 1))
    with announcing("the cut routines"):
        highest_planes(planes, 1, np.zeros((1, 0)), planes.copy())
        first_gain(planes, 1, np.zeros(0), row, 0.0)
        write_planes(planes, 0, np.zeros(0), row)
        mix_planes(planes, 1, row, planes.copy(), 0)
        chi_squared(row, row, np.zeros((1, 1), dtype=np.int64), 0.0, row.copy())
