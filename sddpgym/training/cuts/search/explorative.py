"""Trial states that are furthest from those where the cuts are known to be good (Lan 2022)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.model.distances import distances
from sddpgym.training.cuts.search.base import Search
from sddpgym.training.cuts.stages.base import Trial
from sddpgym.training.cuts.stages.lattice import LatticeStages

# The first reach, in units of each entry's typical size.
FIRST_REACH = 0.25
# Stands for the distance to no point at all, or to one in another context.
FAR = 1e6


class Explorative(Search):
    """Explorative dual dynamic programming.

    A trial state is saturated once all its children end within a reach of saturated states; those
    of the last stage with cuts are at once. When the root is saturated the reach is halved.
    """

    _stages: LatticeStages

    def __init__(self, stages: LatticeStages, rng: np.random.Generator) -> None:
        super().__init__(stages, rng)
        self._scale = 1 / stages.cuts.model.sizes.states
        self._reach = FIRST_REACH
        self.forget()

    def forget(self) -> None:
        self._saturated = [
            np.empty((0, len(self._scale) + 1)) for _ in range(self._stages.horizon - 1)
        ]

    def trials(self) -> Iterator[Trial]:
        stages, contexts = self._stages, self._stages.cuts.model.lattice.nodes
        path, furthest = [stages.root()], []
        for t in range(stages.horizon - 1):
            ends = stages.expand(path[-1])[1]
            apart = self._from_saturated(t, ends, contexts[t])
            apart[stages.cuts.model.lattice.weights[t][path[-1].contexts[0]] == 0] = -1.0
            node = self._rng.choice(np.flatnonzero(apart == apart.max()), 1)
            path.append(Trial(t, ends[node], contexts[t][node]))
            furthest.append(apart.max())
        for trial, child in zip(path[:0:-1], [0.0, *furthest[:0:-1]], strict=False):
            yield trial
            if child <= self._reach:
                point = self._located(trial.states, trial.contexts)
                self._saturated[trial.t] = np.vstack([self._saturated[trial.t], point])
        if furthest and furthest[0] <= self._reach:
            self._reach /= 2
            self.forget()

    def _from_saturated(self, t: int, states: Floats, contexts: Ints) -> Floats:
        apart = distances(self._located(states, contexts), self._saturated[t])
        return apart.min(axis=1, initial=FAR)

    def _located(self, states: Floats, contexts: Ints) -> Floats:
        return np.column_stack([states * self._scale, FAR * contexts])

    def snapshot(self) -> dict[str, Any]:
        return {**super().snapshot(), "saturated": self._saturated, "reach": self._reach}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._saturated, self._reach = snapshot["saturated"], snapshot["reach"]
