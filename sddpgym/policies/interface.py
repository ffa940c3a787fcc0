"""What a policy takes for granted about the environment that it acts in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.naming import Naming
from sddpgym.model.arrays import Floats

# Two points fix the range of an action's entry. Its ends may stand for infinity.
MARKS = np.array([[-0.5], [0.5]])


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

    def mismatch(self, found: Interface) -> str | None:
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
