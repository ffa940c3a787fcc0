"""Cuts from an adaptive partition of a large finite sample (Song and Luedtke 2015)."""

from typing import Any

import numpy as np

from sddpgym.model import Flags, Floats, Ints, sum_by
from sddpgym.model.distances import inverse_spread
from sddpgym.training.cuts.stages.base import Effort, Trial
from sddpgym.training.cuts.stages.continuous import bulk
from sddpgym.training.cuts.stages.lattice import LatticeStages
from sddpgym.training.cuts.stages.nodes import StageNodes
from sddpgym.training.cuts.stages.recourse import Recourse
from sddpgym.value.cuts import Cuts

# About how many outcomes a group starts with.
FIRST_SIZE = 16
# The groups that hold this share of a coarse cut's loss are split.
BULK = 0.9
# With more groups than this share of the nodes, they no longer save enough.
WORTH = 0.5


class GroupedStages(LatticeStages):
    """Solves only the means of groups of outcomes, while that gains more than it loses.

    A stage is convex in its right-hand sides, so by Jensen's inequality such a cut is valid. When
    one rises less above the pool than the groups are known to lose, all nodes are solved instead,
    and the groups that lost most are split.
    """

    def __init__(self, cuts: Cuts, effort: Effort, recourse: Recourse) -> None:
        super().__init__(cuts, effort, recourse)
        self._groups = [_first_groups(values) for values in cuts.model.lattice.realisations]
        # What a coarse cut lost when each stage's nodes were last all solved, and in which setting.
        self._losses = np.zeros(self.horizon)
        self._checked = np.full((self.horizon, self._size + 2), np.inf)

    def add_cuts(self, trial: Trial) -> None:
        t, lattice = trial.t + 1, self.cuts.model.lattice
        outcomes, weights = lattice.realisations[t], lattice.weights[t][0]
        for state in trial.states:
            groups = self._groups[t]
            if groups.max() >= WORTH * len(weights):
                super().add_cuts(Trial(trial.t, state[None], trial.contexts))
                continue
            coarse = self._at_outcomes(t, state, _means(groups, weights, outcomes)).linearised
            cut = sum_by(groups, weights) @ coarse[:, : 1 + self._size]
            known = (np.append(1.0, state) @ self.cuts.pools[trial.t].used[0]).max(initial=-np.inf)
            noise = 1e-9 * abs(cut[0])
            setting = self._setting(t, state)
            exact = self._losses[t] <= noise and np.allclose(setting, self._checked[t], rtol=1e-9)
            if cut[0] - known <= self._losses[t] + noise and not exact:
                solved = self._solve(t, state[None], StageNodes.every_node)[1]
                place = self._nodes[t].place
                self._note(t, state, outcomes, solved.columns[place], weights)
                found = solved.linearised[place]
                cut = weights @ found[:, : 1 + self._size]
                losses = sum_by(groups, weights * (found[:, 0] - coarse[groups, 0]))
                self._losses[t], self._checked[t] = losses.sum(), setting
                if losses.sum() > noise:
                    self._split(t, bulk(losses, BULK), found[:, 1 + self._size :])
            self._learnt |= self.cuts.add(trial.t, state, cut[None])

    def _setting(self, t: int, state: Floats) -> Floats:
        """All that stage t's values depend on: a new cut can bend them inside a group."""
        count = self.cuts.pools[t].count if t < len(self.cuts.pools) else 0
        return np.append(state, [count, self.cuts.penalty or 0.0])

    def _split(self, t: int, chosen: Ints, slopes: Floats) -> None:
        """Halves some of stage t's groups, across the value along which they bend most."""
        lattice, groups = self.cuts.model.lattice, self._groups[t]
        outcomes, weights = lattice.realisations[t], lattice.weights[t][0]
        apart = outcomes - _means(groups, weights, outcomes)[groups]
        entries = _means(groups, weights, slopes * apart).argmax(axis=1)[groups]
        self._groups[t] = _halved(groups, apart, entries, np.isin(groups, chosen))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"cells": max(int(each.max()) + 1 for each in self._groups)}

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"groups": [self._groups, self._losses, self._checked]}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._groups, self._losses, self._checked = snapshot["groups"]


def _means(groups: Ints, weights: Floats, values: Floats) -> Floats:
    sums = np.zeros((groups.max() + 1, values.shape[1]))
    for k, column in enumerate(values.T):
        sums[:, k] = sum_by(groups, weights * column)
    return sums / sum_by(groups, weights)[:, None]


def _first_groups(outcomes: Floats) -> Ints:
    """Groups of like outcomes, from halving each across its widest value again and again."""
    scaled, even = outcomes * inverse_spread(outcomes), np.ones(len(outcomes))
    groups = np.zeros(len(outcomes), dtype=np.int64)
    for _ in range(int(np.log2(max(len(outcomes) / FIRST_SIZE, 1))) * bool(outcomes.shape[1])):
        apart = scaled - _means(groups, even, scaled)[groups]
        groups = _halved(groups, apart, _means(groups, even, apart**2).argmax(axis=1)[groups], True)
    return groups


def _halved(groups: Ints, apart: Floats, entries: Ints, where: Flags | bool) -> Ints:
    above = apart[np.arange(len(groups)), entries] > 0
    return np.unique(2 * groups + (above & where), return_inverse=True)[1]
