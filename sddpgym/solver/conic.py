"""Clarabel on a scaled program with cones."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from sddpgym.model import Cone, Floats
from sddpgym.solver import check
from sddpgym.solver.check import Arrays, Numbers
from sddpgym.solver.highs import HighsModel
from sddpgym.solver.kernel.tableau import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED
from sddpgym.solver.pool import Link
from sddpgym.solver.scaling import Scaled

SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
}
# An answer that misses those tolerances is "almost" one within these. Our own check decides.
SETTINGS |= dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-7)
RETRIES: tuple[dict[str, float], ...] = (
    {},
    {"max_step_fraction": 0.9},
    {"equilibrate_enable": False, "static_regularization_constant": 1e-10},
    {
        "max_step_fraction": 0.7,
        "reduced_tol_feas": 1e-6,
        "reduced_tol_gap_rel": 1e-6,
        "reduced_tol_gap_abs": 1e-6,
    },
)
# No solve can start from another, so planes are added many at a time.
FIRST_PLANES, MORE_PLANES = 40, 20
# How much worse than its best an earlier objective may get, so that an interior is left.
GIVE = 1e-7


class Answer(NamedTuple):
    status: int
    value: float
    """The dual objective, which a cut can rest on."""
    columns: Floats
    duals: Floats
    """The value's derivative by each row's right-hand side."""
    program: Arrays


class ConicModel:
    """Solves a program anew each time, with as many of its pool's planes as prove to matter."""

    def __init__(self, scaled: Scaled, link: Link | None, tolerance: float) -> None:
        self._numbers, self._link, self._tolerance = Numbers(scaled), link, tolerance
        self._within = check.INTERIOR.trusting_the_scale() if scaled.measured else check.INTERIOR

    def solve_cold(self, inputs: Floats, planes: Floats, answer: Floats) -> int:
        """One solve, against each group's `planes`, that depends on no other.

        An answer that fails its check is still written, as a guide to a better scale.
        """
        numbers, link, program = self._numbers, self._link, self._numbers.program
        costs, offset = numbers.costs(program.levels - 1, inputs)
        cells = numbers.cell_row, numbers.cell_column, numbers.entries(inputs)
        plain = Arrays(
            *cells, costs, *numbers.bounds(inputs), *numbers.sides(inputs), program.cones
        )
        loaded = np.zeros((len(planes), planes.shape[2] if link else 0), dtype=bool)
        loaded[:, -FIRST_PLANES:] = True
        while True:
            groups, indices = np.nonzero(loaded)
            lp = numbers.with_planes(plain, link, groups, planes[groups, :, indices])
            found = self._solve_levels(lp, inputs)
            if link is None or loaded.all():
                break
            if found.status != OPTIMAL:
                loaded[:] = True
                continue
            columns, duals = found.columns[: program.columns], found.duals[: program.rows]
            excess = numbers.excess(link, planes, columns, duals) - self._tolerance
            excess[loaded] = -np.inf
            if not (excess > 0).any():
                break
            for group in np.flatnonzero((excess > 0).any(axis=1)):
                loaded[group, np.argsort(-excess[group], kind="stable")[:MORE_PLANES]] = True
        if found.status in (OPTIMAL, FAILED):
            numbers.report(found.program, found.value + offset, found.columns, found.duals, answer)
        return found.status

    def _solve_levels(self, lp: Arrays, inputs: Floats) -> Answer:
        numbers = self._numbers
        earlier = [numbers.costs(k, inputs)[0] for k in range(numbers.program.levels - 1)]
        # Most cones only define the cost. Then the earlier objectives are a linear program, whose
        # optimal face the simplex method finds exactly.
        if earlier and (face := self._linear.face(inputs)):
            lower, upper, least, most = face
            least = np.where(least == most, lp.most, -np.inf)
            found = self._solve(lp._replace(lower=lower, upper=upper, least=least))
            if found.status == OPTIMAL:
                return found
        for level, costs in enumerate(earlier):
            if (found := self._solve(lp._replace(costs=costs))).status != OPTIMAL:
                return found._replace(status=FAILED) if level else found
            best = float(costs @ found.columns)
            lp = _held(lp, costs, best + GIVE * (1 + abs(best)))
        return self._solve(lp)

    def _solve(self, lp: Arrays) -> Answer:
        """Tries one setting after another, until a verdict passes its check."""
        free = np.flatnonzero(lp.lower < lp.upper)
        fixed = np.where(lp.lower < lp.upper, 0.0, lp.lower)
        matrix = sparse.csr_array((lp.entries, (lp.row, lp.column)), (len(lp.most), len(fixed)))
        equality, curved = lp.least == lp.most, np.concatenate([cone.rows for cone in lp.cones])
        flat = ~equality
        flat[curved] = False
        # Clarabel has no bounds on columns, so they are rows after the program's own.
        limits = np.concatenate([lp.upper[free], -lp.lower[free]])
        identity = sparse.eye_array(len(free), format="csr")
        sides = np.append(lp.most - matrix @ fixed, limits)
        matrix = sparse.vstack([matrix[:, free], identity, -identity], format="csr")
        linear = np.flatnonzero(np.append(flat, np.isfinite(limits)))
        order = np.concatenate([np.flatnonzero(equality), linear, curved])
        cones = [clarabel.ZeroConeT(equality.sum()), clarabel.NonnegativeConeT(len(linear))]
        cones += map(_clarabel_cone, lp.cones)
        square = sparse.csc_array((len(free), len(free)))
        data = square, lp.costs[free], matrix[order].tocsc(), sides[order], cones

        for options in RETRIES:
            settings = clarabel.DefaultSettings()
            for name, value in (SETTINGS | options).items():
                setattr(settings, name, value)
            solution = clarabel.DefaultSolver(*data, settings).solve()
            moved, duals = np.zeros(len(fixed)), np.zeros(len(sides))
            moved[free], duals[order] = solution.x, np.negative(solution.z)
            columns, duals = (fixed + moved).clip(lp.lower, lp.upper), duals[: len(lp.most)]
            gap = abs(lp.costs @ moved - solution.obj_val_dual)
            status = self._verdict(str(solution.status), lp, columns, moved, duals, gap)
            if status != FAILED:
                break
        return Answer(status, solution.obj_val_dual + lp.costs @ fixed, columns, duals, lp)

    def _verdict(
        self, claim: str, lp: Arrays, columns: Floats, ray: Floats, duals: Floats, gap: float
    ) -> int:
        within, trusted = self._within, self._numbers.scaled.measured and "Almost" not in claim
        if claim.endswith("PrimalInfeasible"):
            return INFEASIBLE if trusted or check.is_infeasible(lp, duals, within) else FAILED
        if claim.endswith("DualInfeasible"):
            return UNBOUNDED if trusted or check.is_unbounded(lp, ray, within) else FAILED
        passed = claim.endswith("Solved") and check.is_optimal(lp, columns, duals, within, gap)
        return OPTIMAL if passed else FAILED

    @cached_property
    def _linear(self) -> HighsModel:
        """The program with its cones' rows emptied."""
        scaled, terms = self._numbers.scaled, self._numbers.program.constraints
        curved = np.concatenate([cone.rows for cone in scaled.program.cones])
        flat = replace(scaled.program, constraints=terms[~np.isin(terms.row, curved)], cones=())
        return HighsModel(replace(scaled, program=flat), None, 0.0)


def _held(lp: Arrays, costs: Floats, most: float) -> Arrays:
    """`lp` with the row costs · z <= most."""
    used = np.flatnonzero(costs)
    return lp._replace(
        row=np.append(lp.row, np.full(len(used), len(lp.most))),
        column=np.append(lp.column, used),
        entries=np.append(lp.entries, costs[used]),
        least=np.append(lp.least, -np.inf),
        most=np.append(lp.most, most),
    )


def _clarabel_cone(cone: Cone) -> Any:
    if cone.kind == "second-order":
        return clarabel.SecondOrderConeT(len(cone.rows))
    if cone.kind == "exponential":
        return clarabel.ExponentialConeT()
    return clarabel.PowerConeT(cone.exponent)
