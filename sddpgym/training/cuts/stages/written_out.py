"""Cuts from stages that hold the next one's outcomes (Park, Jia and Hanasusanto, section 5.2)."""

from functools import partial
from typing import Any

import numpy as np

from sddpgym.model import Floats, Ints, UnboundedError
from sddpgym.solver import Solver, diagnosis
from sddpgym.training.cuts.stages.base import Branches, Effort, Stages, Trial, draw
from sddpgym.training.cuts.stopping import Record
from sddpgym.value.cuts import Cuts
from sddpgym.value.written_out.solving import Answers, WrittenOut

# How many planes of a smooth risk one solve may try. They are kept, so later solves need fewer.
RISK_ROUNDS = 4
# Such a stage takes about so many of the kernel's solves for each outcome in it.
SLOWER = 32


class WrittenOutStages(Stages):
    """A stage's cuts are on what its commitments and all later stages cost, given its end state.

    Each representative's cut takes a solve of its own.
    """

    def __init__(self, cuts: Cuts, effort: Effort) -> None:
        super().__init__(cuts, effort)
        assert cuts.model.reduction is not None
        self._nearest = cuts.model.reduction.nearest
        # The root comes last, where the index -1 finds it.
        numbers = [*range(self.horizon - 1), -1]
        self._stages = [WrittenOut(cuts.model, t, workers=effort.workers) for t in numbers]
        self._cases = [stage.trained_cases() for stage in self._stages]
        for stage, cases in zip(self._stages, self._cases, strict=True):
            stage.solver.reserve(len(cases.nodes))
            stage.open_ended = stage.solver.far.any
        self._broke = False

    def advance(self, trial: Trial, chances: Floats) -> Trial:
        t, cases = trial.t, self._cases[trial.t]
        states, nodes = trial.states.copy(), np.empty(len(chances), dtype=np.int64)
        for k, which in enumerate(trial.contexts[:, None]):
            if t < 0:
                first = self.cuts.model.lattice.weights[0]
                which = draw(first, first, chances[k, None])
            found = self._solve(t, trial.states[k], which)
            outcome = draw(cases.weights[which], found.worst, chances[k, None])[0]
            states[k], nodes[k] = found.ends[0, outcome], cases.nodes[which[0], outcome]
        return Trial(t + 1, states, self._nearest[t + 1][nodes])

    def add_cuts(self, trial: Trial) -> None:
        kept = np.append(0, 1 + self.cuts.model.carried)
        for state in trial.states:
            found = self._solve(trial.t, state, np.arange(len(self._cases[trial.t].nodes)))
            self.cuts.add(trial.t, state, np.ascontiguousarray(found.solved.linearised[:, kept]))

    def lower_bound(self) -> float:
        first = self.cuts.model.lattice.weights[0][0]
        found = self._solve(-1, self.root().states[0], np.arange(len(first)))
        return float(first @ found.solved.values)

    def branches(self, trial: Trial) -> Branches:
        t, cases = trial.t, self._cases[trial.t]
        if t < 0:
            first = self.cuts.model.lattice.weights[0]
            nodes = np.arange(first.shape[1])
            ends = self._solve(t, trial.states[0], nodes).ends.swapaxes(0, 1)
            return Branches(np.zeros(1), nodes[None], first, ends, self._nearest[0][nodes][None])
        pairs = zip(trial.states, trial.contexts[:, None], strict=True)
        found = [self._solve(t, state, which) for state, which in pairs]
        nodes = cases.nodes[trial.contexts]
        return Branches(
            np.concatenate([each.solved.values for each in found]),
            nodes,
            (cases.weights[trial.contexts] + np.vstack([each.worst for each in found])) / 2,
            np.concatenate([each.ends for each in found]),
            self._nearest[t + 1][nodes],
        )

    def width(self, t: int) -> int:
        return SLOWER * int(self._cases[t - 1].nodes.shape[1])

    def _solve(self, t: int, state: Floats, which: Ints) -> Answers:
        model, cases = self.cuts.model, self._cases[t]
        states = model.whole_states(np.tile(state, (len(which), 1)))
        stage, pools = self._stages[t], partial(self.cuts.pools_or_zero, t + 1)
        far_states = stage.far_states(states, cases, which, pools)
        while True:
            try:
                found = stage.solve(states, cases, which, pools(), RISK_ROUNDS)
                break
            except UnboundedError:
                if (far := next(far_states, None)) is None and not stage.open_ended:
                    raise
            if far is None:
                stage.open_ended = False
            else:
                self._explore(t + 1, far)
        for b in np.flatnonzero(found.solved.statuses):
            inputs = np.append(states[b], cases.observed[which[b]])
            raise diagnosis.infeasible(model.problem, max(t, 0), inputs)
        self._broke |= not found.exact.all()
        return found

    @property
    def solvers(self) -> list[Solver]:
        return [stage.solver for stage in self._stages]

    def settings(self) -> dict[str, Any]:
        return {
            "written_out": max(cases.nodes.shape[1] for cases in self._cases),
            "representatives": max((len(cases.nodes) for cases in self._cases[:-1]), default=0),
        }

    def warning(self, record: Record) -> str | None:
        if not self._broke:
            return None
        return (
            "Training met states from which no commitment leaves every outcome a feasible move, "
            "and broke constraints there at the problem's violation_penalty. The bounds are on "
            "that softened problem. Add a variable that takes up the difference at a cost."
        )

    def snapshot(self) -> dict[str, Any]:
        planes = [cases.planes for cases in self._cases]
        return {**super().snapshot(), "planes": planes, "broke": self._broke}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._broke = snapshot["broke"]
        for cases, planes in zip(self._cases, snapshot["planes"], strict=True):
            cases.planes[:] = planes
