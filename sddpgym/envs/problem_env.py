"""Any problem, with a source of uncertainty, as a Gymnasium environment."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from sddpgym.envs.account import Account, Origin, sizes_in
from sddpgym.envs.actions import with_neutral_action
from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import Episodes, as_actions, observation_names, observation_space
from sddpgym.envs.naming import Naming, action_values, columns_of, in_order, named
from sddpgym.envs.registry import built_in_name_of
from sddpgym.envs.rendering import FilmedEpisodes, picture
from sddpgym.envs.wrappers import check_harmless, layers, overriding
from sddpgym.model import Floats, Problem, whole_number
from sddpgym.uncertainty import Source, Trajectories
from sddpgym.uncertainty.calendar import Calendar
from sddpgym.uncertainty.sources import check_source

USUAL_STAGES = 120


class ProblemEnv(gym.Env[Any, Any]):
    """A problem played on paths from a source.

    Observation: the stage, the state and this stage's uncertain values, in the problem's units
    (`observation_names`).

    Action: the controls, then any state that they leave free, each mapped to [-1, 1]
    (`action_names`). Any action is moved to the nearest feasible one.

    Reward: the stage's discounted objective, negated where the problem minimises. In a cyclic
    problem it is not discounted, so train with `gamma=problem.discount`.

    Start: the initial state, on a random path or on `reset(options={"trajectory": i})`.

    End: `terminated` after the last stage, or in a cyclic problem `truncated` after `cycles`.

    Info: `moved` (l1 distance from the action to the one taken), `violation` (of the constraints,
    where no move was feasible), `values` (by name) and `parts` (of the undiscounted objective).

    Render: with `render_mode="rgb_array"`, `render()` gives a picture of the episode so far.

    Args:
        cycles: How many an episode of a cyclic problem has. By default as many as 1 / (1 -
            discount) stages make, within 2 cycles and 120 stages. Observed paths follow one another
            as they did, and the first follows the last.

    Attributes:
        problem: The problem that is played.
        cycles: How many cycles an episode has, which is 1 unless the problem is cyclic.
        source: Where its paths come from.
        observation_names: A name for each entry of an observation.
        action_names: A name for each entry of an action.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 2}  # noqa: RUF012
    # Whether a built-in problem generated its paths, so that it can generate more.
    _generated = False
    # Whether the uncertain values' bounds are meant as a set to guard against, and not only as wide
    # limits that a built-in problem has put around real data.
    _declares_box = True
    # The named constraints whose duals a report shows, or None for all.
    _prices: tuple[str, ...] | None = None
    # Whether rewards come early, as `Episodes` describes.
    _pays_early = False
    # For a built-in problem: what it was made with, and for a table how it came from that.
    _arguments: dict[str, Any] = {}  # noqa: RUF012
    _account: Account | None = None
    _calendar: Calendar | None = None
    cycles = 1

    def __init__(
        self,
        problem: Problem,
        source: Source,
        *,
        cycles: int | None = None,
        render_mode: str | None = None,
    ) -> None:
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
        problem = named(problem, self._entry_names(), None)
        source = in_order(source, problem.uncertain)
        check_source(problem, source)
        if neutral := self._neutral():
            problem = with_neutral_action(problem, neutral)
        self.cycles = _cycles(problem, cycles)
        self.render_mode = render_mode
        self.problem = problem
        self.source = source
        # The user's problem may serve other data too, so only the dynamics' copy takes its columns.
        sizes = problem.sizes_on(source.by_stage())
        self.dynamics = Dynamics(named(problem, {}, columns_of(source)), sizes)
        self._naming = replace(Naming.of(self.dynamics), sizes=sizes_in(self._pinned))
        self._own_source = source
        self.observation_names = observation_names(problem)
        self.action_names = self.dynamics.actions.names
        self.observation_space = observation_space(problem)
        self.action_space = gym.spaces.Box(-1, 1, (len(self.action_names),), np.float32)
        self._episodes = self.new_episodes()

    def with_source(self, source: Source) -> Self:
        """The same environment on other paths, whose named columns are matched to its own."""
        return self._on(in_order(source, self.dynamics.problem.uncertain))

    def _with_columns_in(self, order: Sequence[int]) -> Self:
        """The same problem, fed with the columns of its observed paths in another order."""
        assert self.source.observed
        source = copy.copy(self.source.observed)
        source._columns = self._naming.columns
        return self._on(source._reordered(order))

    def _on(self, source: Source) -> Self:
        check_source(self.problem, source)
        known, other = self.dynamics.problem, copy.copy(self)
        if columns_of(source) not in (None, known.uncertain.columns):
            sizes = known.sizes_on(source.by_stage())
            other.dynamics = Dynamics(named(known, {}, columns_of(source)), sizes)
            other._naming = replace(Naming.of(other.dynamics), sizes=self._naming.sizes)
        other.source, other._episodes, other._np_random = source, other.new_episodes(), None
        other.spec = self.spec and _spec_on(self.spec, source, built_in_name_of(self) is not None)
        return other

    @property
    def _pinned(self) -> Mapping[str, Any]:
        return self._account.pinned if self._account else {}

    def _origin(self) -> Origin:
        """What a policy remembers of this environment."""
        paths = self.source.observed
        calendar = self._calendar or (paths._calendar if paths else None)
        arguments = self._arguments if self._account else {}
        return Origin.of(built_in_name_of(self), arguments, self._pinned, calendar)

    def _assumed(self) -> list[str]:
        """What was read and what was invented, if the data is a user's table."""
        return self._account.lines(built_in_name_of(self)) if self._account else []

    def _entry_names(self) -> Mapping[str, Sequence[str]]:
        """The user's names for the entries of vectors, such as assets, where there are any.

        A subclass gives them only if another order of them states the same problem.
        """
        return {}

    def _neutral(self) -> Mapping[str, ArrayLike]:
        """The values that an action of 0 is to stand for, by vector, (T, size) or (size,)."""
        return {}

    def _on_data_of(self, test: "ProblemEnv", who: str) -> tuple[Self, list[str]]:
        """This environment on the source of `test`, and cautions of columns with other names."""
        source, matching = test.source, self._naming.match(test._naming)
        if matching is None:
            return self.with_source(source), []
        if paths := source.observed:
            source = matching.paths(paths._reordered(matching.data) if matching.data else paths)
        elif matching.observation and matching.observation != sorted(matching.observation):
            raise ValueError(
                "The test environment has its named entries in another order than the training "
                f"one, and a {type(source).__name__} cannot be rearranged. Use the same order."
            )
        for caution in matching.cautions(who):
            warnings.warn(caution, stacklevel=4)
        return self._on(source), matching.cautions(who)

    def action_for(self, stage: int, values: ArrayLike | Mapping[str, ArrayLike]) -> Floats:
        """The action for `values` in the problem's own units.

        They are an array in the order of `action_names`, or a dictionary, Series or DataFrame with
        the names of vectors or of entries, such as `{"order": [5, 0]}` or `{"order[0]": 5, ...}`.
        It takes one decision or a batch. A value beyond its bounds gives the nearest action.
        """
        self.problem.check_stage(stage, " It is int(observation[0]).")
        given = action_values(self.dynamics, stage, values)
        return self.dynamics.actions.encode(stage, given)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` random paths of the source."""
        paths = self.source.draw(rng, count)
        if not self.source.is_finite:
            check_source(self.problem, Trajectories(paths))
        return paths

    def draw_runs(self, rng: np.random.Generator, count: int, cycles: int) -> Floats:
        """`count` random runs of paths that follow one another, (count, cycles, T, p)."""
        runs = self.source.draw_runs(rng, count, cycles)
        if not self.source.is_finite:
            check_source(self.problem, Trajectories(np.concatenate(runs)))
        return runs

    def choose(self, rng: np.random.Generator, index: Any) -> tuple[Floats, dict[str, Any]]:
        """Path `index`, or a random one where that is None, and the `info` of a reset to it."""
        if (paths := self.source.observed) is None:
            if index is not None:
                raise ValueError(
                    f"A {type(self.source).__name__} has no numbered trajectories. Use "
                    "reset(seed=...) to repeat an episode."
                )
            if self.problem.cyclic:
                return as_episodes(self.draw_runs(rng, 1, self.cycles + 1))[0], {}
            return self.draw(rng, 1)[0], {}
        count = len(paths)
        if index is None:
            index = rng.integers(count)
        elif not isinstance(index, Integral) or not 0 <= int(index) < count:
            raise ValueError(f"trajectory must be from 0 to {count - 1}, not {index!r}.")
        path = paths.values[int(index)]
        if self.problem.cyclic:
            path = as_episodes(paths.runs_from(np.array([index]), self.cycles + 1))[0]
        return path, {"trajectory": int(index)}

    def new_episodes(self) -> Episodes:
        """A core of its own for a batch of episodes. It keeps their past only for rendering."""
        kind = Episodes if self.render_mode is None else FilmedEpisodes
        return kind(self.dynamics, early=self._pays_early)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        path, info = self.choose(self.np_random, wanted_trajectory(options))
        return self._naming.attach(self._episodes.start(path[None])[0]), info

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        step = self._episodes.step(as_actions(action)[None])
        info = info_of(self._episodes.describe(step), 0)
        observation = self._naming.attach(step.observations[0])
        return observation, float(step.rewards[0]), *ending(self.problem, step.done), info

    def render(self) -> Any:
        """The episode so far as an RGB array, or None without a `render_mode`."""
        return picture(self._episodes, 0)


def _spec_on(spec: EnvSpec, source: Source, built_in: bool) -> EnvSpec:
    """A spec that makes these paths alone, or nothing: the old one could give a fold's test."""
    if built_in and spec.namespace == "sddpgym":
        return replace(spec, kwargs=spec.kwargs | {"split": source})
    return replace(spec, entry_point=None, vector_entry_point=None)


def _cycles(problem: Problem, given: int | None) -> int:
    if given is not None and not problem.cyclic:
        raise ValueError("cycles is for a cyclic problem. Give cyclic=True too, or leave it out.")
    if given is not None or not problem.cyclic:
        return whole_number(1 if given is None else given, "cycles")
    return max(round(min(1 / (1 - problem.discount), USUAL_STAGES) / problem.horizon), 2)


def as_episodes(runs: Floats) -> Floats:
    """Runs (B, cycles + 1, T, p) as episodes, which end on seeing the last cycle's stage 0."""
    count, cycles, horizon, width = runs.shape
    return runs.reshape(count, cycles * horizon, width)[:, : (cycles - 1) * horizon + 1]


def ending(problem: Problem, done: bool) -> tuple[bool, bool]:
    """Gymnasium's `terminated` and `truncated`."""
    return done and not problem.cyclic, done and problem.cyclic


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
    """The `ProblemEnv` inside `env`. Wrappers that might change the problem are refused."""
    core = innermost(env)
    for wrapper in layers(env):
        check_harmless(wrapper, core.cycles * core.problem.horizon)
    if overriding(core) != [ProblemEnv]:
        warnings.warn(
            f"{type(core).__name__} has a step or reset of its own, which trainers and the "
            "evaluator do not call. If it changes rewards or dynamics, state that in the problem.",
            stacklevel=3,
        )
    return core


def innermost(env: Any) -> ProblemEnv:
    """The `ProblemEnv` inside `env`, whatever wraps it."""
    core = env.unwrapped if isinstance(env, gym.Wrapper) else env
    if not isinstance(core, ProblemEnv):
        raise ValueError(
            f"Expected an sddpgym environment, not a {type(core).__name__}. Make one with "
            "gymnasium.make('sddpgym/...') or sddpgym.ProblemEnv(problem, source)."
        )
    return core
