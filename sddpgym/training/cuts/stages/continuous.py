"""Cuts under a continuous law, with no sampling error (Forcier and Leclère, 2.3.2 and 3)."""

from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model.arrays import Floats, Ints
from sddpgym.model.curvature import places
from sddpgym.model.distributions import Distributions
from sddpgym.model.problem import Problem
from sddpgym.training.cuts.stages.base import Effort, Trial, draw
from sddpgym.training.cuts.stages.cells import Cells
from sddpgym.training.cuts.stages.lattice import LatticeStages
from sddpgym.training.cuts.stages.recourse import Recourse
from sddpgym.training.cuts.stopping import Record
from sddpgym.value.continuous import Bracket, UniformBoxes
from sddpgym.value.cuts import Cuts
from sddpgym.value.lattice import Lattice
from sddpgym.value.transitions import KnownTransitions

# A cell has two corners for each value, and an adapted partition's pieces grow faster still.
MOST_VALUES, MOST_EXACT_VALUES = 10, 3
MOST_CELLS, MOST_CORNERS = 2000, 30_000
# Cells are split each time the iterations have grown by this factor: those with this share of the
# gap, at so many of the latest trial states.
GROWTH, BULK, STATES = 1.3, 0.6, 4
SAMPLE_INSTEAD = "Train on a sample with sddpgym.Simulator(source.draw) as the source."


def whole_cells(problem: Problem, source: Distributions) -> list[Cells]:
    """One cell for each stage, or a refusal where no bound on the true problem is to be had."""
    found = []
    for t, stage in enumerate(problem.stages):
        where, varying = places(stage), source.varying(t)
        convex, concave = where.sides & varying, where.costs & varying
        endless = ~np.isfinite(source.support(t)).all(axis=0)
        for bad, why in [
            (where.neither & varying, "the stage is neither convex nor concave in it"),
            (concave & endless, "it is a cost with no bounds. Truncate its law"),
        ]:
            if bad.any():
                label = problem.uncertain.labels[bad.argmax()]
                raise ValueError(
                    f"At stage {t}, no cut holds under {label}'s continuous law: {why}. "
                    + SAMPLE_INSTEAD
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
    """The laws that bound the true one from below and, unless it has no end, from above."""
    bounded = all(np.isfinite(c.source.support(c.t)[:, c.convex]).all() for c in cells)
    return _lattice(cells, False), Bracket(_lattice(cells, True) if bounded else None)


def boxes_of(problem: Problem, cells: list[Cells]) -> tuple[Lattice, UniformBoxes]:
    """The stages' means, and their boxes for exact cuts, or a refusal."""
    for each in cells:
        moving = each.convex | each.concave
        laws = [each.source.laws[each.t][k] for k in np.flatnonzero(moving)]
        for bad, why in [
            (any(law.dist.name != "uniform" for law in laws), "a law that is not uniform"),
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
    means = Lattice.independent([c.means for c in cells], [c.masses for c in cells])
    concave = np.array([c.concave.any() for c in cells])
    return means, UniformBoxes(sides[:, 0].copy(), sides[:, 1].copy(), concave)


def _lattice(cells: list[Cells], from_above: bool) -> Lattice:
    nodes = [each.nodes(from_above=from_above) for each in cells]
    outcomes = [np.concatenate(values) for values, _ in nodes]
    return Lattice.independent(outcomes, [masses.ravel() for _, masses in nodes])


class PartitionStages(LatticeStages):
    """Cuts from a finite law that bounds the true one from below. They hold as it is refined."""

    def __init__(self, cuts: Cuts, effort: Effort, recourse: Recourse, cells: list[Cells]) -> None:
        super().__init__(cuts, effort, recourse)
        self._cells, self._refined_at = cells, 0

    def advance(self, trial: Trial, chances: Floats) -> Trial:
        """Either bound's outcomes are drawn, since each needs trial states where it leads."""
        t, model = trial.t + 1, self.cuts.model
        lattices = model.lattice, model.upper_lattice
        weights = np.hstack([lattice.weights[t] for lattice in lattices])
        outcomes = np.vstack([lattice.values[t] for lattice in lattices])[
            draw(weights, weights, chances)
        ]
        ends = self._end_states(t, trial.states, lambda stage, at: stage.at_outcomes(at, outcomes))
        return Trial(t, ends, trial.contexts)

    def revise(self, record: Record) -> bool:
        if len(record.lower) >= GROWTH * self._refined_at:
            self._refined_at = len(record.lower)
            self._cells = [self._refined(cells) for cells in self._cells]
            lattice, bracket = bracket_of(self._cells)
            model = replace(self.cuts.model, transitions=KnownTransitions(lattice), bracket=bracket)
            self.cuts.model, self._worst = model, list(lattice.weights)
            for t in range(self.horizon):
                self._rebuild(t)
        return super().revise(record)

    def _refined(self, cells: Cells) -> Cells:
        """Splits the cells in which the two laws differ most, across the value that bends most."""
        t, (count, size) = cells.t, cells.means.shape
        (below, low), (above, high) = (cells.nodes(from_above=side) for side in (False, True))
        outcomes, signed = np.concatenate([below, above], axis=1), np.hstack([-low, high])
        room = min(MOST_CELLS, MOST_CORNERS // signed.shape[1]) - count
        gaps, bends, scale = np.zeros(count), np.zeros((count, size)), 0.0
        for state in self.cuts.trial_states[t - 1][-STATES:] if t else self.root().states:
            solved = self._at_outcomes(t, state, np.concatenate(outcomes))
            found = solved.linearised.reshape(*signed.shape, -1)
            gaps += (signed * found[:, :, 0]).sum(axis=1)
            bends += np.ptp(found[:, :, 1 + self._size :], axis=1)
            scale += np.abs(high).ravel() @ np.abs(found[:, low.shape[1] :, 0]).ravel()
        chosen = bulk(gaps, BULK)[: max(room, 0)]
        chosen = chosen[gaps[chosen] > 1e-12 * scale]
        bends = (
            (bends + 1e-300) * (cells.sides[1] - cells.sides[0]) * (cells.convex | cells.concave)
        )
        return cells.split(chosen, bends[chosen].argmax(axis=1)) if len(chosen) else cells

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"cells": max(len(cells.masses) for cells in self._cells)}

    def snapshot(self) -> dict[str, Any]:
        own = {"shares": [cells.shares for cells in self._cells], "refined_at": self._refined_at}
        return super().snapshot() | own

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._refined_at, pairs = (
            snapshot["refined_at"],
            zip(self._cells, snapshot["shares"], strict=True),
        )
        self._cells = [replace(cells, shares=shares) for cells, shares in pairs]


class ExactStages(LatticeStages):
    """Each cut comes from a partition that is adapted to its trial state, and is exact there."""

    @property
    def _boxes(self) -> UniformBoxes:
        assert isinstance(self.cuts.model.bracket, UniformBoxes)
        return self.cuts.model.bracket

    def advance(self, trial: Trial, chances: Floats) -> Trial:
        t, boxes = trial.t + 1, self._boxes
        # One chance is the first value's share, and the seed of the others'.
        others = np.random.default_rng((chances * 2**53).astype(np.int64))
        shares = others.random((len(chances), boxes.lower.shape[1]))
        shares[:, np.flatnonzero(boxes.lower[t] < boxes.upper[t])[:1]] = chances[:, None]
        outcomes = boxes.lower[t] + shares * (boxes.upper[t] - boxes.lower[t])
        ends = self._end_states(t, trial.states, lambda stage, at: stage.at_outcomes(at, outcomes))
        return Trial(t, ends, trial.contexts)

    def add_cuts(self, trial: Trial) -> None:
        for state in trial.states:
            self._keep(trial.t, state, self._mean(trial.t + 1, state)[None, : 1 + self._size])

    def lower_bound(self) -> float:
        return float(self._mean(0, self.root().states[0])[0])

    def _mean(self, t: int, state: Floats) -> Floats:
        def solve(outcomes: Floats) -> Floats:
            solved = self._at_outcomes(t, state, outcomes)
            self._note(
                t, state, outcomes, solved.columns, np.full(len(outcomes), 1 / len(outcomes))
            )
            return solved.linearised

        return self._boxes.mean(t, solve, from_above=False)


def bulk(gaps: Floats, share: float) -> Ints:
    """The fewest indices whose gaps make up `share` of all, the largest first."""
    ranked = np.argsort(-gaps, kind="stable")
    running = np.maximum(gaps[ranked], 0.0).cumsum()
    return ranked[: 1 + running.searchsorted(share * running[-1])]
