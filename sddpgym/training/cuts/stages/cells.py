"""A partition of one stage's continuous outcomes into boxes."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sddpgym.model.arrays import Flags, Floats, Ints
from sddpgym.model.distributions import Distributions

# Where a cell has no end, its corner is put where this share of it lies beyond.
TAIL = 1e-3


@dataclass(frozen=True)
class Cells:
    """Boxes between two quantiles of each value.

    Args:
        convex: The values in which the stage is convex.
        concave: Those in which it is concave. In all others it is linear.
        shares: For each cell and value, the share of its law below each side, (2, cells, p).
    """

    source: Distributions
    t: int
    convex: Flags
    concave: Flags
    shares: Floats

    @cached_property
    def masses(self) -> Floats:
        return np.asarray((self.shares[1] - self.shares[0]).prod(axis=1))

    @cached_property
    def sides(self) -> Floats:
        """Each cell's least and greatest values, (2, cells, p), made finite."""
        inward = self.shares + TAIL * (self.shares[::-1] - self.shares)
        sides, near = (
            np.array([self.source.quantiles(self.t, s) for s in each])
            for each in (self.shares, inward)
        )
        return np.where(np.isfinite(sides), sides, near)

    @cached_property
    def means(self) -> Floats:
        """Each cell's conditional mean, (cells, p), as the integral of the quantile function."""
        try:
            from scipy.integrate import tanhsinh
        except ImportError:  # It is private before SciPy 1.15.
            from scipy.integrate._tanhsinh import _tanhsinh as tanhsinh

        means = self.sides[0].copy()
        for k in np.flatnonzero(self.source.varying(self.t)):
            ends, cell_of = np.unique(self.shares[:, :, k], axis=1, return_inverse=True)
            integrals = tanhsinh(self.source.laws[self.t][k].ppf, *ends, rtol=1e-12).integral
            means[:, k] = (integrals / (ends[1] - ends[0]))[cell_of]
        return means

    def nodes(self, *, from_above: bool) -> tuple[Floats, Floats]:
        """For each cell, outcomes (cells, k, p) and their masses (cells, k) that bound its mean.

        A convex function's mean is at least its value at the mean (Jensen), and at most its mean
        over the corners, weighted so as to keep the mean (Edmundson and Madansky). For a concave
        function the two swap roles.
        """
        spread = np.flatnonzero(self.convex if from_above else self.concave)
        picks = np.array(list(itertools.product([False, True], repeat=len(spread))), dtype=bool)
        low, high, mean = (each[:, None, spread] for each in (*self.sides, self.means))
        outcomes = np.repeat(self.means[:, None], len(picks), axis=1)
        outcomes[:, :, spread] = np.where(picks, high, low)
        upward = np.clip((mean - low) / np.maximum(high - low, 1e-300), 0.0, 1.0)
        return outcomes, self.masses[:, None] * np.where(picks, upward, 1 - upward).prod(axis=2)

    def split(self, cells: Ints, entries: Ints) -> "Cells":
        """The partition with each of `cells` cut in two at the mean of one of its values."""
        laws, means = self.source.laws[self.t], self.means[cells, entries]
        low, high = self.shares[:, cells, entries]
        at = np.array([laws[k].cdf(mean) for k, mean in zip(entries, means, strict=True)])
        at = np.clip(at, low + 0.01 * (high - low), high - 0.01 * (high - low))
        shares, halves = self.shares.copy(), self.shares[:, cells]
        shares[1, cells, entries] = halves[0, np.arange(len(cells)), entries] = at
        return replace(self, shares=np.concatenate([shares, halves], axis=1))
