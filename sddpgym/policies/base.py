"""What every policy can do, and what the package's own policies share."""

from __future__ import annotations

import copy
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.envs.account import Origin, sizes_in
from sddpgym.envs.actions import gathered
from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import as_batch, stages_of
from sddpgym.envs.naming import Matching, Naming, Observation, matching_for
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.io import storage
from sddpgym.model import Flags, Floats, Ints, as_finite
from sddpgym.model.layout import labelled
from sddpgym.policies.fingerprints import Periods, fingerprints, periods_of

# Two points fix the range of an action's entry. Its ends may stand for infinity.
MARKS = np.array([[-0.5], [0.5]])


@runtime_checkable
class Policy(Protocol):
    """Anything with the `predict` of stable-baselines3."""

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Floats, Any]:
        """The action for one observation or a batch, and the `state` for the next call."""


@dataclass(frozen=True)
class Interface:
    """What observations and actions mean. Costs and data are no part of it."""

    horizon: int
    observation_names: tuple[str, ...]
    action_names: tuple[str, ...]
    action_values: Floats
    """What the actions -0.5 and 0.5 stand for, (T, 2, a)."""
    names: dict[str, tuple[str, ...]] | None = None
    """The user's names for the entries of each vector that has them."""
    columns: tuple[str, ...] | None = None
    """The names of the data's columns."""

    @classmethod
    def of(cls, dynamics: Dynamics) -> Interface:
        problem, actions = dynamics.problem, dynamics.actions
        marks = np.tile(MARKS, len(actions.names))
        values = np.array([squashing.values(marks) for squashing in actions.squashings])
        naming = Naming.of(dynamics)
        labels = naming.observation_names, naming.action_names
        return cls(problem.horizon, *labels, values, naming.names, naming.columns)

    @cached_property
    def naming(self) -> Naming:
        return Naming(self.observation_names, self.action_names, self.names, self.columns)

    @property
    def fixed(self) -> Flags:
        """Which entries of the action have only one value, by stage."""
        return np.asarray(self.action_values[:, 0] == self.action_values[:, 1])

    def mismatch(self, found: Interface, *, but_fixed: bool = False) -> str | None:
        """How an environment that is `found` differs from this one, if it does."""
        matching = self.naming.match(found.naming)
        ours, theirs = self.observation_names, found.observation_names
        if matching is None and (words := names_mismatch("observation", ours, theirs)):
            return words
        if self.horizon != found.horizon:
            return f"it has {found.horizon} stages, not {self.horizon}"
        if matching is None:
            words = names_mismatch("action", self.action_names, found.action_names)
            return words or "its action is made of other named entries"
        expected = matching.to_env(self.action_values)
        apart = np.abs(expected - found.action_values)
        if but_fixed:
            apart *= expected[:, :1] != expected[:, 1:]
        for t, _, entry in np.argwhere(apart > 1e-9 * np.abs(expected).max(axis=(0, 1))):
            return (
                f"{found.action_names[entry]} has another range at stage {t}, so the same action "
                "would mean another decision"
            )
        return None


def names_mismatch(what: str, expected: tuple[str, ...], found: tuple[str, ...]) -> str | None:
    for k, (ours, theirs) in enumerate(zip_longest(expected, found, fillvalue="absent")):
        if ours != theirs:
            return f"entry {k} of its {what} is {theirs}, where the policy's is {ours}"
    return None


class BasePolicy(ABC):
    """A policy of this package. It answers a whole batch of observations at once.

    Attributes:
        settings: How it was trained, including what was chosen from the data.
    """

    trained_on: Ints | None = None
    """A fingerprint of each observed training path, by which an evaluation notices a leak."""
    trained_periods: Periods | None = None
    """One of each period, by which it notices test paths that only overlap those."""
    made_for: Interface | None = None
    """What observations and actions meant in the environment that it was trained on."""
    origin: Origin | None = None
    """What it remembers of that environment's arguments and calendar."""

    def __init__(self, observation_names: tuple[str, ...], settings: dict[str, Any]) -> None:
        self.observation_names = observation_names
        self.settings = settings

    @property
    def made_with(self) -> dict[str, Any]:
        """For a policy of a table, the arguments that make its environment on a later export.

        They hold the columns, the calendar and the sizes that training took from its data, as in
        `gym.make(id, data="later.csv", **policy.made_with)`.
        """
        return copy.deepcopy(self.origin.arguments) if self.origin else {}

    def stage_on(self, date: Any) -> int:
        """The stage that a date is, by the calendar of the training data."""
        if self.origin is None or self.origin.calendar is None:
            raise ValueError(
                "This policy knows no calendar, so it cannot tell a date's stage. Give the stage's "
                "number, or train it on a table that has dates."
            )
        return self.origin.calendar.stage(date)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Floats, Any]:
        """The action for one observation or a batch, and the `state` for the next call.

        Actions are float64, so that the environment carries out the decision without loss. An
        observation straight from an environment whose named columns are in another order than in
        training is matched by name, and its action is in that environment's order.
        """
        naming = None if self.made_for is None else self.made_for.naming
        matching = matching_for(naming, observation, "The policy")
        if isinstance(observation, Observation) and observation.naming and observation.naming.sizes:
            self._check_sizes(observation.naming.sizes)
        if (given := labelled(observation)) and given.keys() == set(self.observation_names):
            observation = np.transpose([given[name] for name in self.observation_names])
        observations, single = as_batch(observation, self.observation_names)
        memory = as_memory(state, len(observations))
        if memory is not None and episode_start is not None and self._cyclic:
            memory = memory * ~np.reshape(episode_start, (-1, 1)).astype(bool)
        actions, memory = matching.around(self._act)(observations, memory)
        return actions[0] if single else actions, memory

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the policy as plain data, for `sddpgym.load`.

        If that fails or is interrupted, a file that was at `path` stays as it was.
        """
        storage.write(path, self, kind="policy")

    def check_fits(self, dynamics: Dynamics, name: str = "The policy") -> Matching:
        """Refuses an environment whose observations or actions mean something else.

        It warns of columns with other names, and returns where the environment keeps each entry.
        """
        matching = self._matching(dynamics, name)
        matching.check(name)
        for caution in matching.cautions(name):
            warnings.warn(caution, stacklevel=3)
        return matching

    @property
    def _cyclic(self) -> bool:
        """Whether its memory goes on from the last stage to stage 0."""
        return False

    def _player(self, dynamics: Dynamics) -> Callable[..., Any]:
        """Its `predict` for batches of these dynamics.

        A finite horizon may fix an entry, as it does the last day's bid, that is free in the cycle.
        The policy then plays the value that it was made for.
        """
        matching = self._matching(dynamics, but_fixed=dynamics.problem.cyclic)
        matching.check("The policy")
        predict = matching.around(self.predict)
        if self.made_for is None or not dynamics.problem.cyclic or not self.made_for.fixed.any():
            return predict
        fixed = matching.to_env(self.made_for.fixed.astype(np.float64)) > 0
        values = matching.to_env(self.made_for.action_values[:, 0])

        def as_made(observations: Floats, *others: Any) -> tuple[Floats, Any]:
            (actions, memory), t = predict(observations, *others), int(observations[0, 0])
            if not fixed[t].any():
                return actions, memory
            given = np.where(fixed[t], values[t], dynamics.actions.decode(t, actions))
            return dynamics.actions.encode(t, given), memory

        return as_made

    def _check_sizes(self, found: frozenset[tuple[str, float]]) -> None:
        own = dict(sizes_in(self.origin.arguments)) if self.origin else {}
        for name, size in found:
            if own.get(name, size) != size:
                raise ValueError(
                    f"The policy was trained with {own[name]:g} as {name}, and this environment "
                    f"has {size:g}, so an action means another decision there. Make it with "
                    "gym.make(id, data=..., **policy.made_with)."
                )

    def _remember(self, env: ProblemEnv, *, paths_too: bool = True) -> None:
        """Keeps where it comes from, and the fingerprints of the training data if it is paths."""
        self.origin = env._origin()
        if paths_too and (paths := env.source.observed):
            self.trained_on, self.trained_periods = fingerprints(paths.values), periods_of(paths)

    def _matching(
        self, dynamics: Dynamics, name: str = "The policy", *, but_fixed: bool = False
    ) -> Matching:
        """Like `check_fits`, but leaves other names and misplaced data to the caller."""
        found = Interface.of(dynamics)
        mismatch = (
            names_mismatch("observation", self.observation_names, found.observation_names)
            if self.made_for is None
            else self.made_for.mismatch(found, but_fixed=but_fixed)
        )
        if mismatch:
            raise ValueError(
                f"{name} was not made for this environment: {mismatch}. Make the environment with "
                "the arguments that it was trained with, or train a policy on this one."
            )
        return (self.made_for and self.made_for.naming.match(found.naming)) or Matching()

    @abstractmethod
    def _act(self, observations: Floats, memory: Floats | None) -> tuple[Floats, Floats | None]:
        """The actions (B, a) for checked observations (B, 1 + d + p), and the memory (B, k)."""


def by_stage(
    act: Callable[[int, Floats, Floats | None], tuple[Floats, Floats | None]],
    observations: Floats,
    memory: Floats | None,
    horizon: int,
    width: int = 0,
    *,
    cyclic: bool = False,
) -> tuple[Floats, Floats | None]:
    """Calls `act(t, situations, memory)` for each stage in a batch, and joins what it returns.

    An empty batch gets actions of the `width`.
    """
    stages, pieces = stages_of(observations, horizon), []
    remembered = None if memory is None else memory.copy()
    for t in sorted(set(stages.tolist())):
        rows = stages == t
        before = None if memory is None or (t == 0 and not cyclic) else memory[rows]
        actions, after = act(t, np.ascontiguousarray(observations[rows, 1:]), before)
        if after is not None:
            if remembered is None or remembered.shape[1] != after.shape[1]:
                remembered = np.zeros((len(observations), after.shape[1]))
            remembered[rows] = after
        pieces.append((rows, actions))
    return gathered(pieces, pieces[0][1].shape[1] if pieces else width), remembered


def as_memory(memory: Any, count: int) -> Floats | None:
    """What a user handed back as `state` or `memory`, with a row for each observation."""
    if memory is None:
        return None
    rows = np.atleast_2d(as_finite(memory, "The policy's memory"))
    if rows.ndim != 2 or len(rows) != count:
        raise ValueError(
            f"The policy's memory has shape {rows.shape}, for {count} observations. Pass what the "
            "last call returned, or None at stage 0."
        )
    return rows
