"""How an optimum's value and columns move with the inputs, for as long as its basis stays."""

from typing import Any

from sddpgym.model import Floats, Ints
from sddpgym.solver.compilation import cached_njit
from sddpgym.solver.kernel.batch import digest, solve_batch
from sddpgym.solver.kernel.tableau import NONE, OPTIMAL, OPTIONS, Index, Tableau, compiled, signed

VALUE = -1
"""Stands for the last objective, where a column's number is expected."""


@compiled
def rate(lp: Tableau, output: int, duals: Floats, where: int) -> float:
    """The derivative by data[where] of a column, or of the VALUE, whose multipliers are `duals`."""
    columns, levels, rows = len(lp.value), len(lp.offsets), len(lp.basic)
    if where < levels * columns:
        last = where - (levels - 1) * columns
        return float(lp.value[last]) if output == VALUE and last >= 0 else 0.0
    where -= levels * columns
    if where < levels:
        return 1.0 if output == VALUE and where == levels - 1 else 0.0
    where -= levels
    if where < columns:  # Only a pinned column's bounds vary, and they do so together.
        reduced = float(lp.cost[where]) if output == VALUE else 1.0 * (where == output)
        for k in range(lp.column_start[where], lp.column_start[where + 1]):
            entry = lp.column_entry[k]
            reduced -= duals[lp.entry_row[entry]] * lp.entries[entry]
        return reduced
    where -= 2 * columns
    if where < 0:
        return 0.0
    if where < rows:
        return float(duals[where])
    return float(-duals[lp.entry_row[where - rows]] * lp.value[lp.entry_column[where - rows]])


@compiled
def differentiate(lp: Tableau, output: int, gradient: Floats) -> None:
    """Adds the gradient by the inputs of a column, or of the VALUE, in the user's units.

    A basic column's multipliers are its row of the inverse. Any other is held at a bound.
    """
    row = NONE if output == VALUE else lp.position[output]
    for i in range(len(lp.basic)):
        held = lp.dual[i] if output == VALUE else 0.0
        lp.row_work[i] = held if row == NONE else lp.inverse.entries[row, i]
    scale = lp.objective_scale if output == VALUE else lp.column_scale[output]
    for v in range(len(lp.varying)):
        own = scale * rate(lp, output, lp.row_work, signed(lp.varying[v]))
        for k in range(lp.term_start[v], lp.term_start[v + 1]):
            gradient[lp.term_input[k]] += own * lp.term_weight[k]


def _entry(sources: str) -> Any:
    # As for `solve_batch`, the closure's digest renews the cache when any of the kernel changes.
    def differentiate_batch(
        lp: Tableau,
        inputs: Floats,
        no_pools: Floats,
        first: Ints,
        bases: Index,
        items: Ints,
        remember: bool,
        outputs: Ints,
        answers: Floats,
        jacobians: Floats,
        statuses: Ints,
    ) -> None:
        """Solves a program without slots from the `first` basis, and differentiates `outputs`."""
        for b in range(len(inputs) if len(sources) else 0):
            row, answer, status = inputs[b : b + 1], answers[b : b + 1], statuses[b : b + 1]
            solve_batch(
                lp, row, no_pools, 0, first, first, 0, bases, items, remember, answer, status
            )
            for k in range(len(outputs) if statuses[b] == OPTIMAL else 0):
                differentiate(lp, outputs[k], jacobians[b, k])

    return cached_njit(**OPTIONS)(differentiate_batch)


differentiate_batch = _entry(digest("*.py"))
