"""Where a stage's uncertain values sit, which decides how their worst case can be found.

A stage's value is convex in a right-hand side or a coefficient of the starting state, so the worst
case is an extreme point. It is concave in a cost, so the worst case is part of the stage's program.
"""

from dataclasses import dataclass

import numpy as np

from sddpgym.model import ONE, CompiledStage, Flags, Ints, Problem
from sddpgym.model.compiled import places
from sddpgym.training.cut_trainer import Job
from sddpgym.uncertainty import Lattice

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
    """Each stage's placement, or a refusal where no exact worst case is within reach."""
    if problem.looks_back:
        raise ValueError(
            f"{method} moves each stage's values on their own, but this problem has a commitment "
            "or uses the previous stage's values. Use sddpgym.DDRSDDP, or sddpgym.SDDP with a risk."
        )
    if problem.has_integers:
        raise ValueError(
            f"{method} needs convex stages, but this problem has integer decisions, so its worst "
            f"case need be no extreme point. Use {AMONG_SAMPLES}."
        )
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


def independent_samples(job: Job, method: str) -> Lattice:
    """Each stage's samples and their masses."""
    if job.source.is_markov:
        raise ValueError(
            f"{method} takes the stages as independent, which a MarkovChain's are not. Use "
            f"{AMONG_SAMPLES}."
        )
    return job.source.lattice()


def is_decided(stage: CompiledStage, columns: Ints) -> Flags:
    """Which of `columns` are decisions, as against the starting state and the constant."""
    return (columns != ONE) & (stage.program.pinned[columns] == ONE)


def is_moving(stage: CompiledStage, inputs: Ints) -> Flags:
    """Which of `inputs` are uncertain values whose bounds leave them room."""
    free = stage.uncertain_lower < stage.uncertain_upper
    return np.concatenate([np.zeros(stage.state_size, dtype=bool), free, [False]])[inputs]


def named(problem: Problem, entries: Flags) -> str:
    """The uncertain vectors that hold `entries`, for a message."""
    names = [repr(name) for name, where in problem.uncertain.slices.items() if entries[where].any()]
    return ", ".join(names)
