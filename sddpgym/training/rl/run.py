"""One agent's training, in rounds of whole episodes with validations between them."""

from __future__ import annotations

import copy
import random
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import stable_baselines3
import torch
from gymnasium import spaces
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from threadpoolctl import threadpool_limits

from sddpgym.budget import Clock
from sddpgym.envs.episodes import Episodes
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.envs.sb3 import SB3VecEnv
from sddpgym.model import Floats
from sddpgym.policies.base import BasePolicy, Interface
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.network import Network, NetworkPolicy, Normaliser, with_stage_flags
from sddpgym.policies.rollout import play
from sddpgym.policies.shaping import Shaper
from sddpgym.training.rl.imitation import DEMONSTRATIONS, demonstrate, learn_from

Draw = Callable[[np.random.Generator, int], Floats]
_ONE_AT_A_TIME = threading.RLock()
REPLAY = ("observations", "next_observations", "actions", "rewards", "dones")
# The share of the learning rate that is left when the budget is spent.
LAST_RATE = 0.05
# The least number of steps to learn from for each step that a validation plays.
STEPS_PER_VALIDATED = 3
# The most of the budget that a teacher plays for.
LESSON_SHARE = 0.25
# No sound weight is this large, and as the log of a standard deviation it overflows float32.
WILD = 40.0


@contextmanager
def private_torch() -> Iterator[None]:
    """One thread, and the global generators put back afterwards: stable-baselines3 seeds them."""
    # The first optimiser imports much of torch, which no time budget should pay for.
    torch.optim.Adam([torch.zeros(1)])
    with _ONE_AT_A_TIME, threadpool_limits(1, "blas"), torch.random.fork_rng(devices=[]):
        before = random.getstate(), np.random.get_state(), torch.get_num_threads()  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            yield
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])  # noqa: NPY002
            torch.set_num_threads(before[2])


class Arena(SB3VecEnv):
    """An `SB3VecEnv` that plays paths from `draw`, flags the stage, and leaves `info` empty."""

    def __init__(self, env: ProblemEnv, draw: Draw, count: int, shaping: CutPolicy | None) -> None:
        super().__init__(env, num_envs=count)
        self._horizon = env.problem.horizon
        width = len(env.observation_names) + self._horizon
        self.observation_space = spaces.Box(-np.inf, np.inf, (width,), np.float64)
        # An agent seeds its action space, and the environment's own belongs to the user.
        self.action_space = copy.deepcopy(env.action_space)
        self._episodes = Episodes(env.dynamics)
        self._draw = draw
        self._shaper = None if shaping is None else Shaper(shaping, env)
        self._rng = np.random.default_rng(0)

    def reset(self) -> Floats:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
            self._reset_seeds()
        observations = self._episodes.start(self._draw(self._rng, self.num_envs))
        if self._shaper is not None:
            self._shaper.start(observations)
        return with_stage_flags(observations, self._horizon)

    def step_wait(self) -> VecEnvStepReturn:
        step = self._episodes.step(self._actions)
        rewards = step.rewards
        if self._shaper is not None:
            rewards = rewards + self._shaper.bonus(step.observations)
        # No episode is ever cut short, so no agent needs an episode's last observation.
        seen = self.reset() if step.done else with_stage_flags(step.observations, self._horizon)
        return seen, rewards, np.full(self.num_envs, step.done), [{} for _ in rewards]


def agent_state(agent: Any) -> dict[str, Any]:
    """All that an agent has learnt or stored, and its normaliser's statistics, as plain data."""
    parameters, envs = agent.get_parameters(), agent.get_vec_normalize_env()
    state = {
        "steps": agent.num_timesteps,
        "updates": agent._n_updates,
        "weights": _arrays(parameters.pop("policy")),
        "optimisers": {
            name: {str(k): _arrays(moments) for k, moments in optimiser["state"].items()}
            for name, optimiser in parameters.items()
        },
        "statistics": [vars(envs.obs_rms), vars(envs.ret_rms)],
    }
    if hasattr(agent, "log_ent_coef"):
        state["entropy"] = agent.log_ent_coef.detach().numpy()
    if (buffer := getattr(agent, "replay_buffer", None)) is not None:
        rows = {name: getattr(buffer, name)[: buffer.size()] for name in REPLAY}
        state["replay"] = {"position": buffer.pos, "full": buffer.full, **rows}
    return state


def restore_agent(agent: Any, state: dict[str, Any]) -> None:
    """Puts `agent_state` back into a new agent with the same settings."""
    parameters, envs = agent.get_parameters(), agent.get_vec_normalize_env()
    parameters["policy"] = _tensors(state["weights"])
    for name, moments in state["optimisers"].items():
        parameters[name]["state"] = {int(k): _tensors(each) for k, each in moments.items()}
    agent.set_parameters(parameters)
    agent.num_timesteps, agent._n_updates = state["steps"], state["updates"]
    for statistics, saved in zip((envs.obs_rms, envs.ret_rms), state["statistics"], strict=True):
        statistics.count = saved["count"]
        statistics.mean, statistics.var = np.asarray(saved["mean"]), np.asarray(saved["var"])
    if "entropy" in state:
        agent.log_ent_coef.data.copy_(torch.from_numpy(state["entropy"]))
    if replay := state.get("replay"):
        buffer = agent.replay_buffer
        buffer.pos, buffer.full = replay["position"], replay["full"]
        for name in REPLAY:
            getattr(buffer, name)[: buffer.size()] = replay[name]
        # Where time cut an episode short, no sum of rewards may run on into the next one.
        buffer.timeouts[buffer.pos - 1] = 1 - buffer.dones[buffer.pos - 1]


def _arrays(tensors: dict[str, Any]) -> dict[str, Any]:
    return {name: tensor.numpy() for name, tensor in tensors.items()}


def _tensors(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


class Method(Protocol):
    """What a run asks of its trainer."""

    name: ClassVar[str]
    round_stages: ClassVar[int]

    @property
    def imitate(self) -> BasePolicy | None: ...

    @property
    def shaping(self) -> CutPolicy | None: ...

    def _agent_options(self, settings: Any, stages: int, actions: int) -> Any: ...

    def _actor(self, agent: Any) -> list[Any]: ...


class Run:
    """An agent, its learning curve, and the best network that it has had.

    Each round seeds every generator afresh from the steps taken so far, so that what a round does
    follows from the agent's arrays alone.
    """

    def __init__(
        self,
        trainer: Method,
        env: ProblemEnv,
        draw: Draw,
        validation: Floats,
        settings: dict[str, Any],
        clock: Clock,
        limit: int | None,
    ) -> None:
        self._trainer, self._env, self._validation = trainer, env, validation
        self._settings, self._clock, self._limit = settings, clock, limit
        horizon = env.problem.horizon
        self._stages = horizon * -(-trainer.round_stages // horizon)
        # The rewards hold the problem's own discount, and clipping them would hide rare disasters.
        arena = Arena(env, draw, settings["envs"], trainer.shaping)
        self.envs = VecNormalize(arena, gamma=1.0, clip_reward=np.inf)
        self._rate: float = settings["learning_rate"]
        self.agent = getattr(stable_baselines3, trainer.name)(
            "MlpPolicy",
            self.envs,
            gamma=1.0,
            learning_rate=lambda _: self._rate,
            seed=self._seed(0),
            device="cpu",
            **trainer._agent_options(settings, self._stages, len(env.action_names)),
        )
        # The default logger would make a folder on every call of `learn`.
        self.agent.set_logger(Logger(None, []))
        self.curve: list[tuple[int, float, float]] = []
        self.best = self._network()
        self.diverged = False

    @property
    def steps(self) -> int:
        return int(self.agent.num_timesteps)

    def begin(self) -> None:
        """Starts the learning curve, after imitation if there is a teacher."""
        self._restart()
        if (teacher := self._trainer.imitate) is not None:
            rng = np.random.default_rng(self._seed(1))
            lesson = demonstrate(
                self.envs,
                teacher,
                min(DEMONSTRATIONS, LESSON_SHARE * (self._limit or np.inf)),
                rng,
                lambda: self._clock.is_up() or self._share_spent >= LESSON_SHARE,
            )
            learn_from(self.agent, lesson, rng, self._clock.is_up)
            self.agent.num_timesteps += lesson.rewards.size
        self._validate()

    def state(self) -> dict[str, Any]:
        """What `resume` needs. It is consistent only between two rounds."""
        progress = {"seconds": self._clock.elapsed, "curve": self.curve, "best": self.best}
        return {"agent": agent_state(self.agent), **progress}

    def resume(self, state: dict[str, Any]) -> None:
        restore_agent(self.agent, state["agent"])
        self._clock.count_in(state["seconds"])
        self.curve, self.best = [tuple(row) for row in state["curve"]], state["best"]

    def play_round(self) -> None:
        self._rate = self._settings["learning_rate"] * max(1 - self._share_spent, LAST_RATE)
        try:
            self._learn()
        except ValueError:
            # That is what torch and the environment raise on a NaN, but so may a user's simulator.
            if all(weights.abs().max() < WILD for weights in self.agent.policy.parameters()):
                raise
            self.diverged = True
            warnings.warn(
                f"{self._trainer.name} diverged at step {self.steps:,}, so the best network before "
                "that is returned. Lower learning_rate.",
                stacklevel=3,
            )

    def _learn(self) -> None:
        self._restart()
        self.agent.learn(
            self._stages * self.envs.num_envs,
            # Ctrl-C waits for the round's end, from where the run can be resumed exactly.
            callback=lambda *_: self._clock.reason_to_stop() != "seconds",
            log_interval=None,
            reset_num_timesteps=False,
        )
        validated = len(self._validation) * self._env.problem.horizon
        if self.steps - self.curve[-1][0] >= STEPS_PER_VALIDATED * validated:
            self._validate()

    def reason_to_stop(self) -> str | None:
        if self.diverged:
            return "divergence"
        if self._limit is not None and self.steps >= self._limit:
            return "steps"
        return self._clock.reason_to_stop()

    def describe(self) -> str:
        return f"step {self.steps:,}, best validation {self._best_row()[2]:,.6g}"

    def policy(self, stopped_by: str) -> NetworkPolicy:
        if self.steps > self.curve[-1][0] and not self.diverged:
            self._validate()
        history = pd.DataFrame(self.curve, columns=["steps", "seconds", "validation"])
        ending = {"steps": self.steps, "best_steps": self._best_row()[0], "stopped_by": stopped_by}
        env = self._env
        policy = NetworkPolicy(env.observation_names, self.best, history, self._settings | ending)
        policy.made_for = Interface.of(env.dynamics)
        policy._remember(env.source)
        return policy

    @property
    def _share_spent(self) -> float:
        # A limit on steps sets the pace alone, so that the result does not depend on the clock.
        return self.steps / self._limit if self._limit else self._clock.share_done(0, None) or 0.0

    def _seed(self, steps: int) -> int:
        return int(np.random.SeedSequence([self._settings["seed"], steps]).generate_state(1)[0])

    def _restart(self) -> None:
        self.agent.set_random_seed(self._seed(self.steps))
        self.agent.set_env(self.envs, force_reset=True)

    def _validate(self) -> None:
        network = self._network()
        candidate = NetworkPolicy(self._env.observation_names, network, None, {})
        totals = play(candidate, self._env.dynamics, self._validation).totals
        self.curve.append((self.steps, self._clock.elapsed, float(totals.mean())))
        if self._best_row() is self.curve[-1]:
            self.best = network

    def _best_row(self) -> tuple[int, float, float]:
        return min(reversed(self.curve), key=lambda row: self._env.problem.sign * row[2])

    def _network(self) -> Network:
        modules = self._trainer._actor(self.agent)
        layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
        statistics: Any = self.envs.obs_rms
        spread = np.sqrt(statistics.var + self.envs.epsilon)
        return Network(
            horizon=self._env.problem.horizon,
            normaliser=Normaliser(statistics.mean.copy(), spread, self.envs.clip_obs),
            weights=tuple(layer.weight.detach().double().numpy() for layer in layers),
            biases=tuple(layer.bias.detach().double().numpy() for layer in layers),
            activation=type(modules[1]).__name__.lower(),
            squashed=self.agent.policy.squash_output,
        )
