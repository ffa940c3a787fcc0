"""Big-M rows, `x <= M * on`, solved with an M no larger than the other constraints call for.

Under a huge M, an `on` that is 0 within the solver's tolerance lets x through for free. So the
program is solved with a small M in its place. That answer is right if no solution that is as cheap
needs a larger one, which linear programs decide. Where nothing limits x, the two values of `on` are
tried in turn.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sddpgym.model import (
    ONE,
    Builder,
    CompiledStage,
    Flags,
    Floats,
    Ints,
    ModelError,
    Program,
    Terms,
    sum_by,
)
from sddpgym.model.magnitudes import Magnitudes, largest_by, switch_terms
from sddpgym.solver.batch import Solutions
from sddpgym.solver.kernel.tableau import FAILED, INFEASIBLE, OPTIMAL, STOPPED, UNBOUNDED
from sddpgym.solver.loops import totals
from sddpgym.solver.pool import PointLink, Pools
from sddpgym.solver.rescue import Setup
from sddpgym.solver.scaling import without_rows

# M starts at this multiple of its row's size, and may rise to the second.
FIRST, LAST = 2.0**6, 2.0**16
# Up to so many rows that need more than that are branched on.
MOST_BRANCHED = 6
# A solution counts as being as cheap as another within this share of its cost.
MARGIN = 1e-6


Solve = Callable[[Floats, Pools, Ints, bool], Solutions]
"""Solves from scratch, given inputs, pools, each solve's pool and whether it is open-ended."""


class Switches:
    """A program with the big Ms of some `rows` tightened anew for each solve.

    Args:
        solver: Makes the solver for a variant of the program.
        stages: The stages that the program is made of, whose constraints an error can name.
    """

    def __init__(
        self,
        setup: Setup,
        sizes: Magnitudes,
        rows: Flags,
        solver: Callable[[Setup], Solve],
        stages: Sequence[CompiledStage],
    ) -> None:
        program, terms = setup.program, setup.program.constraints
        self._setup, self._solver, self._stages = replace(setup, keeps="switches"), solver, stages
        self._flags, self._rows, self._sizes = rows, np.flatnonzero(rows), sizes.of_rows
        # The value of each switch at which its row binds.
        binding = np.where(
            terms.weight > 0,
            np.append(program.upper, 0.0)[terms.column],
            np.append(program.lower, 0.0)[terms.column],
        )
        big = switch_terms(program) & rows[terms.row] & np.isfinite(binding)
        big &= np.abs(terms.weight) > FIRST * self._sizes[terms.row]
        constant = rows[terms.row] & (terms.column == ONE) & (terms.input == ONE)
        self._switches, self._binding = terms[big], binding[big]
        self._largest = largest_by(terms.row[big], np.abs(terms.weight[big]), program.rows)
        # Each row with its switches at those values. M cancels before the rest can be lost in it.
        bases = sum_by(terms.row[big], terms.weight[big] * self._binding, program.rows)
        bases += sum_by(terms.row[constant], terms.weight[constant], program.rows)
        self._bound = Terms.join(
            [terms[~big & ~constant], Terms.of(self._rows, ONE, bases[rows], ONE)]
        )
        self._tightened: dict[float, Solve] = {}
        self._reaching: dict[bool, Solve] = {}
        self._branches: dict[tuple[int, float, float], Solve] = {}

    def solve(self, inputs: Floats, pools: Pools, pool_of: Ints, open_ended: bool) -> Solutions:
        rows = range(len(inputs))
        return Solutions.joined(
            [self._one(inputs[b, None], pools, pool_of[b, None], open_ended) for b in rows]
        )

    def _one(self, inputs: Floats, pools: Pools, pool_of: Ints, open_ended: bool) -> Solutions:
        # An upper bound is one under any M, and its points' costs fit in no cutoff row.
        proving, multiple = not isinstance(self._setup.link, PointLink), FIRST
        sizes, stated = self._sizes[self._rows], self._largest[self._rows]
        while True:
            found = self._with_ms(multiple)(inputs, pools, pool_of, open_ended)
            status = found.statuses[0]
            if status == UNBOUNDED or (status == OPTIMAL and not proving):
                return found
            cheaper = found.columns if status == OPTIMAL else None
            multiples = np.minimum(self._needed(inputs, pools, pool_of, cheaper), stated) / sizes
            if status != FAILED and multiples.max() <= multiple:
                return found
            if status == STOPPED:
                found.values[:] = -np.inf
                return found
            if (
                status == FAILED
                or multiple == LAST
                or (status == OPTIMAL and multiples.max() > LAST)
            ):
                break
            # Without a solution there is no cost to go by, so one is looked for step by step.
            wanted = min(multiples.max(), np.inf if status == OPTIMAL else 32 * multiple)
            multiple = min(2.0 ** np.ceil(np.log2(wanted)), LAST)
        row = self._rows[multiples.argmax()]
        if (multiples > LAST).sum() <= MOST_BRANCHED and self._largest[row]:
            with suppress(ModelError):
                found = self._best_branch(row, inputs, pools, pool_of, open_ended)
                if found.statuses[0] != FAILED:
                    return found
        raise self._error(row)

    def _best_branch(
        self, row: int, inputs: Floats, pools: Pools, pool_of: Ints, open_ended: bool
    ) -> Solutions:
        """The better of a switch of `row` at the value at which that binds, and away from it."""
        program, k = self._setup.program, int(np.flatnonzero(self._switches.row == row)[0])
        column, value = int(self._switches.column[k]), float(self._binding[k])
        lower, upper = program.lower[column], program.upper[column]
        ranges = [(value, value), (value + 1, upper) if value == lower else (lower, value - 1)]
        if program.pinned[column] != ONE:
            ranges = [(inputs[0, program.pinned[column]],) * 2]
        found = [
            self._branch(column, *ends)(inputs, pools, pool_of, open_ended)
            for ends in ranges
            if ends[0] <= ends[1]
        ]
        for each in found:
            if each.statuses[0] == STOPPED:
                each.values[:] = -np.inf
            if each.statuses[0] not in (OPTIMAL, INFEASIBLE):
                return each
        feasible = [each for each in found if each.all_optimal] or found[:1]
        levels = [totals(program.objective, program.levels, f.columns, inputs)[0] for f in feasible]
        apart = ~np.isclose(levels[0], levels[-1], rtol=1e-9, atol=0)[:-1]
        scores = [
            np.append(own[:-1][apart], f.values)[0] for own, f in zip(levels, feasible, strict=True)
        ]
        return feasible[int(scores[-1] < scores[0])]

    def _branch(self, column: int, least: float, most: float) -> Solve:
        """The program with a column within a range. A single value goes into the constants."""
        if (column, least, most) not in self._branches:
            program, terms = self._setup.program, self._setup.program.constraints
            lower, upper = program.lower.copy(), program.upper.copy()
            lower[column], upper[column] = least, most
            fixed = (terms.column == column) & (least == most)
            weights = terms.weight * np.where(fixed, least, 1.0)
            terms = Terms.of(terms.row, np.where(fixed, ONE, terms.column), weights, terms.input)
            program = replace(program, constraints=terms.merged(), lower=lower, upper=upper)
            setup = replace(self._setup, program=program, keeps="near")
            self._branches[column, least, most] = self._solver(setup)
        return self._branches[column, least, most]

    def _with_ms(self, multiple: float) -> Solve:
        """The program with no M above this `multiple` of its row's size."""
        if multiple not in self._tightened:
            big, most = self._switches, multiple * self._sizes[self._switches.row]
            weights = np.clip(big.weight, -most, most)
            constants = Terms.of(big.row, ONE, -weights * self._binding, ONE)
            terms = Terms.join([self._bound, replace(big, weight=weights), constants])
            program = replace(self._setup.program, constraints=terms)
            self._tightened[multiple] = self._solver(replace(self._setup, program=program))
        return self._tightened[multiple]

    def _needed(self, inputs: Floats, pools: Pools, pool_of: Ints, than: Floats | None) -> Floats:
        """The M that each row can come to need, in a solution no dearer `than` a given one."""
        program, count, cutoff = self._setup.program, len(self._rows), 0.0
        if than is not None:
            costs = program.objective[program.objective.row == 0]
            amounts = costs.coefficients(inputs[0]) * np.append(than[0], 1.0)[costs.column]
            cutoff = amounts.sum() + MARGIN * np.abs(amounts).sum()
        given = np.tile(np.append(inputs[0], cutoff), (count, 1))
        chosen = np.hstack([given, np.eye(count)])
        solved = self._reach(than is not None)(chosen, pools, pool_of.repeat(count, axis=0), True)
        if than is None and (solved.statuses == INFEASIBLE).all():
            return np.zeros(count)
        return np.where(
            solved.statuses == OPTIMAL, -solved.values * self._sizes[self._rows], np.inf
        )

    def _reach(self, cut_off: bool) -> Solve:
        """The relaxation that maximises one of the rows, which inputs after the cutoff choose."""
        if cut_off not in self._reaching:
            setup, count = self._setup, len(self._rows)
            program, place = setup.program, np.cumsum(self._flags) - 1
            builder = Builder(program.inputs + 1 + count)
            builder.include(_relaxed(program, self._flags), weight=0.0)
            rows, sums = builder.rows(count, equality=True), builder.columns(count)
            terms = self._bound[self._flags[self._bound.row]]
            builder.add(rows[place[terms.row]], terms.column, terms.weight, terms.input)
            builder.add(rows, sums, -1.0)
            builder.charge(
                sums, -1 / self._sizes[self._rows], program.inputs + 1 + np.arange(count)
            )
            if cut_off:
                row, costs = builder.rows(1, equality=False), program.objective
                costs = costs[costs.row == 0]
                builder.add(row, costs.column, costs.weight, costs.input)
                builder.add(row, ONE, -1.0, program.inputs)
            typical = np.concatenate([setup.typical, [0.0], np.ones(count)])
            link = None if isinstance(setup.link, PointLink) else setup.link
            variant = replace(
                setup, program=builder.build(), typical=typical, link=link, objective_scale=None
            )
            self._reaching[cut_off] = self._solver(replace(variant, tolerance=0.0))
        return self._reaching[cut_off]

    def _error(self, row: int) -> ModelError:
        big = self._largest[row]
        for t, stage in enumerate(self._stages):
            terms = stage.program.constraints
            for found in terms.row[(np.abs(terms.weight) == big) & (terms.column != ONE)]:
                if stage.origin[found] != ONE:
                    name = stage.constraint_names[stage.origin[found]]
                    return ModelError(
                        f"Stage {t}: the constraint `{name}` multiplies an integer by {big:.6g}. "
                        "That is too large to solve reliably, and neither the other constraints "
                        "nor the costs imply a smaller number. Write the most that the other side "
                        "can really come to, or bound it."
                    )
        return ModelError(
            f"With integer decisions, a state's range of {big:.6g} is too wide to solve reliably. "
            "Give each state bounds near the values that it can really take."
        )


def _relaxed(program: Program, rows: Flags) -> Program:
    return replace(without_rows(program, rows), integer=np.empty(0, dtype=np.int64))
