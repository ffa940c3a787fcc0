"""Training, deciding and the upper bound, on two-stage subproblems."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from sddpgym.model import Floats, Ints, UnboundedError
from sddpgym.sddp.commitments.adversary import worsen
from sddpgym.sddp.commitments.graph import TwoStageGraph
from sddpgym.sddp.commitments.program import Head
from sddpgym.sddp.commitments.solving import Answers, TwoStageSubproblem
from sddpgym.sddp.contracts import Branches, Cut, CutFamily, Deployed, Effort, Subproblems, Trial
from sddpgym.sddp.cycles import round_and_round
from sddpgym.sddp.decisions import Decisions
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.stopping import History, UpperBound
from sddpgym.sddp.upper.inner import Abandoned, Stop, Sweep, envelope_points, envelope_slopes
from sddpgym.sddp.value_function import Confirmed, ValueFunction
from sddpgym.solver import Pools, Solutions, Solver, Workers, diagnosis
from sddpgym.uncertainty.lattice import pick

# How many planes of a smooth risk one solve may try. Training keeps them, and so needs fewer.
TRAINING_ROUNDS, ROUNDS = 4, 25
# Such a subproblem takes about so many of the kernel's solves for each realisation in it.
SLOWER = 32
# A change of state moves every hour of every realisation, so a solve starts from the basis at the
# nearest of so many recent states.
RECENT = 16


class TwoStageSubproblems(Subproblems):
    """A stage's cuts are on what its commitments and all later stages cost, given its end state.

    Each node's cut takes a solve of its own.
    """

    def __init__(self, future: ValueFunction, family: CutFamily, effort: Effort) -> None:
        super().__init__(future, family, effort)
        self._built = {
            t: TwoStageSubproblem(self.graph, t, tolerance=effort.tolerance, workers=effort.workers)
            for t in (*self.stages, ROOT)
        }
        self._cases = {t: stage.trained_cases() for t, stage in self._built.items()}
        for t, stage in self._built.items():
            count = len(self._cases[t].weights) * (1 if t == ROOT else RECENT)
            stage.reserve(count, future.pools(self.graph.successor(t)))
            stage.open_ended = stage.solver.far.any
        self._recent = {t: np.empty((0, len(self.graph.carried))) for t in self._built}
        self._broke = False

    def step(self, trial: Trial, chances: Floats) -> Trial:
        t, cases = trial.t, self._cases[trial.t]
        states, nodes = trial.states.copy(), np.empty(len(chances), dtype=np.int64)
        for k, which in enumerate(trial.nodes[:, None]):
            if t == ROOT:
                which = pick(self.graph.weights_after(ROOT), chances[k, None])
            found = self._solve(t, trial.states[k], which)
            (child,) = pick(cases.weights[which] + found.worst, chances[k, None])
            states[k], nodes[k] = found.ends[0, child], cases.nodes[which[0], child]
        return Trial(self.graph.successor(t), states, nodes)

    def benders_cuts(self, trial: Trial) -> Iterator[Cut]:
        kept = np.append(0, 1 + self.graph.carried)
        for state in trial.states:
            solved = self._solve(trial.t, state).solved
            yield Cut(trial.t, state, np.ascontiguousarray(solved.linearised[:, kept]))

    def add_cut(self, cut: Cut) -> None:
        self.future.add(*cut)

    def expand(self, trial: Trial) -> Branches:
        t, after, cases = trial.t, self.graph.successor(trial.t), self._cases[trial.t]
        if t == ROOT:
            found, weights = self._solve(t, trial.states[0]), self.graph.weights_after(t)[0]
            ends, nodes = found.ends[:, 0], cases.nodes[:, 0].copy()
            return Branches(after, weights.copy(), found.solved.values, ends, nodes)
        found = self._solve(t, trial.states[0], trial.nodes)
        weights, nodes = cases.weights[trial.nodes][0], cases.nodes[trial.nodes][0]
        return Branches(after, weights, found.costs[0], found.ends[0], nodes)

    def deployed(self, trial: Trial) -> Deployed:
        t, cases = trial.t, self._cases[trial.t]
        if t == ROOT:
            _, weights, _, states, nodes = self.expand(trial)
            return Deployed(np.zeros(1), cases.children.T, weights[None], states[None], nodes[None])
        pairs = zip(trial.states, trial.nodes[:, None], strict=True)
        found = [self._solve(t, state, which) for state, which in pairs]
        return Deployed(
            np.concatenate([each.solved.values for each in found]),
            cases.children[trial.nodes],
            (cases.weights[trial.nodes] + np.vstack([each.worst for each in found])) / 2,
            np.concatenate([each.ends for each in found]),
            cases.nodes[trial.nodes],
        )

    def _solve(self, t: int, state: Floats, which: Ints | None = None) -> Answers:
        """Stage t's cases from one end state: all of them, or those named by `which`."""
        stage, cases, after = self._built[t], self._cases[t], self.graph.successor(t)
        which = np.arange(len(cases.weights)) if which is None else which
        states = self.graph.whole_states(np.tile(state, (len(which), 1)))
        distant = stage.distant_states(states, cases, which, lambda: self.future.pools(after))
        bases = self._bases_for(t, state)[which]
        while True:
            try:
                pools = self.future.pools(after)
                found = stage.solve(states, cases, which, bases, pools, TRAINING_ROUNDS)
                break
            except UnboundedError:
                if (far := next(distant, None)) is None and not stage.open_ended:
                    raise
            if far is None:
                stage.open_ended = False
            else:
                self.explore(after, far)
        for b in np.flatnonzero(found.solved.statuses):
            inputs = np.append(states[b], cases.observed[which[b]])
            raise diagnosis.infeasible(self.graph.problem, max(t, 0), inputs)
        self._broke |= not found.exact.all()
        return found

    def _bases_for(self, t: int, state: Floats) -> Ints:
        """Each case's basis at `state`. A new state takes copies of those at the nearest one."""
        recent, starts = self._recent[t], self._built[t].solver.starts
        count = len(self._cases[t].weights)
        apart = (np.abs(recent - state) / self.graph.sizes.states[self.graph.carried]).sum(axis=1)
        nearest = int(apart.argmin()) if len(recent) else 0
        bases = nearest * count + np.arange(count)
        if not len(recent) or (apart[nearest] > 0 and len(recent) < RECENT):
            known, bases = starts.take(bases), len(recent) * count + np.arange(count)
            starts.put(bases, known)
            self._recent[t] = np.vstack([recent, state])
        else:
            recent[nearest] = state
        return bases

    def work(self, t: int) -> int:
        return SLOWER * int(self._cases[t].children.shape[1])

    def settings(self) -> dict[str, Any]:
        return {
            "written_out": max(cases.children.shape[1] for cases in self._cases.values()),
            "representatives": max(map(self.graph.node_count, self.stages), default=0),
        }

    def warning(self, history: History) -> str | None:
        if not self._broke:
            return None
        return (
            "Training met states from which no commitment leaves every outcome a feasible move, "
            "and broke constraints there at the problem's violation_penalty. The bounds are on "
            "that softened problem. Add a variable that takes up the difference at a cost."
        )

    def solvers(self) -> list[Solver]:
        return [stage.solver for stage in self._built.values()]

    def snapshot(self) -> dict[str, Any]:
        planes = [cases.planes for cases in self._cases.values()]
        recent = list(self._recent.values())
        return super().snapshot() | {"planes": planes, "broke": self._broke, "recent": recent}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._broke = snapshot["broke"]
        for t, recent in zip(self._built, snapshot.get("recent", ()), strict=False):
            self._recent[t] = recent[: 1 if t == ROOT else RECENT].copy()
        for cases, planes in zip(self._cases.values(), snapshot["planes"], strict=True):
            cases.planes[:] = planes


class TwoStageDecisions(Decisions):
    """Decides a stage with the next one's realisations in it, under the observation's weights."""

    graph: TwoStageGraph

    def prepare(
        self, t: int, situations: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None, Floats | None]:
        """Where outcomes move with a forecast, that follows the weights in each of their rows."""
        inputs, weights, after = super().prepare(t, situations, memory)
        if weights is not None:
            observed = situations[:, self.graph.problem.states.size :]
            before = memory if t or self.graph.problem.cyclic else None
            weights = np.hstack([weights, self.graph.expected(t, observed, before)])
        return inputs, weights, after

    def _against_cuts(
        self, t: int, inputs: Floats, nodes: Ints, weights: Floats | None, elastic: bool
    ) -> Solutions:
        if t not in self.graph.stages:
            return super()._against_cuts(t, inputs, nodes, weights, elastic)
        head: Head = "softened" if elastic else "whole"
        if (t, head) not in self._built:
            self._built[t, head] = TwoStageSubproblem(self.graph, t, head)
        pools = self.future.pools(self.graph.successor(t))
        return self._two_stages(self._built[t, head], inputs, nodes, weights, pools).solved

    def _against_points(
        self, confirmed: Confirmed, t: int, inputs: Floats, nodes: Ints, weights: Floats | None
    ) -> tuple[Floats, Floats] | None:
        """It is each of the next stage's realisations that ends among the confirmed states."""
        if (after := self.graph.successor(t)) not in self.graph.stages:
            return None
        if (t, "inner") not in self._built:
            slopes = envelope_slopes(self.future, after, True)
            self._built[t, "inner"] = TwoStageSubproblem(self.graph, t, "whole", slopes)
        pools = _point_pools(confirmed.states[after], confirmed.costs[after])
        found = self._two_stages(self._built[t, "inner"], inputs, nodes, weights, pools)
        return np.where(found.exact, found.upper, np.nan), found.solved.columns

    def _two_stages(
        self,
        stage: TwoStageSubproblem,
        inputs: Floats,
        nodes: Ints,
        weights: Floats | None,
        pools: Pools | None,
    ) -> Answers:
        states, observed = np.hsplit(inputs, [self.graph.problem.states.size])
        trained = self.graph.weights_after(stage.t)
        weights, expected = np.hsplit(
            trained[nodes] if weights is None else weights, trained.shape[1:]
        )
        stage.reserve(len(inputs), pools)
        cases, each = stage.cases(observed, weights, expected), np.arange(len(inputs))
        solve = partial(stage.solve, states, cases, each, each, pools, ROUNDS)
        if self.graph.ambiguity is not None:
            worsen(self.graph.ambiguity, self.graph.successor(stage.t), cases, solve)
        return solve()


def sweep(
    future: ValueFunction, caution: float, stop: Stop, workers: Workers | None, more: None
) -> Sweep:
    """From the last stage back, solves each node at each point against the next envelopes."""
    graph, last = future.graph, future.graph.problem.horizon - 1
    points = {t: envelope_points(future, t) for t in graph.stages}
    points[ROOT] = graph.problem.initial[None, graph.carried]

    def at_points(t: int, following: Floats | None) -> tuple[Floats, bool]:
        """Each node's value at each point, and whether they are exact, given the next stage's."""
        pools, slopes, after = None, None, graph.successor(t)
        if following is not None:
            pools = _point_pools(points[after], following)
            slopes = caution * envelope_slopes(future, after, True)
        stage = TwoStageSubproblem(graph, t, slopes=slopes, workers=workers)
        cases, found = stage.trained_cases(), []
        which = np.arange(len(cases.weights))
        stage.reserve(len(which), pools)
        for point in points[t]:
            if stop():
                raise Abandoned
            states = graph.whole_states(np.tile(point, (len(which), 1)))
            found.append(stage.solve(states, cases, which, which, pools, ROUNDS))
        return np.array([each.upper for each in found]), all(each.exact.all() for each in found)

    def lap(final: Floats | None) -> tuple[list[tuple[Floats, Floats]], UpperBound, Any]:
        values, exact = {last: final}, {}
        for t in (*reversed(range(last)), ROOT):
            values[t], exact[t] = at_points(t, values[t + 1])
        if graph.problem.cyclic:
            values[last], exact[last] = at_points(last, values[0])
        found: list[Any] = [(points[t], values[t]) for t in (*graph.stages, ROOT)]
        total = graph.at_root(graph.weights_after(ROOT), found.pop()[1][0])
        return found, UpperBound(total, all(exact.values())), values[last]

    if not graph.problem.cyclic:
        found, bound, _ = lap(None)
        return Sweep(bound, None, found)
    found, bound, holds = round_and_round(future, points[last], lap)
    return Sweep(bound, None, found if holds else None)


def least_cost(graph: PolicyGraph, t: int) -> float:
    """What stage t's commitments and settling them cost at least, from any carried state."""
    return TwoStageSubproblem(graph, t).least_cost()


def simulate(future: ValueFunction, chances: Floats) -> Floats:
    """Each path's cost, for `chances` with a row for each stage."""
    graph, every = future.graph, np.arange(chances.shape[1])
    problem, costs = graph.problem, np.zeros(len(every))
    states = np.tile(problem.initial[graph.carried], (len(every), 1))
    nodes = pick(graph.weights_after(ROOT), chances[0])
    built, after = {t: TwoStageSubproblem(graph, t) for t in (ROOT, *graph.stages)}, ROOT
    for k, row in enumerate(chances):
        stage, after = built[after], graph.successor(after)
        cases, pools = stage.trained_cases(), future.pools(after)
        stage.reserve(len(every), pools)
        found = stage.solve(graph.whole_states(states), cases, nodes, every, pools, 1)
        weights = cases.weights[nodes]
        child = pick(weights, row)
        states, nodes = found.ends[every, child], cases.nodes[nodes, child]
        # The value is the commitments' own cost, plus the mean of the realisations' and their cuts.
        drawn = found.costs[every, child] - (weights * found.costs).sum(axis=1)
        drawn -= future.heights(after, states, nodes) if after in graph.stages else 0.0
        costs += problem.discount ** max(k - 1, 0) * found.solved.values
        costs += problem.discount**k * drawn
    return costs


def _point_pools(points: Floats, values: Floats) -> Pools:
    """For each column of `values` (k, pools), the points (k, d) as planes (0, state, value)."""
    planes = np.zeros((values.shape[1], 2 + points.shape[1], len(points)))
    planes[:, 1:-1], planes[:, -1] = points.T, values.T
    return Pools.holding(planes)
