"""The extreme points to which samples can move, and which become a lattice's realisations.

`sides` (2p,) says whether each value may fall, and then whether each may rise.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sddpgym.model import CompiledStage, Flags, Floats, Ints, sum_by
from sddpgym.training.robust.placement import AMONG_SAMPLES
from sddpgym.uncertainty import KnownTransitions, Lattice

# Every iteration solves each of a stage's extreme points.
MOST_POINTS = 20_000


class TooManyPoints(ValueError):
    """A stage has more extreme points than can be solved in every iteration."""

    def __init__(self, method: str, t: int, moving: Flags, remedy: str = "") -> None:
        super().__init__(
            f"{method} would have to solve more than {MOST_POINTS:,} extreme points at stage {t}, "
            f"where {moving.sum()} values are uncertain. Make some certain with lower == upper, "
            f"{remedy}or use {AMONG_SAMPLES}."
        )


@dataclass(frozen=True)
class Points:
    """A stage's distinct points (N, p), and for each of n samples the m that it can reach."""

    values: Floats
    reach: Ints
    mass: Floats

    @classmethod
    def merged(cls, points: Floats, mass: Floats) -> "Points":
        """From each sample's points, (n, m, p), among which there may be repeats."""
        samples, each, size = points.shape
        values, index = np.unique(points.reshape(samples * each, size), axis=0, return_inverse=True)
        return cls(values, index.reshape(samples, each), mass)

    @property
    def weights(self) -> Floats:
        """Each sample's mass spread over its points, so that a forward pass may visit any."""
        each = self.reach.shape[1]
        return sum_by(self.reach.ravel(), np.repeat(self.mass / each, each))


def independent(realisations: Sequence[Floats], weights: Sequence[Floats]) -> KnownTransitions:
    return KnownTransitions(Lattice.independent(realisations, weights))


def box_corners(stage: CompiledStage, centre: Floats, moving: Flags) -> Floats | None:
    """`centre` with its `moving` entries at their bounds in every way, or None if too many."""
    if 2 ** int(moving.sum()) > MOST_POINTS:
        return None
    upper = np.array(list(itertools.product([False, True], repeat=moving.sum())))
    corners = np.tile(centre, (len(upper), 1))
    corners[:, moving] = np.where(
        upper, stage.uncertain_upper[moving], stage.uncertain_lower[moving]
    )
    return corners


def mixes(stage: CompiledStage, samples: Floats, sides: Flags) -> Floats | None:
    """Each sample with every entry kept or at a finite bound among `sides`, or None if too many.

    The shape is (n, m, p), and each sample comes first. Between these points the l1 distance from
    the sample is linear (Zhang and Sun 2022, Proposition 13).
    """
    box = np.column_stack([stage.uncertain_lower, stage.uncertain_upper])
    reached = np.isfinite(box) & sides.reshape(2, -1).T
    choices = [[np.nan, *bounds[open_]] for bounds, open_ in zip(box, reached, strict=True)]
    if len(samples) * math.prod(map(len, choices)) > MOST_POINTS:
        return None
    patterns = np.array(list(itertools.product(*choices)))
    return np.where(np.isnan(patterns), samples[:, None], patterns)


def ball_vertices(
    stage: CompiledStage, samples: Floats, sides: Flags, radius: float
) -> Floats | None:
    """The vertices of each sample's l1 ball inside the box, (n, m, p), or None if too many.

    A ball reaches only to `sides`. A sample with fewer than m vertices repeats some.
    """
    allowed = sides.reshape(2, -1).T
    found, left, moving = [], MOST_POINTS, allowed.any(axis=1)
    for sample in samples:
        rooms = np.column_stack([sample - stage.uncertain_lower, stage.uncertain_upper - sample])
        moves = _vertex_moves((np.minimum(rooms, radius) * allowed)[moving], radius, left)
        if moves is None:
            return None
        vertices = np.tile(sample, (len(moves), 1))
        vertices[:, moving] += moves
        found.append(np.clip(vertices, stage.uncertain_lower, stage.uncertain_upper))
        left -= len(moves)
    each = np.arange(max(map(len, found)))
    return np.array([vertices[each % len(vertices)] for vertices in found])


def _vertex_moves(rooms: Floats, radius: float, most: int) -> Floats | None:
    """The vertices of the moves of length at most `radius` within `rooms` (p, 2), down and up.

    A vertex takes some entries to a bound, and then either one more entry uses up the radius, or
    every entry is at a bound.
    """
    size, widest = len(rooms), rooms.max(axis=1, initial=0.0)
    inside = rooms.min(axis=1, initial=np.inf) > 0
    moves, left = np.zeros((1, size)), np.array([radius])
    for i in range(size):
        grown, lefts = [moves], [left]
        for room, sign in zip(rooms[i], (-1.0, 1.0), strict=True):
            fits = (room > 0) & (room < left)
            grown.append(moves[fits] + sign * room * (np.arange(size) == i))
            lefts.append(left[fits] - room)
        moves, left = np.vstack(grown), np.concatenate(lefts)
        # An entry that was passed over stays inside its bounds only if the radius can run out.
        passed = moves[:, : i + 1] == 0
        usable = (passed * widest[: i + 1]).max(axis=1) + widest[i + 1 :].sum()
        viable = ~(passed & inside[: i + 1]).any(axis=1) | (left <= usable * (1 + 1e-12))
        moves, left = moves[viable], left[viable]
        if len(moves) > 4 * MOST_POINTS:
            return None

    untouched = moves == 0
    cornered = ~(untouched & inside).any(axis=1)
    row, entry, side = np.nonzero(untouched[:, :, None] & (rooms >= left[:, None, None]))
    if cornered.sum() + len(row) > most:
        return None
    spent = moves[row]
    spent[np.arange(len(row)), entry] = (2 * side - 1) * left[row]
    return np.vstack([moves[cornered], spent])
