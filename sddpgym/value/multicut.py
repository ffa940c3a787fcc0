"""Solving a stage against each next node's own cuts, combined under any weights."""

from collections.abc import Iterator

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.risk import Expectation
from sddpgym.solver import UNBOUNDED, Pools, Solutions
from sddpgym.value import fast
from sddpgym.value.cuts import Cuts
from sddpgym.value.lookahead import Lookahead

# The future that an answer counts on is within the caller's tolerance of the cuts' own, but that
# is held between these shares of it.
TOLERANCE, COARSEST = 1e-8, 5e-3
# A smooth risk is never met exactly by finitely many rows, so their number is capped.
MOST_ROUNDS = 300
# Worst-case weights move with the state, so under a risk the cuts are mixed in this many rounds.
RISK_MIXES = 3
# Each row has a pool of its own, so a large batch is solved in parts.
MOST_ROWS = 128


def against_children(
    cuts: Cuts, lookahead: Lookahead, inputs: Floats, weights: Floats, tolerance: float = 0.0
) -> Solutions:
    """Optimises each row against the risk, under its `weights`, of the children's highest cuts.

    No program ever holds a row for each child's cut. It starts with those that were made together,
    mixed as one. Then the highest at the last answer are mixed into one more, until that gains no
    more than `tolerance`. An answer depends on nothing but its own inputs.
    """
    model, t, count = cuts.model, lookahead.stage.t, len(inputs)
    if count > MOST_ROWS:
        parts = (slice(first, first + MOST_ROWS) for first in range(0, count, MOST_ROWS))
        return Solutions.joined(
            [against_children(cuts, lookahead, inputs[k], weights[k], tolerance) for k in parts]
        )
    linked, children = lookahead.stage.linked, cuts.children[t]
    mixes = 1 if isinstance(model.risk_at(t + 1), Expectation) else RISK_MIXES
    pools = Pools(count, len(linked), mixes * children.count + 32)
    states = cuts.lifted(t, inputs[:, : model.problem.states.size])
    _add_mixed(pools, children, *_highest(cuts, t, weights, states)[1:])
    lookahead.solver.reserve(count)
    active, result = np.arange(count), None
    far_states: dict[int, Iterator[Floats]] = {}
    for done in range(1, MOST_ROUNDS):
        solved = lookahead.solver.solve(
            inputs[active], pools, active, active, open_ended=lookahead.open_ended
        )
        result = solved if result is None else result.updated(active, solved)
        ends, counted = solved.columns.take(linked, axis=1), solved.columns[:, -1]
        if not solved.all_optimal:
            counted = counted.copy()
            for k in np.flatnonzero(solved.statuses == UNBOUNDED):
                b = active[k]
                far_states.setdefault(b, lookahead.far_states(inputs[b], pools, active[k, None]))
                ends[k], counted[k] = next(far_states[b]), -np.inf
            feasible = ~np.isnan(counted)
            active, ends, counted = active[feasible], ends[feasible], counted[feasible]
        found, worst, offsets = _highest(cuts, t, weights[active], ends)
        size = np.abs(found[:, 0])
        allowed = np.minimum(tolerance, COARSEST * size) + TOLERANCE * (size + model.money)
        short = found[:, 0] - counted > allowed
        if not short.any():
            break
        if done < mixes:
            _add_mixed(
                pools, children, _spread(worst, active, count), _spread(offsets, active, count)
            )
        pools.append_at(_spread(ends, active, count), _spread(found, active, count))
        active = active[short]
    assert result is not None
    return result


def _highest(cuts: Cuts, t: int, weights: Floats, states: Floats) -> tuple[Floats, Floats, Floats]:
    """For each row, the future's value and slope at its lifted end state under its weights.

    Also the worst-case weights there, and how far the risk lies above the mean under them.
    """
    children = cuts.children[t]
    best = np.empty((len(states), *children.planes.shape[:2]))
    fast.highest_planes(children.planes, children.count, states, best)
    found, worst = cuts.model.combine(t + 1, weights, best)
    return found, worst, found[:, 0] - (worst * best[:, :, 0]).sum(axis=1)


def _add_mixed(pools: Pools, children: Pools, worst: Floats, offsets: Floats) -> None:
    first, pools.count = pools.count, pools.count + children.count
    pools.planes[:, 0, first : pools.count] = offsets[:, None]
    fast.mix_planes(
        children.planes, children.count, np.array(worst, order="C"), pools.planes, first
    )


def _spread(values: Floats, rows: Ints, count: int) -> Floats:
    """The `values` of some `rows`, among zeros for those that are finished."""
    if len(rows) == count:
        return values
    spread = np.zeros((count, *values.shape[1:]))
    spread[rows] = values
    return spread
