"""Sources whose distribution is known, or can at least be sampled."""

import functools
import itertools
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, Ints, as_finite, frozen, whole_number
from sddpgym.model.arrays import flag
from sddpgym.uncertainty.clusters import clusters, shares_between
from sddpgym.uncertainty.lattice import Lattice, pick
from sddpgym.uncertainty.sources import Source, Trajectories, as_source


class Independent(Source):
    """Stages that are independent of each other, each with finitely many outcomes.

    Args:
        outcomes: `outcomes[t]` has shape (n_t, p).
        probabilities: `probabilities[t]` has shape (n_t,). Uniform by default.
    """

    def __init__(
        self, outcomes: Sequence[ArrayLike], probabilities: Sequence[ArrayLike] | None = None
    ) -> None:
        self.outcomes = _stage_values(outcomes, "outcomes")
        sizes = [len(stage) for stage in self.outcomes]
        if probabilities is None:
            probabilities = [np.full(size, 1 / size) for size in sizes]
        self.probabilities = _laws(probabilities, [(size,) for size in sizes], "probabilities")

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


class MarkovChain(Source):
    """A finite Markov chain.

    Args:
        values: `values[t]` has shape (n_t, p).
        transitions: `transitions[t]` has shape (n_(t-1), n_t), with one row at t = 0.
        wrap: For a cyclic problem, the transitions from the last stage to stage 0. By default each
            cycle starts afresh, by `transitions[0]`.
    """

    is_markov = True
    wrap: Floats | None = None

    def __init__(
        self,
        values: Sequence[ArrayLike],
        transitions: Sequence[ArrayLike],
        *,
        wrap: ArrayLike | None = None,
    ) -> None:
        self.values = _stage_values(values, "values")
        sizes = [len(stage) for stage in self.values]
        shapes = list(zip([1, *sizes[:-1]], sizes, strict=True))
        self.transitions = _laws(transitions, shapes, "transitions")
        if wrap is not None:
            self.wrap = _law(wrap, (sizes[-1], sizes[0]), "wrap")

    @classmethod
    def with_noise(
        cls,
        outcomes: Sequence[Sequence[ArrayLike]],
        transitions: Sequence[ArrayLike],
        *,
        probabilities: Sequence[Sequence[ArrayLike]] | None = None,
        wrap: ArrayLike | None = None,
    ) -> Self:
        """A chain whose every node has outcomes of its own, which say nothing more of the future.

        A node has one set of cuts, however many outcomes it has. Where two nodes can give the same
        values, declare the node's number as one more uncertain value, the last.

        Args:
            outcomes: `outcomes[t][i]` has shape (k, p), for node i of stage t.
            transitions: Between the nodes, as for the chain itself. So is `wrap`.
            probabilities: `probabilities[t][i]` has shape (k,). Uniform by default.
        """
        stages = [_stage_values(nodes, f"outcomes[{t}]") for t, nodes in enumerate(outcomes)]
        nodes = cls([np.zeros((len(each), 0)) for each in stages], transitions, wrap=wrap)
        if probabilities is None:
            probabilities = [[np.full(len(o), 1 / len(o)) for o in each] for each in stages]
        if [len(each) for each in probabilities] != [len(each) for each in stages]:
            raise ValueError("probabilities needs an entry for each node of each stage.")
        shares = [
            np.concatenate(_laws(given, [(len(o),) for o in own], f"probabilities[{t}]"))
            for t, (given, own) in enumerate(zip(probabilities, stages, strict=True))
        ]
        owners = [np.repeat(np.arange(len(each)), [len(o) for o in each]) for each in stages]
        rows = [np.zeros(1, dtype=np.int64), *owners]
        spread = [
            matrix[rows[t]][:, owners[t]] * shares[t] for t, matrix in enumerate(nodes.transitions)
        ]
        back = None if nodes.wrap is None else nodes.wrap[rows[-1]][:, owners[0]] * shares[0]
        return cls([np.vstack(each) for each in stages], spread, wrap=back)

    @classmethod
    def fit(
        cls,
        source: Source,
        *,
        nodes: int,
        noise: bool = False,
        cyclic: bool = False,
        samples: int = 5000,
        seed: int = 0,
    ) -> Self:
        """A chain for observed paths or a simulator, by k-means on each stage's z-scores.

        A node's value is the mean of its paths', so every stage keeps its mean. The transitions
        are the shares of the paths that go from node to node.

        Args:
            nodes: The most that a stage has. One with fewer distinct values has fewer.
            noise: Whether a node keeps its paths' own values as its outcomes, and so their spread.
            cyclic: Whether to fit `wrap` too, from the paths that follow one another.
            samples: How many paths to draw, unless they are observed.
            seed: For those draws, and for the clusters' first centres.
        """
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        paths = as_source(source).observed
        if paths is None:
            count, cycles = whole_number(samples, "samples"), 1 + flag(cyclic, "cyclic")
            runs = source.draw_runs(rng, -(-count // cycles), cycles)
            paths = Trajectories(np.concatenate(runs))
            paths._starts = paths._starts + np.arange(len(paths)) // cycles
        stages = paths.by_stage()
        labels = [clusters(each, whole_number(nodes, "nodes"), rng) for each in stages]
        first = np.zeros(len(paths), dtype=np.int64)
        transitions = [shares_between(*pair) for pair in itertools.pairwise([first, *labels])]
        wrap = None
        if flag(cyclic, "cyclic"):
            wrap = shares_between(labels[-1], labels[0], paths.follows())
        members = [
            [values[own == k] for k in range(own.max() + 1)]
            for values, own in zip(stages, labels, strict=True)
        ]
        if flag(noise, "noise"):
            return cls.with_noise(members, transitions, wrap=wrap)
        # Rounding must not take a mean beyond a bound that all its values lie on.
        means = [[o.mean(axis=0).clip(o.min(axis=0), o.max(axis=0)) for o in s] for s in members]
        return cls(means, transitions, wrap=wrap)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.draw_runs(rng, count, 1)[:, 0]

    def draw_runs(self, rng: np.random.Generator, count: int, cycles: int) -> Floats:
        nodes, stages = np.zeros(count, dtype=np.int64), []
        steps = [*self.transitions, *[self._back, *self.transitions[1:]] * (cycles - 1)]
        for values, transitions in zip(self.values * cycles, steps, strict=True):
            nodes = pick(transitions[nodes], rng.random(count))
            stages.append(values[nodes])
        return np.stack(stages, axis=1).reshape(count, cycles, len(self.values), -1)

    def by_stage(self) -> Sequence[Floats]:
        return self.values

    def lattice(self) -> Lattice:
        """Without the values that cannot be reached. Those with equal transitions share a node."""
        return self._lattice(self.transitions, np.flatnonzero(self.transitions[0][0]))

    def cycle(self) -> Lattice:
        lap = functools.reduce(np.matmul, [*self.transitions[1:], self._back])
        reached = self.transitions[0][0] > 0
        while ((further := lap[reached].any(axis=0)) & ~reached).any():
            reached |= further
        return self._lattice((*self.transitions, self._back), np.flatnonzero(reached))

    @property
    def _back(self) -> Floats:
        afresh = np.repeat(self.transitions[0], len(self.values[-1]), axis=0)
        return afresh if self.wrap is None else self.wrap

    def _lattice(self, steps: Sequence[Floats], first: Ints) -> Lattice:
        """Under the transitions `steps`, where stage 0 can take the values `first`."""
        realisations, weights, nodes, reached = [], [], [], np.arange(1)
        for k, transitions in enumerate(steps):
            numbers: dict[bytes, int] = {}
            rows = transitions[reached]
            nodes.append(np.array([numbers.setdefault(r.tobytes(), len(numbers)) for r in rows]))
            rows = rows[np.unique(nodes[-1], return_index=True)[1]]
            t = k % len(self.values)
            reached = np.flatnonzero(rows.any(axis=0)) if t else first
            realisations.append(self.values[t][reached])
            weights.append(np.ascontiguousarray(rows[:, reached]))
        count, nodes = len(self.values), [*nodes[1:], np.zeros_like(reached)]
        return Lattice(tuple(realisations[:count]), tuple(weights), tuple(nodes[:count]))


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


def _stage_values(stages: Sequence[ArrayLike], what: str) -> tuple[Floats, ...]:
    arrays = tuple(frozen(as_finite(stage, f"{what}[{t}]")) for t, stage in enumerate(stages))
    if not arrays:
        raise ValueError(f"{what} is empty. Give an array for each stage.")
    for t, array in enumerate(arrays):
        if array.ndim != 2 or not len(array) or array.shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"{what}[{t}] has shape {array.shape}. Each stage needs the shape (outcomes, "
                "values), with at least one outcome and as many values as every other stage."
            )
    return arrays


def _laws(
    given: Sequence[ArrayLike], shapes: Sequence[tuple[int, ...]], what: str
) -> tuple[Floats, ...]:
    if len(given) != len(shapes):
        raise ValueError(
            f"{what} has {len(given)} entries. Give {len(shapes)}, one for each stage."
        )
    pairs = zip(given, shapes, strict=True)
    return tuple(_law(entry, shape, f"{what}[{t}]") for t, (entry, shape) in enumerate(pairs))


def _law(given: ArrayLike, shape: tuple[int, ...], what: str) -> Floats:
    array = as_finite(given, what)
    if array.shape != shape:
        raise ValueError(f"{what} has shape {array.shape}, but needs the shape {shape}.")
    if (array < 0).any():
        raise ValueError(f"{what} has a negative entry. Probabilities are at least 0.")
    totals = array.sum(axis=-1, keepdims=True)
    worst = int(np.abs(totals - 1).argmax())
    if abs(totals.flat[worst] - 1) > 1e-6:
        where = f"Row {worst} of " if array.ndim == 2 else ""
        raise ValueError(
            f"{where}{what} sums to {totals.flat[worst]:.9g}, but probabilities must sum to 1. "
            "Divide them by their sum."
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
