"""A continuous set of distributions around a nominal one, and finite models of it.

A convex cost is worst on the extreme points of each sample's ball. A model on all of them is exact.
One on some of them has a smaller worst case, so its cuts are valid for the whole set.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sddpgym.model import Floats, Ints, sum_by
from sddpgym.risk.ambiguity import Transport, WorstOfEach
from sddpgym.uncertainty import KnownTransitions, Lattice
from sddpgym.uncertainty.balls import Balls
from sddpgym.uncertainty.lattice import Transitions, WidenedTransitions, are_independent

# No more extreme points of a stage than this are ever listed.
MOST_POINTS = 20_000
# The share of a sample's nominal weight that its moves get. The risk gives it back to the sample.
VISITS = 0.05

Model = tuple[Transitions, tuple[WorstOfEach, ...]]
"""The realisations with their nominal weights, and each stage's risk on them."""


@dataclass(frozen=True)
class Points:
    """A stage's samples and then some moves of them, (N, P), with the sample that each is from."""

    values: Floats
    owners: Ints

    @classmethod
    def of(cls, samples: Floats) -> Points:
        return cls(samples, np.arange(len(samples)))

    def plus(self, owners: Ints, values: Floats) -> tuple[Points, Ints]:
        """With those of some more points that are new, and where all of them then stand."""
        owners, values = np.append(self.owners, owners), np.vstack([self.values, values])
        keys = np.ascontiguousarray(np.column_stack([owners, values]) + 0.0)
        rows = keys.view(f"V{keys.strides[0]}").ravel()
        _, first, same = np.unique(rows, return_index=True, return_inverse=True)
        kept = np.sort(first)
        return Points(values[kept], owners[kept]), kept.searchsorted(
            first[same[len(self.owners) :]]
        )

    def weights(self, masses: Floats) -> Floats:
        """Rows of the samples' `masses` with a little of each on its moves, for forward passes."""
        moves, first = np.bincount(self.owners) - 1, np.arange(len(self.owners)) == self.owners
        kept, each = 1 - VISITS * (moves > 0), VISITS / np.maximum(moves, 1)
        return np.asarray(
            masses[:, self.owners] * np.where(first, kept[self.owners], each[self.owners])
        )

    @cached_property
    def reach(self) -> Ints:
        """Each sample's points, (n, m), itself first. It stands in for any that it lacks."""
        order, counts = np.argsort(self.owners, kind="stable"), np.bincount(self.owners)
        each = np.arange(counts.max())
        places = (counts.cumsum() - counts)[:, None] + each * (each < counts[:, None])
        return np.asarray(order[places])


@dataclass(frozen=True)
class Ambiguity:
    """The distributions that moving the samples of `nominal` within their `balls` can make.

    A move changes a stage's values, but not the node that the sample belongs to.

    Attributes:
        radii: For a Wasserstein ball, the mean distance that each stage's mass may travel.
        growths: With those, what a unit of distance earns where a value has no bound.
    """

    nominal: Transitions
    balls: tuple[Balls, ...]
    radii: tuple[float, ...] = ()
    growths: tuple[float, ...] = ()

    def on(self, points: Sequence[Points]) -> Model:
        """The model on some points of each stage."""
        nominal = self.nominal.lattice
        lattice = Lattice(
            tuple(each.values for each in points),
            tuple(each.weights(mass) for mass, each in zip(nominal.weights, points, strict=True)),
            tuple(nodes[each.owners] for nodes, each in zip(nominal.nodes, points, strict=True)),
        )
        risks = tuple(self.risk(t, each.values, each.reach) for t, each in enumerate(points))
        if are_independent(self.nominal):
            return KnownTransitions(lattice), risks
        return WidenedTransitions(lattice, self.nominal), risks

    def on_all(self, most: int = MOST_POINTS) -> Model | None:
        """The exact model, unless a stage has more than `most` extreme points."""
        stages = []
        for t in range(len(self.balls)):
            if (points := self.extreme_points(t, most)) is None:
                return None
            stages.append(points)
        if not are_independent(self.nominal):
            starts = (Points.of(balls.samples) for balls in self.balls)
            return self.on([a.plus(*b)[0] for a, b in zip(starts, stages, strict=True)])
        # Samples share a point that they can all reach, and a forward pass may visit any.
        realisations, weights, risks = [], [], []
        for t, ((owners, values), mass) in enumerate(
            zip(stages, self.nominal.lattice.weights, strict=True)
        ):
            values, reach = np.unique(values, axis=0, return_inverse=True)
            realisations.append(values)
            weights.append(sum_by(reach.ravel(), mass[0, owners] / (len(owners) // mass.size)))
            risks.append(self.risk(t, values, reach.reshape(mass.size, -1)))
        return KnownTransitions(Lattice.independent(realisations, weights)), tuple(risks)

    def extreme_points(self, t: int, most: int = MOST_POINTS) -> tuple[Ints, Floats] | None:
        """The sample that each of stage t's is from, and the points, unless there are too many."""
        balls = self.balls[t]
        if (moves := balls.extreme_moves(most if balls.steps.any() else 2**62)) is None:
            return None
        owners = np.arange(len(moves)).repeat(moves.shape[1])
        return owners, balls.moved(owners, moves.reshape(len(owners), -1))

    def risk(self, t: int, values: Floats, reach: Ints) -> WorstOfEach:
        """Stage t's, where each sample can `reach` some of the `values`."""
        mass = self.nominal.lattice.weights[t][0] if are_independent(self.nominal) else None
        if not self.radii:
            return WorstOfEach(mass, reach)
        distances = self.balls[t].distances(np.arange(len(reach))[:, None], values[reach])
        return Transport(mass, reach, distances, self.radii[t], self.growths[t])

    def typical(self, t: int) -> Floats:
        """Stage t's samples and their furthest falls and rises, which tell the values' sizes."""
        balls = self.balls[t]
        every = np.arange(len(balls.samples))
        sides = np.broadcast_to(np.eye(2)[:, None, :, None], (2, len(every), *balls.steps.shape))
        furthest = (balls.moved(every, balls.best_moves(balls.values, side)) for side in sides)
        return np.vstack([balls.samples, *furthest])
