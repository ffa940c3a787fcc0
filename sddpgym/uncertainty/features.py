"""Choosing a kernel's features on the training paths."""

from __future__ import annotations

import numpy as np

from sddpgym.model import Problem
from sddpgym.model.distances import distances
from sddpgym.uncertainty.analogues import ForecastTransitions
from sddpgym.uncertainty.fitting import fit_regression
from sddpgym.uncertainty.kernel import (
    FeatureChoice,
    KernelTransitions,
    choose_bandwidth,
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
    if features == "auto" and (bandwidth is not None or paths.horizon == 1):
        features = "standard"
    if features not in ("auto", "forecast"):
        return KernelTransitions.fit(paths, features, bandwidth), features

    roles = Roles.of(problem)
    fit = fit_regression(paths, roles, lags=1)
    learnt = ForecastTransitions.fit(paths.values, fit.regression, roles.pressing, bandwidth)
    # The others measure a drifting level too, and would find no neighbours once it has moved on.
    if features == "forecast" or fit.drifting:
        return learnt, "forecast"
    stages, some = paths.values.swapaxes(0, 1), slice(None, None, -(-len(paths) // MOST_PATHS))
    located = {"forecast": learnt.located} | {
        name: tuple(fit_features(name, stage)(stage) for stage in stages[:-1])
        for name in ("standard", "pca")
    }
    following = list(np.compress(roles.pressing, stages[1:, some], axis=2))
    found = {
        name: choose_bandwidth([distances(each[some], each[some]) for each in places], following)
        for name, places in located.items()
    }
    best = min(found, key=lambda name: found[name][1] * (1 - BETTER * (name == "forecast")))
    if best == "forecast":
        return learnt, best
    return KernelTransitions.fit(paths, best, None, roles.pressing), best


def kernel_settings(kernel: KernelTransitions | ForecastTransitions) -> dict[str, float]:
    return {"bandwidth": kernel.bandwidth, "neighbours": typical_neighbours(kernel.lattice)}
