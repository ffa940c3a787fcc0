"""The record of a cut trainer's bounds, and the limits that end its run."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sddpgym import budget
from sddpgym.budget import Clock
from sddpgym.model import number, whole_number
from sddpgym.value.bounds import relative_gap
from sddpgym.value.points import UpperBound

# With no limit given, a run ends when its bound has stalled, or at the latest after this long.
STALL_ITERATIONS, STALL_SHARE, MOST_ITERATIONS = 100, 1e-3, 2000
# With a gap as its only limit, a run may be given up from this iteration on.
PATIENCE = 500


@dataclass
class Record:
    """Both bounds on the least cost after each iteration."""

    money: float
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

    def forget_upper(self) -> None:
        """Drops the upper bounds so far, which were on a model that was too lenient."""
        self.bound, self.upper = None, [np.inf] * len(self.upper)

    @property
    def gap(self) -> float:
        if self.bound is None:
            return np.inf
        return relative_gap(self.lower[-1], self.bound.value, self.money)

    @property
    def is_stuck(self) -> bool:
        """Whether the later half of the run has neither raised the bound nor narrowed the gap."""
        half = len(self.lower) // 2 - 1
        before, now = (self.upper[k] - self.lower[k] for k in (half, -1))
        rise = relative_gap(self.lower[half], self.lower[-1], self.money)
        return rise <= STALL_SHARE and now >= (1 - STALL_SHARE) * before

    @property
    def current_bound(self) -> UpperBound | None:
        """The upper bound, unless iterations since then could give a better one."""
        return self.bound if self.bound_iteration == len(self.lower) else None


class Limits:
    """Ends a run at the first limit met."""

    def __init__(self, clock: Clock, iterations: int | None, gap: float | None) -> None:
        self.clock = clock
        self.iterations = None if iterations is None else whole_number(iterations, "iterations")
        self.gap = None if gap is None else number(gap, "gap", positive=True)
        self._room = np.inf

    def fit_in_memory(self, each: float) -> None:
        """Refuses a run whose iterations, of so many bytes `each`, are bound to run out of it.

        One that may end sooner is ended when memory does.
        """
        if self.iterations is not None and self.clock.seconds is None and self.gap is None:
            what = f"The cuts of {self.iterations:,} iterations"
            budget.require(self.iterations * each, what, "Ask for fewer, or train on fewer paths.")
        self._room = budget.available() / each

    def warning(self, record: Record) -> str | None:
        if record.stopped_by == "stall" and self.gap is not None:
            return (
                f"The gap stalled at {record.gap:.3g}, short of {self.gap:.3g}, so training ended "
                f"after {len(record.lower):,} iterations. Leave out any cuts= or tolerance= that "
                "holds it open, try search='gap', or give iterations= or seconds= to go on."
            )
        if (
            record.stopped_by == "iterations"
            and self.iterations is None
            and self._has_stalled(record)
        ):
            return (
                f"Training ended after {len(record.lower):,} iterations with a bound that had "
                "stopped moving, but on rare branches its policy still costs more than its cuts "
                "say. Try search='gap', or give iterations= or seconds= to go on."
            )
        if record.stopped_by != "memory":
            return None
        return f"Training ended after {len(record.lower):,} iterations: no more cuts fit in memory."

    def wants_upper_bound(self, record: Record) -> bool:
        """A sweep costs more than all iterations before it, so they are spaced geometrically."""
        if self.gap is None:
            return False
        growth = 1.25 if record.gap < 1.5 * self.gap else 2.0
        done = len(record.lower)
        return done >= max(4, growth * record.bound_iteration) or (
            record.gap <= self.gap and done > record.bound_iteration
        )

    def reason_to_stop(
        self, record: Record, allows_stop: Callable[[Record, float], bool] = lambda *_: True
    ) -> str | None:
        """A run ends of itself only if `allows_stop` finds the policy near enough to its bound."""
        done, alone = len(record.lower), self.clock.seconds is None and self.iterations is None
        if self.gap is not None and record.current_bound and record.gap <= self.gap:
            if allows_stop(record, self.gap):
                return "gap"
        elif alone and self._has_stalled(record) and allows_stop(record, self.gap or STALL_SHARE):
            return "stall"
        if self.iterations is not None and done >= self.iterations:
            return "iterations"
        if done >= self._room:
            return "memory"
        if alone and self.gap is None and done >= MOST_ITERATIONS:
            return "iterations"
        return self.clock.reason_to_stop()

    def _has_stalled(self, record: Record) -> bool:
        done = len(record.lower)
        if self.gap is not None:
            return done >= PATIENCE and record.current_bound is not None and record.is_stuck
        if done <= STALL_ITERATIONS:
            return False
        before, now = record.lower[-1 - STALL_ITERATIONS], record.lower[-1]
        return relative_gap(before, now, record.money) <= STALL_SHARE
