"""The finite distribution that a cut policy is trained on, and where an observation fits in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from sddpgym.model import Floats, Ints, sum_by
from sddpgym.model.distances import distances, inverse_spread


@dataclass(frozen=True)
class Lattice:
    """A scenario lattice: each stage's realisations, and the weights by which they follow.

    Realisations that face the same future belong to one node, or Markov state, and share its cuts.
    Independent stages have one node each.

    Attributes:
        realisations: `realisations[t]` has shape (n_t, p).
        weights: `weights[t]` has a row (n_t,) for each node of stage t - 1, and one row at t = 0.
            In a cycle one more follows, for stage 0 after the nodes of the last stage.
        nodes: `nodes[t][i]` is the node that realisation i of stage t belongs to.
    """

    realisations: tuple[Floats, ...]
    weights: tuple[Floats, ...]
    nodes: tuple[Ints, ...]

    @classmethod
    def independent(cls, realisations: Sequence[Floats], weights: Sequence[Floats]) -> Lattice:
        """Independent stages, whose realisations stay as they are given."""
        nodes = tuple(np.zeros(len(stage), dtype=np.int64) for stage in realisations)
        return cls(tuple(realisations), tuple(row[None] for row in weights), nodes)

    @classmethod
    def merged(cls, realisations: Sequence[Floats], weights: Sequence[Floats]) -> Lattice:
        """Independent stages, with equal realisations merged and impossible ones dropped."""
        distinct, summed = [], []
        for values, row in zip(realisations, weights, strict=True):
            unique, index = np.unique(values[row > 0], axis=0, return_inverse=True)
            distinct.append(unique)
            summed.append(sum_by(index.ravel(), row[row > 0]))
        return cls.independent(distinct, summed)

    @classmethod
    def markov(cls, realisations: Sequence[Floats], weights: Sequence[Floats]) -> Lattice:
        """A node for each realisation that another follows."""
        nodes = [np.arange(len(stage)) for stage in realisations]
        nodes[-1] *= len(weights) > len(realisations)
        return cls(tuple(realisations), tuple(weights), tuple(nodes))

    @property
    def is_cyclic(self) -> bool:
        return len(self.weights) > len(self.realisations)

    def restarting(self) -> Lattice:
        """As a cycle in which stage 0 starts afresh each time."""
        return replace(self, weights=(*self.weights, self.weights[0]))

    def marginals(self, first: int = 0, node: int = 0) -> Iterator[Floats]:
        """The realisations' probabilities from stage `first` on, after a node of the one before.

        In a cycle they never end, and a `first` beyond the last stage is stage 0 after that.
        """
        yield (row := self.weights[first][node])
        while (first := first % len(self.realisations) + 1) < len(self.weights):
            weights = self.weights[first]
            yield (row := sum_by(self.nodes[first - 1], row, len(weights)) @ weights)


@dataclass(frozen=True)
class KnownTransitions:
    """A given distribution. An observation belongs to the node of the nearest realisation.

    Where the last uncertain value alone tells the nodes apart, as the number of a chain's state
    does, realisations that share the observation's last value come first.
    """

    lattice: Lattice

    def __post_init__(self) -> None:
        for t, weights in enumerate(self.lattice.weights[1:]):
            own = weights[self.lattice.nodes[t]]
            if not np.allclose(weights[self.node_of(t, self.lattice.realisations[t])], own):
                raise ValueError(
                    f"Two nodes of stage {t} have the same values but different transitions, so "
                    "no policy can tell which one it is in. Declare the chain's state as one more "
                    "uncertain value, the last: s.uncertain('node'), and its number in each row."
                )

    def node_of(self, t: int, observed: Floats) -> Ints:
        """The node of each row of `observed`, shape (B, p)."""
        nodes, realisations = self.lattice.nodes[t], self.lattice.realisations[t]
        if not nodes.any():
            return np.zeros(len(observed), dtype=np.int64)
        scale = inverse_spread(realisations)
        apart = distances(observed * scale, realisations * scale)
        if self._labelled[t]:
            same = observed[:, -1:] == realisations[:, -1]
            apart[~same & same.any(axis=1, keepdims=True)] = np.inf
        return nodes[apart.argmin(axis=1)]

    @cached_property
    def _labelled(self) -> list[bool]:
        """For each stage, whether realisations with the same last value have the same node."""
        return [
            values.size > 0
            and len(set(zip(values[:, -1], nodes, strict=True))) == len(set(values[:, -1]))
            for values, nodes in zip(self.lattice.realisations, self.lattice.nodes, strict=True)
        ]


class EstimatedTransitions(Protocol):
    """A distribution fitted to data, under which a new observation brings weights of its own."""

    @property
    def lattice(self) -> Lattice: ...

    def follow(
        self, t: int, observed: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """The weights (B, n) of the next realisations after each row of `observed`, and a memory.

        `memory` (B, k) is what the call at the stage before returned, and None at stage 0.
        """


Transitions = KnownTransitions | EstimatedTransitions


def are_independent(transitions: Transitions) -> bool:
    known = isinstance(transitions, KnownTransitions)
    return known and all(len(weights) == 1 for weights in transitions.lattice.weights)


@dataclass(frozen=True)
class WidenedTransitions:
    """Those of `nominal`, on a lattice that has a method's own inputs or further realisations.

    Further realisations come after the nominal ones, and a new observation gives them no weight.
    """

    lattice: Lattice
    nominal: Transitions

    def follow(
        self, t: int, observed: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        if isinstance(self.nominal, KnownTransitions):
            return self.lattice.weights[t + 1][self.nominal.node_of(t, observed)], None
        weights, memory = self.nominal.follow(t, observed, memory)
        further = len(self.lattice.realisations[t + 1]) - weights.shape[1]
        return np.hstack([weights, np.zeros((len(weights), further))]), memory


def pick(weights: Floats, uniform: Floats) -> Ints:
    """For each row of `weights`, the index at which its running share passes `uniform`."""
    running = weights.cumsum(axis=-1)
    if running.shape[:-1] == (1,):
        # A forward pass does this at every stage, so the usual single row takes the shortest way.
        return running[0].searchsorted(uniform * running[0, -1], side="right")
    return np.asarray((running <= (uniform * running[..., -1])[..., None]).sum(axis=-1))
