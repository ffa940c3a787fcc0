"""Point forecasts of the later stages' uncertain values, from this stage's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice

import numpy as np

from sddpgym.model import Floats
from sddpgym.uncertainty.lattice import KnownTransitions
from sddpgym.uncertainty.regression import Regression


@dataclass(frozen=True)
class LatticeForecast:
    """The conditional means under a finite distribution."""

    transitions: KnownTransitions

    @cached_property
    def means(self) -> Floats:
        """Each stage's mean before anything is observed, (T, p)."""
        return np.array(list(islice(self._means_from(0, 0), len(self.transitions.lattice.nodes))))

    def ahead(
        self, t: int, observed: Floats, count: int, memory: Floats | None = None
    ) -> tuple[Floats, None]:
        """The `count` stages after t, (B, count, p), for each row of `observed`, and no memory."""
        means = np.empty((len(observed), count, observed.shape[1]))
        nodes = self.transitions.node_of(t, observed)
        for node in np.unique(nodes).tolist() if count else ():
            means[nodes == node] = list(islice(self._means_from(t + 1, node), count))
        return means, None

    def _means_from(self, first: int, node: int) -> Iterator[Floats]:
        lattice = self.transitions.lattice
        stages = islice(cycle(lattice.realisations), first, None)
        return map(np.matmul, lattice.marginals(first, node), stages)


Forecast = LatticeForecast | Regression
