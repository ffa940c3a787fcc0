"""The compiled loops of a step. In NumPy their calls would take longer than its solve."""

import functools

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver.compilation import announcing, cached_njit

_compiled = cached_njit(nogil=True, error_model="numpy")

# The rows of a squashing's table. GROUP_END is 0, but for the first entry of a group of shares.
CENTRE, WIDTH, SHIFT, CURVE, WHOLE, GROUP_END = range(6)


@_compiled
def _normalise(table: Floats, values: Floats) -> None:
    for k in range(len(values)):
        if table[WHOLE, k]:
            values[k] = np.rint(values[k])
        total = 0.0
        for j in range(k, int(table[GROUP_END, k])):
            # The tiny addition makes nothing at all into equal shares.
            values[j] = max(values[j], 0.0) + 1e-300
            total += values[j]
        for j in range(k, int(table[GROUP_END, k])):
            values[j] /= total


@_compiled
def to_values(table: Floats, rows: Floats) -> None:
    """Turns each row from an action, clipped to [-1, 1], into the values that it stands for."""
    for b in range(len(rows)):
        for k in range(rows.shape[1]):
            x = (min(max(rows[b, k], -1.0), 1.0) + table[SHIFT, k]) / (1 + abs(table[SHIFT, k]))
            rows[b, k] = table[CENTRE, k] + table[WIDTH, k] * x / (1 - table[CURVE, k] * abs(x))
        _normalise(table, rows[b])


@_compiled
def to_actions(table: Floats, rows: Floats) -> None:
    """Turns each row from values into the action that stands for them."""
    for b in range(len(rows)):
        _normalise(table, rows[b])
        for k in range(rows.shape[1]):
            x = (rows[b, k] - table[CENTRE, k]) / table[WIDTH, k] if table[WIDTH, k] > 0 else 0.0
            x = x / (1 + table[CURVE, k] * abs(x)) * (1 + abs(table[SHIFT, k])) - table[SHIFT, k]
            rows[b, k] = min(max(x, -1.0), 1.0)


@_compiled
def distances(table: Floats, asked: Floats, taken: Floats) -> Floats:
    """The l1 distance from each action that was `asked` to that of the values `taken`.

    Many actions give the same shares or whole numbers, so both are first put in canonical form.
    """
    canonical, moved = asked.copy(), np.zeros(len(asked))
    to_values(table, canonical)
    to_actions(table, canonical)
    to_actions(table, taken)
    for b in range(len(asked)):
        for k in range(asked.shape[1]):
            if table[WIDTH, k] > 0:
                beyond = asked[b, k] - min(max(asked[b, k], -1.0), 1.0)
                moved[b] += abs(taken[b, k] - canonical[b, k] - beyond)
    return moved


@functools.cache
def warm_up() -> None:
    """Compiles or loads the functions above, so that no time budget pays for it."""
    table, row = np.zeros((6, 1)), np.zeros((1, 1))
    with announcing("the step's routines"):
        to_values(table, row)
        to_actions(table, row)
        distances(table, row, row.copy())
