"""The two ways to cut a problem into subproblems."""

from collections.abc import Callable
from typing import NamedTuple

from sddpgym.model import Floats
from sddpgym.sddp import cycles
from sddpgym.sddp.commitments import subproblems as two_stage
from sddpgym.sddp.commitments.graph import TwoStageGraph
from sddpgym.sddp.decisions import Decisions
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.upper import inner, sampled
from sddpgym.sddp.value_function import ValueFunction


class Formulation(NamedTuple):
    """How a graph is decided with, and bounded from above."""

    decisions: type[Decisions]
    sweep: Callable[..., inner.Sweep]
    simulate: Callable[[ValueFunction, Floats], Floats]
    least_cost: Callable[[PolicyGraph, int], float]
    shares_solves: bool
    """Whether each subproblem is one realisation's, and serves all nodes of the stage before."""


ONE_STAGE = Formulation(Decisions, inner.sweep, sampled.simulate, cycles.least_cost, True)
TWO_STAGE = Formulation(
    two_stage.TwoStageDecisions, two_stage.sweep, two_stage.simulate, two_stage.least_cost, False
)


def formulation_of(graph: PolicyGraph) -> Formulation:
    return TWO_STAGE if isinstance(graph, TwoStageGraph) else ONE_STAGE
