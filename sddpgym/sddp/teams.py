"""An iteration's passes in teams, each of which goes forward and back on its own.

A team works against the cuts that the iteration began with, and those that it makes itself. So it
needs no word from the others, and threads or machines exchange only cuts, once an iteration. The
teams depend on the problem alone, and so the result does not depend on who does their work.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.sddp.algorithm import backward_pass
from sddpgym.sddp.contracts import Cut, CutFamily, Effort, SamplingScheme, Subproblems, Trial
from sddpgym.sddp.feasibility import Feasibility
from sddpgym.sddp.forward.sampling import Sampling, smoothed
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.subproblem import Select, StageSubproblems
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Solutions
from sddpgym.solver.solver import Threads

# A team has enough passes for this many rows times columns times solves: some milliseconds' work.
TEAM_WORK = 10_000_000

Counts = tuple[tuple[int, int], ...]
"""How many cuts and trial states each stage has."""
Bases = list[dict[str, Any]]


class News(NamedTuple):
    """Each stage's cuts and trial states after the first `since`."""

    since: Counts
    planes: list[Floats]
    states: list[Floats]

    @classmethod
    def of(cls, future: ValueFunction, since: Counts | None) -> "News":
        since = since or ((0, 0),) * len(future.cuts)
        stages = list(zip(future.cuts, future.trial_states, since, strict=True))
        planes = [pools.used[:, :, cuts:].copy() for pools, _, (cuts, _) in stages]
        return cls(since, planes, [np.array(states[known:]) for _, states, (_, known) in stages])


def counts(future: ValueFunction) -> Counts:
    pairs = zip(future.cuts, future.trial_states, strict=True)
    return tuple((pools.count, len(states)) for pools, states in pairs)


@dataclass(frozen=True)
class Order:
    """One team's work.

    Attributes:
        paths: The realisation that each of its passes meets at each stage, (stages, passes).
        bases: Those that its solvers start from, if there are any yet.
        last: Whether it is the iteration's last team, from which the next one goes on.
        children: Whether the cuts of single realisations are wanted.
    """

    paths: Ints
    bases: Bases | None
    last: bool
    children: bool


class Result(NamedTuple):
    cuts: list[tuple[Cut, Floats]]
    """Each with what it comes to at each node."""
    solves: list[tuple[int, int]]
    """For each stage: in all, and by HiGHS."""
    bases: Bases | None


class Unusual(Exception):
    """A stage was infeasible or unbounded. What is done about that changes the whole run."""


class Replica(StageSubproblems):
    """A copy of the subproblems and of their cuts, which a thread or a worker keeps."""

    def __init__(self, graph: PolicyGraph, effort: Effort) -> None:
        future = ValueFunction(graph)
        feasibility = Feasibility(future, cuts_only=True, can_cut=False)
        super().__init__(future, CutFamily(), effort, feasibility, multicut=False)
        self._made: list[tuple[Cut, Floats]] = []

    def catch_up(self, news: News) -> None:
        for t, (planes, states) in enumerate(zip(news.planes, news.states, strict=True)):
            for plane in np.moveaxis(planes, 2, 0):
                self.future.cuts[t].append(plane)
            self.future.trial_states[t] += list(np.array(states))

    def carry_out(self, order: Order) -> Result | None:
        """The team's cuts, of which it keeps no trace, or None if the run itself has to do it."""
        self._start_from(order.bases)
        before, self._made = counts(self.future), []
        try:
            backward_pass(self, self.family, along(self, order.paths))
        except Unusual:
            return None
        finally:
            for t, (count, states) in enumerate(before):
                self.future.cuts[t].count = count
                del self.future.trial_states[t][states:]
        whole = order.children or order.last
        cuts = [(cut if whole else cut._replace(planes=own[:0]), own) for cut, own in self._made]
        solves = [(solver.solves, solver.handed_over) for solver in self.solvers()]
        return Result(
            cuts, solves, [each.snapshot() for each in self.solvers()] if order.last else None
        )

    def _start_from(self, bases: Bases | None) -> None:
        for t, solver in enumerate(self.solvers()):
            if solver.is_rescaled(bases[t] if bases else None):
                self._rebuild(t)
            solver = self.at(t).solver
            solver.forget()
            if bases:
                solver.restore(bases[t])
            solver.solves = solver.handed_over = 0

    def solve(
        self, t: int, states: Floats, select: Select, columns: int = 0
    ) -> tuple[Floats, Solutions]:
        solved = self.at(t).solve(*select(self.at(t), states), columns)
        if not solved.all_optimal:
            raise Unusual
        return states, solved

    def keep(self, cut: Cut, combined: Floats) -> None:
        self._made.append((cut, combined))
        super().keep(cut, combined)


def along(subproblems: StageSubproblems, paths: Ints) -> list[Trial]:
    """A forward pass that meets the given realisations."""
    trial, trials = subproblems.root(paths.shape[1]), []
    for chosen in paths:
        trial = subproblems.step_to(trial, chosen)
        trials.append(smoothed(subproblems.future, trial))
    return trials


@runtime_checkable
class Crew(Protocol):
    def carry_out(
        self, future: ValueFunction, effort: Effort, orders: list[Order]
    ) -> list[Result | None]:
        """Has replicas that know the `future`'s cuts carry out the orders."""


class LocalCrew:
    """This process, with a replica for each of its threads."""

    def __init__(self, threads: Threads | None = None) -> None:
        self._threads = threads
        self._replicas: dict[int, Replica] = {}

    def carry_out(
        self, future: ValueFunction, effort: Effort, orders: list[Order]
    ) -> list[Result | None]:
        def work(thread: int, order: Order) -> Result | None:
            if thread not in self._replicas:
                self._replicas[thread] = Replica(future.graph, effort)
            replica = self._replicas[thread]
            if counts(replica.future) != counts(future):
                replica.catch_up(News.of(future, counts(replica.future)))
            return replica.carry_out(order)

        return (
            self._threads.map(work, orders) if self._threads else [work(0, each) for each in orders]
        )


class Teams(SamplingScheme):
    """A `sampling` scheme's passes in teams of `size`, while no stage has been infeasible."""

    def __init__(self, sampling: Sampling, size: int, crew: Crew) -> None:
        self._sampling, self._size, self._crew = sampling, size, crew
        self._bases: Bases | None = None

    def passes(
        self, subproblems: Subproblems, rng: np.random.Generator
    ) -> Iterator[Sequence[Trial]]:
        assert isinstance(subproblems, StageSubproblems)
        future, effort = subproblems.future, subproblems.effort
        if future.penalty or future.feasibility_count:
            yield self._sampling.trials(subproblems, rng)
            return
        paths = subproblems.paths(self._sampling.chances(subproblems, rng))
        teams = np.array_split(paths, -(-effort.passes // self._size), axis=1)
        children = bool(len(future.multicuts[0].planes))
        orders = [Order(own, self._bases, own is teams[-1], children) for own in teams]
        results = self._crew.carry_out(
            future, replace(effort, passes=self._size, workers=None), orders
        )
        for order, result in zip(orders, results, strict=True):
            if result is None:
                yield along(subproblems, order.paths)
                continue
            for cut, combined in result.cuts:
                # Weighing the last team's cuts gives the worst cases that the next paths follow.
                subproblems.keep(cut, subproblems.combined(cut) if order.last else combined)
            for solver, (solves, by_highs) in zip(
                subproblems.solvers(), result.solves, strict=True
            ):
                solver.solves, solver.handed_over = (
                    solver.solves + solves,
                    solver.handed_over + by_highs,
                )
            self._bases = result.bases or self._bases

    def snapshot(self) -> dict[str, Any]:
        return self._sampling.snapshot() | ({"teams": self._bases} if self._bases else {})

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._sampling.restore(snapshot)
        self._bases = snapshot.get("teams")


def in_teams(sampling: Sampling, subproblems: Subproblems) -> SamplingScheme:
    """The scheme in teams, if its passes make two or more and their cuts are Benders cuts."""
    graph, workers = subproblems.graph, subproblems.effort.workers
    if not isinstance(subproblems, StageSubproblems) or type(subproblems.family) is not CutFamily:
        return sampling
    if subproblems.multicut or graph.problem.cyclic or not graph.stages:
        return sampling
    work = sum(graph.child_count(t) * subproblems.solvers()[t + 1].effort for t in graph.stages)
    size = 1 << max(TEAM_WORK // work - 1, 0).bit_length()
    if subproblems.effort.passes < 2 * size:
        return sampling
    local = LocalCrew(workers if isinstance(workers, Threads) else None)
    return Teams(sampling, size, workers if isinstance(workers, Crew) else local)
