"""What a cycle needs in place of a last stage: a first bound from each side."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sddpgym.model import Floats, UnboundedError
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.program import StageProgram, with_free_start
from sddpgym.sddp.stopping import UpperBound
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import INFEASIBLE

# The sweeps round a cycle end once more of them could take at most this share off the gap.
SETTLED, MOST_STAGES, LEAST_CYCLES = 0.05, 600, 12
ROUNDING = 1e-9

Found = TypeVar("Found")


def least_cost(graph: PolicyGraph, t: int) -> float:
    """What stage t costs at least, from any state in its box. It is NaN if there is no limit."""
    free = with_free_start(graph, t, np.arange(graph.problem.states.size))
    stage = StageProgram(graph, t, variant=replace(free, integer=np.empty(0, np.int64)))
    values = graph.lattice.realisations[t]
    inputs = np.hstack([np.tile(graph.problem.initial, (len(values), 1)), values])
    solved = stage.solver().solve(inputs, columns=0, strict=False)
    return float(solved.values[solved.statuses != INFEASIBLE].min(initial=np.inf))


def add_first_cuts(future: ValueFunction, least: Callable[[PolicyGraph, int], float]) -> None:
    """Bounds every cost-to-go by the `least` that a stage can cost, for ever.

    Each cut rests on the next stage's, all the way round, so there has to be a valid one first.
    """
    graph = future.graph
    costs = np.array([least(graph, t) for t in graph.stages])
    for t in np.flatnonzero(np.isnan(costs)):
        raise UnboundedError(
            f"Stage {t}'s objective has no limit over the declared bounds of the states, so the "
            "total of a cyclic problem may have none. Bound the states and the decisions."
        )
    # With no feasible move at all, the first forward pass will say which constraints conflict.
    future.add_flat_cuts(
        float(np.nan_to_num(costs, posinf=0.0).min()) / (1 - graph.problem.discount)
    )


def round_and_round(
    future: ValueFunction,
    points: Floats,
    lap: Callable[[Floats], tuple[Found, UpperBound, Floats]],
) -> tuple[Found, UpperBound, bool]:
    """An upper bound by value iteration on the envelopes, with MacQueen's (1966) error bound.

    `lap(v)` sweeps once round the cycle, against the discounted costs-to-go v, (points, nodes), at
    the last stage's `points`. It returns the bound that follows if v is high enough, and the new
    values. Adding c to v adds βc to those, where β is a cycle's discount. So if none rose by more
    than δ, then v + δ / (1 - β) is at least its own image, and thus at least the true cost.

    It returns the last sweep, the bound, and whether that sweep's own values are upper bounds.
    """
    graph, problem = future.graph, future.graph.problem
    last, beta = problem.horizon - 1, problem.discount**problem.horizon
    below = np.column_stack(
        [
            future.heights(last, points, np.full(len(points), node))
            for node in range(graph.node_count(last))
        ]
    )
    values = below = below * (1.0 if problem.needs_two_stages else problem.discount)
    noise = ROUNDING * (np.abs(below).mean() + graph.objective_scale)
    for _ in range(max(MOST_STAGES // problem.horizon, LEAST_CYCLES)):
        found, bound, image = lap(values)
        known = ~np.isnan(values)
        if not known.any() or np.isnan(image[known]).any():
            # Dead ends are still spreading, or have left no point.
            values, bound, shift = np.where(known, image, np.nan), UpperBound(np.inf, True), np.inf
            if not known.any():
                break
            continue
        rises = (image - values)[known] / (1 - beta)
        shift = float(rises.max())
        bound = replace(bound, value=bound.value + problem.discount**last * shift)
        values = np.where(known, image + beta * shift, np.nan)
        if beta * np.ptp(rises) <= SETTLED * np.nanmin(values - below) + noise and shift <= noise:
            break
    return found, bound, shift <= noise
