"""Solving again in better units, after an answer failed its check or a far limit proved real."""

from dataclasses import dataclass, replace

import numpy as np

from sddpgym.model import ONE, Floats, Ints, Program
from sddpgym.model.magnitudes import FAR, ROUNDING, Magnitudes, magnitudes, measured
from sddpgym.model.sizes import power_of_two
from sddpgym.solver.engines import Engine, Task
from sddpgym.solver.kernel.tableau import FAILED, OPTIMAL, UNBOUNDED
from sddpgym.solver.mixed import Patience
from sddpgym.solver.pool import CutLink, Link
from sddpgym.solver.scaling import FarLimits, Keeps, scale

MOST_RESCALINGS = 2
# A rescaling shrinks no size by more than this: the solution may be 0 there but for its errors.
SHRINKING = 2.0**-14
# In measured units, the objective's terms add up to about this.
OBJECTIVE = 2.0**10


@dataclass(frozen=True)
class Setup:
    """What a `Solver` was given, from which a task can be made in any units."""

    program: Program
    typical: Floats
    objective_scale: float | None
    link: Link | None
    engine: Engine
    tolerance: float
    patience: Patience | None
    keeps: Keeps
    expected: Floats | None

    def task(self, sizes: Magnitudes, objective_scale: float | None) -> tuple[Task, FarLimits]:
        far = FarLimits.of(self.program, sizes, self.keeps)
        scaled = scale(far.near, sizes, self.typical, objective_scale, self._future)
        return Task(scaled, self.link, self.engine, self.tolerance, self.patience), far

    def widened(self, seen: Floats) -> tuple[Magnitudes, float | None]:
        """The sizes and the objective's scale if the rows and columns reach those `seen`."""
        sizes = magnitudes(self.program, self.typical, seen, self.expected)
        if self.objective_scale is None or not seen.any():
            return sizes, self.objective_scale
        growth = (
            sizes.of_columns
            / magnitudes(self.program, self.typical, None, self.expected).of_columns
        )
        costs = self.program.objective.column
        state = self.link.state.ravel() if isinstance(self.link, CutLink) else costs
        priced = np.setdiff1d(np.append(costs, state), [ONE, *self._future])
        return sizes, self.objective_scale * power_of_two(growth[priced])

    @property
    def _future(self) -> Ints:
        return self.link.future if isinstance(self.link, CutLink) else np.empty(0, dtype=np.int64)


def rescue(
    setup: Setup, inputs: Floats, planes: Floats, answer: Floats, seen: Floats, open_ended: bool
) -> tuple[int, Floats]:
    """One solve, scaled for its own `inputs`, with as many far limits as prove to matter.

    Returns its status, and `seen` with the sizes of those limits.

    Args:
        answer: Receives the value, the gradient and all the columns.
        open_ended: Whether to call a program unbounded if only far limits bound it.
    """
    own = np.where(inputs != 0, np.abs(inputs), setup.typical)
    found = _solve(replace(setup, typical=own), inputs, planes, answer, seen, open_ended)
    # Inputs that are next to nothing beside the others can spoil a scale that is fitted to them.
    # So they get their typical sizes, or as much less as all the inputs are.
    sized = setup.typical > 0
    least = min((np.abs(inputs[sized]) / setup.typical[sized]).max(initial=0.0), 1) * setup.typical
    if found[0] in (FAILED, UNBOUNDED) and (own < least).any():
        coarse = replace(setup, typical=np.maximum(own, least))
        again = _solve(coarse, inputs, planes, answer, seen, open_ended, MOST_RESCALINGS + 1)
        return again if again[0] == OPTIMAL else found
    return found


def _solve(
    setup: Setup,
    inputs: Floats,
    planes: Floats,
    answer: Floats,
    seen: Floats,
    open_ended: bool,
    rescalings: int = 0,
) -> tuple[int, Floats]:
    """With all `rescalings` spent already, it takes the sizes of `setup` as they are."""
    sizes, objective_scale = setup.widened(seen)
    while True:
        task, far = setup.task(sizes, objective_scale)
        task = replace(task, scaled=replace(task.scaled, measured=rescalings > 0))
        answer[:] = np.nan
        status = task.outside_engine().solve_cold(inputs, planes, answer)
        columns = answer[1 + len(inputs) :]
        if status == FAILED and rescalings <= MOST_RESCALINGS:
            rescalings += 1
            if rescalings > MOST_RESCALINGS:
                # What fails in every scale is rounding, if it is so beside the typical sizes.
                sizes, objective_scale = setup.widened(seen)
            elif np.isfinite(columns).all():
                sizes, objective_scale = _measure(setup, inputs, columns, sizes, objective_scale)
            continue
        real = np.zeros(len(seen), dtype=bool)
        if status == OPTIMAL:
            real = far.passed(inputs[None], columns[None])[0]
        elif status == UNBOUNDED and far.any and not open_ended:
            distances = far.limits / sizes.sizes
            real = distances <= FAR * distances.min()
        if not real.any():
            return status, seen
        if (far.limits[real] <= seen[real]).all():
            return FAILED, seen
        seen = np.where(real, far.limits, seen)
        (sizes, objective_scale), rescalings = setup.widened(seen), 0


def _measure(
    setup: Setup, inputs: Floats, columns: Floats, sizes: Magnitudes, objective_scale: float | None
) -> tuple[Magnitudes, float | None]:
    """The sizes and the objective's scale at a solution that is roughly right."""
    program, scaled = setup.program, np.abs(columns) / sizes.of_columns
    real = (scaled > ROUNDING * scaled.max(initial=0.0)) | (program.pinned != ONE)
    costs = program.objective
    costs = costs[(costs.row == program.levels - 1) & (costs.column != ONE)]
    spent = float(np.abs(costs.coefficients(inputs) * (columns * real)[costs.column]).sum())
    objective_scale = power_of_two(np.array([spent / OBJECTIVE])) if spent else objective_scale
    found = measured(program, inputs, columns * real, sizes)
    return replace(found, sizes=np.maximum(found.sizes, SHRINKING * sizes.sizes)), objective_scale
