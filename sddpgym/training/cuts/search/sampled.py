"""Trial states along random and quasi-random paths."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sddpgym.model.arrays import Floats
from sddpgym.training.cuts.search.base import Search
from sddpgym.training.cuts.stages.base import Stages, Trial


def along_paths(stages: Stages, chances: Floats) -> Iterator[Trial]:
    """A forward pass for each column of `chances` (T - 1, passes), from its end backwards."""
    trials = [stages.root(chances.shape[1])]
    for row in chances:
        trials.append(stages.advance(trials[-1], row))
    return reversed(trials[1:])


class Sampled(Search):
    """Paths drawn from the model's own law (Pereira and Pinto 1991)."""

    def trials(self) -> Iterator[Trial]:
        stages = self._stages
        return along_paths(stages, self._rng.random((stages.horizon - 1, stages.effort.passes)))


class QuasiRandom(Search):
    """Paths from a scrambled Sobol sequence, which covers each stage's outcomes more evenly."""

    def __init__(self, stages: Stages, rng: np.random.Generator) -> None:
        from scipy.stats import qmc

        super().__init__(stages, rng)
        scramble = np.random.default_rng(int(rng.integers(2**63)))
        try:
            self._sequence = qmc.Sobol(stages.horizon - 1, rng=scramble)
        except TypeError:  # The name before SciPy 1.15.
            self._sequence = qmc.Sobol(stages.horizon - 1, seed=scramble)

    def trials(self) -> Iterator[Trial]:
        # One at a time, since SciPy warns of a first draw whose size is no power of two.
        points = [self._sequence.random(1)[0] for _ in range(self._stages.effort.passes)]
        return along_paths(self._stages, np.transpose(points))

    def snapshot(self) -> dict[str, Any]:
        return {**super().snapshot(), "drawn": self._sequence.num_generated}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        if snapshot["drawn"]:
            self._sequence.fast_forward(snapshot["drawn"])
