"""A stage's program, and what training and deciding add to it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from sddpgym.model import ONE, Builder, Floats, Ints, Program
from sddpgym.model.elastic import planning_prices, soften
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.slopes import step_at_slopes
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import (
    OPTIMAL,
    UNBOUNDED,
    CutLink,
    Link,
    PointLink,
    Pools,
    Solutions,
    Solver,
    Workers,
    diagnosis,
)

# How far out, in multiples of the state's size, cuts are sought before a stage is called unbounded.
REACHES = np.repeat(10.0 ** np.arange(1, 8), 8)


class StageProgram:
    """Stage t of a graph, held in a builder. Its own columns come first, unmoved.

    Args:
        penalty: The prices at which the stage may start from another state than the given one, for
            each unit of each entry. The stage's value is then finite and Lipschitz at any state
            (Zhang and Sun 2020, section 2.2).
        free_lags: Whether that goes for lagged values too, which must only be added.
        weight: How much the stage's own cost counts.
        inputs: The typical sizes of further inputs, which follow the stage's.
        variant: A program with the stage's columns, to hold in place of its own.

    Attributes:
        shift: The columns by which each entry of the starting state falls, and then rises.
        linked: The columns that cuts are functions of.
    """

    def __init__(
        self,
        graph: PolicyGraph,
        t: int,
        *,
        penalty: Floats | None = None,
        free_lags: bool = False,
        weight: float = 1.0,
        inputs: Floats | None = None,
        variant: Program | None = None,
    ) -> None:
        self.graph, self.t, self.stage = graph, t, graph.problem.stages[t]
        self.typical = np.append(graph.sizes.inputs(t), [] if inputs is None else inputs)
        self.builder = Builder(len(self.typical))
        self.shift: Ints = np.empty(0, dtype=np.int64)
        self.linked = self.stage.end
        self._derived: list[Callable[[Floats, Ints], Floats]] = []
        # The first stage's state is no decision of any earlier one.
        if penalty is None or graph.predecessor(t) == ROOT:
            self._placed = self.builder.include(variant or graph.problem.programs[t], weight=weight)
        else:
            self._loosen_start(penalty, weight, free_lags)

    @classmethod
    def of(cls, future: ValueFunction, t: int, inputs: Floats | None = None) -> Self:
        """Stage t as training sees it: regularised if need be, and within its feasibility cuts."""
        graph = future.graph
        prices = None if future.penalty is None else future.penalty * graph.penalty_shares
        program = cls(graph, t, penalty=prices, inputs=inputs)
        program.add_feasibility_cuts(future)
        program.add_kinks(future)
        return program

    def _loosen_start(self, penalty: Floats, weight: float, free_lags: bool) -> None:
        problem, builder = self.graph.problem, self.builder
        entries = np.flatnonzero((problem.lagged == ONE) | free_lags)
        start, before = self.stage.start[entries], self.graph.predecessor(self.t)
        self._placed = builder.include(with_free_start(self.graph, self.t, entries), weight=weight)
        builder.make_integer(start[np.isin(entries, problem.stages[before].program.integer)])
        rows = builder.rows(len(entries), equality=True)
        builder.add(rows, start, 1.0)
        builder.add(rows, ONE, -1.0, entries)
        self.shift = builder.absolute(rows)
        builder.charge(self.shift, np.tile(penalty[entries], 2))

    def soften(self) -> Ints:
        """Lets the user's constraints be broken at a penalty, by the columns that it returns."""
        broken, graph = soften(self.builder, self.stage, self._placed), self.graph
        penalty = graph.problem.violation_penalty
        self.builder.charge(broken, planning_prices(self.stage, graph.sizes, self.t, penalty))
        return broken

    def add_feasibility_cuts(self, future: ValueFunction, deterrent: float | None = None) -> None:
        """With a `deterrent`, they may be passed at that multiple of what the state is worth."""
        if self.t not in self.graph.stages:
            return
        cuts, holds = future.feasibility_cuts[self.t], future.holds(self.t)
        rows = self.builder.rows(len(cuts), equality=False)
        switches = np.full(len(rows), ONE)
        if (local := ~holds.all(axis=1)).any():
            by_node = holds[local].T.astype(np.float64)
            switches[local] = self._derive(np.ones(local.sum()), lambda _, nodes: by_node[nodes])
        self.builder.add(rows[:, None], np.append(ONE, self.stage.end), cuts, switches[:, None])
        if deterrent is not None:
            sizes = self.graph.sizes
            reach = np.abs(cuts[:, 1:]) @ sizes.states
            price = deterrent * (sizes.state_prices * sizes.states).max(initial=0.0) / reach
            excess = self.builder.columns(len(rows), 0.0)
            self.builder.add(rows, excess, -1.0)
            self.builder.charge(excess, price)

    def add_kinks(self, future: ValueFunction) -> None:
        """Links a column for each kink (entry, value): that entry's distance from the value."""
        if self.t not in self.graph.stages:
            return
        entries, values = future.kinks[self.t].T
        distances = self.builder.columns(len(values), 0.0)
        self.linked = np.append(self.linked, distances)
        for entry in np.unique(entries).astype(int):
            own = np.flatnonzero(entries == entry)
            own = own[np.argsort(values[own])]
            lagged = self.graph.problem.lagged[entry] != ONE
            (self._observed if lagged else self._decided)(entry, values[own], distances[own])

    def _observed(self, entry: int, values: Floats, distances: Ints) -> None:
        """A lagged value is known before the solve, and so are its distances."""
        source, builder = self.stage.program.pinned[entry], self.builder
        typical = np.full(len(values), self.graph.sizes.states[entry])
        known = self._derive(typical, lambda inputs, _: np.abs(inputs[:, [source]] - values))
        rows = builder.rows(len(values), equality=True)
        builder.add(rows, distances, -1.0)
        builder.add(rows, ONE, 1.0, known)

    def _decided(self, entry: int, values: Floats, distances: Ints) -> None:
        """From the lowest value, the entry either falls or fills the stretches above it.

        Binary columns keep their order. The entry's own bounds, which may be huge, are only those
        columns' big Ms.
        """
        builder, program, count = self.builder, self.stage.program, len(values)
        lengths = np.diff([program.lower[entry], *values, program.upper[entry]])
        moves, passed = builder.columns(count + 1, 0.0, lengths), builder.columns(count, 0, 1)
        builder.make_integer(passed)
        full, empty = builder.rows(2 * count, equality=False).reshape(2, -1)
        ways = np.append(-1.0, np.ones(count))
        builder.add(full, [passed, moves[:-1]], np.array([lengths[:-1], -ways[:-1]]))
        builder.add(full[0], ONE, -lengths[0])
        builder.add(empty, [passed, moves[1:]], np.array([-lengths[1:], np.ones(count)]))
        total = builder.rows(1, equality=True)
        builder.add(total, [entry, ONE, *moves], np.append([-1.0, values[0]], ways))
        rows = builder.rows(count, equality=True)
        above = np.arange(count + 1) > np.arange(count)[:, None]
        builder.add(rows[:, None], moves, np.where(above, 1.0, -ways))
        builder.add(rows, ONE, values - values[0])
        builder.add(rows, distances, -1.0)

    def add_duals(self) -> None:
        """Makes the last entries of a solve's gradient the duals of the named constraints."""
        if count := self.stage.open_right_sides(self.builder):
            self.typical = np.append(self.typical, np.zeros(count))
            self._derived.append(no_change(count))

    def _derive(self, typical: Floats, function: Callable[[Floats, Ints], Floats]) -> Ints:
        """New inputs, which the solver computes from each solve's given inputs and its node."""
        self.typical = np.append(self.typical, typical)
        self._derived.append(function)
        return self.builder.inputs(len(typical))

    def within_points(self, future: ValueFunction, slopes: Floats) -> tuple[PointLink, Ints]:
        """Makes the end state a mix of a pool's points, plus slack that costs `slopes` a unit.

        Returns the link to the pool, and the slack's columns. An infinite slope allows none. It
        takes no slack to go on at a proved slope, or to make a move that the next stage cannot see.
        """
        rows, outside = mix_of_points(self.builder, future, self.t, self.stage.end, slopes)
        return PointLink(rows[None, :-1], rows[-1:], self.graph.problem.has_integers), outside

    def solver(
        self,
        link: Link | None = None,
        program: Program | None = None,
        tolerance: float = 0.0,
        workers: Workers | None = None,
    ) -> Solver:
        """A solver for the stage as it now stands, or for a variant of its `program`."""
        return Solver(
            program or self.builder.build(),
            self.typical,
            objective_scale=self.graph.objective_scale,
            link=link,
            engine=self.graph.engine,
            tolerance=tolerance,
            workers=workers,
            stages=self.graph.problem.stages,
            expected=self.graph.sizes.states,
            derived=self._derived,
        )


class CutProgram:
    """Minimises a stage's cost plus the discounted future, which lies above a pool of cuts.

    The future is the program's last column. The last stage has none.

    Attributes:
        open_ended: Whether a solve that only far limits bound should count as unbounded. Too few
            cuts are then to blame, until `distant_states` has shown otherwise.
    """

    def __init__(
        self, stage: StageProgram, tolerance: float = 0.0, workers: Workers | None = None
    ) -> None:
        self.stage, self.link = stage, None
        if stage.t in stage.graph.stages:
            future = stage.builder.columns(1)
            stage.builder.charge(future, stage.graph.problem.discount)
            self.link = CutLink(stage.linked[None], future)
        self.solver = stage.solver(self.link, None, tolerance, workers)
        self.open_ended = self.link is not None

    def distant_states(self, inputs: Floats, pools: Pools | None, node: Ints) -> Iterator[Floats]:
        """End states to make cuts at, for an unbounded solve. If they run out, it truly is."""
        stage, end = self.stage, self.stage.stage.end

        def solve(boxed: Program) -> Solutions:
            return stage.solver(self.link, boxed).solve(inputs[None], pools, node)

        if self.link:
            sizes = np.maximum(np.abs(inputs[end]), stage.typical[end])
            yield from ever_further(self.solver, end[None], sizes, solve)
        if self.open_ended and self.solver.far.any:
            self.open_ended = False
            if (solved := self.solver.solve(inputs[None], pools, node)).all_optimal:
                yield solved.columns[0, end]
        given = inputs[: stage.stage.program.inputs]
        raise diagnosis.unbounded(stage.graph.problem, stage.t, given)


def no_change(count: int) -> Callable[[Floats, Ints], Floats]:
    """Derives so many inputs of 0."""
    return lambda inputs, _: np.zeros((len(inputs), count))


def ever_further(
    solver: Solver, ends: Ints, sizes: Floats, solve: Callable[[Program], Solutions]
) -> Iterator[Floats]:
    """End states ever further out, for a program that is unbounded with its present cuts.

    Too few cuts can promise a gain without end where an unbounded state has none, and a cut at a
    distant state corrects that. So the state's open or far sides are closed, ever further beyond
    its `sizes` (d,), for as long as a solution lies on one of them.

    Args:
        ends: The columns of each end state that the program holds, (k, d).
    """
    program, near = solver.program, solver.far.near
    low, high = near.lower[ends], near.upper[ends]
    for reach in REACHES[:, None] * sizes if ends.size else ():
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[ends] = np.where(np.isinf(low), np.minimum(high, 0) - reach, low)
        upper[ends] = np.where(np.isinf(high), np.maximum(low, 0) + reach, high)
        lower, upper = lower.clip(program.lower), upper.clip(max=program.upper)
        solved = solve(replace(program, lower=lower, upper=upper))
        if (solved.statuses == UNBOUNDED).any():
            return
        if len(columns := solved.columns[solved.statuses == OPTIMAL]):
            below = (lower > program.lower) & np.isclose(columns, lower, rtol=1e-6, atol=0)
            above = (upper < program.upper) & np.isclose(columns, upper, rtol=1e-6, atol=0)
            if solver.far.any and not (below | above).any():
                return
            states = np.concatenate(columns[:, ends])
            yield states[np.abs(states / sizes).sum(axis=1).argmax()]


def mix_of_points(
    builder: Builder,
    future: ValueFunction,
    t: int,
    mixed: Ints,
    slopes: Floats,
    total: int | None = None,
) -> tuple[Ints, Ints]:
    """The rows of a `PointLink` for the columns `mixed`, which begin with stage t's end state.

    It also returns the columns of the slack, whose cost goes into the row `total` if one is given.
    """
    rows = builder.rows(len(mixed) + 1, equality=True)
    builder.add(rows, np.append(mixed, ONE), -1.0)
    state, discount = rows[: len(slopes)], future.graph.problem.discount
    if (enclosure := future.enclosure(t)) is not None:
        builder.add(state, builder.columns(len(enclosure.unseen))[:, None], enclosure.unseen)
        step_at_slopes(builder, state, discount * enclosure.slopes, total)
    return rows, step_at_slopes(builder, state, discount * np.array([slopes, slopes]), total)


def with_free_start(graph: PolicyGraph, t: int, entries: Ints) -> Program:
    """Stage t's program, in which some `entries` of the starting state are free in their box."""
    stage = graph.problem.stages[t]
    program, start = stage.with_lags_as_columns(entries), stage.start[entries]
    lower, upper, pinned = program.lower.copy(), program.upper.copy(), program.pinned.copy()
    lower[start], upper[start] = state_box(graph, graph.predecessor(t))[:, entries]
    pinned[start] = ONE
    return replace(program, lower=lower, upper=upper, pinned=pinned)


def state_box(graph: PolicyGraph, t: int) -> Floats:
    """The least and greatest end state of stage t, (2, d). A lagged value is a realisation's."""
    stage, lagged = graph.problem.stages[t], graph.problem.lagged
    box = np.array([stage.program.lower[stage.end], stage.program.upper[stage.end]])
    seen = graph.lattice.realisations[t][:, lagged[lagged != ONE]]
    box[:, lagged != ONE] = seen.min(axis=0), seen.max(axis=0)
    return box
