"""Which nodes of a file stand for which of a lattice, in a file that is written or was read."""

from dataclasses import dataclass

import numpy as np

from sddpgym.model import Floats, Problem
from sddpgym.uncertainty import Lattice, Source

# Probabilities that agree to so many decimals are taken as equal.
DECIMALS = 12


@dataclass(frozen=True)
class Group:
    """The realisations of a lattice's stage that are written as one node.

    Attributes:
        shares: Each member's probability, once the node is reached.
        node: The lattice's node that they all belong to.
    """

    name: str
    members: list[int]
    shares: Floats
    node: int


def groups_of(lattice: Lattice, *, markov: bool, linear: bool) -> list[list[Group]]:
    """Each stage's nodes in a written file."""
    alone = [[[k] for k in range(len(nodes))] for nodes in lattice.nodes]
    if linear:
        return _named(lattice, alone, "stage {}, outcome {}")
    if not markov:
        return _named(lattice, [[list(range(len(nodes)))] for nodes in lattice.nodes], "stage {}")
    noise = [_noise(lattice, t) for t in range(len(alone))]
    # States of the last stage have no future that could differ, so they alone are no sign of noise.
    followed = len(lattice.weights) - 1
    if noise[:followed] == alone[:followed]:
        return _named(lattice, alone, "stage {}, node {}")
    stagewise = all(len(each) == 1 for each in noise)
    return _named(lattice, noise, "stage {}" if stagewise else "stage {}, node {}")


def has_dependence(lattice: Lattice) -> bool:
    """Whether some stage's distribution depends on what came before it."""
    arriving = (_arriving(lattice, t) for t in range(len(lattice.nodes)))
    return any((weights != weights[0]).any() for weights in arriving)


def _arriving(lattice: Lattice, t: int) -> Floats:
    """The probabilities of stage t's realisations, with a row for each node that leads there."""
    return np.vstack(lattice.weights[t :: len(lattice.nodes)])


def _noise(lattice: Lattice, t: int) -> list[list[int]]:
    """The sets of realisations that have one future, and the same odds whatever came before."""
    weights, sets = _arriving(lattice, t), dict[tuple[int, bytes], list[int]]()
    for k, origins in enumerate((weights / weights.sum(axis=0)).T.round(DECIMALS)):
        sets.setdefault((lattice.nodes[t][k], origins.tobytes()), []).append(k)
    return list(sets.values())


def _named(lattice: Lattice, stages: list[list[list[int]]], name: str) -> list[list[Group]]:
    groups: list[list[Group]] = [[] for _ in stages]
    for t, sets in enumerate(stages):
        mass = _arriving(lattice, t).mean(axis=0)
        for k, members in enumerate(sets):
            # A whole stage keeps its probabilities to the last digit.
            total = 1.0 if len(sets) == 1 < len(members) else mass[members].sum()
            node = int(lattice.nodes[t][members[0]])
            groups[t].append(Group(name.format(t, k), members, mass[members] / total, node))
    return groups


@dataclass(frozen=True)
class Origin:
    """What a problem keeps of the file that it was read from, so that cuts can refer to that.

    Attributes:
        source: The file's distribution.
        states: Its names for the states.
        samples: For each stage and each node's name, uncertain values that occur at that node.
        weights: What each stage's objective was multiplied by.
        unreached: The names of the nodes that the root does not lead to.
    """

    source: Source
    states: tuple[str, ...]
    samples: list[dict[str, Floats]]
    weights: list[float]
    unreached: frozenset[str]

    def attach_to(self, problem: Problem) -> None:
        """Copies of the problem and policies trained on it keep this. A policy file does not."""
        vars(problem)["_origin"] = self

    @staticmethod
    def of(problem: Problem) -> "Origin | None":
        return vars(problem).get("_origin")
