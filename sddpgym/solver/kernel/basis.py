"""The basis: its explicit inverse, and the primal and dual values that follow from it."""

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver.kernel.tableau import (
    NONE,
    PIVOT,
    PRICED,
    UPDATES,
    WRONG_SIGN,
    ZERO,
    Index,
    Tableau,
    compiled,
    inlined,
    signed,
)


@inlined
def solve_column(lp: Tableau, column: int) -> None:
    """pivot_column = B⁻¹ A[:, column]."""
    rows = len(lp.basic)
    for i in range(rows):
        lp.pivot_column[i] = 0.0
    for k in range(lp.column_start[column], lp.column_start[column + 1]):
        entry = lp.column_entry[k]
        row, coefficient = lp.entry_row[entry], lp.entries[entry]
        for i in range(rows):
            lp.pivot_column[i] += lp.inverse[i, row] * coefficient


@inlined
def exchange(lp: Tableau, row: int, entering: int) -> None:
    """Makes `entering`, whose solved column is in `pivot_column`, basic in `row`."""
    rows = len(lp.basic)
    scale = 1.0 / lp.pivot_column[row]
    for k in range(rows):
        lp.row_work[k] = lp.inverse[row, k] * scale
    for i in range(rows):
        factor = lp.pivot_column[i]
        if abs(factor) > ZERO:
            for k in range(rows):
                lp.inverse[i, k] -= factor * lp.row_work[k]
    for k in range(rows):
        lp.inverse[row, k] = lp.row_work[k]
    lp.position[lp.basic[row]] = NONE
    lp.basic[row] = entering
    lp.position[entering] = row
    lp.direction[entering] = 0.0


@compiled
def invert(lp: Tableau, wanted: Index) -> None:
    """Rebuilds the inverse for the columns `wanted`. A slack stands in for any dependent one.

    The columns whose entries never change go in first, and where there is room that much of the
    work is kept: steps of an environment all start from one basis.
    """
    rows, count = len(lp.basic), len(wanted)
    first_slack = len(lp.value) - rows
    columns, taken = lp.candidates, lp.ratios
    known = count == len(lp.kept_wanted) > 0
    for k in range(count):
        columns[k] = wanted[k]
        known = known and wanted[k] == lp.kept_wanted[k]
    for j in range(len(lp.value)):
        lp.position[j] = NONE
    for i in range(rows):
        taken[i] = 0.0
        lp.basic[i] = lp.kept_basic[i] if known else first_slack + i
        lp.position[lp.basic[i]] = i
        if known:
            copy(lp.kept_inverse[i], lp.inverse[i])
        else:
            for k in range(rows):
                lp.inverse[i, k] = 0.0
            lp.inverse[i, i] = 1.0
    for k in range(count):
        if lp.position[columns[k]] != NONE:
            taken[lp.position[columns[k]]] = 1.0
    for varying in range(int(known), 2):
        if varying and not known and count == len(lp.kept_wanted):
            for i in range(count):
                lp.kept_wanted[i], lp.kept_basic[i] = columns[i], lp.basic[i]
                copy(lp.inverse[i], lp.kept_inverse[i])
        for k in range(count):
            column = signed(columns[k])
            if column < first_slack and lp.column_varies[column] == varying:
                bring_in(lp, column, taken)
    lp.counters[UPDATES] = 0
    lp.counters[PRICED] = 0


@inlined
def copy(source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@inlined
def bring_in(lp: Tableau, column: int, taken: Floats) -> None:
    """Makes a column basic in the row, not yet `taken`, where it has the largest pivot."""
    solve_column(lp, column)
    row, largest = NONE, PIVOT
    for i in range(len(lp.basic)):
        if taken[i] == 0.0 and abs(lp.pivot_column[i]) > largest:
            row, largest = i, abs(lp.pivot_column[i])
    if row != NONE:
        exchange(lp, row, column)
        taken[row] = 1.0


@compiled
def price(lp: Tableau) -> None:
    """dual = cost_B B⁻¹ and reduced = cost - dual A, both from scratch."""
    rows = len(lp.basic)
    for k in range(rows):
        lp.dual[k] = 0.0
    for i in range(rows):
        cost = lp.cost[lp.basic[i]]
        if cost != 0.0:
            for k in range(rows):
                lp.dual[k] += cost * lp.inverse[i, k]
    reduce_costs(lp)


@inlined
def reduce_costs(lp: Tableau) -> None:
    for j in range(len(lp.cost)):
        lp.reduced[j] = lp.cost[j]
    for i in range(len(lp.basic)):
        dual = lp.dual[i]
        if dual != 0.0:
            for k in range(lp.row_start[i], lp.row_start[i + 1]):
                lp.reduced[lp.entry_column[k]] -= dual * lp.entries[k]
    lp.counters[PRICED] = 1


@compiled
def place_nonbasic(lp: Tableau) -> bool:
    """Puts each non-basic column at the bound that its reduced cost asks for.

    Returns False if one of those bounds is infinite, so that the basis is not dual feasible.
    """
    wrong = 0
    for j in range(len(lp.value)):
        lower, upper, reduced = lp.lower[j], lp.upper[j], lp.reduced[j]
        nonbasic = lp.position[j] == NONE
        has_lower, has_upper = lower > -np.inf, upper < np.inf
        falls, rises = reduced > WRONG_SIGN, reduced < -WRONG_SIGN
        wrong += nonbasic & ((falls & ~has_lower) | (rises & ~has_upper))
        at_upper = has_upper & (rises | ~has_lower | (~falls & (lp.direction[j] < 0.0)))
        bound = upper if at_upper else (lower if has_lower else 0.0)
        direction = -1.0 if at_upper else 1.0
        lp.value[j] = bound if nonbasic else 0.0
        lp.direction[j] = direction if nonbasic & (lower < upper) else 0.0
    return wrong == 0


@inlined
def row_activity(lp: Tableau, row: int) -> float:
    total = 0.0
    for k in range(lp.row_start[row], lp.row_start[row + 1]):
        total += lp.entries[k] * lp.value[lp.entry_column[k]]
    return total


@inlined
def shift_basic(lp: Tableau) -> None:
    """Adds B⁻¹ row_work to the basic values."""
    rows = len(lp.basic)
    for i in range(rows):
        total = 0.0
        for k in range(rows):
            total += lp.inverse[i, k] * lp.row_work[k]
        lp.value[lp.basic[i]] += total


@compiled
def balance(lp: Tableau, constants: float) -> None:
    """Moves the basic values so that A z = constants · rhs."""
    for i in range(len(lp.basic)):
        lp.row_work[i] = constants * lp.rhs[i] - row_activity(lp, i)
    shift_basic(lp)
