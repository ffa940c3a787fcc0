"""Consecutive stages joined into one program, for a path that is taken as known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sddpgym.model.arrays import Floats, Ints
from sddpgym.model.elastic import soften
from sddpgym.model.problem import Problem
from sddpgym.model.program import Builder, Program


@dataclass(frozen=True)
class Chain:
    """A program whose inputs are the starting state and then each stage's uncertain values.

    Its value is in the first stage's money, and that stage's columns come first, unmoved.
    """

    program: Program
    columns: tuple[Ints, ...]
    """For each stage, where its columns are."""
    violations: tuple[Ints, ...]
    """For each stage, the columns whose sum is its violation, if constraints may be broken."""


def chain(
    problem: Problem, stages: range, prices: Callable[[int], Floats | float] | None = None
) -> Chain:
    """Joins `stages`. With `prices`, stage t's constraints may be broken at `prices(t)`."""
    size, width = problem.states.size, problem.uncertain.size
    builder = Builder(size + len(stages) * width)
    start, end = np.arange(size), None
    columns, violations = [], []
    for k, t in enumerate(stages):
        stage, observed = problem.stages[t], size + k * width + np.arange(width)
        placed = builder.include(
            problem.programs[t],
            inputs=np.append(start, observed),
            shared=None if end is None else stage.following(end),
            weight=problem.discount**k,
        )
        columns.append(placed.columns)
        if prices is not None:
            violations.append(soften(builder, stage, placed))
            builder.charge(violations[-1], problem.discount**k * prices(t))
        start, end = problem.start_inputs(observed), placed.columns[stage.end]
    return Chain(builder.build(), tuple(columns), tuple(violations))
