"""A scaled program's numbers at given inputs, in the form that outside solvers take."""

import numpy as np

from sddpgym.model.arrays import Floats, Ints, sum_by
from sddpgym.model.program import ONE, with_one
from sddpgym.solver.check import Arrays
from sddpgym.solver.kernel.tableau import FEASIBLE
from sddpgym.solver.pool import CutLink, Link, PointLink
from sddpgym.solver.scaling import Scaled


class Numbers:
    """Evaluates a program's terms, and turns a solution back into the user's units.

    Attributes:
        cell_row: The row of each entry of the matrix, in rising order.
        cell_column: Its column.
        pinned: The columns whose bounds depend on the inputs.
        moving_rows: The rows whose sides do.
        entries_move: Whether any entry does.
        costs_move: Whether any cost does.
    """

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.program = scaled, scaled.program
        terms, columns = self.program.constraints, self.program.columns
        self._constants = terms[terms.column == ONE]
        self._entries = entries = terms[terms.column != ONE]
        cells, self._cell_of = np.unique(
            entries.row * columns + entries.column, return_inverse=True
        )
        self.cell_row, self.cell_column = np.divmod(cells, columns)
        self.pinned = np.flatnonzero(self.program.pinned != ONE)
        objective = self.program.objective
        self._levels = [objective[objective.row == level] for level in range(self.program.levels)]
        self._moving_costs = objective[objective.input != ONE]
        self._moving_terms = moving = terms[terms.input != ONE]
        self.moving_rows = np.unique(moving.row[moving.column == ONE])
        self.entries_move = bool((moving.column != ONE).any())
        self.costs_move = bool(len(self._moving_costs.row))

    def bounds(self, inputs: Floats) -> tuple[Floats, Floats]:
        program, pinned = self.program, self.pinned
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[pinned] = upper[pinned] = inputs[program.pinned[pinned]] / self.scaled.columns[pinned]
        return lower, upper

    def sides(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each row may add up to."""
        constants = self._constants
        most = -sum_by(constants.row, constants.coefficients(inputs), self.program.rows)
        return np.where(self.program.equality, most, -np.inf), most

    def entries(self, inputs: Floats) -> Floats:
        return sum_by(self._cell_of, self._entries.coefficients(inputs))

    def costs(self, level: int, inputs: Floats) -> tuple[Floats, float]:
        """One objective's coefficients, and its constant."""
        terms = self._levels[level]
        costs = sum_by(terms.column + 1, terms.coefficients(inputs), self.program.columns + 1)
        return costs[1:], float(costs[0])

    def cut_rows(self, link: CutLink, groups: Ints, planes: Floats) -> tuple[Ints, Floats, Floats]:
        """For cuts (k, 1 + d): each one's columns, its entries there, and its right-hand side."""
        columns = np.column_stack([link.state[groups], link.future[groups]])
        entries = np.column_stack([planes[:, 1:], -np.ones(len(planes))])
        entries *= self.scaled.columns[columns]
        size = np.abs(entries).max(axis=1)
        return columns, entries / size[:, None], -planes[:, 0] / size

    def point_columns(
        self, link: PointLink, groups: Ints, planes: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """For points (k, 1 + d): each one's rows, its entries there, and its cost."""
        rows = np.column_stack([link.state[groups], link.total[groups]])
        entries = with_one(planes[:, 1:]) * self.scaled.rows[rows]
        return rows, entries, -planes[:, 0] / self.scaled.objective

    def excess(self, link: Link, planes: Floats, columns: Floats, duals: Floats) -> Floats:
        """By how much each group's cuts are violated, or its points would lower the cost.

        It is in the user's money, less what rounding explains. Cuts read only the solution's
        `columns`, and points only its `duals`.
        """
        scaled = self.scaled
        if isinstance(link, CutLink):
            values = columns * scaled.columns
            at, level = values[link.state], values[link.future]
        else:
            values = duals * scaled.rows * scaled.objective
            at, level = values[link.state], -values[link.total]
        floor = level + FEASIBLE * (scaled.objective + 0.1 * np.abs(level))
        return planes[:, 0] + np.einsum("gd,gdk->gk", at, planes[:, 1:]) - floor[:, None]

    def with_planes(self, lp: Arrays, link: Link | None, groups: Ints, planes: Floats) -> Arrays:
        """`lp` with a row for each cut (k, 1 + d), or a column for each point."""
        new, endless = np.arange(len(groups)).repeat(planes.shape[1]), np.full(len(groups), np.inf)
        if isinstance(link, CutLink):
            columns, entries, most = self.cut_rows(link, groups, planes)
            cells = len(lp.most) + new, columns
            lp = lp._replace(least=np.append(lp.least, -endless), most=np.append(lp.most, most))
        elif isinstance(link, PointLink):
            rows, entries, costs = self.point_columns(link, groups, planes)
            cells = rows, len(lp.costs) + new
            lp = lp._replace(
                costs=np.append(lp.costs, costs),
                lower=np.append(lp.lower, np.zeros(len(groups))),
                upper=np.append(lp.upper, endless),
            )
        else:
            return lp
        return lp._replace(
            row=np.append(lp.row, cells[0]),
            column=np.append(lp.column, cells[1]),
            entries=np.append(lp.entries, entries),
        )

    def report(
        self, lp: Arrays, value: float, columns: Floats, duals: Floats, answer: Floats
    ) -> None:
        """Writes the value, its gradient by the inputs, and as many columns as fit."""
        scaled, program, pinned = self.scaled, self.program, self.pinned
        values = with_one(columns[: program.columns])
        costs, terms, size = self._moving_costs, self._moving_terms, program.inputs
        # The envelope theorem, term by term.
        gradient = sum_by(costs.input, costs.weight * values[costs.column], size)
        gradient -= sum_by(
            terms.input, duals[terms.row] * terms.weight * values[terms.column], size
        )
        reduced = (lp.costs - lp.priced(duals)[0])[pinned]
        gradient += sum_by(program.pinned[pinned], reduced / scaled.columns[pinned], size)
        answer[0] = value * scaled.objective
        answer[1 : 1 + size] = gradient * scaled.objective
        answer[1 + size :] = (values[:-1] * scaled.columns)[: len(answer) - 1 - size]
