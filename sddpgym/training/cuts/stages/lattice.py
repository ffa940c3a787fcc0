"""Benders cuts on a lattice (Park, Jia and Hanasusanto, section 3)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sddpgym.model import ONE, Floats, Ints, UnboundedError
from sddpgym.risk import Expectation
from sddpgym.solver import INFEASIBLE, OPTIMAL, Solutions, Solver, SolverError
from sddpgym.training.cuts.stages.base import Branches, Effort, Stages, Trial, draw
from sddpgym.training.cuts.stages.nodes import Rows, StageNodes
from sddpgym.training.cuts.stages.recourse import Recourse
from sddpgym.training.cuts.stopping import Record
from sddpgym.value.confirmed import point_values
from sddpgym.value.cuts import Cuts
from sddpgym.value.decisions import Decisions

MOST_REPAIRS = 10_000
# A solve by HiGHS or Clarabel, or against each node's own cuts, takes so many of the kernel's.
SLOWER = 16

Pick = Callable[[StageNodes, Floats], Rows]


class LatticeStages(Stages):
    """Solves all nodes of a stage once, and weighs their cuts into one for each parent.

    Args:
        recourse: What is done about a state from which a node has no feasible move.
        multiple: Whether stages are solved against each next node's own cuts.
    """

    def __init__(
        self, cuts: Cuts, effort: Effort, recourse: Recourse, *, multiple: bool = False
    ) -> None:
        super().__init__(cuts, effort)
        self._recourse, self._multiple = recourse, multiple
        self._size = cuts.model.problem.states.size
        self._nodes = [StageNodes(cuts, t, effort, multiple) for t in range(self.horizon)]
        self._worst: list[Floats] = list(cuts.model.lattice.weights)  # As of the latest cut.
        self._learnt = False
        self._deployed: tuple[list[Any], Decisions] | None = None

    def advance(self, trial: Trial, chances: Floats) -> Trial:
        t, nodes = trial.t + 1, self._draw(trial, chances)
        ends = self._end_states(
            t, trial.states, lambda stage, states: stage.one_node(states, nodes)
        )
        return Trial(t, ends, self.cuts.model.lattice.nodes[t][nodes])

    def add_cuts(self, trial: Trial) -> None:
        t = trial.t + 1
        states, solved = self._solve(t, trial.states, StageNodes.every_node)
        place = self._nodes[t].place
        found = solved.linearised[:, : 1 + self._size].reshape(len(states), len(place), -1)
        for k, children in enumerate(found.take(place, axis=1)):
            state = states[k]
            self._keep(trial.t, state, children)
            if len(self._nodes[t].shift):
                rows = place + k * len(place)
                weights = (self.cuts.model.lattice.weights[t] + self._worst[t])[
                    trial.contexts[k]
                ] / 2
                self._note(
                    t, state, self.cuts.model.lattice.realisations[t], solved.columns[rows], weights
                )

    def lower_bound(self) -> float:
        return float(self.cuts.model.lattice.weights[0][0] @ self.expand(self.root(), 0)[0])

    def expand(self, trial: Trial, entries: int | None = None) -> tuple[Floats, Floats]:
        """Each next node's value from the trial's one state, (n,), and its end state, (n, d)."""
        entries = self._size if entries is None else entries
        solved = self._solve(trial.t + 1, trial.states, StageNodes.every_node, entries)[1]
        place = self._nodes[trial.t + 1].place
        return solved.values[place], solved.columns[place, :entries]

    def branches(self, trial: Trial) -> Branches | None:
        model, t, count = self.cuts.model, trial.t + 1, len(trial.states)
        if model.bracket is not None:
            return None
        terms = [self.cuts.terms(t)[1:] for t in range(self.horizon)]
        if self._deployed is None or self._deployed[0] != terms:
            self._deployed = terms, Decisions(self.cuts, model.problem, model)
        weights, size = model.lattice.weights[t][trial.contexts], len(model.lattice.realisations[t])
        state, node = np.nonzero((weights > 0) | (not model.respects_zeros(t)))
        solved = self._deployed[1].at_nodes(t, trial.states[state], node)
        costs, ends = np.full((count, size), np.nan), np.full((count, size, self._size), np.nan)
        costs[state, node], ends[state, node] = solved.values, solved.columns[:, : self._size]
        values = np.zeros(count)
        for k in range(count if t else 0):
            values[k] = point_values(model, t - 1, weights[k, None], costs[k])[0]
        nodes = np.tile(np.arange(size), (count, 1))
        weights = (weights + self._worst[t][trial.contexts]) / 2
        discount = model.problem.discount
        return Branches(values / discount, nodes, weights, ends, model.lattice.nodes[t][nodes])

    def width(self, t: int) -> int:
        by_kernel = self._nodes[t].solver.task.suits_kernel and not self.cuts.children[0].count
        return super().width(t) * (1 if by_kernel else SLOWER)

    @property
    def is_paying(self) -> bool:
        return self._recourse.is_paying

    @property
    def has_paid(self) -> bool:
        return self._recourse.paid

    def _draw(self, trial: Trial, chances: Floats) -> Ints:
        t, contexts = trial.t + 1, trial.contexts
        return draw(self.cuts.model.lattice.weights[t][contexts], self._worst[t][contexts], chances)

    def _keep(self, t: int, state: Floats, children: Floats) -> None:
        """Gives every context of stage t its cut from the next nodes' values and slopes."""
        model = self.cuts.model
        weights = model.lattice.weights[t + 1]
        if type(model.risk) is Expectation:
            cuts = weights @ children
        else:
            cuts, self._worst[t + 1] = model.combine(t + 1, weights, children[None])
        self._learnt |= self.cuts.add(t, state, cuts, children)

    def _note(
        self, t: int, state: Floats, outcomes: Floats, columns: Floats, weights: Floats
    ) -> None:
        """Tells the recourse how far stage t's solves at `outcomes` moved from `state`."""
        if len(shift := self._nodes[t].shift):
            moved = np.zeros((len(columns), self._size))
            moved[:, self.cuts.model.problem.lagged == ONE] = sum(np.hsplit(columns[:, shift], 2))
            self._recourse.note(t, state, outcomes, moved, weights)

    def _end_states(self, t: int, states: Floats, pick: Pick) -> Floats:
        return self._solve(t, states, pick, self._size)[1].columns[:, : self._size].copy()

    def _at_outcomes(self, t: int, state: Floats, outcomes: Floats) -> Solutions:
        return self._solve(t, state[None], lambda stage, at: stage.at_outcomes(at, outcomes))[1]

    def _solve(
        self, t: int, states: Floats, pick: Pick, columns: int = 0
    ) -> tuple[Floats, Solutions]:
        """Solves the rows that `pick` gives. A repair may move the states that it returns."""
        far_states: dict[tuple[int, bool], Iterator[Floats]] = {}
        for _ in range(MOST_REPAIRS):
            stage = self._stage(t)
            batch = pick(stage, states)
            solved = stage.solve(*batch, columns)
            if solved.all_optimal:
                return states, solved
            b = int(np.flatnonzero(solved.statuses != OPTIMAL)[0])
            inputs, context = batch[0][b].copy(), batch[1][b, None]
            if solved.statuses[b] == INFEASIBLE:
                states = states.copy()
                states[b * len(states) // len(batch[0])] = self._recourse.mend(t, inputs)
                continue
            pools = self.cuts.pools_or_zero(t)
            key = (b, pools in self.cuts.pools)
            far_states.setdefault(key, stage.lookahead.far_states(inputs, pools, context))
            try:
                self._explore(t, next(far_states[key]))
            except UnboundedError:
                # An unbounded state may only look like a bargain at too low a penalty.
                if not self._recourse.tighten():
                    raise
                far_states.clear()
        raise SolverError(
            f"Stage {t} stays infeasible by a hair. Leave its constraints some room, or rescale it."
        )

    def _stage(self, t: int) -> StageNodes:
        if self._nodes[t].terms != self.cuts.terms(t):
            self._rebuild(t)
        return self._nodes[t]

    def _rebuild(self, t: int) -> None:
        old = self._nodes[t].solver
        self._nodes[t] = new = StageNodes(self.cuts, t, self.effort, self._multiple)
        new.solver.solves, new.solver.handed_over = old.solves, old.handed_over

    @property
    def solvers(self) -> list[Solver]:
        return [self._stage(t).solver for t in range(self.horizon)]

    def revise(self, record: Record) -> bool:
        learnt, self._learnt = self._learnt, False
        return self._recourse.review(record, learnt)

    def settings(self) -> dict[str, Any]:
        found = {
            "lipschitz": self.cuts.penalty,
            "feasibility_cuts": sum(map(len, self.cuts.fences)),
        }
        return {name: value for name, value in found.items() if value}

    def warning(self, record: Record) -> str | None:
        return self._recourse.warning(record)

    def snapshot(self) -> dict[str, Any]:
        return {
            **super().snapshot(),
            "worst": self._worst,
            "learnt": self._learnt,
            **self._recourse.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._worst, self._learnt = snapshot["worst"], snapshot.get("learnt", False)
        self._recourse.restore(snapshot)
        super().restore(snapshot)
