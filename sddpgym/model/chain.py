"""Consecutive stages joined into one program, for a path that is taken as known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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


class Link(NamedTuple):
    """A stage in a chain: the place of the one that it follows, or -1, and its cost's weight."""

    t: int
    parent: int
    weight: float


def links_from(problem: Problem, first: int, count: int, discount: float) -> list[Link]:
    """So many consecutive stages, which go round the cycle if they have to."""
    return [Link((first + k) % problem.horizon, k - 1, discount**k) for k in range(count)]


def chain(
    problem: Problem, links: Sequence[Link], prices: Callable[[int], Floats | float] | None = None
) -> Chain:
    """Joins the `links`. With `prices`, stage t's constraints may be broken at `prices(t)`."""
    size, width = problem.states.size, problem.uncertain.size
    builder = Builder(size + len(links) * width)
    observed = size + np.arange(len(links) * width).reshape(len(links), width)
    columns: list[Ints] = []
    violations = []
    for k, (t, parent, weight) in enumerate(links):
        stage, start, shared = problem.stages[t], np.arange(size), None
        if parent >= 0:
            start = problem.start_inputs(observed[parent])
            shared = stage.following(columns[parent][stage.end])
        inputs = np.append(start, observed[k])
        placed = builder.include(problem.programs[t], inputs=inputs, shared=shared, weight=weight)
        columns.append(placed.columns)
        if prices is not None:
            violations.append(soften(builder, stage, placed))
            builder.charge(violations[-1], weight * prices(t))
    return Chain(builder.build(), tuple(columns), tuple(violations))
