"""Cuts under a continuous law, with no sampling error (Forcier and Leclère, 2.3.2 and 3)."""

from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.training.cuts.stages.base import Effort, Trial, draw
from sddpgym.training.cuts.stages.lattice import LatticeStages
from sddpgym.training.cuts.stages.recourse import Recourse
from sddpgym.training.cuts.stopping import Record
from sddpgym.uncertainty import KnownTransitions
from sddpgym.uncertainty.continuous import Cells, UniformBoxes, bracket_of
from sddpgym.value.cuts import Cuts

MOST_CELLS, MOST_CORNERS = 2000, 30_000
# Cells are split each time the iterations have grown by this factor: those with this share of the
# gap, at so many of the latest trial states.
GROWTH, BULK, STATES = 1.3, 0.6, 4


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
        outcomes = np.vstack([lattice.realisations[t] for lattice in lattices])[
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
        (below, low), (above, high) = (cells.bounding(from_above=side) for side in (False, True))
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
    ranked = np.argsort(-gaps, stable=True)
    running = np.maximum(gaps[ranked], 0.0).cumsum()
    return ranked[: 1 + running.searchsorted(share * running[-1])]
