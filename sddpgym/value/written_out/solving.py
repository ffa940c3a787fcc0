"""Solving a written-out stage under a risk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sddpgym.model import Flags, Floats, Ints
from sddpgym.solver import (
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Pools,
    Solutions,
    Solver,
    Workers,
    diagnosis,
)
from sddpgym.value.lookahead import ever_wider, is_boxed_in
from sddpgym.value.model import Model
from sddpgym.value.written_out.program import Fan, Head, fan

# The risk that a solve counts on is final once it is within this share of the true one.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Cases:
    """The programs of one batch, without their states."""

    observed: Floats  # (B, p): the stage's own uncertain values.
    nodes: Ints  # (B, K): the next stage's nodes that are written out.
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
    ends: Floats  # (B, K, carried entries)
    exact: Flags
    """Whether no constraint was broken, and no end state left its points' hull."""


class WrittenOut:
    """Stage t with the next one's outcomes inside it. `fan` explains the arguments.

    Attributes:
        open_ended: As for a `Lookahead`.
    """

    def __init__(
        self,
        model: Model,
        t: int,
        head: Head = "commitments",
        slopes: Floats | None = None,
        workers: Workers | None = None,
    ) -> None:
        assert model.reduction is not None
        self._model, self._reduction, self._t = model, model.reduction, t
        self._head, self._slopes, self._workers = head, slopes, workers
        self._fan = fan(model, t, head, soft=False, slopes=slopes)
        self.solver = self._solver(self._fan)
        self.open_ended = False

    def _solver(self, built: Fan) -> Solver:
        model, link, workers = self._model, built.link, self._workers
        money, engine = model.money, model.engine
        return Solver(
            built.program, built.typical, money=money, link=link, engine=engine, workers=workers
        )

    @cached_property
    def _soft(self) -> tuple[Fan, Solver]:
        built = fan(self._model, self._t, self._head, soft=True, slopes=self._slopes)
        return built, self._solver(built)

    def cases(self, observed: Floats, weights: Floats) -> Cases:
        """The programs after each row of `observed`, which brings `weights` for the next nodes."""
        nodes, weights = self._reduction.thin(self._t + 1, weights)
        planes = np.zeros((len(nodes), self._fan.risk_rows, 1 + nodes.shape[1]))
        cases = Cases(observed, nodes, weights, planes)
        for b in range(len(nodes)):
            planes[b, 0, 0], planes[b, 0, 1:] = self._risk(cases, b, np.zeros(nodes.shape[1]))
        return cases

    def trained_cases(self) -> Cases:
        """The programs of the stage's representatives or, for stage -1, of each first node."""
        lattice, t = self._model.lattice, self._t
        if t < 0:
            count = len(lattice.realisations[0])
            planes = np.tile([0.0, 1.0], (count, 1, 1))
            return Cases(
                lattice.realisations[0], np.arange(count)[:, None], np.ones((count, 1)), planes
            )
        nodes = self._reduction.representatives[t]
        return self.cases(
            lattice.realisations[t][nodes], lattice.weights[t + 1][lattice.nodes[t][nodes]]
        )

    def solve(
        self, states: Floats, cases: Cases, which: Ints, pools: Pools | None, rounds: int
    ) -> Answers:
        """Solves the cases `which`, each from its own remembered basis, at whole `states` (B, d).

        A case whose outcomes cannot all be met is solved with their constraints softened.
        """
        found = self._rounds(self._fan, self.solver, states, cases, which, which, pools, rounds)
        stuck = np.flatnonzero(found.solved.statuses == INFEASIBLE)
        if len(stuck) and self._t >= 0:
            built, solver = self._soft
            solver.reserve(len(stuck))
            starts = np.arange(len(stuck))
            soft = self._rounds(
                built, solver, states[stuck], cases, which[stuck], starts, pools, rounds
            )
            found.upper[stuck], found.worst[stuck] = soft.upper, soft.worst
            found.ends[stuck], found.exact[stuck] = soft.ends, False
            solved = found.solved.updated(stuck, soft.solved)
            found = Answers(solved, found.upper, found.worst, found.ends, found.exact)
        for b in np.flatnonzero(found.solved.statuses == UNBOUNDED):
            inputs = np.append(states[b], cases.observed[which[b]])
            raise diagnosis.unbounded(self._model.problem, max(self._t, 0), inputs)
        return found

    def far_states(
        self, states: Floats, cases: Cases, which: Ints, pools: Callable[[], Pools | None]
    ) -> Iterator[Floats]:
        """Carried end states ever further out, for cases that too few cuts leave unbounded."""
        built, starts = self._fan, np.arange(len(which))
        carried = self._model.carried
        sizes = np.maximum(np.abs(states).max(axis=0), self._model.sizes.states)[carried]
        sizes = np.tile(sizes, len(built.ends))
        for program in ever_wider(self.solver, built.ends.ravel(), sizes) if built.link else ():
            solver = self._solver(replace(built, program=program))
            solver.reserve(len(which))
            found = self._rounds(built, solver, states, cases, which, starts, pools(), 1)
            if (found.solved.statuses == UNBOUNDED).any():
                return
            ends = found.ends[found.solved.statuses == OPTIMAL]
            if ends.size:
                columns = np.zeros((len(ends), program.columns))
                columns[:, built.ends] = ends
                if self.solver.far.any and not is_boxed_in(self.solver, program, columns):
                    return
                ends = np.concatenate(ends)
                yield ends[np.abs(ends / sizes[: len(carried)]).sum(axis=1).argmax()]

    def _rounds(
        self,
        built: Fan,
        solver: Solver,
        states: Floats,
        cases: Cases,
        which: Ints,
        starts: Ints,
        pools: Pools | None,
        rounds: int,
    ) -> Answers:
        """Solves, and swaps in the plane of the risk that each answer violates most."""
        model, t = self._model, self._t
        nodes = cases.nodes[which]
        outcomes = model.lattice.realisations[t + 1][nodes].reshape(len(which), -1)
        fixed = np.hstack([states, cases.observed[which], outcomes])
        pool_of = self._reduction.nearest[t + 1][nodes]
        active, result = np.arange(len(which)), None
        shortfall, worst = np.zeros(len(which)), cases.weights[which]
        for _ in range(rounds):
            inputs = np.hstack(
                [fixed[active], cases.planes[which[active]].reshape(len(active), -1)]
            )
            open_ended = self.open_ended and solver is self.solver
            solved = solver.solve(
                inputs, pools, pool_of[active], starts[active], open_ended=open_ended
            )
            result = solved if result is None else result.updated(active, solved)
            if built.risk_rows == 1:
                break
            short = []
            for b in active[solved.statuses == OPTIMAL]:
                costs, counted = result.columns[b, built.costs], result.columns[b, -1]
                value, worst[b] = self._risk(cases, which[b], costs)
                shortfall[b] = max(value - counted, 0.0)
                if shortfall[b] > TOLERANCE * (abs(value) + model.money):
                    planes = cases.planes[which[b]]
                    heights = np.where(planes.any(axis=1), planes @ np.append(1.0, costs), -np.inf)
                    planes[heights.argmin()] = np.append(value - worst[b] @ costs, worst[b])
                    short.append(b)
            if not short:
                break
            active = np.array(short)
        assert result is not None
        own = model.problem.stages[max(t, 0)].program.columns if self._head != "commitments" else 0
        sizes = np.maximum(np.abs(result.columns[:, built.ends]), model.sizes.states[model.carried])
        sizes = np.tile(sizes.reshape(len(which), -1), 2)[:, : len(built.slack)]
        return Answers(
            Solutions(
                result.statuses,
                result.linearised[:, : 1 + model.problem.states.size].copy(),
                np.column_stack([result.columns[:, :own], result.columns[:, -1]]),
                result.all_optimal,
            ),
            result.values + model.problem.discount * shortfall,
            worst,
            result.columns[:, built.ends],
            np.asarray((result.columns[:, built.slack] <= 1e-9 * sizes).all(axis=1)),
        )

    def _risk(self, cases: Cases, b: int, costs: Floats) -> tuple[float, Floats]:
        outcomes = self._model.lattice.realisations[self._t + 1][cases.nodes[b]]
        risk = self._model.risk_at(self._t + 1)
        values, worst = risk.weigh(cases.weights[b, None], costs[None], outcomes)
        return float(values[0]), worst[0]
