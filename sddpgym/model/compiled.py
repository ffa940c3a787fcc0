"""One stage as plain arrays: all that is kept of the stage function."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sddpgym.model.arrays import Flags, Floats, Ints
from sddpgym.model.layout import Layout
from sddpgym.model.program import ONE, Builder, Program, Terms


@dataclass(frozen=True)
class Prices:
    """The entries of the named constraints: each one's row, and what its right side adds to it."""

    layout: Layout
    rows: Ints
    signs: Floats


@dataclass(frozen=True)
class CompiledStage:
    """A stage's program, whose inputs are the starting state and then the uncertain values.

    Its first columns are those of `named`: end states, controls, variables. The starting state
    follows, pinned to its inputs, and then the helper columns that CVXPY added.
    """

    program: Program
    named: Layout
    state_size: int
    parts: Terms
    """The cost, with a row for each of `part_names`."""
    part_names: tuple[str, ...]
    origin: Ints
    """For each row, the index in `constraint_names` of the user's constraint, or ONE."""
    constraint_names: tuple[str, ...]
    uncertain_lower: Floats
    uncertain_upper: Floats
    prices: Prices | None = None

    @property
    def duals(self) -> Layout:
        return self.prices.layout if self.prices else Layout({})

    def open_right_sides(self, builder: Builder) -> int:
        """Adds an input to each named constraint's right side, and returns how many there are.

        The `builder` must hold this stage first. A solve's gradient in those inputs is the duals.
        """
        if self.prices is not None:
            builder.add(self.prices.rows, ONE, self.prices.signs, builder.inputs(self.duals.size))
        return self.duals.size

    @property
    def end(self) -> Ints:
        """The columns of the state at the end of the stage."""
        return np.arange(self.state_size)

    @property
    def start(self) -> Ints:
        """The columns of the state at the start of the stage."""
        return self.named.size + np.arange(self.state_size)

    @property
    def stated_rows(self) -> Ints:
        """The rows that stand for the user's own constraints."""
        return np.flatnonzero(self.origin != ONE)

    def following(self, previous_end: Ints) -> Ints:
        """The `shared` argument of `Builder.include` that starts this stage at `previous_end`."""
        shared = np.full(self.program.columns, ONE)
        shared[self.start] = previous_end
        return shared

    def with_lags_as_columns(self, entries: Ints) -> Program:
        """A lagged value enters as an input. Here, for some `entries`, its column stands in."""

        def on_columns(terms: Terms) -> Terms:
            moved, column = np.isin(terms.input, entries), terms.column.copy()
            column[moved] = self.start[terms.input[moved]]
            return replace(terms, column=column, input=np.where(moved, ONE, terms.input))

        objective, constraints = self.program.objective, self.program.constraints
        return replace(
            self.program, objective=on_columns(objective), constraints=on_columns(constraints)
        )


class Places(NamedTuple):
    """For each uncertain value, whether it sits there. One that sits nowhere adds a linear term."""

    costs: Flags
    """In the cost of a decision: the value is concave in it."""
    sides: Flags
    """In a right-hand side, or a constraint's coefficient of the starting state: convex."""
    coefficients: Flags
    """In a constraint's coefficient of a decision: neither."""

    @property
    def neither(self) -> Flags:
        return self.coefficients | (self.costs & self.sides)


def places(stage: CompiledStage) -> Places:
    program = stage.program
    decided = np.append(program.pinned == ONE, False)
    inputs = np.arange(stage.state_size, program.inputs)

    def holding(terms: Terms, on_decisions: bool) -> Flags:
        return np.isin(inputs, terms.input[decided[terms.column] == on_decisions])

    # A value that the next stage remembers is, to this one, a right-hand side.
    sides = holding(program.constraints, False) | np.isin(inputs, program.pinned)
    return Places(holding(program.objective, True), sides, holding(program.constraints, True))
