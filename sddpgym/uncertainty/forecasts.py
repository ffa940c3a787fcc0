"""Point forecasts of the later stages' uncertain values, from this stage's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from sddpgym.model import Floats
from sddpgym.model.distances import inverse_spread
from sddpgym.uncertainty.lattice import KnownTransitions

# Ridge penalties for each path. The first leaves the plain mean, and wins ties.
PENALTIES = np.append(np.inf, 10.0 ** np.arange(2, -6.1, -0.5))


@dataclass(frozen=True)
class LatticeForecast:
    """The conditional means under a finite distribution."""

    transitions: KnownTransitions

    @cached_property
    def means(self) -> Floats:
        """Each stage's mean before anything is observed, (T, p)."""
        return np.array(list(self._means_from(0, 0)))

    def ahead(self, t: int, observed: Floats, count: int) -> Floats:
        """The `count` stages after t, (B, count, p), for each row of `observed`, (B, p)."""
        means = np.empty((len(observed), count, observed.shape[1]))
        nodes = self.transitions.node_of(t, observed)
        for node in np.unique(nodes).tolist() if count else ():
            means[nodes == node] = list(islice(self._means_from(t + 1, node), count))
        return means

    def _means_from(self, first: int, node: int) -> Iterator[Floats]:
        lattice = self.transitions.lattice
        return map(np.matmul, lattice.marginals(first, node), lattice.realisations[first:])


@dataclass(frozen=True)
class Autoregression:
    """x[t + 1] - means[t + 1] = (x[t] - means[t]) @ slopes[t]: a periodic model of order one."""

    means: Floats  # (T, p)
    slopes: Floats  # (T - 1, p, p)

    @classmethod
    def constant(cls, means: Floats) -> Autoregression:
        """The forecast that is `means`, whatever is observed."""
        horizon, width = means.shape
        return cls(means, np.zeros((horizon - 1, width, width)))

    @classmethod
    def fit(cls, paths: Floats) -> Autoregression:
        """Ridge regression on `paths`, (N, T, p).

        Each value gets the penalty with which the other paths best predict each path's, over all
        stages. So one that the past says nothing about is forecast at about its mean.
        """
        (count, horizon, _), means = paths.shape, paths.mean(axis=0)
        if count < 3 or horizon == 1:
            return cls.constant(means)
        centred = paths - means
        ridges = [_Ridge(paths[:, t], centred[:, t + 1]) for t in range(horizon - 1)]
        errors = np.sum([[ridge.errors(count * k) for k in PENALTIES] for ridge in ridges], axis=0)
        penalties = count * PENALTIES[errors.argmin(axis=0)]
        return cls(means, np.array([ridge.slopes(penalties) for ridge in ridges]))

    def ahead(self, t: int, observed: Floats, count: int) -> Floats:
        """The `count` stages after t, (B, count, p), for each row of `observed`, (B, p)."""
        means = np.empty((len(observed), count, observed.shape[1]))
        surprise = observed - self.means[t]
        for k in range(count):
            # einsum sums in one order whatever the batch, which BLAS does not promise.
            surprise = np.einsum("bp,pq->bq", surprise, self.slopes[t + k])
            means[:, k] = self.means[t + k + 1] + surprise
        return means


Forecast = LatticeForecast | Autoregression


class _Ridge:
    """The regression of centred `targets`, (N, p), on the z-scores of `seen`, at any penalty."""

    def __init__(self, seen: Floats, targets: Floats) -> None:
        self._scale, self._targets = inverse_spread(seen), targets
        scores = (seen - seen.mean(axis=0)) * self._scale
        self._left, self._singular, self._right = np.linalg.svd(scores, full_matrices=False)
        self._projected = self._left.T @ targets

    def errors(self, penalty: float) -> Floats:
        """Each target's sum of squared errors when every path is left out in turn, (p,)."""
        kept = self._singular**2 / (self._singular**2 + penalty)
        leverage = 1 / len(self._left) + self._left**2 @ kept
        residuals = self._targets - (self._left * kept) @ self._projected
        return np.asarray(np.sum((residuals / (1 - leverage)[:, None]) ** 2, axis=0))

    def slopes(self, penalties: Floats) -> Floats:
        """The slopes (p, p) in the values' own units, with a penalty for each target."""
        singular = self._singular[:, None]
        shrunk = self._projected * singular / (singular**2 + penalties)
        return np.asarray(self._scale[:, None] * (self._right.T @ shrunk))
