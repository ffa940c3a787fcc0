"""What an upper envelope is made of: its points, and the slope at which it goes on beyond them."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sddpgym.model import ONE, Floats
from sddpgym.model.distances import tour
from sddpgym.value.cuts import Cuts
from sddpgym.value.model import Model

# With the corners of the state's box among its points, an envelope needs no guess at all.
MOST_CORNERS = 128
# The guessed constant, as a multiple of the steepest cut; and the same where corners make it moot.
GUESS, NEVER = 4.0, 1e3
# Where a far bound's corners go, as a multiple of the furthest trial state.
BEYOND = 4.0


@dataclass(frozen=True)
class UpperBound:
    """A bound on the least cost, which is `certified` if no guessed constant entered it."""

    value: float
    certified: bool


class Abandoned(Exception):
    """The caller asked for a sweep to stop."""


def envelope_points(cuts: Cuts, t: int, more: Iterable[Floats] = ()) -> Floats:
    """Stage t's trial states, corners and any `more` within its fences, neighbours together."""
    points = np.vstack([*corners(cuts, t), *more, *cuts.trial_states[t][::-1]])
    # Points that differ by rounding alone would only make the envelope hard to solve.
    typical = cuts.model.sizes.states[cuts.model.carried]
    points = points[np.unique((points / typical).round(11), axis=0, return_index=True)[1]]
    points = points[tour(points)]
    fences = cuts.fences[t][cuts.holds(t).all(axis=1)]
    excess = fences[:, 0] + points @ fences[:, 1:].T
    sizes = np.maximum(np.abs(points), typical)
    excess = (excess / (sizes @ np.abs(fences[:, 1:].T))).max(axis=1, initial=-np.inf)
    return points[excess <= max(excess.min(), 1e-7)]


def corners(cuts: Cuts, t: int) -> list[Floats]:
    """The corners of the box of stage t's end state, unless they are too many or not finite.

    A far side is drawn in to where it lies well beyond the trial states.
    """
    model, program = cuts.model, cuts.model.problem.stages[t].program
    box = np.column_stack([program.lower[model.carried], program.upper[model.carried]])
    if not np.isfinite(box).all():
        return []
    reach = BEYOND * _extent(cuts, t)[:, None]
    box = np.where(np.isinf(_near_box(model, t)), box.clip(-reach, reach), box)
    sides = [np.unique(side) for side in box]
    if np.prod([float(len(side)) for side in sides]) > MOST_CORNERS:
        return []
    return [np.array(corner) for corner in itertools.product(*sides)]


def _near_box(model: Model, t: int) -> Floats:
    return np.column_stack(
        [model.sizes.lower[t][model.carried], model.sizes.upper[t][model.carried]]
    )


def _extent(cuts: Cuts, t: int) -> Floats:
    typical = cuts.model.sizes.states[cuts.model.carried]
    return np.asarray(np.maximum(np.abs(cuts.trial_states[t]).max(axis=0), typical))


def envelope_slopes(cuts: Cuts, t: int, all_feasible: bool) -> Floats:
    """For each entry of stage t's end state, the slope at which its envelopes go on."""
    model = cuts.model
    steepest = cuts.steepest()
    # An entry that no cut has leant on yet is no safer than the others, for its size.
    extent = _extent(cuts, t)
    least = 0.1 * (steepest * extent).max(initial=model.money) / extent
    convex = not (len(cuts.fences[t]) or model.problem.has_integers)
    covered = (
        all_feasible
        and convex
        and bool(corners(cuts, t) and np.isfinite(_near_box(model, t)).all())
    )
    guess = (NEVER if covered else GUESS) * np.maximum(steepest, least)
    if cuts.upper_penalty is not None and not covered:
        return np.where(
            model.problem.lagged == ONE, cuts.upper_penalty * model.penalty_shares, guess
        )
    return guess if covered or model.lipschitz is None else np.full(len(guess), model.lipschitz)
