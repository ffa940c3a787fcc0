"""A linear program's solutions with their derivatives by its inputs."""

import functools

import numpy as np

from sddpgym.model import Builder, Floats, Ints
from sddpgym.solver.batch import Solutions, Starts
from sddpgym.solver.compilation import announcing
from sddpgym.solver.kernel.bundle import Bundle
from sddpgym.solver.kernel.derivatives import VALUE, differentiate_batch
from sddpgym.solver.kernel.tableau import FAILED, OPTIMAL
from sddpgym.solver.native import build_tableau
from sddpgym.solver.solver import Solver


class Differentiator:
    """Solves the program of a `solver` that reads no pool, on the dense kernel whatever its size.

    Every solve starts from the optimal basis at the `usual` inputs, and so depends on no other.
    """

    def __init__(self, solver: Solver, usual: Floats) -> None:
        self._program, self._far = solver.program, solver.far
        tableau = build_tableau(solver.task.scaled, None, 0.0, sparse=False, merge=False)
        self._tableau, self._starts = Bundle(tableau), Starts.blank(1, tableau.basic.copy(), 0)
        self._solve(usual[None], np.empty(0, dtype=np.int64), remember=True)

    def __call__(self, inputs: Floats, columns: Ints) -> tuple[Solutions, Floats]:
        """The solutions, and the derivatives (B, 1 + k, inputs) of their value and k `columns`.

        Where the kernel alone cannot vouch for a solve it is not OPTIMAL, and has derivatives of 0.
        """
        return self._solve(inputs, np.append(VALUE, columns), remember=False)

    def _solve(self, inputs: Floats, outputs: Ints, *, remember: bool) -> tuple[Solutions, Floats]:
        (count, width), inputs = inputs.shape, np.ascontiguousarray(inputs)
        if width != self._program.inputs:  # The kernel would read past the end of a row.
            raise ValueError(f"A program of {self._program.inputs} inputs was given {width}.")
        answers = np.full((count, 1 + width + self._program.columns), np.nan)
        jacobians, statuses = np.zeros((count, len(outputs), width)), np.empty(count, np.int64)
        start = np.zeros(1, np.int64), self._starts.basic, self._starts.items, remember
        results = answers, jacobians, statuses
        differentiate_batch(self._tableau, inputs, np.empty((1, 1, 1)), *start, outputs, *results)
        columns = answers[:, 1 + width :]
        if self._far.any:
            statuses[(statuses == OPTIMAL) & self._far.passed(inputs, columns).any(axis=1)] = FAILED
            jacobians[statuses != OPTIMAL] = 0.0
        return Solutions(statuses, answers[:, : 1 + width], columns, not statuses.any()), jacobians


@functools.cache
def load_derivatives() -> None:
    """Compiles or loads the kernel, so that no time budget pays for it."""
    builder = Builder(0)
    builder.columns(1, 0.0)
    solver = Solver(builder.build(), np.empty(0))
    with announcing("the LP kernel's derivatives"):
        Differentiator(solver, np.empty(0))
