"""The best decision at any state and observation, given trained cuts."""

import threading
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model import Flags, Floats, Ints, Problem
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.multicut import against_multicuts
from sddpgym.sddp.program import CutProgram, StageProgram
from sddpgym.sddp.stopping import CLOSED
from sddpgym.sddp.value_function import Confirmed, ValueFunction
from sddpgym.solver import UNBOUNDED, Pools, Solutions, Solver, diagnosis, totals
from sddpgym.uncertainty import KnownTransitions
from sddpgym.uncertainty.analogues import ForecastTransitions
from sddpgym.uncertainty.kernel import KernelTransitions, too_few_neighbours, typical_neighbours
from sddpgym.uncertainty.lattice import WidenedTransitions

# A decision is solved to within this share of what one more cut would still gain.
FINE_ENOUGH = 0.25
# Passing a feasibility cut costs this multiple of what the state is worth: all but forbidden, yet
# where constraints may be broken, no reason to break one now.
DETERRENT, MILDER = 1e4, 50.0
# Two values meet within this share of their size, or so many times the gap that is left: on a
# branch of probability p they may be 1 / p times the gap apart.
ROUNDING, GAPS = 1e-7, 1e3


class Decisions:
    """Solves stages against the cuts. An answer depends on nothing but its own inputs.

    Args:
        problem: The user's.
        graph: Whose stages to solve. By default those that decide on real observations.

    Attributes:
        doubt: That a kernel has met observations with too few neighbours. It warns once of them.
    """

    def __init__(
        self, future: ValueFunction, problem: Problem, graph: PolicyGraph | None = None
    ) -> None:
        self.future, self.graph, self._problem = future, graph or future.graph.deciding, problem
        self._built: dict[tuple[int, str], Any] = {}  # By stage and purpose, on first use.
        # One decision can be several solves, each from the bases that the last one left.
        self._turn = threading.Lock()
        self.doubt: str | None = None
        transitions = self.graph.transitions
        nominal = (
            transitions.nominal if isinstance(transitions, WidenedTransitions) else transitions
        )
        self._nominal = nominal
        is_kernel = isinstance(nominal, KernelTransitions | ForecastTransitions)
        self._neighbours = typical_neighbours(nominal.lattice) if is_kernel else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.future, self._problem, self.graph)

    def prepare(
        self, t: int, situations: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None, Floats | None]:
        """The `inputs` and `weights` for `solve`, and the next memory.

        `situations` (B, d + p) holds the user's state and observation. There are weights only
        where observations bring their own.
        """
        graph, size = self.graph, self._problem.states.size
        memory = before = memory if t or graph.problem.cyclic else None
        inputs, weights = situations, None
        if graph.steering is not None:
            inputs, memory = graph.steering.steer(
                lambda t, inputs: self._solve(t, inputs, None, False), t, situations, before
            )
        elif own := graph.problem.states.size - size:
            # A method's own states are chosen here for the stages to come, and start nowhere.
            inputs = np.ascontiguousarray(np.insert(inputs, np.full(own, size), 0.0, axis=1))
        if not isinstance(graph.transitions, KnownTransitions) and t in graph.stages:
            weights, memory = graph.transitions.follow(t, situations[:, size:], before)
            self._note_neighbours(weights[:, : self._nominal.lattice.weights[t + 1].shape[1]])
        return inputs, weights, memory

    def _note_neighbours(self, weights: Floats) -> None:
        if self._neighbours and self.doubt is None:
            by_forecast = isinstance(self._nominal, ForecastTransitions)
            self.doubt = too_few_neighbours(weights, self._neighbours, by_forecast)
            if self.doubt:
                warnings.warn(f"This policy {self.doubt}", stacklevel=4)

    def solve(
        self, t: int, inputs: Floats, weights: Floats | None, *, elastic: bool = False
    ) -> Solutions:
        """Stage t at each row of `inputs`. Each status is optimal or infeasible.

        The columns are the stage's own and, last of all, the future's cost if there is a future.
        The gradients end with the duals of the named constraints.
        With `elastic`, constraints may be broken at the problem's penalty.
        """
        solved = self._solve(t, inputs, weights, elastic)
        own = np.arange(self._problem.states.size, self.graph.problem.states.size)
        if not len(own):
            return solved
        columns = np.delete(solved.columns, [*own, *self.graph.problem.stages[t].start[own]], 1)
        return replace(solved, columns=columns, linearised=np.delete(solved.linearised, own + 1, 1))

    def solve_or_soften(self, t: int, inputs: Floats, weights: Floats | None) -> Solutions:
        """The same, with constraints broken only in the rows that have no feasible move."""
        return self.solve(t, inputs, weights).or_else(
            lambda stuck: self.solve(
                t, inputs[stuck], None if weights is None else weights[stuck], elastic=True
            )
        )

    def within_a_hair(self, t: int, inputs: Floats, weights: Floats | None) -> Solutions | None:
        """The decision for one row of inputs at which only rounding leaves no feasible move."""
        soft, stage = self._solve(t, inputs, weights, True), self.graph.problem.stages[t]
        if (t, "broken") not in self._built or not soft.all_optimal:
            return None
        misses = soft.columns[:, self._built[t, "broken"]]
        own = soft.columns[:, : stage.program.columns]
        if diagnosis.beyond_rounding(stage, self.graph.sizes.rows[t], inputs, own, misses).any():
            return None
        return self.solve(t, inputs, weights, elastic=True)

    def at_realisations(self, t: int, states: Floats, chosen: Ints) -> Solutions:
        """Stage t from each state at a realisation of the lattice, against the cuts alone."""
        lattice = self.graph.lattice
        inputs = np.hstack([states, lattice.realisations[t][chosen]])
        return self._against_cuts(t, inputs, lattice.nodes[t][chosen], None, False)

    def _solve(self, t: int, inputs: Floats, weights: Floats | None, elastic: bool) -> Solutions:
        graph, confirmed = self.graph, self.future.confirmed
        nodes = np.zeros(len(inputs), dtype=np.int64)
        if t in graph.stages and isinstance(graph.transitions, KnownTransitions):
            nodes = graph.transitions.node_of(t, inputs[:, graph.problem.states.size :])
        with self._turn:
            solved = self._against_cuts(t, inputs, nodes, weights, elastic)
            if confirmed is not None and t in graph.stages and not elastic:
                self._break_ties(confirmed, t, inputs, nodes, weights, solved)
        return solved

    def _against_cuts(
        self, t: int, inputs: Floats, nodes: Ints, weights: Floats | None, elastic: bool
    ) -> Solutions:
        future, program = self.future, self._program(t, elastic)
        if t in self.graph.stages and future.multicuts[t].count:
            weights = self.graph.weights_after(t)[nodes] if weights is None else weights
            # Once the bounds have met, a cut has nothing left to gain.
            slack = FINE_ENOUGH * future.gains[t] * (future.confirmed is None)
            return against_multicuts(future, program, inputs, weights, slack)
        solved = program.solver.solve(inputs, future.pools(t), nodes, 0 * nodes, remember=False)
        for b in () if solved.all_optimal else np.flatnonzero(solved.statuses == UNBOUNDED):
            raise diagnosis.unbounded(self.graph.problem, t, inputs[b])
        return solved

    def _program(self, t: int, elastic: bool) -> CutProgram:
        if (key := (t, "elastic" if elastic else "strict")) not in self._built:
            stage = StageProgram(self.graph, t)
            if elastic:
                self._built[t, "broken"] = stage.soften()
            stage.add_feasibility_cuts(self.future, MILDER if elastic else DETERRENT)
            stage.add_kinks(self.future)
            stage.add_duals()
            self._built[key] = CutProgram(stage)
            self._built[key].solver.reserve(1)
        return self._built[key]

    def _break_ties(
        self,
        confirmed: Confirmed,
        t: int,
        inputs: Floats,
        nodes: Ints,
        weights: Floats | None,
        solved: Solutions,
    ) -> None:
        """Overwrites each decision for which the inner approximation's is proved to be as good.

        Cuts can be flat where no trial state has been, so a decision that is optimal against them
        may lead to a state that is dearer than they say. One that is optimal against the inner
        approximation costs at most what that says. Where the two values meet, it is optimal.
        """
        if (inner := self._against_points(confirmed, t, inputs, nodes, weights)) is None:
            return
        graph, program = self.graph, self.graph.problem.stages[t].program
        size = np.abs(solved.values) + 0.01 * graph.objective_scale
        slack = np.minimum(GAPS * confirmed.gap, 10 * CLOSED * size)
        better = inner[0] <= solved.values + ROUNDING * size + slack
        columns = inner[1][better, : program.columns]
        future = solved.values[better] - totals(program.objective, 1, columns, inputs[better])[:, 0]
        solved.columns[better, : program.columns] = columns
        solved.columns[better, -1] = future / graph.problem.discount

    def _against_points(
        self, confirmed: Confirmed, t: int, inputs: Floats, nodes: Ints, weights: Floats | None
    ) -> tuple[Floats, Floats] | None:
        """The values and columns of the best decisions that end among the confirmed states."""
        graph, built, states = self.graph, self._built, confirmed.states[t]
        if (t, "inner") not in built:
            stage = StageProgram(graph, t)
            link, _ = stage.within_points(self.future, np.full(len(states.T), np.inf))
            built[t, "inner"] = stage.solver(link)
            built[t, "inner"].reserve(1)

        def points(weights: Floats) -> tuple[Pools, Flags]:
            values = [graph.cost_to_go(t, weights, costs) for costs in confirmed.costs[t]]
            return _point_pools(states, np.array(values))

        if weights is not None:
            (pools, usable), nodes = points(weights), np.arange(len(inputs))
        else:
            if (t, "points") not in built:
                built[t, "points"] = points(graph.weights_after(t))
            pools, usable = built[t, "points"]
        solver: Solver = built[t, "inner"]
        found = solver.solve(inputs, pools, nodes, 0 * nodes, remember=False, strict=False)
        return np.where(usable[nodes], found.values, np.nan), found.columns


def _point_pools(states: Floats, values: Floats) -> tuple[Pools, Flags]:
    """Pools of points for `values` (k, pools), and whether each pool has any that is not NaN.

    Pools are equally long, so a pool repeats one of its points in place of those that it lacks.
    """
    known = ~np.isnan(values)
    chosen = np.where(known, np.arange(len(states))[:, None], known.argmax(axis=0))
    heights = np.nan_to_num(np.take_along_axis(values, chosen, axis=0))
    planes = np.concatenate([-heights[:, :, None], states[chosen]], axis=2)
    return Pools.holding(planes.transpose(1, 2, 0)), np.asarray(known.any(axis=0))
