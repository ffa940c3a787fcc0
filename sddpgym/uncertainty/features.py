"""Choosing a kernel's features on the training paths."""

from __future__ import annotations

import numpy as np

from sddpgym.model import Problem
from sddpgym.uncertainty.analogues import ForecastTransitions
from sddpgym.uncertainty.fitting import fit_regression
from sddpgym.uncertainty.kernel import (
    FeatureChoice,
    KernelTransitions,
    best_bandwidth,
    fit_features,
    require_room,
    typical_neighbours,
)
from sddpgym.uncertainty.roles import Roles
from sddpgym.uncertainty.sources import Trajectories

# Features are compared on an even selection of at most this many paths.
MOST_PATHS = 150
# The forecast has been tested for noise already, so the others must leave this much less error.
BETTER = 0.02


def fit_kernel(
    paths: Trajectories, problem: Problem, features: FeatureChoice, bandwidth: float | None
) -> tuple[KernelTransitions | ForecastTransitions, FeatureChoice]:
    """The transitions, and the features that they use.

    For `"auto"` those are the ones with which the other paths best predict each path's next
    pressing values. A bandwidth means something only for given features, so it implies the
    standard ones.
    """
    require_room(paths)
    roles = Roles.of(problem)
    follows = roles.follows(paths)
    if features == "auto" and (bandwidth is not None or not problem.followed):
        features = "standard"
    if features not in ("auto", "forecast"):
        return KernelTransitions.fit(paths, features, bandwidth, None, follows), features

    fit = fit_regression(paths, roles, lags=1)
    learnt = ForecastTransitions.fit(
        paths.values, fit.regression, roles.pressing, bandwidth, None, follows
    )
    # The others measure a drifting level too, and would find no neighbours once it has moved on.
    if features == "forecast" or fit.drifting:
        return learnt, "forecast"
    stages, stride = paths.values.swapaxes(0, 1), -(-len(paths) // MOST_PATHS)
    located = {"forecast": learnt.located} | {
        name: tuple(fit_features(name, stage)(stage) for stage in stages[: len(problem.followed)])
        for name in ("standard", "pca")
    }
    targets = list(np.compress(roles.pressing, stages, axis=2))
    found = {name: best_bandwidth(each, targets, follows, stride) for name, each in located.items()}
    best = min(found, key=lambda name: found[name][1] * (1 - BETTER * (name == "forecast")))
    if best == "forecast":
        return learnt, best
    return KernelTransitions.fit(paths, best, None, roles.pressing, follows), best


def kernel_settings(kernel: KernelTransitions | ForecastTransitions) -> dict[str, float]:
    return {"bandwidth": kernel.bandwidth, "neighbours": typical_neighbours(kernel.lattice)}
