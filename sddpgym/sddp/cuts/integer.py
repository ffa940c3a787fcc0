"""Cuts for stages with integer decisions: those of SDDiP and of SLDP."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sddpgym.model import ONE, Floats, Problem
from sddpgym.sddp.contracts import Cut, CutFamily, Trial
from sddpgym.sddp.cuts.lagrangian import Lagrangian, ReverseNorm, state_ranges
from sddpgym.sddp.program import state_box
from sddpgym.sddp.subproblem import StageSubproblems, Subproblem
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Solver

# Left to choose, a dearer family is tried only if the cheaper closed less of the gap than this.
ENOUGH = 0.25


class IntegerCuts(CutFamily):
    """Makes cuts of one `family` or, for `"auto"`, of the cheapest that makes headway."""

    def __init__(self, problem: Problem, family: str) -> None:
        programs = [stage.program for stage in problem.stages[:-1]]
        decided, every = np.flatnonzero(problem.lagged == ONE), np.arange(problem.states.size)
        bounded = all(np.isfinite([p.lower[decided], p.upper[decided]]).all() for p in programs)
        if family != "benders" and not bounded:
            raise ValueError(
                "With integer decisions every state needs a lower and an upper bound. Give them, "
                "or use cuts='benders', which may stall short of the optimum."
            )
        if family == "optimality" and not all(np.isin(every, p.integer).all() for p in programs):
            raise ValueError("cuts='optimality' needs every state to be integer. Leave cuts out.")
        self._family = family
        self._helpers: dict[int, tuple[Subproblem, Solver, Lagrangian | None]] = {}

    def cuts(self, subproblems: StageSubproblems, trial: Trial) -> Iterator[Cut]:  # type: ignore[override]
        future, t = subproblems.future, trial.t
        for state, node in zip(trial.states, trial.nodes, strict=True):
            state = _snapped(future, t, state)
            for shape in self._shapes(subproblems, t, state, node):
                yield Cut(t, state, _planes(future, t, state, shape))

    def _shapes(
        self, subproblems: StageSubproblems, t: int, state: Floats, node: int
    ) -> Iterator[ReverseNorm]:
        """Cuts at one state from the cheapest up. Each is added before the next is asked for."""
        future, graph, family = subproblems.future, subproblems.graph, self._family
        after, weights = graph.successor(t), graph.weights_after(t)
        solved = subproblems.solve(after, state[None], Subproblem.every_realisation)[1]
        place, values = subproblems.at(after).place, graph.lattice.realisations[after]
        subproblems.record_slack(after, state, values, solved.columns[place], weights[node])
        targets = solved.values[place]
        wanted = graph.weigh(after, weights, targets[None])[0]

        def shortfall() -> float:
            heights = np.append(1.0, future.lifted(t, state[None])) @ future.cuts[t].used
            return float(np.maximum(wanted - heights.max(axis=1, initial=-np.inf), 0.0).sum())

        rounding = 1e-8 * (np.abs(wanted).sum() + graph.objective_scale)
        enough = max((1 - ENOUGH) * shortfall(), rounding)
        relaxation, free = self._relaxed(subproblems, after)
        inputs, nodes, _ = subproblems.at(after).every_realisation(state[None])
        relaxed = relaxation.solve(inputs, future.pools(after), nodes, remember=False)
        heights, slopes = np.hsplit(relaxed.linearised[place, : 1 + len(state)], [1])
        flat = np.zeros_like(slopes)
        if free is None or family == "auto":
            yield ReverseNorm(heights[:, 0], slopes, flat)
            if free is None or shortfall() <= enough:
                return
        if family in ("auto", "strengthened"):
            yield free.lowered(state, slopes, flat)
            if family == "strengthened" or shortfall() <= enough:
                return
        if family == "lagrangian":
            yield free.ascended(state, targets, slopes)
        elif family == "optimality":
            # Any other integer state is at least 1 away, where this has fallen to the least value.
            falls = np.maximum(targets - free.lowered(state, 0 * slopes, flat).values, 0.0)
            yield ReverseNorm(targets, 0 * slopes, np.outer(falls, free.ranges))
        else:
            slopes = slopes * (family != "reverse-norm")
            bent, steps = free.bent(state, targets, slopes, one_sided=family == "auto")
            # The upper bound, and with it the policy, can then end exactly on a step.
            future.trial_states[t] += [_snapped(future, t, step) for step in steps]
            yield bent

    def _relaxed(self, subproblems: StageSubproblems, t: int) -> tuple[Solver, Lagrangian | None]:
        """Stage t without its integrality, and with its starting state free."""
        stage = subproblems.at(t)
        if t not in self._helpers or self._helpers[t][0] is not stage:
            relaxation = stage.program.stage.solver(stage.program.link, stage.solver.relaxation)
            free = None if self._family == "benders" else Lagrangian(subproblems, t)
            self._helpers[t] = stage, relaxation, free
        return self._helpers[t][1:]

    def settings(self, future: ValueFunction) -> dict[str, Any]:
        return {"kinks": sum(map(len, future.kinks))}


def _planes(future: ValueFunction, t: int, state: Floats, cuts: ReverseNorm) -> Floats:
    """Reverse-norm cuts as planes in the lifted state. From a bound, distance is linear."""
    lower, upper = state_box(future.graph, t)
    entries = np.flatnonzero((lower < upper) & cuts.bends.any(axis=0))
    inside = (lower < state) & (state < upper)
    places = [future.kink(t, k, state[k]) if inside[k] else k for k in entries.tolist()]
    planes = np.zeros((len(cuts.values), future.cuts[t].planes.shape[1]))
    planes[:, 0], planes[:, 1 : 1 + len(state)] = cuts.values, cuts.slopes
    rates = np.where(state >= upper, 1.0, -1.0) / state_ranges(future.graph, t)
    planes[:, 1 + np.array(places, dtype=int)] += (cuts.bends * rates)[:, entries]
    return planes


def _snapped(future: ValueFunction, t: int, state: Floats) -> Floats:
    """The state with each entry on the bound or kink that it misses by rounding alone."""
    graph, state, (entries, values) = future.graph, state.copy(), future.kinks[t].T
    for k, bounds in enumerate(state_box(graph, t).T):
        whole = [np.rint(state[k])] * (k in graph.problem.stages[t].program.integer)
        marks = np.array([*values[entries == k], *bounds, *whole])
        nearest = marks[np.abs(marks - state[k]).argmin()]
        if abs(nearest - state[k]) <= 1e-8 * (graph.sizes.states[k] + abs(state[k])):
            state[k] = nearest
    return state
