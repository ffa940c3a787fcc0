"""The two bounds of a trained model, in the problem's own sense."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver import OPTIMAL, SolverError, Workers
from sddpgym.value.confirmed import CLOSED, Confirmed
from sddpgym.value.cuts import Cuts
from sddpgym.value.decisions import Decisions
from sddpgym.value.envelope import Envelopes, never
from sddpgym.value.model import Model
from sddpgym.value.points import UpperBound, corners, envelope_points
from sddpgym.value.written_out import envelope as written_out

# How far, relative to its size, an upper bound may lie under a lower one by rounding alone.
ROUNDING = 1e-6
# As shares of a typical cost: bounds that count as 0, and the least that a gap is relative to.
ZERO, FLOOR = 1e-9, 1e-6
# A sweep is cheap if it takes at most so many solves by the kernel, or by HiGHS or Clarabel.
CHEAP, CHEAP_OUTSIDE = 5000, 1000


class Sweep(NamedTuple):
    """An upper bound, and what it rests on."""

    bound: UpperBound
    envelopes: Envelopes | None = None
    """Those that can be added to."""
    points: list[tuple[Floats, Floats]] | None = None
    """For each stage, the states and the costs that `Confirmed` takes."""

    def confirmed(self, lower: float, money: float) -> Confirmed | None:
        """What a policy should keep of it, which is nothing unless the bounds have met."""
        if not self.points or relative_gap(lower, self.bound.value, money) > CLOSED:
            return None
        states, costs = zip(*self.points, strict=True)
        return Confirmed(states, costs, max(self.bound.value - lower, 0.0))


def crosses(upper: float, lower: float, money: float) -> bool:
    return upper < lower - ROUNDING * (abs(lower) + 0.01 * money)


def _cheap_solves(model: Model) -> int:
    problem = model.problem
    outside = model.engine != "auto" or problem.has_integers or model.reduction is not None
    return CHEAP_OUTSIDE if outside or any(s.program.cones for s in problem.stages) else CHEAP


def is_cheap(cuts: Cuts) -> bool:
    """Whether a sweep takes no more than a moment."""
    model, most = cuts.model, _cheap_solves(cuts.model)
    for t, states in enumerate(cuts.trial_states):
        each = len(model.upper_lattice.realisations[t + 1]) * (
            model.contexts(t) if model.reduction else 1
        )
        # Most models are told by a stage's last few states.
        if each * len({state.tobytes() for state in states[-most // each - 1 :]}) > most:
            return False
        if (most := most - each * len(envelope_points(cuts, t))) < 0:
            return False
    return True


def upper_bound(
    cuts: Cuts, lower: float, stop: Callable[[], bool] = never, workers: Workers | None = None
) -> Sweep:
    """Sweeps the envelopes back to the root. Raises `Abandoned` as soon as `stop()` is true.

    A bound that rests on a guess is tried again without one, where that is cheap or likely to work.
    It is certified if it stays the same. On a small tree the second try goes through every state
    that the policy reaches, so that it is at most the policy's cost, and is taken in any case.
    """
    model = cuts.model
    if not model.has_upper_bound:
        return Sweep(UpperBound(math.inf, True))
    guessed = _guessed(cuts, lower, stop, workers)
    if guessed.envelopes is None or (guessed.bound.certified and guessed.bound.value < math.inf):
        return guessed
    reached = _reached(cuts) if is_cheap(cuts) else None
    closed = relative_gap(lower, guessed.bound.value, model.money) <= CLOSED
    enclosed = all(corners(cuts, t) for t in range(len(cuts.pools)))
    if not reached and (model.problem.has_integers or not (closed or enclosed)):
        return guessed
    strict = _sweep(cuts, math.inf, stop, workers, reached)
    if crosses(strict.bound.value, lower, model.money):
        raise _crossing(strict.bound.value, lower)
    value = max(strict.bound.value, lower)
    if reached or relative_gap(guessed.bound.value, value, model.money) <= ZERO:
        return Sweep(UpperBound(value, True), guessed.envelopes, strict.points)
    return guessed


def _reached(cuts: Cuts) -> list[Floats] | None:
    """Each stage's end states over the whole tree, unless they are too many to solve cheaply."""
    model, size = cuts.model, cuts.model.problem.states.size
    sizes = [len(values) for values in model.lattice.realisations]
    if model.bracket is not None or math.prod(sizes) > _cheap_solves(model):
        return None
    decisions, states = Decisions(cuts, model.problem, model), [model.problem.initial[None]]
    for t, count in enumerate(sizes[:-1]):
        nodes = np.tile(np.arange(count), len(states[-1]))
        solved = decisions.at_nodes(t, states[-1].repeat(count, axis=0), nodes)
        states.append(np.unique(solved.columns[solved.statuses == OPTIMAL, :size], axis=0))
        if not len(states[-1]):
            return [*states[1:], *[states[-1]] * (len(sizes) - 2 - t)]
    return states[1:]


def _sweep(
    cuts: Cuts,
    caution: float,
    stop: Callable[[], bool],
    workers: Workers | None,
    more: list[Floats] | None = None,
) -> Sweep:
    if cuts.model.reduction is not None:
        bound, points = written_out.sweep(cuts, caution, stop, workers)
        return Sweep(bound, None, points)
    envelopes = Envelopes.sweep(cuts, caution, stop, workers, more)
    pairs = zip(envelopes.points, envelopes.costs, strict=True)
    points = [(np.vstack(states), np.vstack(costs)) for states, costs in pairs]
    return Sweep(envelopes.bound(), envelopes, points if cuts.model.bracket is None else None)


def _guessed(cuts: Cuts, lower: float, stop: Callable[[], bool], workers: Workers | None) -> Sweep:
    """A guessed slope that puts the bound under `lower` was too flat, and is raised."""
    # Without convexity no corners spare the guess, so the points alone are tried first.
    for caution in [math.inf] * cuts.model.problem.has_integers + [1.0, 1e1, 1e2, 1e3, 1e4]:
        found = _sweep(cuts, caution, stop, workers)
        value, certified = found.bound.value, found.bound.certified
        if value == caution == math.inf:
            continue
        if not crosses(value, lower, cuts.model.money):
            return found._replace(bound=UpperBound(max(value, lower), certified))
        if certified:
            break
    raise _crossing(value, lower)


def _crossing(upper: float, lower: float) -> SolverError:
    return SolverError(
        f"The bounds cross: {upper:.12g} from above, {lower:.12g} from below. Either the "
        "problem is too badly scaled to solve reliably, or a risk is not convex. Train with "
        "solver='highs' to tell which."
    )


def relative_gap(lower: float, upper: float, money: float) -> float:
    """(upper - lower) / max(|lower|, |upper|), with a floor for bounds that are both near 0."""
    if math.inf in (upper, -lower):
        return math.inf
    size = max(abs(lower), abs(upper))
    return 0.0 if size <= ZERO * money else (upper - lower) / max(size, FLOOR * money)


def in_own_sense(maximizes: bool, by_cuts: float, by_envelopes: float) -> tuple[float, float]:
    """Bounds on the least cost as (lower, upper) bounds on the problem's own objective."""
    return (0.0 - by_envelopes, 0.0 - by_cuts) if maximizes else (by_cuts, by_envelopes)


class Bounds:
    """Deterministic bounds on the optimum of the trained model, with `lower <= upper`.

    They are no forecast of the cost on held-out data. One bound comes from the cuts. The other
    (`upper` when minimising, `lower` when maximising) is computed on first use unless training
    needed it, which can take a few times as long as the training did.
    """

    def __init__(self, cuts: Cuts, by_cuts: float, by_envelopes: UpperBound | None) -> None:
        self._cuts, self._by_cuts, self._by_envelopes = cuts, by_cuts, by_envelopes
        self._maximizes = cuts.model.problem.maximizes

    @property
    def lower(self) -> float:
        """The optimum is at least this."""
        return self._both()[0] if self._maximizes else self._by_cuts

    @property
    def upper(self) -> float:
        """The optimum is at most this."""
        return 0.0 - self._by_cuts if self._maximizes else self._both()[1]

    @property
    def gap(self) -> float:
        """(upper - lower) / max(|lower|, |upper|)."""
        return relative_gap(*self._both(), self._cuts.model.money)

    @property
    def certified(self) -> bool:
        """Whether the second bound rests on no guessed Lipschitz constant."""
        return self._second().certified

    def _both(self) -> tuple[float, float]:
        return in_own_sense(self._maximizes, self._by_cuts, self._second().value)

    def _second(self) -> UpperBound:
        if self._by_envelopes is None:
            self._by_envelopes = upper_bound(self._cuts, self._by_cuts).bound
        return self._by_envelopes

    def __repr__(self) -> str:
        if self._by_envelopes is None:
            known, other = ("upper", "lower") if self._maximizes else ("lower", "upper")
            return f"Bounds({known}={getattr(self, known):.8g}, {other} not yet computed)"
        return (
            f"Bounds(lower={self.lower:.8g}, upper={self.upper:.8g}, gap={self.gap:.3%}, "
            f"certified={self.certified})"
        )
