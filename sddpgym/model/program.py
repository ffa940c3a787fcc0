"""Programs whose numbers depend on a vector of inputs, and a builder that joins them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model.arrays import Flags, Floats, Ints, sum_by

ONE = -1
"""The column or input of a term that has no such factor. It indexes the 1 that `with_one` adds."""


def with_one(values: Floats) -> Floats:
    """`values` with a 1 appended along the last axis."""
    extended = np.ones((*values.shape[:-1], values.shape[-1] + 1))
    extended[..., :-1] = values
    return extended


@dataclass(frozen=True)
class Terms:
    """Sums of products: term k adds weight[k] · z[column[k]] · u[input[k]] to row[k]."""

    row: Ints
    column: Ints
    input: Ints
    weight: Floats

    @classmethod
    def of(cls, row: ArrayLike, column: ArrayLike, weight: ArrayLike, input: ArrayLike) -> Terms:
        """The non-zero terms among the arguments, which are broadcast together."""
        *indices, weights = (a.ravel() for a in np.broadcast_arrays(row, column, input, weight))
        rows, columns, inputs = (index.astype(np.int64) for index in indices)
        return cls(rows, columns, inputs, weights.astype(np.float64))[weights != 0]

    @classmethod
    def join(cls, tables: Sequence[Terms]) -> Terms:
        tables = tables or [cls.of([], [], [], [])]
        return cls(
            np.concatenate([table.row for table in tables]),
            np.concatenate([table.column for table in tables]),
            np.concatenate([table.input for table in tables]),
            np.concatenate([table.weight for table in tables]),
        )

    def __getitem__(self, keep: Flags | Ints) -> Terms:
        return Terms(self.row[keep], self.column[keep], self.input[keep], self.weight[keep])

    def merged(self) -> Terms:
        """The same sums, with like terms added up."""
        places, which = np.unique([self.row, self.column, self.input], axis=1, return_inverse=True)
        return Terms.of(places[0], places[1], sum_by(which.ravel(), self.weight), places[2])

    def coefficients(self, inputs: Floats) -> Floats:
        """Each term's weight times its input: (..., inputs) to (..., terms)."""
        return self.weight * with_one(inputs)[..., self.input]


@dataclass(frozen=True)
class Cone:
    """Constraint rows whose negated sums s lie in a cone, in place of each being at least 0.

    Second-order: s₀ >= ‖(s₁, ...)‖₂. Exponential: s₁ exp(s₀ / s₁) <= s₂.
    Power: s₀ ** exponent · s₁ ** (1 - exponent) >= |s₂|.
    """

    kind: Literal["second-order", "exponential", "power"]
    rows: Ints
    exponent: float = 0.0

    def renumbered(self, rows: Ints) -> Cone:
        return replace(self, rows=rows[self.rows])


@dataclass(frozen=True)
class Program:
    """Minimise the objective over z, with each constraint row == 0 or <= 0, given inputs u.

    Several objective rows are priorities: row 1 is minimised among the minimisers of row 0, and
    so on. The last row is the program's value.
    """

    objective: Terms
    constraints: Terms
    equality: Flags
    lower: Floats
    upper: Floats
    pinned: Ints
    """For each column the input whose value it takes, or ONE where the column is a decision."""
    inputs: int
    levels: int = 1
    integer: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The columns that take whole numbers only."""
    cones: tuple[Cone, ...] = ()

    @property
    def rows(self) -> int:
        return len(self.equality)

    @property
    def columns(self) -> int:
        return len(self.lower)

    @cached_property
    def decided_integers(self) -> Ints:
        """The integer columns that are not pinned."""
        return self.integer[self.pinned[self.integer] == ONE]

    def matrix(self, inputs: Floats) -> Floats:
        """The dense constraint matrix at `inputs`, with the constants as a last column."""
        matrix = np.zeros((self.rows, self.columns + 1))
        terms = self.constraints
        np.add.at(matrix, (terms.row, terms.column), terms.coefficients(inputs))
        return matrix

    def far_out(self, objective: Terms, constraints: Terms) -> Program:
        """The recession program with these of its terms: every finite bound becomes 0."""
        return replace(
            self,
            objective=objective,
            constraints=constraints,
            lower=np.where(np.isinf(self.lower), -np.inf, 0.0),
            upper=np.where(np.isinf(self.upper), np.inf, 0.0),
        )


@dataclass(frozen=True)
class Placement:
    """Where an included program's columns and rows ended up."""

    columns: Ints
    rows: Ints


class Builder:
    """Assembles a `Program` from other programs, columns, rows and terms."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._objective: list[Terms] = []
        self._constraints: list[Terms] = []
        self._equality: list[bool] = []
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._pinned: list[int] = []
        self._integer: list[int] = []
        self._cones: list[Cone] = []

    def inputs(self, count: int) -> Ints:
        self._inputs += count
        return np.arange(self._inputs - count, self._inputs)

    def columns(
        self,
        count: int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        pinned: ArrayLike = ONE,
    ) -> Ints:
        first = len(self._lower)
        self._lower += np.broadcast_to(lower, count).tolist()
        self._upper += np.broadcast_to(upper, count).tolist()
        self._pinned += np.broadcast_to(pinned, count).tolist()
        return np.arange(first, first + count)

    def rows(self, count: int, *, equality: ArrayLike) -> Ints:
        first = len(self._equality)
        self._equality += np.broadcast_to(equality, count).tolist()
        return np.arange(first, first + count)

    def add(
        self, rows: ArrayLike, columns: ArrayLike, weight: ArrayLike, input: ArrayLike = ONE
    ) -> None:
        """Adds terms to constraint rows."""
        self._constraints.append(Terms.of(rows, columns, weight, input))

    def make_integer(self, columns: Ints) -> None:
        self._integer += columns.tolist()

    def add_cone(self, cone: Cone) -> None:
        """Makes a cone of rows that were added as inequalities."""
        self._cones.append(cone)

    def absolute(self, rows: Ints) -> Ints:
        """Adds columns by which equalities may be missed. Their sum is the l1 distance."""
        columns = self.columns(2 * len(rows), 0.0)
        self.add(np.tile(rows, 2), columns, np.repeat([1.0, -1.0], len(rows)))
        return columns

    def charge(
        self, columns: ArrayLike, weight: ArrayLike, input: ArrayLike = ONE, *, level: int = 0
    ) -> None:
        """Adds terms to the objective."""
        self._objective.append(Terms.of(level, columns, weight, input))

    def include(
        self,
        program: Program,
        *,
        inputs: Ints | None = None,
        constants: Floats | None = None,
        shared: Ints | None = None,
        weight: float = 1.0,
        level: int = 0,
        row: int | None = None,
    ) -> Placement:
        """Adds a copy of `program`, with its objective times `weight` at priority `level`.

        With `row`, the objective goes into that constraint instead.

        Its input k becomes our `inputs[k]` (by default k), or the number `constants[k]` where
        `inputs[k]` is ONE. Its column j becomes our existing `shared[j]`, or a new column where
        that is ONE.
        """
        inputs = np.arange(program.inputs) if inputs is None else inputs
        renamed = np.append(inputs, ONE)
        factor = np.ones(program.inputs + 1)
        if constants is not None:
            factor[:-1] = np.where(inputs == ONE, constants, 1.0)

        columns = np.full(program.columns, ONE) if shared is None else shared.copy()
        new = columns == ONE
        pinned = program.pinned[new]
        fixed = (pinned != ONE) & (renamed[pinned] == ONE)
        columns[new] = self.columns(
            int(new.sum()),
            np.where(fixed, factor[pinned], program.lower[new]),
            np.where(fixed, factor[pinned], program.upper[new]),
            renamed[pinned],
        )
        rows = self.rows(program.rows, equality=program.equality)
        self.make_integer(columns[program.integer])
        self._cones += [cone.renumbered(rows) for cone in program.cones]

        moved = np.append(columns, ONE)
        terms = program.constraints
        scaled = terms.weight * factor[terms.input]
        self.add(rows[terms.row], moved[terms.column], scaled, renamed[terms.input])
        terms = program.objective
        scaled = terms.weight * factor[terms.input] * weight
        if row is None:
            self.charge(moved[terms.column], scaled, renamed[terms.input], level=level)
        else:
            self.add(row, moved[terms.column], scaled, renamed[terms.input])
        return Placement(columns, rows)

    def build(self, levels: int = 1) -> Program:
        return Program(
            objective=Terms.join(self._objective),
            constraints=Terms.join(self._constraints),
            equality=np.array(self._equality, dtype=bool),
            lower=np.array(self._lower, dtype=np.float64),
            upper=np.array(self._upper, dtype=np.float64),
            pinned=np.array(self._pinned, dtype=np.int64),
            inputs=self._inputs,
            levels=levels,
            integer=np.unique(np.array(self._integer, dtype=np.int64)),
            cones=tuple(self._cones),
        )
