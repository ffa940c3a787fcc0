"""One network's training, in rounds of whole episodes with validations between them."""

import random
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from sddpgym.budget import Clock
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.policies.base import Interface
from sddpgym.policies.network import Adapter, Network, NetworkPolicy, Normaliser
from sddpgym.policies.rollout import play
from sddpgym.training.rl.paths import Paths

_ONE_AT_A_TIME = threading.RLock()
# The share of the learning rate that is left when the budget is spent.
LAST_RATE = 0.05
# The least number of steps to learn from for each step that a validation plays.
STEPS_PER_VALIDATED = 3
# The least ratio between the times of two earlier networks that a policy keeps.
APART = 1.1


@contextmanager
def private_torch() -> Iterator[None]:
    """One thread, and the global generators put back afterwards: stable-baselines3 seeds them."""
    import torch
    from torch.distributions import Distribution

    # The first optimiser imports much of torch, which no time budget should pay for.
    torch.optim.Adam([torch.zeros(1)])
    with _ONE_AT_A_TIME, threadpool_limits(1, "blas"), torch.random.fork_rng(devices=[]):
        before = random.getstate(), np.random.get_state(), torch.get_num_threads()  # noqa: NPY002
        torch.set_num_threads(1)
        # Checking a distribution's arguments takes longer than using it. The steps refuse a NaN.
        validating = Distribution._validate_args
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(validating)
            random.setstate(before[0])
            np.random.set_state(before[1])  # noqa: NPY002
            torch.set_num_threads(before[2])


@dataclass(frozen=True)
class Setup:
    """What one call of `train` has settled before its first step."""

    env: ProblemEnv
    paths: Paths
    adapter: Adapter
    settings: dict[str, Any]
    clock: Clock
    limit: int | None
    """On the steps."""


class Run(ABC):
    """A learner, its learning curve, and the best network that it has had.

    Each round seeds every generator afresh from the steps taken so far, so that what a round does
    follows from the learner's arrays alone.
    """

    def __init__(self, setup: Setup) -> None:
        self._env, self._paths, self._adapter = setup.env, setup.paths, setup.adapter
        self._settings, self._clock, self._limit = setup.settings, setup.clock, setup.limit
        self._rate: float = setup.settings["learning_rate"]
        self.curve: list[tuple[int, float, float]] = []
        self._bests: list[tuple[float, Network]] = []
        self.diverged = False

    @property
    @abstractmethod
    def steps(self) -> int: ...

    @abstractmethod
    def _start(self) -> None:
        """What comes before the first validation."""

    @abstractmethod
    def _learn(self) -> None:
        """Plays one round and learns from it. Sets `diverged` if the weights have run wild."""

    @abstractmethod
    def _network(self) -> Network:
        """The learner's deterministic policy as it stands."""

    @abstractmethod
    def _snapshot(self) -> dict[str, Any]:
        """All that the learner has learnt or stored, as plain data."""

    @abstractmethod
    def _restore(self, snapshot: dict[str, Any]) -> None: ...

    def begin(self) -> None:
        self._start()
        self._validate()

    def state(self) -> dict[str, Any]:
        """What `resume` needs. It is consistent only between two rounds."""
        progress = {"seconds": self._clock.elapsed, "curve": self.curve, "best": self._bests[-1][1]}
        return {"agent": self._snapshot(), **progress}

    def resume(self, state: dict[str, Any]) -> None:
        self._restore(state["agent"])
        self._clock.count_in(state["seconds"])
        self.curve = [tuple(row) for row in state["curve"]]
        self._bests = [(self._best_row()[1], state["best"])]

    def play_round(self) -> None:
        self._rate = self._settings["learning_rate"] * max(1 - self._share_spent, LAST_RATE)
        self._learn()
        if self.diverged:
            warnings.warn(
                f"{self._settings['trainer']} diverged at step {self.steps:,}, so the best network "
                "before that is returned. Lower learning_rate.",
                stacklevel=3,
            )
        elif (
            self.steps - self.curve[-1][0]
            >= STEPS_PER_VALIDATED * self._paths.validation[..., 0].size
        ):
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
        policy = NetworkPolicy(
            env.observation_names, self._bests[-1][1], history, self._settings | ending
        )
        policy._earlier = self._bests
        policy.made_for = Interface.of(env.dynamics)
        policy._remember(env)
        return policy

    @property
    def _share_spent(self) -> float:
        # A limit on steps sets the pace alone, so that the result does not depend on the clock.
        return self.steps / self._limit if self._limit else self._clock.share_done(0, None) or 0.0

    def _seed(self, steps: int) -> int:
        return int(np.random.SeedSequence([self._settings["seed"], steps]).generate_state(1)[0])

    def _validate(self) -> None:
        network = self._network()
        candidate = NetworkPolicy(self._env.observation_names, network, None, {})
        totals = play(candidate, self._env.dynamics, self._paths.validation).totals
        self.curve.append((self.steps, self._clock.elapsed, float(totals.mean())))
        if self._best_row() is self.curve[-1]:
            # Of the earlier ones, those are kept that lie far enough apart to draw a curve.
            if len(self._bests) > 1 and self._bests[-1][0] < APART * self._bests[-2][0]:
                self._bests.pop()
            self._bests.append((self.curve[-1][1], network))

    def _best_row(self) -> tuple[int, float, float]:
        return min(reversed(self.curve), key=lambda row: self._env.problem.sign * row[2])

    def _frozen(
        self, layers: list[tuple[Any, Any]], normaliser: Normaliser, **shape: Any
    ) -> Network:
        """A network of plain arrays from torch's `layers`, each a matrix and a bias."""
        return Network(
            horizon=self._env.problem.horizon,
            normaliser=normaliser,
            weights=tuple(matrix.detach().double().numpy().copy() for matrix, _ in layers),
            biases=tuple(bias.detach().double().numpy().copy() for _, bias in layers),
            adapter=self._adapter,
            **shape,
        )


def as_arrays(tree: Any) -> Any:
    """Lists and dictionaries of torch's tensors as plain data."""
    return _mapped(tree, lambda leaf: leaf.detach().numpy() if hasattr(leaf, "detach") else leaf)


def as_tensors(tree: Any) -> Any:
    import torch

    return _mapped(
        tree, lambda leaf: torch.tensor(leaf).contiguous() if isinstance(leaf, np.ndarray) else leaf
    )


def _mapped(tree: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: _mapped(each, function) for key, each in tree.items()}
    return [_mapped(each, function) for each in tree] if isinstance(tree, list) else function(tree)
