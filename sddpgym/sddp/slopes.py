"""Limits on the cost-to-go's slopes that are proved, one side of one entry at a time.

A direction in which a stage's decisions can go on for ever can be added to any feasible decision.
So the cheapest one that takes up a step of the starting state, which is the optimum of the stage's
recession program, is the most that this step can cost from anywhere. More water can always be
spilt, for example, while less water has no such limit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sddpgym.model import ONE, Builder, CompiledStage, Floats, Ints, Problem, Program, Sizes, Terms
from sddpgym.solver import Engine, Solver


def proved_slopes(
    problem: Problem, realisations: Sequence[Floats], sizes: Sizes, engine: Engine
) -> list[Floats]:
    """For each stage that another follows, the `slopes` of its `Enclosure`.

    They hold for every realisation, and so under any risk and at any node.
    """
    # A cycle starts from no limit at all, and goes round twice. Each step's limits are valid.
    found = [np.full((2, problem.states.size), np.inf if problem.cyclic else 0.0)]
    for t in map(problem.after, reversed(list(problem.followed) * (1 + problem.cyclic))):
        program = _recession(problem.stages[t], problem.discount * found[0])
        solver = Solver(program, sizes.inputs(t), engine=engine, expected=sizes.states)
        found.insert(0, _dearest_steps(solver, realisations[t], sizes.states))
    return found[: len(problem.followed)]


def step_at_slopes(builder: Builder, rows: Ints, slopes: Floats, total: int | None = None) -> Ints:
    """Adds columns that add to `rows`, and then ones that subtract, at finite `slopes` (2, d).

    Their cost goes into the objective, or else into the row `total`.
    """
    sides, entries = np.nonzero(np.isfinite(slopes))
    steps = builder.columns(len(entries), 0.0)
    builder.add(rows[entries], steps, 1.0 - 2.0 * sides)
    if total is None:
        builder.charge(steps, slopes[sides, entries])
    else:
        builder.add(total, steps, slopes[sides, entries])
    return steps


def _recession(stage: CompiledStage, onward: Floats) -> Program:
    """Its inputs are a step of the state, and the uncertain values. An end step costs `onward`."""
    program = stage.program
    objective, constraints = (
        terms[terms.column != ONE] for terms in (program.objective, program.constraints)
    )
    # What lies in a cone is left where it is.
    equality = program.equality.copy()
    for cone in program.cones:
        equality[cone.rows] = True
    builder = Builder(program.inputs)
    builder.include(replace(program.far_out(objective, constraints), equality=equality, cones=()))
    rows = builder.rows(stage.state_size, equality=True)
    builder.add(rows, stage.end, -1.0)
    step_at_slopes(builder, rows, onward)
    return builder.build()


def _dearest_steps(solver: Solver, values: Floats, scale: Floats) -> Floats:
    """The most that a unit step up and a unit step down cost under any of `values`, (2, d)."""
    program, size = solver.program, len(scale)
    used = Terms.join([program.objective, program.constraints]).input
    values = np.unique(values * np.isin(size + np.arange(values.shape[1]), used), axis=0)
    steps, costs = np.vstack([np.diag(scale), -np.diag(scale)]), np.zeros(2 * size)
    # Most often the first realisation shows which steps have no limit.
    for some in (values[:1], values[1:]):
        if len(some) and len(left := np.flatnonzero(~np.isnan(costs))):
            inputs = np.hstack([steps[left].repeat(len(some), 0), np.tile(some, (len(left), 1))])
            solved = solver.solve(inputs, columns=0, strict=False)
            costs[left] = np.maximum(costs[left], solved.values.reshape(len(left), -1).max(axis=1))
    return np.where(np.isnan(costs), np.inf, costs).reshape(2, size) / scale
