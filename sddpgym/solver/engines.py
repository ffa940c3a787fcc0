"""Which engine solves a program, and which one stands behind it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from sddpgym.model import ONE, Floats, Ints
from sddpgym.model.magnitudes import largest_by
from sddpgym.solver.batch import Batch, Starts
from sddpgym.solver.conic import ConicModel
from sddpgym.solver.highs import HighsModel
from sddpgym.solver.kernel.tableau import FAILED, OPTIMAL
from sddpgym.solver.mixed import MixedModel, Patience
from sddpgym.solver.native import KernelSolver
from sddpgym.solver.pool import CutLink, Link
from sddpgym.solver.scaling import Scaled

Engine = Literal["auto", "sparse", "highs"]
"""The kernel with an inverse, the one with sparse factors, or none. HiGHS takes the rest."""

# The kernel's inverse takes 8 · rows² bytes. Where it is full, HiGHS is as fast from this size on
# (benchmarks/crossover.py).
KERNEL_ROWS = 1500
# The sparse kernel's pivots run through all rows, and HiGHS's only through those that they change.
SPARSE_ROWS = 8000
# A relaxation's optimum is whole if rounding it moves no scaled row by more than this.
WHOLE = 1e-11


def check_engine(engine: str) -> Engine:
    if engine == "auto":
        return "auto"
    if engine == "highs":
        return "highs"
    raise ValueError(f"solver must be 'auto' or 'highs', not {engine!r}.")


@dataclass(frozen=True)
class Task:
    """All that stays the same from one solve of a program to the next."""

    scaled: Scaled
    link: Link | None
    engine: Engine
    tolerance: float
    """By how much a plane of the pool may stay violated, in the objective's units."""
    patience: Patience | None = None

    @property
    def suits_kernel(self) -> bool:
        """An integer program suits it too: its relaxation's optimum often is whole."""
        link, program = self.link, self.scaled.program
        if program.cones or getattr(link, "single", False):
            return False
        if self.engine == "sparse":
            return program.rows <= SPARSE_ROWS and program.levels == 1
        if link is not None and len(link.state) > 1:
            return False
        rows = program.rows + (link.state.size if isinstance(link, CutLink) else 0)
        return self.engine == "auto" and rows <= KERNEL_ROWS

    def outside_engine(self) -> HighsModel | ConicModel:
        program = self.scaled.program
        if program.cones:
            return ConicModel(self.scaled, self.link, self.tolerance)
        if len(program.integer) or getattr(self.link, "single", False):
            return MixedModel(self.scaled, self.link, self.tolerance, self.patience)
        return HighsModel(self.scaled, self.link, self.tolerance)


class Engines:
    """One thread's engines for a task. They carry nothing from one batch to the next."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.kernel: KernelSolver | None = None
        if task.suits_kernel:
            sparse = task.engine == "sparse"
            self.kernel = KernelSolver(task.scaled, task.link, task.tolerance, sparse=sparse)

    @cached_property
    def _outside(self) -> HighsModel | ConicModel:
        return self._task.outside_engine()

    @cached_property
    def _leverage(self) -> Floats:
        """The largest entry of each integer column, and at least 1."""
        program = self._task.scaled.program
        terms = program.constraints[program.constraints.column != ONE]
        largest = largest_by(terms.column, np.abs(terms.weight), program.columns, 1.0)
        return largest[program.decided_integers]

    def blank_starts(self, count: int) -> Starts:
        if self.kernel is None:
            return Starts.blank(count, np.empty(0, dtype=np.uint32), 0)
        return self.kernel.blank_starts(count)

    def solve(self, batch: Batch, starts: Starts) -> tuple[int, bool]:
        """Fills in the results. Returns how many were not the kernel's, and if all are optimal."""
        integer = self._task.scaled.program.decided_integers
        if self.kernel is not None:
            if not (self.kernel.solve(batch, starts) or len(integer)):
                return 0, True
            _fail_fractions(batch, integer, self._leverage)
        elif type(self._outside) is HighsModel:
            self._outside.solve_batch(batch, starts)
            return len(batch.inputs), not batch.statuses.any()
        else:
            batch.statuses[:] = FAILED
        failed = np.flatnonzero(batch.statuses == FAILED)
        for b in failed:
            planes = batch.pools.used[np.atleast_1d(batch.pool_of[b])]
            batch.statuses[b] = self._outside.solve_cold(batch.inputs[b], planes, batch.answers[b])
        return len(failed), not batch.statuses.any()


def _fail_fractions(batch: Batch, integer: Ints, leverage: Floats) -> None:
    """Rounds the integer columns, and marks the answers in which that was more than rounding."""
    where = 1 + batch.inputs.shape[1] + integer
    solved = np.flatnonzero(batch.statuses == OPTIMAL)[:, None]
    found = batch.answers[solved, where]
    batch.answers[solved, where] = found.round()
    apart = np.abs(found - found.round()) * leverage > WHOLE * (1 + np.abs(found))
    batch.statuses[solved[apart.any(axis=1)]] = FAILED
