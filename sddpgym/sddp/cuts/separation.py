"""Benders cuts on the extreme points found so far, and the search for worse ones.

At a trial state, a stage's value against the cuts is convex in its uncertain values. So the point
of a sample's ball at which its tangent is highest costs at least as much as the tangent says, and
repeating that step climbs to a local maximum. Where the extreme points can be listed, all of them
are tried now and then, which is an exact separation.
"""

from typing import Any

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.risk.ambiguity import WorstOfEach
from sddpgym.sddp.ambiguity import Points
from sddpgym.sddp.contracts import CutFamily
from sddpgym.sddp.subproblem import StageSubproblems
from sddpgym.sddp.value_function import ValueFunction

CLIMBS = 3
# Where a tangent is flat, this share of a secant says which way to go.
HINT = 1e-6
# New points are kept if they raise a cut by this share of what the stage's recent cuts gained, and
# by more than rounding.
MATERIAL, ROUNDING = 0.25, 1e-9
# A stage's searches are at most so many iterations apart, or this share of all iterations so far.
LONGEST_WAIT, LONGEST_SHARE = 8, 0.1


class Interrupted(Exception):
    """A solve was infeasible, and its repair has changed the stage or the state."""


class WorstPoints(CutFamily):
    """Searches each stage at its latest trial state, less often while nothing is found."""

    def __init__(self, stages: range) -> None:
        # For each stage with cuts: the iterations between searches, when the next search is due,
        # and when all points were last tried.
        self._wait, self._due, self._listed_at = np.zeros((3, len(stages)), dtype=np.int64)
        self._listed: dict[int, tuple[Ints, Floats] | None] = {}

    def revise(self, subproblems: StageSubproblems, iterations: int) -> None:
        graph, future, rng = (
            subproblems.graph,
            subproblems.future,
            np.random.default_rng(iterations),
        )
        points, grown = [graph.points(t) for t in range(graph.problem.horizon)], False
        for t in graph.stages:
            if iterations < self._due[t] or not future.trial_states[t]:
                continue
            try:
                search = Search(subproblems, t, future.trial_states[t][-1])
                search.climb(rng)
                if not len(worse := search.worse()) and (every := self._all(search, iterations)):
                    search.add(*every)
                    worse = search.worse()
            except Interrupted:
                continue
            longest = max(LONGEST_WAIT, LONGEST_SHARE * iterations)
            self._wait[t] = np.clip(self._wait[t] * (0.5 if len(worse) else 2), 1, longest)
            self._due[t] = iterations + self._wait[t]
            if len(worse):
                found, after, grown = search.points, graph.successor(t), True
                points[after] = points[after].plus(found.owners[worse], found.values[worse])[0]
                if len(future.multicuts[t].planes):
                    future.multicuts[t].add_pools(search.state, search.planes[worse])
        if grown:
            subproblems.widen(graph.on(points))

    def _all(self, search: "Search", iterations: int) -> tuple[Ints, Floats] | None:
        """All extreme points, if they take no more solves than the cuts since they were tried."""
        t = search.t
        if t not in self._listed:
            self._listed[t] = search.ambiguity.extreme_points(search.after)
        every = self._listed[t]
        if every is None or len(every[0]) > search.known * (iterations - self._listed_at[t]):
            return None
        self._listed_at[t] = iterations
        return every

    def settings(self, future: ValueFunction) -> dict[str, Any]:
        return {"nodes": max(map(len, future.graph.lattice.realisations[1:]))}

    def snapshot(self) -> dict[str, Any]:
        return {"searches": np.array([self._wait, self._due, self._listed_at])}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._wait, self._due, self._listed_at = snapshot["searches"].copy()


class Search:
    """The points of the stage after t that have been solved from one state.

    Attributes:
        known: How many of the `points` the graph has already. They come first.
    """

    def __init__(self, subproblems: StageSubproblems, t: int, state: Floats) -> None:
        graph = subproblems.graph
        assert graph.ambiguity is not None
        self._subproblems, self.ambiguity, self.state = subproblems, graph.ambiguity, state
        self.t, self.after = t, graph.successor(t)
        self._balls = graph.ambiguity.balls[self.after]
        self.points = graph.points(self.after)
        self.known = len(self.points.owners)
        self._tangents = self._solve(self.points)

    @property
    def planes(self) -> Floats:
        """Each point's value, and its slope in the state."""
        return self._tangents[:, : 1 + len(self.state)]

    def add(self, owners: Ints, values: Floats) -> Ints:
        """Solves those of some points that are new, and returns where all of them stand."""
        done = len(self.points.owners)
        self.points, places = self.points.plus(owners, values)
        if len(self.points.owners) > done:
            new = Points(self.points.values[done:], self.points.owners[done:])
            self._tangents = np.vstack([self._tangents, self._solve(new)])
        return places

    def climb(self, rng: np.random.Generator) -> None:
        """Climbs from each sample's worst point so far, from a random one, and along secants."""
        balls, reach = self._balls, self.points.reach
        every, shape = np.arange(len(reach)), (len(reach), *balls.steps.shape)
        secants = np.broadcast_to(self._secants(rng), shape)
        distances = balls.distances(every[:, None], self.points.values[reach])
        earned = self._tangents[reach, 0] - self._price() * distances
        # A random price sets how many values the random point moves, unless the radius does.
        price = (balls.radius is None) * rng.random((len(reach), 1, 1))
        random = self._move(every, rng.random(shape) / balls.units, price)
        places = np.append(reach[every, earned.argmax(axis=1)], random)
        for _ in range(CLIMBS):
            owners, done = self.points.owners[places], len(self.points.owners)
            gains = balls.gains(owners, self._tangents[places, 1 + len(self.state) :])
            gains = np.vstack([gains + HINT * secants[owners], secants])
            places = self._move(np.append(owners, every), gains, self._price())
            if not len(places := np.unique(places[places >= done])):
                return

    def _secants(self, rng: np.random.Generator) -> Floats:
        """What a unit of each fall and rise earns, (2, p), when it is made alone and in full.

        A tangent is blind to harm that sets in only far from the sample.
        """
        balls = self._balls
        sides, entries = np.nonzero(balls.steps)
        owners = rng.integers(len(balls.samples), size=len(sides))
        alone = np.zeros((len(sides), *balls.steps.shape))
        alone[np.arange(len(sides)), sides, entries] = 1.0
        places = self._move(owners, alone, 0.0)
        lengths = np.abs(self.points.values[places, entries] - balls.values[owners, entries])
        rises = self._tangents[places, 0] - self._tangents[owners, 0]
        secants = np.zeros(balls.steps.shape)
        secants[sides, entries] = rises / np.where(lengths > 0, lengths, np.inf)
        return secants

    def _move(self, owners: Ints, gains: Floats, price: Floats | float) -> Ints:
        """Adds each owner's best point for a row of `gains`."""
        moves = self._balls.best_moves(self._balls.values[owners], gains, price)
        return self.add(owners, self._balls.moved(owners, moves))

    def worse(self) -> Ints:
        """The new points that a worst case uses, if they raise the risk enough to be kept."""
        graph, future = self._subproblems.graph, self._subproblems.future
        costs, weights = self._tangents[None, :, 0], self._weights()
        before = graph.weigh(self.after, weights[:, : self.known], costs[:, : self.known])[0]
        values, worst = self._risk().weigh(weights, costs, self.points.values)
        rounding = ROUNDING * (np.abs(before).max() + graph.objective_scale)
        if (values - before).mean() <= MATERIAL * future.gains[self.t] + rounding:
            return np.empty(0, dtype=np.int64)
        return self.known + np.flatnonzero(worst[:, self.known :].any(axis=0))

    def _solve(self, points: Points) -> Floats:
        """Each point's value, and its gradient in the state and then in the realisation."""
        future, order = self._subproblems.future, np.argsort(points.owners, kind="stable")
        nodes, version = (
            self.ambiguity.nominal.lattice.nodes[self.after],
            future.version(self.after),
        )
        state, solved = self._subproblems.solve_at(
            self.after, self.state, points.values[order], nodes[points.owners[order]]
        )
        if future.version(self.after) != version or not np.array_equal(state, self.state):
            raise Interrupted
        return solved.linearised[np.argsort(order), : 1 + len(state) + points.values.shape[1]]

    def _weights(self) -> Floats:
        weights = self._subproblems.graph.weights_after(self.t)
        return np.hstack([weights, np.zeros((len(weights), len(self._tangents) - self.known))])

    def _risk(self) -> WorstOfEach:
        return self.ambiguity.risk(self.after, self.points.values, self.points.reach)

    def _price(self) -> float:
        """What a unit of distance is worth to the adversary, at a typical node."""
        if not self.ambiguity.radii:
            return 0.0
        return self._risk().price(self._weights().mean(axis=0), self._tangents[:, 0])
