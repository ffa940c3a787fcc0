"""A batch of episodes in step with each other: the core under every environment and rollout."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from sddpgym.envs.dynamics import Dynamics, Outcome
from sddpgym.envs.exact import ExactActions
from sddpgym.envs.observations import observe
from sddpgym.model.arrays import Floats, as_floats


@dataclass(frozen=True)
class Step:
    """What one step of a batch did."""

    t: int
    situations: Floats  # (B, d + p): the state and observation that the actions answered.
    actions: Floats
    outcome: Outcome
    rewards: Floats
    observations: Floats
    done: bool


class Episodes:
    """Plays a batch of paths. It alone holds their future values, and does the accounting."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.problem = dynamics.problem
        self._t = self.problem.horizon
        self._paths = np.empty((0, 0, 0))
        self._states = np.empty((0, 0))

    def start(self, paths: Floats) -> Floats:
        """Begins an episode on each of `paths`, (B, T, p), and returns the observations."""
        self._t, self._paths = 0, paths
        self._states = np.tile(self.problem.initial, (len(paths), 1))
        return observe(0, self._states, paths[:, 0])

    def step(self, actions: ArrayLike) -> Step:
        problem, t = self.problem, self._t
        if t == problem.horizon:
            raise ResetNeeded("No episode is under way. Call reset before step.")
        actions = self._checked(actions)
        situations = np.concatenate([self._states, self._paths[:, t]], axis=1)
        outcome = self.dynamics.step(t, situations, actions)
        # The solver's tolerance must not carry a state out of the observation space.
        program, size = problem.stages[t].program, problem.states.size
        ends = np.maximum(outcome.columns[:, :size], program.lower[:size])
        self._states = np.minimum(ends, program.upper[:size])
        self._t = t + 1
        done = self._t == problem.horizon
        observations = observe(self._t, self._states, self._paths[:, t if done else t + 1])
        rewards = outcome.costs * -(problem.discount**t)
        return Step(t, situations, actions, outcome, rewards, observations, done)

    def describe(self, step: Step) -> dict[str, Any]:
        """The step's `info`, with the batch as each array's first axis."""
        stage, outcome = self.problem.stages[step.t], step.outcome
        actions = self.dynamics.actions
        taken = outcome.columns.take(actions.columns, axis=1)
        parts = self.dynamics.parts(step.t, step.situations, outcome)
        return {
            "moved": actions.squashings[step.t].distances(step.actions, taken),
            "violation": outcome.violations,
            "values": stage.named.unpack(outcome.columns),
            "parts": dict(zip(stage.part_names, parts, strict=True)),
        }

    def _checked(self, actions: ArrayLike) -> Floats:
        array = as_actions(actions)
        count, names = len(self._paths), self.dynamics.actions.names
        if array.shape != (count, len(names)):
            wanted = f"An action has {len(names)} entries ({', '.join(names)})"
            if count == 1:
                found = array.shape[1:] if array.shape[:1] == (1,) else array.shape
                raise ValueError(f"{wanted}, but got the shape {found}.")
            raise ValueError(
                f"{wanted}, so {count} copies take the shape {(count, len(names))}, not "
                f"{array.shape}."
            )
        if np.isnan(array).any():
            raise ValueError("The action holds a NaN. The policy that chose it may have diverged.")
        return array


def as_actions(given: Any) -> Floats:
    """One action or a batch as an array. What is often passed in their place is named."""
    if given is None:
        raise ValueError("The action is None. Does the policy lack a return statement?")
    if isinstance(given, Mapping):
        raise ValueError(
            "An action is an array from -1 to 1 in the order of env.unwrapped.action_names, not a "
            "dictionary."
        )
    if isinstance(given, tuple) and len(given) == 2 and given[1] is None:
        raise ValueError(
            "The action is the pair that predict returns. Unpack it: action, state = "
            "policy.predict(observation)."
        )
    if isinstance(given, ExactActions) and given.dtype == np.float64 and given.ndim:
        return given
    return np.atleast_1d(as_floats(given, "The action"))
