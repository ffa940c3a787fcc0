"""Copies of a policy as it stood at earlier times of its training."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from sddpgym.policies.base import BasePolicy
from sddpgym.policies.network import NetworkPolicy
from sddpgym.sddp.contracts import Progress

# The first copy is due after this share of the budget, or after so many seconds if there is none.
FIRST_SHARE, FIRST_SECONDS = 1 / 64, 1 / 8


def marks(seconds: float | None, end: float = math.inf) -> Iterator[float]:
    """The times before `end`, each twice the last, when a copy is due in a budget of `seconds`."""
    first = FIRST_SHARE * seconds if seconds else FIRST_SECONDS
    doubling = (first * 2**k for k in itertools.count())
    return itertools.takewhile(lambda mark: mark < min(seconds or math.inf, end), doubling)


class Snapshots:
    """As a cut trainer's `stop`, it copies the policy after each mark, and ends no run.

    The trainer's clock stands still meanwhile, so the copies cost the run nothing.
    """

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._due = next(marks(seconds))
        self._copies: list[tuple[float, BasePolicy]] = []

    def __call__(self, progress: Progress) -> None:
        if progress.seconds >= self._due:
            self._copies.append((progress.seconds, progress.policy()))
            later = (mark for mark in marks(self._seconds) if mark > progress.seconds)
            self._due = next(later, math.inf)

    def before(self, policy: Any, end: float) -> list[tuple[float, BasePolicy]]:
        """What `policy`, whose training took `end` seconds, was at each time before that."""
        if not isinstance(policy, NetworkPolicy):
            return [(seconds, copy) for seconds, copy in self._copies if seconds < end]
        passed = marks(self._seconds, end)
        return [(mark, then) for mark in passed if (then := policy._as_of(mark))]
