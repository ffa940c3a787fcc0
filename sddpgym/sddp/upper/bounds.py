"""When the upper bound is computed, whether it is certified, and the bounds that a user sees."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from sddpgym.model import Floats, whole_number
from sddpgym.risk import Expectation
from sddpgym.sddp.decisions import Decisions
from sddpgym.sddp.formulations import formulation_of
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.stopping import CLOSED, ZERO, History, Limits, UpperBound, relative_gap
from sddpgym.sddp.upper.inner import (
    Abandoned,
    InnerApproximation,
    Stop,
    Sweep,
    corners,
    distinct,
    envelope_points,
    never,
)
from sddpgym.sddp.upper.sampled import StatisticalBound
from sddpgym.sddp.value_function import Confirmed, ValueFunction
from sddpgym.solver import OPTIMAL, SolverError, Workers

# How far, relative to its size, an upper bound may lie under a lower one by rounding alone.
ROUNDING = 1e-6
# A sweep is cheap if it takes at most so many solves by the kernel, or by HiGHS or Clarabel.
CHEAP, CHEAP_OUTSIDE = 5000, 1000
# A point's upper value goes stale as later envelopes fall, so all are solved again each time the
# iterations have grown by this factor.
REFRESH = 1.5


def upper_bound(
    future: ValueFunction, lower: float, stop: Stop = never, workers: Workers | None = None
) -> Sweep:
    """Sweeps the envelopes back to the root. Raises `Abandoned` as soon as `stop()` is true.

    Where extreme points are searched for, the sweep is on all of them if they can be listed.
    """
    if future.graph.ambiguity is None:
        return _best_sweep(future, lower, stop, workers)
    return Sweep(_best_sweep(future.on_all_points() or future, lower, stop, workers).bound)


def _best_sweep(future: ValueFunction, lower: float, stop: Stop, workers: Workers | None) -> Sweep:
    """One that needs no guess, if that can be had.

    A bound that rests on a guess is tried again without one, where that is cheap or likely to work.
    It is certified if it stays the same. On a small tree the second try goes through every state
    that the policy reaches, so that it is at most the policy's cost, and is taken in any case.
    """
    graph, scale = future.graph, future.graph.objective_scale
    if not graph.has_upper_bound:
        return Sweep(UpperBound(math.inf, True))
    guessed = _guessed(future, lower, stop, workers)
    if guessed.inner is None or (guessed.bound.certified and guessed.bound.value < math.inf):
        return guessed
    reached = _reached(future) if is_cheap(future) else None
    closed = relative_gap(lower, guessed.bound.value, scale) <= CLOSED
    enclosed = all(corners(future, t) for t in graph.stages)
    if not reached and (graph.problem.has_integers or not (closed or enclosed)):
        return guessed
    strict = formulation_of(graph).sweep(future, math.inf, stop, workers, reached)
    if _crosses(strict.bound.value, lower, scale):
        raise _crossing(strict.bound.value, lower)
    value = max(strict.bound.value, lower)
    if reached or relative_gap(guessed.bound.value, value, scale) <= ZERO:
        return Sweep(UpperBound(value, True), guessed.inner, strict.points)
    return guessed


def _guessed(future: ValueFunction, lower: float, stop: Stop, workers: Workers | None) -> Sweep:
    """A guessed slope that puts the bound under `lower` was too flat, and is raised."""
    graph = future.graph
    # Without convexity no corners spare the guess, so the points alone are tried first.
    for caution in [math.inf] * graph.problem.has_integers + [1.0, 1e1, 1e2, 1e3, 1e4]:
        found = formulation_of(graph).sweep(future, caution, stop, workers, None)
        value, certified = found.bound.value, found.bound.certified
        if value == caution == math.inf:
            continue
        if not _crosses(value, lower, graph.objective_scale):
            return found._replace(bound=UpperBound(max(value, lower), certified))
        if certified:
            break
    raise _crossing(value, lower)


def _reached(future: ValueFunction) -> list[Floats] | None:
    """Each stage's end states over the whole tree, unless they are too many to solve cheaply."""
    graph, size = future.graph, future.graph.problem.states.size
    counts = [len(values) for values in graph.lattice.realisations]
    if not _has_few_paths(graph):
        return None
    decisions, states = Decisions(future, graph.problem, graph), [graph.problem.initial[None]]
    for t in graph.stages:
        if len(ends := states[-1]):
            chosen = np.tile(np.arange(counts[t]), len(ends))
            solved = decisions.at_realisations(t, ends.repeat(counts[t], axis=0), chosen)
            ends = np.unique(solved.columns[solved.statuses == OPTIMAL, :size], axis=0)
        states.append(ends)
    return states[1:]


def _has_few_paths(graph: PolicyGraph) -> bool:
    paths = math.prod(len(values) for values in graph.lattice.realisations)
    return graph.bracket is None and paths <= _cheap_solves(graph)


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
    return CHEAP if small else CHEAP_OUTSIDE


def _crosses(upper: float, lower: float, scale: float) -> bool:
    return upper < lower - ROUNDING * (abs(lower) + 0.01 * scale)


def _crossing(upper: float, lower: float) -> SolverError:
    return SolverError(
        f"The bounds cross: {upper:.12g} from above, {lower:.12g} from below. The problem is too "
        "badly scaled to solve reliably, a risk is not convex, or a cut of your own is not valid. "
        "Train with solver='highs' to rule out the first."
    )


class UpperBounds:
    """A run's upper bounds: a whole sweep, whenever its limits ask for one."""

    def __init__(self, future: ValueFunction, workers: Workers | None) -> None:
        self._future, self._workers = future, workers
        self._sweep: Sweep | None = None

    def update(self, history: History, limits: Limits) -> UpperBound | None:
        """A new bound after an iteration, unless none is wanted or the run's time ends first."""
        if limits.wants_upper_bound(history):
            with suppress(Abandoned):
                return self._swept(history, limits).bound
        return None

    def _swept(self, history: History, limits: Limits) -> Sweep:
        stop = limits.clock.is_up
        self._sweep = upper_bound(self._future, history.lower[-1], stop, self._workers)
        return self._sweep

    def confirmed(self, future: ValueFunction, history: History) -> Confirmed | None:
        """What a policy keeps of the inner approximation: nothing, unless the bounds have met."""
        sweep, lower = self._sweep, history.lower[-1]
        if sweep is None or not history.current_bound or sweep.bound != history.bound:
            sweep = None
            if future.graph.bracket is None and (history.gap <= CLOSED or is_cheap(future)):
                # Bounds that cross are an error for whoever asks for them, not for the policy.
                with suppress(SolverError):
                    sweep = upper_bound(future, lower)
        if sweep is None or not sweep.points:
            return None
        if relative_gap(lower, sweep.bound.value, history.objective_scale) > CLOSED:
            return None
        states, costs = zip(*sweep.points, strict=True)
        return Confirmed(states, costs, max(sweep.bound.value - lower, 0.0))

    def forget(self) -> None:
        """Drops what it keeps between iterations, because the model has become stricter."""

    def snapshot(self) -> dict[str, Any]:
        return {}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Takes up a `snapshot` when a run is resumed."""


class RunningUpperBounds(UpperBounds):
    """A bound in every iteration, from an inner approximation that a forward pass adds points to.

    Attributes:
        inner: That approximation, once the first sweep has made it.
        gap: The latest upper bound less the lower one.
    """

    inner: InnerApproximation | None = None
    gap, _swept_at = math.inf, 0

    def update(self, history: History, limits: Limits) -> UpperBound | None:
        done, lower, scale = len(history.lower), history.lower[-1], history.objective_scale
        bound = None
        if self.inner is not None and done < REFRESH * self._swept_at and self.inner.keep_up():
            bound = self.inner.bound()
        # A run ends on a whole sweep, which can certify its bound and confirm its decisions.
        enough = max(limits.gap or 0.0, CLOSED * (self.gap > CLOSED * abs(lower)))
        if (
            bound is None
            or _crosses(bound.value, lower, scale)
            or (enough and relative_gap(lower, bound.value, scale) <= enough)
        ):
            try:
                (bound, self.inner, _), self._swept_at = self._swept(history, limits), done
            except Abandoned:
                return None
        elif self.gap == math.inf and not bound.certified:
            # The last sweep met a dead end, which a guessed slope would hide.
            return UpperBound(math.inf, True)
        elif not bound.certified and _has_few_paths(self._future.graph) and is_cheap(self._future):
            # Here a sweep needs no guess. So the guess steers the search, and is not reported.
            self.gap = max(bound.value - lower, 0.0)
            return None
        self.gap = max(bound.value - lower, 0.0)
        return UpperBound(lower + self.gap, bound.certified)

    def forget(self) -> None:
        self.inner = None

    def snapshot(self) -> dict[str, Any]:
        envelopes = self.inner and self.inner.snapshot()
        return {"envelopes": envelopes, "swept_at": self._swept_at, "gap": self.gap}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._swept_at, self.gap = snapshot["swept_at"], snapshot["gap"]
        if saved := snapshot["envelopes"]:
            self.inner = InnerApproximation.restore(self._future, saved, self._workers)


def in_own_sense(maximizes: bool, outer: float, inner: float) -> tuple[float, float]:
    """Bounds on the least cost as (lower, upper) bounds on the problem's own objective."""
    return (0.0 - inner, 0.0 - outer) if maximizes else (outer, inner)


class Bounds:
    """Deterministic bounds on the optimum of the trained model, with `lower <= upper`.

    They are no forecast of the cost on held-out data. The outer bound comes from the cuts. The
    inner one (`upper` when minimising, `lower` when maximising) is computed on first use unless
    training needed it, which can take a few times as long as the training did.
    """

    def __init__(self, future: ValueFunction, outer: float, inner: UpperBound | None) -> None:
        self._future, self._outer, self._inner = future, outer, inner
        self._maximizes = future.graph.problem.maximizes

    @property
    def lower(self) -> float:
        """The optimum is at least this."""
        return self._both()[0] if self._maximizes else self._outer

    @property
    def upper(self) -> float:
        """The optimum is at most this."""
        return 0.0 - self._outer if self._maximizes else self._both()[1]

    @property
    def gap(self) -> float:
        """(upper - lower) / max(|lower|, |upper|)."""
        return relative_gap(*self._both(), self._future.graph.objective_scale)

    @property
    def certified(self) -> bool:
        """Whether the inner bound rests on no guessed constant, and holds for the whole model.

        It does not where outcomes were thinned, or only some extreme points were found.
        """
        return self._computed().certified and self._restriction is None

    @property
    def _restriction(self) -> str | None:
        return self._future.graph.restriction

    def statistical(self, *, paths: int = 1000, seed: int = 0) -> StatisticalBound:
        """The policy's `mean` total on paths of the trained model, with an interval.

        It stands in for the inner bound where the state has too many entries for that to be of use.
        """
        graph = self._future.graph
        if graph.bracket or graph.ambiguity or not isinstance(graph.risk, Expectation):
            raise ValueError(
                "A statistical bound needs a finite distribution and no risk, since a mean bounds "
                "no worst case. Use the inner bound, or sddpgym.evaluate for the policy's mean."
            )
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        chances = rng.random((graph.problem.horizon, whole_number(paths, "paths", least=2)))
        costs = formulation_of(graph).simulate(self._future, chances)
        return StatisticalBound.of(graph.problem.sign * costs)

    def _both(self) -> tuple[float, float]:
        return in_own_sense(self._maximizes, self._outer, self._computed().value)

    def _computed(self) -> UpperBound:
        if self._inner is None:
            self._inner = upper_bound(self._future, self._outer).bound
        return self._inner

    def __repr__(self) -> str:
        if self._inner is None:
            known, other = ("upper", "lower") if self._maximizes else ("lower", "upper")
            return f"Bounds({known}={getattr(self, known):.8g}, {other} not yet computed)"
        scope = f", on {self._restriction}" if self._restriction else ""
        return (
            f"Bounds(lower={self.lower:.8g}, upper={self.upper:.8g}, gap={self.gap:.3%}, "
            f"certified={self.certified}{scope})"
        )
