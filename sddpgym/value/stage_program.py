"""A stage on its way to a solver, with what training and deciding add to it."""

from dataclasses import replace

import numpy as np

from sddpgym.model import ONE, Builder, Flags, Floats, Ints, Program
from sddpgym.model.elastic import planning_prices, soften
from sddpgym.solver import Link, PointLink, Solver, Workers
from sddpgym.value.model import Model


class StageProgram:
    """Stage t of a model, held in a builder. Its own columns come first, unmoved.

    Args:
        penalty: The prices at which the stage may start from another state than the given one, for
            each unit of each entry. The stage's value is then finite and Lipschitz at any state
            (Zhang and Sun 2020, section 2.2).
        weight: How much the stage's own cost counts.
        inputs: The typical sizes of further inputs, which follow the stage's.

    Attributes:
        shift: The columns whose sum is that distance: how far each entry falls, then rises.
        linked: The columns that cuts are functions of.
    """

    def __init__(
        self,
        model: Model,
        t: int,
        *,
        penalty: Floats | None = None,
        weight: float = 1.0,
        inputs: Floats | None = None,
    ) -> None:
        self.model, self.t = model, t
        self.stage = model.problem.stages[t]
        self.typical = np.append(model.typical_inputs(t), [] if inputs is None else inputs)
        self.builder = Builder(len(self.typical))
        self.shift: Ints = np.empty(0, dtype=np.int64)
        self.linked = self.stage.end
        self._by_context: Floats | None = None
        # The first stage's state is no decision of any earlier one.
        if penalty is None or t == 0:
            self._placed = self.builder.include(model.problem.programs[t], weight=weight)
        else:
            self._loosen_start(penalty, weight)

    def _loosen_start(self, penalty: Floats, weight: float) -> None:
        problem, builder, program = self.model.problem, self.builder, self.stage.program
        entries = np.flatnonzero(problem.lagged == ONE)
        start, before = self.stage.start[entries], problem.stages[self.t - 1].program
        lower, upper, pinned = program.lower.copy(), program.upper.copy(), program.pinned.copy()
        lower[start], upper[start] = before.lower[entries], before.upper[entries]
        pinned[start] = ONE
        loose = replace(program, lower=lower, upper=upper, pinned=pinned)
        self._placed = builder.include(loose, weight=weight)
        builder.make_integer(start[np.isin(entries, before.integer)])
        rows = builder.rows(len(entries), equality=True)
        builder.add(rows, start, 1.0)
        builder.add(rows, ONE, -1.0, entries)
        self.shift = builder.absolute(rows)
        builder.charge(self.shift, np.tile(penalty[entries], 2))

    def soften(self) -> Ints:
        """Lets the user's constraints be broken at a penalty, by the columns that it returns."""
        broken, model = soften(self.builder, self.stage, self._placed), self.model
        penalty = model.problem.violation_penalty
        self.builder.charge(broken, planning_prices(self.stage, model.sizes, self.t, penalty))
        return broken

    def fence(self, fences: Floats, holds: Flags, deterrent: float | None = None) -> None:
        """Requires intercept + slope · end state <= 0 of each row, in the contexts that `holds`.

        With a `deterrent`, an excess is allowed at that multiple of what the state is worth.
        """
        rows = self.builder.rows(len(fences), equality=False)
        switches = np.full(len(rows), ONE)
        if not (everywhere := holds.all(axis=1)).all():
            self._by_context = holds[~everywhere].T.astype(np.float64)
            switches[~everywhere] = self.builder.inputs(self._by_context.shape[1])
        self.builder.add(rows[:, None], np.append(ONE, self.stage.end), fences, switches[:, None])
        if deterrent is not None:
            sizes = self.model.sizes
            reach = np.abs(fences[:, 1:]) @ sizes.states
            price = deterrent * (sizes.state_prices * sizes.states).max(initial=0.0) / reach
            excess = self.builder.columns(len(rows), 0.0)
            self.builder.add(rows, excess, -1.0)
            self.builder.charge(excess, price)

    def within_points(self, slopes: Floats) -> tuple[PointLink, Ints]:
        """Makes the end state a mix of a pool's points, plus slack that costs `slopes` a unit.

        Returns the link to the pool, and the slack's columns. An infinite slope allows none.
        """
        builder, problem, priced = self.builder, self.model.problem, np.isfinite(slopes)
        rows = builder.rows(len(slopes) + 1, equality=True)
        builder.add(rows, np.append(self.stage.end, ONE), -1.0)
        outside = builder.absolute(rows[:-1][priced])
        builder.charge(outside, problem.discount * np.tile(slopes[priced], 2))
        return PointLink(rows[None, :-1], rows[-1:], problem.has_integers), outside

    def lift(self, kinks: Floats) -> None:
        """Links a column for each (entry, value), which is that entry's distance from the value.

        From the lowest value, the entry either falls or fills the stretches above it, in an order
        that binary columns keep. Its own bounds, which may be huge, are only those columns' big Ms.
        """
        builder, program = self.builder, self.stage.program
        distances = builder.columns(len(kinks), 0.0)
        self.linked = np.append(self.linked, distances)
        for entry in np.unique(kinks[:, 0]).astype(int):
            own = np.flatnonzero(kinks[:, 0] == entry)
            own = own[np.argsort(kinks[own, 1])]
            values, count = kinks[own, 1], len(own)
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
            builder.add(rows, distances[own], -1.0)

    def solver(
        self,
        link: Link | None = None,
        *,
        program: Program | None = None,
        tolerance: float = 0.0,
        workers: Workers | None = None,
    ) -> Solver:
        """A solver for the stage as it now stands, or for a variant of its `program`."""
        program = program or self.builder.build()
        return Solver(
            program,
            np.append(self.typical, np.ones(program.inputs - len(self.typical))),
            money=self.model.money,
            link=link,
            engine=self.model.engine,
            tolerance=tolerance,
            workers=workers,
            stages=self.model.problem.stages,
            expected=self.model.sizes.states,
            by_pool=self._by_context,
        )
