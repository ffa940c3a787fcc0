"""Playing any policy on given paths: ours, a user's function, or a stable-baselines3 agent."""

import inspect
import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import Episodes, as_actions
from sddpgym.envs.naming import Naming, matching_for
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.envs.wrappers import layers, transforms
from sddpgym.model import Floats
from sddpgym.policies.base import BasePolicy, Policy

Playable = Policy | Callable[[Floats], Any]
OWN_FUNCTION = "Pass a function that takes the raw observation and returns the action."
RELOAD = (
    "Load it with its normaliser, as in PPO.load(path, env=VecNormalize.load(statistics, envs)), "
    "or pass a function that normalises the observation and returns the action."
)


@dataclass(frozen=True)
class Rollout:
    """How a policy did on each path."""

    totals: Floats  # (N,): the objective in the problem's own sense, discounted unless unbroken.
    violations: Floats  # (N, T)
    values: dict[str, Floats] = field(default_factory=dict)
    """Each end state, control and variable by name, (N, T, size); NaN where a stage lacks it."""
    call_seconds: Floats = field(default_factory=lambda: np.empty(0))
    """How long each call of the policy took."""
    largest_action: float = 0.0
    """The largest size of an action's entry, before the environment limited it to 1."""

    @classmethod
    def join(cls, rollouts: "list[Rollout]") -> "Rollout":
        return cls(
            np.concatenate([each.totals for each in rollouts]),
            np.vstack([each.violations for each in rollouts]),
            {
                name: np.concatenate([each.values[name] for each in rollouts])
                for name in rollouts[0].values
            },
            np.concatenate([each.call_seconds for each in rollouts]),
            max(each.largest_action for each in rollouts),
        )


def check_playable(policy: Any, name: str) -> None:
    if not isinstance(policy, type) and (isinstance(policy, Policy) or callable(policy)):
        return
    what, hint = f"a {type(policy).__name__}", ""
    if isinstance(policy, type):
        what, hint = f"the class {policy.__name__}", f" Make one, as in {policy.__name__}()."
    elif policy is None:
        what = "None"
    elif isinstance(policy, str | os.PathLike):
        hint = " Read a policy's file with sddpgym.load."
    if hasattr(policy, "train") and not hasattr(policy, "predict"):
        hint += " Train it first, and pass what train returns, or use compare."
    raise ValueError(
        f"{name!r} is {what}, but a policy has a predict method or is a function from an "
        f"observation to an action.{hint}"
    )


def play(
    policy: Playable, dynamics: Dynamics, paths: Floats, *, unbroken: bool | None = None
) -> Rollout:
    """Plays `policy` on each of `paths`, (N, T, p).

    In an `unbroken` run, which is the default for a cyclic problem, each path starts from the state
    and the memory that the last one left.
    """
    unbroken = dynamics.problem.cyclic if unbroken is None else unbroken
    run = _Run(player(policy, dynamics), dynamics, unbroken)
    # A foreign policy may keep state of its own, so it sees one whole episode after another.
    batches = [paths] if isinstance(policy, BasePolicy) and not unbroken else paths[:, None]
    return Rollout.join([run.play(batch) for batch in batches])


def player(policy: Playable, dynamics: Dynamics) -> Callable[..., Any]:
    """Any policy's `predict` for batches, which for a foreign one have one observation."""
    if isinstance(policy, BasePolicy):
        return policy._player(dynamics)
    foreign, naming = one_at_a_time(policy), Naming.of(dynamics)

    def predict(observations: Floats, *arguments: Any) -> Any:
        return foreign(naming.attach(observations), *arguments)

    return predict


def one_at_a_time(policy: Playable) -> Callable[..., Any]:
    """Wraps a policy that is not one of ours as a `predict` for batches of one observation.

    Its own `predict` gets those of stable-baselines3's keywords that it takes, and may return the
    action alone. An agent of that library sees observations as its own environment showed them.
    """
    if not isinstance(policy, Policy):
        return lambda observations, *_: (as_actions(policy(observations[0]))[None], None)
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())

    def predict(observations: Floats, state: Any, start: Any, deterministic: bool) -> Any:
        offered = {"state": state, "episode_start": start, "deterministic": deterministic}
        options = {key: offered[key] for key in offered if takes_any or key in parameters}
        answer: Any = policy.predict(observations[0], **options)
        # Two numbers could also be an action, unless the policy deals in states.
        paired = isinstance(answer, tuple) and len(answer) == 2
        if paired and ("state" in options or not all(map(np.isscalar, answer))):
            return as_actions(answer[0])[None], answer[1]
        return as_actions(answer)[None], None

    view = AgentView.of(policy)
    if view is None:
        return predict
    for caution in view.cautions("The agent"):
        warnings.warn(caution, stacklevel=2)

    def predict_in_view(observations: Floats, state: Any, start: Any, deterministic: bool) -> Any:
        matching = matching_for(view.naming, observations, "The agent")
        seen = view.observe(matching.to_policy(observations)[0], bool(np.all(start)))
        actions, state = predict(seen[None], state, start, deterministic)
        return matching.to_env(actions), state

    return predict_in_view


class _Run:
    """Plays one batch of paths after another. If `unbroken`, each goes on from the last one."""

    def __init__(self, predict: Callable[..., Any], dynamics: Dynamics, unbroken: bool) -> None:
        self._predict, self._dynamics, self._unbroken = predict, dynamics, unbroken
        self._states: Floats | None = None
        self._memory: Any = None

    def play(self, paths: Floats) -> Rollout:
        problem, episodes, memory = self._dynamics.problem, Episodes(self._dynamics), self._memory
        observations = episodes.start(paths, self._states, length=paths.shape[1])
        steps, seconds = [], []
        for k in range(episodes.length):
            first = np.full(len(paths), k == 0 and self._states is None)
            began = time.perf_counter()
            actions, memory = self._predict(observations, memory, first, True)
            seconds.append(time.perf_counter() - began)
            steps.append(episodes.step(actions))
            observations = steps[-1].observations
        if self._unbroken:
            self._states, self._memory = observations[:, 1 : 1 + problem.states.size], memory
        costs = [step.outcome.costs if self._unbroken else -step.rewards for step in steps]
        return Rollout(
            totals=problem.sign * np.sum(costs, axis=0),
            violations=np.column_stack([step.outcome.violations for step in steps]),
            values=over_time([problem.stages[s.t].named.unpack(s.outcome.columns) for s in steps]),
            call_seconds=np.array(seconds),
            largest_action=max(float(np.abs(step.actions).max(initial=0)) for step in steps),
        )


def over_time(stages: list[dict[str, Floats]]) -> dict[str, Floats]:
    """Each stage's (N, size) values as (N, T, size). Stages may differ in their variables."""
    stacked = {}
    for name in dict.fromkeys(name for stage in stages for name in stage):
        found = {t: stage[name] for t, stage in enumerate(stages) if name in stage}
        count, size = max(values.shape for values in found.values())
        stacked[name] = np.full((count, len(stages), size), np.nan)
        for t, values in found.items():
            stacked[name][:, t, : values.shape[1]] = values
    return stacked


class AgentView:
    """Repeats the wrappers through which a stable-baselines3 agent saw its observations.

    Playing changes neither the agent nor its wrappers.

    Attributes:
        naming: The naming of the agent's environment, if it is one of ours in this process.
        doubts: What may have changed the agent's observations in training and cannot be repeated.
    """

    def __init__(self, agent: Any) -> None:
        from stable_baselines3.common import vec_env

        self.naming: Naming | None = None
        self.doubts: list[str] = []
        self._steps: list[Any] = []  # From the problem outwards.
        self._frames: dict[int, Floats] = {}
        onlookers = vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder
        envs = agent.get_env()
        while isinstance(envs, vec_env.VecEnvWrapper):
            if isinstance(envs, vec_env.VecNormalize | vec_env.VecFrameStack):
                self._steps.insert(0, envs)
            elif not isinstance(envs, onlookers):
                self._doubt(envs)
            envs = envs.venv
        self._look_into(envs)
        if not agent.predict.__module__.startswith(("stable_baselines3.", "sb3_contrib.")):
            if self._steps:
                self.doubts.append(
                    "has a predict of its own, which gets raw observations, although its "
                    f"environment is in a {type(self._steps[0]).__name__}. {OWN_FUNCTION}"
                )
            self.naming, self._steps = None, []
        else:
            self._check_normaliser(agent)

    @classmethod
    def of(cls, policy: Any) -> "AgentView | None":
        """The view of `policy`, if it is an agent of stable-baselines3."""
        # Without the library loaded there can be no agent, and loading it takes seconds.
        module = sys.modules.get("stable_baselines3.common.base_class")
        return cls(policy) if module and isinstance(policy, module.BaseAlgorithm) else None

    def observe(self, observation: Floats, first: bool) -> Floats:
        """What the agent is shown for `observation`, which may be the `first` of an episode."""
        for k, step in enumerate(self._steps):
            if hasattr(type(step), "normalize_obs"):
                observation = step.normalize_obs(observation)
            else:
                blank = np.zeros(step.observation_space.shape, observation.dtype)
                earlier = blank if first else self._frames[k]
                observation = self._frames[k] = np.append(earlier[len(observation) :], observation)
        return observation

    def cautions(self, who: str) -> list[str]:
        return [f"{who} {doubt}" for doubt in self.doubts]

    def _doubt(self, wrapper: Any) -> None:
        self.doubts.append(
            f"has the wrapper {type(wrapper).__name__} in its environment, and is played without "
            f"it. If that changes observations or actions, the result is wrong. {OWN_FUNCTION}"
        )

    def _look_into(self, envs: Any) -> None:
        """Notes the wrappers and the naming of a batch's first environment, if it is at hand."""
        held = vars(envs) if envs is not None else {}
        env = held["envs"][0] if "envs" in held else held.get("_env")
        for wrapper in layers(env):
            if transforms(wrapper) and not isinstance(wrapper, gym.wrappers.ClipAction):
                self._doubt(wrapper)
        if isinstance(core := getattr(env, "unwrapped", None), ProblemEnv):
            self.naming = core._naming

    def _check_normaliser(self, agent: Any) -> None:
        """An agent's file lacks its normaliser, but keeps the last observation, raw and as seen."""
        if (normaliser := agent.get_vec_normalize_env()) is not None:
            if normaliser.norm_obs and agent.num_timesteps and normaliser.obs_rms.count < 1:
                self.doubts.append(f"is in a VecNormalize that has no statistics. {RELOAD}")
            return
        seen, raw = agent._last_obs, agent._last_original_obs
        if not isinstance(raw, np.ndarray):
            return
        # VecNormalize turns our float64 observations into float32.
        if isinstance(seen, np.ndarray) and seen.dtype != raw.dtype:
            raise ValueError(
                f"The agent was trained in a VecNormalize, which it no longer has. {RELOAD}"
            )
        # Loading into an environment forgets what was seen. Off-policy agents always keep `raw`.
        if seen is None and hasattr(agent, "rollout_buffer"):
            self.doubts.append(
                "was trained in a VecNormalize, which it no longer has. If that normalised "
                f"observations, the result is wrong. {RELOAD}"
            )
