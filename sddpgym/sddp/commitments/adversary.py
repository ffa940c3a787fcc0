"""Moving the realisations in a two-stage subproblem against its commitments.

A copy of the next stage for each extreme point would be far too large. So each realisation keeps
its one copy, and the adversary moves its values. If he took the worst point, the commitment would
simply step around it. So the two respond to each other in turn, and the values end at the mean of
his responses, as in fictitious play. That lies within the ball, so the cuts are valid for it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sddpgym.model import Floats, UnboundedError
from sddpgym.sddp.ambiguity import Ambiguity
from sddpgym.sddp.commitments.graph import TwoStageGraph
from sddpgym.sddp.commitments.solving import Answers, Cases, TwoStageSubproblem
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.uncertainty.balls import spend

RESPONSES = 3
# Where a small move does a realisation no harm, this share of the harm to all points the way.
HINT = 1e-3


def worsen(ambiguity: Ambiguity, t: int, cases: Cases, solve: Callable[[], Answers]) -> None:
    """Moves the values of the `cases`, which are stage t's and which `solve` solves."""
    nominal = cases.values.copy()
    for done in range(1, 1 + RESPONSES * bool(ambiguity.balls[t].steps.any())):
        moves = _response(ambiguity, t, nominal, cases.weights, np.nan_to_num(solve().slopes))
        cases.values[:] += (nominal + moves - cases.values) / done


def with_worst_moves(graph: TwoStageGraph) -> TwoStageGraph:
    """The graph with each node's realisations moved, at the initial state and with no cuts."""
    if graph.ambiguity is None:
        return graph
    moves, no_cuts = [], ValueFunction(graph)
    for t in graph.stages:
        stage, after = TwoStageSubproblem(graph, t), graph.successor(t)
        cases, pools = stage.trained_cases(), no_cuts.pools(after)
        nominal, every = cases.values.copy(), np.arange(len(cases.values))
        states = np.tile(graph.problem.initial, (len(every), 1))
        stage.reserve(len(every), pools)
        with suppress(UnboundedError):  # Training will either find cuts that bound it, or say why.
            solve = partial(stage.solve, states, cases, every, every, pools, 1)
            worsen(graph.ambiguity, after, cases, solve)
        moves.append(cases.values - nominal)
    return replace(graph, reduction=replace(graph.reduction, moves=tuple(moves)))


def _response(
    ambiguity: Ambiguity, t: int, values: Floats, weights: Floats, slopes: Floats
) -> Floats:
    """The moves of `values` (B, K, p) that the `slopes` promise most for."""
    balls, (count, each, size) = ambiguity.balls[t], values.shape
    weights = weights[:, :, None]
    own = np.divide(slopes, weights, out=np.zeros_like(slopes), where=weights > 0)
    own += HINT * slopes.sum(axis=1, keepdims=True)
    flat, gains = values.reshape(-1, size), np.stack([-own, own], axis=2)
    if not ambiguity.radii:
        return balls.best_moves(flat, gains.reshape(-1, 2, size)).reshape(values.shape)

    # A Wasserstein radius is shared by a case's realisations, each of which pays by its weight.
    def by_case(sides: Floats) -> Floats:
        return sides.swapaxes(1, 2).reshape(count, 2, each * size)

    rooms = balls.rooms(flat).reshape(gains.shape)
    rooms = np.where(weights[..., None] > 0, rooms, 0.0) * weights[..., None]
    paid = spend(ambiguity.radii[t], by_case(rooms), by_case(gains)).reshape(values.shape)
    return np.asarray(np.divide(paid, weights, out=np.zeros_like(paid), where=weights > 0))
