"""Any problem, with a source of uncertainty, as a Gymnasium environment."""

import copy
import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import Episodes, as_actions
from sddpgym.envs.observations import observation_names, observation_space
from sddpgym.envs.rendering import FilmedEpisodes, picture
from sddpgym.model.arrays import Floats, as_finite
from sddpgym.model.problem import Problem
from sddpgym.model.sources import Simulator, Source, check_source, values_by_stage
from sddpgym.model.trajectories import Trajectories


class ProblemEnv(gym.Env[Any, Any]):
    """A problem played on paths from a source.

    Observation: the stage, the state and this stage's uncertain values, in the problem's units
    (`observation_names`).

    Action: the controls, then any state that they leave free, each mapped to [-1, 1]
    (`action_names`). Any action is moved to the nearest feasible one.

    Reward: the stage's discounted objective, negated where the problem minimises.

    Start: the initial state, on a random path or on `reset(options={"trajectory": i})`.

    End: `terminated` after the last stage.

    Info: `moved` (l1 distance from the action to the one taken), `violation` (of the constraints,
    where no move was feasible), `values` (by name) and `parts` (of the undiscounted objective).

    Render: with `render_mode="rgb_array"`, `render()` gives a picture of the episode so far.

    Attributes:
        problem: The problem that is played.
        source: Where its paths come from.
        observation_names: A name for each entry of an observation.
        action_names: A name for each entry of an action.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 2}  # noqa: RUF012

    def __init__(self, problem: Problem, source: Source, *, render_mode: str | None = None) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(
                f"ProblemEnv takes a Problem first, not a {type(problem).__name__}. Make one with "
                "sddpgym.Problem(stage_function, horizon=...)."
            )
        if render_mode not in (None, "rgb_array"):
            raise ValueError(
                f"render_mode must be 'rgb_array' or None, not {render_mode!r}. For a window, wrap "
                "the environment in gymnasium.wrappers.HumanRendering."
            )
        check_source(problem, source)
        self.render_mode = render_mode
        self.problem = problem
        self.source = source
        self.dynamics = Dynamics(problem, values_by_stage(source))
        self.observation_names = observation_names(problem)
        self.action_names = self.dynamics.actions.names
        self.observation_space = observation_space(problem)
        self.action_space = gym.spaces.Box(-1, 1, (len(self.action_names),), np.float32)
        self._episodes = self.new_episodes()

    def with_source(self, source: Source) -> Self:
        """The same environment on other paths."""
        check_source(self.problem, source)
        other = copy.copy(self)
        other.source, other._episodes, other._np_random = source, self.new_episodes(), None
        return other

    def action_for(self, stage: int, values: ArrayLike) -> Floats:
        """The action for `values` in the problem's own units, in the order of `action_names`.

        It takes one decision or a batch. A value beyond its bounds gives the nearest action.
        """
        if not isinstance(stage, Integral) or not 0 <= stage < self.problem.horizon:
            raise ValueError(
                f"stage must be from 0 to {self.problem.horizon - 1}, not {stage!r}. It is "
                "int(observation[0])."
            )
        given = np.atleast_1d(as_finite(values, "The values"))
        return self.dynamics.actions.encode(stage, given)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` random paths of the source."""
        paths = self.source.draw(rng, count)
        if isinstance(self.source, Simulator):
            check_source(self.problem, Trajectories(paths))
        return paths

    def choose(self, rng: np.random.Generator, index: Any) -> tuple[Floats, dict[str, Any]]:
        """Path `index`, or a random one where that is None, and the `info` of a reset to it."""
        if not isinstance(self.source, Trajectories):
            if index is not None:
                raise ValueError(
                    f"A {type(self.source).__name__} has no numbered trajectories. Use "
                    "reset(seed=...) to repeat an episode."
                )
            return self.draw(rng, 1)[0], {}
        count = len(self.source)
        if index is None:
            index = rng.integers(count)
        elif not isinstance(index, Integral) or not 0 <= int(index) < count:
            raise ValueError(f"trajectory must be from 0 to {count - 1}, not {index!r}.")
        return self.source.values[int(index)], {"trajectory": int(index)}

    def new_episodes(self) -> Episodes:
        """A core of its own for a batch of episodes. It keeps their past only for rendering."""
        return (Episodes if self.render_mode is None else FilmedEpisodes)(self.dynamics)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        path, info = self.choose(self.np_random, wanted_trajectory(options))
        return self._episodes.start(path[None])[0], info

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        step = self._episodes.step(as_actions(action)[None])
        info = info_of(self._episodes.describe(step), 0)
        return step.observations[0], float(step.rewards[0]), step.done, False, info

    def render(self) -> Any:
        """The episode so far as an RGB array, or None without a `render_mode`."""
        return picture(self._episodes, 0)


def wanted_trajectory(options: Any, *also_known: str) -> Any:
    """The path that the `options` of a reset ask for, or None."""
    if options is None:
        return None
    example = "options={'trajectory': 0}"
    if not isinstance(options, Mapping):
        raise ValueError(f"reset takes a dictionary such as {example}, not {options!r}.")
    # Only a warning, since wrappers pass their own options down.
    if unknown := [key for key in options if key not in ("trajectory", *also_known)]:
        warnings.warn(f"reset ignores {unknown}. To choose a path, give {example}.", stacklevel=3)
    return options.get("trajectory")


def info_of(batch: dict[str, Any], row: int) -> dict[str, Any]:
    """One episode's share of a batch's `info`."""
    return {
        "moved": float(batch["moved"][row]),
        "violation": float(batch["violation"][row]),
        "values": {name: values[row] for name, values in batch["values"].items()},
        "parts": {name: float(part[row]) for name, part in batch["parts"].items()},
    }


def unwrap(env: Any) -> ProblemEnv:
    """The `ProblemEnv` inside `env`. Wrappers that would change the problem are refused."""
    changing = (gym.ObservationWrapper, gym.ActionWrapper, gym.RewardWrapper)
    while isinstance(env, gym.Wrapper):
        # Gymnasium derives some that do, such as its frame stack, from the plain `Wrapper`.
        reshapes = env.observation_space != env.env.observation_space
        if reshapes or isinstance(env, (*changing, gym.wrappers.NormalizeReward)):
            raise ValueError(
                f"The wrapper {type(env).__name__} would be ignored, since trainers and the "
                "evaluator work on the problem itself. Pass the environment without it."
            )
        env = env.env
    if not isinstance(env, ProblemEnv):
        raise ValueError(
            f"Expected an sddpgym environment, not a {type(env).__name__}. Make one with "
            "gymnasium.make('sddpgym/...') or sddpgym.ProblemEnv(problem, source)."
        )
    return env
