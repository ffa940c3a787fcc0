"""Where a stage's uncertain values sit, which decides how their worst case can be found.

A stage's value is convex in a right-hand side or a coefficient of the starting state, so the worst
case is an extreme point. It is concave in a cost, so the worst case is part of the stage's program.
"""

from dataclasses import dataclass

import numpy as np

from sddpgym.model import ONE, CompiledStage, Flags, Ints, Problem
from sddpgym.model.compiled import places

AMONG_SAMPLES = (
    "sddpgym.SDDP(risk=sddpgym.Wasserstein(radius)) or sddpgym.SDDP(risk=sddpgym.WorstCase()), "
    "which move mass only among the samples"
)


@dataclass(frozen=True)
class Placement:
    """Which of a stage's uncertain values that are free to move sit where."""

    costs: Flags
    """In the cost of a decision."""
    constraints: Flags
    """In a right-hand side, or a constraint's coefficient of the starting state."""
    used: Flags
    """In either, or in a part of the objective that no decision changes."""


def placements(problem: Problem, method: str) -> list[Placement]:
    """Each stage's placement, or a refusal where no worst case is within reach."""
    if problem.has_integers:
        raise ValueError(
            f"{method} needs convex stages, but this problem has integer decisions, so its worst "
            f"case need be no extreme point. Use {AMONG_SAMPLES}."
        )
    if problem.needs_two_stages:
        return _with_commitments(problem, method)
    nothing = np.zeros(problem.uncertain.size, dtype=bool)
    found = [Placement(nothing, nothing, nothing)]
    for t, stage in enumerate(problem.stages[1:], 1):
        free = stage.uncertain_lower < stage.uncertain_upper
        in_costs, in_rows, coefficients = (where & free for where in places(stage))
        if coefficients.any():
            raise ValueError(
                f"{method} does not apply: at stage {t}, {named(problem, coefficients)} multiplies "
                "a decision in a constraint, so its worst case need be no extreme point. Use "
                f"{AMONG_SAMPLES}."
            )
        if (in_costs & in_rows).any():
            raise ValueError(
                f"{method} does not apply: at stage {t}, {named(problem, in_costs & in_rows)} sits "
                "both in the costs and in the constraints, so the stage is neither convex nor "
                f"concave in it. Use {AMONG_SAMPLES}."
            )
        priced = np.isin(stage.state_size + np.arange(len(free)), stage.program.objective.input)
        found.append(Placement(in_costs, in_rows, priced & free | in_rows))
    return found


def _with_commitments(problem: Problem, method: str) -> list[Placement]:
    """Only the values in which every stage is convex move. Prices stay at their samples."""
    held, lags = np.zeros(problem.uncertain.size, dtype=bool), np.flatnonzero(problem.lagged != ONE)
    nothing, free, in_rows = held.copy(), [], []
    for stage in problem.stages[1:]:
        free.append(stage.uncertain_lower < stage.uncertain_upper)
        where = places(stage)
        held |= (where.costs | where.coefficients) & free[-1]
        in_rows.append(where.sides)
        for terms in (stage.program.objective, stage.program.constraints):
            held[problem.lagged[np.intersect1d(lags, terms.input[terms.column != ONE])]] = True
    moving = np.array([nothing, *(np.array(in_rows) & free & ~held if free else ())])
    if not moving.any() and (held := held & np.any(free, axis=0)).any():
        raise ValueError(
            f"With commitments or a lagged price, {method} moves only the values that sit in "
            f"right-hand sides alone, but {named(problem, held)} multiplies a decision. Use "
            f"{AMONG_SAMPLES}."
        )
    return [Placement(nothing, each, each) for each in moving]


def only_settled(problem: Problem, t: int) -> Flags:
    """The values of stage t that bear neither on its new commitments nor on the next stage."""
    terms, inputs = problem.stages[t].program.constraints, np.arange(problem.uncertain.size)
    if t < problem.horizon - 1:
        committing = terms.input[problem.commitment_part(t)[0][terms.row]] - problem.states.size
        return ~np.isin(inputs, np.append(committing, problem.lagged))
    return np.ones(len(inputs), dtype=bool)


def sits_in_costs(problem: Problem, placed: list[Placement], method: str) -> bool:
    """Whether the uncertainty is in the costs. Refuses it if it is in the constraints as well."""
    costs = np.any([each.costs for each in placed], axis=0)
    constraints = np.any([each.constraints for each in placed], axis=0)
    if costs.any() and constraints.any():
        raise ValueError(
            f"{method} needs the uncertainty either in the costs or in the constraints, but "
            f"{named(problem, costs)} sits in the costs and {named(problem, constraints)} in the "
            f"constraints. Make one of them certain with lower == upper, or use {AMONG_SAMPLES}."
        )
    return bool(costs.any())


def is_decided(stage: CompiledStage, columns: Ints) -> Flags:
    """Which of `columns` are decisions, as against the starting state and the constant."""
    return (columns != ONE) & (stage.program.pinned[columns] == ONE)


def is_moving(stage: CompiledStage, inputs: Ints) -> Flags:
    """Which of `inputs` are uncertain values whose bounds leave them room."""
    free = stage.uncertain_lower < stage.uncertain_upper
    return np.concatenate([np.zeros(stage.state_size, dtype=bool), free, [False]])[inputs]


def named(problem: Problem, entries: Flags) -> str:
    """The uncertain vectors that hold `entries`, for a message."""
    return ", ".join(map(repr, vectors(problem, entries)))


def vectors(problem: Problem, entries: Flags) -> list[str]:
    return [name for name, where in problem.uncertain.slices.items() if entries[where].any()]
