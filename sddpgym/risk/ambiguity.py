"""Risks over a continuous set of laws, whose worst one lies on finitely many extreme points.

Each belongs to one stage. It holds the samples' masses and, in `reach` (n, m), the nodes to which
each sample's mass may move, so it has no use for the lattice's nominal weights.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sddpgym.model import ONE, Builder, Flags, Floats, Ints, sum_by
from sddpgym.risk.base import Risk
from sddpgym.solver import Solver, SolverError

# The search for a price ends within a dozen steps or so. This keeps rounding from cycling it.
MOST_PRICES = 200


@dataclass(frozen=True, eq=False)
class WorstOfEach(Risk):
    """The mean over the samples of the dearest node that each can reach."""

    mass: Floats
    reach: Ints

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        values, worst = np.empty(len(costs)), np.empty(costs.shape)
        for b, row in enumerate(costs):
            values[b], worst[b] = self._worst(row)
        return values, worst

    def _worst(self, costs: Floats) -> tuple[float, Floats]:
        law = self._law(costs[self.reach].argmax(axis=1), len(costs))
        return float(law @ costs), law

    def _law(self, choice: Ints, nodes: int) -> Floats:
        """The nodes' weights when sample k moves to `reach[k, choice[k]]`."""
        return sum_by(self.reach[np.arange(len(choice)), choice], self.mass, nodes)


class _Plan(NamedTuple):
    choice: Ints
    cost: float
    travel: float


@dataclass(frozen=True, eq=False)
class Transport(WorstOfEach):
    """The worst mean when mass travels a mean distance of `radius` (Zhang and Sun 2022, 27).

    Each sample's first node is the sample itself. What is left of the radius sends a vanishing
    mass ever further out, which earns `growth` for each unit.
    """

    distances: Floats
    radius: float
    growth: float

    def _worst(self, costs: Floats) -> tuple[float, Floats]:
        """Seeks the price of distance at which a plan within the radius ties with one beyond it."""
        reached = costs[self.reach]
        far = self._best_plan(reached, self.growth)
        if far.travel <= self.radius:
            unspent = self.growth * (self.radius - far.travel)
            return far.cost + unspent, self._law(far.choice, len(costs))
        near = _Plan(np.zeros_like(far.choice), float(self.mass @ reached[:, 0]), 0.0)
        rounding = 1e-14 * np.abs(costs).max()
        for _ in range(MOST_PRICES):
            price = (far.cost - near.cost) / (far.travel - near.travel)
            plan = self._best_plan(reached, price)
            if plan.cost - near.cost - price * (plan.travel - near.travel) <= rounding:
                break
            near, far = (near, plan) if plan.travel > self.radius else (plan, far)
        share = (self.radius - near.travel) / (far.travel - near.travel)
        law = (1 - share) * self._law(near.choice, len(costs))
        law += share * self._law(far.choice, len(costs))
        return float(law @ costs), law

    def _best_plan(self, reached: Floats, price: float) -> _Plan:
        choice = (reached - price * self.distances).argmax(axis=1)
        chosen = np.arange(len(choice)), choice
        return _Plan(choice, self.mass @ reached[chosen], self.mass @ self.distances[chosen])


@dataclass(frozen=True, eq=False)
class TransportWithMoments(WorstOfEach):
    """`Transport` among the laws under which some functions have a mean of at most, or just, 0."""

    distances: Floats
    radius: float
    moments: Floats
    """Each function at each node, (N, J)."""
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
            raise SolverError("No law was found within the radius that meets the moments.")
        moved, escaped = np.split(solved.columns[0], [self.reach.size])
        law = sum_by(self.reach.ravel(), np.maximum(moved, 0.0), len(costs))
        law /= law.sum()
        return law @ costs + self.radius * self.rates @ escaped, law

    @cached_property
    def _solver(self) -> Solver:
        """Problem 27, whose inputs are the nodes' costs and then what the radius earns by ray."""
        nodes, rays, (samples, each) = len(self.moments), len(self.rates), self.reach.shape
        builder, reach = Builder(nodes + rays), self.reach.ravel()
        moved = builder.columns(len(reach), 0.0, np.repeat(self.mass, each))
        escaped = builder.columns(rays, 0.0, 1.0)
        builder.charge(moved, -1.0, reach)
        builder.charge(escaped, -1.0, nodes + np.arange(rays))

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
        return Solver(builder.build(), np.ones(nodes + rays), objective_scale=1.0, starts=1)
