"""Which decisions make up the action, and how they map to [-1, 1]."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth

from sddpgym.envs import fast, warp
from sddpgym.model import ONE, CompiledStage, Flags, Floats, Ints, ModelError, Problem, Sizes
from sddpgym.model.arrays import INFINITE
from sddpgym.model.magnitudes import magnitudes
from sddpgym.solver.scaling import scale

# An entry without a bound reaches 1 / EDGE times its size at the edge of the action space.
EDGE = 1e-9
# This far past an integer entry's bound still rounds to it.
ALMOST_HALF = 0.5 - 1e-6
# Limits on the relative gap between the values of neighbouring floating-point actions. Past COARSE,
# actions carry their exact values with them. Past USELESS, an action without them gives a warning.
COARSE, USELESS = 1e-11, 1e-4


class ExactActions(np.ndarray):
    """An array of actions, which also holds the `values` that they were rounded from.

    Between 0 and 1e18, orders of 4 and of 9 have the same action. The environment takes an entry's
    value from here as long as the entry is still the action for it. Rows keep their values when
    they are indexed, and so does a copy. Any other array that is made from them has none.
    """

    values: Floats | None = None

    @classmethod
    def of(cls, actions: Floats, values: Floats) -> "ExactActions":
        exact = actions.view(cls)
        exact.values = np.array(values, dtype=np.float64)
        return exact

    def copy(self, order: Any = "C") -> "ExactActions":
        copied = super().copy(order)
        copied.values = self.values
        return copied

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        if isinstance(found, ExactActions) and self.values is not None:
            found.values = self.values[key]
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        plain = np.array(self)
        return (np.array, (plain,)) if self.values is None else (self.of, (plain, self.values))


def gathered(pieces: Sequence[tuple[Flags, Floats]], width: int) -> Floats:
    """One batch of actions from pieces, each with the rows that it fills."""
    if len(pieces) == 1:
        return pieces[0][1]
    actions = np.empty((len(pieces[0][0]) if pieces else 0, width))
    values = actions.copy()
    for rows, piece in pieces:
        actions[rows], values[rows] = piece, getattr(piece, "values", np.nan)
    return actions if np.isnan(values).all() else ExactActions.of(actions, values)


@dataclass(frozen=True)
class Squashing:
    """An invertible map from a in [-1, 1] to values: centre + width · x / (1 - curve · |x|).

    Between two bounds it is linear: x = a and curve = 0. With no bound x = a, and with one bound
    x runs from 0 at that bound to ±1; `curve` is then just under 1. The entries of each of
    `shares` stand for shares of their own sum, in proportion to (a + 1) / 2. Those of `whole` are
    rounded, and each of their values gets an equal stretch of the action. With `knots`, an action
    is first warped by them.
    """

    centre: Floats
    width: Floats
    shift: Floats
    curve: Floats
    shares: tuple[slice, ...] = ()
    whole: tuple[int, ...] = ()
    knots: Floats | None = None

    @classmethod
    def between(
        cls,
        lower: Floats,
        upper: Floats,
        size: Floats,
        shares: tuple[slice, ...] = (),
        whole: tuple[int, ...] = (),
    ) -> "Squashing":
        lower, upper = lower.copy(), upper.copy()
        lower[list(whole)] -= ALMOST_HALF
        upper[list(whole)] += ALMOST_HALF
        for group in shares:
            lower[group], upper[group] = 0.0, 1.0
        has_lower, has_upper = lower > -INFINITE, upper < INFINITE
        low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
        both = has_lower & has_upper
        return cls(
            centre=np.where(both, (low + high) / 2, low + high),
            width=np.where(both, (high - low) / 2, size),
            shift=has_lower.astype(float) - has_upper,
            curve=np.where(both, 0.0, 1 - EDGE),
            shares=shares,
            whole=whole,
        )

    def values(self, actions: Floats) -> Floats:
        """What one action or a batch stands for. An entry beyond ±1 counts as ±1."""
        return self._mapped(fast.to_values, self._warped(actions))

    def actions(self, values: Floats) -> Floats:
        actions = self._mapped(fast.to_actions, values)
        return actions if self.knots is None else warp.unwarped(self.knots, actions)

    @cached_property
    def unwarped(self) -> "Squashing":
        return replace(self, knots=None)

    def knots_around(self, neutral: Floats, sizes: Floats, noise: float) -> Floats:
        """A warp under which 0 stands for the `neutral` values. Shares and integers have none."""
        plain = self.unwarped
        lower, upper = plain.values(np.outer([-1.0, 1.0], np.ones(len(neutral))))
        sizes = np.where(self.curve > 0, np.minimum(sizes, self.width), sizes)
        values = warp.values_around(neutral, lower, upper, sizes, noise)
        knots = np.maximum.accumulate(plain.actions(values.T).T, axis=1)
        knots[:, 0], knots[:, -1] = -1.0, 1.0
        # A rounding error must not make a dead zone leave its bound.
        knots[values == lower[:, None]], knots[values == upper[:, None]] = -1.0, 1.0
        kept = lower == upper
        kept[list(self.whole)] = True
        for group in self.shares:
            kept[group] = True
        knots[kept] = warp.GRID
        return np.ascontiguousarray(knots)

    def gradients(self, actions: Floats, by_values: Floats) -> Floats:
        """The gradients by unwarped `actions` (B, a) of what has the gradients `by_values`."""
        x = (actions + self.shift) / (1 + np.abs(self.shift))
        slopes = self.width / (1 + np.abs(self.shift)) / (1 - self.curve * np.abs(x)) ** 2
        gradients = by_values * slopes
        for group in self.shares:
            weights = (actions[:, group] + 1) / 2
            total = np.maximum(weights.sum(axis=1, keepdims=True), EDGE)
            mean = (weights * by_values[:, group]).sum(axis=1, keepdims=True) / total
            gradients[:, group] = (by_values[:, group] - mean) / (2 * total)
        return np.asarray(gradients)

    def distances(self, actions: Floats, values: Floats) -> Floats:
        """The l1 distance from each row of `actions` to the action for that row of `values`."""
        if self.knots is not None:  # What lies beyond ±1 counts as it is.
            actions = self._warped(actions) + actions - actions.clip(-1, 1)
        given = (np.array(each, dtype=np.float64, order="C") for each in (actions, values))
        return np.asarray(fast.distances(self._table, *given))

    def spacing(self, values: Floats) -> Floats:
        """How far apart the values are that neighbouring actions stand for, around `values`."""
        stretch = 1 + self.curve * values / np.where(self.width > 0, self.width, 1.0)
        return np.where(stretch < 1 / EDGE, np.finfo(float).eps * self.width * stretch**2, np.inf)

    def _warped(self, actions: Floats) -> Floats:
        if self.knots is None or np.shape(actions)[-1] != len(self.knots):
            return actions
        return warp.warped(self.knots, np.asarray(actions))

    def _mapped(self, loop: Callable[[Floats, Floats], None], given: Floats) -> Floats:
        rows = np.array(given, dtype=np.float64, order="C")
        if rows.shape[-1] != len(self.centre):
            raise ValueError(f"An action has {len(self.centre)} entries, not {rows.shape[-1]}.")
        if rows.size:
            loop(self._table, rows.reshape(-1, rows.shape[-1]))
        return rows

    @cached_property
    def _table(self) -> Floats:
        fast.warm_up()
        table = np.zeros((6, len(self.centre)))
        table[: fast.WHOLE] = self.centre, self.width, self.shift, self.curve
        table[fast.WHOLE, list(self.whole)] = 1.0
        for group in self.shares:
            first, end, _ = group.indices(len(self.centre))
            table[fast.GROUP_END, first] = end
        return table


class Actions:
    """The action's entries: the controls, then the states given by shares or left free.

    Attributes:
        columns: The entries' columns, which are the same in every stage.
        sizes: The typical size of each entry's value, where it has no bound.
        squashings: Each stage's map between actions and values.
    """

    def __init__(self, problem: Problem, typical: Sizes) -> None:
        size, slices = problem.states.size, problem.stages[0].named.slices
        groups = [np.arange(slices[name].start, slices[name].stop) for name in problem.shared]
        controls = size + np.arange(problem.controls.size)
        chosen = np.concatenate([controls, *(group for group in groups if group[0] < size)])
        free = (problem.settle == 0) & (problem.lagged == ONE)
        shared = np.concatenate([[], *groups])
        if len(chosen) and free.any():
            known = np.concatenate([np.flatnonzero(~free), np.setdiff1d(controls, shared)])
            free &= np.any([_left_free(stage, known, groups) for stage in problem.stages], axis=0)
        if np.isin(np.flatnonzero(free), chosen).any():
            raise ModelError(
                "Shares do not determine a state while its sum is free. Declare how the sum is "
                "settled: settle='high' wastes nothing."
            )
        self.columns: Ints = np.concatenate([chosen, np.flatnonzero(free)])
        labels = problem.states.labels + problem.controls.labels
        self.names = tuple(labels[column] for column in self.columns)
        start = np.append(np.abs(problem.initial), np.zeros(len(controls)))
        scales = np.where(problem.scales > 0, problem.scales, np.maximum(start, 1))
        self.sizes = scales[self.columns]
        firsts = [self.columns.tolist().index(group[0]) for group in groups]
        shares = tuple(slice(k, k + len(group)) for k, group in zip(firsts, groups, strict=True))
        self.squashings = tuple(
            Squashing.between(
                program.lower[self.columns],
                program.upper[self.columns],
                self.sizes,
                shares,
                tuple(np.flatnonzero(np.isin(self.columns, program.integer)).tolist()),
            )
            for program in (stage.program for stage in problem.stages)
        )
        if problem.knots is not None:
            pairs = zip(self.squashings, problem.knots, strict=True)
            self.squashings = tuple(replace(each, knots=knots) for each, knots in pairs)
        self.plain = ~np.isin(self.columns, shared)
        sizes = np.array([each[self.columns] for each in typical.columns])
        spacings = [each.spacing(size) for each, size in zip(self.squashings, sizes, strict=True)]
        self._coarseness = (np.array(spacings) / sizes).max(axis=0) * self.plain
        curved = np.any([each.curve > 0 for each in self.squashings], axis=0)
        self._fine = np.where(curved, COARSE / np.finfo(float).eps * self.sizes, np.inf)
        self._coarse, self._warned = bool((self._coarseness > COARSE).any()), False

    def encode(self, t: int, values: Floats) -> Floats:
        """The actions that stand for `values` at stage t, with nothing lost."""
        actions = self.squashings[t].actions(values)
        coarse = self._coarse or np.count_nonzero(np.abs(values) > self._fine)
        return ExactActions.of(actions, values) if coarse else actions

    def decode(self, t: int, actions: Floats) -> Floats:
        """The values that `actions` stand for at stage t."""
        squashing = self.squashings[t]
        values = squashing.values(actions)
        if isinstance(actions, ExactActions) and (exact := actions.values) is not None:
            unchanged = (squashing.actions(exact) == np.asarray(actions)) & self.plain
            whole = np.isin(np.arange(len(self.plain)), squashing.whole)
            return np.where(unchanged, np.where(whole, np.rint(exact), exact), values)
        if self._coarse and not self._warned and self._coarseness.max() > USELESS:
            self._warned = True
            warnings.warn(
                f"The action's range for {self.names[self._coarseness.argmax()]} is out of all "
                "proportion to the values that it takes, so only the very arrays that predict and "
                "action_for return can hit them. For other actions, declare bounds near those "
                "values, or none and a scale=.",
                stacklevel=6,
            )
        return values


def with_neutral_action(problem: Problem, neutral: Mapping[str, ArrayLike]) -> Problem:
    """A copy whose action is warped, so that 0 stands for the `neutral` values of each vector."""
    actions, named = Actions(problem, problem.declared_sizes), problem.stages[0].named
    values = np.zeros((problem.horizon, named.size))
    for name, own in neutral.items():
        values[:, named.slices[name]] = own
    warped = copy.copy(problem)
    warped.knots = np.array(
        [
            each.knots_around(own, np.full(len(own), np.inf), warp.USUAL_NOISE)
            for each, own in zip(actions.squashings, values[:, actions.columns], strict=True)
        ]
    )
    return warped


def _left_free(stage: CompiledStage, known: Ints, shared: list[Ints]) -> Flags:
    """The end state's entries that the equalities do not fix once the `known` columns are set."""
    generic = np.random.default_rng(0).uniform(1, 2, stage.program.inputs)
    program = scale(stage.program, magnitudes(stage.program, generic), generic).program
    unknown = (program.pinned == ONE) & (program.lower < program.upper)
    unknown[known] = False
    rows = [program.matrix(generic)[program.equality, :-1]]
    for group in shared:
        # Given shares fix the ratios within a group; any ratios will do to tell what is free.
        rows.append(np.zeros((len(group) - 1, program.columns)))
        rows[-1][:, group[1:]], rows[-1][:, group[0]] = np.eye(len(group) - 1), -np.pi
    matrix = np.vstack(rows) * unknown
    # A row with a column of its own can be met by that column, and so fixes no state.
    own = (np.count_nonzero(matrix, axis=0) == 1) & (np.arange(len(unknown)) >= stage.state_size)
    matrix = matrix[~matrix[:, own].any(axis=1)]
    unknown &= ~own
    matrix = matrix[:, unknown]
    # An entry is fixed if its unit vector is a combination of the rows.
    units = np.eye(stage.state_size, program.columns)[:, unknown]
    if matrix.size:
        basis = orth(matrix.T)
        units -= units @ basis @ basis.T
    return np.asarray(np.linalg.norm(units, axis=1) > 1e-9)
