"""A trained agent as plain arrays, which need neither torch nor stable-baselines3 to act."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.envs import warp
from sddpgym.envs.episodes import stages_of
from sddpgym.io.table import Table
from sddpgym.model import Floats, Ints
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.history import HasHistory

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Adapter:
    """What stands between a network and its environment. By default it only flags the stage.

    Attributes:
        levels: Groups of an observation's entries that are shown as shares of their mean size.
        knots: (T, a, K): the network's own warp of the action at each stage.
        undone: The environment's warp, if it has one, in whose place that stands.
    """

    levels: tuple[Ints, ...] = ()
    knots: Floats | None = None
    undone: Floats | None = None

    def inputs(self, observations: Floats, horizon: int) -> Floats:
        """The observations (B, n), and a flag for each stage, which helps a small network."""
        inputs = np.concatenate([observations, observations[:, :1] == np.arange(horizon)], axis=1)
        for group in self.levels:
            level = np.abs(inputs[:, group]).mean(axis=1, keepdims=True)
            inputs[:, group] /= np.where(level > 0, level, 1.0)
        return inputs

    def actions(self, stages: Ints | int, outputs: Floats) -> Floats:
        """The environment's actions for the network's `outputs`."""
        return _between(self.knots, self.undone, stages, outputs)

    def outputs(self, stages: Ints | int, actions: Floats) -> Floats:
        return _between(self.undone, self.knots, stages, actions)


def _between(old: Floats | None, new: Floats | None, stages: Ints | int, given: Floats) -> Floats:
    """What means under the `new` warp what `given` does under the `old` one."""
    plain = given if old is None else warp.warped(old[stages], given)
    return plain if new is None else warp.unwarped(new[stages], plain)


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
    adapter: Adapter = Adapter()

    def __call__(self, observations: Floats) -> Floats:
        signal = self.normaliser(self.adapter.inputs(observations, self.horizon))
        for weights, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            signal = signal @ weights.T + bias
            signal = np.tanh(signal) if self.activation == "tanh" else np.maximum(signal, 0.0)
        signal = signal @ self.weights[-1].T + self.biases[-1]
        outputs = np.tanh(signal) if self.squashed else np.clip(signal, -1.0, 1.0)
        return self.adapter.actions(observations[:, 0].astype(np.int64), outputs)


class NetworkPolicy(BasePolicy, HasHistory):
    """The policy that every RL trainer returns.

    Attributes:
        history: The learning curve, with the columns `steps`, `seconds` and `validation`: the mean
            total on the validation paths, in the problem's own sense.
    """

    def __init__(
        self,
        observation_names: tuple[str, ...],
        network: Network,
        history: Table | pd.DataFrame,
        settings: dict[str, Any],
    ) -> None:
        super().__init__(observation_names, settings)
        self.network = network
        self.history = history
        # Until it is saved: the networks that were the best so far, each with its time.
        self._earlier: list[tuple[float, Network]] = []

    def _as_of(self, seconds: float) -> NetworkPolicy | None:
        """The policy that had validated best after so many seconds of training, if any had."""
        networks = [network for time, network in self._earlier if time <= seconds]
        if not networks:
            return None
        earlier = copy.copy(self)
        earlier.network = networks[-1]
        return earlier

    def _act(self, observations: Floats, memory: Floats | None) -> tuple[Floats, None]:
        stages_of(observations, self.network.horizon)
        return self.network(observations), None

    def __repr__(self) -> str:
        return f"NetworkPolicy({self.settings['trainer']}, {self.settings['steps']:,} steps)"
