"""Risks over a continuous set of distributions, whose worst lies on finitely many extreme points.

Each belongs to one stage. In `reach` (n, m) it holds the realisations to which each sample's mass
may move. Where stages are independent it holds the `mass` too. Otherwise no two samples share a
realisation, and a sample's mass is the nominal weight of all that it can reach.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from sddpgym.model import ONE, Builder, Flags, Floats, Ints, sum_by
from sddpgym.risk.base import Risk
from sddpgym.risk.transport import transported
from sddpgym.solver import Solver, SolverError

# The price of distance is what the worst case gains as the radius grows by this share.
NUDGE = 1e-3


def _summed(rows: Floats, places: Ints, count: int) -> Floats:
    """Each row's entries added up in their `places`, of which there are `count`."""
    cells = places + count * np.arange(len(rows))[:, None]
    return sum_by(cells.ravel(), rows.ravel(), len(rows) * count).reshape(len(rows), count)


@dataclass(frozen=True, eq=False)
class WorstOfEach(Risk):
    """The mean over the samples of the dearest realisation that each can reach."""

    mass: Floats | None
    reach: Ints

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        masses = self._masses(weights) if self.mass is None else self.mass[None]
        if len(costs) == 1:
            return self._worst(masses, costs[0])
        values, worst = np.empty(len(costs)), np.empty(costs.shape)
        for b, row in enumerate(costs):
            (values[b],), (worst[b],) = self._worst(masses[b % len(masses), None], row)
        return values, worst

    def price(self, weights: Floats, costs: Floats) -> float:
        """What one more unit of mean distance would add to the risk, under one row of weights."""
        return 0.0

    @cached_property
    def owners(self) -> Ints:
        """For each realisation, a sample that can reach it."""
        owners = np.zeros(self.reach.max() + 1, dtype=np.int64)
        owners[self.reach] = np.arange(len(self.reach))[:, None]
        return owners

    def _masses(self, weights: Floats) -> Floats:
        return _summed(weights, self.owners, len(self.reach))

    def _worst(self, masses: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """The risk and the worst-case weights for each row of `masses`."""
        dearest = self.reach[np.arange(len(self.reach)), costs[self.reach].argmax(axis=1)]
        worst = _summed(masses, dearest, len(costs))
        return worst @ costs, worst


@dataclass(frozen=True, eq=False)
class Transport(WorstOfEach):
    """The worst mean when mass travels a mean distance of `radius` (Zhang and Sun 2022, 27).

    Each sample's first realisation is the sample itself. What is left of the radius sends a
    vanishing mass ever further out, which earns `growth` for each unit.
    """

    distances: Floats
    radius: float
    growth: float

    def price(self, weights: Floats, costs: Floats) -> float:
        wider = replace(self, radius=(1 + NUDGE) * self.radius)
        more, less = (risk.weigh(weights[None], costs[None], costs)[0][0] for risk in (wider, self))
        return float(more - less) / (NUDGE * self.radius) if self.radius else 0.0

    def _worst(self, masses: Floats, costs: Floats) -> tuple[Floats, Floats]:
        moves = self.reach, self.distances, self.radius, self.growth
        worst, left = transported(masses, costs, *moves)
        return worst @ costs + self.growth * left, worst


@dataclass(frozen=True, eq=False)
class TransportWithMoments(WorstOfEach):
    """`Transport` among the distributions under which some functions' means are <= 0 or 0."""

    mass: Floats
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

    def _worst(self, masses: Floats, costs: Floats) -> tuple[Floats, Floats]:
        gains = np.concatenate([costs - costs.mean(), self.rates * self.radius])
        # From the same basis each time, so that a resumed run breaks ties as the first would have.
        inputs, first = gains[None] / (np.abs(gains).max() or 1.0), np.zeros(1, dtype=np.int64)
        solved = self._solver.solve(inputs, start_of=first, remember=False)
        if not solved.all_optimal:
            raise SolverError("No distribution was found within the radius that meets the moments.")
        moved, escaped = np.split(solved.columns[0], [self.reach.size])
        worst = sum_by(self.reach.ravel(), np.maximum(moved, 0.0), len(costs))
        worst /= worst.sum()
        return worst[None] @ costs + self.radius * self.rates @ escaped, worst[None]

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
