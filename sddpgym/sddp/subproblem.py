"""A stage's subproblem: its own program, plus a column θ for the cost-to-go, above all cuts.

Plain SDDP is `step`, `benders_cuts` and `add_cut` of `StageSubproblems`, which holds a `Subproblem`
for each stage. `program.py` adds θ to a stage's program.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sddpgym.model import ONE, Floats, Ints, UnboundedError
from sddpgym.model.distances import tour
from sddpgym.risk import Expectation
from sddpgym.sddp.contracts import Branches, Cut, CutFamily, Deployed, Effort, Subproblems, Trial
from sddpgym.sddp.decisions import Decisions
from sddpgym.sddp.feasibility import Feasibility
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.multicut import against_multicuts
from sddpgym.sddp.program import CutProgram, StageProgram
from sddpgym.sddp.steering import CarriedForecast
from sddpgym.sddp.stopping import History
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import INFEASIBLE, NONE, OPTIMAL, Solutions, Solver, SolverError
from sddpgym.uncertainty.lattice import Lattice, pick

MOST_REPAIRS = 10_000
# A solve by HiGHS or Clarabel, or against multiple cuts, takes as long as so many of the kernel's.
SLOWER = 16

Rows = tuple[Floats, Ints, Ints]
"""A batch of solves: each one's state and realisation, its node, and the basis to start from."""
Select = Callable[["Subproblem", Floats], Rows]
"""Picks the solves to do from some states."""


class Subproblem:
    """Stage t, with its realisations in the order in which they are quickest to solve.

    Attributes:
        place: Where each realisation stands in that order.
        shift: The columns of the penalised slacks on the starting state, if there are any.
        version: That of the value function under which the program was built.
    """

    def __init__(self, future: ValueFunction, t: int, effort: Effort, multicut: bool) -> None:
        graph, stage = future.graph, future.graph.problem.stages[t]
        self._size, self._passes = stage.state_size, effort.passes
        self._future, self._t, self._multicut = future, t, multicut and t in graph.stages
        self.version = future.version(t)
        self.program = CutProgram(StageProgram.of(future, t), effort.tolerance, effort.workers)
        self.solver, self.shift = self.program.solver, self.program.stage.shift
        # With uncertain costs, each realisation is warm-started from its own last basis.
        self._own_bases = bool((stage.program.objective.input != ONE).any())
        self.arrange(graph.lattice)

    def arrange(self, lattice: Lattice) -> None:
        """Takes in the stage's realisations."""
        order = tour(values := lattice.realisations[self._t])
        self.place: Ints = np.argsort(order)
        self._inputs = np.hstack([np.zeros((len(values), self._size)), values[order]])
        self._nodes = lattice.nodes[self._t][order]
        self._batches: dict[int, Rows] = {}
        self.solver.reserve(len(values) * self._passes * self._own_bases)

    def every_realisation(self, states: Floats) -> Rows:
        """All realisations from each state in turn."""
        count, each = len(states), len(self.place)
        if count not in self._batches:
            own = self._own_bases and count <= self._passes
            starts = np.arange(count * each) if own else np.full(count * each, NONE)
            inputs, nodes = np.tile(self._inputs, (count, 1)), np.tile(self._nodes, count)
            self._batches[count] = inputs, nodes, starts
        batch = self._batches[count]
        batch[0].reshape(count, each, -1)[:, :, : self._size] = states[:, None]
        return batch

    def one_realisation(self, states: Floats, chosen: Ints) -> Rows:
        """One realisation from each state."""
        places = self.place[chosen]
        inputs = self._inputs[places]
        inputs[:, : self._size] = states
        starts = np.full(len(places), NONE)
        if self._own_bases:
            starts = places + len(self.place) * (np.arange(len(places)) % self._passes)
        return inputs, self._nodes[places], starts

    def any_values(self, states: Floats, values: Floats, nodes: Ints | int = 0) -> Rows:
        """Any uncertain values, from one state or one each."""
        inputs = np.hstack([np.broadcast_to(states, (len(values), self._size)), values])
        return inputs, np.full(len(values), nodes), np.full(len(values), NONE)

    def solve(self, inputs: Floats, nodes: Ints, starts: Ints, columns: int) -> Solutions:
        """Solves a batch. It reports the first `columns` columns, or all if there are slacks."""
        future, t = self._future, self._t
        if self._multicut and future.cuts[t].count:
            weights = future.graph.weights_after(t)[nodes]
            try:
                return against_multicuts(future, self.program, inputs, weights)
            except UnboundedError:
                # The combined cuts leave it unbounded too, which the caller then repairs.
                starts = np.full(len(inputs), NONE)
        wanted, open_ended = None if len(self.shift) else columns, self.program.open_ended
        return self.solver.solve(
            inputs, future.pools(t), nodes, starts, columns=wanted, open_ended=open_ended
        )


class StageSubproblems(Subproblems):
    """One subproblem for each stage. Solving its realisations once gives every parent a cut.

    Args:
        feasibility: What is done about a state from which a realisation has no feasible move.
        multicut: Whether stages are solved against each next realisation's own cuts.
    """

    def __init__(
        self,
        future: ValueFunction,
        family: CutFamily,
        effort: Effort,
        feasibility: Feasibility,
        multicut: bool,
    ) -> None:
        super().__init__(future, family, effort)
        self._feasibility, self.multicut = feasibility, multicut
        self._size, every = self.graph.problem.states.size, range(self.graph.problem.horizon)
        self._built = [Subproblem(future, t, effort, multicut) for t in every]
        # Beside each of the lattice's weights, the worst case at the latest cut, or `_by_cost`.
        self._worst = list(self.graph.lattice.weights)
        self._learnt = False
        self._deployed: tuple[list[Any], Decisions] | None = None

    def step(self, trial: Trial, chances: Floats) -> Trial:
        return self._solved(trial, *self.sample(trial, chances))

    def step_to(self, trial: Trial, chosen: Ints) -> Trial:
        """A step to given realisations."""
        return self._solved(trial, *self._meeting(self.graph.successor(trial.t), chosen))

    def _solved(self, trial: Trial, select: Select, nodes: Ints) -> Trial:
        t = self.graph.successor(trial.t)
        solved = self.solve(t, trial.states, select, self._size)[1]
        return Trial(t, solved.columns[:, : self._size].copy(), nodes)

    def sample(self, trial: Trial, chances: Floats) -> tuple[Select, Ints]:
        """The realisations that `chances` pick after a trial, and their nodes."""
        graph, t = self.graph, self.graph.successor(trial.t)
        if graph.bracket is not None:
            values = graph.bracket.sample(t, graph.lattice, chances)
            return lambda stage, states: stage.any_values(states, values), trial.nodes
        return self._meeting(t, self._pick(trial.t, trial.nodes, chances))

    def paths(self, chances: Floats) -> Ints:
        """The realisations that a forward pass on these `chances` meets. No state changes them."""
        nodes, paths = np.zeros(chances.shape[1], dtype=np.int64), []
        for t, row in enumerate(chances):
            paths.append(self._pick(t - 1, nodes, row))
            nodes = self.graph.lattice.nodes[t][paths[-1]]
        return np.array(paths)

    def _pick(self, t: int, nodes: Ints, chances: Floats) -> Ints:
        # An equal mix of the nominal and the worst-case weights, which `pick` normalises.
        return pick(self.graph.weights_after(t)[nodes] + self._worst[t + 1][nodes], chances)

    def _meeting(self, t: int, chosen: Ints) -> tuple[Select, Ints]:
        nodes = self.graph.lattice.nodes[t][chosen]
        return lambda stage, states: stage.one_realisation(states, chosen), nodes

    def benders_cuts(self, trial: Trial) -> Iterator[Cut]:
        t = self.graph.successor(trial.t)
        states, solved = self.solve(t, trial.states, Subproblem.every_realisation)
        stage = self._built[t]
        # A solve reports its value and then its gradient, of which the state's comes first.
        found = solved.linearised[:, : 1 + self._size].reshape(len(states), len(stage.place), -1)
        for k, planes in enumerate(found.take(stage.place, axis=1)):
            yield Cut(trial.t, states[k], planes)
            if len(stage.shift):
                columns = solved.columns[stage.place + k * len(stage.place)]
                weights = (self.graph.weights_after(trial.t) + self._worst[trial.t + 1]) / 2
                self.record_slack(
                    t,
                    states[k],
                    self.graph.lattice.realisations[t],
                    columns,
                    weights[trial.nodes[k]],
                )

    def add_cut(self, cut: Cut) -> None:
        self.keep(cut, self.combined(cut))

    def combined(self, cut: Cut) -> Floats:
        """The cut that each node gets, from the planes of all realisations."""
        graph, t = self.graph, self.graph.successor(cut.t)
        weights = graph.weights_after(cut.t)
        if len(cut.planes) < weights.shape[1]:  # A partition's cut bounds the mean already.
            combined = cut.planes
        elif type(graph.risk) is Expectation:
            combined = weights @ cut.planes
            if isinstance(graph.steering, CarriedForecast):
                self._worst[cut.t + 1] = _by_cost(weights, cut.planes[:, 0])
        else:
            combined, self._worst[cut.t + 1] = graph.combine(t, weights, cut.planes[None])
        return combined

    def keep(self, cut: Cut, combined: Floats) -> None:
        self._learnt |= self.future.add(cut.t, cut.state, combined, cut.planes)

    def expand(self, trial: Trial) -> Branches:
        t, weights = self.graph.successor(trial.t), self.graph.weights_after(trial.t)
        solved = self.solve(t, trial.states, Subproblem.every_realisation, self._size)[1]
        place, nodes = self._built[t].place, self.graph.lattice.nodes[t]
        ends = solved.columns[place, : self._size]
        return Branches(t, weights[trial.nodes[0]].copy(), solved.values[place], ends, nodes)

    def solve(
        self, t: int, states: Floats, select: Select, columns: int = 0
    ) -> tuple[Floats, Solutions]:
        """Solves a batch of stage t, and repairs and retries what is infeasible or unbounded.

        It also returns the states, which a feasibility cut may have moved.
        """
        distant: dict[tuple[int, bool], Iterator[Floats]] = {}
        for _ in range(MOST_REPAIRS):
            stage = self.at(t)
            rows = select(stage, states)
            solved = stage.solve(*rows, columns)
            if solved.all_optimal:
                return states, solved
            b = int(np.flatnonzero(solved.statuses != OPTIMAL)[0])
            inputs, node = rows[0][b].copy(), rows[1][b, None]
            if solved.statuses[b] == INFEASIBLE:
                states = states.copy()
                states[b * len(states) // len(rows[0])] = self._feasibility.repair_state(t, inputs)
                continue
            pools = self.future.pools(t)
            key = b, pools in self.future.cuts
            distant.setdefault(key, stage.program.distant_states(inputs, pools, node))
            try:
                self.explore(t, next(distant[key]))
            except UnboundedError:
                # Too low a penalty can make the stage unbounded: raise it, and retry.
                if not self._feasibility.tighten():
                    raise
                distant.clear()
        raise SolverError(
            f"Stage {t} stays infeasible by a hair. Leave its constraints some room, or rescale it."
        )

    def solve_at(
        self, t: int, state: Floats, values: Floats, nodes: Ints | int = 0
    ) -> tuple[Floats, Solutions]:
        """The same from one state, at any uncertain values (n, p)."""
        states, solved = self.solve(
            t, state[None], lambda stage, at: stage.any_values(at, values, nodes)
        )
        return states[0], solved

    def record_slack(
        self, t: int, state: Floats, values: Floats, columns: Floats, weights: Floats
    ) -> None:
        """Records how much of the penalised slack stage t's solves from `state` used."""
        if len(shift := self._built[t].shift):
            moved = np.zeros((len(columns), self._size))
            moved[:, self.graph.problem.lagged == ONE] = sum(np.hsplit(columns[:, shift], 2))
            self._feasibility.record_slack(t, state, values, moved, weights)

    def at(self, t: int) -> Subproblem:
        """Stage t's subproblem, which is rebuilt if its penalty or its rows have changed."""
        if self._built[t].version != self.future.version(t):
            self._rebuild(t)
        return self._built[t]

    def refine(self, graph: PolicyGraph) -> None:
        """Goes on with a graph whose lattice is finer. The cuts so far hold for it."""
        self.graph = self.future.graph = graph
        self._worst = list(graph.lattice.weights)
        for t in range(len(self._built)):
            self._rebuild(t)

    def widen(self, graph: PolicyGraph) -> None:
        """Goes on with a graph that has further realisations, and the same programs."""
        self.graph = self.future.graph = graph
        self._deployed = None
        for t, (stage, weights) in enumerate(zip(self._built, graph.lattice.weights, strict=True)):
            if further := weights.shape[1] - len(stage.place):
                self._worst[t] = np.hstack([self._worst[t], np.zeros((len(weights), further))])
                stage.arrange(graph.lattice)

    def _rebuild(self, t: int) -> None:
        old = self._built[t].solver
        self._built[t] = new = Subproblem(self.future, t, self.effort, self.multicut)
        new.solver.solves, new.solver.handed_over = old.solves, old.handed_over

    def deployed(self, trial: Trial) -> Deployed | None:
        """For the audit: solves every realisation as the trained policy would, ties included."""
        graph, t, count = self.graph, self.graph.successor(trial.t), len(trial.states)
        if graph.bracket is not None:
            return None
        versions = [self.future.version(each)[1:] for each in self.stages]
        if self._deployed is None or self._deployed[0] != versions:
            self._deployed = versions, Decisions(self.future, graph.problem, graph)
        weights = graph.weights_after(trial.t)[trial.nodes]
        row, child = np.nonzero((weights > 0) | (not graph.respects_zeros(t)))
        solved = self._deployed[1].at_realisations(t, trial.states[row], child)
        costs, ends = np.full(weights.shape, np.nan), np.full((*weights.shape, self._size), np.nan)
        costs[row, child], ends[row, child] = solved.values, solved.columns[:, : self._size]
        values = np.zeros(count)
        for k in range(0 if trial.t == ROOT else count):
            (values[k],) = graph.cost_to_go(trial.t, weights[k, None], costs[k])
        every = np.tile(np.arange(weights.shape[1]), (count, 1))
        weights = (weights + self._worst[trial.t + 1][trial.nodes]) / 2
        nodes = graph.lattice.nodes[t][every]
        return Deployed(values / graph.problem.discount, every, weights, ends, nodes)

    def work(self, t: int) -> int:
        by_kernel = self._built[self.graph.successor(t)].solver.task.suits_kernel
        quick = by_kernel and not self.future.multicuts[t].count
        return self.graph.child_count(t) * (1 if quick else SLOWER)

    def is_paying(self) -> bool:
        return self._feasibility.is_paying

    def has_paid(self) -> bool:
        return self._feasibility.has_paid

    def revise(self, history: History) -> bool:
        self.family.revise(self, len(history.lower))
        learnt, self._learnt = self._learnt, False
        return self._feasibility.review(history, learnt)

    def settings(self) -> dict[str, Any]:
        return self._feasibility.settings() | self.family.settings(self.future)

    def warning(self, history: History) -> str | None:
        return self._feasibility.warning(history)

    def solvers(self) -> list[Solver]:
        return [self.at(t).solver for t in range(len(self._built))]

    def snapshot(self) -> dict[str, Any]:
        own = {"worst": self._worst, "learnt": self._learnt}
        return super().snapshot() | own | self._feasibility.snapshot()

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._worst, self._learnt = snapshot["worst"], snapshot.get("learnt", False)
        self._feasibility.restore(snapshot)
        super().restore(snapshot)


def _by_cost(weights: Floats, costs: Floats) -> Floats:
    """Each realisation's share of the mean cost beyond the least, under each row of `weights`.

    A forecast in the state makes a run of bad outcomes far dearer than its probability, so forward
    passes lean towards those, as they do towards a risk's worst case.
    """
    shares = weights * (costs - costs.min())
    totals = shares.sum(axis=1, keepdims=True)
    return np.divide(shares, totals, out=weights.copy(), where=totals > 0)
