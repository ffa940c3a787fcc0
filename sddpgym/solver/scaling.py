"""Scaling a program so that one set of tolerances suits any units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from sddpgym.model import ONE, Flags, Floats, Ints, Program
from sddpgym.model.magnitudes import Magnitudes
from sddpgym.model.sizes import power_of_two
from sddpgym.solver.loops import totals

Keeps = Literal["near", "switches", "all"]
"""Which limits a solver is given: the near ones, those and every big M, or all."""


@dataclass(frozen=True)
class Scaled:
    """A program in new units: the original's z is `columns` · z, its value `objective` · value.

    Its inputs keep their units, so a pinned column takes the value input / `columns`.
    """

    program: Program
    rows: Floats
    columns: Floats
    objective: float
    measured: bool = False
    """Whether the units are those of the very solution, and so no guess that a check must doubt."""


def scale(
    program: Program,
    sizes: Magnitudes,
    typical: Floats,
    objective_scale: float | None = None,
    future: Ints | None = None,
) -> Scaled:
    """Scales by powers of two. The `future` columns hold costs, and are scaled like the value.

    By default `objective_scale` is what a typical column adds to the value.
    """
    factors = 2.0 ** np.rint(np.log2(sizes.sizes))
    rows, columns = 1 / factors[: program.rows], factors[program.rows :]
    future = np.empty(0, dtype=np.int64) if future is None else future
    constraints, objective = program.constraints, program.objective
    decided = objective[~np.isin(objective.column, future)]
    spent = [sizes.spending(decided[decided.row == k], typical) for k in range(program.levels)]
    levels = np.array([power_of_two(each) for each in spent])
    levels[-1] = columns[future] = objective_scale or levels[-1]
    by_column = np.append(columns, 1.0)
    costs = objective.weight * by_column[objective.column]
    scaled = replace(
        program,
        objective=replace(objective, weight=costs / levels[objective.row]),
        constraints=replace(
            constraints,
            weight=constraints.weight * rows[constraints.row] * by_column[constraints.column],
        ),
        lower=program.lower / columns,
        upper=program.upper / columns,
    )
    return Scaled(scaled, rows, columns, float(levels[-1]))


def without_rows(program: Program, rows: Flags) -> Program:
    """The program with some inequalities emptied, so that the others keep their numbers."""
    return replace(program, constraints=program.constraints[~rows[program.constraints.row]])


@dataclass(frozen=True)
class FarLimits:
    """The bounds and inequalities that lie so far beyond a program's values as to be left out.

    An optimum without them that meets them is an optimum with them.
    """

    program: Program
    near: Program
    """The program without them."""
    rows: Flags

    # The relative miss that a far limit allows, as any other does.
    TOLERANCE = 1e-9

    @classmethod
    def of(cls, program: Program, sizes: Magnitudes, keeps: Keeps) -> "FarLimits":
        if keeps == "all":
            return cls(program, program, np.zeros(program.rows, dtype=bool))
        (lower, upper), rows = sizes.near_bounds(program), sizes.far_rows(program)
        if keeps == "near":
            rows = rows | sizes.far_switches(program)
        return cls(program, replace(without_rows(program, rows), lower=lower, upper=upper), rows)

    @cached_property
    def any(self) -> bool:
        program, near = self.program, self.near
        bounds = (near.lower < program.lower) | (near.upper > program.upper)
        return bool(self.rows.any() or bounds.any())

    @cached_property
    def limits(self) -> Floats:
        """For each row and then each column, the size of its nearest far limit, or infinity."""
        program, near, terms = self.program, self.near, self.program.constraints
        rows = np.where(self.rows, 0.0, np.inf)
        fixed = terms[terms.input == ONE]
        np.maximum.at(rows, fixed.row, np.abs(fixed.weight))
        below = np.where(near.lower < program.lower, -program.lower, np.inf)
        above = np.where(near.upper > program.upper, program.upper, np.inf)
        return np.append(rows, np.minimum(below, above))

    def passed(self, inputs: Floats, columns: Floats) -> Flags:
        """For a batch of solutions, whether each passes each row's and each column's far limit."""
        program, near, count = self.program, self.near, len(inputs)
        beyond = ((columns < program.lower) & (near.lower < program.lower)) | (
            (columns > program.upper) & (near.upper > program.upper)
        )
        if not self.rows.any():
            return np.hstack([np.zeros((count, program.rows), dtype=bool), beyond])
        terms = program.constraints[self.rows[program.constraints.row]]
        sizes = replace(terms, weight=np.abs(terms.weight))
        excess = totals(terms, program.rows, columns, inputs)
        allowed = self.TOLERANCE * totals(sizes, program.rows, np.abs(columns), np.abs(inputs))
        return np.hstack([excess > allowed, beyond])
