"""The best decision at any state and observation, given trained cuts."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model import Floats, Ints, Problem
from sddpgym.model.elastic import beyond_rounding
from sddpgym.solver import UNBOUNDED, Pools, Solutions, Solver, diagnosis
from sddpgym.uncertainty import KnownTransitions
from sddpgym.value.confirmed import Confirmed, point_planes, point_values
from sddpgym.value.cuts import Cuts
from sddpgym.value.lookahead import Lookahead
from sddpgym.value.model import Model
from sddpgym.value.multicut import against_children
from sddpgym.value.points import envelope_slopes
from sddpgym.value.stage_program import StageProgram
from sddpgym.value.written_out.envelope import value_pools
from sddpgym.value.written_out.solving import Answers, WrittenOut

# How many planes a written-out stage may try in place of a smooth risk.
RISK_ROUNDS = 25
# A decision is solved to within this share of what one more cut would still gain.
FINE_ENOUGH = 0.25
# Passing a feasibility cut costs this multiple of what the state is worth: all but forbidden, yet
# where constraints may be broken, no reason to break one now.
DETERRENT, MILDER = 1e4, 50.0


class Decisions:
    """Solves stages against the cuts. An answer depends on nothing but its own inputs.

    Args:
        model: Whose stages to solve. By default those that decide on real observations.
    """

    def __init__(self, cuts: Cuts, problem: Problem, model: Model | None = None) -> None:
        self.cuts, self.model, self._problem = cuts, model or cuts.model.deciding, problem
        self._confirming: dict[int, Solver] = {}
        self._confirming_written: dict[int, WrittenOut] = {}
        self._confirmed_pools: dict[int, tuple[Pools, Any]] = {}
        self._broken: dict[int, Ints] = {}
        self._lookaheads: dict[tuple[int, bool], Lookahead] = {}
        self._written_out: dict[tuple[int, bool], WrittenOut] = {}
        # One decision can be several solves, each from the bases that the last one left.
        self._turn = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Decisions, (self.cuts, self._problem, self.model)

    def prepare(
        self, t: int, situations: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None, Floats | None]:
        """The `inputs` and `weights` for `solve`, and the next memory.

        `situations` (B, d + p) holds the user's state and observation. There are weights only
        where observations bring their own.
        """
        model, size = self.model, self._problem.states.size
        memory = memory if t else None
        if model.steering is not None:
            inputs, memory = model.steering.steer(
                lambda t, inputs: self._solve(t, inputs, None, False), t, situations, memory
            )
            return inputs, None, memory
        inputs, weights = situations, None
        if own := model.problem.states.size - size:
            # A method's own states are chosen here for the stages to come, and start nowhere.
            inputs = np.ascontiguousarray(np.insert(inputs, np.full(own, size), 0.0, axis=1))
        if not isinstance(model.transitions, KnownTransitions) and t < self._problem.horizon - 1:
            weights, memory = model.transitions.follow(t, situations[:, size:], memory)
        return inputs, weights, memory

    def solve(
        self, t: int, inputs: Floats, weights: Floats | None, *, elastic: bool = False
    ) -> Solutions:
        """Stage t at each row of `inputs`. Each status is optimal or infeasible.

        The columns are the stage's own and, last of all, the future's cost if there is a future.
        With `elastic`, constraints may be broken at the problem's penalty.
        """
        solved = self._solve(t, inputs, weights, elastic)
        own = np.arange(self._problem.states.size, self.model.problem.states.size)
        if not len(own):
            return solved
        columns = np.delete(solved.columns, [*own, *self.model.problem.stages[t].start[own]], 1)
        return replace(solved, columns=columns, linearised=np.delete(solved.linearised, own + 1, 1))

    def at_nodes(self, t: int, states: Floats, nodes: Ints) -> Solutions:
        """Stage t from each state at a node of the lattice, against the cuts alone."""
        lattice = self.model.lattice
        inputs, contexts = (
            np.hstack([states, lattice.realisations[t][nodes]]),
            lattice.nodes[t][nodes],
        )
        by_children = t < len(self.cuts.pools) and self.cuts.children[t].count
        weights = lattice.weights[t + 1][contexts] if by_children else None
        return self._against_cuts(t, inputs, contexts, weights, False)

    def within_a_hair(self, t: int, inputs: Floats, weights: Floats | None) -> Solutions | None:
        """The decision for one row of inputs at which only rounding leaves no feasible move."""
        soft, stage = self._solve(t, inputs, weights, True), self.model.problem.stages[t]
        if t not in self._broken or not soft.all_optimal:
            return None
        own, misses = soft.columns[:, : stage.program.columns], soft.columns[:, self._broken[t]]
        if beyond_rounding(stage, self.model.sizes.rows[t], inputs, own, misses).any():
            return None
        return self.solve(t, inputs, weights, elastic=True)

    def _solve(self, t: int, inputs: Floats, weights: Floats | None, elastic: bool) -> Solutions:
        model, cuts, size = self.model, self.cuts, self.model.problem.states.size
        contexts = np.zeros(len(inputs), dtype=np.int64)
        if t < len(cuts.pools) and isinstance(model.transitions, KnownTransitions):
            contexts = model.transitions.node_of(t, inputs[:, size:])
            if model.reduction is not None or cuts.children[t].count:
                weights = model.lattice.weights[t + 1][contexts]
        with self._turn:
            solved = self._against_cuts(t, inputs, contexts, weights, elastic)
            if cuts.confirmed is not None and t < len(cuts.pools) and not elastic:
                self._confirm(cuts.confirmed, t, inputs, contexts, weights, solved)
        return solved

    def _against_cuts(
        self, t: int, inputs: Floats, contexts: Ints, weights: Floats | None, elastic: bool
    ) -> Solutions:
        model, cuts = self.model, self.cuts
        if weights is not None and model.reduction is not None:
            if (t, elastic) not in self._written_out:
                self._written_out[t, elastic] = WrittenOut(
                    model, t, "softened" if elastic else "whole"
                )
            stage, pools = self._written_out[t, elastic], cuts.pools_or_zero(t + 1)
            return self._with_outcomes(stage, inputs, weights, pools).solved
        lookahead = self._lookahead(t, elastic)
        if weights is not None:
            return against_children(cuts, lookahead, inputs, weights, FINE_ENOUGH * cuts.gains[t])
        pools = cuts.pools[t] if t < len(cuts.pools) else None
        solved = lookahead.solver.solve(inputs, pools, contexts, 0 * contexts, remember=False)
        for b in () if solved.all_optimal else np.flatnonzero(solved.statuses == UNBOUNDED):
            raise diagnosis.unbounded(model.problem, t, inputs[b])
        return solved

    def _confirm(
        self,
        confirmed: Confirmed,
        t: int,
        inputs: Floats,
        contexts: Ints,
        weights: Floats | None,
        solved: Solutions,
    ) -> None:
        """Overwrites each decision for which the upper bound's own is proved to be as good."""
        model, program = self.model, self.model.problem.stages[t].program
        if model.reduction is None:
            upper, columns = self._towards_points(confirmed, t, inputs, contexts, weights)
        elif t + 1 < len(confirmed.states):
            assert weights is not None
            upper, columns = self._towards_written_points(confirmed, t, inputs, weights)
        else:
            return
        better = confirmed.meets(upper, solved.values, model.money)
        columns = columns[better, : program.columns]
        future = solved.values[better] - program.objective.totals(1, columns, inputs[better])[:, 0]
        solved.columns[better, : program.columns] = columns
        solved.columns[better, -1] = future / model.problem.discount

    def _towards_points(
        self, confirmed: Confirmed, t: int, inputs: Floats, contexts: Ints, weights: Floats | None
    ) -> tuple[Floats, Floats]:
        """The values and columns of the decisions that end among the confirmed states."""
        model, states = self.model, confirmed.states[t]
        if t not in self._confirming:
            program = StageProgram(model, t)
            link = program.within_points(np.full(states.shape[1], np.inf))[0]
            self._confirming[t] = program.solver(link)
            self._confirming[t].reserve(1)

        def pools_for(weights: Floats) -> tuple[Pools, Any]:
            values = [point_values(model, t, weights, costs) for costs in confirmed.costs[t]]
            planes, usable = point_planes(states, np.array(values))
            return Pools.holding(planes), usable

        if isinstance(model.transitions, KnownTransitions):
            if t not in self._confirmed_pools:
                self._confirmed_pools[t] = pools_for(model.lattice.weights[t + 1])
            pools, usable = self._confirmed_pools[t]
        else:
            assert weights is not None
            (pools, usable), contexts = pools_for(weights), np.arange(len(inputs))
        solver = self._confirming[t]
        found = solver.solve(inputs, pools, contexts, 0 * contexts, remember=False, strict=False)
        return np.where(usable[contexts], found.values, np.nan), found.columns

    def _towards_written_points(
        self, confirmed: Confirmed, t: int, inputs: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The same with commitments, where it is each written-out outcome that ends among them."""
        if t not in self._confirming_written:
            slopes = envelope_slopes(self.cuts, t + 1, True)
            self._confirming_written[t] = WrittenOut(self.model, t, "whole", slopes)
        pools = value_pools(confirmed.states[t + 1], confirmed.costs[t + 1])
        found = self._with_outcomes(self._confirming_written[t], inputs, weights, pools)
        return np.where(found.exact, found.upper, np.nan), found.solved.columns

    def _lookahead(self, t: int, elastic: bool) -> Lookahead:
        if (t, elastic) not in self._lookaheads:
            program = StageProgram(self.model, t)
            if elastic:
                self._broken[t] = program.soften()
            if t < len(self.cuts.fences):
                deterrent = MILDER if elastic else DETERRENT
                program.fence(self.cuts.fences[t], self.cuts.holds(t), deterrent)
                program.lift(self.cuts.kinks[t])
            self._lookaheads[t, elastic] = Lookahead(program)
            self._lookaheads[t, elastic].solver.reserve(1)
        return self._lookaheads[t, elastic]

    def _with_outcomes(
        self, stage: WrittenOut, inputs: Floats, weights: Floats, pools: Pools | None
    ) -> Answers:
        states, observed = np.hsplit(inputs, [self.model.problem.states.size])
        stage.solver.reserve(len(inputs))
        cases = stage.cases(observed, weights)
        return stage.solve(states, cases, np.arange(len(inputs)), pools, RISK_ROUNDS)
