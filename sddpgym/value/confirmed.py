"""Breaking ties between decisions towards the states whose value training has confirmed.

Cuts can be flat where no trial state has been, so a decision that is optimal against them may lead
to a state that is dearer than they say. The decision that is optimal against the upper bound's
envelopes costs at most what those say. Where the two values meet, that one is therefore optimal.
"""

from dataclasses import dataclass

import numpy as np

from sddpgym.model import Flags, Floats
from sddpgym.value.model import Model

# The bounds have met if they are this near, relative to their size.
CLOSED = 1e-4
# Two values meet within this share of their size, or so many times the gap that is left.
ROUNDING, GAPS = 1e-7, 30.0


@dataclass(frozen=True)
class Confirmed:
    """For each stage but the last, some end states and the most that can follow them.

    Attributes:
        states: `states[t]` has shape (k, d).
        costs: `costs[t]` has a row for each state, with a column for each node of the next stage
            or, with commitments, for each of this stage's representatives. NaN is a dead end.
        gap: The upper bound less the lower one.
    """

    states: tuple[Floats, ...]
    costs: tuple[Floats, ...]
    gap: float

    def meets(self, upper: Floats, lower: Floats, money: float) -> Flags:
        size = np.abs(lower) + 0.01 * money
        return upper <= lower + ROUNDING * size + np.minimum(GAPS * self.gap, 10 * CLOSED * size)


def point_values(model: Model, t: int, weights: Floats, costs: Floats) -> Floats:
    """What follows an end state of stage t, given its next nodes' `costs` (n,).

    There is a value for each row of `weights`, which is NaN if it can lead to a node that has none.
    """
    stuck = np.isnan(costs)
    if stuck.all():
        return np.full(len(weights), np.nan)
    values = model.weigh(t + 1, weights, np.where(stuck, np.nanmin(costs), costs)[None])[0]
    # Only some risks leave a node without weight alone.
    reached = weights[:, stuck].any(axis=1) | (stuck.any() and not model.respects_zeros(t + 1))
    return np.where(reached, np.nan, model.problem.discount * values)


def point_planes(states: Floats, values: Floats) -> tuple[Floats, Flags]:
    """Pools of points for `values` (k, pools), and whether each pool has any that is not NaN.

    Pools are equally long, so a pool repeats one of its points in place of those that it lacks.
    """
    known = ~np.isnan(values)
    chosen = np.where(known, np.arange(len(states))[:, None], known.argmax(axis=0))
    heights = np.nan_to_num(np.take_along_axis(values, chosen, axis=0))
    planes = np.concatenate([-heights[:, :, None], states[chosen]], axis=2)
    return np.ascontiguousarray(planes.transpose(1, 2, 0)), np.asarray(known.any(axis=0))
