"""Cuts for stages with integer decisions: those of SDDiP and of SLDP."""

from typing import Any

import numpy as np

from sddpgym.model import Floats, Problem
from sddpgym.solver import Solver
from sddpgym.training.cuts.stages.base import Effort, Trial
from sddpgym.training.cuts.stages.lagrangian import Lagrangian, Wedges, state_ranges
from sddpgym.training.cuts.stages.lattice import LatticeStages
from sddpgym.training.cuts.stages.nodes import StageNodes
from sddpgym.training.cuts.stages.recourse import Recourse
from sddpgym.value.cuts import Cuts

# Left to choose, a dearer family is tried only if the cheaper closed less of the gap than this.
ENOUGH = 0.25


def check_family(problem: Problem, family: str) -> None:
    ends = [(stage.program, stage.end) for stage in problem.stages[:-1]]
    if family != "benders" and not all(
        np.isfinite([p.lower[e], p.upper[e]]).all() for p, e in ends
    ):
        raise ValueError(
            "With integer decisions every state needs a lower and an upper bound. Give them, or "
            "use cuts='benders', which may stall short of the optimum."
        )
    if family == "optimality" and not all(np.isin(end, p.integer).all() for p, end in ends):
        raise ValueError("cuts='optimality' needs every state to be integer. Leave cuts out.")


class IntegerStages(LatticeStages):
    """Makes cuts of one `family` or, for `"auto"`, of the cheapest that makes headway."""

    def __init__(self, cuts: Cuts, effort: Effort, recourse: Recourse, family: str) -> None:
        super().__init__(cuts, effort, recourse)
        self._family = family
        self._helpers: dict[int, tuple[StageNodes, Solver, Lagrangian | None]] = {}

    def add_cuts(self, trial: Trial) -> None:
        for state, context in zip(trial.states, trial.contexts, strict=True):
            self._add_at(trial.t, self._snapped(trial.t, state), context)

    def _add_at(self, t: int, state: Floats, context: int) -> None:
        model, family = self.cuts.model, self._family
        solved, stage = (
            self._solve(t + 1, state[None], StageNodes.every_node)[1],
            self._nodes[t + 1],
        )
        targets, weights = solved.values[stage.place], model.lattice.weights[t + 1]
        self._note(
            t + 1,
            state,
            model.lattice.realisations[t + 1],
            solved.columns[stage.place],
            weights[context],
        )
        wanted, before = model.weigh(t + 1, weights, targets[None])[0], self._heights(t, state)

        def is_enough() -> bool:
            left, gap = (
                np.maximum(wanted - known, 0.0).sum() for known in (self._heights(t, state), before)
            )
            return left <= max((1 - ENOUGH) * gap, 1e-8 * (np.abs(wanted).sum() + model.money))

        relaxation, free = self._relaxed(t + 1)
        inputs, contexts, _ = stage.every_node(state[None])
        relaxed = relaxation.solve(inputs, self.cuts.pools_or_zero(t + 1), contexts, remember=False)
        values, slopes = np.hsplit(relaxed.linearised[stage.place, : 1 + self._size], [1])
        flat = np.zeros_like(slopes)
        if free is None or family == "auto":
            self._keep_wedges(t, state, Wedges(values[:, 0], slopes, flat))
            if free is None or is_enough():
                return
        if family in ("auto", "strengthened"):
            self._keep_wedges(t, state, free.lowered(state, slopes, flat))
            if family == "strengthened" or is_enough():
                return
        if family == "lagrangian":
            wedges = free.ascended(state, targets, slopes)
        elif family == "optimality":
            # Any other integer state is at least 1 away, where this has fallen to the least value.
            least = free.lowered(state, 0 * slopes, flat).values
            falls = np.maximum(targets - least, 0.0)
            wedges = Wedges(targets, 0 * slopes, np.outer(falls, free.ranges))
        else:
            wedges, steps = free.bent(
                state, targets, slopes * (family != "reverse-norm"), one_sided=family == "auto"
            )
            # The upper bound, and with it the policy, can then end exactly on a step.
            self.cuts.trial_states[t] += [self._snapped(t, step) for step in steps]
        self._keep_wedges(t, state, wedges)

    def _heights(self, t: int, state: Floats) -> Floats:
        lifted = np.append(1.0, self.cuts.lifted(t, state[None]))
        return np.asarray((lifted @ self.cuts.pools[t].used).max(axis=1, initial=-np.inf))

    def _keep_wedges(self, t: int, state: Floats, wedges: Wedges) -> None:
        """Turns wedges into planes in the lifted state. From a bound, distance is linear."""
        stage, cuts = self.cuts.model.problem.stages[t], self.cuts
        lower, upper = stage.program.lower[stage.end], stage.program.upper[stage.end]
        entries = np.flatnonzero((lower < upper) & wedges.bends.any(axis=0))
        inside = (lower < state) & (state < upper)
        places = [cuts.kink(t, k, state[k]) if inside[k] else k for k in entries.tolist()]
        planes = np.zeros((len(wedges.values), cuts.pools[t].planes.shape[1]))
        planes[:, 0], planes[:, 1 : 1 + self._size] = wedges.values, wedges.slopes
        rates = np.where(state >= upper, 1.0, -1.0) / state_ranges(cuts.model, t)
        planes[:, 1 + np.array(places, dtype=int)] += (wedges.bends * rates)[:, entries]
        self._keep(t, state, planes)

    def _snapped(self, t: int, state: Floats) -> Floats:
        """The state with each entry on the bound or kink that it misses by rounding alone."""
        stage, state = self.cuts.model.problem.stages[t], state.copy()
        entries, values = self.cuts.kinks[t].T
        for k in stage.end:
            bounds = stage.program.lower[k], stage.program.upper[k]
            whole = [np.rint(state[k])] * (k in stage.program.integer)
            marks = np.array([*values[entries == k], *bounds, *whole])
            nearest, size = (
                marks[np.abs(marks - state[k]).argmin()],
                self.cuts.model.sizes.states[k],
            )
            if abs(nearest - state[k]) <= 1e-8 * (size + abs(state[k])):
                state[k] = nearest
        return state

    def _relaxed(self, t: int) -> tuple[Solver, Lagrangian | None]:
        """Stage t without its integrality, and with its starting state free."""
        stage = self._stage(t)
        if t not in self._helpers or self._helpers[t][0] is not stage:
            program = stage.solver.relaxation
            lookahead = stage.lookahead
            relaxation = lookahead.stage.solver(lookahead.link, program=program)
            free = None if self._family == "benders" else Lagrangian(self.cuts, t, self.effort)
            self._helpers[t] = stage, relaxation, free
        return self._helpers[t][1:]

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"kinks": sum(map(len, self.cuts.kinks))}
