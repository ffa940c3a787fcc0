"""The statistical upper bound: what a policy costs on paths drawn from its own model."""

import math
from dataclasses import dataclass

import numpy as np

from sddpgym.model import Floats, Problem
from sddpgym.sddp.decisions import Decisions
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import totals
from sddpgym.uncertainty.lattice import pick

CONFIDENCE = 0.95
# A cycle is simulated until the discount leaves so little of the total.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class StatisticalBound:
    """A policy's mean total on paths of its own model, with a 95% interval.

    No policy does better than the optimum, so the interval's worse end bounds that. It does so only
    with a chance of 97.5%, and is never certified.

    Attributes:
        mean: In the problem's own sense. It is infinite if a path met a dead end.
        low: The interval's lower end.
        high: Its upper end.
        paths: How many were drawn.
    """

    mean: float
    low: float
    high: float
    paths: int

    @classmethod
    def of(cls, sample: Floats) -> "StatisticalBound":
        from scipy.special import stdtrit

        count, mean = len(sample), float(sample.mean())
        if not np.isfinite(mean):
            return cls(mean, mean, mean, count)
        margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * sample.std(ddof=1) / np.sqrt(count)
        return cls(mean, float(mean - margin), float(mean + margin), count)

    def __str__(self) -> str:
        return (
            f"Statistical bound {self.mean:.8g} (95% interval {self.low:.8g} to {self.high:.8g}, "
            f"{self.paths:,} paths of the trained model)"
        )


def stages_to_simulate(problem: Problem) -> int:
    if not problem.cyclic:
        return problem.horizon
    return math.ceil(math.log(NEGLIGIBLE) / math.log(problem.discount))


def simulate(future: ValueFunction, chances: Floats) -> Floats:
    """Each path's cost, for `chances` with a row for each stage. It is infinite at a dead end."""
    graph, count = future.graph, chances.shape[1]
    problem, lattice = graph.problem, graph.lattice
    decisions, states = Decisions(future, problem, graph), np.tile(problem.initial, (count, 1))
    costs, nodes = np.zeros(count), np.zeros(count, dtype=np.int64)
    t = ROOT
    for k, row in enumerate(chances):
        chosen, t = pick(graph.weights_after(t)[nodes], row), graph.successor(t)
        stage = problem.stages[t]
        columns = decisions.at_realisations(t, states, chosen).columns[:, : stage.program.columns]
        if np.isnan(columns).any():
            return np.full(count, np.inf)
        inputs = np.hstack([states, lattice.realisations[t][chosen]])
        costs += problem.discount**k * totals(stage.program.objective, 1, columns, inputs)[:, 0]
        states, nodes = columns[:, stage.end], lattice.nodes[t][chosen]
    return costs
