"""When the upper bound is computed, and the bounds that a user sees."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from sddpgym.model import whole_number
from sddpgym.risk import Expectation
from sddpgym.sddp.formulations import formulation_of
from sddpgym.sddp.stopping import CLOSED, History, Limits, UpperBound, relative_gap
from sddpgym.sddp.upper.certify import crosses, has_few_paths, is_cheap, upper_bound
from sddpgym.sddp.upper.dual import DualBound, dual_bound
from sddpgym.sddp.upper.inner import Abandoned, InnerApproximation, Sweep
from sddpgym.sddp.upper.sampled import StatisticalBound, stages_to_simulate
from sddpgym.sddp.value_function import Confirmed, ValueFunction
from sddpgym.solver import SolverError, Workers

# A point's upper value goes stale as later envelopes fall, so all are solved again each time the
# iterations have grown by this factor.
REFRESH = 1.5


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
            or crosses(bound.value, lower, scale)
            or (enough and relative_gap(lower, bound.value, scale) <= enough)
        ):
            try:
                (bound, self.inner, _), self._swept_at = self._swept(history, limits), done
            except Abandoned:
                return None
        elif self.gap == math.inf and not bound.certified:
            # The last sweep met a dead end, which a guessed slope would hide.
            return UpperBound(math.inf, True)
        elif not bound.certified and has_few_paths(self._future.graph) and is_cheap(self._future):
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

    def dual(
        self, *, iterations: int | None = None, seconds: float | None = None, seed: int = 0
    ) -> DualBound:
        """An inner bound by dual SDDP, which chooses its own states. The policy stays as it is.

        It runs until the first limit is met, or for 100 iterations without one. It ends early if
        it meets the outer bound, and on Ctrl-C with the bound so far.

        Raises:
            ValueError: The model has integer decisions, commitments, a cycle, a continuous
                distribution, a first risk, or an ambiguity set with too many extreme points.
        """
        graph = self._future.graph
        if graph.problem.cyclic or graph.first_risk:
            what = "a cyclic problem" if graph.problem.cyclic else "a risk on the first observation"
            raise ValueError(f"The dual bound does not apply to {what}. Use the inner bound.")
        if iterations is not None:
            iterations = whole_number(iterations, "iterations")
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        return dual_bound(self._future, self._outer, iterations, seconds, rng)

    def statistical(self, *, paths: int = 1000, seed: int = 0) -> StatisticalBound:
        """The policy's `mean` total on paths of the trained model, with an interval.

        It stands in for the inner bound where the state has too many entries for that to be of use.
        """
        graph = self._future.graph
        risky = graph.first_risk or not isinstance(graph.risk, Expectation)
        if graph.bracket or graph.ambiguity or risky:
            raise ValueError(
                "A statistical bound needs a finite distribution and no risk, since a mean bounds "
                "no worst case. Use the inner bound, or sddpgym.evaluate for the policy's mean."
            )
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        chances = rng.random(
            (stages_to_simulate(graph.problem), whole_number(paths, "paths", least=2))
        )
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
