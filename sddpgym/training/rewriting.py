"""A user's problem with a method's own states, inputs, columns and rows added to it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import ONE, Builder, CompiledStage, Floats, Layout, Problem, Terms


class Draft:
    """One stage while it is being added to.

    Attributes:
        stage: The user's stage.
        builder: Holds the stage already.
        columns: Where each of its columns went, and then ONE.
        end: The columns of the method's states at the end of the stage.
        start: The same at its start.
        observed: The inputs that are the user's uncertain values.
        inputs: The method's own inputs, which follow them.
    """

    def __init__(self, stage: CompiledStage, lower: Floats, upper: Floats, inputs: int) -> None:
        program, size, own = stage.program, stage.state_size, len(lower)
        self.stage = stage
        self.observed = np.arange(size, program.inputs) + own
        self.inputs = program.inputs + own + np.arange(inputs)
        self.end = size + np.arange(own)
        self.start = stage.named.size + own + self.end

        # The method's states go after the user's, both among the end columns and the starting ones.
        places = np.repeat([size, stage.named.size + size], own)
        self.builder = Builder(program.inputs + own + inputs)
        self._inputs = np.concatenate([np.arange(size), self.observed, [ONE]])
        columns = self.builder.columns(
            program.columns + 2 * own,
            np.insert(program.lower, places, np.append(lower, np.full(own, -np.inf))),
            np.insert(program.upper, places, np.append(upper, np.full(own, np.inf))),
            np.insert(self._inputs[program.pinned], places, np.append(np.full(own, ONE), self.end)),
        )
        self.columns = np.append(np.delete(columns, [*self.end, *self.start]), ONE)
        self.builder.include(program, inputs=self._inputs[:-1], shared=self.columns[:-1])

    def exposures(self) -> Terms:
        """Row i is what the stage's cost rises by for each unit of uncertain value i."""
        costs = self.stage.program.objective
        costs = costs[costs.input >= self.stage.state_size]
        entries = costs.input - self.stage.state_size
        return Terms.of(entries, self.columns[costs.column], costs.weight, ONE)

    def finish(self, states: Layout) -> CompiledStage:
        stage, program, parts = self.stage, self.builder.build(), self.stage.parts
        own = np.full(len(self.inputs), np.inf)
        return replace(
            stage,
            program=program,
            named=Layout(states.sizes | stage.named.sizes, stage.named.names),
            state_size=states.size,
            parts=replace(
                parts, column=self.columns[parts.column], input=self._inputs[parts.input]
            ),
            origin=np.append(stage.origin, np.full(program.rows - len(stage.origin), ONE)),
            uncertain_lower=np.append(stage.uncertain_lower, -own),
            uncertain_upper=np.append(stage.uncertain_upper, own),
        )


class Rewrite:
    """A draft of every stage.

    Args:
        states: The method's states, by name and size. They start from 0.
        lower: Their bounds at the end of each stage, broadcast to (T, states).
        upper: Likewise.
        inputs: The method's inputs, by name and size.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        states: dict[str, int] | None = None,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        inputs: dict[str, int] | None = None,
    ) -> None:
        self._problem = problem
        self._states, self._inputs = _apart(states or {}), _apart(inputs or {})
        shape = (problem.horizon, self._states.size)
        bounds = zip(np.broadcast_to(lower, shape), np.broadcast_to(upper, shape), strict=True)
        self.drafts: Sequence[Draft] = [
            Draft(stage, low, high, self._inputs.size)
            for stage, (low, high) in zip(problem.stages, bounds, strict=True)
        ]

    def finish(self) -> Problem:
        """The problem as it now stands. The drafts can still be added to."""
        original, zeros = self._problem, np.zeros(self._states.size)
        problem = copy.copy(original)
        for name, member in vars(Problem).items():
            if isinstance(member, cached_property):
                vars(problem).pop(name, None)
        problem.states = Layout(original.states.sizes | self._states.sizes, original.states.names)
        problem.uncertain = Layout(
            original.uncertain.sizes | self._inputs.sizes, original.uncertain.names
        )
        problem.initial = np.append(original.initial, zeros)
        problem.settle = np.append(original.settle, zeros)
        problem.committed = np.append(original.committed, zeros.astype(bool))
        problem.lagged = np.append(original.lagged, np.full(len(zeros), ONE))
        places = np.full(len(zeros), original.states.size)
        problem.scales = np.insert(original.scales, places, 0.0)
        problem.stages = tuple(draft.finish(problem.states) for draft in self.drafts)
        return problem


def _apart(sizes: dict[str, int]) -> Layout:
    """Names in brackets, which sets them apart from the user's in a message."""
    return Layout({f"({name})": size for name, size in sizes.items() if size})
