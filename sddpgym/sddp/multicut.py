"""Solving a stage against each next realisation's own cuts, combined under any weights."""

from collections.abc import Iterator

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.risk import Expectation
from sddpgym.sddp.program import CutProgram
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import UNBOUNDED, Pools, Solutions

# The future that an answer counts on is within the caller's tolerance of the cuts' own, but that
# is held between these shares of it.
TOLERANCE, COARSEST = 1e-8, 5e-3
# A smooth risk is never met exactly by finitely many rows, so their number is capped.
MOST_ROUNDS = 300
# Worst-case weights move with the state, so under a risk the cuts are mixed in this many rounds.
RISK_MIXES = 3
# Each row has a pool of its own, so a large batch is solved in parts.
MOST_ROWS = 128


def against_multicuts(
    future: ValueFunction, program: CutProgram, inputs: Floats, weights: Floats, slack: float = 0.0
) -> Solutions:
    """Optimises each row against the risk, under its `weights`, of the realisations' highest cuts.

    No program ever holds a row for each such cut. It starts with those that were made together,
    mixed as one. Then the highest at the last answer are mixed into one more, until that gains no
    more than `slack`. An answer depends on nothing but its own inputs.
    """
    graph, t, count = future.graph, program.stage.t, len(inputs)
    if count > MOST_ROWS:
        parts = (slice(first, first + MOST_ROWS) for first in range(0, count, MOST_ROWS))
        return Solutions.joined(
            [against_multicuts(future, program, inputs[k], weights[k], slack) for k in parts]
        )
    linked, children, after = program.stage.linked, future.multicuts[t], graph.successor(t)

    def highest(rows: Ints, states: Floats) -> tuple[Floats, Floats, Floats]:
        """The future's value and slope, the worst-case weights, and the risk less their mean."""
        best = children.highest(states)
        found, worst = graph.combine(after, weights[rows], best)
        return found, worst, found[:, 0] - (worst * best[:, :, 0]).sum(axis=1)

    def spread(values: Floats) -> Floats:
        """The active rows' `values`, among zeros for those that are finished."""
        if len(active) == count:
            return values
        every = np.zeros((count, *values.shape[1:]))
        every[active] = values
        return every

    mixes = 1 if isinstance(graph.risk_at(after), Expectation) else RISK_MIXES
    pools = Pools(count, len(linked), mixes * children.count + 32)
    active, result = np.arange(count), None
    starts = future.lifted(t, inputs[:, : graph.problem.states.size])
    pools.append_mixed(children, *highest(active, starts)[1:])
    program.solver.reserve(count)
    distant: dict[int, Iterator[Floats]] = {}
    for done in range(1, MOST_ROUNDS):
        solved = program.solver.solve(
            inputs[active], pools, active, active, open_ended=program.open_ended
        )
        result = solved if result is None else result.updated(active, solved)
        ends, counted = solved.columns.take(linked, axis=1), solved.columns[:, -1]
        if not solved.all_optimal:
            counted = counted.copy()
            for k in np.flatnonzero(solved.statuses == UNBOUNDED):
                b = active[k]
                distant.setdefault(b, program.distant_states(inputs[b], pools, active[k, None]))
                ends[k], counted[k] = future.lifted(t, next(distant[b])[None])[0], -np.inf
            feasible = ~np.isnan(counted)
            active, ends, counted = active[feasible], ends[feasible], counted[feasible]
        found, worst, offsets = highest(active, ends)
        size = np.abs(found[:, 0])
        allowed = np.minimum(slack, COARSEST * size) + TOLERANCE * (size + graph.objective_scale)
        short = found[:, 0] - counted > allowed
        if not short.any():
            break
        if done < mixes:
            pools.append_mixed(children, spread(worst), spread(offsets))
        pools.append_at(spread(ends), spread(found))
        active = active[short]
    assert result is not None
    return result
