"""From a policy graph and the user's options to the parts of a run."""

from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.sddp.algorithm import Run
from sddpgym.sddp.audit import Audit
from sddpgym.sddp.commitments.adversary import with_worst_moves
from sddpgym.sddp.commitments.graph import with_two_stages
from sddpgym.sddp.commitments.subproblems import TwoStageSubproblems
from sddpgym.sddp.contracts import (
    CutFamily,
    CutGenerator,
    Effort,
    ForwardPass,
    SamplingScheme,
    Subproblems,
)
from sddpgym.sddp.cuts.integer import IntegerCuts
from sddpgym.sddp.cuts.partition import CellCuts, ExactCuts, GroupCuts
from sddpgym.sddp.cuts.separation import WorstPoints
from sddpgym.sddp.feasibility import Feasibility
from sddpgym.sddp.forward.guided import Explorative, Nonsequential, ProblemChild
from sddpgym.sddp.forward.sampling import Proximal, QuasiRandom, Sampling
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.own import OwnCuts, OwnForwardPass
from sddpgym.sddp.stopping import History
from sddpgym.sddp.subproblem import StageSubproblems
from sddpgym.sddp.teams import in_teams
from sddpgym.sddp.upper.bounds import RunningUpperBounds, UpperBounds
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Workers
from sddpgym.training.options import Options, has_impossible_transitions, refuse_conflicts
from sddpgym.uncertainty.continuous import UniformBoxes, whole_cells


def empty_value_function(options: Options, graph: PolicyGraph) -> ValueFunction:
    """One without a cut, on a method's graph as the options complete it."""
    refuse_conflicts(options, graph)
    graph = replace(graph, engine=options.solver, lipschitz=options.lipschitz)
    if graph.problem.needs_two_stages:
        thinned = with_two_stages(graph, options.written_out, options.representatives)
        return ValueFunction(with_worst_moves(thinned))
    return ValueFunction(graph, multicut=options.multicut or graph.is_estimated)


def assemble(
    options: Options,
    future: ValueFunction,
    source: Any,
    rng: np.random.Generator,
    workers: Workers | None,
) -> Run:
    effort = Effort(options.passes, options.tolerance, workers)
    subproblems = _subproblems(options, future, _family(options, future.graph, source), effort)
    forward, upper = _forward_pass(options, subproblems, rng)
    own = isinstance(options.cuts, CutGenerator) and OwnCuts(options.cuts)
    history = History(future.graph.objective_scale)
    return Run(
        subproblems, forward, own or subproblems.family, upper, Audit(subproblems), history, rng
    )


def _family(options: Options, graph: PolicyGraph, source: Any) -> CutFamily:
    if graph.problem.has_integers:
        return IntegerCuts(graph.problem, options.cuts if isinstance(options.cuts, str) else "auto")
    if isinstance(graph.bracket, UniformBoxes):
        return ExactCuts(graph.bracket)
    if graph.bracket is not None:
        return CellCuts(whole_cells(graph.problem, source))
    if graph.ambiguity is not None and not graph.problem.needs_two_stages:
        return WorstPoints(graph.stages)
    return GroupCuts(graph) if options.cuts == "partition" else CutFamily()


def _subproblems(
    options: Options, future: ValueFunction, family: CutFamily, effort: Effort
) -> Subproblems:
    if future.graph.problem.needs_two_stages:
        return TwoStageSubproblems(future, family, effort)
    # Against multiple cuts, every solve is held to all feasibility cuts, whatever its node.
    by_node = options.multicut and has_impossible_transitions(future.graph)
    can_cut = type(family) in (CutFamily, WorstPoints) and not by_node
    feasibility = Feasibility(future, cuts_only=options.recourse == "cuts", can_cut=can_cut)
    return StageSubproblems(future, family, effort, feasibility, options.multicut)


def _forward_pass(
    options: Options, subproblems: Subproblems, rng: np.random.Generator
) -> tuple[SamplingScheme, UpperBounds]:
    """A pass that follows the gaps keeps the upper bound up to date as it goes."""
    search, future, workers = options.search, subproblems.future, subproblems.effort.workers
    if search in ("gap", "nonsequential"):
        running = RunningUpperBounds(future, workers)
        return (ProblemChild if search == "gap" else Nonsequential)(running), running
    upper, proximal = UpperBounds(future, workers), None
    if isinstance(search, ForwardPass):
        return OwnForwardPass(search), upper
    if search == "explore":
        return Explorative(future.graph), upper
    if options.proximal and isinstance(subproblems, StageSubproblems):
        proximal = Proximal(subproblems, options.proximal)
    quasi = search == "quasi"
    sampling = QuasiRandom(len(subproblems.stages), rng, proximal) if quasi else Sampling(proximal)
    alone = proximal or isinstance(options.cuts, CutGenerator)
    return sampling if alone else in_teams(sampling, subproblems), upper
