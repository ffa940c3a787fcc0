"""A whole sweep of the upper bound: with a guessed slope where need be, and then without one."""

import math
from collections.abc import Iterable

import numpy as np

from sddpgym.model import Floats
from sddpgym.sddp.decisions import Decisions
from sddpgym.sddp.formulations import formulation_of
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.stopping import CLOSED, ZERO, UpperBound, relative_gap
from sddpgym.sddp.upper.inner import Stop, Sweep, corners, distinct, envelope_points, never
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import OPTIMAL, SolverError, Workers

# How far, relative to its size, an upper bound may lie under a lower one by rounding alone.
ROUNDING = 1e-6
# A sweep is cheap if it takes at most so many solves by the kernel, or by HiGHS or Clarabel.
CHEAP, CHEAP_OUTSIDE = 5000, 1000
FEW_STATES = 32
# That of a cyclic problem goes round about so many times.
CYCLES = 5
# A certified bound is preferred to a guessed one if its gap is at most so many times as wide.
WIDER = 1.1


def upper_bound(
    future: ValueFunction,
    lower: float,
    stop: Stop = never,
    workers: Workers | None = None,
    caution: float = 1.0,
) -> Sweep:
    """Sweeps the envelopes back to the root. Raises `Abandoned` as soon as `stop()` is true.

    Where extreme points are searched for, the sweep is on all of them if they can be listed.
    Guessed slopes are taken at least `caution` times.
    """
    if future.graph.ambiguity is None:
        return _best_sweep(future, lower, stop, workers, caution)
    return Sweep(_best_sweep(future.on_all_points() or future, lower, stop, workers, caution).bound)


def _best_sweep(
    future: ValueFunction, lower: float, stop: Stop, workers: Workers | None, caution: float
) -> Sweep:
    """One that needs no guess, if that can be had.

    A bound that rests on a guess is tried again without one, where that is cheap or likely to work.
    The second try is taken if it is about as good. On a small tree it goes through every state that
    the policy reaches, so that it is at most the policy's cost, and is taken in any case.
    """
    graph, scale = future.graph, future.graph.objective_scale
    if not graph.has_upper_bound:
        return Sweep(UpperBound(math.inf, True))
    guessed = _guessed(future, lower, stop, workers, caution)
    if guessed.inner is None or (guessed.bound.certified and guessed.bound.value < math.inf):
        return guessed
    reached = _reached(future) if is_cheap(future) else None
    closed = relative_gap(lower, guessed.bound.value, scale) <= CLOSED
    enclosed = all(corners(future, t) for t in graph.stages)
    if not reached and (graph.problem.has_integers or not (closed or enclosed)):
        return guessed
    strict = formulation_of(graph).sweep(future, math.inf, stop, workers, reached)
    if crosses(strict.bound.value, lower, scale):
        raise _crossing(strict.bound.value, lower)
    value = max(strict.bound.value, lower)
    worth_it = value - lower <= WIDER * (guessed.bound.value - lower)
    if reached or worth_it or relative_gap(guessed.bound.value, value, scale) <= ZERO:
        return Sweep(UpperBound(value, True), guessed.inner, strict.points)
    return guessed


def _guessed(
    future: ValueFunction, lower: float, stop: Stop, workers: Workers | None, least: float
) -> Sweep:
    """A guessed slope that puts the bound under `lower` was too flat, and is raised."""
    graph = future.graph
    # Without convexity no corners spare the guess, so the points alone are tried first.
    for caution in [math.inf] * graph.problem.has_integers + [least * 10**k for k in range(5)]:
        found = formulation_of(graph).sweep(future, caution, stop, workers, None)
        value, certified = found.bound.value, found.bound.certified
        if value == caution == math.inf:
            continue
        if not crosses(value, lower, graph.objective_scale):
            return found._replace(bound=UpperBound(max(value, lower), certified))
        if certified:
            break
    raise _crossing(value, lower)


def _reached(future: ValueFunction) -> list[Floats] | None:
    """Each stage's end states over the whole tree, unless they are too many to solve cheaply."""
    graph, size = future.graph, future.graph.problem.states.size
    counts = [len(values) for values in graph.lattice.realisations]
    if not has_few_paths(graph):
        return None
    decisions, states = Decisions(future, graph.problem, graph), [graph.problem.initial[None]]
    for t in graph.stages:
        if len(ends := states[-1]):
            chosen = np.tile(np.arange(counts[t]), len(ends))
            solved = decisions.at_realisations(t, ends.repeat(counts[t], axis=0), chosen)
            ends = np.unique(solved.columns[solved.statuses == OPTIMAL, :size], axis=0)
        states.append(ends)
    return states[1:]


def has_few_paths(graph: PolicyGraph) -> bool:
    paths = math.prod(len(values) for values in graph.lattice.realisations)
    return graph.bracket is None and not graph.problem.cyclic and paths <= _cheap_solves(graph)


def is_cheap(future: ValueFunction) -> bool:
    """Whether a sweep takes no more than a moment."""
    graph, most = future.graph, _cheap_solves(future.graph)
    if graph.ambiguity is not None:
        return False
    solves = [len(graph.upper_lattice.realisations[graph.successor(t)]) for t in graph.stages]
    if not formulation_of(graph).shares_solves:
        solves = [each * graph.node_count(t) for t, each in enumerate(solves)]

    def fits(counts: Iterable[int]) -> bool:
        return sum(each * count for each, count in zip(solves, counts, strict=True)) <= most

    # Most models are told by their last few trial states, which spares finding the corners.
    pairs = zip(future.trial_states, solves, strict=True)
    if not fits(len(distinct(future, states[-most // each - 1 :])) for states, each in pairs):
        return False
    return fits(len(envelope_points(future, t)) for t in graph.stages)


def _cheap_solves(graph: PolicyGraph) -> int:
    problem = graph.problem
    linear = not (problem.has_integers or any(stage.program.cones for stage in problem.stages))
    small = linear and graph.engine == "auto" and formulation_of(graph).shares_solves
    # With many states an envelope's solve has more pivots, and each is dearer.
    most = int(CHEAP / max(problem.states.size / FEW_STATES, 1) ** 3) if small else CHEAP_OUTSIDE
    return most // (CYCLES if problem.cyclic else 1)


def crosses(upper: float, lower: float, scale: float) -> bool:
    return upper < lower - ROUNDING * (abs(lower) + 0.01 * scale)


def _crossing(upper: float, lower: float) -> SolverError:
    return SolverError(
        f"The bounds cross: {upper:.12g} from above, {lower:.12g} from below. The problem is too "
        "badly scaled to solve reliably, a risk is not convex, or a cut of your own is not valid. "
        "Train with solver='highs' to rule out the first."
    )
