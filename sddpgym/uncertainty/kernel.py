"""Transition weights from a kernel, which compares observations by their features."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sddpgym import budget
from sddpgym.model import Flags, Floats, Ints, as_finite
from sddpgym.model.distances import distances, inverse_spread
from sddpgym.uncertainty.lattice import Lattice
from sddpgym.uncertainty.sources import Trajectories

FeatureFunction = Callable[[Floats], ArrayLike]
FeatureChoice = str | FeatureFunction

# Park, Jia and Hanasusanto (section 5.2) keep the components that hold this share of variance.
EXPLAINED = 0.9
# So many neighbours are few if a typical observation has four times as many, and so many always.
FEW, FEWEST = 5, 1.2
# Candidate bandwidths, as multiples of the typical distance between two observations.
BANDWIDTHS, WIDEST = 2.0 ** np.arange(-7, 6.1, 0.25), 1e6


@dataclass(frozen=True)
class LinearFeatures:
    """(observed - centre) @ matrix, fitted on one stage of the training paths."""

    centre: Floats
    matrix: Floats

    def __call__(self, observed: Floats) -> Floats:
        # einsum sums in one order whatever the batch, which BLAS does not promise.
        return np.asarray(np.einsum("bp,pf->bf", observed - self.centre, self.matrix))


@dataclass(frozen=True)
class OwnFeatures:
    """A user's function of one observation, applied to each row."""

    function: FeatureFunction

    def __call__(self, observed: Floats) -> Floats:
        rows = [np.ravel(self.function(row.copy())) for row in observed]
        return as_finite(rows, "The feature function's results")


Features = LinearFeatures | OwnFeatures


def check_features(choice: FeatureChoice) -> FeatureChoice:
    if not callable(choice) and choice not in ("auto", "forecast", "standard", "raw", "pca"):
        raise ValueError(
            "features must be 'auto', 'forecast', 'standard', 'raw', 'pca' or a function, not "
            f"{choice!r}."
        )
    return choice


def fit_features(choice: FeatureChoice, observed: Floats) -> Features:
    """The features of a stage whose training observations are `observed`, shape (N, p)."""
    if callable(choice):
        return OwnFeatures(choice)
    if choice == "raw":
        return LinearFeatures(np.zeros(observed.shape[1]), np.eye(observed.shape[1]))
    standard = LinearFeatures(observed.mean(axis=0), np.diag(inverse_spread(observed)))
    if choice == "standard" or not standard.matrix.any():
        return standard
    _, singular, axes = np.linalg.svd(standard(observed), full_matrices=False)
    kept = 1 + int(np.searchsorted(np.cumsum(singular**2), EXPLAINED * np.sum(singular**2)))
    return LinearFeatures(standard.centre, standard.matrix @ axes[:kept].T)


@dataclass(frozen=True)
class KernelTransitions:
    """Nadaraya-Watson weights over observed paths (Park, Jia and Hanasusanto, equation 3).

    Path j's next value follows an observation a with a weight proportional to
    exp(-‖f(a) - f(path j's present value)‖ / bandwidth).
    """

    lattice: Lattice
    features: tuple[Features, ...]
    located: tuple[Floats, ...]
    """Each stage's realisations in feature space."""
    bandwidth: float
    follows: Ints | None = None
    """In a cycle, the path whose last stage each one's stage 0 follows, or -1."""

    @classmethod
    def fit(
        cls,
        paths: Trajectories,
        features: FeatureChoice,
        bandwidth: float | None,
        predicted: Flags | None = None,
        follows: Ints | None = None,
    ) -> KernelTransitions:
        """Without a `bandwidth`, it is chosen for the `predicted` values, by default all."""
        values = [np.ascontiguousarray(stage) for stage in paths.values.swapaxes(0, 1)]
        followed = values[:-1] if follows is None else values
        fitted = tuple(fit_features(features, stage) for stage in followed)
        located = tuple(f(stage) for f, stage in zip(fitted, followed, strict=True))
        targets = [each if predicted is None else each[:, predicted] for each in values]
        lattice, bandwidth = kernel_lattice(values, located, targets, bandwidth, follows)
        return cls(lattice, fitted, located, bandwidth, follows)

    def follow(self, t: int, observed: Floats, memory: Floats | None) -> tuple[Floats, None]:
        apart = distances(self.features[t](observed), self.located[t])
        return kernel_weights(to_next(self.lattice, t, apart, self.follows), self.bandwidth), None


def require_room(paths: Trajectories) -> None:
    # The distances, the weights and the worst-case weights between each two paths.
    needed = 3 * 8 * paths.horizon * len(paths) ** 2
    budget.require(needed, f"The weights among {len(paths):,} paths", "Train on fewer.")


def kernel_lattice(
    values: list[Floats],
    located: Sequence[Floats],
    targets: Sequence[Floats],
    bandwidth: float | None,
    follows: Ints | None,
) -> tuple[Lattice, float]:
    """A node for each path at each stage, and the bandwidth: by default the best for `targets`."""
    bandwidth = bandwidth or best_bandwidth(located, targets, follows)[0]
    apart = [distances(stage, stage) for stage in located]
    if follows is not None:
        apart[-1] = _to_followers(apart[-1], follows)
    first = np.full((1, len(values[0])), 1 / len(values[0]))
    weights = [first, *(kernel_weights(stage, bandwidth) for stage in apart)]
    return Lattice.markov(values, weights), bandwidth


def best_bandwidth(
    located: Sequence[Floats], targets: Sequence[Floats], follows: Ints | None, stride: int = 1
) -> tuple[float, float]:
    """`choose_bandwidth` on every so many paths, given all stages' `targets`."""
    pairs = list(zip(located, targets[1:], strict=False))
    if follows is not None and (linked := follows >= 0).any():
        pairs.append((located[-1][follows[linked]], targets[0][linked]))
    apart = [distances(places[::stride], places[::stride]) for places, _ in pairs]
    return choose_bandwidth(apart, [following[::stride] for _, following in pairs])


def to_next(lattice: Lattice, t: int, apart: Floats, follows: Ints | None) -> Floats:
    """Distances from stage t's realisations, with a column for each of the next stage's."""
    if follows is None or t < len(lattice.realisations) - 1:
        return apart
    return _to_followers(apart, follows)


def _to_followers(apart: Floats, follows: Ints) -> Floats:
    """A path that follows none is infinitely far, unless that goes for all."""
    unknown = np.inf if (follows >= 0).any() else 0.0
    return np.where(follows >= 0, apart[:, follows], unknown)


def neighbours(weights: Floats) -> Floats:
    """How many equally weighted paths each row of `weights` is worth: 1 / Σ w²."""
    return np.asarray(1 / (weights**2).sum(axis=1))


def typical_neighbours(lattice: Lattice) -> float:
    """The median of that over the lattice's nodes."""
    rows = lattice.weights[1:] or lattice.weights
    return float(np.median(np.concatenate([neighbours(weights) for weights in rows])))


def too_few_neighbours(weights: Floats, typical: float, by_forecast: bool) -> str | None:
    """A warning if most rows of `weights` rest on a few paths, far fewer than is `typical`."""
    least, found = min(max(typical / 4, FEWEST), FEW), float(np.median(neighbours(weights)))
    if found >= least or weights.shape[1] < 2 * FEW:
        return None
    cause = "Give a wider bandwidth, fewer features or more paths."
    if typical > 2 * found:
        other = (
            "" if by_forecast else ", or with features='forecast', which leaves out drifting levels"
        )
        cause = (
            f"A typical training observation has {typical:.1f}, so what it sees is unlike most of "
            f"the training data. Train on more or newer data{other}."
        )
    return f"decides on only {found:.1f} of its {weights.shape[1]} training paths. {cause}"


def kernel_weights(apart: Floats, bandwidth: float) -> Floats:
    # Measured from the nearest path, so that an observation far from all still gets weights.
    weights = np.exp((apart.min(axis=1, keepdims=True) - apart) / bandwidth)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def choose_bandwidth(apart: list[Floats], following: list[Floats]) -> tuple[float, float]:
    """The bandwidth with which the other paths best predict each path's next values, and the error.

    `apart[t]` has the distances between stage t's values, and `following[t]` the next ones.
    """
    positive = np.concatenate([np.empty(0), *(stage[stage > 0] for stage in apart)])
    # Where nothing tells paths apart, the bandwidth says so in any features that it is reused on.
    candidates = np.median(positive) * BANDWIDTHS if len(positive) else np.array([WIDEST])
    errors = np.zeros(len(candidates))
    for stage, values in zip(apart, following, strict=True):
        targets = (values - values.mean(axis=0)) * inverse_spread(values)
        without_self = stage + np.diag(np.full(len(stage), np.inf if len(stage) > 1 else 0.0))
        for k, bandwidth in enumerate(candidates):
            errors[k] += np.sum((kernel_weights(without_self, bandwidth) @ targets - targets) ** 2)
    # Of equally good bandwidths the widest, which claims least.
    best = np.flatnonzero(errors <= errors.min() * (1 + 1e-9))[-1]
    return float(candidates[best]), float(errors[best])
