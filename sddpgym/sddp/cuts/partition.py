"""Cuts from partitions of a stage's outcomes: of a continuous distribution, or a large sample."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model import Flags, Floats, Ints, sum_by
from sddpgym.model.distances import inverse_spread
from sddpgym.sddp.contracts import Cut, CutFamily, Trial
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.subproblem import StageSubproblems, Subproblem
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.uncertainty import KnownTransitions
from sddpgym.uncertainty.continuous import Cells, UniformBoxes, bracket_of

MOST_CELLS, MOST_CORNERS = 2000, 30_000
# Cells are split each time the iterations have grown by this factor: those with this share of the
# gap, at so many of the latest trial states.
GROWTH, BULK_OF_GAP, STATES = 1.3, 0.6, 4
# About how many realisations a group starts with.
FIRST_SIZE = 16
# The groups that hold this share of a coarse cut's loss are split.
BULK_OF_LOSS = 0.9
# With more groups than this share of the realisations, they no longer save enough.
WORTH = 0.5


class CellCuts(CutFamily):
    """Benders cuts on a lattice that bounds a continuous distribution from below.

    They hold as its cells are split (Forcier and Leclère, section 2.3.2).
    """

    def __init__(self, cells: list[Cells]) -> None:
        self._cells, self._refined_at = cells, 0

    def revise(self, subproblems: StageSubproblems, iterations: int) -> None:
        if iterations >= GROWTH * self._refined_at:
            self._refined_at = iterations
            self._cells = [_refined(subproblems, cells) for cells in self._cells]
            lattice, bracket = bracket_of(self._cells)
            finer = KnownTransitions(lattice)
            subproblems.refine(replace(subproblems.graph, transitions=finer, bracket=bracket))

    def settings(self, future: ValueFunction) -> dict[str, Any]:
        return {"cells": max(len(cells.masses) for cells in self._cells)}

    def snapshot(self) -> dict[str, Any]:
        return {"shares": [cells.shares for cells in self._cells], "refined_at": self._refined_at}

    def restore(self, snapshot: dict[str, Any]) -> None:
        pairs = zip(self._cells, snapshot["shares"], strict=True)
        self._cells = [replace(cells, shares=shares) for cells, shares in pairs]
        self._refined_at = snapshot["refined_at"]


def _refined(subproblems: StageSubproblems, cells: Cells) -> Cells:
    """Splits the cells in which the two bounds differ most, across the value that bends most."""
    (count, size), before = cells.means.shape, subproblems.graph.predecessor(cells.t)
    (below, low), (above, high) = (cells.bounding(from_above=side) for side in (False, True))
    values, signed = np.concatenate([below, above], axis=1), np.hstack([-low, high])
    room = min(MOST_CELLS, MOST_CORNERS // signed.shape[1]) - count
    gaps, bends, scale = np.zeros(count), np.zeros((count, size)), 0.0
    visited = subproblems.future.trial_states
    for state in subproblems.root().states if before == ROOT else visited[before][-STATES:]:
        solved = subproblems.solve_at(cells.t, state, np.concatenate(values))[1]
        found = solved.linearised.reshape(*signed.shape, -1)
        gaps += (signed * found[:, :, 0]).sum(axis=1)
        bends += np.ptp(found[:, :, 1 + len(state) :], axis=1)
        scale += np.abs(high).ravel() @ np.abs(found[:, low.shape[1] :, 0]).ravel()
    chosen = _bulk(gaps, BULK_OF_GAP)[: max(room, 0)]
    chosen = chosen[gaps[chosen] > 1e-12 * scale]
    bends = (bends + 1e-300) * (cells.sides[1] - cells.sides[0]) * (cells.convex | cells.concave)
    return cells.split(chosen, bends[chosen].argmax(axis=1)) if len(chosen) else cells


class ExactCuts(CutFamily):
    """Each cut is exact at its trial state, by a partition adapted to that (their section 3)."""

    def __init__(self, boxes: UniformBoxes) -> None:
        self._boxes = boxes

    def cuts(self, subproblems: StageSubproblems, trial: Trial) -> Iterator[Cut]:  # type: ignore[override]
        return (self._cut(subproblems, trial.t, state) for state in trial.states)

    def first_costs(self, subproblems: StageSubproblems) -> Floats:
        return self._cut(subproblems, ROOT, subproblems.root().states[0]).planes[:, 0]

    def _cut(self, subproblems: StageSubproblems, t: int, state: Floats) -> Cut:
        after = subproblems.graph.successor(t)

        def solve(values: Floats) -> Floats:
            # The box's corners come first, so a feasibility cut moves the state before all else.
            nonlocal state
            state, solved = subproblems.solve_at(after, state, values)
            even = np.full(len(values), 1 / len(values))
            subproblems.record_slack(after, state, values, solved.columns, even)
            return solved.linearised

        mean = self._boxes.mean(after, solve, from_above=False)
        return Cut(t, state, mean[None, : 1 + len(state)])


class GroupCuts(CutFamily):
    """Solves only the means of groups of realisations, while that pays (Song and Luedtke 2015).

    A stage is convex in its right-hand sides, so by Jensen's inequality such a cut is valid. When
    one rises less above the pool than the groups are known to lose, all realisations are solved
    instead, and the groups that lost most are split.
    """

    def __init__(self, graph: PolicyGraph) -> None:
        self._lattice, horizon = graph.lattice, graph.problem.horizon
        self._groups = [_first_groups(values) for values in self._lattice.realisations]
        # What a coarse cut lost when each stage was last solved in full, and in which setting.
        self._losses = np.zeros(horizon)
        self._checked = np.full((horizon, graph.problem.states.size + 2), np.inf)

    def cuts(self, subproblems: StageSubproblems, trial: Trial) -> Iterator[Cut]:  # type: ignore[override]
        t, future = subproblems.graph.successor(trial.t), subproblems.future
        values, weights = self._lattice.realisations[t], self._lattice.weights[t][0]
        for state in trial.states:
            groups, width = self._groups[t], 1 + len(state)
            if groups.max() >= WORTH * len(weights):
                yield from subproblems.benders_cuts(trial._replace(states=state[None]))
                continue
            means, masses = _means(groups, weights, values), sum_by(groups, weights)
            state, coarse = subproblems.solve_at(t, state, means)
            subproblems.record_slack(t, state, means, coarse.columns, masses)
            cut = masses @ coarse.linearised[:, :width]
            known = (np.append(1.0, state) @ future.cuts[trial.t].used[0]).max(initial=-np.inf)
            noise = 1e-9 * abs(cut[0])
            # This is all that the stage's values depend on: a new cut can bend them inside a group.
            count = future.cuts[t].count if t in subproblems.stages else 0
            setting = np.append(state, [count, future.penalty or 0.0])
            exact = self._losses[t] <= noise and np.allclose(setting, self._checked[t], rtol=1e-9)
            if cut[0] - known <= self._losses[t] + noise and not exact:
                (state,), solved = subproblems.solve(t, state[None], Subproblem.every_realisation)
                place = subproblems.at(t).place
                subproblems.record_slack(t, state, values, solved.columns[place], weights)
                found = solved.linearised[place]
                cut = weights @ found[:, :width]
                losses = sum_by(groups, weights * (found[:, 0] - coarse.values[groups]))
                self._losses[t], self._checked[t] = losses.sum(), setting
                if losses.sum() > noise:
                    self._split(t, _bulk(losses, BULK_OF_LOSS), found[:, width:])
            yield Cut(trial.t, state, cut[None])

    def _split(self, t: int, chosen: Ints, slopes: Floats) -> None:
        """Halves some of stage t's groups, across the value along which they bend most."""
        values, weights = self._lattice.realisations[t], self._lattice.weights[t][0]
        groups = self._groups[t]
        apart = values - _means(groups, weights, values)[groups]
        entries = _means(groups, weights, slopes * apart).argmax(axis=1)[groups]
        self._groups[t] = _halved(groups, apart, entries, np.isin(groups, chosen))

    def settings(self, future: ValueFunction) -> dict[str, Any]:
        return {"cells": max(int(each.max()) + 1 for each in self._groups)}

    def snapshot(self) -> dict[str, Any]:
        return {"groups": [self._groups, self._losses, self._checked]}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._groups, self._losses, self._checked = snapshot["groups"]


def _bulk(gaps: Floats, share: float) -> Ints:
    """The fewest indices whose gaps make up `share` of all, the largest first."""
    ranked = np.argsort(-gaps, kind="stable")
    running = np.maximum(gaps[ranked], 0.0).cumsum()
    return ranked[: 1 + running.searchsorted(share * running[-1])]


def _means(groups: Ints, weights: Floats, values: Floats) -> Floats:
    sums = np.zeros((groups.max() + 1, values.shape[1]))
    for k, column in enumerate(values.T):
        sums[:, k] = sum_by(groups, weights * column)
    return sums / sum_by(groups, weights)[:, None]


def _first_groups(values: Floats) -> Ints:
    """Groups of like realisations, from halving each across its widest value again and again."""
    scaled, even = values * inverse_spread(values), np.ones(len(values))
    groups = np.zeros(len(values), dtype=np.int64)
    for _ in range(int(np.log2(max(len(values) / FIRST_SIZE, 1))) * bool(values.shape[1])):
        apart = scaled - _means(groups, even, scaled)[groups]
        groups = _halved(groups, apart, _means(groups, even, apart**2).argmax(axis=1)[groups], True)
    return groups


def _halved(groups: Ints, apart: Floats, entries: Ints, where: Flags | bool) -> Ints:
    above = apart[np.arange(len(groups)), entries] > 0
    return np.unique(2 * groups + (above & where), return_inverse=True)[1]
