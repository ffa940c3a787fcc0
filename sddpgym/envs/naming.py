"""The user's names for entries and columns, and how two environments' entries correspond.

Two things can have names. The entries of the problem's vectors have them where the problem is
built around assets, products or regions: in another order it is the same problem, and a policy
plays it once observations and actions are rearranged. The data's columns have them where they
came from a table: in another order under the same problem, the data is what must be rearranged.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import observation_names
from sddpgym.model import Floats, Layout, Problem, as_finite
from sddpgym.model.layout import arrange, as_names, find, is_moved, labelled, shortened
from sddpgym.uncertainty import Source, Trajectories
from sddpgym.uncertainty.sources import as_source

Names = tuple[str, ...]


def named(problem: Problem, names: Mapping[str, Sequence[str]], columns: Names | None) -> Problem:
    """`problem` with `names` for the entries of some vectors, and the data's `columns`."""
    usable = {vector: found for vector in names if (found := as_names(names[vector]))}
    if not usable and columns is None:
        return problem

    def with_names(layout: Layout) -> Layout:
        own = {v: usable[v] for v, size in layout.sizes.items() if len(usable.get(v, ())) == size}
        return replace(layout, names=(layout.names or {}) | own or None)

    other = copy.copy(problem)
    other.states, other.controls = with_names(problem.states), with_names(problem.controls)
    other.uncertain = replace(with_names(problem.uncertain), columns=columns)
    if usable:
        other.stages = tuple(replace(each, named=with_names(each.named)) for each in problem.stages)
    return other


def columns_of(source: Source) -> Names | None:
    return source.observed._columns if source.observed else None


def in_order(source: Source, uncertain: Layout) -> Source:
    """`source` with its named columns where `uncertain` has those names."""
    columns = columns_of(as_source(source))
    if source.observed is None or columns is None or len(columns) != uncertain.size:
        return source
    wanted = max(uncertain.spellings, key=lambda names: len(find(names, columns)))
    order, guess = arrange(wanted, columns)
    if guess and is_moved(order):
        warnings.warn(
            f"Only some of the data's columns are among {shortened(wanted)}. Those were matched "
            f"by name, and the others in their order: {guess}. Rename them to say which is which.",
            stacklevel=3,
        )
    return source.observed._reordered(order) if is_moved(order) else source


@dataclass(frozen=True)
class Matching:
    """Where an environment keeps what a policy expects.

    Attributes:
        observation: For each entry of the policy's observation, its place in the environment's.
            None stands for the same order.
        action: For each entry of the environment's action, its place in the policy's.
        data: The order in which to take the data's columns, if they lie elsewhere in the problem
            than in training.
        guess: Words for the entries that were paired without sharing a name.
    """

    observation: list[int] | None = None
    action: list[int] | None = None
    data: list[int] | None = None
    guess: str | None = None

    def to_policy(self, observations: Floats) -> Floats:
        plain = np.asarray(observations)
        return plain if self.observation is None else plain.take(self.observation, axis=-1)

    def to_env(self, actions: Floats) -> Floats:
        return actions if self.action is None else actions[..., self.action]

    def around(self, predict: Callable[..., Any]) -> Callable[..., Any]:
        """A policy's `predict`, taking and giving arrays in the environment's order."""

        def matched(observations: Floats, *arguments: Any) -> Any:
            actions, memory = predict(self.to_policy(observations), *arguments)
            return self.to_env(actions), memory

        return matched

    def paths(self, source: Trajectories) -> Trajectories:
        """The environment's paths with their columns in the policy's order."""
        if self.observation is None:
            return source
        first = len(self.observation) - source.values.shape[2]
        return source.observed._reordered([k - first for k in self.observation[first:]])

    def cautions(self, who: str) -> list[str]:
        if self.guess is None:
            return []
        return [
            f"{who} was trained on columns with other names, so these were taken in their order: "
            f"{self.guess}. Give the columns the names that they had in training, or train anew."
        ]

    def check(self, who: str) -> None:
        """Refuses misplaced data, which no rearranging of observations can put right."""
        if self.data is not None:
            raise ValueError(
                f"{who} was trained with the data's columns in another order, so this environment "
                "feeds them into other parts of the problem. Order them as in training, or make "
                "the environment with training_env.unwrapped.with_source(source)."
            )


@dataclass(frozen=True)
class Naming:
    """What an environment calls the entries of its observations and actions.

    Attributes:
        names: The user's names for the entries of each vector that has them.
        columns: Those of the data's columns, which are an observation's last entries.
        sizes: The figures that set its actions' ranges, if it may have taken them from its data.
    """

    observation_names: Names
    action_names: Names
    names: dict[str, Names] | None = None
    columns: Names | None = None
    sizes: frozenset[tuple[str, float]] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, dynamics: Dynamics) -> Naming:
        problem = dynamics.problem
        layouts = problem.states, problem.controls, problem.uncertain
        names = {
            vector: each for layout in layouts for vector, each in (layout.names or {}).items()
        }
        labels = observation_names(problem), dynamics.actions.names
        return cls(*labels, names or None, problem.uncertain.columns)

    def match(self, found: Naming) -> Matching | None:
        """How to play where the naming is `found`, or None if that has other entries."""
        if self == found:
            return Matching()
        theirs, guess = self._labels_in(found)
        observation = _places(self.observation_names, theirs, found.observation_names)
        action = _places(self.action_names, theirs, found.action_names)
        if observation is None or action is None:
            return None
        data = None
        if self.columns and found.columns and len(self.columns) == len(found.columns):
            first = len(observation) - len(self.columns)
            places = np.array(observation[first:]) - first
            order, other_columns = arrange(self.columns, [found.columns[k] for k in places])
            guess = guess or other_columns
            if is_moved(order):
                data = places[order][np.argsort(places)].tolist()
        return Matching(observation, np.argsort(action).tolist(), data, guess)

    def _labels_in(self, found: Naming) -> tuple[dict[str, str], str | None]:
        """For the label of each named entry, that of its namesake in `found`, and any guess."""
        labels, guess = dict[str, str](), None
        for vector, names in (self.names or {}).items():
            if len(others := (found.names or {}).get(vector, ())) == len(names):
                order, words = arrange(names, others)
                own = Layout({vector: len(names)}).labels
                labels |= {label: own[k] for label, k in zip(own, order, strict=True)}
                guess = guess or words
        return labels, guess

    def attach(self, observations: Floats) -> Floats:
        """`observations`, which carry this naming to `predict` if the user named anything."""
        if self.names is None and self.columns is None and not self.sizes:
            return observations
        return _carrying(observations, self)


def _places(ours: Names, theirs: dict[str, str], found: Names) -> list[int] | None:
    labels = [theirs.get(label, label) for label in ours]
    places = {label: k for k, label in enumerate(found)}
    return [places[label] for label in labels] if sorted(labels) == sorted(found) else None


class Observation(np.ndarray):
    """An array that knows which environment's order its last axis is in.

    Copies and rows keep the `naming`. Whatever could move or change entries loses it.
    """

    naming: Naming | None = None

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        whole = all(k is ... or (isinstance(k, slice) and k == slice(None)) for k in rest)
        rows = first is None or (self.ndim > 1 and first is not ...)
        return self._passed_to(part) if rows and whole else part

    def copy(self, *arguments: Any, **options: Any) -> Any:
        return self._passed_to(np.asarray(self).copy(*arguments, **options))

    def astype(self, *arguments: Any, **options: Any) -> Any:
        return self._passed_to(np.asarray(self).astype(*arguments, **options))

    def reshape(self, *arguments: Any, **options: Any) -> Any:
        return self._passed_to(np.asarray(self).reshape(*arguments, **options))

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A pickle of observations must open where this package is not installed.
        return np.asarray(self).__reduce_ex__(protocol)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = True) -> Any:
        # NumPy 1 passes no `return_scalar`. Indexing by () changes only an array with no axes.
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def _passed_to(self, array: Any) -> Any:
        same = self.naming is not None and np.shape(array)[-1:] == self.shape[-1:]
        return _carrying(array, self.naming) if same else array


def _carrying(array: Floats, naming: Naming | None) -> Floats:
    view = array.view(Observation)
    view.naming = naming
    return view


def matching_for(made_for: Naming | None, observation: object, who: str) -> Matching:
    """How a policy must take an `observation` that may know its environment's order."""
    found = observation.naming if isinstance(observation, Observation) else None
    matching = made_for.match(found) if made_for and found else None
    if matching is None:
        return Matching()
    matching.check(who)
    for caution in matching.cautions(who):
        warnings.warn(caution, stacklevel=3)
    return matching


def action_values(dynamics: Dynamics, stage: int, values: Any) -> Floats:
    """One decision or a batch, (..., a), from an array, a dictionary, a Series or a DataFrame."""
    problem, wanted = dynamics.problem, dynamics.actions.names
    states, controls = problem.states, problem.controls
    names = (states.names or {}) | (controls.names or {})
    layout = Layout(states.sizes | controls.sizes, names or None)
    if (table := labelled(values)) is not None and any(map(layout.places, table)):
        values = table
    if not isinstance(values, Mapping):
        return np.atleast_1d(as_finite(values, "The values"))

    # The values of `decide` or of a step hold all quantities, also those that the action settles.
    complete = values.keys() == problem.stages[stage].named.sizes.keys()
    acted = dynamics.actions.columns.tolist()
    remedy = f"Give {shortened(wanted)}, each entry by its label or each vector by its name."
    unknown = [key for key in values if not set(layout.places(key)) & set(acted)]
    if unknown and not complete:
        raise ValueError(f"{unknown[0]!r} names no single part of the action. {remedy}")
    entries = layout.entries({k: values[k] for k in values if k not in unknown}, "values")
    if missing := [label for label, k in zip(wanted, acted, strict=True) if k not in entries]:
        raise ValueError(f"The values lack {shortened(missing)}. {remedy}")
    try:
        return np.stack(np.broadcast_arrays(*(entries[k] for k in acted)), axis=-1)
    except ValueError:
        raise ValueError(
            "The values are batches of different lengths. Give each name one row a decision."
        ) from None
