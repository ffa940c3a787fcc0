"""Playing any policy on given paths, with the environment's core doing the accounting."""

import inspect
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import Episodes, as_actions
from sddpgym.envs.naming import Naming, matching_for
from sddpgym.model import Floats
from sddpgym.policies.agents import AgentView
from sddpgym.policies.base import BasePolicy, Policy

Playable = Policy | Callable[[Floats], Any]


@dataclass(frozen=True)
class Rollout:
    """How a policy did on each path."""

    totals: Floats  # (N,): the discounted objective, in the problem's own sense.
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


def play(policy: Playable, dynamics: Dynamics, paths: Floats) -> Rollout:
    """Plays `policy` on each of `paths`, (N, T, p)."""
    if isinstance(policy, BasePolicy):
        matching = policy._matching(dynamics)
        matching.check("The policy")
        return _play_batch(matching.around(policy.predict), dynamics, paths)

    # A foreign policy may keep state of its own, so it sees one whole episode after another.
    foreign, naming = one_at_a_time(policy), Naming.of(dynamics)

    def predict(observations: Floats, *arguments: Any) -> Any:
        return foreign(naming.attach(observations), *arguments)

    return Rollout.join([_play_batch(predict, dynamics, path[None]) for path in paths])


def one_at_a_time(policy: Playable) -> Callable[..., Any]:
    """A foreign policy as the `predict` of a batch of one.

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
    view.warn()

    def predict_in_view(observations: Floats, state: Any, start: Any, deterministic: bool) -> Any:
        matching = matching_for(view.naming, observations, "The agent")
        seen = view.observe(matching.to_policy(observations)[0], bool(np.all(start)))
        actions, state = predict(seen[None], state, start, deterministic)
        return matching.to_env(actions), state

    return predict_in_view


def _play_batch(predict: Callable[..., Any], dynamics: Dynamics, paths: Floats) -> Rollout:
    problem, episodes = dynamics.problem, Episodes(dynamics)
    observations, state, steps, seconds = episodes.start(paths), None, [], []
    for t in range(problem.horizon):
        began = time.perf_counter()
        actions, state = predict(observations, state, np.full(len(paths), t == 0), True)
        seconds.append(time.perf_counter() - began)
        steps.append(episodes.step(actions))
        observations = steps[-1].observations
    return Rollout(
        totals=-problem.sign * np.sum([step.rewards for step in steps], axis=0),
        violations=np.column_stack([step.outcome.violations for step in steps]),
        values=_over_time([problem.stages[s.t].named.unpack(s.outcome.columns) for s in steps]),
        call_seconds=np.array(seconds),
        largest_action=max(float(np.abs(step.actions).max(initial=0)) for step in steps),
    )


def _over_time(stages: list[dict[str, Floats]]) -> dict[str, Floats]:
    """Each stage's (N, size) values as (N, T, size). Stages may differ in their variables."""
    stacked = {}
    for name in dict.fromkeys(name for stage in stages for name in stage):
        found = {t: stage[name] for t, stage in enumerate(stages) if name in stage}
        count, size = max(values.shape for values in found.values())
        stacked[name] = np.full((count, len(stages), size), np.nan)
        for t, values in found.items():
            stacked[name][:, t, : values.shape[1]] = values
    return stacked
