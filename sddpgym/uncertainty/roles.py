"""What a problem does with each of its uncertain values, which decides how they are forecast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddpgym.model import ONE, Flags, Floats, Ints, Problem
from sddpgym.uncertainty.sources import Trajectories

# A level drifts if its rank correlation from one path to the next is at least this.
DRIFT, LEAST_PATHS = 0.5, 12


@dataclass(frozen=True)
class Roles:
    """A flag for each uncertain value, over all stages but the first, which nobody forecasts.

    Attributes:
        vectors: The columns of each declared vector.
        used: It is in a stage's program. The others are side information.
        added: It is only ever added to a constraint or to the cost, so that the cost-to-go is
            convex in it and the state together.
        pressing: It is used, and the stage before must prepare for it. With commitments, that
            leaves out the values that only the next commitment depends on.
        rising: It is added and has a lower bound, and the cuts will be functions of its forecast.
            With slopes of at least 0, that forecast stays clear of the bound.
    """

    vectors: tuple[Ints, ...]
    used: Flags
    added: Flags
    pressing: Flags
    rising: Flags
    cyclic: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Roles:
        size, width = problem.states.size, problem.uncertain.size
        inputs = size + np.arange(width)
        # What is remembered is used, wherever that is.
        used, multiplies = np.tile(np.isin(np.arange(width), problem.lagged), (2, 1))
        pressing = used & (not problem.committed.any())
        for t in map(problem.after, problem.followed):
            stage = problem.stages[t]
            costs, terms = stage.program.objective, stage.program.constraints
            for each in (costs, terms):
                used |= np.isin(inputs, each.input)
                multiplies |= np.isin(inputs, each.input[each.column != ONE])
            if problem.committed.any():
                if t not in problem.followed:
                    costs = costs[~np.isin(costs.column, np.flatnonzero(problem.committed))]
                else:
                    rows, columns = problem.commitment_part(t)
                    costs = costs[~np.append(columns, False)[costs.column]]
                    terms = terms[~rows[terms.row]]
            pressing |= np.isin(inputs, np.append(costs.input, terms.input))
        vectors = tuple(np.arange(width)[part] for part in problem.uncertain.slices.values())
        added = used & ~multiplies
        bounded = np.isfinite([stage.uncertain_lower for stage in problem.stages]).any(axis=0)
        rising = added & bounded & (not problem.needs_two_stages)
        pressing = pressing if pressing.any() else used
        return cls(vectors, used, added, pressing, rising, problem.cyclic)

    def follows(self, paths: Trajectories) -> Ints | None:
        """In a cycle, the path that each one follows, or -1."""
        return paths.follows() if self.cyclic else None

    def drifting(self, paths: Floats) -> tuple[Ints, ...]:
        """The vectors of costs or coefficients whose level wanders from path to path, (N, T, p).

        Prices do, and may later stand far beyond all that training saw.
        """
        found = []
        for columns in self.vectors if len(paths) >= LEAST_PATHS else ():
            if (self.used & ~self.added)[columns].all() and np.ptp(paths[..., columns], 0).any():
                levels = np.abs(paths[..., columns]).mean(axis=(1, 2))
                ranks = levels.argsort().argsort() - (len(levels) - 1) / 2
                if ranks[1:] @ ranks[:-1] >= DRIFT * ranks @ ranks:
                    found.append(columns)
        return tuple(found)
