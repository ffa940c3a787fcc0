"""The batched core as a Gymnasium `VectorEnv`."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import load_env_creator
from gymnasium.utils import seeding
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from sddpgym.envs.problem_env import ProblemEnv, ending, unwrap, wanted_trajectory
from sddpgym.envs.registry import BUILT_IN, BuiltIn
from sddpgym.envs.rendering import picture
from sddpgym.model import Flags, Floats, whole_number

try:
    from gymnasium.vector import AutoresetMode
except ImportError:  # Gymnasium 1.0 has no names for the modes.

    class AutoresetMode(Enum):  # type: ignore[no-redef]
        NEXT_STEP = "NextStep"
        SAME_STEP = "SameStep"
        DISABLED = "Disabled"


class Copies:
    """Copies of an environment, played as one batch.

    Each has its own random generator, so it meets the paths that a single one with its seed would.
    """

    def __init__(self, env: ProblemEnv, count: int) -> None:
        self.count = whole_number(count, "num_envs")
        self.envs = [env] * self.count
        self.episodes = env.new_episodes()
        self._generators = np.random.default_rng().spawn(self.count)

    def seed(self, seeds: Sequence[int | None]) -> None:
        for k, seed in enumerate(seeds):
            if seed is not None:
                self._generators[k], _ = seeding.np_random(whole_number(seed, "seed", least=0))

    def start(self, trajectories: Sequence[Any] = ()) -> tuple[Floats, list[dict[str, Any]]]:
        """The first observations and each copy's `info`, on the numbered paths or random ones."""
        wanted = zip(self.envs, self._generators, trajectories or [None] * self.count, strict=True)
        paths, infos = zip(*(env.choose(rng, index) for env, rng, index in wanted), strict=True)
        return self.episodes.start(np.array(paths)), list(infos)

    def pictures(self) -> list[Any]:
        return [picture(self.episodes, row) for row in range(self.count)]


class ProblemVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of an sddpgym environment, stepped in one call.

    It gives what Gymnasium's `SyncVectorEnv` would, for the same seeds and actions. All episodes
    begin and end together.

    Args:
        env: Any sddpgym environment. It is left as it is.
        num_envs: The number of copies.
        autoreset_mode: A `gymnasium.vector.AutoresetMode`, or its value.
    """

    def __init__(
        self,
        env: Any,
        *,
        num_envs: int,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        modes = [mode.value for mode in AutoresetMode]
        if autoreset_mode not in (*AutoresetMode, *modes):
            raise ValueError(f"autoreset_mode must be one of {modes}, not {autoreset_mode!r}.")
        single = unwrap(env)
        self._copies = Copies(single, num_envs)
        self._mode = AutoresetMode(autoreset_mode)
        self._ended = False
        self._attach = single._naming.attach
        self.num_envs = self._copies.count
        self.metadata = {**single.metadata, "autoreset_mode": self._mode}
        self.render_mode = single.render_mode
        self.problem, self.source = single.problem, single.source
        self.observation_names, self.action_names = single.observation_names, single.action_names
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self.action_space = batch_space(single.action_space, self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats, dict[str, Any]]:
        """Begins new episodes. Copy k gets `seed + k`, or `seed[k]`.

        `options["trajectory"]` is the path that all copies play, or one for each.
        """
        trajectory = wanted_trajectory(options, "reset_mask")
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError(
                "These episodes begin and end together, so reset_mask must name all of them. To "
                "reset some alone, use make_vec(..., vectorization_mode='sync')."
            )
        if seed is not None and not np.iterable(seed):
            first = whole_number(seed, "seed", least=0)
            super().reset(seed=first)
            seed = range(first, first + self.num_envs)
        self._copies.seed(self._for_each(seed, "seed"))
        return self._start(self._for_each(trajectory, "trajectory"))

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Flags, Flags, dict[str, Any]]:
        if self._ended and self._mode is AutoresetMode.NEXT_STEP:
            observations, info = self._start()
            return observations, np.zeros(self.num_envs), self._all(False), self._all(False), info
        step = self._copies.episodes.step(actions)
        observations, info = step.observations, self._masked(self._copies.episodes.describe(step))
        self._ended = step.done
        if step.done and self._mode is AutoresetMode.SAME_STEP:
            last = np.fromiter(observations, dtype=object, count=self.num_envs)
            final = {**self._masked({"final_obs": last}), "final_info": info}
            observations, info = self._start()
            info |= {**final, "_final_info": self._all(True)}
        observations = self._attach(observations)
        terminated, truncated = map(self._all, ending(self.problem, step.done))
        return observations, step.rewards, terminated, truncated, info

    def render(self) -> Any:
        """Each copy's episode so far as an RGB array."""
        return tuple(self._copies.pictures())

    def _start(self, trajectories: Sequence[Any] = ()) -> tuple[Floats, dict[str, Any]]:
        observations, infos = self._copies.start(trajectories)
        self._ended = False
        info = {key: np.array([each[key] for each in infos]) for key in infos[0]}
        return self._attach(observations), self._masked(info)

    def _for_each(self, given: Any, what: str) -> list[Any]:
        if np.ndim(given) == 0:
            return [given] * self.num_envs
        if len(given) != self.num_envs:
            raise ValueError(
                f"Give one {what}, or one for each of the {self.num_envs} copies, not {len(given)}."
            )
        return list(given)

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        """`info` with Gymnasium's `_key` beside each key, which says that all copies have it."""
        masked = {}
        for key, value in info.items():
            masked[key] = self._masked(value) if isinstance(value, dict) else value
            masked[f"_{key}"] = self._all(True)
        return masked

    def _all(self, flag: bool) -> Flags:
        return np.full(self.num_envs, flag)


def _entry_point(built_in: BuiltIn) -> Callable[..., ProblemVectorEnv]:
    def make(
        *, num_envs: int, autoreset_mode: Any = AutoresetMode.NEXT_STEP, **options: Any
    ) -> ProblemVectorEnv:
        env = load_env_creator(built_in.entry_point)(**options)
        return ProblemVectorEnv(env, num_envs=num_envs, autoreset_mode=autoreset_mode)

    return make


# The registry names these as text, which keeps the import light and the specs serialisable.
hydrothermal, portfolio, inventory, wind_storage = map(_entry_point, BUILT_IN.values())
hydrothermal_v1, portfolio_v1, inventory_v1, wind_storage_v1 = (
    _entry_point(each.version_1) for each in BUILT_IN.values()
)
