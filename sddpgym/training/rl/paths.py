"""The paths that a network learns on, and those that it is validated on."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv, as_episodes
from sddpgym.model import Floats, Problem
from sddpgym.uncertainty import Independent, MarkovChain, Trajectories
from sddpgym.uncertainty.fitting import fit_regression
from sddpgym.uncertainty.kernel import KernelTransitions
from sddpgym.uncertainty.regression import Regression
from sddpgym.uncertainty.residuals import Residuals
from sddpgym.uncertainty.roles import Roles

Draw = Callable[[np.random.Generator, int], Floats]
Runs = Callable[[np.random.Generator, int, int], Floats]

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
        problem = env.problem

        def episodes(runs: Runs) -> Draw:
            if problem.cyclic:
                return lambda rng, count: as_episodes(runs(rng, count, env.cycles + 1))
            return lambda rng, count: runs(rng, count, 1)[:, 0]

        if (source := env.source.observed) is None:
            # A cycle is validated in one unbroken run, which cannot be played as a batch.
            shape = (
                (1, MOST_VALIDATION_PATHS // 4) if problem.cyclic else (MOST_VALIDATION_PATHS, 1)
            )
            validation = np.concatenate(env.draw_runs(rng, *shape))
            settings = {
                "resample": False,
                "paths": f"fresh paths from the {type(env.source).__name__} source",
                "validation_paths": len(validation),
            }
            return cls(episodes(env.draw_runs), validation, settings)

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
        runs: Runs = learning.draw_runs
        if resample == "independent":
            runs = Independent(learning.by_stage()).draw_runs
        elif resample == "forecast":
            runs = _forecast_runs(problem, learning)
        elif resample == "kernel":
            follows = Roles.of(problem).follows(learning)
            kernel = KernelTransitions.fit(learning, "standard", None, None, follows)
            values, weights = kernel.lattice.realisations, kernel.lattice.weights
            wrap = weights[-1] if problem.cyclic else None
            runs = MarkovChain(values, weights[: len(values)], wrap=wrap).draw_runs
            settings["bandwidth"] = kernel.bandwidth
        return cls(episodes(runs), validation, settings)


def _forecast_runs(problem: Problem, paths: Trajectories) -> Runs:
    roles = Roles.of(problem)
    regression = fit_regression(paths, roles, None).regression
    bounds = np.array([[stage.uncertain_lower, stage.uncertain_upper] for stage in problem.stages])
    residuals = Residuals.of(regression, paths.values, bounds[:, 0], roles.follows(paths))[0]
    return partial(_simulated, regression, residuals, bounds)


def _simulated(
    regression: Regression,
    residuals: Residuals,
    bounds: Floats,
    rng: np.random.Generator,
    count: int,
    cycles: int,
) -> Floats:
    """Each stage's values are the forecast, with the residual of a random path."""
    horizon, paths, width = residuals.values.shape
    chosen, memory = rng.integers(paths, size=(cycles * horizon, count, 1)), None
    stages = [residuals.values[0, chosen[0, :, 0]]]
    for k in range(1, len(chosen)):
        forecasts, memory = regression.ahead((k - 1) % horizon, stages[-1], 1, memory)
        outcomes = residuals.outcomes(k % horizon, forecasts[:, 0], chosen[k])
        stages.append(outcomes[:, 0].clip(*bounds[k % horizon]))
    return np.stack(stages, axis=1).reshape(count, cycles, horizon, width)
