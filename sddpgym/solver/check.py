"""Certificates for the answers of HiGHS and Clarabel, as `kernel/check.py` has for the kernel's.

Each row and each reduced cost is held to a share of the terms that are really in it. Such a share
is the same in any units, so these are checks in the user's own. Every comparison is written so
that a NaN fails it.
"""

from typing import NamedTuple

import numpy as np

from sddpgym.model.arrays import Floats, Ints, sum_by
from sddpgym.model.program import Cone
from sddpgym.solver.kernel import check as kernel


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
