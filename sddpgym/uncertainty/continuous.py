"""Finite stand-ins that bound a continuous distribution (Forcier and Leclère, 2.3.2 and 3)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial

import numpy as np

from sddpgym.model import Flags, Floats, Ints, Problem, sum_by
from sddpgym.model.compiled import places
from sddpgym.solver import SolverError
from sddpgym.uncertainty.distributions import Distributions
from sddpgym.uncertainty.lattice import Lattice, pick

# Where a cell has no end, its corner is put where this share of it lies beyond.
TAIL = 1e-3
# A function counts as linear on a region if it is so within this share of its size.
FLAT = 1e-9
# Past this many pieces the partition stays as it is. Its bounds still hold, but are not exact.
MOST_PIECES = 2000
# A cell has two corners for each value, and an adapted partition's pieces grow faster still.
MOST_VALUES, MOST_EXACT_VALUES = 10, 3
SAMPLE_INSTEAD = "Train on a sample with sddpgym.Simulator(source.draw) as the source."

Solve = Callable[[Floats], Floats]
"""From outcomes (n, p) to rows of a stage's value, its slope in the state and in the outcome."""


@dataclass(frozen=True)
class Cells:
    """A partition of one stage's outcomes into boxes, between two quantiles of each value.

    Args:
        convex: The values in which the stage is convex.
        concave: Those in which it is concave. In all others it is linear.
        shares: For each cell and value, the probability below each side, (2, cells, p).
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

    def bounding(self, *, from_above: bool) -> tuple[Floats, Floats]:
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


@dataclass(frozen=True)
class Bracket:
    """A lattice whose optimum is at least the continuous distribution's, if there is one."""

    above: Lattice | None

    def sample(self, t: int, below: Lattice, chances: Floats) -> Floats:
        """Either bound's realisations are drawn, since each needs trial states where it leads."""
        both = below, self.above or below
        chosen = pick(np.hstack([lattice.weights[t] for lattice in both]), chances)
        return np.vstack([lattice.realisations[t] for lattice in both])[chosen]


@dataclass(frozen=True)
class UniformBoxes:
    """Uniform distributions on boxes, in which each stage's value is convex or concave."""

    lower: Floats  # (T, p)
    upper: Floats
    concave: Flags  # (T,)

    def sample(self, t: int, below: Lattice, chances: Floats) -> Floats:
        """Outcomes of stage t. A chance is the first value's quantile, and seeds the others'."""
        others = np.random.default_rng((chances * 2**53).astype(np.int64))
        shares = others.random((len(chances), self.lower.shape[1]))
        shares[:, np.flatnonzero(self.lower[t] < self.upper[t])[:1]] = chances[:, None]
        return self.lower[t] + shares * (self.upper[t] - self.lower[t])

    def mean(self, t: int, solve: Solve, *, from_above: bool) -> Floats:
        """The mean of `solve` over stage t's box: exact for the value, and a valid cut for a state.

        The box is cut into simplices on which the value is linear. On any simplex a convex
        function's mean lies between its value at the centre and its mean over the vertices.
        """
        lower, widths = self.lower[t], self.upper[t] - self.lower[t]
        moving, sign = np.flatnonzero(widths), -1.0 if self.concave[t] else 1.0

        def at(points: Floats) -> Floats:
            outcomes = np.tile(lower, (len(points), 1))
            outcomes[:, moving] += points * widths[moving]
            return solve(outcomes)

        def convex(points: Floats) -> Floats:
            found = at(points)
            slopes = found[:, found.shape[1] - len(lower) + moving] * widths[moving]
            return sign * np.column_stack([found[:, 0], slopes])

        if not len(moving):
            return np.asarray(at(np.empty((1, 0)))[0])
        vertices, heights = _vertices(convex, len(moving))
        if np.isnan(heights).any():
            return np.asarray(at(vertices).sum(axis=0))
        simplices, volumes = _simplices(vertices, heights)
        if from_above == self.concave[t]:
            return np.asarray(volumes @ at(vertices[simplices].mean(axis=1)))
        corners = simplices.shape[1]
        weights = sum_by(simplices.ravel(), np.repeat(volumes / corners, corners), len(vertices))
        return np.asarray(weights @ at(vertices))


def whole_cells(problem: Problem, source: Distributions) -> list[Cells]:
    """One cell for each stage, or a refusal where no bound on the true problem is to be had."""
    found = []
    for t, stage in enumerate(problem.stages):
        where, varying = places(stage), source.varying(t)
        convex, concave = where.sides & varying, where.costs & varying
        endless = ~np.isfinite(source.support(t)).all(axis=0)
        for bad, why in [
            (where.neither & varying, "the stage is neither convex nor concave in it"),
            (concave & endless, "it is a cost with no bounds. Truncate its distribution"),
        ]:
            if bad.any():
                label = problem.uncertain.titles[bad.argmax()]
                raise ValueError(
                    f"At stage {t}, no cut holds under {label}'s continuous distribution: "
                    f"{why}. {SAMPLE_INSTEAD}"
                )
        if (convex | concave).sum() > MOST_VALUES:
            raise ValueError(
                f"Stage {t} has {(convex | concave).sum()} continuous values, and a partition "
                f"takes at most {MOST_VALUES}. {SAMPLE_INSTEAD}"
            )
        shares = np.multiply.outer([[0.0], [1.0]], np.ones(len(varying)))
        found.append(Cells(source, t, convex, concave, shares))
    return found


def bracket_of(cells: list[Cells]) -> tuple[Lattice, Bracket]:
    """The lattices that bound the truth from below and, unless it has no end, from above."""
    bounded = all(np.isfinite(c.source.support(c.t)[:, c.convex]).all() for c in cells)
    return _lattice(cells, False), Bracket(_lattice(cells, True) if bounded else None)


def boxes_of(problem: Problem, cells: list[Cells]) -> tuple[Lattice, UniformBoxes]:
    """The stages' means, and their boxes for exact cuts, or a refusal."""
    for each in cells:
        moving = each.convex | each.concave
        laws = [each.source.laws[each.t][k] for k in np.flatnonzero(moving)]
        for bad, why in [
            (any(law.dist.name != "uniform" for law in laws), "a distribution that is not uniform"),
            (len(laws) > MOST_EXACT_VALUES, f"more than {MOST_EXACT_VALUES} continuous values"),
            (
                each.convex.any() and each.concave.any(),
                "both a random cost and a random constraint",
            ),
            (problem.stages[each.t].program.cones, "a function that is not piecewise linear"),
        ]:
            if bad:
                raise ValueError(
                    f"cuts='exact' does not apply: stage {each.t} has {why}. Leave cuts out."
                )
    sides = np.array([np.where(c.convex | c.concave, c.sides[:, 0], c.means[0]) for c in cells])
    means = Lattice.merged([c.means for c in cells], [c.masses for c in cells])
    concave = np.array([c.concave.any() for c in cells])
    return means, UniformBoxes(sides[:, 0].copy(), sides[:, 1].copy(), concave)


def _lattice(cells: list[Cells], from_above: bool) -> Lattice:
    bounding = [each.bounding(from_above=from_above) for each in cells]
    outcomes = [np.concatenate(values) for values, _ in bounding]
    return Lattice.merged(outcomes, [masses.ravel() for _, masses in bounding])


def _vertices(convex: Solve, size: int) -> tuple[Floats, Floats]:
    """The vertices of a polyhedral function's pieces on the unit cube, and its scaled values there.

    Its tangent planes are collected until it lies on their envelope at every vertex of that.
    """
    vertices = np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    found = convex(vertices)
    # Measured from the first tangent plane in units of its own spread, the hull is well rounded.
    base = found[0].copy()
    spread = np.abs(found[:, 1:] - base[1:]).max()
    noise = FLAT * np.abs(found).max()
    if not spread > noise:
        return vertices, 0 * found[:, 0]
    planes = np.empty((0, size + 1))
    walls = np.hstack([np.vstack([-np.eye(size), np.eye(size)]), np.zeros((2 * size, 1))])
    from scipy.spatial import HalfspaceIntersection

    walls = np.column_stack([walls, np.repeat([0.0, -1.0], size)])
    roof = np.append(np.zeros(size), [1.0, -size - 2.0])
    inside = np.append(np.full(size, 0.5), size + 1.0)
    while True:
        heights = (found[:, 0] - base[0] - vertices @ base[1:]) / spread
        before = len(planes)
        for point, height, slope in zip(
            vertices, heights, (found[:, 1:] - base[1:]) / spread, strict=True
        ):
            if height > (planes @ np.append(1.0, point)).max(initial=-np.inf) + noise / spread:
                planes = np.vstack([planes, np.append(height - slope @ point, slope)])
        if len(planes) == before or len(planes) > MOST_PIECES:
            return vertices, heights
        floors = np.column_stack([planes[:, 1:], -np.ones(len(planes)), planes[:, 0]])
        corners = HalfspaceIntersection(np.vstack([floors, walls, roof]), inside).intersections
        vertices = np.unique(corners[corners[:, -1] < inside[-1], :-1].clip(0, 1).round(12), axis=0)
        found = convex(vertices)


def _simplices(vertices: Floats, heights: Floats) -> tuple[Ints, Floats]:
    """The facets under the lifted vertices, which tile the cube, and their volumes."""
    from scipy.spatial import ConvexHull

    size = vertices.shape[1]
    apex = np.append(np.full(size, 0.5), heights.max() + 1.0)
    # Joggling splits every facet into simplices that fit together.
    facets = ConvexHull(np.vstack([np.column_stack([vertices, heights]), apex]), qhull_options="QJ")
    simplices = facets.simplices[(facets.simplices < len(vertices)).all(axis=1)]
    below = facets.equations[(facets.simplices < len(vertices)).all(axis=1), -2] < 0
    edges = vertices[simplices[:, 1:]] - vertices[simplices[:, :1]]
    volumes = np.abs(np.linalg.det(edges)) / factorial(size) * below
    if abs(volumes.sum() - 1) > 1e-7:
        raise SolverError("The adapted partition does not tile its box. Use cuts='partition'.")
    return simplices[volumes > 1e-14], volumes[volumes > 1e-14] / volumes.sum()
