"""Where an adversary may move a stage's samples, and the extreme points of those moves."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from sddpgym.model import Floats, Ints

# Listing a ball's vertices may go through this many partial ones, however few are wanted.
WORKSPACE = 4096
SIGNS = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class Balls:
    """Around each of n samples, the moves of its first p entries within an l1 distance and a box.

    Arrays of shape (2, p) have a row for falling and a row for rising.

    Attributes:
        samples: (n, P). The entries after the first p are a method's own inputs.
        box: (2, p): the least and the greatest that each value may become.
        steps: (2, p): how far each may move. It is 0 where that cannot do harm.
        units: (p,): the move of each value that counts as a distance of 1.
        radius: How far each sample may move. With None there is no limit, but distance has a price.
        effects: (n or 1, 2, p, P - p): what a unit of each move adds to the method's inputs.
    """

    samples: Floats
    box: Floats
    steps: Floats
    units: Floats
    radius: float | None
    effects: Floats

    @property
    def values(self) -> Floats:
        """The samples without the method's inputs."""
        return self.samples[:, : len(self.units)]

    def rooms(self, values: Floats) -> Floats:
        """How far each of `values` (B, p) may fall and rise, (B, 2, p)."""
        return np.clip(SIGNS * (self.box - values[:, None]), 0.0, self.steps)

    def moved(self, which: Ints, moves: Floats) -> Floats:
        """The realisations (B, P) that the samples `which` become by `moves` (B, p)."""
        values, inputs = np.hsplit(self.samples[which], [len(self.units)])
        ends = values + moves
        for side in self.box:  # Points on a bound are exactly on it, and so can be told equal.
            ends = np.where(moves == side - values, side, ends)
        lengths = np.maximum(SIGNS * moves[:, None], 0.0)
        inputs = inputs + np.einsum("bsp,bspk->bk", lengths, self._effects(which))
        return np.hstack([ends.clip(*self.box), inputs]) + 0.0

    def distances(self, which: Ints, points: Floats) -> Floats:
        """How far `points` (..., P) lie from the samples `which` (...)."""
        apart = np.abs(points[..., : len(self.units)] - self.values[which]) / self.units
        return np.asarray(apart.sum(axis=-1))

    def gains(self, which: Ints, gradients: Floats) -> Floats:
        """What a unit of each move earns, (B, 2, p), where a cost has the `gradients` (B, P)."""
        direct, through = np.hsplit(gradients, [len(self.units)])
        indirect = np.einsum("bk,bspk->bsp", through, self._effects(which))
        return np.asarray(SIGNS * direct[:, None] + indirect)

    def best_moves(self, values: Floats, gains: Floats, price: Floats | float = 0.0) -> Floats:
        """The extreme moves (B, p) from `values` that earn most, with distance at a `price`."""
        rooms = self.extreme_rooms(values) / self.units
        radius = np.inf if self.radius is None else self.radius
        return spend(radius, rooms, gains * self.units - price) * self.units

    def extreme_moves(self, most: int) -> Floats | None:
        """Each sample's extreme moves (n, m, p), some repeated, or None if there are over `most`.

        Where distance has a price they keep each value or take it to a bound, and the first keeps
        all. Between them the distance is linear (Zhang and Sun 2022, Proposition 13).
        """
        rooms = self.extreme_rooms(self.values)
        if self.radius is None:
            return _mixes(rooms, most)
        found, moving = [], self.steps.max(axis=0) > 0
        for own in np.minimum(rooms / self.units, self.radius):
            if (moves := _vertex_moves(own.T[moving], self.radius, most)) is None:
                return None
            found.append(np.zeros((len(moves), len(moving))))
            found[-1][:, moving] = moves
            most -= len(moves)
        each = np.arange(max(map(len, found)))
        return np.array([moves[each % len(moves)] for moves in found]) * self.units

    def extreme_rooms(self, values: Floats) -> Floats:
        """With no limit, a side without a bound has a ray in place of a point."""
        rooms = self.rooms(values)
        return rooms if self.radius is not None else np.where(np.isinf(rooms), 0.0, rooms)

    def _effects(self, which: Ints) -> Floats:
        return self.effects[which % len(self.effects)]


def spend(radius: float, rooms: Floats, gains: Floats) -> Floats:
    """The moves (B, p) within `rooms` (B, 2, p) and an l1 `radius` that earn the most `gains`."""
    gains = np.where(rooms > 0, gains, 0.0)
    rises = gains[:, 1] > gains[:, 0]
    useful = np.where(rises, rooms[:, 1], rooms[:, 0]).clip(max=radius) * (gains.max(axis=1) > 0)
    order = np.argsort(-gains.max(axis=1), axis=1, kind="stable")
    ranked = np.take_along_axis(useful, order, axis=1)
    lengths = np.empty_like(ranked)
    left = radius - (ranked.cumsum(axis=1) - ranked)
    np.put_along_axis(lengths, order, left.clip(0.0, ranked), axis=1)
    return np.where(rises, lengths, -lengths)


def _mixes(rooms: Floats, most: int) -> Floats | None:
    """Each value kept, or moved by the whole of one of its `rooms` (n, 2, p), in every way."""
    choices = [np.append(0, 1 + np.flatnonzero(sides)) for sides in rooms.max(axis=0).T]
    if len(rooms) * math.prod(map(len, choices)) > most:
        return None
    patterns = np.array(list(itertools.product(*choices)), dtype=np.int64)
    moves = np.concatenate([np.zeros_like(rooms[:, :1]), SIGNS * rooms], axis=1)
    return np.asarray(moves[:, patterns, np.arange(len(choices))])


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
        if len(moves) > max(4 * most, WORKSPACE):
            return None

    untouched = moves == 0
    cornered = ~(untouched & inside).any(axis=1)
    row, entry, side = np.nonzero(untouched[:, :, None] & (rooms >= left[:, None, None]))
    if cornered.sum() + len(row) > most:
        return None
    spent = moves[row]
    spent[np.arange(len(row)), entry] = (2 * side - 1) * left[row]
    return np.vstack([moves[cornered], spent])
