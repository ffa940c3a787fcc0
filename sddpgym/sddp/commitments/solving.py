"""Solving a two-stage subproblem under a risk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sddpgym.model import ONE, Flags, Floats, Ints, Program
from sddpgym.sddp.commitments.graph import TwoStageGraph
from sddpgym.sddp.commitments.program import ExtensiveForm, Head, extensive_form
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.program import ever_further, no_change, state_box
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import (
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Pools,
    Solutions,
    Solver,
    Starts,
    Workers,
    diagnosis,
)

# The risk that a solve counts on is final once it is within this share of the true one.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Cases:
    """The programs of one batch, without their states."""

    observed: Floats  # (B, p): the stage's own uncertain values.
    children: Ints  # (B, K): the next stage's realisations that each holds.
    values: Floats  # (B, K, p): their uncertain values.
    nodes: Ints  # (B, K)
    weights: Floats  # (B, K)
    planes: Floats  # (B, risk rows, 1 + K): kept up to date by the solves.


@dataclass(frozen=True)
class Answers:
    """Solutions, with the columns cut off after the stage's own and the risk put last."""

    solved: Solutions
    """Their values and gradients give cuts, however few planes stood for the risk."""
    upper: Floats
    """The same decisions' values under the true risk."""
    worst: Floats  # (B, K): the worst-case weights.
    costs: Floats  # (B, K): each realisation's, with its future.
    ends: Floats  # (B, K, carried entries)
    slopes: Floats  # (B, K, p): the value's gradient in each realisation's uncertain values.
    exact: Flags
    """Whether no constraint was broken, and no end state left its points' hull."""


class TwoStageSubproblem:
    """Stage t with the next one's realisations inside it. `extensive_form` has the arguments.

    Attributes:
        open_ended: As for a `CutProgram`.
    """

    def __init__(
        self,
        graph: PolicyGraph,
        t: int,
        head: Head = "commitments",
        slopes: Floats | None = None,
        *,
        tolerance: float = 0.0,
        workers: Workers | None = None,
    ) -> None:
        assert isinstance(graph, TwoStageGraph)
        self._graph, self.t, self._after = graph, t, graph.successor(t)
        self._head, self._slopes, self._tolerance, self._workers = head, slopes, tolerance, workers
        self._form = extensive_form(graph, t, head, soft=False, slopes=slopes)
        self.solver = self._solver(self._form)
        self.open_ended = False
        self._usual: Starts | None = None

    def _solver(self, form: ExtensiveForm) -> Solver:
        return Solver(
            form.program,
            form.typical,
            objective_scale=self._graph.objective_scale,
            link=form.link,
            engine="sparse" if self._graph.engine == "auto" else "highs",
            tolerance=self._tolerance,
            workers=self._workers,
            derived=[no_change(form.duals)] if form.duals else [],
        )

    @cached_property
    def _soft(self) -> tuple[ExtensiveForm, Solver]:
        form = extensive_form(self._graph, self.t, self._head, soft=True, slopes=self._slopes)
        return form, self._solver(form)

    def cases(self, observed: Floats, weights: Floats, expected: Floats) -> Cases:
        """The programs after each row of `observed`, which brings `weights` and a forecast."""
        children, weights = self._graph.thin(self._after, weights)
        planes = np.zeros((len(children), self._form.risk_rows, 1 + children.shape[1]))
        outcomes = self._graph.written_out(self._after, children, expected)
        cases = Cases(observed, children, *outcomes, weights, planes)
        for b in range(len(children)):
            planes[b, 0, 0], planes[b, 0, 1:] = self._risk(cases, b, np.zeros(children.shape[1]))
        return cases

    def trained_cases(self) -> Cases:
        """The programs of the stage's nodes or, at the root, of each first realisation."""
        graph, t = self._graph, self.t
        if t == ROOT:
            values = graph.lattice.realisations[self._after]
            each, planes = np.arange(len(values))[:, None], np.tile([0.0, 1.0], (len(values), 1, 1))
            outcomes = graph.written_out(self._after, each, values[:, :0])
            return Cases(values, each, *outcomes, np.ones(each.shape), planes)
        chosen, lattice = graph.reduction.representatives[t], graph.lattice
        weights = graph.weights_after(t)[lattice.nodes[t][chosen]]
        cases = self.cases(
            lattice.realisations[t][chosen], weights, graph.expected_after(t, chosen)
        )
        if graph.reduction.moves:
            cases.values[:] += graph.reduction.moves[t]
        return cases

    def reserve(self, count: int, pools: Pools | None) -> None:
        """Makes room for `count` bases, each that of the mean case against the first `pools` given.

        A solve from there takes a third of the pivots of one from scratch.
        """
        graph, t, first = self._graph, self.t, np.zeros(1, dtype=np.int64)
        if self._usual is None:
            self.solver.reserve(1)
            if t != ROOT:
                every = np.arange(len(values := graph.lattice.realisations[t]))
                parts = values, graph.weights_after(t), graph.expected_after(t, every)
                case = self.cases(*(part.mean(axis=0, keepdims=True) for part in parts))
                inputs = self._inputs(graph.problem.initial[None], case, first)
                self.solver.solve(inputs, pools, case.nodes, first, open_ended=True, strict=False)
            self._usual = self.solver.starts.take(first)
        self.solver.reserve(count)
        self.solver.starts.put(np.arange(count), self._usual)

    def solve(
        self,
        states: Floats,
        cases: Cases,
        which: Ints,
        bases: Ints,
        pools: Pools | None,
        rounds: int,
    ) -> Answers:
        """Solves the cases `which` at whole `states` (B, d), from the remembered `bases`.

        A case whose realisations cannot all be met is solved with their constraints softened.
        """
        found = self._rounds(self._form, self.solver, states, cases, which, bases, pools, rounds)
        stuck = np.flatnonzero(found.solved.statuses == INFEASIBLE)
        if len(stuck) and self.t != ROOT:
            (form, solver), bases = self._soft, np.arange(len(stuck))
            solver.reserve(len(stuck))
            soft = self._rounds(
                form, solver, states[stuck], cases, which[stuck], bases, pools, rounds
            )
            found.upper[stuck], found.worst[stuck] = soft.upper, soft.worst
            found.costs[stuck], found.ends[stuck], found.exact[stuck] = soft.costs, soft.ends, False
            found.slopes[stuck] = soft.slopes
            found = replace(found, solved=found.solved.updated(stuck, soft.solved))
        for b in np.flatnonzero(found.solved.statuses == UNBOUNDED):
            inputs = np.append(states[b], cases.observed[which[b]])
            raise diagnosis.unbounded(self._graph.problem, max(self.t, 0), inputs)
        return found

    def least_cost(self) -> float:
        """The least value of any node with no future, over all carried states, or NaN for none."""
        graph, cases, program = self._graph, self.trained_cases(), self._soft[0].program
        pinned, lower, upper = program.pinned.copy(), program.lower.copy(), program.upper.copy()
        pinned[graph.carried] = ONE
        lower[graph.carried], upper[graph.carried] = state_box(graph, self.t)[:, graph.carried]
        free = replace(program, pinned=pinned, lower=lower, upper=upper)
        solver, every = (
            self._solver(replace(self._soft[0], program=free)),
            np.arange(len(cases.nodes)),
        )
        inputs = self._inputs(np.tile(graph.problem.initial, (len(every), 1)), cases, every)
        pools = ValueFunction(graph).pools(self._after)
        return float(solver.solve(inputs, pools, cases.nodes, strict=False).values.min())

    def distant_states(
        self, states: Floats, cases: Cases, which: Ints, pools: Callable[[], Pools | None]
    ) -> Iterator[Floats]:
        """Carried end states to make cuts at, for cases that too few cuts leave unbounded."""
        form, graph = self._form, self._graph

        def solve(boxed: Program) -> Solutions:
            inputs, nodes = self._inputs(states, cases, which), cases.nodes[which]
            return self._solver(replace(form, program=boxed)).solve(inputs, pools(), nodes)

        if form.link:
            sizes = np.maximum(np.abs(states).max(axis=0), graph.sizes.states)[graph.carried]
            yield from ever_further(self.solver, form.ends, sizes, solve)

    def _inputs(self, states: Floats, cases: Cases, which: Ints) -> Floats:
        parts = cases.observed[which], cases.values[which], cases.planes[which]
        return np.hstack([states, *(part.reshape(len(which), -1) for part in parts)])

    def _rounds(
        self,
        form: ExtensiveForm,
        solver: Solver,
        states: Floats,
        cases: Cases,
        which: Ints,
        bases: Ints,
        pools: Pools | None,
        rounds: int,
    ) -> Answers:
        """Solves, and swaps in the plane of the risk that each answer violates most."""
        graph, nodes = self._graph, cases.nodes[which]
        active, result = np.arange(len(which)), None
        shortfall, worst = np.zeros(len(which)), cases.weights[which]
        open_ended = self.open_ended and solver is self.solver
        for _ in range(rounds):
            inputs = self._inputs(states[active], cases, which[active])
            solved = solver.solve(
                inputs, pools, nodes[active], bases[active], open_ended=open_ended
            )
            result = solved if result is None else result.updated(active, solved)
            short = []
            for b in active[solved.statuses == OPTIMAL] if form.risk_rows > 1 else ():
                costs, counted = result.columns[b, form.costs], result.columns[b, -1]
                value, worst[b] = self._risk(cases, which[b], costs)
                shortfall[b] = max(value - counted, 0.0)
                if shortfall[b] > TOLERANCE * (abs(value) + graph.objective_scale):
                    planes = cases.planes[which[b]]
                    heights = np.where(planes.any(axis=1), planes @ np.append(1.0, costs), -np.inf)
                    planes[heights.argmin()] = np.append(value - worst[b] @ costs, worst[b])
                    short.append(b)
            if not short:
                break
            active = np.array(short)
        assert result is not None
        problem, ends = graph.problem, result.columns[:, form.ends]
        own = 0 if self._head == "commitments" else problem.stages[self.t].program.columns
        sizes = np.maximum(np.abs(ends), graph.sizes.states[graph.carried])
        sizes = np.tile(sizes.reshape(len(which), -1), 2)[:, : len(form.slack)]
        reported = [*range(1 + problem.states.size), *range(-form.duals, 0)]
        solved = replace(
            result,
            linearised=np.ascontiguousarray(result.linearised[:, reported]),
            columns=np.column_stack([result.columns[:, :own], result.columns[:, -1]]),
        )
        upper = result.values + problem.discount * shortfall
        exact = np.asarray((result.columns[:, form.slack] <= 1e-9 * sizes).all(axis=1))
        first, shape = 1 + problem.states.size + problem.uncertain.size, cases.values.shape[1:]
        slopes = result.linearised[:, first : first + np.prod(shape)].reshape(len(which), *shape)
        return Answers(solved, upper, worst, result.columns[:, form.costs], ends, slopes, exact)

    def _risk(self, cases: Cases, b: int, costs: Floats) -> tuple[float, Floats]:
        risk, values = self._graph.risk_at(self._after), cases.values[b]
        found, worst = risk.weigh(cases.weights[b, None], costs[None], values)
        return float(found[0]), worst[0]
