"""Playing the policy down all branches of the tree, or a wide choice of them, to find its faults.

A forward pass follows the likely branches, and breaks ties as its warm start happens to. An audit
takes the decisions that the deployed policy will, and gives a rare node as much room as any other.
At each state reached it compares the cuts with the next stage's solves. In expectation those
shortfalls add up to what the policy costs beyond the lower bound.
"""

from typing import Any, NamedTuple

import numpy as np

from sddpgym.model.arrays import Floats, Ints, sum_by
from sddpgym.training.cuts.stages.base import Branches, Stages, Trial
from sddpgym.training.cuts.stopping import Record

# An audit follows as many states a stage as these solves allow, within these limits.
SOLVES, FEWEST, MOST = 4096, 8, 128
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

    def __init__(self, stages: Stages) -> None:
        self._stages = stages
        self._due, self._mending = 0, False

    def when_idle(self, record: Record, *, learnt: bool) -> None:
        """Audits after an iteration that made no cut, at growing intervals unless faults remain."""
        if self._mending or (not learnt and len(record.lower) >= self._due):
            self._due = 2 * len(record.lower)
            self._mending = self._mend(record, 0.0, always=True)

    def allows_stop(self, record: Record, share: float) -> bool:
        """Whether the policy seems within this share of its bound. If not, it gets more cuts."""
        return not (self._stages.has_paid or self._mend(record, share, always=False))

    def _mend(self, record: Record, share: float, *, always: bool) -> bool:
        """Audits, and returns whether the shortfall was over this share and has had cuts made."""
        stages, cuts = self._stages, self._stages.cuts
        visits, whole = self._walk(np.random.default_rng(len(record.lower)))
        size = abs(record.lower[-1]) + 0.01 * record.money
        allowed = max(share, ROUNDING) * size + (not whole) * USUAL * sum(cuts.gains)
        found = float(sum(visit.chances @ visit.shortfalls for visit in visits))
        if found <= allowed and not always:
            return False
        before = cuts.count
        for trial, _, shortfalls in reversed(visits):
            # The upper bound needs every state that the policy reaches, even where cuts are right.
            known = {state.tobytes() for state in cuts.trial_states[trial.t]}
            new = np.array([whole and state.tobytes() not in known for state in trial.states])
            for k in np.flatnonzero(new | (shortfalls > ROUNDING * size)):
                stages.add_cuts(Trial(trial.t, trial.states[k, None], trial.contexts[k, None]))
        # Cuts that cannot get closer, as with a tolerance, are no reason to go on.
        return found > allowed and (cuts.count > before or stages.is_paying)

    def _walk(self, rng: np.random.Generator) -> tuple[list[Visit], bool]:
        """Each stage's visit, and whether those are all that the policy can reach."""
        stages, model, visits, whole = self._stages, self._stages.cuts.model, [], True
        trial, chances = stages.root(), np.ones(1)
        while (branches := stages.branches(trial)) is not None:
            if trial.t >= 0:
                known = stages.cuts.heights(trial.t, trial.states, trial.contexts)
                shortfalls = np.nan_to_num(branches.values - known, nan=np.inf, posinf=np.inf)
                visits.append(Visit(trial, chances, np.maximum(shortfalls, 0.0)))
            if trial.t + 2 >= stages.horizon:
                break
            ends, chances, nodes = _reached(branches, chances, model.sizes.states[model.carried])
            room = int(np.clip(SOLVES // stages.width(trial.t + 2), FEWEST, MOST))
            if len(chances) > room:
                kept, chances = _thinned(chances, nodes, room, rng)
                ends, whole = ends[kept], False
            if not len(ends):
                break
            trial = Trial(trial.t + 1, ends[:, 1:].copy(), ends[:, 0].astype(np.int64))
        return visits, whole

    def snapshot(self) -> dict[str, Any]:
        return {"due": self._due, "mending": self._mending}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._due, self._mending = snapshot["due"], snapshot["mending"]


def _reached(branches: Branches, chances: Floats, sizes: Floats) -> tuple[Floats, Floats, Ints]:
    """The distinct rows (context, end state), their chances, and a node that leads to each."""
    weights = chances[:, None] * branches.weights
    live = (weights > 0) & ~np.isnan(branches.ends).any(axis=2)
    contexts, ends = branches.contexts[live], branches.ends[live]
    rounded = np.column_stack([contexts, (ends / sizes).round(9)])
    _, first, which = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    rows = np.column_stack([contexts, ends])[first]
    return rows, sum_by(which.ravel(), weights[live]), branches.nodes[live][first]


def _thinned(
    chances: Floats, nodes: Ints, count: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """A systematic sample with an equal share for each node, and the chances that it stands for."""
    tempered = chances**TEMPER
    shares = tempered / sum_by(nodes, tempered)[nodes]
    shares *= count / shares.sum()
    order = np.argsort(nodes, kind="stable")
    places = np.searchsorted(shares[order].cumsum(), rng.random() + np.arange(count))
    kept = order[np.unique(places.clip(max=len(order) - 1))]
    return kept, chances[kept] / np.minimum(shares[kept], 1.0)
