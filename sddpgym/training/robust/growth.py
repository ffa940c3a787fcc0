"""How fast the cost grows as a value without a bound runs off (Zhang and Sun 2022, equation 25)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sddpgym.model import ONE, Builder, Flags, Floats, Problem, Program, Terms
from sddpgym.solver import INFEASIBLE, Solver
from sddpgym.training.rewriting import Draft
from sddpgym.training.robust.placement import AMONG_SAMPLES, named
from sddpgym.training.robust.recession import (
    for_state_steps,
    for_value_steps,
    inputs_of,
    lags_as_states,
    linear,
    multipliers,
    unit_steps,
)

NO_GROWTH = "growth is for uncertain constraints, but here the costs are uncertain. Leave it out."
SCALED = "an uncertain value multiplies the state"
CURVED = "it meets a function that is not piecewise linear (under a square there is no limit)"


@dataclass(frozen=True)
class Rays:
    """The unit steps along which a stage's values can run off."""

    steps: Floats
    """Those, (R, p), that cost a fixed rate."""
    rates: Floats
    scaling: Floats
    """Those whose rate depends on the state, which they multiply."""

    @property
    def growth(self) -> float:
        return float(self.rates.max(initial=0.0))


class UnknownGrowth(ValueError):
    """No fixed rate follows from the stages."""

    def __init__(
        self, method: str, problem: Problem, t: int, steps: Floats, why: str = SCALED
    ) -> None:
        super().__init__(
            f"{method} cannot derive how fast the cost grows with {_named(problem, steps)}, which "
            f"lacks a bound at stage {t}, because {why}. Declare lower= and upper=, or pass "
            "growth=, the most that one more unit costs far out."
        )


def rays(problem: Problem, sides: Sequence[Flags], growth: float | None, method: str) -> list[Rays]:
    """Each stage's rays among its `sides` (2p,), at the user's rate or else at derived ones."""
    found, problem = [], lags_as_states(problem)
    for t, stage in enumerate(problem.stages):
        endless = np.isinf(np.append(stage.uncertain_lower, stage.uncertain_upper))
        steps = unit_steps(problem.uncertain.size)[sides[t] & endless]
        if growth is not None or not len(steps):
            found.append(Rays(steps, np.full(len(steps), growth or 0.0), steps[:0]))
            continue
        if any(multipliers(problem.stages[later]).any() for later in _reached(problem, t)):
            raise UnknownGrowth(method, problem, t, steps)
        scaling = steps @ multipliers(stage).any(axis=0) != 0
        if scaling.any() and _recession(problem, t).cones:
            raise UnknownGrowth(method, problem, t, steps[scaling])
        fixed = steps[~scaling]
        found.append(Rays(fixed, _rates(problem, t, fixed, method), steps[scaling]))
    return found


def cap_rates(draft: Draft, problem: Problem, t: int, steps: Floats, factor: float) -> None:
    """Admits only starting states at which no step costs more than `factor` times the price.

    This is Corollary 3 of Gao, Arora and Huang for coefficients of the state. Each step gets a
    copy of the recession program, whose cost is a constraint.
    """
    stage, builder, program = draft.stage, draft.builder, _recession(lags_as_states(problem), t)
    shared = np.full(program.columns, ONE)
    shared[stage.start] = draft.columns[stage.start]
    for constants in inputs_of(stage, 0.0, steps):
        placed = builder.include(
            replace(program, objective=Terms.join([])),
            inputs=np.full(program.inputs, ONE),
            constants=constants,
            shared=shared,
        )
        row, costs = builder.rows(1, equality=False), program.objective
        builder.add(
            row, np.append(placed.columns, ONE)[costs.column], costs.coefficients(constants)
        )
        builder.add(row, draft.start, -factor)


def _reached(problem: Problem, t: int) -> range:
    """The stages after t that a step reaches, up to the first bounded state."""
    last = t
    for stage in problem.stages[t:-1]:
        if np.isfinite([stage.program.lower[stage.end], stage.program.upper[stage.end]]).all():
            break
        last += 1
    return range(t + 1, last + 1)


def _recession(problem: Problem, t: int) -> Program:
    """The recession program for a step of stage t's values, with the stages that it reaches."""
    stage = problem.stages[t]
    builder = Builder(stage.program.inputs)
    placed = builder.include(for_value_steps(stage))
    for later in _reached(problem, t):
        end, stage = placed.columns[stage.end], problem.stages[later]
        placed = builder.include(
            for_state_steps(stage),
            inputs=np.full(stage.program.inputs, ONE),
            constants=inputs_of(stage, 0.0, 0.0)[0],
            shared=stage.following(end),
            weight=problem.discount ** (later - t),
        )
    return builder.build()


def _rates(problem: Problem, t: int, steps: Floats, method: str) -> Floats:
    if not len(steps):
        return np.empty(0)
    inputs = inputs_of(problem.stages[t], 0.0, steps)
    program, typical = _recession(problem, t), np.abs(inputs).max(axis=0)
    solved = Solver(linear(program), typical, engine="highs").solve(inputs)
    if program.cones:
        least = Solver(linear(program, wider=True), typical, engine="highs").solve(inputs)
        apart = ~np.isclose(least.values, solved.values, rtol=1e-9, atol=1e-12, equal_nan=True)
        if (unknown := apart | (least.statuses != solved.statuses)).any():
            raise UnknownGrowth(method, problem, t, steps[unknown], CURVED)
    stuck = solved.statuses == INFEASIBLE
    if stuck.any():
        raise ValueError(
            f"{method} does not apply: {_named(problem, steps[stuck])} lacks a bound at stage {t}, "
            "and far enough out no decision is feasible, so the worst case is infinite. Declare "
            f"lower= and upper=, or use {AMONG_SAMPLES}."
        )
    # What is neither solved nor infeasible is an unbounded problem, which training will explain.
    return np.nan_to_num(solved.values)


def _named(problem: Problem, steps: Floats) -> str:
    return named(problem, np.abs(steps).max(axis=0) > 0)
