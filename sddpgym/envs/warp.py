"""Bending an action's range, so that 0 is a sensible decision and the values near it get most room.

A warp is piecewise linear and never falls. Its `knots` (..., a, KNOTS) are where it sends evenly
spaced points of [-1, 1], and it keeps both ends, so every decision can still be asked for.
"""

import numpy as np

from sddpgym.model import Floats

KNOTS = 17
GRID = np.linspace(-1.0, 1.0, KNOTS)
STEP = 2 / (KNOTS - 1)
# The slope near 0 is such that a whole unit would move a value by this share of its range, or by
# so many times its size if that is less. The curve then steepens, to at most so many such reaches.
SHARE, SIZES, FURTHEST = 0.3, 2.0, 4.0
# A decision that is best at a bound stays there for so many standard deviations of the noise, which
# counts for at most the usual, and then leaves it this slowly.
DEAD_ZONE, USUAL_NOISE, SLOWER = 1.25, 0.4, 0.25


def warped(knots: Floats, actions: Floats) -> Floats:
    """Where `actions` (..., a) are sent. An entry beyond ±1 counts as ±1."""
    low, high, share = _segments(knots, actions)
    return np.asarray(np.where(share == 1, high, low + share * (high - low)))


def slopes(knots: Floats, actions: Floats) -> Floats:
    low, high, _ = _segments(knots, actions)
    return np.asarray((high - low) / STEP)


def unwarped(knots: Floats, targets: Floats) -> Floats:
    """The actions nearest to 0 that are sent to `targets`."""
    rises, beyond = np.diff(knots), targets[..., None] - knots[..., :-1]
    passed = np.where(GRID[:-1] < 0, beyond >= 0, beyond > 0).astype(np.float64)
    np.divide(beyond, rises, out=passed, where=rises > 0)
    return np.asarray(STEP * passed.clip(0.0, 1.0).sum(axis=-1) - 1)


def values_around(
    neutral: Floats, lower: Floats, upper: Floats, sizes: Floats, noise: float
) -> Floats:
    """For each entry, the KNOTS values from its `lower` to its `upper` bound, `neutral` halfway.

    For a learner whose actions have some `noise`, the slope near 0 is gentle, and an entry whose
    neutral value is a bound mostly stays there. For any other the values are evenly spaced.
    """
    neutral = neutral.clip(lower, upper)
    share = SHARE if noise else 1.0
    reach = np.minimum(share * (upper - lower), SIZES * np.maximum(np.abs(neutral), sizes))
    bound = ((neutral == lower) | (neutral == upper))[:, None]
    reach = reach[:, None] * np.where(bound, SLOWER, 1.0)
    start = DEAD_ZONE * min(noise, USUAL_NOISE) * bound
    rooms = np.where(GRID < 0, (neutral - lower)[:, None], (upper - neutral)[:, None])
    rooms, out = np.minimum(rooms, FURTHEST * reach), ((np.abs(GRID) - start) / (1 - start)).clip(0)
    near = np.minimum(rooms, reach)
    values = neutral[:, None] + np.sign(GRID) * (near * out + (rooms - near) * out**3)
    values[:, 0], values[:, -1] = lower, upper
    return np.asarray(values)


def _segments(knots: Floats, actions: Floats) -> tuple[Floats, Floats, Floats]:
    """The knots on either side of each action, and how far it lies from one to the other."""
    place = (np.minimum(np.maximum(actions, -1.0), 1.0) + 1) / STEP
    first = np.fmin(place, KNOTS - 2).astype(np.int64)  # A NaN stays one in the result.
    starts = np.arange(0, knots.size, KNOTS).reshape(knots.shape[:-1]) + first
    return knots.take(starts), knots.take(starts + 1), place - first
