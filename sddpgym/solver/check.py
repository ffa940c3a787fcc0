"""A scaled program's numbers as HiGHS and Clarabel take them, and the checks of their answers.

Each row and each reduced cost is held to a share of the terms that are really in it. Such a share
is the same in any units, so these are checks in the user's own. Every comparison is written so
that a NaN fails it. `kernel/check.py` does the same for the kernel.
"""

from typing import NamedTuple

import numpy as np

from sddpgym.model import ONE, Cone, Floats, Ints, sum_by
from sddpgym.model.program import with_one
from sddpgym.solver.kernel import check as kernel
from sddpgym.solver.kernel.tableau import FEASIBLE
from sddpgym.solver.pool import CutLink, Link, PointLink
from sddpgym.solver.scaling import Scaled


class Arrays(NamedTuple):
    """Minimise costs · z with least <= A z <= most, or with most - A z in a cone, within bounds."""

    row: Ints
    column: Ints
    entries: Floats
    costs: Floats
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    cones: tuple[Cone, ...] = ()

    def times(self, columns: Floats) -> tuple[Floats, Floats]:
        """A z, and the size of each row's terms."""
        terms, rows = self.entries * columns[self.column], len(self.most)
        return sum_by(self.row, terms, rows), sum_by(self.row, np.abs(terms), rows)

    def priced(self, duals: Floats) -> tuple[Floats, Floats]:
        """duals · A, and the size of each column's terms."""
        terms, columns = self.entries * duals[self.row], len(self.costs)
        return sum_by(self.column, terms, columns), sum_by(self.column, np.abs(terms), columns)

    def signed(self, duals: Floats) -> Floats:
        """The duals, with 0 for any inequality's that has the wrong sign."""
        wrong = (duals > 0) & (self.least == -np.inf)
        for cone in self.cones:
            wrong[cone.rows] = False
        return np.where(wrong, 0.0, duals)


class Tolerances(NamedTuple):
    """Shares of a row's terms, of a reduced cost's and of the objective's.

    A row whose terms are all 0 has only rounding in it: a share `noise` of the whole solution, but
    between `least` and `most` in scaled units.
    """

    residual: float = kernel.RESIDUAL
    sign: float = kernel.SIGN
    gap: float = 1e-8
    noise: float = kernel.NOISE
    least: float = kernel.LEAST_NOISE
    most: float = kernel.MOST_NOISE

    def floor(self, solution: Floats) -> float:
        return min(self.least + self.noise * float(np.abs(solution).sum()), self.most)

    def trusting_the_scale(self) -> "Tolerances":
        return self._replace(least=self.most)


SIMPLEX = Tolerances()
# An interior point is never exactly on a bound, so its zeros are as coarse as its tolerance.
INTERIOR = Tolerances(residual=1e-6, sign=1e-5, gap=1e-6, noise=1e-7, least=1e-9, most=1e-6)


def is_optimal(
    lp: Arrays, columns: Floats, duals: Floats, within: Tolerances, gap: float | None = None
) -> bool:
    """Whether the rows hold, the reduced costs have their signs, and no gap is left.

    `columns` must be within their bounds already. An interior point brings its own `gap` between
    the primal and the dual objective: at a cone's tip its prices magnify any rounding of it.
    """
    activity, terms = lp.times(columns)
    slack = lp.most - activity
    missed = np.maximum(-slack, lp.least - activity)
    allowed = within.residual * (terms + np.abs(lp.most)) + within.floor(columns)
    for cone in lp.cones:
        missed[cone.rows] = _outside(cone, slack[cone.rows], allowed[cone.rows].max())
    if not (missed <= allowed).all():
        return False

    duals = lp.signed(duals)
    prices, terms = lp.priced(duals)
    reduced = lp.costs - prices
    room = np.where(reduced > 0, columns - lp.lower, lp.upper - columns)
    faint = np.abs(reduced) <= within.sign * (terms + np.abs(lp.costs)) + within.floor(duals)
    room = np.where(faint, np.minimum(room, 1.0 + np.abs(columns)), room)
    if not (room < np.inf).all():
        return False
    gap = np.abs(reduced) @ room + abs(duals @ slack) if gap is None else gap
    size = (
        1.0 + np.abs(lp.costs) @ np.abs(columns) + kernel.CANCELLING * np.abs(duals * lp.most).sum()
    )
    return bool(gap <= within.gap * size)


def is_infeasible(lp: Arrays, ray: Floats, within: Tolerances) -> bool:
    """Whether the rows, combined by `ray`, ask for more than the bounds can give (Farkas)."""
    ray = lp.signed(ray)
    weights, terms = lp.priced(ray)
    bounds = np.where(weights > 0, lp.upper, lp.lower)
    faint = np.abs(weights) <= within.sign * terms + within.noise * np.abs(ray).sum()
    given = weights * np.where(np.isinf(bounds) & faint, 0.0, bounds)
    asked = ray * lp.most
    margin = 0.1 * within.residual * (np.abs(asked).sum() + np.abs(given).sum())
    return bool(asked.sum() - given.sum() > margin + within.least * np.abs(ray).sum())


def is_unbounded(lp: Arrays, ray: Floats, within: Tolerances) -> bool:
    """Whether the cost falls along `ray`, and no row or bound ever stops it."""
    ray = ray.clip(*(np.where(np.isinf(side), side, 0.0) for side in (lp.lower, lp.upper)))
    change, terms = lp.times(ray)
    missed = np.where(lp.least == -np.inf, change, np.abs(change))
    allowed = within.residual * terms + within.noise * np.abs(ray).sum()
    for cone in lp.cones:
        missed[cone.rows] = _outside(cone, -change[cone.rows], allowed[cone.rows].max())
    return bool((missed <= allowed).all() and lp.costs @ ray < 0)


def _outside(cone: Cone, point: Floats, give: float) -> float:
    """0 if moving each entry of `point` by `give` can bring it into the cone, and else infinity."""
    if cone.kind == "second-order":
        inside = point[0] + give >= np.linalg.norm(point[1:]) - give
    elif cone.kind == "power":
        first, second = np.maximum(point[:2] + give, 0.0)
        mean = first**cone.exponent * second ** (1 - cone.exponent)
        inside = (point[:2] >= -give).all() and mean >= abs(point[2]) - give
    else:
        base, top = max(point[1], give), point[2] + give
        inside = point[1] >= -give and top > 0 and point[0] - give <= base * np.log(top / base)
    return 0.0 if inside else np.inf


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

        It is in the objective's units, less what rounding explains. Cuts read only the solution's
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
