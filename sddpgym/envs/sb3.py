"""The batched core as a stable-baselines3 `VecEnv`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym import extras
from sddpgym.envs.problem_env import ProblemEnv, ending, info_of, unwrap
from sddpgym.envs.rendering import picture
from sddpgym.envs.vector import Copies
from sddpgym.model import Floats
from sddpgym.uncertainty.sources import check_source

if TYPE_CHECKING or extras.installed("rl"):
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn
else:
    # The name must load without the extra, for `help(sddpgym)` and `from sddpgym import *`.
    VecEnv = object

# What the batch's one core is built from.
CORE = ("problem", "dynamics", "render_mode", "observation_space", "action_space")


class SB3VecEnv(VecEnv):
    """`num_envs` copies of an sddpgym environment, stepped in one call. Needs the `rl` extra.

    It gives what stable-baselines3's `DummyVecEnv` would: the step that ends an episode returns
    the next one's first observation, and leaves the last one in `info["terminal_observation"]`.

    `get_attr`, `set_attr` and `env_method` act on the shallow copies that `indices` names. The
    copies share one core, so they cannot change their problem, or reset or step alone.
    """

    def __init__(self, env: Any, *, num_envs: int) -> None:
        extras.require("rl", "SB3VecEnv")
        self._env = unwrap(env)
        self._copies = Copies(self._env, num_envs)
        self._actions = np.empty(0)
        super().__init__(self._copies.count, self._env.observation_space, self._env.action_space)

    def reset(self) -> Floats:
        self._copies.seed(self._seeds)
        trajectories = [options.get("trajectory") for options in self._options]
        self._reset_seeds()
        self._reset_options()
        observations, self.reset_infos = self._copies.start(trajectories)
        return self._env._naming.attach(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        step = self._copies.episodes.step(self._actions)
        batch, observations = self._copies.episodes.describe(step), step.observations
        cut = {"TimeLimit.truncated": ending(self._env.problem, step.done)[1]}
        infos = [info_of(batch, k) | cut for k in range(self.num_envs)]
        if step.done:
            for info, last in zip(infos, observations, strict=True):
                info["terminal_observation"] = last
            observations, self.reset_infos = self._copies.start()
        observations = self._env._naming.attach(observations)
        return observations, step.rewards, np.full(self.num_envs, step.done), infos

    def get_images(self) -> list[Any]:
        return self._copies.pictures()

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._copies.envs[k], attr_name) for k in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name in CORE:
            raise ValueError(
                f"The copies share one core, whose {attr_name} cannot be changed. Make another "
                "SB3VecEnv, or a DummyVecEnv of separate environments."
            )
        if attr_name == "source":
            check_source(self._env.problem, value)
        for k in self._chosen(indices):
            setattr(self._own(k), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name in ("reset", "step"):
            raise ValueError(
                f"The copies' episodes begin and end together, so none can {method_name} alone. "
                f"Call the SB3VecEnv's own {method_name}, or use a DummyVecEnv."
            )
        chosen = self._chosen(indices)
        if method_name == "render":
            return [picture(self._copies.episodes, k) for k in chosen]
        return [getattr(self._own(k), method_name)(*args, **kwargs) for k in chosen]

    def _own(self, k: int) -> ProblemEnv:
        """Copy k's environment, which is from now on shared with no other copy, nor the user."""
        if self._copies.envs[k] is self._env:
            self._copies.envs[k] = self._env.with_source(self._env.source)
        return self._copies.envs[k]

    def _chosen(self, indices: VecEnvIndices) -> list[int]:
        chosen, count = list(self._get_indices(indices)), self.num_envs
        if not all(-count <= k < count for k in chosen):
            raise IndexError(f"indices must be from 0 to {count - 1}, not {chosen}.")
        return [k % count for k in chosen]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
