"""The paths that a network learns on, and those that it is validated on."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, Problem
from sddpgym.uncertainty import Independent, MarkovChain, Trajectories
from sddpgym.uncertainty.fitting import fit_regression
from sddpgym.uncertainty.kernel import KernelTransitions
from sddpgym.uncertainty.regression import Regression
from sddpgym.uncertainty.residuals import Residuals
from sddpgym.uncertainty.roles import Roles

Draw = Callable[[np.random.Generator, int], Floats]

# These words are part of a checkpoint's identity.
RESAMPLED: dict[Any, str] = {
    "independent": "with independent stages, as for SDDP",
    "kernel": "by kernel weights, as for DD-SDDP",
    "forecast": "from a forecast and its residuals, as for AR-SDDP",
}
MOST_VALIDATION_PATHS = 200


@dataclass(frozen=True)
class Paths:
    """A stream of paths to learn on, and fixed ones to validate on."""

    draw: Draw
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
        if resample == "forecast":
            return cls(_forecast_draws(env.problem, learning), validation, settings)
        kernel = KernelTransitions.fit(learning, "standard", None)
        chain = MarkovChain(kernel.lattice.realisations, kernel.lattice.weights)
        return cls(chain.draw, validation, settings | {"bandwidth": kernel.bandwidth})


def _forecast_draws(problem: Problem, paths: Trajectories) -> Draw:
    fit = fit_regression(paths, Roles.of(problem), None)
    bounds = np.array([[stage.uncertain_lower, stage.uncertain_upper] for stage in problem.stages])
    residuals = Residuals.of(fit.regression, paths.values, bounds[:, 0])[0]
    return partial(_simulated, fit.regression, residuals, bounds)


def _simulated(
    regression: Regression,
    residuals: Residuals,
    bounds: Floats,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Each stage's values are the forecast, with the residual of a random path."""
    chosen, memory = rng.integers(residuals.values.shape[1], size=(len(bounds), count, 1)), None
    stages = [residuals.values[0, chosen[0, :, 0]]]
    for t in range(1, len(bounds)):
        forecasts, memory = regression.ahead(t - 1, stages[-1], 1, memory)
        stages.append(residuals.outcomes(t, forecasts[:, 0], chosen[t])[:, 0].clip(*bounds[t]))
    return np.stack(stages, axis=1)
