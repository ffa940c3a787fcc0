"""The run of a stable-baselines3 agent."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Protocol, cast

import numpy as np
import stable_baselines3
import torch
from gymnasium import spaces
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from sddpgym.envs.episodes import Episodes
from sddpgym.envs.sb3 import SB3VecEnv
from sddpgym.model import Floats, sum_by
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.network import Network, Normaliser
from sddpgym.policies.shaping import Shaper
from sddpgym.training.rl.imitation import DEMONSTRATIONS, Advise, demonstrate, learn_from
from sddpgym.training.rl.run import Run, Setup, as_arrays, as_tensors

REPLAY = ("observations", "next_observations", "actions", "rewards", "dones")
# The most of the budget that a teacher plays for.
LESSON_SHARE = 0.25
# No sound weight is this large, and as the log of a standard deviation it overflows float32.
WILD = 40.0


class NearZero(spaces.Box):
    """Actions whose samples, with which an off-policy agent warms up, stay near the neutral one."""

    def __init__(self, like: Any, noise: float) -> None:
        super().__init__(like.low, like.high, dtype=like.dtype)
        self._noise = noise

    def sample(self, mask: None = None, probability: None = None) -> Any:
        return self.np_random.normal(0, self._noise, self.shape).clip(-1, 1).astype(self.dtype)


class Arena(SB3VecEnv):
    """An `SB3VecEnv` that plays drawn paths through the run's adapter, with a bare `info`."""

    def __init__(self, setup: Setup, shaping: CutPolicy | None) -> None:
        env, settings = setup.env, setup.settings
        super().__init__(env, num_envs=settings["envs"])
        self._horizon, self._adapter, self._draw = (
            env.problem.horizon,
            setup.adapter,
            setup.paths.draw,
        )
        width = len(env.observation_names) + self._horizon
        self.observation_space = spaces.Box(-np.inf, np.inf, (width,), np.float64)
        # An agent seeds its action space, and the environment's own belongs to the user.
        self.action_space = copy.deepcopy(env.action_space)
        if settings["action_map"]:
            self.action_space = NearZero(env.action_space, settings["noise"])
        self._episodes = Episodes(env.dynamics, early=settings["early_rewards"])
        self._groups = np.arange(self.num_envs) // settings.get("twins", 1)
        self._shaper = None if shaping is None else Shaper(shaping, env)
        self._rng, self._observations = np.random.default_rng(0), np.empty((0, 0))

    def reset(self) -> Floats:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
            self._reset_seeds()
        paths = self._draw(self._rng, int(self._groups[-1]) + 1)
        self._observations = self._episodes.start(paths[self._groups])
        if self._shaper is not None:
            self._shaper.start(self._observations)
        return self._adapter.inputs(self._observations, self._horizon)

    def step_wait(self) -> VecEnvStepReturn:
        step = self._episodes.step(self._adapter.actions(self._stage, self._actions.astype(float)))
        rewards, self._observations = step.rewards, step.observations
        if self._shaper is not None:
            rewards = rewards + self._shaper.bonus(step.observations)
        rewards = rewards - self._mean_of_twins(rewards)
        seen = self._adapter.inputs(step.observations, self._horizon)
        infos: list[dict[str, Any]] = [{} for _ in rewards]
        # Only where an episode is cut short does an agent need its last observation.
        if step.done and self._env.problem.cyclic:
            infos = [{"TimeLimit.truncated": True, "terminal_observation": last} for last in seen]
        return self.reset() if step.done else seen, rewards, np.full(len(seen), step.done), infos

    def _mean_of_twins(self, rewards: Floats) -> Floats:
        """What the others on the same path got: luck, which no action of one's own changes."""
        others = np.bincount(self._groups)[self._groups] - 1
        return np.asarray((sum_by(self._groups, rewards)[self._groups] - rewards) / others.clip(1))

    def adviser(self, teacher: BasePolicy) -> Advise:
        """What `teacher` would do in the present episodes, in the agent's own terms."""
        predict = teacher._matching(self._env.dynamics).around(teacher.predict)

        def advise(_: Floats, memory: Any) -> tuple[Floats, Any]:
            actions, memory = predict(self._observations, memory)
            return self._adapter.outputs(self._stage, np.asarray(actions)), memory

        return advise

    @property
    def _stage(self) -> int:
        return int(self._observations[0, 0])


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

    def _adjust(self, agent: Any, settings: Any) -> None: ...


class AgentRun(Run):
    def __init__(self, trainer: Method, setup: Setup) -> None:
        super().__init__(setup)
        self._trainer, problem = trainer, setup.env.problem
        length = setup.env.cycles * problem.horizon
        self._stages = length * -(-trainer.round_stages // length)
        # Outside a cycle the rewards hold the discount. Clipping them would hide rare disasters.
        gamma = problem.discount if problem.cyclic else 1.0
        self._arena = Arena(setup, trainer.shaping)
        self.envs = VecNormalize(self._arena, gamma=gamma, clip_reward=np.inf)
        self.agent = getattr(stable_baselines3, trainer.name)(
            "MlpPolicy",
            self.envs,
            gamma=gamma,
            learning_rate=lambda _: self._rate,
            seed=self._seed(0),
            device="cpu",
            **trainer._agent_options(setup.settings, self._stages, len(setup.env.action_names)),
        )
        if setup.settings["action_map"]:
            _start_neutral(trainer._actor(self.agent), self.agent)
        trainer._adjust(self.agent, setup.settings)
        # The default logger would make a folder on every call of `learn`.
        self.agent.set_logger(Logger(None, []))

    @property
    def steps(self) -> int:
        return int(self.agent.num_timesteps)

    def _start(self) -> None:
        """Imitates the teacher, if there is one."""
        self._restart()
        if (teacher := self._trainer.imitate) is not None:
            rng = np.random.default_rng(self._seed(1))
            lesson = demonstrate(
                self.envs,
                self._arena.adviser(teacher),
                min(DEMONSTRATIONS, LESSON_SHARE * (self._limit or np.inf)),
                rng,
                lambda: self._clock.is_up() or self._share_spent >= LESSON_SHARE,
            )
            learn_from(self.agent, lesson, rng, self._clock.is_up)
            self.agent.num_timesteps += lesson.rewards.size

    def _learn(self) -> None:
        self._restart()
        try:
            self.agent.learn(
                self._stages * self.envs.num_envs,
                # Ctrl-C waits for the round's end, from where the run can be resumed exactly.
                callback=lambda *_: self._clock.reason_to_stop() != "seconds",
                log_interval=None,
                reset_num_timesteps=False,
            )
        except ValueError:
            # That is what torch and the environment raise on a NaN, but so may a user's simulator.
            if all(weights.abs().max() < WILD for weights in self.agent.policy.parameters()):
                raise
            self.diverged = True

    def _restart(self) -> None:
        self.agent.set_random_seed(self._seed(self.steps))
        self.agent.set_env(self.envs, force_reset=True)

    def _network(self) -> Network:
        modules, statistics = self._trainer._actor(self.agent), cast(Any, self.envs.obs_rms)
        spread = np.sqrt(statistics.var + self.envs.epsilon)
        return self._frozen(
            [(each.weight, each.bias) for each in modules if isinstance(each, torch.nn.Linear)],
            Normaliser(statistics.mean.copy(), spread, self.envs.clip_obs),
            activation=type(modules[1]).__name__.lower(),
            squashed=self.agent.policy.squash_output,
        )

    def _snapshot(self) -> dict[str, Any]:
        return agent_state(self.agent)

    def _restore(self, snapshot: dict[str, Any]) -> None:
        restore_agent(self.agent, snapshot)


def _start_neutral(actor: list[Any], agent: Any) -> None:
    """Takes the last layer of an actor, and of its target if it has one, to 0."""
    for parameter in [each for each in actor if isinstance(each, torch.nn.Linear)][-1].parameters():
        torch.nn.init.zeros_(parameter)
    if hasattr(agent, "actor_target"):
        agent.actor_target.load_state_dict(agent.actor.state_dict())


def agent_state(agent: Any) -> dict[str, Any]:
    """All that an agent has learnt or stored, and its normaliser's statistics, as plain data."""
    parameters, envs = agent.get_parameters(), agent.get_vec_normalize_env()
    state = {
        "steps": agent.num_timesteps,
        "updates": agent._n_updates,
        "weights": as_arrays(parameters.pop("policy")),
        "optimisers": {
            name: {str(k): as_arrays(moments) for k, moments in optimiser["state"].items()}
            for name, optimiser in parameters.items()
        },
        "statistics": [vars(envs.obs_rms), vars(envs.ret_rms)],
    }
    if hasattr(agent, "log_ent_coef"):
        state["entropy"] = agent.log_ent_coef.detach().numpy()
    if (buffer := getattr(agent, "replay_buffer", None)) is not None:
        rows = {name: getattr(buffer, name)[: buffer.size()] for name in REPLAY}
        if agent.gamma < 1:
            rows["timeouts"] = buffer.timeouts[: buffer.size()]
        state["replay"] = {"position": buffer.pos, "full": buffer.full, **rows}
    return state


def restore_agent(agent: Any, state: dict[str, Any]) -> None:
    """Puts `agent_state` back into a new agent with the same settings."""
    parameters, envs = agent.get_parameters(), agent.get_vec_normalize_env()
    parameters["policy"] = as_tensors(state["weights"])
    for name, moments in state["optimisers"].items():
        parameters[name]["state"] = {int(k): as_tensors(each) for k, each in moments.items()}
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
        for name in replay.keys() & {*REPLAY, "timeouts"}:
            getattr(buffer, name)[: buffer.size()] = replay[name]
        # Where time cut an episode short, no sum of rewards may run on into the next one.
        buffer.timeouts[buffer.pos - 1, buffer.dones[buffer.pos - 1] == 0] = 1
