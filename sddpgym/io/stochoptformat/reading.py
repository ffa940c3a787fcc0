"""A StochOptFormat file as an environment."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from sddpgym.envs.arguments import check_choice
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.io.stochoptformat.document import check_size, parse, read_bytes
from sddpgym.io.stochoptformat.graph import read_graph, read_scenarios
from sddpgym.io.stochoptformat.statement import Statement
from sddpgym.uncertainty import Independent, MarkovChain, Trajectories

MOST_VALUES = 50_000_000


def read_stochoptformat(path: str | os.PathLike[str], *, split: str = "train") -> ProblemEnv:
    """The linear problem in a StochOptFormat file, on a stagewise or Markov graph.

    Args:
        path: A `.sof.json` file, which may be packed with gzip.
        split: `"train"` (or `"all"`) for the graph's own law, or `"test"` for the file's
            validation scenarios.

    Raises:
        ValueError: The file is faulty, or has something that cannot be represented, such as a
            cone or a cycle. The message names it and its place.
    """
    check_choice(split, ("train", "test", "all"), "split")
    file = ProblemFile(path)
    return file.env.with_source(file.validation()) if split == "test" else file.env


class ProblemFile:
    """
    Attributes:
        env: The problem under the graph's law.
        scenarios: For each validation scenario and stage, the node and its random values.
        checksum: The file's SHA-256.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"Give the file's path, not a {type(path).__name__}.")
        self.path = Path(path).expanduser()
        with self._named():
            content = read_bytes(self.path)
            document = parse(content)
            graph = read_graph(document)
            self.scenarios = read_scenarios(document, graph)
            self.statement = Statement(graph)
            law = self._law()
            self.env = ProblemEnv(self.statement.problem(), law)
        self.checksum = hashlib.sha256(content).hexdigest()

    def validation(self) -> Trajectories:
        with self._named():
            if not self.scenarios:
                raise ValueError(
                    "It has no validation scenarios to test on. Add some, or evaluate on "
                    "split='train', from whose law fresh paths are drawn."
                )
            paths = [
                [self.statement.values(t, *visit) for t, visit in enumerate(scenario)]
                for scenario in self.scenarios
            ]
            return Trajectories(paths)

    def _law(self) -> Independent | MarkovChain:
        """Each realization of each node is an outcome."""
        statement, graph = self.statement, self.statement.graph
        counts = np.array([sum(len(node.supports) for node in nodes) for nodes in graph.stages])
        size = (counts.sum() + len(self.scenarios) * len(counts)) * statement.width
        size += statement.markov * (counts[:-1] @ counts[1:])
        check_size(size, MOST_VALUES, "uncertain values and transition probabilities")
        values = [
            np.array([statement.values(t, node, each) for node in nodes for each in node.supports])
            for t, nodes in enumerate(graph.stages)
        ]
        if not statement.markov:
            return Independent(values, [node.probabilities for (node,) in graph.stages])
        transitions, edges, repeats = [], [graph.first], [1]
        for nodes in graph.stages:
            sizes = [len(node.supports) for node in nodes]
            moves = np.array([[each.get(node.name, 0.0) for node in nodes] for each in edges])
            moves = (moves / moves.sum(axis=1, keepdims=True)).repeat(repeats, axis=0)
            within = np.concatenate([node.probabilities for node in nodes])
            transitions.append(moves.repeat(sizes, axis=1) * within)
            edges, repeats = [node.successors for node in nodes], sizes
        return MarkovChain(values, transitions)

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
