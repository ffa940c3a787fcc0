"""Explaining an infeasible or unbounded stage in the user's own terms."""

from dataclasses import replace

import numpy as np

from sddpgym.model import CompiledStage, Floats, InfeasibleError, Problem, Terms, UnboundedError
from sddpgym.model.elastic import broken_rows
from sddpgym.model.sizes import HAIR
from sddpgym.solver.kernel.tableau import INFEASIBLE
from sddpgym.solver.loops import totals
from sddpgym.solver.solver import Solver


def infeasible(problem: Problem, t: int, inputs: Floats, cause: str = "") -> InfeasibleError:
    """The error for stage t, with no feasible move at `inputs`. Its `cause` may be known."""
    stage = problem.stages[t]
    conflict = _conflict(stage, inputs)
    listed = "".join(f"\n  {stage.constraint_names[k]}" for k in conflict)
    terms = stage.program.constraints
    involved = np.zeros(stage.program.columns + 1, dtype=bool)
    involved[terms.column[np.isin(stage.origin[terms.row], conflict)]] = True
    limited = involved[:-1] & (np.isfinite(stage.program.lower) | np.isfinite(stage.program.upper))
    names = [name for name, where in stage.named.slices.items() if limited[where].any()]
    if names:
        listed += f"\n  the bounds of {', '.join(names)}"
    found = f"Stage {t} is infeasible {_situation(problem, inputs)}. These cannot all hold:{listed}"
    remedy = "Widen a bound, or add a variable that takes up the difference at a cost."
    return InfeasibleError(f"{cause} {found}" if cause else f"{found}\n{remedy}")


def dead_end(problem: Problem, suspects: dict[int, Floats]) -> InfeasibleError:
    """The error for a problem in which no policy avoids an infeasible stage.

    `suspects` has, by stage, inputs at which training met trouble. The latest is the cause.
    """
    for t in sorted(suspects, reverse=True):
        solver = Solver(problem.stages[t].program, np.abs(suspects[t]), engine="highs")
        if solver.solve(suspects[t][None].copy()).statuses[0] == INFEASIBLE:
            cause = infeasible(problem, t, suspects[t])
            return InfeasibleError(f"No earlier decisions keep every stage feasible. {cause}")
    return InfeasibleError(
        "A unit of state is worth more than the highest penalty that training tries, so the "
        "problem is infeasible or nearly so. If it is not, give a larger lipschitz=."
    )


def unbounded(problem: Problem, t: int, inputs: Floats) -> UnboundedError:
    """The error for stage t, whose objective has no limit at `inputs`."""
    stage = problem.stages[t]
    open_ended = np.isinf(stage.program.lower) | np.isinf(stage.program.upper)
    names = [name for name, where in stage.named.slices.items() if open_ended[where].any()]
    return UnboundedError(
        f"Stage {t} is unbounded {_situation(problem, inputs)}: the objective can be improved "
        f"without limit. Check its signs, or bound one of: {', '.join(names)}."
    )


def beyond_rounding(
    stage: CompiledStage, row_sizes: Floats, inputs: Floats, columns: Floats, misses: Floats
) -> Floats:
    """The violation in each of a batch of solutions, less any row's that is only a hair.

    Args:
        columns: The stage's own, (B, n).
        misses: Those that `soften` added.
    """
    terms, rows = stage.program.constraints, broken_rows(stage)
    absolute = replace(terms, weight=np.abs(terms.weight))
    sizes = totals(absolute, stage.program.rows, np.abs(columns), np.abs(inputs))
    return np.asarray((misses * (misses > HAIR * (sizes + 1e-3 * row_sizes)[:, rows])).sum(axis=1))


def _situation(problem: Problem, inputs: Floats) -> str:
    state, observed = np.split(inputs, [problem.states.size])
    return (
        f"from the state {problem.states.describe(state)} "
        f"with the observation {problem.uncertain.describe(observed)}"
    )


def _conflict(stage: CompiledStage, inputs: Floats) -> list[int]:
    """Constraints that are infeasible together, and feasible without any one of them."""
    terms = stage.program.constraints
    dropped: list[int] = []
    for k in range(len(stage.constraint_names)):
        rest = terms[~np.isin(stage.origin[terms.row], [*dropped, k])]
        program = replace(stage.program, constraints=rest, objective=Terms.join([]))
        if not Solver(program, np.abs(inputs), engine="highs").solve(inputs[None]).all_optimal:
            dropped.append(k)
    return [k for k in range(len(stage.constraint_names)) if k not in dropped]
