"""Showing a stable-baselines3 agent its observations as its own environment did."""

import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from sddpgym.envs.naming import Naming
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.envs.wrappers import layers, transforms
from sddpgym.model import Floats

OWN_FUNCTION = "Pass a function that takes the raw observation and returns the action."
RELOAD = (
    "Load it with its normaliser, as in PPO.load(path, env=VecNormalize.load(statistics, envs)), "
    "or pass a function that normalises the observation and returns the action."
)


class AgentView:
    """What lies between an agent and the problem. Nothing of the agent's is changed by playing.

    Attributes:
        naming: That of the agent's environment, where it is one of ours in this process.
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

    def warn(self) -> None:
        for caution in self.cautions("The agent"):
            warnings.warn(caution, stacklevel=3)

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
