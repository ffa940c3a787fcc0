"""The sparse kernel's entry: one call loads, solves, checks and reports a batch of programs."""

from typing import Any

from sddpgym.model import Floats, Ints
from sddpgym.solver.compilation import cached_njit
from sddpgym.solver.kernel.batch import digest, load_inputs, report, store
from sddpgym.solver.kernel.check import is_infeasible, is_optimal
from sddpgym.solver.kernel.slots import fill_slots, no_point_helps
from sddpgym.solver.kernel.sparse.factorise import factorise
from sddpgym.solver.kernel.sparse.factors import Factors
from sddpgym.solver.kernel.sparse.simplex import optimise, price
from sddpgym.solver.kernel.tableau import (
    FAILED,
    FEASIBLE,
    INFEASIBLE,
    NONE,
    OPTIMAL,
    OPTIONS,
    ZERO,
    Index,
    Tableau,
    inlined,
    vectorised,
)

# A solve's attempts alternate between perturbed costs and the true ones. Each goes on from where
# the last one ended, but SCRATCH starts from the slacks. The last is for tiny inputs.
ATTEMPTS, SCRATCH = 7, 4


@vectorised
def restart(
    lp: Tableau, lu: Factors, pools: Floats, pool_of: Ints, count: int, basic: Index, items: Ints
) -> None:
    """Starts from the given basis and slots, with no trace of any earlier solve."""
    slots = lp.slot_line.shape[1]
    for group in range(len(pool_of)):
        fill_slots(lp, group, pools[pool_of[group]], count, items[group * slots :])
    for j in range(len(lp.value)):
        lp.cost[j], lp.direction[j], lu.weights[j] = lp.costs[0, j], 0.0, 1.0
    for place in range(len(basic)):
        lp.basic[place] = basic[place]
    factorise(lp, lu)


@inlined
def solve_checked(lp: Tableau, lu: Factors, pools: Floats, pool_of: Ints, count: int) -> int:
    """Solves until an answer passes its check against the true costs."""
    rows = len(lp.basic)
    for attempt in range(ATTEMPTS):
        for row in range(rows if attempt == SCRATCH else 0):
            lp.basic[row] = len(lp.value) - rows + row
            lu.weights[lp.basic[row]] = 1.0
        if attempt > 1:
            factorise(lp, lu)
        last = attempt == ATTEMPTS - 1
        give, rough = ZERO if last else FEASIBLE / 2, attempt % 2 == 0 and not last
        status = optimise(lp, lu, pools, pool_of, count, give, rough)
        # Under perturbed costs the points were scanned at other duals than those to be checked.
        if status == OPTIMAL and not rough:
            price(lp, lu)
            if is_optimal(lp):
                return OPTIMAL
        elif status == INFEASIBLE and is_infeasible(lp):
            proved = True
            for group in range(len(pool_of)):
                proved &= no_point_helps(lp, group, pools[pool_of[group]], count)
            if proved:
                return INFEASIBLE
    return FAILED


def _entry(sources: str) -> Any:
    def solve_batch(
        lp: Tableau,
        lu: Factors,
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
        """As the dense kernel's, but each solve's row of `pool_of` has a pool for each group."""
        if len(sources) == 0:
            return 0
        unsolved = 0
        for b in range(len(inputs)):
            start = start_of[b]
            row, anew = lane if start == NONE else start, start != NONE or b == 0
            basic, held = (bases[row], items[row]) if anew else (lp.basic, lp.slot_item)
            load_inputs(lp, inputs[b])
            restart(lp, lu, pools, pool_of[b], count, basic, held)
            statuses[b] = solve_checked(lp, lu, pools, pool_of[b], count)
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


solve_batch = _entry(digest("**/*.py"))
