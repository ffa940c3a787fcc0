"""The upper bound of a written-out model."""

from collections.abc import Callable

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver import Pools, Workers
from sddpgym.value.cuts import Cuts
from sddpgym.value.points import Abandoned, UpperBound, envelope_points, envelope_slopes
from sddpgym.value.written_out.solving import WrittenOut

ROUNDS = 25


def sweep(
    cuts: Cuts, caution: float, stop: Callable[[], bool], workers: Workers | None
) -> tuple[UpperBound, list[tuple[Floats, Floats]]]:
    """From the last stage back, solves each representative at each point against the envelopes.

    Also returns each stage's points (k, d), and their values (k, representatives).
    """
    model = cuts.model
    pools: Pools | None = None
    slopes: Floats | None = None
    certified = True
    found_at: list[tuple[Floats, Floats]] = []
    for t in range(model.problem.horizon - 2, -2, -1):
        stage = WrittenOut(model, t, slopes=slopes, workers=workers)
        cases = stage.trained_cases()
        which = np.arange(len(cases.nodes))
        stage.solver.reserve(len(which))
        points = envelope_points(cuts, t) if t >= 0 else model.problem.initial[None, model.carried]
        values = np.empty((len(points), len(which)))
        for k, point in enumerate(points):
            if stop():
                raise Abandoned
            states = model.whole_states(np.tile(point, (len(which), 1)))
            found = stage.solve(states, cases, which, pools, ROUNDS)
            values[k] = found.upper
            certified &= bool(found.exact.all())
        if t >= 0:
            found_at.insert(0, (points, values))
            pools, slopes = value_pools(points, values), caution * envelope_slopes(cuts, t, True)
    return UpperBound(float(model.lattice.weights[0][0] @ values[0]), certified), found_at


def value_pools(points: Floats, values: Floats) -> Pools:
    """For each column of `values` (k, pools), the points (k, d) as planes (0, state, value)."""
    planes = np.zeros((values.shape[1], 2 + points.shape[1], len(points)))
    planes[:, 1:-1], planes[:, -1] = points.T, values.T
    return Pools.holding(planes)
