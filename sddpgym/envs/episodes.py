"""A batch of episodes in step with each other: the core under every environment and rollout."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from sddpgym.envs.actions import ExactActions
from sddpgym.envs.dynamics import Dynamics, Outcome
from sddpgym.model import Floats, Ints, Problem, as_finite, as_floats


def observation_names(problem: Problem) -> tuple[str, ...]:
    return ("stage", *problem.states.labels, *problem.uncertain.labels)


def observation_space(problem: Problem) -> spaces.Box:
    """From the declared bounds alone, so that it is the same whatever the data."""
    state_lower, state_upper = problem.state_bounds
    lower = np.min([stage.uncertain_lower for stage in problem.stages], axis=0)
    upper = np.max([stage.uncertain_upper for stage in problem.stages], axis=0)
    return spaces.Box(
        np.concatenate([[0], state_lower, lower]),
        np.concatenate([[problem.horizon], state_upper, upper]),
        dtype=np.float64,
    )


def observe(t: int, states: Floats, observed: Floats) -> Floats:
    """A batch of observations, (B, 1 + d + p)."""
    first = 1 + states.shape[1]
    observations = np.empty((len(states), first + observed.shape[1]))
    observations[:, 0], observations[:, 1:first], observations[:, first:] = t, states, observed
    return observations


def as_batch(observation: Any, names: tuple[str, ...]) -> tuple[Floats, bool]:
    """One observation or many as a 2-D array, and whether it was a single one."""
    is_pair = isinstance(observation, tuple) and len(observation) == 2
    if is_pair and isinstance(observation[1], dict):
        raise ValueError(
            "predict got the pair that reset returns. Unpack it: observation, info = env.reset()."
        )
    array = as_finite(observation, "The observation")
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        shown = ", ".join(names if len(names) <= 12 else (*names[:11], "..."))
        raise ValueError(
            f"The observation has shape {array.shape}, but this policy was made for observations "
            f"of {len(names)} entries ({shown}). Use it on the environment that it was trained on."
        )
    return np.atleast_2d(array), array.ndim == 1


def stages_of(observations: Floats, horizon: int) -> Ints:
    """The stage of each observation in a batch."""
    stages = observations[:, 0].astype(np.int64)
    wrong = (stages != observations[:, 0]) | (stages < 0) | (stages >= horizon)
    if np.count_nonzero(wrong):
        raise ValueError(
            f"The observation's first entry is the stage, from 0 to {horizon - 1}, but it is "
            f"{observations[wrong][0, 0]:g}. Reset the environment when an episode ends, and do "
            "not normalise observations for this policy."
        )
    return stages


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
    """Plays a batch of paths. It alone holds their future values, and does the accounting.

    Args:
        early: Whether a step already pays what the next observation would cost at least if the
            last stage came then, and gets that back a step later. Totals stay the same.

    Attributes:
        advance: What that added to the last step's rewards.
        length: How many steps the present episodes have.
    """

    def __init__(self, dynamics: Dynamics, *, early: bool = False) -> None:
        self.dynamics, self._early = dynamics, early
        self.advance: Floats | float = 0.0
        self._paid: Floats | float = 0.0
        self.problem = dynamics.problem
        self._t = self._played = self.length = 0
        self._paths = np.empty((0, 0, 0))
        self._states = np.empty((0, 0))

    def start(
        self, paths: Floats, states: Floats | None = None, stage: int = 0, length: int | None = None
    ) -> Floats:
        """Begins an episode on each of `paths`, (B, stages, p), and returns the observations.

        By default it begins at the initial state, and plays all the stages. In a cycle it only
        observes the last of them, from where an agent bootstraps.
        """
        self._t, self._paths, self._paid, self._played = stage, paths, 0.0, 0
        self.length = paths.shape[1] - self.problem.cyclic if length is None else length
        self._states = np.tile(self.problem.initial, (len(paths), 1)) if states is None else states
        return observe(stage, self._states, paths[:, 0])

    def step(self, actions: ArrayLike) -> Step:
        problem, t, k = self.problem, self._t, self._played
        if k == self.length:
            raise ResetNeeded("No episode is under way. Call reset before step.")
        actions = self._checked(actions)
        situations = np.concatenate([self._states, self._paths[:, k]], axis=1)
        outcome = self.dynamics.step(t, situations, actions)
        # The solver's tolerance must not carry a state out of the observation space.
        program, size = problem.stages[t].program, problem.states.size
        ends = np.maximum(outcome.columns[:, :size], program.lower[:size])
        self._states = np.minimum(ends, program.upper[:size])
        self._t, self._played = problem.after(t), k + 1
        seen = self._paths[:, min(k + 1, self._paths.shape[1] - 1)]
        observations = observe(self._t, self._states, seen)
        # No observation says how many cycles have passed, so a cycle's rewards are not discounted.
        weight = 1.0 if problem.cyclic else problem.discount**t
        rewards = outcome.costs * -weight
        if self._early:
            ended = self._t == problem.horizon
            due = 0.0 if ended else self.dynamics.finishing_costs(observations[:, 1:])
            self.advance, self._paid = weight * (self._paid - problem.discount * due), due
            rewards += self.advance
        return Step(t, situations, actions, outcome, rewards, observations, k + 1 == self.length)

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
        if np.count_nonzero(np.isnan(array)):  # On a small array it is quicker than any().
            raise ValueError("The action holds a NaN. The policy that chose it may have diverged.")
        return array


def as_actions(given: Any) -> Floats:
    """One action or a batch as an array. Common mistakes get their own messages."""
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
    if hasattr(given, "detach"):  # A torch tensor, of any type and on any device.
        given = given.detach().cpu().double().numpy()
    return np.atleast_1d(as_floats(given, "The action"))
