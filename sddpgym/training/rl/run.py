"""One agent's training, in rounds of whole episodes with validations between them."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model.trajectories import Trajectories
from sddpgym.policies.interface import Interface
from sddpgym.policies.network import Network, NetworkPolicy, Normaliser
from sddpgym.policies.rollout import play
from sddpgym.training.budget import Clock
from sddpgym.training.rl.arena import Arena
from sddpgym.training.rl.checkpoint import agent_state, restore_agent
from sddpgym.training.rl.imitation import DEMONSTRATIONS, demonstrate, learn_from
from sddpgym.training.rl.paths import Paths

if TYPE_CHECKING:
    from sddpgym.training.rl.trainer import RLTrainer

# The share of the learning rate that is left when the budget is spent.
LAST_RATE = 0.05
# The least number of steps to learn from for each step that a validation plays.
STEPS_PER_VALIDATED = 3
# The most of the budget that a teacher plays for.
LESSON_SHARE = 0.25
# No sound weight is this large, and as the log of a standard deviation it overflows float32.
WILD = 40.0


class Run:
    """An agent, its learning curve, and the best network that it has had.

    Each round seeds every generator afresh from the steps taken so far, so that what a round does
    follows from the agent's arrays alone.
    """

    def __init__(
        self,
        trainer: RLTrainer,
        env: ProblemEnv,
        paths: Paths,
        settings: dict[str, Any],
        clock: Clock,
        limit: int | None,
    ) -> None:
        self._trainer, self._env, self._paths, self._settings = trainer, env, paths, settings
        self._clock, self._limit = clock, limit
        horizon = env.problem.horizon
        self._stages = horizon * -(-trainer.round_stages // horizon)
        # The rewards hold the problem's own discount, and clipping them would hide rare disasters.
        arena = Arena(env, paths, settings["envs"], trainer.shaping)
        self.envs = VecNormalize(arena, gamma=1.0, clip_reward=np.inf)
        common = {
            "policy": "MlpPolicy",
            "env": self.envs,
            "gamma": 1.0,
            "learning_rate": lambda _: self._rate,
            "seed": self._seed(0),
            "device": "cpu",
        }
        self._rate: float = settings["learning_rate"]
        self.agent = trainer._agent(self.envs, self._stages, settings, common)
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
        """What `resume` needs. It is whole only between two rounds."""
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
        validated = len(self._paths.validation) * self._env.problem.horizon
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
        if isinstance(env.source, Trajectories):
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
        totals = play(candidate, self._env.dynamics, self._paths.validation).totals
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
