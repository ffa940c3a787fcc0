"""The inner approximation: convex envelopes of the cost-to-go through the trial states.

From the last stage back, each stage is solved at every trial state, against the envelope of the
stage after it (Philpott, de Matos and Finardi 2013; Park, Jia and Hanasusanto, section 3.1).
Its points enclose the reachable states where they can. Outside their hull an envelope goes on at a
proved slope or, failing that, at a Lipschitz constant, which is a guess.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sddpgym.model import ONE, Flags, Floats, Ints
from sddpgym.model.distances import tour
from sddpgym.sddp.cycles import round_and_round
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.program import StageProgram
from sddpgym.sddp.reachable import MOST_CORNERS
from sddpgym.sddp.stopping import UpperBound
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Pools, Workers
from sddpgym.uncertainty.continuous import UniformBoxes

# A sweep can be stopped only between batches.
SOLVES_A_BATCH, SLOW_SOLVES_A_BATCH = 16_384, 256
# Slack under this share of the state's size is the solver's rounding.
NOISE, CONIC_NOISE = 1e-9, 1e-6
# The guessed constant, as a multiple of the steepest cut; and the same where corners make it moot.
GUESS, NEVER = 4.0, 1e3
# Where a far bound's corners go, as a multiple of the furthest trial state.
BEYOND = 4.0
# In a cycle, points beyond so many grow as the root of the trial states.
FEW_POINTS = 100

Stop = Callable[[], bool]


def never() -> bool:
    return False


class Abandoned(Exception):
    """The caller asked for a sweep to stop."""


class Sweep(NamedTuple):
    """An upper bound, and what it rests on."""

    bound: UpperBound
    inner: InnerApproximation | None = None
    """Where points can be added to it."""
    points: list[tuple[Floats, Floats]] | None = None
    """For each stage, the states and the costs that `Confirmed` takes."""


def sweep(
    future: ValueFunction,
    caution: float,
    stop: Stop,
    workers: Workers | None,
    more: list[Floats] | None = None,
) -> Sweep:
    """Envelopes through all trial states and `more`, with the guessed slopes times `caution`.

    An infinite `caution` guesses nothing, and leaves out the points that would need a guess.
    """
    graph, strict = future.graph, caution == np.inf
    last = graph.problem.horizon - 1
    points = [envelope_points(future, t, more[t] if more else ()) for t in graph.stages]

    def back_from(final: UpperStage) -> Sweep:
        inner, found = InnerApproximation(future, {last: final}), list[tuple[Floats, Floats]]()
        for t in reversed(range(last)):
            costs = inner.stages[t + 1].costs(points[t], stop)
            slopes = caution * envelope_slopes(future, t, not np.isnan(costs).any())
            inner.stages[t] = UpperStage(future, t, slopes, workers, strict)
            inner.keep(t, points[t], costs)
            found.insert(0, (points[t], costs))
        if graph.problem.cyclic:
            found.append((points[last], inner.stages[0].costs(points[last], stop)))
        return Sweep(inner.bound(), inner, found if graph.bracket is None else None)

    def lap(values: Floats) -> tuple[Sweep, UpperBound, Floats]:
        slopes = caution * envelope_slopes(future, last, not np.isnan(values).any())
        final = UpperStage(future, last, slopes, workers, strict)
        for point, own in zip(points[last], values, strict=True):
            final.keep(point, own)
        found, weights = back_from(final), graph.weights_after(last)
        assert found.points
        image = [graph.cost_to_go(last, weights, costs) for costs in found.points[last][1]]
        return found, found.bound, np.array(image)

    if not graph.problem.cyclic:
        return back_from(UpperStage(future, last, None, workers, strict))
    found, bound, holds = round_and_round(future, points[last], lap)
    return Sweep(bound, found.inner, found.points if holds else None)


class UpperStage:
    """Stage t with its end state a mix of points plus slack, which costs `slopes` a unit.

    With integer decisions the cost-to-go need not be convex, so one point is chosen, not a mix.
    Infinite slopes allow no slack, and a `strict` stage never starts from another state.

    Attributes:
        pools: For each node, its points as planes (-discounted value, state).
        empty: The nodes that have no point yet, whose pools hold only stand-ins.
        exact: Whether no solve so far has used slack, or started from another state.
    """

    def __init__(
        self,
        future: ValueFunction,
        t: int,
        slopes: Floats | None,
        workers: Workers | None,
        strict: bool = False,
    ) -> None:
        graph, penalty = future.graph, None if strict else future.upper_penalty
        prices = None if penalty is None else penalty * graph.penalty_shares
        program = StageProgram(graph, t, penalty=prices)
        program.add_feasibility_cuts(future)
        self._graph, self._t, self.slopes, self.workers = graph, t, slopes, workers
        self.version = future.version(t)
        self._order = tour(graph.upper_lattice.realisations[t])
        self._slack: Ints = program.shift
        self._entries = np.resize(np.flatnonzero(graph.problem.lagged == ONE), len(program.shift))
        self._noise = CONIC_NOISE if program.stage.program.cones else NOISE
        self.pools: Pools | None = None
        self.empty = np.full(1 if slopes is None else graph.node_count(t), slopes is not None)
        self.exact, link = True, None
        if slopes is not None:
            link, outside = program.within_points(future, slopes)
            self._slack = np.append(self._slack, outside)
            self._entries = np.append(self._entries, np.tile(np.flatnonzero(slopes < np.inf), 2))
            self.pools = Pools(graph.node_count(t), len(slopes))
        self.solver = program.solver(link, workers=workers)

    def keep(self, point: Floats, values: Floats) -> None:
        """Adds a point, to each node for which it has a value."""
        pools, known = self.pools, ~np.isnan(values)
        assert pools is not None
        if not known.any():
            return
        planes = np.column_stack([-np.nan_to_num(values), np.tile(point, (len(values), 1))])
        if pools.count:
            planes[~known] = pools.used[~known, :, -1]
        pools.planes[known & self.empty] = planes[known & self.empty, :, None]
        pools.append(planes)
        self.empty &= ~known

    def costs(self, states: Floats, stop: Stop = never) -> Floats:
        """The most that each realisation costs from each state, (S, n), or NaN at a dead end."""
        graph, t = self._graph, self._t
        values, nodes = graph.upper_lattice.realisations[t], graph.upper_lattice.nodes[t]
        costs = np.full((len(states), len(values)), np.nan)
        if self.empty.all():
            return costs
        if isinstance(graph.bracket, UniformBoxes):
            for k, state in enumerate(states):
                solve = partial(self._at_values, state, stop)
                costs[k] = graph.bracket.mean(t, solve, from_above=True)[0]
            return costs
        # Solves that share a pool and differ little follow one another.
        grid = np.meshgrid(self._order, np.arange(len(states)), indexing="ij")
        value_of, state_of = (index.ravel("C" if nodes.any() else "F") for index in grid)
        size = SOLVES_A_BATCH if self.solver.task.suits_kernel else SLOW_SOLVES_A_BATCH
        for first in range(0, len(value_of), size):
            value, state = (index[first : first + size] for index in (value_of, state_of))
            inputs = np.hstack([states[state], values[value]])
            costs[state, value] = self._solve(inputs, nodes[value], stop)[:, 0]
        costs[:, self.empty[nodes]] = np.nan
        return costs

    def _at_values(self, state: Floats, stop: Stop, values: Floats) -> Floats:
        return self._solve(np.hstack([np.tile(state, (len(values), 1)), values]), None, stop)

    def _solve(self, inputs: Floats, nodes: Ints | None, stop: Stop) -> Floats:
        if stop():
            raise Abandoned
        watched, entries = self.exact and len(self._slack), self._entries
        # A solve that fails loses only its point, without which the bound holds all the more.
        columns = None if watched else 0
        solved = self.solver.solve(inputs, self.pools, nodes, columns=columns, strict=False)
        if watched:
            sizes = np.maximum(np.abs(inputs[:, entries]), self._graph.sizes.states[entries])
            self.exact = not (solved.columns[:, self._slack] > self._noise * sizes).any()
        return solved.linearised


class InnerApproximation:
    """Every stage against the envelopes of the stage after it."""

    def __init__(self, future: ValueFunction, stages: dict[int, UpperStage]) -> None:
        self._future, self._graph, self.stages = future, future.graph, stages

    def add(self, t: int, states: Floats) -> None:
        """Adds end states of stage t to its envelopes."""
        self.keep(t, states, self.stages[self._graph.successor(t)].costs(states))

    def keep(self, t: int, points: Floats, costs: Floats) -> None:
        """The same, where it is known what the realisations after each of them cost."""
        graph = self._graph
        weights = graph.upper_lattice.weights[t + 1]
        for point, row in zip(points, costs, strict=True):
            self.stages[t].keep(point, graph.cost_to_go(t, weights, row))

    def bound(self) -> UpperBound:
        graph, first = self._graph, self._graph.successor(ROOT)
        costs = self.stages[first].costs(graph.problem.initial[None])[0]
        value = graph.at_root(graph.upper_lattice.weights[first], costs)
        certified = all(stage.exact for stage in self.stages.values())
        return UpperBound(np.inf if np.isnan(value) else value, certified)

    def keep_up(self) -> bool:
        """Takes in new feasibility cuts. Returns False if the slopes or the penalty are too old."""
        future = self._future
        for t, old in self.stages.items():
            if old.version[0] != future.penalty:
                return False
            if old.version != future.version(t):
                self.stages[t] = new = UpperStage(future, t, old.slopes, old.workers)
                new.pools, new.empty, new.exact = old.pools, old.empty, old.exact
        if future.penalty is not None or future.graph.lipschitz is not None:
            return True
        newest = future.steepest(slice(-1, None))
        return all(s.slopes is None or (2 * newest <= s.slopes).all() for s in self.stages.values())

    def snapshot(self) -> list[dict[str, Any]]:
        kept = ("slopes", "pools", "empty", "exact")
        return [
            {name: getattr(stage, name) for name in kept} | {"solver": stage.solver.snapshot()}
            for _, stage in sorted(self.stages.items())
        ]

    @classmethod
    def restore(
        cls, future: ValueFunction, snapshot: list[dict[str, Any]], workers: Workers | None
    ) -> InnerApproximation:
        stages = {}
        for t, saved in enumerate(snapshot):
            stages[t] = stage = UpperStage(future, t, saved["slopes"], workers)
            if stage.pools is not None:
                for planes in np.moveaxis(saved["pools"].used, 2, 0):
                    stage.pools.append(planes)
                stage.empty[:] = saved.get("empty", not stage.pools.count)
            stage.exact = saved["exact"]
            stage.solver.restore(saved["solver"])
        return cls(future, stages)


def envelope_points(future: ValueFunction, t: int, more: Iterable[Floats] = ()) -> Floats:
    """Stage t's trial states, corners and any `more` that are feasible, neighbours together."""
    trials = future.trial_states[t][::-1]
    if future.graph.problem.cyclic:
        trials = _spread_out(future, trials)
    points = np.vstack([*corners(future, t), *more, *trials])
    points, typical = distinct(future, points), future.graph.sizes.states[future.graph.carried]
    points = points[tour(points)]
    cuts = future.feasibility_cuts[t][future.holds(t).all(axis=1)]
    excess = cuts[:, 0] + points @ cuts[:, 1:].T
    sizes = np.maximum(np.abs(points), typical)
    excess = (excess / (sizes @ np.abs(cuts[:, 1:].T))).max(axis=1, initial=-np.inf)
    return points[excess <= max(excess.min(), 1e-7)]


def _spread_out(future: ValueFunction, states: list[Floats]) -> list[Floats]:
    """A cycle is swept many times, so of its many trial states it takes an even selection."""
    kept = list(distinct(future, states))
    most = max(FEW_POINTS, round(math.sqrt(FEW_POINTS * len(kept))))
    chosen = np.linspace(0, len(kept) - 1, min(most, len(kept))).round().astype(int)
    return [kept[k] for k in chosen]


def distinct(future: ValueFunction, states: Floats | list[Floats]) -> Floats:
    """Points that differ by rounding alone would only make an envelope hard to solve."""
    typical = future.graph.sizes.states[future.graph.carried]
    points = np.reshape(states, (len(states), len(typical)))
    return points[np.unique((points / typical).round(11), axis=0, return_index=True)[1]]


def corners(future: ValueFunction, t: int) -> list[Floats]:
    """Points around stage t's end states, with which an envelope needs no guess at all.

    Failing those of the reachable states, they are the corners of the declared box. If those are
    too many or not finite, the sides are left out towards which a slope is proved.
    """
    if reached := _reachable_vertices(future, t):
        return reached
    box = _declared_box(future, t)
    return _corners_of(box) or _corners_of(_without_proved_sides(future, t, box))


def _declared_box(future: ValueFunction, t: int) -> Floats:
    """Stage t's, (d, 2). A far side is drawn in to where it lies well beyond the trial states."""
    carried, program = future.graph.carried, future.graph.problem.stages[t].program
    box = np.column_stack([program.lower[carried], program.upper[carried]])
    if not (far := _is_far(future, t) & np.isfinite(box)).any():
        return box
    reach = BEYOND * extent_of(future, t)[:, None]
    return np.where(far, box.clip(-reach, reach), box)


def _without_proved_sides(future: ValueFunction, t: int, box: Floats) -> Floats:
    """Each such side moves to the one across from it or, if both go, to the last trial state."""
    proved = _is_proved(future, t)
    box = np.where(proved, box[:, ::-1], box)
    return np.where(proved.all(axis=1, keepdims=True), future.trial_states[t][-1][:, None], box)


def _corners_of(box: Floats) -> list[Floats]:
    sides = [np.unique(side) for side in box]
    if not np.isfinite(box).all() or math.prod(map(len, sides)) > MOST_CORNERS:
        return []
    return [np.array(corner) for corner in itertools.product(*sides)]


def _is_proved(future: ValueFunction, t: int) -> Flags:
    """Whether a slope is proved towards the lower and the upper side of each entry, (d, 2)."""
    if (enclosure := future.enclosure(t)) is None:
        return np.zeros((len(future.graph.carried), 2), dtype=bool)
    return np.isfinite(enclosure.slopes[::-1].T)


def _reachable_vertices(future: ValueFunction, t: int) -> list[Floats]:
    enclosure = None if future.feasibility_count else future.enclosure(t)
    return [] if enclosure is None else list(enclosure.vertices)


def envelope_slopes(future: ValueFunction, t: int, all_feasible: bool) -> Floats:
    """For each entry of stage t's end state, the slope at which its envelopes go on."""
    graph, steepest, extent = future.graph, future.steepest(), extent_of(future, t)
    # An entry that no cut has leant on yet is no safer than the others, for its size.
    least = 0.1 * (steepest * extent).max(initial=graph.objective_scale) / extent
    convex = not (len(future.feasibility_cuts[t]) or graph.problem.has_integers)
    enclosed = (
        _reachable_vertices(future, t) or not (_is_far(future, t) & ~_is_proved(future, t)).any()
    )
    if all_feasible and convex and enclosed and corners(future, t):
        return NEVER * np.maximum(steepest, least)
    guess = GUESS * np.maximum(steepest, least)
    if (penalty := future.upper_penalty) is not None:
        return np.where(graph.problem.lagged == ONE, penalty * graph.penalty_shares, guess)
    return guess if graph.lipschitz is None else np.full(len(guess), graph.lipschitz)


def _is_far(future: ValueFunction, t: int) -> Any:
    """Which sides of the end state's box are far or absent, (d, 2)."""
    sizes = future.graph.sizes
    return np.isinf(np.column_stack([sizes.lower[t], sizes.upper[t]])[future.graph.carried])


def extent_of(future: ValueFunction, t: int) -> Floats:
    typical = future.graph.sizes.states[future.graph.carried]
    return np.asarray(np.maximum(np.abs(future.trial_states[t]).max(axis=0), typical))
