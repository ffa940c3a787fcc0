"""Which Gymnasium wrappers can be taken off an environment without changing its problem."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

# Their `step` and `reset` pass on what they are given. A `TimeLimit` does so only up to its limit.
ONLOOKERS = (
    gym.Env,
    gym.Wrapper,
    gym.wrappers.Autoreset,
    gym.wrappers.HumanRendering,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
    gym.wrappers.RecordVideo,
    gym.wrappers.RenderCollection,
    gym.wrappers.TimeLimit,
)
# These go by package and name, since their packages are optional and slow to import.
OPTIONAL_ONLOOKERS = (("stable_baselines3", "Monitor"), ("minari", "DataCollector"))


def layers(env: Any) -> Iterator[gym.Wrapper[Any, Any, Any, Any]]:
    """The wrappers of `env`, from the outside in."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def overriding(env: Any) -> list[type]:
    """The classes of `env` with a `step` or `reset` that is not known to change nothing."""
    found = [
        kind
        for kind in type(env).__mro__
        if vars(kind).keys() & {"step", "reset"}
        and kind not in ONLOOKERS
        and (kind.__module__.partition(".")[0], kind.__name__) not in OPTIONAL_ONLOOKERS
    ]
    return [type(env), *found] if vars(env).keys() & {"step", "reset"} else found


def transforms(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> bool:
    """Whether `wrapper` is known to change what observations or actions mean."""
    return (
        isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper)
        or wrapper.observation_space != wrapper.env.observation_space
        or wrapper.action_space != wrapper.env.action_space
    )


def check_harmless(wrapper: gym.Wrapper[Any, Any, Any, Any], horizon: int) -> None:
    """Refuses a wrapper that might change an episode of `horizon` stages."""
    ignored = (
        f"The wrapper {type(wrapper).__name__} would be ignored, since trainers and the evaluator "
        "work on the problem itself."
    )
    if transforms(wrapper) or overriding(wrapper):
        raise ValueError(
            f"{ignored} Pass the environment without it, as env.unwrapped. If it changes rewards "
            "or dynamics, state that in the problem or in the environment's arguments."
            + " Your policy must then itself transform its observations and actions as the wrapper "
            "did." * transforms(wrapper)
        )
    if isinstance(wrapper, gym.wrappers.TimeLimit) and wrapper._max_episode_steps < horizon:
        steps = wrapper._max_episode_steps
        raise ValueError(
            f"{ignored} It ends an episode after {steps} of the {horizon} stages. Make the "
            f"environment with horizon={steps}, and without the wrapper or max_episode_steps."
        )
