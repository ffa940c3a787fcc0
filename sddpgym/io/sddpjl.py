"""SDDP.jl's cut files: a list of nodes, each with cuts on its cost-to-go.

There a cut is in the problem's own sense, and includes the probability of going on, which is the
discount. Here it is minimised and undiscounted, and includes the weight of its stage's objective.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sddpgym.io.stochoptformat.document import Entry, check_size, parse, read_bytes
from sddpgym.io.stochoptformat.graph import ROUNDING
from sddpgym.io.stochoptformat.nodes import Origin, groups_of
from sddpgym.io.stochoptformat.writing import write_json
from sddpgym.model import Floats, Problem
from sddpgym.solver import Pools
from sddpgym.uncertainty import KnownTransitions, Lattice, Source

MOST_WRITTEN = 2_000_000
PARTS = ("single_cuts", "multi_cuts", "risk_set_cuts")


@dataclass(frozen=True)
class Names:
    """What a StochOptFormat file calls a problem's states and a lattice's nodes.

    Attributes:
        nodes: For each stage, the lattice's node by each name. Several names may share one.
        scales: For each stage, what turns the file's cost-to-go into ours.
        unreached: Names of nodes that play no part.
    """

    lattice: Lattice
    states: tuple[str, ...]
    nodes: list[dict[str, int]]
    scales: Floats
    unreached: frozenset[str] = frozenset()

    @classmethod
    def as_read(cls, problem: Problem, origin: Origin) -> Names:
        """Those of the file that the problem came from."""
        chain, nodes = KnownTransitions(origin.source.lattice_for(problem)), []
        for t, samples in enumerate(origin.samples):
            found = chain.node_of(t, np.array(list(samples.values())))
            nodes.append(dict(zip(samples, found.tolist(), strict=True)))
        scales = problem.sign / problem.discount * np.array(origin.weights)
        return cls(chain.lattice, origin.states, nodes, scales, origin.unreached)

    @classmethod
    def as_written(cls, problem: Problem, lattice: Lattice, *, markov: bool, linear: bool) -> Names:
        """Those that `write_stochoptformat` gives."""
        groups = groups_of(lattice, markov=markov, linear=linear)
        nodes = [{group.name: group.node for group in stage} for stage in groups]
        scales = np.full(problem.horizon, problem.sign / problem.discount)
        return cls(lattice, problem.states.labels, nodes, scales)

    @classmethod
    def possible(cls, problem: Problem, source: Source) -> list[Names]:
        """Those of each file that states this model."""
        origin, lattice = Origin.of(problem), source.lattice_for(problem)
        return [cls.as_read(problem, each) for each in [origin] if each] + [
            cls.as_written(problem, lattice, markov=source.is_markov, linear=linear)
            for linear in (False, True)
        ]

    @property
    def stage_of(self) -> dict[str, int]:
        return {name: t for t, nodes in enumerate(self.nodes) for name in nodes}


@dataclass(frozen=True)
class NodeCuts:
    """The cuts on one node of the lattice, as rows of intercept and slope, in our terms.

    Attributes:
        multi: The cuts of each realisation that can follow, if the file has such.
        risk_sets: The cost-to-go is at least each row's weighted sum of those realisations' costs.
        states: Where cuts were made, as far as the file says.
    """

    stage: int
    node: int
    single: Floats
    multi: list[Floats]
    risk_sets: Floats
    states: Floats

    def combined_at(self, states: Floats) -> Floats:
        """For each state, the single cut that equals the multi-cuts' estimate there."""
        points = np.column_stack([np.ones(len(states)), states])
        highest = np.array([cuts[(points @ cuts.T).argmax(axis=1)] for cuts in self.multi])
        worst = (self.risk_sets @ (highest * points).sum(axis=2)).argmax(axis=0)
        return np.asarray(np.einsum("bn,nbd->bd", self.risk_sets[worst], highest))


def read_cuts(path: Path, possible: Sequence[Names]) -> tuple[Names, list[NodeCuts]]:
    """The cuts in a file, and those of the `possible` names that it uses."""
    document = parse(read_bytes(path))
    if not isinstance(document.value, list):
        raise document.error(
            "is not a list of nodes with their cuts. Give one that SDDP.write_cuts_to_file wrote"
        )
    entries = [entry.only("node", *PARTS) for entry in document.items()]
    used = {entry["node"].text() for entry in entries}
    names = max(possible, key=lambda each: len(used & each.stage_of.keys()))
    stage_of, found = names.stage_of, []
    for entry in entries:
        name = entry["node"].text()
        if name in names.unreached or not any(entry.get(part, []).items() for part in PARTS):
            continue
        if name not in stage_of:
            raise entry["node"].error(
                f"is {name!r}, but the environment's nodes have names such as "
                f"{next(iter(stage_of))!r}. Export the model of these cuts with "
                "SDDP.write_to_file, and make the environment with sddpgym.read_stochoptformat"
            )
        if (t := stage_of[name]) + 1 == len(names.lattice.weights):
            raise entry.error(
                f"has cuts for {name!r}, which has no successor. Check that they belong to this "
                "model, and state a terminal value in the last stage's own objective"
            )
        found.append(_node_cuts(entry, names, t, names.nodes[t][name]))
    return names, found


def write_cuts(cuts: Sequence[Pools], names: Names, path: str | os.PathLike[str]) -> None:
    """Writes each stage's cuts. They have no `state`, so an intercept is the value at 0."""
    size = sum(len(n) * pools.used[0].size for n, pools in zip(names.nodes, cuts, strict=False))
    check_size(size, MOST_WRITTEN, "intercepts and slopes in a cut file")
    document = []
    for t, nodes in enumerate(names.nodes):
        for name, node in nodes.items():
            planes = (cuts[t].used[node].T / names.scales[t] + 0.0).tolist() if cuts[t:] else []
            single: list[dict[str, Any]] = [
                {"intercept": height, "coefficients": dict(zip(names.states, slope, strict=True))}
                for height, *slope in dict.fromkeys(map(tuple, planes))
            ]
            document.append({"node": name} | dict(zip(PARTS, (single, [], []), strict=True)))
    write_json(document, path)


def _node_cuts(entry: Entry, names: Names, t: int, node: int) -> NodeCuts:
    single, multi, risks = (entry.get(part, []) for part in PARTS)
    size, states = len(names.states), []

    def plane(cut: Entry, *further: str) -> Floats:
        """With a `state`, the intercept is the cut's value there."""
        cut.only("intercept", "coefficients", "state", *further)
        intercept, slope = cut["intercept"].number(), _by_state(cut["coefficients"], names.states)
        if (state := cut.get("state", None)).value is not None:
            states.append(_by_state(state, names.states))
            intercept -= float(slope @ states[-1])
        return np.asarray(names.scales[t] * np.append(intercept, slope))

    risk_sets = _risk_sets(risks)
    children: list[list[Floats]] = [[] for _ in risk_sets.T]
    for cut in multi.items():
        number = cut["realization"].number()
        if number % 1 or not 1 <= number <= len(children):
            raise cut["realization"].error(
                f"is {number:g}, but the node's risk_set_cuts weigh {len(children)} realizations, "
                "counted from 1. Write the file again"
            )
        children[int(number) - 1].append(plane(cut, "realization"))
    if not all(children):
        raise multi.error(f"has none for realization {children.index([]) + 1}. Write it again")
    planes = np.reshape([plane(cut) for cut in single.items()], (-1, 1 + size))
    visited = np.reshape(states, (len(states), size))
    return NodeCuts(t, node, planes, [np.array(each) for each in children], risk_sets, visited)


def _by_state(entry: Entry, states: Sequence[str]) -> Floats:
    if (given := entry.fields()).keys() != set(states):
        raise entry.error(
            f"has the states {_listed(sorted(given))}, but the environment has {_listed(states)}. "
            "Make the environment from the model that these cuts were trained on"
        )
    return np.array([given[name].number() for name in states])


def _listed(names: Sequence[str]) -> str:
    return ", ".join([*map(repr, names[:8]), *["..."] * (len(names) > 8)]) or "(none)"


def _risk_sets(entry: Entry) -> Floats:
    rows = [[weight.number() for weight in row.items()] for row in entry.items()]
    if any(len(row) != len(rows[0]) or min(row, default=-1) < -ROUNDING for row in rows):
        raise entry.error("must be equally long lists of probabilities. Write the file again")
    return np.array(rows).clip(min=0.0) if rows else np.empty((0, 0))
