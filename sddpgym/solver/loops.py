"""Compiled loops over pools and terms, where NumPy's calls would take longer than a solve."""

import functools

import numpy as np

from sddpgym.model import Floats, Ints, Terms
from sddpgym.solver.compilation import announcing, compiled
from sddpgym.solver.kernel.slots import highest_plane


@compiled
def highest_planes(planes: Floats, count: int, states: Floats, best: Floats) -> None:
    heights = np.empty(128)
    for j in range(len(planes)):
        for b in range(len(states)):
            k = highest_plane(planes[j], count, states[b], 1.0, -np.inf, heights)
            height = planes[j, 0, k]
            for i in range(states.shape[1]):
                best[b, j, i + 1] = planes[j, i + 1, k]
                height += planes[j, i + 1, k] * states[b, i]
            best[b, j, 0] = height


@compiled
def first_gain(planes: Floats, count: int, state: Floats, cuts: Floats, margin: float) -> float:
    heights = np.empty(128)
    for j in range(len(planes)):
        k = highest_plane(planes[j], count, state, 1.0, -np.inf, heights)
        gain = np.inf if k < 0 else cuts[j, 0] - planes[j, 0, k]
        for i in range(len(state) if k >= 0 else 0):
            gain -= planes[j, i + 1, k] * state[i]
        if gain > margin * abs(cuts[j, 0]):
            return float(gain)
    return 0.0


@compiled
def write_planes(planes: Floats, place: int, states: Floats, cuts: Floats) -> None:
    for j in range(len(planes)):
        state, intercept = states[j if len(states) > 1 else 0], cuts[j, 0]
        for i in range(len(state)):
            planes[j, i + 1, place] = cuts[j, i + 1]
            intercept -= cuts[j, i + 1] * state[i]
        planes[j, 0, place] = intercept


@compiled
def mix_planes(planes: Floats, count: int, weights: Floats, mixed: Floats, first: int) -> None:
    for b in range(len(weights)):
        for j in range(len(planes)):
            weight = weights[b, j]
            for i in range(planes.shape[1] if weight != 0.0 else 0):
                source, target = planes[j, i], mixed[b, i, first:]
                for k in range(count):
                    target[k] += weight * source[k]


@compiled
def _add_terms(
    row: Ints, column: Ints, given: Ints, weight: Floats, z: Floats, u: Floats, sums: Floats
) -> None:
    for b in range(len(z)):
        for k in range(len(weight)):
            factor = u[b, given[k]] if given[k] >= 0 else 1.0
            sums[b, row[k]] += weight[k] * factor * (z[b, column[k]] if column[k] >= 0 else 1.0)


def totals(terms: Terms, rows: int, columns: Floats, inputs: Floats) -> Floats:
    """Each row's sum for a batch: columns (B, n) and inputs (B, q) give (B, rows)."""
    sums, z, u = np.zeros((len(columns), rows)), columns.copy(), inputs.copy()
    _add_terms(terms.row, terms.column, terms.input, terms.weight, z, u, sums)
    return sums


@functools.cache
def load() -> None:
    """Compiles or loads the functions above, so that no time budget pays for it."""
    planes, row, empty = np.zeros((1, 1, 1)), np.ones((1, 1)), np.zeros((1, 0))
    with announcing("the cut routines"):
        highest_planes(planes, 1, empty, planes.copy())
        first_gain(planes, 1, empty[0], row, 0.0)
        write_planes(planes, 0, empty, row)
        mix_planes(planes, 1, row, planes.copy(), 0)
        totals(Terms.join([]), 1, row, row)
