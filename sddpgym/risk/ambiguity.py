"""Risks over a continuous set of distributions, whose worst lies on finitely many extreme points.

Each belongs to one stage. It holds the samples' masses and, in `reach` (n, m), the realisations to
which each sample's mass may move, so it has no use for the lattice's nominal weights.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from sddpgym.model import ONE, Builder, Flags, Floats, Ints, sum_by
from sddpgym.risk.base import Risk
from sddpgym.risk.transport import transported
from sddpgym.solver import Solver, SolverError


@dataclass(frozen=True, eq=False)
class WorstOfEach(Risk):
    """The mean over the samples of the dearest realisation that each can reach."""

    mass: Floats
    reach: Ints

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        values, worst = np.empty(len(costs)), np.empty(costs.shape)
        for b, row in enumerate(costs):
            values[b], worst[b] = self._worst(row)
        return values, worst

    def _worst(self, costs: Floats) -> tuple[float, Floats]:
        dearest = self.reach[np.arange(len(self.mass)), costs[self.reach].argmax(axis=1)]
        worst = sum_by(dearest, self.mass, len(costs))
        return float(worst @ costs), worst


@dataclass(frozen=True, eq=False)
class Transport(WorstOfEach):
    """The worst mean when mass travels a mean distance of `radius` (Zhang and Sun 2022, 27).

    Each sample's first realisation is the sample itself. What is left of the radius sends a
    vanishing mass ever further out, which earns `growth` for each unit.
    """

    distances: Floats
    radius: float
    growth: float

    def _worst(self, costs: Floats) -> tuple[float, Floats]:
        moves = self.reach, self.distances, self.radius, self.growth
        (worst,), (left,) = transported(self.mass[None], costs, *moves)
        return float(worst @ costs + self.growth * left), worst


@dataclass(frozen=True, eq=False)
class TransportWithMoments(WorstOfEach):
    """`Transport` among the distributions under which some functions' means are <= 0 or 0."""

    distances: Floats
    radius: float
    moments: Floats
    """Each function at each realisation, (N, J)."""
    equality: Flags
    rates: Floats
    """What a unit of distance earns along each ray of the support, (R,)."""
    drifts: Floats
    """What it adds to each function's mean, (R, J)."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _worst(self, costs: Floats) -> tuple[float, Floats]:
        gains = np.concatenate([costs - costs.mean(), self.rates * self.radius])
        # From the same basis each time, so that a resumed run breaks ties as the first would have.
        inputs, first = gains[None] / (np.abs(gains).max() or 1.0), np.zeros(1, dtype=np.int64)
        solved = self._solver.solve(inputs, start_of=first, remember=False)
        if not solved.all_optimal:
            raise SolverError("No distribution was found within the radius that meets the moments.")
        moved, escaped = np.split(solved.columns[0], [self.reach.size])
        worst = sum_by(self.reach.ravel(), np.maximum(moved, 0.0), len(costs))
        worst /= worst.sum()
        return worst @ costs + self.radius * self.rates @ escaped, worst

    @cached_property
    def _solver(self) -> Solver:
        """Problem 27, whose inputs are the costs and then what the radius earns along each ray."""
        points, rays, (samples, each) = len(self.moments), len(self.rates), self.reach.shape
        builder, reach = Builder(points + rays), self.reach.ravel()
        moved = builder.columns(len(reach), 0.0, np.repeat(self.mass, each))
        escaped = builder.columns(rays, 0.0, 1.0)
        builder.charge(moved, -1.0, reach)
        builder.charge(escaped, -1.0, points + np.arange(rays))

        kept = builder.rows(samples, equality=True)
        builder.add(np.repeat(kept, each), moved, 1.0)
        builder.add(kept, ONE, -self.mass)
        budget = builder.rows(1, equality=False)
        builder.add(budget, moved, self.distances.ravel())
        builder.add(budget, escaped, self.radius)
        builder.add(budget, ONE, -self.radius)
        means = builder.rows(len(self.equality), equality=self.equality)
        builder.add(means, moved[:, None], self.moments[reach])
        builder.add(means, escaped[:, None], self.radius * self.drifts)
        return Solver(builder.build(), np.ones(points + rays), objective_scale=1.0, starts=1)
