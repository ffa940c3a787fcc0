"""The paths that an agent learns on, and those on which its best network is chosen."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats
from sddpgym.uncertainty import Independent, MarkovChain
from sddpgym.uncertainty.kernel import KernelTransitions

RESAMPLED: dict[Any, str] = {
    "independent": "with independent stages, as for SDDP",
    "kernel": "by kernel weights, as for DD-SDDP",
}
MOST_VALIDATION_PATHS = 200


@dataclass(frozen=True)
class Paths:
    """A stream of paths to learn on, and fixed ones to validate on."""

    draw: Callable[[np.random.Generator, int], Floats]
    validation: Floats
    settings: dict[str, Any]

    @classmethod
    def of(
        cls, env: ProblemEnv, resample: str | bool, share: float, rng: np.random.Generator
    ) -> "Paths":
        """Holds out the latest `share` of observed paths, and fits a model to the others alone."""
        if (source := env.source.observed) is None:
            settings = {
                "resample": False,
                "paths": f"fresh paths from the {type(env.source).__name__} source",
                "validation_paths": MOST_VALIDATION_PATHS,
            }
            return cls(env.draw, env.draw(rng, MOST_VALIDATION_PATHS), settings)

        learning = held_out = source
        # Where the paths are too few to spare one, those that are learnt on also validate.
        with suppress(ValueError):
            learning, held_out = source.split(test=float(share))
        validation = held_out.values[:: math.ceil(len(held_out) / MOST_VALIDATION_PATHS)]
        words = f"{len(learning)} observed paths"
        settings = {
            "paths": f"{words}, resampled {RESAMPLED[resample]}" if resample else words,
            "validation_paths": 0 if held_out is source else len(validation),
        }
        if not resample:
            return cls(learning.draw, validation, settings)
        if resample == "independent":
            return cls(Independent(learning.by_stage()).draw, validation, settings)
        kernel = KernelTransitions.fit(learning, "standard", None)
        chain = MarkovChain(kernel.lattice.realisations, kernel.lattice.weights)
        return cls(chain.draw, validation, settings | {"bandwidth": kernel.bandwidth})
