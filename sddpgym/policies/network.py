"""A trained agent as plain arrays, which need neither torch nor stable-baselines3 to act."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.envs.episodes import stages_of
from sddpgym.model import Floats
from sddpgym.policies.base import BasePolicy

if TYPE_CHECKING:
    import pandas as pd


def with_stage_flags(observations: Floats, horizon: int) -> Floats:
    """The observations, (B, n), and a flag for each stage, which lets a small network tell them."""
    return np.concatenate([observations, observations[:, :1] == np.arange(horizon)], axis=1)


@dataclass(frozen=True)
class Normaliser:
    """The inputs' statistics as they stood when the network was taken from training."""

    mean: Floats
    spread: Floats
    limit: float

    def __call__(self, inputs: Floats) -> Floats:
        return np.clip((inputs - self.mean) / self.spread, -self.limit, self.limit)


@dataclass(frozen=True)
class Network:
    """An agent's deterministic action, as a function of its observation."""

    horizon: int
    normaliser: Normaliser
    weights: tuple[Floats, ...]
    """Each layer's matrix, (outputs, inputs)."""
    biases: tuple[Floats, ...]
    activation: str
    """Of the hidden layers: "tanh" or "relu"."""
    squashed: bool
    """Whether the output is brought into [-1, 1] by tanh. If not, it is clipped."""

    def __call__(self, observations: Floats) -> Floats:
        signal = self.normaliser(with_stage_flags(observations, self.horizon))
        for weights, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            signal = signal @ weights.T + bias
            signal = np.tanh(signal) if self.activation == "tanh" else np.maximum(signal, 0.0)
        signal = signal @ self.weights[-1].T + self.biases[-1]
        return np.tanh(signal) if self.squashed else np.clip(signal, -1.0, 1.0)


class NetworkPolicy(BasePolicy):
    """The policy that every RL trainer returns.

    Attributes:
        history: The learning curve, with the columns `steps`, `seconds` and `validation`: the mean
            total on the validation paths, in the problem's own sense.
    """

    def __init__(
        self,
        observation_names: tuple[str, ...],
        network: Network,
        history: pd.DataFrame,
        settings: dict[str, Any],
    ) -> None:
        super().__init__(observation_names, settings)
        self.network = network
        self.history = history

    def _act(self, observations: Floats, memory: Floats | None) -> tuple[Floats, None]:
        stages_of(observations, self.network.horizon)
        return self.network(observations), None

    def __repr__(self) -> str:
        return f"NetworkPolicy({self.settings['trainer']}, {self.settings['steps']:,} steps)"
