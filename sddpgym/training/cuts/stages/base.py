"""What the training loop asks of a model's stages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver import Solver, Workers
from sddpgym.training.cuts.stopping import Record
from sddpgym.uncertainty.lattice import pick
from sddpgym.value.cuts import Cuts


class Trial(NamedTuple):
    """End states of stage t, one for each pass, and the contexts in which they were reached."""

    t: int
    states: Floats
    contexts: Ints


class Branches(NamedTuple):
    """All that follows some states in the next stage, as the deployed policy would decide it."""

    values: Floats  # (S,): the cost from each state on, or NaN at a dead end.
    nodes: Ints  # (S, n)
    weights: Floats  # (S, n): the mean of the nominal and the worst-case ones.
    ends: Floats  # (S, n, d)
    contexts: Ints  # (S, n)


@dataclass(frozen=True)
class Effort:
    """How the solves are done."""

    passes: int = 1
    tolerance: float = 0.0
    workers: Workers | None = None


class Stages(ABC):
    """Takes decisions and makes cuts: the two things that a pass does at a stage."""

    def __init__(self, cuts: Cuts, effort: Effort) -> None:
        self.cuts, self.effort = cuts, effort
        self.horizon = cuts.model.problem.horizon

    def root(self, passes: int = 1) -> Trial:
        """The initial state, as the end of stage -1."""
        initial = self.cuts.model.problem.initial[self.cuts.model.carried]
        return Trial(-1, np.tile(initial, (passes, 1)), np.zeros(passes, dtype=np.int64))

    @abstractmethod
    def advance(self, trial: Trial, chances: Floats) -> Trial:
        """Where the present cuts lead in the next stage, at the outcomes that `chances` draw."""

    @abstractmethod
    def add_cuts(self, trial: Trial) -> None:
        """Solves the next stage from each state, which gives every context a cut there."""

    @abstractmethod
    def lower_bound(self) -> float:
        """The first observation is averaged, whatever the risk."""

    @property
    @abstractmethod
    def solvers(self) -> list[Solver]:
        """All whose remembered bases later solves depend on."""

    def branches(self, trial: Trial) -> Branches | None:
        """Solves every node that follows the trial's states. A continuous law has none."""
        return None

    def width(self, t: int) -> int:
        """The work of solving stage t from one state, in solves by the kernel."""
        return len(self.cuts.model.lattice.realisations[t])

    @property
    def is_paying(self) -> bool:
        """Whether this iteration has relied on a penalty to get out of a dead end."""
        return False

    @property
    def has_paid(self) -> bool:
        """Whether the last one did, at a dead end that the policy is bound to avoid."""
        return False

    def _explore(self, t: int, state: Floats) -> None:
        """Makes a cut at an end state of stage t, after making those that it has to rest on."""
        first = np.zeros(1, dtype=np.int64)
        if t + 2 < self.horizon:
            self._explore(t + 1, self.advance(Trial(t, state[None], first), np.zeros(1)).states[0])
        self.add_cuts(Trial(t, state[None], first))

    def revise(self, record: Record) -> bool:
        """Changes the model after an iteration, if it must. Returns whether upper bounds lapse."""
        return False

    def settings(self) -> dict[str, Any]:
        """What the policy's `settings` should say of what the problem called for."""
        return {}

    def warning(self, record: Record) -> str | None:
        """What a user should know of a run that ends now."""
        return None

    def snapshot(self) -> dict[str, Any]:
        """All that later iterations depend on beside the cuts, as plain data."""
        return {"solvers": [solver.snapshot() for solver in self.solvers]}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for solver, saved in zip(self.solvers, snapshot["solvers"], strict=True):
            solver.restore(saved)


def draw(nominal: Floats, worst: Floats, chances: Floats) -> Ints:
    """An outcome for each row of weights, given a number from [0, 1).

    A risk looks hardest at outcomes that the law makes rare, so they are drawn by the mean of their
    nominal and their worst-case weight.
    """
    return pick(nominal + worst, chances)
