"""The quick cross-validation by which a trainer chooses a radius that was left out."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model import Floats, InfeasibleError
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
# With commitments, solves are slow, and the cuts matter less than the realisations written out. So
# a trial has so many iterations and nodes, and there is one fold of so many paths.
SLOW_ITERATIONS, SLOW_NODES, SLOW_PATHS = 1, 2, 8

Candidate = Callable[[Trajectories, float], Any]
"""From a fold's training paths and a multiple to the trainer that stands for it."""


def quick_radius(trainer: Any, job: Job, lattice: Lattice) -> dict[str, Any]:
    """DDR-SDDP's `radius` for `lattice`, and in `radius_folds` how many folds it rests on."""

    @functools.lru_cache(maxsize=1)
    def kernel_of(paths: Trajectories) -> Any:
        return fit_kernel(paths, job.env.problem, trainer.features, trainer.bandwidth)[0]

    def candidate(paths: Trajectories, multiple: float) -> Any:
        radius = multiple * standard_error(kernel_of(paths).lattice)
        return replace(trainer, radius=radius, bandwidth=kernel_of(paths).bandwidth)

    # With commitments its decisions are so slow that playing a fold would take many trainings.
    slow = job.env.problem.needs_two_stages
    multiple, folds = (MULTIPLES[0], 0) if slow else best_multiple(job, MULTIPLES, candidate)
    return {"radius": multiple * standard_error(lattice), "radius_folds": folds}


def best_multiple(job: Job, multiples: Sequence[float], candidate: Candidate) -> tuple[float, int]:
    """The first of `multiples` unless another is shown to be better, and on how many folds."""
    folds = list(_validated(job, multiples, candidate))
    return multiples[best_beyond_noise(np.hstack(folds)) if folds else 0], len(folds)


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


def _validated(job: Job, multiples: Sequence[float], candidate: Candidate) -> Iterator[Floats]:
    """Fold after fold, while time allows, each multiple's costs on the held-out paths."""
    options: dict[str, Any] = {"samples": SAMPLES}  # Any samples have been drawn by now.
    most = ITERATIONS
    if job.env.problem.needs_two_stages:
        most, options["representatives"] = SLOW_ITERATIONS, SLOW_NODES
    iterations = min(most, job.limits.iterations or most)
    for training, held_out in _folds(job):
        env, costs = job.env.with_source(training), list[Floats]()
        for multiple in multiples:
            seconds = _seconds_for(iterations, len(multiples), job)
            if job.limits.clock.is_up() or (seconds is not None and seconds <= 0):
                return
            trainer = replace(candidate(training, multiple), **options)
            limits = {"seconds": seconds, "iterations": iterations}
            with warnings.catch_warnings(action="ignore"):  # These are not the user's policies.
                try:
                    policy = trainer.train(env, seed=job.seed, threads=1, progress=False, **limits)
                except InfeasibleError:
                    if not costs:
                        return
                    costs.append(costs[0])  # Too large a radius is not shown to be better.
                    continue
                if len(policy.history) < iterations:
                    return
                costs.append(env.problem.sign * play(policy, env.dynamics, held_out.values).totals)
        yield np.array(costs)


def _folds(job: Job) -> list[tuple[Trajectories, Trajectories]]:
    """Blocks of time from an even selection of the paths, or none where they would not pay."""
    paths = job.source.observed
    if paths is None or len(paths) < LEAST_PATHS or not job.env.problem.followed:
        return []
    try:
        # A cycle needs paths that follow one another.
        latest = paths._take(slice(-MOST_PATHS, None))
        folds = (latest if job.env.problem.cyclic else _some(paths, MOST_PATHS)).folds(FOLDS)
    except ValueError:  # They overlap so much that a block leaves nothing to train on.
        return []
    if job.env.problem.needs_two_stages:
        return [(folds[-1][0], _some(folds[-1][1], SLOW_PATHS))]
    return folds


def _some(paths: Trajectories, most: int) -> Trajectories:
    return paths._take(np.linspace(0, len(paths) - 1, min(len(paths), most)).round().astype(int))


def _seconds_for(iterations: int, trials: int, job: Job) -> float | None:
    """How long the next trial may take before the tuning is given up."""
    clock = job.limits.clock
    if clock.seconds is None:
        return None
    share = TIME_SHARE * clock.seconds
    allowed = min(share / trials, share - clock.elapsed)
    # A run that ends by another limit must not depend on the clock. So the tuning goes on for as
    # long as the run, at a trial's pace, could still meet that limit in the time that is left.
    needed = iterations if job.limits.gap is not None else job.limits.iterations
    if needed is None:
        return allowed
    return max(allowed, (clock.seconds - clock.elapsed) * iterations / (iterations + needed))
