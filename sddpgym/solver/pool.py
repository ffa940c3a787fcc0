"""Pools of cuts or points, and how a program is tied to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver import loops


class Pools:
    """Several equally long lists of planes, intercept + slope · state, laid out for scanning.

    `planes` has the shape (pools, 1 + state size, capacity), of which `count` are in use.
    """

    def __init__(self, pools: int, size: int, capacity: int = 24) -> None:
        self.planes: Floats = np.zeros((pools, 1 + size, capacity))
        self.count = 0

    @classmethod
    def holding(cls, planes: Floats) -> Pools:
        """Pools that hold `planes`, shape (pools, 1 + state size, count)."""
        pools, height, count = planes.shape
        result = cls(pools, height - 1, max(count, 1))
        result.planes[:, :, :count] = planes
        result.count = count
        return result

    @property
    def used(self) -> Floats:
        return self.planes[:, :, : self.count]

    def append(self, planes: Floats) -> None:
        """Adds one plane to each pool: shape (pools, 1 + state size)."""
        place = self.grow()
        self.planes[:, :, place] = planes

    def grow(self) -> int:
        """Counts one more plane in each pool, and returns the place where it is to be written."""
        if self.count == self.planes.shape[2]:
            # An odd number of cache lines keeps a plane's rows out of each other's cache sets.
            capacity = 8 * ((self.count * 3 // 16 + 1) | 1)
            grown = np.zeros((*self.planes.shape[:2], capacity))
            grown[:, :, : self.count] = self.used
            self.planes = grown
        self.count += 1
        return self.count - 1

    def widen(self, size: int) -> None:
        """Adds entries to the state, in which all planes so far are flat."""
        self.planes = np.pad(self.planes, [(0, 0), (0, 1 + size - self.planes.shape[1]), (0, 0)])

    def add_pools(self, state: Floats, cuts: Floats) -> None:
        """Adds a pool for each row of value and slope at `state`, filled with that one plane."""
        planes = np.column_stack([cuts[:, 0] - cuts[:, 1:] @ state, cuts[:, 1:]])
        self.planes = np.vstack([self.planes, planes[:, :, None].repeat(self.planes.shape[2], 2)])

    def append_at(self, states: Floats, cuts: Floats) -> None:
        """Adds to each pool the plane with a row's value and slope at one state, or at its own."""
        place = self.grow()
        loops.write_planes(self.planes, place, states, cuts)

    def append_mixed(self, others: Pools, weights: Floats, offsets: Floats) -> None:
        """Adds to pool b each plane of `others`, mixed by `weights[b]`. There must be room."""
        first, self.count = self.count, self.count + others.count
        self.planes[:, 0, first : self.count] = offsets[:, None]
        loops.mix_planes(others.planes, others.count, weights.copy(), self.planes, first)

    def highest(self, states: Floats) -> Floats:
        """Each pool's highest plane at each state, as (value there, slope): (B, pools, 1 + d)."""
        best = np.empty((len(states), *self.planes.shape[:2]))
        loops.highest_planes(self.planes, self.count, states, best)
        return best

    def first_gain(self, state: Floats, cuts: Floats, margin: float) -> float:
        """How far `cuts[j, 0]` lies above pool j at `state`, for the first j with a gain, or 0.

        A gain counts from the share `margin` of the cut's value on.
        """
        return loops.first_gain(self.planes, self.count, state, cuts, margin)


@dataclass(frozen=True)
class CutLink:
    """Every plane of a pool is a row: z[future[g]] >= intercept + slope · z[state[g]].

    `state` has shape (groups, d) and `future` (groups,); each group reads its own pool.
    """

    state: Ints
    future: Ints


@dataclass(frozen=True)
class PointLink:
    """Every plane of a pool is a column of at least 0 that costs -intercept.

    It has the slope in rows `state[g]` and a 1 in row `total[g]`, which must sum them to 1.
    """

    state: Ints
    total: Ints
    single: bool = False
    """Whether one point must be chosen whole."""


Link = CutLink | PointLink
