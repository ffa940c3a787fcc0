"""A policy graph thinned to as many realisations and nodes as two-stage subproblems can hold."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from sddpgym.model import ONE, Floats, Ints, Problem
from sddpgym.model.distances import distances, inverse_spread
from sddpgym.risk.ambiguity import WorstOfEach
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.uncertainty.analogues import MovingOutcomes

# By default a program has about PROGRAM_ROWS rows, and a stage about STAGE_ROWS in all of its.
PROGRAM_ROWS, STAGE_ROWS = 1800, 15_000
FEWEST_OUTCOMES, MOST_OUTCOMES, FEWEST_NODES = 12, 50, 8


@dataclass(frozen=True)
class Reduction:
    """Which of a lattice's realisations stand for the others. With few, each stands for itself."""

    outcomes: int
    """The most realisations that a program holds."""
    orders: tuple[Ints, ...]
    """Each stage's realisations along their first principal component."""
    representatives: tuple[Ints, ...]
    """For each stage that another follows, the realisations that are nodes, with their own cuts."""
    nearest: tuple[Ints, ...]
    """For each realisation, which of these stands for its commitment and its future."""
    moves: tuple[Floats, ...] = ()
    """Under an ambiguity set, how far the values in each stage's trained programs are moved."""

    @classmethod
    def of(cls, graph: PolicyGraph, outcomes: int | None, nodes: int | None) -> Reduction:
        lattice, rows = graph.lattice, _rows(graph.problem)
        outcomes = outcomes or usual_outcomes(graph.problem)
        written = min(outcomes, max(len(values) for values in lattice.realisations))
        nodes = nodes or max(STAGE_ROWS // (written * rows), FEWEST_NODES)
        standard = [_standardised(values) for values in lattice.realisations]
        representatives, nearest = [], []
        for t, weights in enumerate(lattice.weights[1:]):
            # Realisations are alike if both their own values and what they expect next are.
            following = standard[graph.successor(t)]
            points = np.hstack([standard[t], (weights @ following)[lattice.nodes[t]]])
            chosen = _medoids(distances(points, points), nodes)
            representatives.append(chosen)
            nearest.append(distances(points, points[chosen]).argmin(axis=1))
            nearest[-1][chosen] = np.arange(len(chosen))
        if not graph.problem.cyclic:
            nearest.append(np.zeros(len(standard[-1]), dtype=np.int64))
        if (moving := _moving(graph)) is not None:
            errors = moving.residuals.values - moving.residuals.forecasts
            standard = [_standardised(each[:, moving.metric.any(axis=0)]) for each in errors]
        orders = tuple(_along_first_component(points) for points in standard)
        return cls(outcomes, orders, tuple(representatives), tuple(nearest))

    def width(self, t: int) -> int:
        """How many of stage t's realisations a program holds."""
        return min(self.outcomes, len(self.orders[t]))

    def thin(self, t: int, weights: Floats) -> tuple[Ints, Floats]:
        """For each row of weights (B, n) on stage t's realisations, `width` of them and theirs."""
        order = self.orders[t]
        places, kept = zip(*(_thin(row, self.width(t)) for row in weights[:, order]), strict=True)
        return order[np.array(places)], np.array(kept)


@dataclass(frozen=True, kw_only=True)
class TwoStageGraph(PolicyGraph):
    """Its nodes are the reduction's representatives, and each has a two-stage subproblem."""

    reduction: Reduction

    @cached_property
    def carried(self) -> Ints:
        return np.flatnonzero(~self.problem.committed & (self.problem.lagged == ONE))

    @cached_property
    def exact(self) -> Self | None:
        return self if self.ambiguity is None else None

    @property
    def restriction(self) -> str | None:
        kept, counts = self.reduction, [len(values) for values in self.lattice.realisations]
        thinned = max(counts[not self.problem.cyclic :], default=0) > kept.outcomes or any(
            len(nodes) < count for nodes, count in zip(kept.representatives, counts, strict=False)
        )
        parts = ["a thinned model"] * thinned + ["the moves found"] * (self.exact is None)
        return " and ".join(parts) or None

    def node_count(self, t: int) -> int:
        return len(self.reduction.representatives[t])

    def child_count(self, t: int) -> int:
        return self.node_count(t)

    @property
    def has_initial_bounds(self) -> bool:
        return False

    def thin(self, t: int, weights: Floats) -> tuple[Ints, Floats]:
        """As its reduction does. A risk that knows each extreme point by its place gets all."""
        if isinstance(self.risk_at(t), WorstOfEach):
            return np.tile(np.arange(weights.shape[1]), (len(weights), 1)), weights
        return self.reduction.thin(t, weights)

    def expected(self, t: int, observed: Floats, memory: Floats | None) -> Floats:
        """The forecast after each row of `observed`, where outcomes move with it, or no column."""
        if (moving := _moving(self)) is None:
            return observed[:, :0]
        return moving.regression.ahead(t, observed, 1, memory)[0][:, 0]

    def expected_after(self, t: int, realisations: Ints) -> Floats:
        """The same after some of stage t's realisations."""
        if (moving := _moving(self)) is None:
            return np.empty((len(realisations), 0))
        if after := self.successor(t):
            return np.asarray(moving.residuals.forecasts[after, realisations])
        # Round a cycle, the forecast of stage 0 is one for another path.
        outlooks = moving.regression.outlooks(
            moving.residuals.values.swapaxes(0, 1), moving.follows
        )
        return np.asarray(moving.regression.means[0] + outlooks[t, realisations, 0])

    def written_out(self, t: int, children: Ints, expected: Floats) -> tuple[Floats, Ints]:
        """The values (B, K, p) that stage t's realisations (B, K) take, and their nodes."""
        values, reduction = self.lattice.realisations[t], self.reduction
        if (moving := _moving(self)) is None or not expected.size:
            return values[children], reduction.nearest[t][children]
        stage = self.problem.stages[t]
        moved = moving.residuals.outcomes(t, expected, children)
        moved = moved.clip(stage.uncertain_lower, stage.uncertain_upper)
        if t not in self.stages:
            return moved, np.zeros_like(children)
        scale, nodes = inverse_spread(values), values[reduction.representatives[t]]
        apart = distances(np.concatenate(moved) * scale, nodes * scale)
        return moved, apart.argmin(axis=1).reshape(children.shape)


def with_two_stages(graph: PolicyGraph, outcomes: int | None, nodes: int | None) -> TwoStageGraph:
    given = {field.name: getattr(graph, field.name) for field in fields(graph)}
    return TwoStageGraph(**given, reduction=Reduction.of(graph, outcomes, nodes))


def usual_outcomes(problem: Problem) -> int:
    """How many realisations a program holds by default."""
    return int(np.clip(PROGRAM_ROWS // _rows(problem), FEWEST_OUTCOMES, MOST_OUTCOMES))


def _rows(problem: Problem) -> int:
    return max(stage.program.rows for stage in problem.stages) + 1


def _moving(graph: PolicyGraph) -> MovingOutcomes | None:
    return graph.transitions if isinstance(graph.transitions, MovingOutcomes) else None


def _standardised(values: Floats) -> Floats:
    return np.asarray((values - values.mean(axis=0)) * inverse_spread(values))


def _thin(weights: Floats, count: int) -> tuple[Ints, Floats]:
    """Heavy realisations keep their weights, and evenly spaced ones share the rest.

    That is Fearnhead and Clifford's resampling. Keeping only the heaviest would leave an even
    distribution with an arbitrary corner of its realisations.
    """
    ranked = np.argsort(-weights, kind="stable")
    tails = np.cumsum(weights[ranked][::-1])[::-1]
    if count >= np.count_nonzero(weights):
        # An impossible realisation must impose nothing, so the heaviest fills its place.
        places = ranked[:count]
        return np.where(weights[places] > 0, places, ranked[0]), weights[places]
    light = weights[ranked[:count]] * (count - np.arange(count)) < tails[:count]
    heavy = int(light.argmax()) if light.any() else count - 1
    rest = np.sort(ranked[heavy:])
    share = tails[heavy] / (count - heavy)
    picked = np.cumsum(weights[rest]).searchsorted(share * (np.arange(count - heavy) + 0.5))
    places = np.append(ranked[:heavy], rest[picked])
    return places, np.append(weights[ranked[:heavy]], np.full(count - heavy, share))


def _medoids(apart: Floats, count: int) -> Ints:
    """Points that leave all others near to one of them, chosen greedily."""
    if count >= len(apart):
        return np.arange(len(apart))
    chosen: list[int] = []
    nearest = np.full(len(apart), np.inf)
    for _ in range(count):
        left = np.minimum(nearest, apart).sum(axis=1)
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        nearest = np.minimum(nearest, apart[chosen[-1]])
    return np.sort(chosen)


def _along_first_component(points: Floats) -> Ints:
    if not points.any():
        return np.arange(len(points))
    axis = np.linalg.svd(points, full_matrices=False)[2][0]
    return np.argsort(points @ (axis * np.sign(axis[np.abs(axis).argmax()])), kind="stable")
