"""What is left of a stage far out, where every constant and finite bound counts for nothing.

The optimum of this recession program for a unit step is the most that the step can ever cost.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sddpgym.model import ONE, Builder, CompiledStage, Flags, Floats, Problem, Program, Terms
from sddpgym.solver import Solver
from sddpgym.training.rewriting import Rewrite
from sddpgym.training.robust.placement import is_decided, is_moving

NEVER_NEGATIVE = {"second-order": [0], "exponential": [2], "power": [0, 1]}
# A step is free if it costs less than this share of the stage's largest unit cost.
ROUNDING = 1e-12
# An entry of the state that more values than this multiply is not worth a proof.
MOST_MULTIPLIERS = 6


def lags_as_states(problem: Problem) -> Problem:
    """The same problem, with each lagged value, which must only be added, as an ordinary state."""
    if not len(lags := np.flatnonzero(problem.lagged != ONE)):
        return problem
    stages = []
    for stage in problem.stages:
        program = stage.with_lags_as_columns(lags)
        lower, upper, pinned = program.lower.copy(), program.upper.copy(), program.pinned.copy()
        lower[lags], upper[lags], pinned[lags] = -np.inf, np.inf, ONE
        builder = Builder(program.inputs)
        builder.include(replace(program, lower=lower, upper=upper, pinned=pinned))
        rows = builder.rows(len(lags), equality=True)
        builder.add(rows, lags, 1.0)
        builder.add(rows, ONE, -1.0, program.pinned[lags])
        stages.append(replace(stage, program=builder.build()))
    plain = Rewrite(problem).finish()
    plain.stages, plain.lagged = tuple(stages), np.full(problem.states.size, ONE)
    return plain


def for_state_steps(stage: CompiledStage) -> Program:
    """Its inputs are a step of the starting state, and the uncertain values themselves."""
    objective, constraints = stage.program.objective, stage.program.constraints
    return stage.program.far_out(
        objective[objective.column != ONE], constraints[constraints.column != ONE]
    )


def for_value_steps(stage: CompiledStage, *, constants: bool = True) -> Program:
    """Its inputs are the starting state itself, and a step of the uncertain values.

    Without `constants`, the step counts only where a value multiplies the state.
    """

    def kept(terms: Terms) -> Terms:
        stepped = is_moving(stage, terms.input) & (constants | (terms.column != ONE))
        return terms[is_decided(stage, terms.column) | stepped]

    return stage.program.far_out(kept(stage.program.objective), kept(stage.program.constraints))


def linear(program: Program, *, wider: bool = False) -> Program:
    """A recession program with each cone made a narrower or a `wider` linear one.

    Far out a cone often has no interior, where no conic solver's verdict could be trusted.
    """
    curved = np.zeros(program.rows, dtype=bool)
    for cone in program.cones:
        curved[np.delete(cone.rows, NEVER_NEGATIVE[cone.kind])] = True
    if wider:
        return replace(
            program, constraints=program.constraints[~curved[program.constraints.row]], cones=()
        )
    return replace(program, equality=program.equality | curved, cones=())


def inputs_of(stage: CompiledStage, states: Floats | float, values: Floats | float) -> Floats:
    """Rows of inputs from states and values broadcast together. Certain values keep their own."""
    size, certain = stage.state_size, stage.uncertain_lower == stage.uncertain_upper
    batch = np.broadcast_shapes(np.shape(states)[:-1], np.shape(values)[:-1])
    inputs = np.empty((*batch, stage.program.inputs))
    inputs[..., :size] = states
    inputs[..., size:] = np.where(certain, stage.uncertain_lower, values)
    return inputs.reshape(-1, stage.program.inputs)


def unit_steps(size: int) -> Floats:
    """A step to each side, (2 · size, size): every entry down, and then every entry up."""
    return np.vstack([-np.eye(size), np.eye(size)])


def multipliers(stage: CompiledStage) -> Flags:
    """Which entry of the starting state is multiplied by which value that may move, (d, p)."""
    terms = Terms.join([stage.program.objective, stage.program.constraints])
    terms = terms[is_moving(stage, terms.input) & np.isin(terms.column, stage.start)]
    found = np.zeros((stage.state_size, len(stage.uncertain_lower)), dtype=bool)
    found[stage.program.pinned[terms.column], terms.input - stage.state_size] = True
    return found


def harmful_sides(
    problem: Problem, moving: Sequence[Flags], boxes: Sequence[Floats] | None = None
) -> list[Flags]:
    """For each stage (2p,): whether each value's fall, and then each one's rise, may do harm.

    A higher return cannot, and leaving such sides out takes a sample's 3^p extreme points down to
    2^p. From the last stage back, a step is proven harmless if it can be passed on, at no cost, to
    steps of the end state that are harmless.

    Args:
        moving: The values that may move, none of which is the cost of a decision.
        boxes: What they stay within at each stage, (2, p). By default their declared bounds.
    """
    if problem.needs_two_stages:  # A lagged price makes every cost depend on the state.
        return [np.tile(each, 2) for each in moving]
    problem = lags_as_states(problem)
    lower, upper = problem.state_bounds
    signs, onward = np.append(lower < 0, upper > 0), np.ones(2 * len(lower), dtype=bool)
    sides = [np.tile(each, 2) for each in moving]
    for t in range(problem.horizon - 1, 0, -1):
        stage = problem.stages[t]
        box = np.array(
            [stage.uncertain_lower, stage.uncertain_upper] if boxes is None else boxes[t]
        )
        scaled = _free_products(stage, onward)
        steps = inputs_of(stage, 0.0, unit_steps(len(moving[t])))
        sides[t] &= ~(_free(stage, for_value_steps(stage), onward, steps) & scaled[signs].all(0))
        endless = np.isinf(box).ravel()
        onward = _free_states(stage, onward, box) & scaled[:, endless].all(axis=1)
    return sides


def _free_products(stage: CompiledStage, onward: Flags) -> Flags:
    """Whether each step of a value is free where it multiplies each unit state, (2d, 2p)."""
    pairs = np.tile(multipliers(stage), (2, 2))
    state, value = np.nonzero(pairs)
    states, values = (unit_steps(size // 2) for size in pairs.shape)
    inputs = inputs_of(stage, states[state], values[value])
    free = ~pairs
    free[pairs] = _free(stage, for_value_steps(stage, constants=False), onward, inputs)
    return free


def _free_states(stage: CompiledStage, onward: Flags, box: Floats) -> Flags:
    """Whether each step of the starting state is free at the box's finite corners, (2d,)."""
    corners = np.where(np.isinf(box), np.clip(0.0, *box), box)
    by_step = np.tile(multipliers(stage), (2, 1))
    free = by_step.sum(axis=1) <= MOST_MULTIPLIERS
    owners, inputs = [], []
    for k, step in zip(np.flatnonzero(free), unit_steps(stage.state_size)[free], strict=True):
        axes = [ends[: 1 + counts] for ends, counts in zip(corners.T, by_step[k], strict=True)]
        for corner in itertools.product(*axes):
            owners.append(k)
            inputs.append(inputs_of(stage, step, np.array(corner)))
    if inputs:
        failed = ~_free(stage, for_state_steps(stage), onward, np.vstack(inputs))
        free[np.array(owners)[failed]] = False
    return free


def _free(stage: CompiledStage, program: Program, onward: Flags, inputs: Floats) -> Flags:
    """At each row of `inputs`, whether the program can cost nothing and end in `onward` steps."""
    if not len(inputs):
        return np.empty(0, dtype=bool)
    lower, upper = program.lower.copy(), program.upper.copy()
    down, up = np.split(onward, 2)
    lower[stage.end[~down]] = upper[stage.end[~up]] = 0.0
    solver = Solver(replace(linear(program), lower=lower, upper=upper), np.abs(inputs).max(axis=0))
    dearest = np.abs(program.objective.weight).max(initial=0.0)
    return solver.solve(inputs).values <= ROUNDING * dearest
