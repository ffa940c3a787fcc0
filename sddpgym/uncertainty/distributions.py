"""Sources whose distribution is known, or can at least be sampled."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, as_finite, frozen
from sddpgym.uncertainty.lattice import Lattice, pick
from sddpgym.uncertainty.sources import Source


class Independent(Source):
    """Stages that are independent of each other, each with finitely many outcomes.

    Args:
        outcomes: `outcomes[t]` has shape (n_t, p).
        probabilities: `probabilities[t]` has shape (n_t,). Uniform by default.
    """

    def __init__(
        self, outcomes: Sequence[ArrayLike], probabilities: Sequence[ArrayLike] | None = None
    ) -> None:
        self.outcomes = stage_values(outcomes, "outcomes")
        sizes = [len(stage) for stage in self.outcomes]
        if probabilities is None:
            probabilities = [np.full(size, 1 / size) for size in sizes]
        self.probabilities = probabilities_by_stage(
            probabilities, [(size,) for size in sizes], "probabilities"
        )

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        stages = [
            outcomes[pick(np.tile(weights, (count, 1)), rng.random(count))]
            for outcomes, weights in zip(self.outcomes, self.probabilities, strict=True)
        ]
        return np.stack(stages, axis=1)

    def by_stage(self) -> Sequence[Floats]:
        return self.outcomes

    def lattice(self) -> Lattice:
        return Lattice.merged(self.outcomes, self.probabilities)


class Simulator(Source):
    """A function that draws paths.

    Args:
        sample: `sample(rng, n)` returns n paths, shape (n, T, p), using only `rng` for chance.
    """

    is_finite = False

    def __init__(self, sample: Callable[[np.random.Generator, int], ArrayLike]) -> None:
        if not callable(sample):
            raise ValueError("Simulator takes a function sample(rng, n) that returns n paths.")
        self.sample = sample

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` paths from the function."""
        try:
            drawn = self.sample(rng, count)
        except (TypeError, AttributeError) as error:
            error.add_note("A Simulator calls sample(rng, n), with a numpy Generator and a count.")
            raise
        paths = as_finite(drawn, "The simulator's paths")
        if paths.ndim != 3 or len(paths) != count:
            raise ValueError(
                f"sample(rng, {count}) returned the shape {paths.shape}. It must return "
                f"({count}, stages, values)."
            )
        return paths

    def by_stage(self) -> Sequence[Floats]:
        return list(self.draw(np.random.default_rng(0), 2).swapaxes(0, 1))


class Distributions(Simulator):
    """Mutually independent values, each certain or with a continuous distribution.

    `SDDP` bounds the optimum under these very distributions. Other trainers sample from them.

    Args:
        laws: `laws[t]` has one entry for each uncertain value: a frozen continuous distribution
            such as `scipy.stats.uniform(10, 40)`, or a number.
    """

    def __init__(self, laws: Sequence[Sequence[Any]]) -> None:
        try:
            self.laws = tuple(tuple(stage) for stage in laws)
        except TypeError:
            raise ValueError(
                "Distributions takes a list with a list for each stage, with a distribution or a "
                "number for each uncertain value: [[20], [scipy.stats.uniform(10, 40)]]."
            ) from None
        if len({len(stage) for stage in self.laws}) != 1:
            raise ValueError("laws needs at least one stage, and as many values in each.")
        for t, stage in enumerate(self.laws):
            for k, law in enumerate(stage):
                _check_distribution(law, f"laws[{t}][{k}]")

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        # A share of exactly 0 could stand for an infinite value.
        shares = np.maximum(rng.random((len(self.laws), count, len(self.laws[0]))), 1e-16)
        return np.stack([self.quantiles(t, stage) for t, stage in enumerate(shares)], axis=1)

    def quantiles(self, t: int, shares: Floats) -> Floats:
        """Stage t's values (n, p) that lie above these `shares` (n, p) of the probability."""
        values = np.empty(shares.shape)
        for k, law in enumerate(self.laws[t]):
            values[:, k] = law if isinstance(law, Real) else law.ppf(shares[:, k])
        return values

    def support(self, t: int) -> Floats:
        """The least and the greatest that each of stage t's values can be, (2, p)."""
        return self.quantiles(t, np.outer([0.0, 1.0], np.ones(len(self.laws[t]))))

    def _extremes(self) -> tuple[Sequence[Floats], str]:
        return [self.support(t) for t in range(len(self.laws))], "the distribution"

    def varying(self, t: int) -> Any:
        """Which of stage t's values are not certain."""
        return np.array([not isinstance(law, Real) for law in self.laws[t]], dtype=bool)


def stage_values(stages: Sequence[ArrayLike], what: str) -> tuple[Floats, ...]:
    arrays = tuple(frozen(as_finite(stage, f"{what}[{t}]")) for t, stage in enumerate(stages))
    if not arrays:
        raise ValueError(f"{what} is empty. Give an array for each stage.")
    for t, array in enumerate(arrays):
        if array.ndim != 2 or not len(array) or array.shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"{what}[{t}] has shape {array.shape}. Each stage needs the shape (outcomes, "
                "values), with at least one outcome and as many values as every other stage. Three "
                "outcomes of one value are [[0], [50], [100]]."
            )
    return arrays


def probabilities_by_stage(
    given: Sequence[ArrayLike], shapes: Sequence[tuple[int, ...]], what: str
) -> tuple[Floats, ...]:
    if len(given) != len(shapes):
        raise ValueError(
            f"{what} has {len(given)} entries. Give {len(shapes)}, one for each stage."
        )
    pairs = zip(given, shapes, strict=True)
    return tuple(
        checked_probabilities(entry, shape, f"{what}[{t}]")
        for t, (entry, shape) in enumerate(pairs)
    )


def checked_probabilities(given: ArrayLike, shape: tuple[int, ...], what: str) -> Floats:
    array = as_finite(given, what)
    if array.shape != shape:
        hint = " Give a list for each stage." * (array.ndim == 0)
        raise ValueError(f"{what} has shape {array.shape}, but needs the shape {shape}.{hint}")
    if (array < 0).any():
        raise ValueError(f"{what} has a negative entry. Probabilities are at least 0.")
    totals = array.sum(axis=-1, keepdims=True)
    worst = int(np.abs(totals - 1).argmax())
    if abs(totals.flat[worst] - 1) > 1e-6:
        where = f"Row {worst} of " if array.ndim == 2 else ""
        raise ValueError(
            f"{where}{what} sums to {totals.flat[worst]:.9g}, but probabilities must sum to 1. "
            "Divide them by their sum."
            + " A chance of stopping is the problem's discount=."
            * bool(totals.flat[worst] < 1)
        )
    return frozen(array / totals)


def _check_distribution(law: Any, what: str) -> None:
    from scipy import stats

    if isinstance(law, Real):
        if not np.isfinite(float(law)):
            raise ValueError(f"{what} is {law}. Give a finite number.")
        return
    if not isinstance(getattr(law, "dist", None), stats.rv_continuous):
        raise ValueError(
            f"{what} must be a number or a frozen continuous distribution, such as "
            f"scipy.stats.gamma(2, scale=5), not {law!r}. For a discrete one use "
            "sddpgym.Independent."
        )
    mean = law.mean()
    if np.ndim(mean) or not np.isfinite(mean):
        raise ValueError(
            f"{what} has the mean {mean}. Check its parameters, and give each value its own "
            "distribution, with a finite mean."
        )
