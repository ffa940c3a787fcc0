"""Finite Markov chains: given, fitted to paths, or with noise at each node."""

import functools
import itertools
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, Ints, whole_number
from sddpgym.model.arrays import flag
from sddpgym.uncertainty.clusters import clusters, shares_between
from sddpgym.uncertainty.distributions import (
    checked_probabilities,
    probabilities_by_stage,
    stage_values,
)
from sddpgym.uncertainty.lattice import Lattice, pick
from sddpgym.uncertainty.sources import Source, Trajectories, as_source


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
        self.values = stage_values(values, "values")
        sizes = [len(stage) for stage in self.values]
        shapes = list(zip([1, *sizes[:-1]], sizes, strict=True))
        self.transitions = probabilities_by_stage(transitions, shapes, "transitions")
        if wrap is not None:
            self.wrap = checked_probabilities(wrap, (sizes[-1], sizes[0]), "wrap")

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
        stages = [stage_values(nodes, f"outcomes[{t}]") for t, nodes in enumerate(outcomes)]
        nodes = cls([np.zeros((len(each), 0)) for each in stages], transitions, wrap=wrap)
        if probabilities is None:
            probabilities = [[np.full(len(o), 1 / len(o)) for o in each] for each in stages]
        if [len(each) for each in probabilities] != [len(each) for each in stages]:
            raise ValueError("probabilities needs an entry for each node of each stage.")
        shares = [
            np.concatenate(
                probabilities_by_stage(given, [(len(o),) for o in own], f"probabilities[{t}]")
            )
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
