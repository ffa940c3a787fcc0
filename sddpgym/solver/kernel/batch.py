"""The kernel's entry: one call loads, solves, checks and reports a batch of programs."""

import hashlib
from pathlib import Path
from typing import Any

from sddpgym.model import Floats, Ints
from sddpgym.solver.compilation import cached_njit
from sddpgym.solver.kernel.basis import price
from sddpgym.solver.kernel.check import SIGN, is_infeasible, is_optimal
from sddpgym.solver.kernel.inverse import invert
from sddpgym.solver.kernel.merit import choose_blocks, span_all_blocks, spent, write_members
from sddpgym.solver.kernel.simplex import optimise
from sddpgym.solver.kernel.slots import close_empty_slots, fill_slots, no_point_helps
from sddpgym.solver.kernel.tableau import (
    FAILED,
    FEASIBLE,
    INFEASIBLE,
    NO_SLOTS,
    NONE,
    OPTIMAL,
    OPTIONS,
    PRICED,
    UPDATES,
    ZERO,
    Index,
    Tableau,
    compiled,
    inlined,
    signed,
    vectorised,
)

# Rounding builds up in the inverse with each update, so it is rebuilt after so many, and so many
# more for each row.
REFRESH, REFRESH_A_ROW = 100, 10


@vectorised
def load_inputs(lp: Tableau, inputs: Floats) -> None:
    for v in range(len(lp.varying)):
        number = lp.varying_base[v]
        for k in range(lp.term_start[v], lp.term_start[v + 1]):
            number += lp.term_weight[k] * inputs[lp.term_input[k]]
        lp.data[lp.varying[v]] = number
    for j in range(len(lp.value)):
        lp.lower[j] = lp.given_lower[j]
    for j in range(len(lp.value)):
        lp.upper[j] = lp.given_upper[j]


@compiled
def restart(lp: Tableau, planes: Floats, count: int, basic: Index, items: Ints) -> None:
    """Starts from the given basis and slots, with no trace of any earlier solve."""
    fill_slots(lp, 0, planes, count, items)
    close_empty_slots(lp)
    orders = lp.orders
    for order in range(len(orders.row)):
        block = items[len(lp.slot_item) + order]
        orders.block[order] = min(max(block, orders.first[order]), orders.first[order + 1] - 1)
    for j in range(len(lp.value)):
        lp.direction[j] = 0.0
    invert(lp, basic)


@compiled
def store(lp: Tableau, basic: Index, items: Ints) -> None:
    for i in range(len(basic)):
        basic[i] = lp.basic[i]
    for k in range(len(items)):
        items[k] = lp.items[k]


@compiled
def solve_checked(lp: Tableau, planes: Floats, count: int, for_a_start: bool) -> int:
    """Solves until an answer passes its check: as is, with a fresh inverse, then from scratch.

    The last attempt is for a tiny input, which the simplex takes for 0 and the check does not.
    """
    for attempt in range(4):
        if attempt:
            invert(lp, lp.basic[: len(lp.basic) if attempt != 2 else 0])
        status = optimise(lp, planes, count, FEASIBLE / 2 if attempt < 3 else ZERO)
        if for_a_start:
            return OPTIMAL
        if status == OPTIMAL:
            price(lp)
            if is_optimal(lp):
                return OPTIMAL
        if status == INFEASIBLE:
            span_all_blocks(lp)
            if is_infeasible(lp) and no_point_helps(lp, 0, planes, count):
                return INFEASIBLE
    invert(lp, lp.basic[:0])
    return FAILED


@inlined
def is_solved(lp: Tableau) -> bool:
    """Whether the last objective's solution passes the check of this one too, as it mostly does."""
    choose_blocks(lp, 1.0)
    price(lp)
    return lp.slot_kind == NO_SLOTS and is_optimal(lp)


@vectorised
def solve_levels(lp: Tableau, planes: Floats, count: int) -> int:
    """Minimises each objective in turn over the minimisers of those before it.

    One objective alone leaves most columns tied, among which the simplex would wander. So level -1
    minimises a blend of all, only to find a basis from which the real levels have little to do.
    """
    for level in range(-1 if len(lp.costs) > 1 else 0, len(lp.costs)):
        for order in range(len(lp.orders.row) if level <= 0 else 0):
            lp.orders.held[order] = 0
        for j in range(len(lp.value) if level > 0 else 0):
            if lp.direction[j] != 0.0 and abs(lp.reduced[j]) > SIGN:
                lp.lower[j] = lp.upper[j] = lp.value[j]
                if lp.orders.of_column[j] != NONE:
                    lp.orders.held[lp.orders.of_column[j]] = 1
        lp.orders.weight[0] = level < 0 or level == len(lp.costs) - 1
        for j in range(len(lp.value)):
            lp.cost[j] = lp.costs[max(level, 0), j]
        for later in range(1, len(lp.costs) if level < 0 else 1):
            for j in range(len(lp.value)):
                lp.cost[j] = lp.blend * lp.cost[j] + lp.costs[later, j]
        if lp.costs_vary:
            lp.counters[PRICED] = 0
        if level >= 0 and len(lp.costs) > 1 and is_solved(lp):
            continue
        status = solve_checked(lp, planes, count, level < 0)
        if status != OPTIMAL:
            return FAILED if level else status
    return OPTIMAL


@inlined
def sensitivity(lp: Tableau, where: int) -> float:
    """The optimal value's derivative by data[where], for a program with one objective."""
    columns, rows = len(lp.value), len(lp.basic)
    if where < columns:
        return float(lp.value[where])
    where -= lp.costs.size + len(lp.offsets)
    if where < 0:
        return 1.0
    if where < columns:
        return max(float(lp.reduced[where]), 0.0)
    if where < 2 * columns:
        return min(float(lp.reduced[where - columns]), 0.0)
    where -= 2 * columns
    if where < rows:
        return float(lp.dual[where])
    return float(-lp.dual[lp.entry_row[where - rows]] * lp.value[lp.entry_column[where - rows]])


@compiled
def report(lp: Tableau, answer: Floats, inputs: int) -> None:
    """Writes the value, its gradient by the inputs, and the columns, in the user's units."""
    total = lp.offsets[len(lp.offsets) - 1]
    for j in range(len(lp.value) - len(lp.basic)):
        total += lp.cost[j] * lp.value[j]
    for order in range(len(lp.orders.row)):
        total += spent(lp, order)
    answer[0] = total * lp.objective_scale
    gradient, columns = answer[1:], answer[1 + inputs :]
    for k in range(inputs):
        gradient[k] = 0.0
    for v in range(len(lp.varying)):
        rate = sensitivity(lp, signed(lp.varying[v])) * lp.objective_scale
        for k in range(lp.term_start[v], lp.term_start[v + 1]):
            gradient[lp.term_input[k]] += rate * lp.term_weight[k]
    for j in range(min(len(columns), len(lp.program_column))):
        if lp.program_column[j] < len(columns):
            columns[lp.program_column[j]] = lp.value[j] * lp.column_scale[j]
    write_members(lp, columns)


def _entry(sources: str) -> Any:
    # numba renews its cache when the cached function's own file or closure changes, but does not
    # look at the functions that it calls. So the closure holds a digest of all the kernel's files.
    def solve_batch(
        lp: Tableau,
        inputs: Floats,
        pools: Floats,
        count: int,
        pool_of: Ints,
        start_of: Ints,
        lane: int,
        bases: Index,
        items: Ints,
        remember: bool,
        answers: Floats,
        statuses: Ints,
    ) -> int:
        """Solves the program at each row of `inputs`, and returns how many were not optimal.

        The arguments are those of a `Batch`, with the first `count` planes of each pool in use,
        and those of its `Starts`.
        """
        if len(sources) == 0:
            return 0
        unsolved = 0
        for b in range(len(inputs)):
            planes, start = pools[pool_of[b]], start_of[b]
            load_inputs(lp, inputs[b])
            if start != NONE or b == 0:
                row = lane if start == NONE else start
                restart(lp, planes, count, bases[row], items[row])
            elif pool_of[b] != pool_of[b - 1]:
                restart(lp, planes, count, lp.basic, lp.items)
            elif lp.matrix_varies or lp.counters[UPDATES] > REFRESH + REFRESH_A_ROW * len(lp.basic):
                invert(lp, lp.basic)
            statuses[b] = solve_levels(lp, planes, count)
            if statuses[b] != OPTIMAL:
                unsolved += 1
                continue
            report(lp, answers[b], inputs.shape[1])
            if remember and start != NONE:
                store(lp, bases[start], items[start])
        if remember and len(inputs):
            store(lp, bases[lane], items[lane])
        return unsolved

    return cached_njit(**OPTIONS)(solve_batch)


def digest(pattern: str) -> str:
    files = sorted(Path(__file__).parent.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


solve_batch = _entry(digest("*.py"))
