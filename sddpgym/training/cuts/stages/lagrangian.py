"""A node's value from a freely chosen starting state, and the cuts that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from sddpgym.model import Builder, Floats, Ints
from sddpgym.solver import INFEASIBLE, CutLink, Pools, Solver, diagnosis
from sddpgym.training.cuts.stages.base import Effort
from sddpgym.value.cuts import Cuts
from sddpgym.value.lookahead import Lookahead
from sddpgym.value.model import Model
from sddpgym.value.stage_program import StageProgram

# A cut is tight once it is within this share of the node's value.
TIGHT = 1e-8
MOST_STEPS, MOST_ASCENTS = 12, 60
# No wedge is bent under a state that is nearer than this share of the ranges.
NEAR = 1e-5
CLOSE_BY = 1e-2


class Wedges(NamedTuple):
    """A cut for each node: value + slope · (x - state) - bends · |x - state| / ranges."""

    values: Floats  # (n,)
    slopes: Floats  # (n, d)
    bends: Floats  # (n, d)


def state_ranges(model: Model, t: int) -> Floats:
    """How far apart the bounds of stage t's end state are, or its size where one of them is far."""
    end, sizes = model.problem.stages[t].end, model.sizes
    ranges = (sizes.upper[t] - sizes.lower[t])[end]
    return np.where((ranges > 0) & (ranges < np.inf), ranges, sizes.states)


class Lagrangian:
    """Stage t's nodes with their starting state free within its bounds, and whole where it was.

    For any slope and bend, the least of value - slope · move + bend · ‖move‖ over all moves from a
    trial state is the highest value at which that wedge stays under the node's cost everywhere.
    """

    def __init__(self, cuts: Cuts, t: int, effort: Effort) -> None:
        model, self._cuts, self._t = cuts.model, cuts, t
        self.ranges, self._tolerance = state_ranges(model, t - 1), effort.tolerance
        free, typical = np.zeros(len(self.ranges)), np.tile(model.money / self.ranges, 2)
        program = StageProgram(model, t, penalty=free, inputs=typical)
        prices = program.stage.program.inputs + np.arange(len(program.shift))
        program.builder.charge(program.shift, 1.0, prices)
        if t < len(cuts.kinks):
            program.lift(cuts.kinks[t])
        self._shift = program.shift.reshape(2, -1)
        self._solver = Lookahead(program, tolerance=effort.tolerance, workers=effort.workers).solver

    def lowered(self, state: Floats, slopes: Floats, bends: Floats) -> Wedges:
        """The valid wedges of this shape. With no bend they are strengthened Benders cuts."""
        return Wedges(self._solve(state, np.arange(len(slopes)), slopes, bends)[0], slopes, bends)

    def bent(
        self, state: Floats, targets: Floats, slopes: Floats, *, one_sided: bool
    ) -> tuple[Wedges, Floats]:
        """Wedges that are bent just enough to reach `targets` (Ahmed, Cabral and da Costa).

        Each step bends a wedge under the very state that held it down. If it is `one_sided`, it
        gives way only in that state's directions, so that it can follow a step in the value.

        Also returns the states close by that held a wedge down. The value steps down there, and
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
        return Wedges(values, slopes, bends), np.reshape(steps, (-1, len(state)))

    def ascended(self, state: Floats, targets: Floats, slopes: Floats) -> Wedges:
        """Lagrangian cuts (Zou, Ahmed and Sun), by cutting planes on the dual in a box."""
        values, best = np.full(len(targets), -np.inf), slopes.copy()
        for node, target in enumerate(targets):
            slope, planes, reach = slopes[node], Pools(1, len(state)), 0.0
            for _ in range(MOST_ASCENTS):
                (value,), (move,) = self._solve(
                    state, np.array([node]), slope[None], 0 * slope[None]
                )
                if value > values[node]:
                    values[node], best[node] = value, slope
                if not self._is_short(target - values[node], target):
                    break
                # The master minimises, so it holds the dual's planes upside down.
                planes.append_at(slope, np.append(-value, move)[None])
                reach = max(2 * reach, target - values[node]) if planes.count < 12 else reach
                slope, promised = self._best_slope(planes, best[node], reach, target)
                if not self._is_short(promised - values[node], target):
                    break
        return Wedges(values, best, np.zeros_like(best))

    def _best_slope(
        self, planes: Pools, centre: Floats, reach: float, target: float
    ) -> tuple[Floats, float]:
        """The slope near `centre` at which the dual's planes are highest, and that height."""
        builder, room = Builder(0), reach / self.ranges
        slope = builder.columns(len(centre), centre - room, centre + room)
        depth = builder.columns(1, -target)
        builder.charge(depth, 1.0)
        link, money = CutLink(slope[None], depth), self._cuts.model.money
        solved = Solver(
            builder.build(), np.empty(0), money=money, link=link, engine=self._cuts.model.engine
        ).solve(np.empty((1, 0)), planes)
        return solved.columns[0, slope], -solved.values[0]

    def _is_short(self, by: Any, of: Any) -> Any:
        return by > self._tolerance + TIGHT * (np.abs(of) + self._cuts.model.money)

    def _solve(
        self, state: Floats, nodes: Ints, slopes: Floats, bends: Floats
    ) -> tuple[Floats, Floats]:
        """Each node's least priced value, and the move from `state` that gives it."""
        cuts, t, lattice = self._cuts, self._t, self._cuts.model.lattice
        charges = bends / self.ranges
        inputs = np.hstack([np.tile(state, (len(nodes), 1)), lattice.realisations[t][nodes]])
        priced = np.hstack([inputs, charges + slopes, charges - slopes])
        pools, contexts = cuts.pools_or_zero(t), lattice.nodes[t][nodes]
        solved = self._solver.solve(priced, pools, contexts, remember=False)
        for b in np.flatnonzero(solved.statuses):
            fault = (
                diagnosis.infeasible if solved.statuses[b] == INFEASIBLE else diagnosis.unbounded
            )
            raise fault(cuts.model.problem, t, inputs[b])
        falls, rises = (solved.columns[:, columns] for columns in self._shift)
        return solved.values, rises - falls
