"""The built-in risks. Throughout, w are the nominal weights and p the worst-case ones."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from sddpgym.model import Floats, number
from sddpgym.model.distances import check_exponent, norm_distances
from sddpgym.risk import loops
from sddpgym.risk.base import Risk, mean_under
from sddpgym.risk.transport import load_transport, worst_transport


@dataclass(frozen=True)
class Expectation(Risk):
    """The plain mean."""

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        return mean_under(weights, costs)


@dataclass(frozen=True, kw_only=True)
class CVaR(Risk):
    """(1 - weight) · mean + weight · mean of the worst `tail` share.

    Args:
        tail: Above 0 and at most 1: 0.05 is the worst twentieth, and 1 the plain mean.
        weight: From 0 to 1.
    """

    tail: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.tail == 0:
            raise ValueError("tail must be above 0. For the worst outcome alone, use WorstCase().")
        number(self.tail, "tail", positive=True, most=1.0)
        number(self.weight, "weight", most=1.0)
        loops.load(loops.dearest_tail)

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        tail = loops.worst_weights(loops.dearest_tail, weights, costs, self.tail)
        return mean_under((1 - self.weight) * weights + self.weight * tail, costs)


@dataclass(frozen=True)
class ChiSquared(Risk):
    """The worst mean over weights p with Σ (p - w)² / w <= radius².

    This is the exact ball of Park, Jia and Hanasusanto's equation 16.

    Args:
        polyhedral: Use the larger set of their section 4.3 instead. With u = (p - w) / √w over
            n outcomes, it is ‖u‖∞ <= radius and ‖u‖₁ <= √n · radius.
    """

    radius: float
    _: KW_ONLY
    polyhedral: bool = False

    def __post_init__(self) -> None:
        number(self.radius, "radius")
        if not isinstance(self.polyhedral, bool | np.bool_):
            raise ValueError(f"polyhedral must be True or False, not {self.polyhedral!r}.")
        loops.load(self._loop)

    @property
    def _loop(self) -> loops.Loop:
        return loops.polyhedral_chi_squared if self.polyhedral else loops.chi_squared

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        return mean_under(loops.worst_weights(self._loop, weights, costs, self.radius), costs)


@dataclass(frozen=True)
class TotalVariation(Risk):
    """The worst mean over weights p with ½ ‖p - w‖₁ <= radius.

    Mass may move to any of the stage's outcomes, also to one whose nominal weight is 0.
    """

    radius: float

    def __post_init__(self) -> None:
        number(self.radius, "radius")
        loops.load(loops.total_variation)

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        worst = loops.worst_weights(loops.total_variation, weights, costs, self.radius)
        return mean_under(worst, costs)


@dataclass(frozen=True)
class Wasserstein(Risk):
    """The worst mean when mass moves among the stage's own outcomes (Zhang and Sun 2020, 36).

    Args:
        radius: The mean distance that mass may travel, in the units of the uncertain values.
        norm: The distance between two outcomes: 1, 2, `numpy.inf` or any other exponent from 1.
    """

    radius: float
    _: KW_ONLY
    norm: float = 1

    def __post_init__(self) -> None:
        number(self.radius, "radius")
        check_exponent(self.norm, "norm")
        load_transport()

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        apart = norm_distances(outcomes, outcomes, self.norm)
        return mean_under(worst_transport(weights, costs, apart, self.radius), costs)


@dataclass(frozen=True)
class WorstCase(Risk):
    """The cost of the worst outcome whose nominal weight is above 0."""

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        worst = np.zeros(weights.shape)
        worst[np.arange(len(weights)), _possible(weights, costs).argmax(axis=1)] = 1.0
        return mean_under(worst, costs)


@dataclass(frozen=True)
class Entropic(Risk):
    """log E exp(gamma · cost) / gamma: the mean at 0, and nearer the worst outcome as it grows.

    Args:
        gamma: Per unit of money, so it must be divided by 1,000 if costs are multiplied by 1,000.
            It applies to each stage's cost-to-go in that stage's money, before discounting.
    """

    gamma: float

    def __post_init__(self) -> None:
        number(self.gamma, "gamma")

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        if self.gamma == 0:
            return mean_under(weights, costs)
        possible = _possible(weights, costs)
        top = possible.max(axis=1)
        exponents = self.gamma * (possible - top[:, None])
        tilted = weights * np.exp(exponents)
        total = tilted.sum(axis=1)
        # Dividing by a small gamma magnifies the rounding of a total near 1, so log1p takes those.
        short = np.maximum((weights * np.expm1(exponents)).sum(axis=1), -0.5)
        logarithm = np.where(short > -0.5, np.log1p(short), np.log(total))
        return top + logarithm / self.gamma, tilted / total[:, None]


def _possible(weights: Floats, costs: Floats) -> Floats:
    """The costs, with minus infinity for outcomes that cannot happen."""
    return np.where(weights > 0, costs, -np.inf)
