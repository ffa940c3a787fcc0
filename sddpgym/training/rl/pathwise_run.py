"""The gradient of a network's total cost, by the adjoint method, and a run that follows it."""

import itertools
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import torch
from pytorch_optimizer import SOAP
from torch.nn import functional

from sddpgym.envs import warp
from sddpgym.envs.derivatives import DifferentiableDynamics, Linearised
from sddpgym.envs.episodes import Episodes
from sddpgym.model import Floats
from sddpgym.policies.network import Network, Normaliser
from sddpgym.training.rl.run import Run, Setup, as_arrays, as_tensors

ROUND_UPDATES, TAIL = 8, 12
# The inputs' statistics come from so many episodes with this much noise, and stay as they are.
FIRST_EPISODES, FIRST_NOISE, INPUT_LIMIT = 64, 0.4, 10.0
# An action that the step had to move is pulled towards the decision taken, by this share of a
# typical gradient at first. Beyond that decision the cost is flat, and would never call it back.
PULL, MOVED = 0.1, 1e-6
# A gradient is cut to so many times the recent ones' size, of which it then makes up this share.
SPIKE, RECENT = 2.0, 0.05
# SOAP is Adam in the eigenbasis of the gradients' covariance (Vyas et al. 2024). A decision often
# has to cancel an input exactly, and Adam takes many times as long to get that precise.
OPTIMISER: dict[str, Any] = {
    "betas": (0.9, 0.99),
    "weight_decay": 0.0,
    "precondition_frequency": 20,
}
_SERIES = metadata.version("pytorch_optimizer").partition(".")[0]


@dataclass(frozen=True)
class Played:
    """One stage of a batch of episodes, with torch's record of how the outputs came about."""

    inputs: torch.Tensor
    outputs: torch.Tensor
    outcome: Linearised


class PathwiseRun(Run):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        env, horizon = setup.env, setup.env.problem.horizon
        self._dynamics = DifferentiableDynamics(env.dynamics)
        inputs, actions = len(env.observation_names) + horizon, len(env.action_names)
        knots = setup.adapter.knots
        self._knots = np.tile(warp.GRID, (horizon, actions, 1)) if knots is None else knots
        torch.manual_seed(self._seed(0))
        widths = inputs, *setup.settings["layers"], actions
        # Each layer's bias is its last column, so that the optimiser treats them together.
        self.layers = [
            torch.nn.Parameter((2 * torch.rand(after, before + 1) - 1) / before**0.5)
            for before, after in itertools.pairwise(widths)
        ]
        # It starts as the constant action that an output of 0 stands for.
        torch.nn.init.zeros_(self.layers[-1])
        # A cycle has no critic to bootstrap from. The network plays on for a tail of stages in its
        # place, and learns nothing from its decisions there, whose consequences are cut off.
        length = env.cycles * horizon
        self._tail = min(max(horizon, TAIL), length // 2) * env.problem.cyclic
        self._learnt = min(length - self._tail, 2 * self._tail or length)
        self._optimiser = SOAP(self.layers, **OPTIMISER)
        self._normaliser = Normaliser(np.zeros(inputs), np.ones(inputs), INPUT_LIMIT)
        self._steps, self._usual_size, self._cost_unit = 0, 0.0, 1.0

    @property
    def steps(self) -> int:
        return self._steps

    def _start(self) -> None:
        """Measures the inputs and the costs, on episodes with random actions."""
        rng, episodes = np.random.default_rng(self._seed(1)), Episodes(self._env.dynamics)
        observations, seen, rewards = episodes.start(self._draw(rng, FIRST_EPISODES)), [], []
        horizon = self._env.problem.horizon
        for t in (k % horizon for k in range(episodes.length)):
            seen.append(self._adapter.inputs(observations, horizon))
            outputs = rng.normal(0, FIRST_NOISE, (FIRST_EPISODES, len(self._env.action_names)))
            step = episodes.step(self._adapter.actions(t, outputs.clip(-0.9, 0.9)))
            observations = step.observations
            rewards.append(step.rewards)
        inputs = np.vstack(seen)
        size, spread = np.abs(inputs).max(axis=0), inputs.std(axis=0)
        spread = np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))
        self._normaliser = Normaliser(inputs.mean(axis=0), spread, INPUT_LIMIT)
        self._cost_unit = float(np.abs(rewards).sum(axis=0).mean()) or 1.0

    def _learn(self) -> None:
        rng, count = np.random.default_rng(self._seed(self._steps)), self._settings["envs"]
        self._optimiser.param_groups[0]["lr"] = self._rate
        # A resumed run has its matrices row by row, and their layout sways the rounding.
        self._optimiser.state.update(zip(self.layers, as_tensors(self._moments()), strict=True))
        pull = PULL * self._rate / self._settings["learning_rate"]
        for paths in np.split(self._draw(rng, count * ROUND_UPDATES), ROUND_UPDATES):
            if self._clock.reason_to_stop() == "seconds":
                return
            self._optimiser.zero_grad()
            if (played := self.forward(paths)) is None:
                self.diverged = True
                return
            self.backward(played, pull)
            most = SPIKE * self._usual_size or np.inf
            size = min(float(torch.nn.utils.clip_grad_norm_(self.layers, most)), most)
            self._usual_size += (size - self._usual_size) * (RECENT if self._usual_size else 1.0)
            self._optimiser.step()
            self._steps += count * len(played)

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self._paths.draw(rng, count)[:, : self._learnt + self._tail + 1]

    def forward(self, paths: Floats) -> list[Played] | None:
        """Plays the paths, or returns None if the network's outputs are no longer numbers."""
        episodes, played = Episodes(self._dynamics), []
        observations, horizon = episodes.start(paths), self._env.problem.horizon
        for t in (k % horizon for k in range(episodes.length)):
            seen = self._normaliser(self._adapter.inputs(observations, horizon))
            inputs = torch.tensor(seen, dtype=self.layers[0].dtype, requires_grad=True)
            outputs = inputs
            for k, layer in enumerate(self.layers):
                signal = functional.pad(outputs.relu() if k else outputs, (0, 1), value=1.0)
                outputs = functional.linear(signal, layer)
            if not np.isfinite(asked := outputs.detach().double().numpy()).all():
                return None
            step = episodes.step(self._adapter.actions(t, asked))
            assert isinstance(step.outcome, Linearised)
            played.append(Played(inputs, outputs, step.outcome))
            observations = step.observations
        return played

    def backward(self, played: list[Played], pull: float) -> None:
        """Adds the gradient of the mean total cost to that of the weights, last stage first."""
        live, normaliser, count = 1 + self._dynamics.live, self._normaliser, len(played[0].inputs)
        by_end = np.zeros((count, len(live)))
        for k, stage in reversed(list(enumerate(played))):
            t, learns = k % self._env.problem.horizon, k < self._learnt
            by_cost = np.full((count, 1), self._env.problem.discount**k / self._cost_unit / count)
            by_result = np.hstack([by_cost, by_end])[:, None]
            by_target = (by_result @ stage.outcome.by_target)[:, 0]
            by_output = self._by_output(t, stage, by_target, pull * learns)
            gradient = torch.from_numpy(by_output).to(stage.outputs.dtype)
            stage.outputs.backward(gradient, inputs=[stage.inputs, *self.layers * learns])
            assert stage.inputs.grad is not None
            unclipped = np.abs(stage.inputs.detach().numpy()[:, live]) < normaliser.limit
            through_network = (
                stage.inputs.grad.numpy()[:, live] * unclipped / normaliser.spread[live]
            )
            by_end = (by_result @ stage.outcome.by_state)[:, 0] + through_network

    def _by_output(self, t: int, stage: Played, by_target: Floats, pull: float) -> Floats:
        """The gradient by the network's outputs, from that by the values that they ask for.

        An output whose value is at a bound gets the gradient there, if that leads back inside.
        """
        actions, knots = self._dynamics.actions, self._knots[t]
        squashing, outputs = actions.squashings[t].unwarped, stage.outputs.detach().double().numpy()
        asked, slopes = warp.warped(knots, outputs), warp.slopes(knots, outputs)
        rises = np.diff(knots) / warp.STEP
        gentlest = np.where(rises > 0, rises, np.inf).min(axis=1)
        inside = np.abs(asked) < 1
        gradients = squashing.gradients(asked, by_target) * np.where(inside, slopes, gentlest)
        gradients *= inside | (gradients * asked > 0)
        moved = asked - squashing.actions(stage.outcome.columns[:, actions.columns])
        flattened = (np.abs(moved) > MOVED) & actions.plain & (squashing.width > 0)
        typical = np.abs(gradients).mean() or 1 / gradients.size
        return np.asarray(gradients + pull * typical * np.sign(moved) * flattened)

    def _network(self) -> Network:
        layers = [(layer[:, :-1], layer[:, -1]) for layer in self.layers]
        return self._frozen(layers, self._normaliser, activation="relu", squashed=False)

    def _moments(self) -> Any:
        return as_arrays([self._optimiser.state[layer] for layer in self.layers])

    def _snapshot(self) -> dict[str, Any]:
        return {
            "steps": self._steps,
            "weights": as_arrays(self.layers),
            "optimiser": {
                "version": _SERIES,
                "updates": self._optimiser.param_groups[0].get("step", 0),
                "moments": self._moments(),
            },
            "normaliser": self._normaliser,
            "sizes": [self._usual_size, self._cost_unit],
        }

    def _restore(self, snapshot: dict[str, Any]) -> None:
        for layer, saved in zip(self.layers, as_tensors(snapshot["weights"]), strict=True):
            layer.data.copy_(saved)
        # Another series of the library may keep other moments, which a few updates then rebuild.
        if (saved := snapshot["optimiser"])["version"] == _SERIES:
            self._optimiser.param_groups[0]["step"] = saved["updates"]
            self._optimiser.state.update(
                zip(self.layers, as_tensors(saved["moments"]), strict=True)
            )
        self._steps, self._normaliser = snapshot["steps"], snapshot["normaliser"]
        self._usual_size, self._cost_unit = snapshot["sizes"]
