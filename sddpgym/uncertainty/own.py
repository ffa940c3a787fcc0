"""A user's own model of the uncertainty, as transition weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sddpgym.model import Floats, as_finite
from sddpgym.uncertainty.chains import MarkovChain
from sddpgym.uncertainty.lattice import Lattice


@dataclass(frozen=True)
class OwnTransitions:
    """The chain that an `UncertaintyModel` fitted, and the model that weighs new observations."""

    lattice: Lattice
    model: Any

    @cached_property
    def _chain(self) -> MarkovChain:
        return MarkovChain(self.lattice.realisations, self.lattice.weights)

    def follow(self, t: int, observed: Floats, memory: Floats | None) -> tuple[Floats, None]:
        name, count = f"{type(self.model).__name__}.follow", len(self._chain.values[t + 1])
        rows = [self.model.follow(self._chain, t, row.copy()) for row in observed]
        weights = as_finite(rows, f"The probabilities from {name}")
        fits = weights.shape == (len(observed), count) and (weights >= 0).all()
        if not (fits and np.allclose(weights.sum(axis=1), 1.0, rtol=0, atol=1e-6)):
            raise ValueError(
                f"At stage {t}, {name} must return {count} probabilities that sum to 1, one for "
                f"each row of chain.values[{t + 1}], but it returned {rows[0]!r:.200}."
            )
        return weights / weights.sum(axis=1, keepdims=True), None

    def probe(self) -> tuple[Floats, ...]:
        """Its weights after each stage's first and mean value, by which it can be recognised."""
        stages = enumerate(self.lattice.realisations[:-1])
        return tuple(self.follow(t, np.array([v[0], v.mean(axis=0)]), None)[0] for t, v in stages)
