"""A subproblem's value from a freely chosen starting state, and the cuts that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from sddpgym.model import ONE, Builder, Floats, Ints
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.multicut import against_multicuts
from sddpgym.sddp.program import CutProgram, StageProgram, state_box
from sddpgym.sddp.subproblem import StageSubproblems
from sddpgym.solver import INFEASIBLE, CutLink, Pools, Solver, diagnosis

# A cut is tight once it is within this share of the subproblem's value.
TIGHT = 1e-8
MOST_STEPS, MOST_ASCENTS = 12, 60
# No cut is bent under a state that is nearer than this share of the ranges.
NEAR = 1e-5
CLOSE_BY = 1e-2


class ReverseNorm(NamedTuple):
    """A cut for each realisation: value + slope · (x - state) - bends · |x - state| / ranges."""

    values: Floats  # (n,)
    slopes: Floats  # (n, d)
    bends: Floats  # (n, d)


def state_ranges(graph: PolicyGraph, t: int) -> Floats:
    """How far apart the bounds of stage t's end state are, or its size where one of them is far."""
    sizes, lagged = graph.sizes, graph.problem.lagged != ONE
    near = (sizes.upper[t] - sizes.lower[t])[: len(lagged)]
    ranges = np.where(lagged, np.ptp(state_box(graph, t), axis=0), near)
    return np.where((ranges > 0) & (ranges < np.inf), ranges, sizes.states)


class Lagrangian:
    """Stage t's subproblems with their starting state free in its bounds, and whole if it was.

    For any slope and bend, the least of value - slope · move + bend · ‖move‖ over all moves from a
    trial state is the highest value at which that cut stays under the cost everywhere.
    """

    def __init__(self, subproblems: StageSubproblems, t: int) -> None:
        future, effort = subproblems.future, subproblems.effort
        self._multicut = subproblems.multicut and t in subproblems.stages
        graph, self._future, self._t = future.graph, future, t
        self.ranges, self._tolerance = state_ranges(graph, graph.predecessor(t)), effort.tolerance
        free, typical = np.zeros(len(self.ranges)), np.tile(graph.objective_scale / self.ranges, 2)
        program = StageProgram(graph, t, penalty=free, free_lags=True, inputs=typical)
        prices = program.stage.program.inputs + np.arange(len(program.shift))
        program.builder.charge(program.shift, 1.0, prices)
        program.add_kinks(future)
        self._shift = program.shift.reshape(2, -1)
        self._program = CutProgram(program, effort.tolerance, effort.workers)

    def lowered(self, state: Floats, slopes: Floats, bends: Floats) -> ReverseNorm:
        """The valid cuts of this shape. With no bend they are strengthened Benders cuts."""
        return ReverseNorm(
            self._solve(state, np.arange(len(slopes)), slopes, bends)[0], slopes, bends
        )

    def bent(
        self, state: Floats, targets: Floats, slopes: Floats, *, one_sided: bool
    ) -> tuple[ReverseNorm, Floats]:
        """Cuts that are bent just enough to reach `targets` (Ahmed, Cabral and da Costa).

        Each step bends a cut under the very state that held it down. If it is `one_sided`, it
        gives way only in that state's directions, so that it can follow a step in the value.

        Also returns the states close by that held a cut down. The value steps down there, and
        trial states creep up to such a step without ever reaching it.
        """
        values, bends, slopes = np.empty(len(targets)), np.zeros_like(slopes), slopes.copy()
        active, steps = np.arange(len(targets)), []
        for step in range(MOST_STEPS):
            values[active], moves = self._solve(state, active, slopes[active], bends[active])
            moves, short = moves / self.ranges, (targets - values)[active]
            apart = np.abs(moves).sum(axis=1)
            held = self._is_short(short, targets[active])
            steps += list(state + (moves * self.ranges)[held & (apart > 0) & (apart < CLOSE_BY)])
            going = held & (apart > NEAR)
            if step + 1 == MOST_STEPS or not going.any():
                break
            active, more = active[going], (short / np.maximum(apart, NEAR))[going, None]
            if one_sided:
                ways = (np.sign(moves) * (np.abs(moves) > 1e-4 * NEAR))[going]
                slopes[active] -= more * ways / (2 * self.ranges)
                more = more * np.abs(ways) / 2
            bends[active] += more
        return ReverseNorm(values, slopes, bends), np.reshape(steps, (-1, len(state)))

    def ascended(self, state: Floats, targets: Floats, slopes: Floats) -> ReverseNorm:
        """Lagrangian cuts (Zou, Ahmed and Sun), by cutting planes on the dual in a box."""
        values, best = np.full(len(targets), -np.inf), slopes.copy()
        for k, target in enumerate(targets):
            slope, planes, reach = slopes[k], Pools(1, len(state)), 0.0
            for _ in range(MOST_ASCENTS):
                (value,), (move,) = self._solve(state, np.array([k]), slope[None], 0 * slope[None])
                if value > values[k]:
                    values[k], best[k] = value, slope
                if not self._is_short(target - values[k], target):
                    break
                # The master minimises, so it holds the dual's planes upside down.
                planes.append_at(np.array([slope]), np.append(-value, move)[None])
                reach = max(2 * reach, target - values[k]) if planes.count < 12 else reach
                slope, promised = self._best_slope(planes, best[k], reach, target)
                if not self._is_short(promised - values[k], target):
                    break
        return ReverseNorm(values, best, np.zeros_like(best))

    def _best_slope(
        self, planes: Pools, centre: Floats, reach: float, target: float
    ) -> tuple[Floats, float]:
        """The slope near `centre` at which the dual's planes are highest, and that height."""
        builder, room = Builder(0), reach / self.ranges
        slope = builder.columns(len(centre), centre - room, centre + room)
        depth = builder.columns(1, -target)
        builder.charge(depth, 1.0)
        link, objective_scale = CutLink(slope[None], depth), self._future.graph.objective_scale
        solved = Solver(
            builder.build(),
            np.empty(0),
            objective_scale=objective_scale,
            link=link,
            engine=self._future.graph.engine,
        ).solve(np.empty((1, 0)), planes)
        return solved.columns[0, slope], -solved.values[0]

    def _is_short(self, by: Any, of: Any) -> Any:
        return by > self._tolerance + TIGHT * (np.abs(of) + self._future.graph.objective_scale)

    def _solve(
        self, state: Floats, chosen: Ints, slopes: Floats, bends: Floats
    ) -> tuple[Floats, Floats]:
        """Each chosen realisation's least priced value, and the move from `state` that gives it."""
        future, t, lattice = self._future, self._t, self._future.graph.lattice
        charges = bends / self.ranges
        inputs = np.hstack([np.tile(state, (len(chosen), 1)), lattice.realisations[t][chosen]])
        priced = np.hstack([inputs, charges + slopes, charges - slopes])
        nodes = lattice.nodes[t][chosen]
        if self._multicut:  # Against weaker cuts than its targets', no cut could reach them.
            weights = future.graph.weights_after(t)[nodes]
            solved = against_multicuts(future, self._program, priced, weights)
        else:
            solved = self._program.solver.solve(priced, future.pools(t), nodes, remember=False)
        for b in np.flatnonzero(solved.statuses):
            fault = (
                diagnosis.infeasible if solved.statuses[b] == INFEASIBLE else diagnosis.unbounded
            )
            raise fault(future.graph.problem, t, inputs[b])
        falls, rises = (solved.columns[:, columns] for columns in self._shift)
        return solved.values, rises - falls
