"""A periodic regression of each stage's values on those of the stages before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddpgym.model import Flags, Floats, Ints


def with_shapes(observed: Floats, shaped: tuple[Ints, ...]) -> Floats:
    """Values (..., p), and then each `shaped` group of them as shares of its own mean size."""
    parts = [observed]
    for columns in shaped:
        values = observed[..., columns]
        level = np.abs(values).mean(axis=-1, keepdims=True)
        parts.append(values / np.where(level > 0, level, 1.0))
    return np.concatenate(parts, axis=-1)


def handed_on(rows: Floats, follows: Ints) -> Floats:
    """For each path the row of the one that it `follows`, or zeros if it follows none."""
    return np.concatenate([rows, np.zeros_like(rows[:1])])[follows]


@dataclass(frozen=True)
class Regression:
    """forecast[t] = means[t] + Σₖ (regressors[t - k] - centres[t - k]) @ slopes[t - k, k - 1].

    The sum is over the lags k = 1, 2, ... that the episode has had. A stage's regressors are its
    values `with_shapes`. An *outlook* (B, lags, p) holds what the stages so far add to the means of
    each of the next `lags` stages. Its first row completes a forecast, and the rest is the memory.

    Attributes:
        centres: The regressors' means, (T, f), of which the first p are the values'.
        slopes: (T, lags, f, p), with zeros for stages beyond the last.
        alone: The slopes (T, f, p) of the best model of order one, for a caller with no memory.
        cyclic: Whether stage 0 follows the last stage, so that the lags reach round the cycle.
    """

    centres: Floats
    slopes: Floats
    alone: Floats
    shaped: tuple[Ints, ...] = ()
    cyclic: bool = False

    @classmethod
    def of_order_one(cls, means: Floats, slopes: Floats | None = None) -> Regression:
        """With `slopes` (T - 1, p, p) from each stage to the next, or else the `means` alone."""
        every = np.zeros((*means.shape, means.shape[1]))
        if slopes is not None:
            every[:-1] = slopes
        return cls(means, every[:, None].copy(), every)

    @property
    def lags(self) -> int:
        return self.slopes.shape[1]

    @property
    def means(self) -> Floats:
        return self.centres[:, : self.slopes.shape[3]]

    @property
    def is_forecast(self) -> Flags:
        """Which values' forecasts ever leave their means."""
        return np.asarray(self.slopes.any(axis=(0, 1, 2)))

    def outlook(self, t: int, observed: Floats, memory: Floats | None) -> Floats:
        """The outlook after each row of `observed`, (B, p). An episode starts with no `memory`."""
        surprise = with_shapes(observed, self.shaped) - self.centres[t]
        # einsum sums in one order whatever the batch, which BLAS does not promise.
        outlook: Floats = np.einsum("bf,kfp->bkp", surprise, self.slopes[t])
        has_past = t or self.cyclic
        if has_past and memory is None:
            outlook[:, 0] = np.einsum("bf,fp->bp", surprise, self.alone[t])
        elif has_past and memory is not None:
            if memory.shape[1] != (size := outlook[0, 1:].size):
                raise ValueError(
                    f"This policy's memory has {size} numbers for each observation, not "
                    f"{memory.shape[1]}. Pass what the last call returned, or None at stage 0."
                )
            outlook[:, :-1] += memory.reshape(outlook[:, 1:].shape)
        return outlook

    def memory(self, outlook: Floats) -> Floats | None:
        """What a policy must hand on to the next stage."""
        return outlook[:, 1:].reshape(len(outlook), -1) if self.lags > 1 else None

    def outlooks(self, paths: Floats, follows: Ints | None = None) -> Floats:
        """The outlook after each stage of `paths`, (N, T, p), as (T, N, lags, p).

        In a cycle, each path takes up the memory of the one that it `follows`.
        """
        outlook = np.zeros((len(paths), self.lags, paths.shape[2]))
        for _ in range(1 if follows is None else 1 + -(-self.lags // paths.shape[1])):
            found = []
            for t, observed in enumerate(paths.swapaxes(0, 1)):
                found.append(outlook := self.outlook(t, observed, self.memory(outlook)))
            outlook = outlook if follows is None else handed_on(outlook, follows)
        return np.array(found)

    def ahead(
        self, t: int, observed: Floats, count: int, memory: Floats | None = None
    ) -> tuple[Floats, Floats | None]:
        """The forecasts (B, count, p) of the stages after t, and the next memory."""
        outlook = self.outlook(t, observed, memory)
        forecasts, kept = np.empty((len(observed), count, observed.shape[1])), self.memory(outlook)
        for k, later in enumerate((t + 1 + k) % len(self.centres) for k in range(count)):
            forecasts[:, k] = self.means[later] + outlook[:, 0]
            outlook = self.outlook(later, forecasts[:, k], self.memory(outlook))
        return forecasts, kept
