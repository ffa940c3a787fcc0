"""A run's bounds after each iteration, and the limits that end it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sddpgym import budget
from sddpgym.budget import Clock
from sddpgym.model import number, whole_number
from sddpgym.sddp.value_function import ValueFunction


class Stall(NamedTuple):
    """With no limit given, a run ends once so many iterations moved its bound by under a share."""

    iterations: int
    share: float


STALL, MOST_ITERATIONS = Stall(100, 1e-3), 2000
# A cycle's bound sums the errors of all cycles to come, and so takes longer to settle.
# With commitments little is carried from stage to stage, and the usual rule will do.
IN_A_CYCLE, MOST_IN_A_CYCLE = Stall(500, 1e-3), 10_000
# Where the worst case is searched for, an iteration costs several of SDDP's. With commitments the
# search leaves more out than further cuts could add.
SEARCHED, SEARCHED_TWO_STAGES = Stall(100, 3e-3), Stall(10, 5e-3)
# With a gap as its only limit, a run may be given up from this iteration on.
PATIENCE = 500
# The bounds have met if they are this near, relative to their size.
CLOSED = 1e-4
# As shares of a typical cost: bounds that count as 0, and the least that a gap is relative to.
ZERO, FLOOR = 1e-9, 1e-6
# Pools grow by half at a time.
SPARE = 1.5


def relative_gap(lower: float, upper: float, scale: float) -> float:
    """(upper - lower) / max(|lower|, |upper|), with a floor for bounds that are both near 0."""
    if math.inf in (upper, -lower):
        return math.inf
    size = max(abs(lower), abs(upper))
    return 0.0 if size <= ZERO * scale else (upper - lower) / max(size, FLOOR * scale)


@dataclass(frozen=True)
class UpperBound:
    """A bound on the least cost, which is `certified` if no guessed constant entered it."""

    value: float
    certified: bool


@dataclass
class History:
    """Both bounds on the least cost after each iteration."""

    objective_scale: float
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    bound: UpperBound | None = None
    """The latest upper bound."""
    bound_iteration: int = 0
    stopped_by: str | None = None

    def add(self, lower: float, seconds: float) -> None:
        # Cuts only ever raise the bound; rounding alone could lower it.
        self.lower.append(max(lower, self.lower[-1]) if self.lower else lower)
        if self.bound is not None and self.bound.value < lower and not self.bound.certified:
            self.bound = None
        self.upper.append(np.inf if self.bound is None else self.bound.value)
        self.seconds.append(seconds)

    def add_upper(self, bound: UpperBound, seconds: float) -> None:
        self.bound, self.bound_iteration = bound, len(self.lower)
        self.upper[-1], self.seconds[-1] = bound.value, seconds

    def forget(self) -> None:
        """Drops the upper bounds so far, which were on a model that was too lenient."""
        self.bound, self.upper = None, [np.inf] * len(self.upper)

    @property
    def gap(self) -> float:
        if self.bound is None:
            return np.inf
        return relative_gap(self.lower[-1], self.bound.value, self.objective_scale)

    @property
    def is_stuck(self) -> bool:
        """Whether the later half of the run has neither raised the bound nor narrowed the gap."""
        half = len(self.lower) // 2 - 1
        before, now = (self.upper[k] - self.lower[k] for k in (half, -1))
        rise = relative_gap(self.lower[half], self.lower[-1], self.objective_scale)
        return rise <= STALL.share and now >= (1 - STALL.share) * before

    @property
    def current_bound(self) -> UpperBound | None:
        """The upper bound, unless iterations since then could give a better one."""
        return self.bound if self.bound_iteration == len(self.lower) else None


class Limits:
    """Ends a run at the first limit met.

    Attributes:
        rule: The user's stopping rule, which is asked after every iteration.
    """

    def __init__(self, clock: Clock, iterations: int | None, gap: float | None) -> None:
        self.clock = clock
        self.iterations = None if iterations is None else whole_number(iterations, "iterations")
        self.gap = None if gap is None else number(gap, "gap", positive=True)
        self.rule: Callable[[], object] = lambda: False
        self._room, self._stall, self._most = np.inf, STALL, MOST_ITERATIONS

    def check(self, future: ValueFunction, passes: int) -> None:
        """Refuses limits that cannot be met. A run that may end sooner ends when memory does."""
        if self.gap is not None and not future.graph.has_upper_bound:
            raise ValueError(
                "A distribution with no bounds has no upper bound on its cost, and so no gap. "
                "Truncate it, or limit the run by iterations or seconds."
            )
        if future.graph.problem.cyclic and not future.graph.problem.needs_two_stages:
            self._stall, self._most = IN_A_CYCLE, MOST_IN_A_CYCLE
        if future.graph.ambiguity is not None:
            self._stall = SEARCHED_TWO_STAGES if future.graph.problem.needs_two_stages else SEARCHED
        planes = sum(len(p.planes) * p.planes.shape[1] for p in (*future.cuts, *future.multicuts))
        # The bytes that an iteration takes. Each trial state is an array of its own.
        each = passes * (8 * SPARE * planes + 200 * len(future.cuts)) + 200
        if self.iterations is not None and self.clock.seconds is None and self.gap is None:
            what = f"The cuts of {self.iterations:,} iterations"
            budget.require(self.iterations * each, what, "Ask for fewer, or train on fewer paths.")
        self._room = budget.available() / each

    def warning(self, history: History) -> str | None:
        if history.stopped_by == "stall" and self.gap is not None:
            return (
                f"The gap stalled at {history.gap:.3g}, short of {self.gap:.3g}, so training ended "
                f"after {len(history.lower):,} iterations. Leave out any cuts= or tolerance= that "
                "holds it open, try search='gap', or give iterations= or seconds= to go on."
            )
        if (
            history.stopped_by == "iterations"
            and self.iterations is None
            and self._has_stalled(history)
        ):
            return (
                f"Training ended after {len(history.lower):,} iterations with a bound that had "
                "stopped moving, but on rare branches its policy still costs more than its cuts "
                "say. Try search='gap', or give iterations= or seconds= to go on."
            )
        if history.stopped_by != "memory":
            return None
        return (
            f"Training ended after {len(history.lower):,} iterations: no more cuts fit in memory."
        )

    def wants_upper_bound(self, history: History) -> bool:
        """A sweep costs more than all iterations before it, so they are spaced geometrically."""
        if self.gap is None:
            return False
        growth = 1.25 if history.gap < 1.5 * self.gap else 2.0
        done = len(history.lower)
        return done >= max(4, growth * history.bound_iteration) or (
            history.gap <= self.gap and done > history.bound_iteration
        )

    def reason_to_stop(
        self, history: History, allows_stop: Callable[[History, float], bool] = lambda *_: True
    ) -> str | None:
        """A run ends of itself only if `allows_stop` finds the policy near enough to its bound."""
        done, alone = len(history.lower), self.clock.seconds is None and self.iterations is None
        share = self.gap or self._stall.share
        if self.rule():
            return "rule"
        if self.gap is not None and history.current_bound and history.gap <= self.gap:
            if allows_stop(history, self.gap):
                return "gap"
        elif alone and self._has_stalled(history) and allows_stop(history, share):
            return "stall"
        if self.iterations is not None and done >= self.iterations:
            return "iterations"
        if done >= self._room:
            return "memory"
        if alone and self.gap is None and done >= self._most:
            return "iterations"
        return self.clock.reason_to_stop()

    def _has_stalled(self, history: History) -> bool:
        done = len(history.lower)
        if self.gap is not None:
            return done >= PATIENCE and history.current_bound is not None and history.is_stuck
        if done <= self._stall.iterations:
            return False
        before, now = history.lower[-1 - self._stall.iterations], history.lower[-1]
        return relative_gap(before, now, history.objective_scale) <= self._stall.share
