"""The named RL trainers. Each only gives the options of its stable-baselines3 agent."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sddpgym.training.rl.trainer import RLTrainer

# The fused optimiser takes a third off the time of a small network's update.
ADAM = {"fused": True}


@dataclass(frozen=True, kw_only=True)
class PPO(RLTrainer):
    """Proximal policy optimisation (Schulman et al. 2017). Needs the `rl` extra.

    Args:
        noise: The standard deviation of the actions at the start. It is then learnt.
        epochs: Passes over each round's steps.
        gae_lambda: From 0, which trusts the critic's values, to 1, which trusts the rewards.
    """

    name = "PPO"
    default_steps = 500_000
    round_stages = 16

    noise: float | None = None
    epochs: int | None = None
    gae_lambda: float | None = None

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
    """

    default_steps = 100_000
    round_stages = 24

    updates: int | None = None
    tau: float | None = None
    lookahead: int | None = None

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
    """

    name = "SAC"

    entropy: float | None = None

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
