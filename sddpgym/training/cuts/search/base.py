"""What the training loop asks of a rule for trial states."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from sddpgym.training.cuts.stages.base import Stages, Trial
from sddpgym.training.cuts.stopping import Limits, Record
from sddpgym.value.bounds import Sweep, upper_bound
from sddpgym.value.points import UpperBound


class Search(ABC):
    """Chooses where cuts are made, and keeps whatever it needs for that.

    Attributes:
        sweep: The latest that it made for an upper bound.
    """

    def __init__(self, stages: Stages, rng: np.random.Generator) -> None:
        self._stages, self._rng = stages, rng
        self.sweep: Sweep | None = None

    @abstractmethod
    def trials(self) -> Iterator[Trial]:
        """One iteration's trials. Each has its cuts made before the next is asked for."""

    def upper_bound(self, record: Record, limits: Limits) -> UpperBound | None:
        """A new upper bound after an iteration, if one is wanted. It may raise `Abandoned`."""
        if not limits.wants_upper_bound(record):
            return None
        stages = self._stages
        self.sweep = upper_bound(
            stages.cuts, record.lower[-1], limits.clock.is_up, stages.effort.workers
        )
        return self.sweep.bound

    def forget(self) -> None:  # noqa: B027
        """Drops what it has learnt, because the model has changed."""

    def snapshot(self) -> dict[str, Any]:
        """All that later iterations depend on, as plain data."""
        # The generator's 128-bit numbers are more than every reader of JSON keeps.
        state = self._rng.bit_generator.state
        return {"rng": {**state, "state": {name: str(n) for name, n in state["state"].items()}}}

    def restore(self, snapshot: dict[str, Any]) -> None:
        numbers = {name: int(n) for name, n in snapshot["rng"]["state"].items()}
        self._rng.bit_generator.state = {**snapshot["rng"], "state": numbers}
