"""The quick cross-validation by which `DDRSDDP()` chooses its radius."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model import Floats
from sddpgym.policies.rollout import play
from sddpgym.training.cut_trainer import Job
from sddpgym.training.options import SAMPLES
from sddpgym.uncertainty import Lattice, Trajectories
from sddpgym.uncertainty.features import fit_kernel
from sddpgym.uncertainty.kernel import neighbours

# In standard errors of a kernel estimate. The first stands unless another is shown to be better.
MULTIPLES = (0.5, 0.0, 1.5)
FOLDS, ITERATIONS = 3, 20
LEAST_PATHS, MOST_PATHS = 3 * FOLDS, 90
TIME_SHARE = 1 / 3


def quick_radius(trainer: Any, job: Job, lattice: Lattice) -> dict[str, Any]:
    """The `radius` for `lattice`, and in `radius_folds` how many folds there was time for."""
    folds = list(_validated(trainer, job))
    multiple = MULTIPLES[best_beyond_noise(np.hstack(folds)) if folds else 0]
    return {"radius": multiple * standard_error(lattice), "radius_folds": len(folds)}


def standard_error(lattice: Lattice) -> float:
    """The radius that adds one standard error to each mean: 1 / √(effective sample size).

    A row of weights w is worth 1 / Σ w² samples. Radii in this unit carry over from a part of
    the paths to all of them.
    """
    sizes = [neighbours(weights) for weights in lattice.weights[1:] or lattice.weights]
    return float(np.mean(sizes) ** -0.5)


def best_beyond_noise(costs: Floats) -> int:
    """The row of `costs`, (candidates, paths), that leads the first by most beyond one error."""
    extra = costs - costs[0]
    return int(np.argmin(extra.mean(axis=1) + extra.std(axis=1, ddof=1) / np.sqrt(costs.shape[1])))


def _validated(trainer: Any, job: Job) -> Iterator[Floats]:
    """Fold after fold, while time allows, each multiple's costs on the held-out paths."""
    iterations = min(ITERATIONS, job.limits.iterations or ITERATIONS)
    trainer = replace(trainer, samples=SAMPLES)  # Any samples have been drawn by now.
    for training, held_out in _folds(job):
        env, kernel, costs = job.env.with_source(training), None, []
        for multiple in MULTIPLES:
            seconds = _seconds_for(iterations, job)
            if job.limits.clock.is_up() or (seconds is not None and seconds <= 0):
                return
            kernel = (
                kernel or fit_kernel(training, env.problem, trainer.features, trainer.bandwidth)[0]
            )
            radius = multiple * standard_error(kernel.lattice)
            policy = replace(trainer, radius=radius, bandwidth=kernel.bandwidth).train(
                env,
                seed=job.seed,
                seconds=seconds,
                iterations=iterations,
                threads=1,
                progress=False,
            )
            if len(policy.history) < iterations:
                return
            with warnings.catch_warnings(action="ignore"):  # These are not the user's policies.
                totals = play(policy, env.dynamics, held_out.values).totals
            costs.append(env.problem.sign * totals)
        yield np.array(costs)


def _folds(job: Job) -> list[tuple[Trajectories, Trajectories]]:
    """Blocks of time from an even selection of the paths, or none where they would not pay."""
    paths = job.source.observed
    if paths is None or (count := len(paths)) < LEAST_PATHS or paths.horizon == 1:
        return []
    if job.env.problem.needs_two_stages:
        return []  # Its decisions are so slow that playing the folds would take many trainings.
    kept = np.linspace(0, count - 1, min(count, MOST_PATHS)).round().astype(int)
    try:
        return paths._take(kept).folds(FOLDS)
    except ValueError:  # They overlap so much that a block leaves nothing to train on.
        return []


def _seconds_for(iterations: int, job: Job) -> float | None:
    """How long the next trial may take before the tuning is given up."""
    clock = job.limits.clock
    if clock.seconds is None:
        return None
    share = TIME_SHARE * clock.seconds
    allowed = min(share / len(MULTIPLES), share - clock.elapsed)
    # A run that ends by another limit must not depend on the clock. So the tuning goes on for as
    # long as the run, at a trial's pace, could still meet that limit in the time that is left.
    needed = iterations if job.limits.gap is not None else job.limits.iterations
    if needed is None:
        return allowed
    return max(allowed, (clock.seconds - clock.elapsed) * iterations / (iterations + needed))
