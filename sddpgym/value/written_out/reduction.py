"""Cutting a lattice down to as many outcomes and contexts as can be written out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddpgym.model.arrays import Floats, Ints
from sddpgym.model.problem import Problem
from sddpgym.value.lattice import Lattice
from sddpgym.value.neighbours import distances, inverse_spread

# By default a program has about PROGRAM_ROWS rows, and a stage about STAGE_ROWS in all of its.
PROGRAM_ROWS, STAGE_ROWS = 1800, 15_000
FEWEST_OUTCOMES, MOST_OUTCOMES, FEWEST_CONTEXTS = 12, 50, 8


@dataclass(frozen=True)
class Reduction:
    """Which of a lattice's nodes stand for the others. With few nodes, each stands for itself."""

    outcomes: int
    """The most outcomes that a program holds."""
    orders: tuple[Ints, ...]
    """Each stage's nodes along their first principal component."""
    representatives: tuple[Ints, ...]
    """For each stage but the last, the nodes that have cuts of their own."""
    nearest: tuple[Ints, ...]
    """For each node of each stage, which of these stands for its commitment and its future."""

    @classmethod
    def of(
        cls, problem: Problem, lattice: Lattice, outcomes: int | None, contexts: int | None
    ) -> Reduction:
        rows = max(stage.program.rows for stage in problem.stages) + 1
        outcomes = outcomes or int(np.clip(PROGRAM_ROWS // rows, FEWEST_OUTCOMES, MOST_OUTCOMES))
        written = min(outcomes, max(len(values) for values in lattice.values))
        contexts = contexts or max(STAGE_ROWS // (written * rows), FEWEST_CONTEXTS)
        standard = [(v - v.mean(axis=0)) * inverse_spread(v) for v in lattice.values]
        representatives, nearest = [], []
        for t, weights in enumerate(lattice.weights[1:]):
            # Nodes are alike if both their own values and what they expect next are.
            points = np.hstack([standard[t], (weights @ standard[t + 1])[lattice.contexts[t]]])
            chosen = _medoids(distances(points, points), contexts)
            representatives.append(chosen)
            nearest.append(distances(points, points[chosen]).argmin(axis=1))
            nearest[-1][chosen] = np.arange(len(chosen))
        nearest.append(np.zeros(len(standard[-1]), dtype=np.int64))
        orders = tuple(_along_first_component(points) for points in standard)
        return cls(outcomes, orders, tuple(representatives), tuple(nearest))

    def width(self, t: int) -> int:
        """How many of stage t's nodes a program holds."""
        return min(self.outcomes, len(self.orders[t]))

    def thin(self, t: int, weights: Floats) -> tuple[Ints, Floats]:
        """For each law (B, n) on stage t's nodes, `width` nodes and their weights."""
        order = self.orders[t]
        places, kept = zip(*(_thin(row, self.width(t)) for row in weights[:, order]), strict=True)
        return order[np.array(places)], np.array(kept)


def _thin(weights: Floats, count: int) -> tuple[Ints, Floats]:
    """Heavy nodes keep their weights, and evenly spaced ones share the rest (Fearnhead, Clifford).

    Keeping only the heaviest would leave an even law with an arbitrary corner of its outcomes.
    """
    ranked = np.argsort(-weights, kind="stable")
    tails = np.cumsum(weights[ranked][::-1])[::-1]
    if count >= np.count_nonzero(weights):
        # An impossible node must impose nothing, so the heaviest fills its place.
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
