"""Playing the policy down all branches of the tree, or a wide choice of them, to find its faults.

A forward pass follows the likely branches, and breaks ties as its warm start happens to. An audit
takes the decisions that the deployed policy will, and gives a rare branch as much room as any.
At each state reached it compares the cuts with the next stage's solves. In expectation those
shortfalls add up to what the policy costs beyond the lower bound.
"""

from typing import Any, NamedTuple

import numpy as np

from sddpgym.model import Floats, Ints, sum_by
from sddpgym.sddp.contracts import Deployed, Subproblems, Trial
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.stopping import History

# An audit follows as many states a stage as these solves allow, within these limits.
SOLVES, FEWEST, MOST = 4096, 8, 128
# In a cycle it goes on for so many stages, or once round if that is more.
STAGES = 12
# A shortfall under this share of the bound is rounding.
ROUNDING = 1e-7
# Where only some branches are followed, so many times a sampled pass's usual gain is no surprise.
USUAL = 3.0
# States are followed in proportion to this power of their probability, which favours rare ones.
TEMPER = 0.25


class Visit(NamedTuple):
    trial: Trial
    chances: Floats
    """The probability that each state stands for."""
    shortfalls: Floats
    """How far the cuts lie under the next stage's solves at each. Infinite at a dead end."""


class Audit:
    """Audits the policy before a run may stop of itself, and when sampling finds nothing new."""

    def __init__(self, subproblems: Subproblems) -> None:
        self._subproblems = subproblems
        self._due, self._mending = 0, False

    def when_idle(self, history: History, *, learnt: bool) -> None:
        """Audits after an iteration that made no cut, at growing intervals unless faults remain."""
        if not history.lower:
            return
        if self._mending or (not learnt and len(history.lower) >= self._due):
            self._due = 2 * len(history.lower)
            self._mending = self._mend(history, 0.0, always=True)

    def allows_stop(self, history: History, share: float) -> bool:
        """Whether the policy seems within this share of its bound. If not, it gets more cuts."""
        return not (self._subproblems.has_paid() or self._mend(history, share, always=False))

    def _mend(self, history: History, share: float, *, always: bool) -> bool:
        """Audits, and returns whether the shortfall was over this share and has had cuts made."""
        subproblems, future = self._subproblems, self._subproblems.future
        visits, whole = self._walk(np.random.default_rng(len(history.lower)))
        size = abs(history.lower[-1]) + 0.01 * history.objective_scale
        gains = sum(future.gains[visit.trial.t] for visit in visits)
        allowed = max(share, ROUNDING) * size + (not whole) * USUAL * gains
        found = float(sum(visit.chances @ visit.shortfalls for visit in visits))
        if found <= allowed and not always:
            return False
        before = future.count
        for trial, _, shortfalls in reversed(visits):
            # The upper bound needs every state that the policy reaches, even where cuts are right.
            known = {state.tobytes() for state in future.trial_states[trial.t]}
            new = np.array([whole and state.tobytes() not in known for state in trial.states])
            for k in np.flatnonzero(new | (shortfalls > ROUNDING * size)):
                subproblems.cut_at(Trial(trial.t, trial.states[k, None], trial.nodes[k, None]))
        # Cuts that cannot get closer, as with a tolerance, are no reason to go on.
        return found > allowed and (future.count > before or subproblems.is_paying())

    def _walk(self, rng: np.random.Generator) -> tuple[list[Visit], bool]:
        """Each stage's visit, and whether those are all that the policy can reach."""
        subproblems, graph, visits, whole = self._subproblems, self._subproblems.graph, [], True
        trial, chances = subproblems.root(), np.ones(1)
        while (branches := subproblems.deployed(trial)) is not None:
            if trial.t != ROOT:
                known = subproblems.future.heights(trial.t, trial.states, trial.nodes)
                shortfalls = np.nan_to_num(branches.values - known, nan=np.inf, posinf=np.inf)
                visits.append(Visit(trial, chances, np.maximum(shortfalls, 0.0)))
            if (t := graph.successor(trial.t)) not in graph.stages:
                break
            if len(visits) >= max(graph.problem.horizon, STAGES) and graph.problem.cyclic:
                return visits, False
            ends, chances, origins = _reached(branches, chances, graph.sizes.states[graph.carried])
            room = int(np.clip(SOLVES // subproblems.work(t), FEWEST, MOST))
            if len(chances) > room:
                kept, chances = _thinned(chances, origins, room, rng)
                ends, whole = ends[kept], False
            if not len(ends):
                break
            trial = Trial(t, ends[:, 1:].copy(), ends[:, 0].astype(np.int64))
        return visits, whole

    def snapshot(self) -> dict[str, Any]:
        return {"due": self._due, "mending": self._mending}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._due, self._mending = snapshot["due"], snapshot["mending"]


def _reached(branches: Deployed, chances: Floats, sizes: Floats) -> tuple[Floats, Floats, Ints]:
    """The distinct rows (node, end state), their chances, and a realisation that leads to each."""
    weights = chances[:, None] * branches.weights
    live = (weights > 0) & ~np.isnan(branches.states).any(axis=2)
    nodes, ends = branches.nodes[live], branches.states[live]
    rounded = np.column_stack([nodes, (ends / sizes).round(9)])
    _, first, which = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    rows = np.column_stack([nodes, ends])[first]
    return rows, sum_by(which.ravel(), weights[live]), branches.realisations[live][first]


def _thinned(
    chances: Floats, origins: Ints, count: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """A systematic sample with an equal share for each realisation, and what it stands for."""
    tempered = chances**TEMPER
    shares = tempered / sum_by(origins, tempered)[origins]
    shares *= count / shares.sum()
    order = np.argsort(origins, kind="stable")
    places = np.searchsorted(shares[order].cumsum(), rng.random() + np.arange(count))
    kept = order[np.unique(places.clip(max=len(order) - 1))]
    return kept, chances[kept] / np.minimum(shares[kept], 1.0)
