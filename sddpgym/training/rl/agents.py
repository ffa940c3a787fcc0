"""The named RL trainers. Each only gives the options of its stable-baselines3 agent."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.training.rl.run import Run, Setup
from sddpgym.training.rl.settings import default_settings
from sddpgym.training.rl.trainer import NetworkTrainer

# The fused optimiser takes a third off the time of a small network's update.
ADAM = {"fused": True}


@dataclass(frozen=True, kw_only=True)
class RLTrainer(NetworkTrainer):
    """A trainer that learns from rewards alone, by an agent of stable-baselines3.

    Args:
        batch_size: Steps in one gradient step.
        early_rewards: Whether a step already pays the least that the next stage can cost, as in the
            `-v1` environments.
        imitate: A policy that the agent first learns to copy, out of the same budget.
        shaping: A cut policy whose cost-to-go shapes the rewards, as in `ShapedReward`.
    """

    round_stages: ClassVar[int]
    """About how many stages each environment plays in a round."""

    batch_size: int | None = None
    early_rewards: bool | None = None
    imitate: BasePolicy | None = None
    shaping: CutPolicy | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.imitate, BasePolicy | None):
            raise ValueError(f"imitate takes a trained policy, not {self.imitate!r}.")
        if not isinstance(self.shaping, CutPolicy | None):
            raise ValueError(f"shaping takes a trained cut policy, not {self.shaping!r}.")
        if self.shaping is not None and self.early_rewards:
            raise ValueError("shaping takes the place of early_rewards. Leave one of them out.")

    @abstractmethod
    def _agent_options(self, settings: dict[str, Any], stages: int, actions: int) -> dict[str, Any]:
        """Keywords for the stable-baselines3 class called `name`, for rounds of `stages` steps."""

    @abstractmethod
    def _actor(self, agent: Any) -> list[Any]:
        """The torch modules that lead from an observation to the deterministic action."""

    def _adjust(self, agent: Any, settings: dict[str, Any]) -> None:
        """Applies the settings for which the agent's class has no keyword."""

    def _prepare(self, env: ProblemEnv) -> Callable[[Setup], Run]:
        from sddpgym.training.rl.agent_run import AgentRun

        if self.imitate is not None:
            self.imitate.check_fits(env.dynamics, "The policy to imitate")
        return partial(AgentRun, self)

    def _defaults(self, env: ProblemEnv) -> dict[str, Any]:
        defaults = default_settings(self.name, env, imitating=self.imitate is not None)
        return defaults if self.shaping is None else defaults | {"early_rewards": False}

    def _teachers(self) -> dict[str, Any]:
        given = {"imitate": self.imitate, "shaping": self.shaping}
        return {name: own.settings.get("trainer") for name, own in given.items() if own is not None}


@dataclass(frozen=True, kw_only=True)
class PPO(RLTrainer):
    """Proximal policy optimisation (Schulman et al. 2017). Needs the `rl` extra.

    Args:
        noise: The standard deviation of the actions at the start. It is then learnt.
        epochs: Passes over each round's steps.
        gae_lambda: From 0, which trusts the critic's values, to 1, which trusts the rewards.
        twins: How many episodes play the same path. Each is rewarded by its lead over the others,
            which takes the path's luck out of its rewards (Mao et al. 2019).
    """

    name = "PPO"
    default_steps = 500_000
    round_stages = 16

    noise: float | None = None
    epochs: int | None = None
    gae_lambda: float | None = None
    twins: int | None = None

    def _agent_options(self, settings: dict[str, Any], stages: int, actions: int) -> dict[str, Any]:
        # Equal batches, since a small remainder would take as large a step as the others.
        count = stages * settings["envs"]
        batches = max(round(count / settings["batch_size"]), 1)
        while count % batches or count // batches < 2:
            batches -= 1
        return {
            "n_steps": stages,
            "batch_size": count // batches,
            "n_epochs": settings["epochs"],
            "gae_lambda": settings["gae_lambda"],
            "policy_kwargs": {
                "net_arch": list(settings["layers"]),
                "log_std_init": float(np.log(settings["noise"])),
                "optimizer_kwargs": ADAM | {"eps": 1e-5},
            },
        }

    def _actor(self, agent: Any) -> list[Any]:
        return [*agent.policy.mlp_extractor.policy_net, agent.policy.action_net]


@dataclass(frozen=True, kw_only=True)
class OffPolicyTrainer(RLTrainer):
    """A trainer that learns from a replay buffer.

    Args:
        updates: Gradient steps after each step of the batch of environments.
        tau: The share by which each gradient step moves the target networks.
        lookahead: How many rewards a target sums before it trusts the critic.
        actor_rate: The actor's learning rate, as a share of the critics'. An actor that outruns
            its critics follows their errors to the edge of the action space, and stays there.
    """

    default_steps = 100_000
    round_stages = 24

    updates: int | None = None
    tau: float | None = None
    lookahead: int | None = None
    actor_rate: float | None = None

    def _adjust(self, agent: Any, settings: dict[str, Any]) -> None:
        def slow_down(optimiser: Any, *_: Any) -> None:
            optimiser.param_groups[0]["lr"] = settings["actor_rate"] * agent.lr_schedule(0)

        agent.actor.optimizer.register_step_pre_hook(slow_down)

    def _agent_options(self, settings: dict[str, Any], stages: int, actions: int) -> dict[str, Any]:
        return {
            "buffer_size": 100_000,
            "learning_starts": stages * settings["envs"],
            "batch_size": settings["batch_size"],
            "gradient_steps": settings["updates"],
            "tau": settings["tau"],
            "n_steps": settings["lookahead"],
            "policy_kwargs": {"net_arch": list(settings["layers"]), "optimizer_kwargs": dict(ADAM)},
        }


@dataclass(frozen=True, kw_only=True)
class SAC(OffPolicyTrainer):
    """Soft actor-critic (Haarnoja et al. 2018). Needs the `rl` extra.

    Args:
        entropy: The weight of the entropy at the start, in normalised rewards. It is then learnt.
        noise: About the standard deviation of the actions at the start. It is then learnt.
    """

    name = "SAC"

    entropy: float | None = None
    noise: float | None = None

    def _adjust(self, agent: Any, settings: dict[str, Any]) -> None:
        super()._adjust(agent, settings)
        agent.actor.log_std.bias.data += float(np.log(settings["noise"]))

    def _agent_options(self, settings: dict[str, Any], stages: int, actions: int) -> dict[str, Any]:
        entropy = f"auto_{settings['entropy']}"
        return super()._agent_options(settings, stages, actions) | {"ent_coef": entropy}

    def _actor(self, agent: Any) -> list[Any]:
        return [*agent.actor.latent_pi, agent.actor.mu]


@dataclass(frozen=True, kw_only=True)
class TD3(OffPolicyTrainer):
    """Twin delayed deep deterministic policy gradient (Fujimoto et al. 2018). Needs the `rl` extra.

    Args:
        noise: The standard deviation of what is added to actions, to explore and to smooth targets.
    """

    name = "TD3"

    noise: float | None = None

    def _agent_options(self, settings: dict[str, Any], stages: int, actions: int) -> dict[str, Any]:
        from stable_baselines3.common.noise import NormalActionNoise

        noise = NormalActionNoise(np.zeros(actions), np.full(actions, settings["noise"]))
        own = {"action_noise": noise, "target_policy_noise": settings["noise"]}
        return super()._agent_options(settings, stages, actions) | own

    def _actor(self, agent: Any) -> list[Any]:
        return list(agent.actor.mu)
