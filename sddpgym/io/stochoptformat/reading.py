"""A StochOptFormat file as an environment: its policy graph restated as a `Problem`."""

import hashlib
import math
import os
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sddpgym.envs.arguments import check_choice
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.io.stochoptformat.document import check_size, parse, read_bytes
from sddpgym.io.stochoptformat.graph import Graph, Node, Support, read_graph, read_scenarios
from sddpgym.io.stochoptformat.nodes import Origin
from sddpgym.io.stochoptformat.subproblems import (
    FREE,
    Coefficient,
    Function,
    Row,
    Subproblem,
    Symbol,
    excess,
    value_of,
)
from sddpgym.model import Floats, Problem
from sddpgym.model.stage import Stage
from sddpgym.uncertainty import Independent, MarkovChain, Trajectories

MOST_VALUES = 50_000_000

MOST_COEFFICIENTS = 2_000_000
MOST_STAGE_SIZE = 5_000
MOST_SIZE = 100_000
MOST_UNCERTAIN = 1_000
# CVXPY's time goes by the number of constraints, so a larger stage's rows are stated in blocks.
MOST_BLOCKS = 50

# A weight, times a decision or 1, times a random variable (by name), a derived value or 1.
Term = tuple[float, Symbol | None, str | int | None]


def read_stochoptformat(path: str | os.PathLike[str], *, split: str = "train") -> ProblemEnv:
    """The linear problem in a StochOptFormat file, on a stagewise or Markov graph.

    A graph with a cycle gives a cyclic problem.

    Args:
        path: A `.sof.json` file, which may be packed with gzip.
        split: `"train"` (or `"all"`) for the graph's own distribution, or `"test"` for the
            file's validation scenarios. Of a cyclic graph's, each whole cycle is a path.

    Raises:
        ValueError: The file is faulty, or has something that cannot be represented, such as a
            cone or an edge that skips a stage. The message names it and its place.
    """
    check_choice(split, ("train", "test", "all"), "split")
    file = ProblemFile(path)
    return file.env.with_source(file.validation()) if split == "test" else file.env


class ProblemFile:
    """A StochOptFormat file, read and checked.

    Attributes:
        env: The problem under the graph's distribution.
        scenarios: For each step of each validation scenario, the node and its random values.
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
            problem, distribution = self.statement.problem(), self._distribution()
            self.statement.origin(distribution).attach_to(problem)
            self.env = ProblemEnv(problem, distribution)
        self.checksum = hashlib.sha256(content).hexdigest()

    @property
    def has_test_paths(self) -> bool:
        return any(len(scenario) >= self.env.problem.horizon for scenario in self.scenarios)

    def scenario_values(self) -> list[Floats]:
        """Each validation scenario's uncertain values, (steps, p)."""
        if not self.scenarios:
            raise ValueError(
                f"{self.path}: It has no validation scenarios to test on. Add some, or evaluate on "
                "split='train', which draws fresh paths from its distribution."
            )
        values, horizon = self.statement.values, self.env.problem.horizon
        return [
            np.array([values(step % horizon, *visit) for step, visit in enumerate(scenario)])
            for scenario in self.scenarios
        ]

    def validation(self) -> Trajectories:
        """The validation scenarios as paths. In a cyclic graph, each of their whole cycles."""
        scenarios, horizon = self.scenario_values(), self.env.problem.horizon
        if not self.has_test_paths:
            raise ValueError(
                f"{self.path}: No validation scenario goes once round the cycle. Give one at "
                f"least {horizon} nodes, or evaluate on split='train'."
            )
        if left_out := sum(len(each) % horizon for each in scenarios):
            warnings.warn(
                f"{self.path}: Left out {left_out} node(s) at the ends of the validation "
                f"scenarios, which make no whole cycle of {horizon} stages.",
                stacklevel=3,
            )
        cycles = [
            (number, values[end - horizon : end])
            for number, values in enumerate(scenarios)
            for end in range(horizon, len(values) + 1, horizon)
        ]
        with self._named():
            paths = Trajectories([values for _, values in cycles])
        if self.env.problem.cyclic:
            # A hole in time after each scenario says that the next one does not follow from it.
            paths._starts = paths._starts + horizon * np.array([number for number, _ in cycles])
        return paths

    def _distribution(self) -> Independent | MarkovChain:
        """Each realization of each node is an outcome."""
        statement, graph = self.statement, self.statement.graph
        counts = np.array([sum(len(node.supports) for node in nodes) for nodes in graph.stages])
        size = (counts.sum() + sum(map(len, self.scenarios))) * statement.width
        size += statement.markov * (
            counts[:-1] @ counts[1:] + graph.cyclic * counts[-1] * counts[0]
        )
        check_size(size, MOST_VALUES, "uncertain values and transition probabilities")
        values = [
            np.array([statement.values(t, node, each) for node in nodes for each in node.supports])
            for t, nodes in enumerate(graph.stages)
        ]
        if not statement.markov:
            return Independent(values, [node.probabilities for (node,) in graph.stages])
        transitions, edges, repeats = [], [graph.first], [1]
        for nodes in graph.stages + graph.stages[: graph.cyclic]:
            sizes = [len(node.supports) for node in nodes]
            moves = np.array([[each.get(node.name, 0.0) for node in nodes] for each in edges])
            moves = (moves / moves.sum(axis=1, keepdims=True)).repeat(repeats, axis=0)
            within = np.concatenate([node.probabilities for node in nodes])
            transitions.append(moves.repeat(sizes, axis=1) * within)
            edges, repeats = [node.successors for node in nodes], sizes
        wrap = transitions.pop() if graph.cyclic else None
        return MarkovChain(values, transitions, wrap=wrap)

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None


@dataclass(frozen=True)
class MergedRow:
    name: str
    terms: list[Term]
    equality: bool


class MergedStage:
    """The subproblems of one stage's nodes as a single stage.

    A coefficient in which they differ, or that is not affine in the random variables, becomes an
    uncertain value of its own. A row or a variable that some of them lack has the coefficient 0.

    Attributes:
        bounds: For each end state and variable, the loosest of the subproblems' bounds.
        coefficients: How many coefficients the subproblems have, once padded to one shape.
        derived: How many uncertain values it needs besides the random variables.
    """

    def __init__(self, subproblems: Sequence[Subproblem]) -> None:
        self._places = {each: k for k, each in enumerate(dict.fromkeys(subproblems))}
        self._derived: dict[Hashable, tuple[int, list[Coefficient]]] = {}
        self.coefficients = 0
        self.bounds: dict[Symbol, tuple[float, float]] = {}
        for each in self._places:
            for symbol in each.decisions.values():
                if symbol[0] != "start":
                    lower, upper = each.bounds.get(symbol, FREE)
                    low, high = self.bounds.get(symbol, (lower, upper))
                    self.bounds[symbol] = (min(low, lower), max(high, upper))
        self.integer = set().union(*(each.integer for each in self._places))
        for each in self._places:
            for _, name in (self.integer - each.integer) & set(each.decisions.values()):
                raise ValueError(
                    f"{name!r} is integer at some nodes of a stage and not at others. Make it "
                    "integer at all of them, or at none."
                )
        self.objective = self._merge([each.objective for each in self._places])
        keyed = [self._keyed_rows(each) for each in self._places]
        every = {key: row for rows in keyed for key, row in rows.items()}
        self.rows = []
        for key, row in every.items():
            functions = [rows[key].function if key in rows else {} for rows in keyed]
            self.rows.append(MergedRow(row.name, self._merge(functions), row.equality))
        self.derived = len(self._derived)

    def derived_values(self, subproblem: Subproblem, support: Mapping[str, float]) -> list[float]:
        place = self._places[subproblem]
        return [value_of(each[place], support) for _, each in self._derived.values()]

    def _keyed_rows(self, subproblem: Subproblem) -> dict[Hashable, Row]:
        """Its rows and its tighter bounds, under keys that pair them with other subproblems'."""
        rows: dict[Hashable, Row] = {}
        counts: Counter[bool] = Counter()
        for row in subproblem.rows:
            counts[row.equality] += 1
            rows[row.equality, counts[row.equality]] = row
        for symbol, own in subproblem.bounds.items():
            for sign, limit, loosest in zip((-1, 1), own, self.bounds[symbol], strict=True):
                if math.isfinite(limit) and limit != loosest:
                    function = excess({symbol: {(): 1.0}}, limit, sign)
                    rows[symbol, sign] = Row(f"a bound of {symbol[1]}", function, False)
        return rows

    def _merge(self, functions: list[Function]) -> list[Term]:
        symbols = dict.fromkeys(symbol for function in functions for symbol in function)
        self.coefficients += len(functions) * max(len(symbols), 1)
        check_size(self.coefficients, MOST_COEFFICIENTS, "coefficients")
        terms: list[Term] = []
        for symbol in symbols:
            first, *others = each = [function.get(symbol, {}) for function in functions]
            if all(other == first for other in others) and all(len(names) < 2 for names in first):
                terms += [(w, symbol, next(iter(names), None)) for names, w in first.items()]
            else:
                key = tuple(frozenset(coefficient.items()) for coefficient in each)
                number, _ = self._derived.setdefault(key, (len(self._derived), each))
                terms.append((1.0, symbol, number))
        return terms


class Statement:
    """A policy graph as a `Problem`, and its realisations as that problem's uncertain values.

    The uncertain values are the random variables, the derived `coefficient`s, and `node`.

    Attributes:
        discount: The problem's, which is the same for all stages.
        weights: What each stage's objective is multiplied by, so that it counts as in the file.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.discount, self.weights = _discounting(graph)
        subproblems = dict.fromkeys(node.subproblem for nodes in graph.stages for node in nodes)
        self.random = list(dict.fromkeys(name for each in subproblems for name in each.random))
        self.stages = list(_merged(graph))
        self.derived = max(stage.derived for stage in self.stages)
        self.markov = any(len(nodes) > 1 for nodes in graph.stages)
        self.width = len(self.random) + self.derived + self.markov
        check_size(self.width, MOST_UNCERTAIN, "random variables and node-dependent coefficients")
        check_size(self.width * len(self.stages), MOST_SIZE, "uncertain values in all stages")
        self._numbers = {node.name: k for nodes in graph.stages for k, node in enumerate(nodes)}

        # In the file a state, a random variable and a decision may share a name. Here they may not.
        self._names: dict[tuple[str, str], str] = {}
        variables = (symbol for stage in self.stages for symbol in stage.bounds)
        taken: set[str] = set()
        for key in [
            *(("end", name) for name in graph.initial),
            *(("random", name) for name in self.random),
            *variables,
            ("own", "coefficient"),
            ("own", "node"),
            ("own", "idle"),
        ]:
            if key not in self._names:
                name = key[1]
                while not name or name in taken:
                    name += "'"
                self._names[key] = name
                taken.add(name)

    def name(self, symbol: Symbol) -> str:
        """What the problem calls a variable, or the state whose start or end this is."""
        return self._names["variable" if symbol[0] == "variable" else "end", symbol[1]]

    def values(self, t: int, node: Node, support: Support) -> Floats:
        """The uncertain values at a node of stage t. Those that it has no use for are 0."""
        values = np.zeros(self.width)
        own = [support.get(name, 0.0) for name in self.random]
        own += self.stages[t].derived_values(node.subproblem, support)
        values[: len(own)] = own
        if self.markov:
            values[-1] = self._numbers[node.name]
        return values

    def origin(self, distribution: Independent | MarkovChain) -> Origin:
        samples = [
            {n.name: self.values(t, n, n.supports[np.argmax(n.probabilities)]) for n in nodes}
            for t, nodes in enumerate(self.graph.stages)
        ]
        graph = self.graph
        return Origin(distribution, tuple(graph.initial), samples, self.weights, graph.unreached)

    def problem(self) -> Problem:
        horizon, cyclic = len(self.stages), self.graph.cyclic
        problem = Problem(self._state, horizon=horizon, discount=self.discount, cyclic=cyclic)
        if self.markov:
            problem.node_names = tuple(tuple(n.name for n in nodes) for nodes in self.graph.stages)
        return problem

    def _state(self, s: Stage) -> None:
        stage, names = self.stages[s.t], self._names
        factors: dict[Any, Any] = {}
        domains: dict[Symbol, dict[str, Any]] = {
            symbol: {"lower": lower, "upper": upper, "integer": symbol in stage.integer}
            for symbol, (lower, upper) in stage.bounds.items()
        }
        for name, initial in self.graph.initial.items():
            state = s.state(names["end", name], initial=initial, **domains["end", name])
            factors["start", name], factors["end", name] = state.start, state.end
        for symbol, domain in domains.items():
            if symbol[0] == "variable":
                factors[symbol] = s.variable(names[symbol], **domain)
        if not stage.bounds:
            s.variable(names["own", "idle"], lower=0, upper=0)
        factors |= {name: s.uncertain(names["random", name]) for name in self.random}
        if self.derived:
            derived = s.uncertain(names["own", "coefficient"], self.derived)
            factors |= {k: derived[k : k + 1] for k in range(stage.derived)}
        if self.markov:
            s.uncertain(names["own", "node"], lower=0, upper=len(self.graph.stages[s.t]) - 1)

        step = len(stage.rows) // MOST_BLOCKS + 1
        for equality in (True, False):
            rows = [row for row in stage.rows if row.equality == equality and row.terms]
            for block in (rows[k : k + step] for k in range(0, len(rows), step)):
                sums = _sums([row.terms for row in block], factors)
                name = " to ".join(dict.fromkeys([block[0].name, block[-1].name]))
                s.require(sums == 0 if equality else sums <= 0, name=name)
        objective = self.weights[s.t] * _sums([stage.objective], factors)
        (s.maximize if self.graph.maximizes else s.minimize)(objective)


def _discounting(graph: Graph) -> tuple[float, list[float]]:
    """One discount serves where all stages have it. Otherwise the objectives are weighted.

    A cycle needs a discount in any case, and takes the one that comes to the same over a lap.
    """
    (first, *later), count = graph.discounts, len(graph.stages)
    if first == 1 and later and np.allclose(later, later[0], rtol=1e-12, atol=0):
        return later[0], [1.0] * count
    discount = math.prod(each ** (1 / count) for each in later) if graph.cyclic else 1.0
    return discount, list(accumulate([first, *(d / discount for d in later[: count - 1])], mul))


def _merged(graph: Graph) -> Iterator[MergedStage]:
    """Each stage, within the size limits. A small file can repeat a subproblem many times."""
    total = coefficients = 0
    for nodes in graph.stages:
        stage = MergedStage([node.subproblem for node in nodes])
        size = len(stage.bounds) + len(stage.rows)
        total, coefficients = total + size, coefficients + stage.coefficients
        check_size(size, MOST_STAGE_SIZE, "variables and constraints in a stage")
        check_size(total, MOST_SIZE, "variables and constraints in all stages")
        check_size(coefficients, MOST_COEFFICIENTS, "coefficients")
        yield stage


def _sums(rows: Sequence[list[Term]], factors: Mapping[Any, Any]) -> Any:
    """Each row's sum of terms, as one vector expression."""
    groups: dict[tuple[bool, bool], list[tuple[int, Term]]] = {}
    for row, terms in enumerate(rows):
        for term in terms:
            groups.setdefault((term[1] is None, term[2] is None), []).append((row, term))
    total = cp.Constant(np.zeros(len(rows)))
    for group in groups.values():
        places, terms_of_group = zip(*group, strict=True)
        weights, *sides = zip(*terms_of_group, strict=True)
        matrix = sparse.csr_array((weights, (places, range(len(group)))), (len(rows), len(group)))
        stacks = [_stack(side, factors) for side in sides if side[0] is not None]
        product = cp.multiply(*stacks) if len(stacks) == 2 else next(iter(stacks), None)
        total = total + matrix @ (np.ones(len(group)) if product is None else product)
    return total


def _stack(keys: Sequence[Any], factors: Mapping[Any, Any]) -> Any:
    places = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    return cp.hstack([factors[key] for key in places])[[places[key] for key in keys]]
