"""Ways of deciding that go beyond solving the stage at the real observation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sddpgym.model import Flags, Floats
from sddpgym.model.distances import norm_distances
from sddpgym.solver import Solutions
from sddpgym.uncertainty.regression import Regression

Solve = Callable[[int, Floats], Solutions]
"""Solves a deciding stage against the cuts, at a batch of its full inputs."""

# How far past the radius rounding may put an observation that lies on the ball.
ROUNDING = 1e-9


@dataclass(frozen=True)
class CarriedPrice:
    """Keeps the price of transport that stage 0 chose, the one state after the user's, in memory.

    A caller who hands no memory back gets the price for the mean first observation, which is the
    same one wherever the first observation is certain.
    """

    initial: Floats
    """The user's initial state."""
    first: Floats
    """Stage 0's mean uncertain inputs, the method's own included."""

    def steer(
        self, solve: Solve, t: int, inputs: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """The deciding stage's inputs for the user's `inputs` (B, d + p), and the next memory."""
        size = len(self.initial)
        full = np.zeros((len(inputs), size + 1 + len(self.first)))
        full[:, :size], full[:, size + 1 : inputs.shape[1] + 1] = np.hsplit(inputs, [size])
        if t == 0:
            prices = solve(0, full).columns[:, size]
        elif memory is None:
            prices = np.full(len(inputs), np.nan)
        elif memory.shape[1] == 1 and (memory >= 0).all():
            prices = memory[:, 0]
        else:
            raise ValueError(
                "This policy's memory is one price of at least 0 for each observation. Pass what "
                "the last call returned, or None."
            )
        if np.isnan(prices).any():
            usual = solve(0, np.concatenate([self.initial, [0.0], self.first])[None])
            prices = np.where(np.isnan(prices), usual.columns[0, size], prices)
        prices = np.maximum(prices, 0.0)
        full[:, size] = prices if t else 0.0
        return full, prices[:, None]


@dataclass(frozen=True)
class BestInSample:
    """Decides as at the best sample near the real costs (Gao, Arora and Huang, Proposition 3).

    Under order infinity the samples within `radius` compete, and where there is none the real
    costs decide. Under a finite one all compete, each paying for its distance at the carried price.
    """

    samples: tuple[Floats, ...]
    """Each stage's samples, followed by the method's own inputs."""
    moving: tuple[Flags, ...]
    """Which of each stage's uncertain values may differ from a sample's."""
    radius: float
    discount: float
    price: CarriedPrice | None
    order: float = 1.0
    """The finite order, where there is a price."""

    def steer(
        self, solve: Solve, t: int, inputs: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """The deciding stage's inputs for the user's `inputs` (B, d + p), and the next memory."""
        samples, moving = self.samples[t], self.moving[t]
        own = np.ones(samples.shape[1] - len(moving), dtype=bool)
        if self.price is None:
            full = np.hstack([inputs, np.zeros((len(inputs), len(own)))])
        else:
            full, memory = self.price.steer(solve, t, inputs, memory)
        if not moving.any():
            return full, memory

        first, replaced = full.shape[1] - samples.shape[1], np.append(moving, own)
        entries = np.flatnonzero(moving)
        apart = norm_distances(full[:, first + entries], samples[:, entries], 1)
        if self.price is None or memory is None:
            scores = np.where(apart <= self.radius * (1 + ROUNDING), 0.0, np.inf)
        else:
            scores = memory * self.radius * (apart / self.radius) ** self.order / self.discount**t
        row, sample = np.nonzero(np.isfinite(scores))
        trials = full[row]
        trials[:, first + np.flatnonzero(replaced)] = samples[sample][:, replaced]
        if len(trials):
            scores[row, sample] += np.nan_to_num(solve(t, trials).values, nan=np.inf, posinf=np.inf)
        best = (sample == scores.argmin(axis=1)[row]) & np.isfinite(scores[row, sample])
        full[row[best]] = trials[best]
        return full, memory


@dataclass(frozen=True)
class CarriedForecast:
    """Puts the real outlook into the states that follow the user's.

    The stage's own inputs are the gains of the followed values, and then the outlook. With the
    states starting from 0, the stage sees the real observation and ends at that outlook.

    Attributes:
        carried: Which entries of an outlook, (lags, p), are states. Its first row has the followed
            values.
    """

    regression: Regression
    carried: Flags

    @classmethod
    def of(cls, regression: Regression, followed: Flags) -> "CarriedForecast":
        reached = regression.slopes.any(axis=(0, 2)) & followed
        return cls(regression, np.logical_or.accumulate(reached[::-1])[::-1].copy())

    def steer(
        self, solve: Solve, t: int, inputs: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """The deciding stage's inputs for the user's `inputs` (B, d + p), and the next memory."""
        states, observed = np.hsplit(inputs, [-self.carried.shape[1]])
        outlook = self.regression.outlook(t, observed, memory)
        ends, gains = outlook[:, self.carried], np.ones((len(inputs), self.carried[0].sum()))
        full = np.hstack([states, np.zeros_like(ends), observed, gains, ends])
        return np.ascontiguousarray(full), self.regression.memory(outlook)


Steering = CarriedPrice | BestInSample | CarriedForecast
