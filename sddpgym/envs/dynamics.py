"""What an action does: the nearest feasible decision, completed at least cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sddpgym.envs import fast
from sddpgym.envs.actions import Actions
from sddpgym.model import ONE, Builder, Floats, Ints, Problem, Sizes, Terms
from sddpgym.model.elastic import broken_rows, soften
from sddpgym.model.sizes import felt
from sddpgym.solver import OPTIMAL, Solutions, Solver, diagnosis, totals, warm_up

# A usual step's inputs are at most this many times their typical size.
USUAL = 2.0**10


@dataclass(frozen=True)
class Outcome:
    """A batch of completed decisions. Costs are in the stage's own money, to be minimised."""

    columns: Floats  # (B, the stage's columns), starting with the end state.
    costs: Floats  # (B,), with the penalty for any violation.
    violations: Floats  # (B,)


class Dynamics:
    """A problem's stages as functions of state, observation and action, for batches.

    In strict order of priority, a step breaks the constraints least (where it must), stays
    nearest to the action in the l1 norm, settles the states that say how, and costs least.
    Every solve starts from one fixed basis, so no step depends on any other.

    Args:
        sizes: Those of the problem's values on the data that is to be played.

    Attributes:
        penalty: What a unit of violation costs.
    """

    def __init__(self, problem: Problem, sizes: Sizes) -> None:
        self.problem = problem
        declared = problem.declared_sizes
        self.penalty = problem.penalty_for(sizes)
        # Where the problem's own numbers will do, all data is stepped with the very same solves.
        self.sizes = declared if declared.is_like(sizes) else sizes
        self.actions = Actions(problem, self.sizes)
        acted, plain = self.actions.columns, self.actions.plain
        self._ranges = [
            (np.where(plain, each.lower[acted], 0.0), np.where(plain, each.upper[acted], 1.0))
            for each in problem.programs
        ]
        fast.warm_up()
        warm_up("highs")
        self._solvers: dict[tuple[int, bool], tuple[Solver, Ints]] = {}
        self._finishing: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solvers": {}, "_finishing": None}

    def step(self, t: int, situations: Floats, actions: Floats) -> Outcome:
        """Applies `actions` (B, a) at stage t. `situations` (B, d + p) is state and observation."""
        stage, inputs = self.problem.stages[t], self._inputs(t, situations, actions)
        width, violations = stage.program.columns, np.zeros(len(inputs))
        starts = np.zeros(len(inputs), np.int64)
        solver = self._solver(t, False)[0]
        solved = solver.solve(inputs, None, starts, starts, remember=False, columns=width)
        if not solved.all_optimal:

            def softened(stuck: Ints) -> Solutions:
                solver, broken = self._solver(t, True)
                soft = solver.solve(inputs[stuck], start_of=starts[stuck], remember=False)
                own, misses, sizes = (
                    soft.columns[:, :width],
                    soft.columns[:, broken],
                    self.sizes.rows[t],
                )
                violations[stuck] = diagnosis.beyond_rounding(
                    stage, sizes, situations[stuck], own, misses
                )
                soft.values[:] += self.penalty * violations[stuck]
                return soft

            for b in np.flatnonzero(solved.or_else(softened).statuses != OPTIMAL):
                raise diagnosis.unbounded(self.problem, t, situations[b])
        return Outcome(solved.columns[:, :width], solved.values, violations)

    def _inputs(self, t: int, situations: Floats, actions: Floats) -> Floats:
        targets, (least, most) = self.actions.decode(t, actions), self._ranges[t]
        return np.concatenate([situations, np.minimum(np.maximum(targets, least), most)], axis=1)

    def finishing_costs(self, situations: Floats) -> Floats:
        """What each situation would cost at least if the last stage came now, or 0 if unknown."""
        if self._finishing is None:
            last, start = self.problem.horizon - 1, np.zeros(1, np.int64)
            relaxed = replace(self.problem.programs[last], integer=start[:0])
            self._finishing = Solver(relaxed, self.sizes.inputs(last), starts=1)
            usual = self._middling(last)[None, : relaxed.inputs]
            self._finishing.solve(usual, start_of=start, strict=False)
        starts = np.zeros(len(situations), np.int64)
        solved = self._finishing.solve(
            situations, None, starts, starts, remember=False, columns=0, strict=False
        )
        return np.nan_to_num(solved.values)

    def parts(self, t: int, situations: Floats, outcome: Outcome) -> Floats:
        """The named parts of each decision's objective, (parts, B), in the problem's own sense."""
        count = len(self.problem.stages[t].part_names)
        return totals(self._parts[t], count, outcome.columns, situations).T

    @cached_property
    def _parts(self) -> list[Terms]:
        tables = (stage.parts for stage in self.problem.stages)
        return [replace(each, weight=self.problem.sign * each.weight) for each in tables]

    def _solver(self, t: int, elastic: bool) -> tuple[Solver, Ints]:
        if (t, elastic) not in self._solvers:
            self._solvers[t, elastic] = self._build(t, elastic)
        return self._solvers[t, elastic]

    def _build(self, t: int, elastic: bool) -> tuple[Solver, Ints]:
        """The step's solver, and the columns whose sum is the violation."""
        problem, squashing = self.problem, self.actions.squashings[t]
        stage, acted = problem.stages[t], self.actions.columns
        sizes = self.sizes.columns[t]
        settles = bool(problem.settle.any())
        nearest, cheapest = int(elastic), int(elastic) + 1 + settles
        targets, unit = stage.program.inputs + np.arange(len(acted)), _positive(squashing.width)
        plain = self.actions.plain
        for group in squashing.shares:
            unit[group] = self.actions.sizes[group].max()

        builder = Builder(stage.program.inputs + len(acted))
        # An entry that no constraint touches is simply what the action says.
        tied = ~plain | np.isin(acted, stage.program.constraints.column)
        pinned = stage.program.pinned.copy()
        pinned[acted[~tied]] = targets[~tied]
        inputs = targets.size + stage.program.inputs
        program = replace(problem.programs[t], pinned=pinned, inputs=inputs)
        placed = builder.include(program, level=cheapest)
        rows = np.full(len(acted), ONE)
        rows[tied] = builder.rows(int(tied.sum()), equality=True)
        builder.add(rows[tied], acted[tied], 1.0)
        builder.add(rows[tied & plain], ONE, -1.0, targets[tied & plain])
        for group in squashing.shares:
            builder.add(rows[group, None], acted[group], -1.0, targets[group, None])
        weights = felt(1 / unit[tied], sizes[acted[tied]])
        builder.charge(builder.absolute(rows[tied]), np.tile(weights, 2), level=nearest)
        if settles:
            builder.charge(stage.end, problem.settling(t, self.sizes), level=nearest + 1)
        broken = np.empty(0, dtype=np.int64)
        if elastic:
            broken, row_sizes = (
                soften(builder, stage, placed),
                self.sizes.rows[t][broken_rows(stage)],
            )
            builder.charge(broken, felt(np.ones(len(broken)), row_sizes), level=0)

        typical = np.append(self.sizes.inputs(t), np.where(plain, sizes[acted], 0.5))
        solver = Solver(builder.build(cheapest + 1), typical, starts=1, stages=problem.stages)
        solver.solve(self._middling(t)[None], start_of=np.zeros(1, np.int64), strict=False)
        return solver, broken

    def _middling(self, t: int) -> Floats:
        """The inputs of a usual step, whose basis all others start from."""
        problem, stage, actions = self.problem, self.problem.stages[t], self.actions
        half = _usual(_positive(problem.declared_inputs(t)) / 2, _positive(self.sizes.inputs(t)))
        state, observed = np.split(half, [problem.states.size])
        looks_back = problem.committed | (problem.lagged != ONE)
        middle = actions.squashings[t].unwarped.values(np.zeros(len(actions.columns)))
        usual = _usual(middle, self.sizes.columns[t][actions.columns])
        return np.concatenate(
            [
                np.where(looks_back, np.clip(state, *problem.state_bounds), problem.initial),
                np.clip(observed, stage.uncertain_lower, stage.uncertain_upper),
                np.where(actions.plain, usual, middle),
            ]
        )


def _usual(values: Floats, sizes: Floats) -> Floats:
    return np.where(np.abs(values) > USUAL * sizes, np.sign(values) * sizes, values)


def _positive(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)
