"""Stagewise independent models of inflows that are not (Zhang and Sun 2022, Figure 4)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sddpgym.model import Floats
from sddpgym.papers import brazil, wasserstein
from sddpgym.papers.experiment import Claim, Experiment, Findings, derived
from sddpgym.papers.wasserstein import (
    CVAR,
    INSTANCE,
    NOMINAL,
    TEST,
    TRAINING,
    WASSERSTEIN,
    rows_of,
    settings,
)
from sddpgym.training.cut_trainer import CutTrainer
from sddpgym.training.robust.wasserstein import WassersteinDDP


@dataclass(frozen=True)
class Size(wasserstein.Size):
    """The baselines train on `resampled` draws a stage, a multiple of each number of samples."""

    resampled: int
    stages: int = 13


def measure(size: Size, seed: int, repeat: int, samples: int, **model: Any) -> dict[str, Any]:
    train, test = _paths(size, seed, repeat)
    first, seen = train[:1, 0], list(train[:samples, 1:].swapaxes(0, 1))
    rng = np.random.default_rng(derived(seed, INSTANCE, repeat, samples))
    fitted = [brazil.lognormal_draws(stage, size.resampled, rng) for stage in seen]
    trainer: CutTrainer
    if model["model"] == WASSERSTEIN:
        radii = model["radius"] * np.array([0.0, *map(distance, seen, fitted)])
        trainer, outcomes = WassersteinDDP(radius=tuple(radii)), seen
    else:
        trainer, outcomes = wasserstein.trainer_of(**model), fitted
    return wasserstein.profile(trainer, brazil.system_on([first, *outcomes]), test, size, seed)


@lru_cache(maxsize=1)
def _paths(size: Size, seed: int, repeat: int) -> list[Floats]:
    return [
        brazil.autoregressive_inflows(
            size.stages, count, np.random.default_rng(derived(seed, purpose, repeat))
        )
        for purpose, count in ((TRAINING, max(size.samples)), (TEST, size.test_paths))
    ]


def distance(few: Floats, many: Floats) -> float:
    """Equation 41 under the l1 norm. Where one count divides the other, it is an assignment."""
    apart = cdist(np.repeat(few, len(many) // len(few), axis=0), many, "cityblock")
    return float(apart[linear_sum_assignment(apart)].mean())


def conclude(runs: pd.DataFrame) -> Findings:
    figure = wasserstein.frontier(runs, "Hydrothermal planning, held out")
    return Findings(claims(runs), {"lowest-means": wasserstein.points(runs)}, {"figure-4": figure})


def claims(runs: pd.DataFrame) -> list[Claim]:
    def mostly_better(own: pd.DataFrame) -> bool:
        guarded, nominal = rows_of(own, WASSERSTEIN, CVAR), rows_of(own, NOMINAL).iloc[0]
        return (
            (guarded["mean"] < nominal["mean"]) | (guarded["std"] < nominal["std"])
        ).mean() > 0.5

    outcomes = {
        "Most Wasserstein and CVaR policies beat the risk-neutral one in mean or spread.": [
            mostly_better(own) for own in settings(runs)
        ],
        "With 5 or 10 samples, some Wasserstein policy has a lower mean than all CVaR ones.": [
            rows_of(own, WASSERSTEIN)["mean"].min() < rows_of(own, CVAR)["mean"].min()
            for own in settings(runs, [5, 10])
        ],
        "With 20 or 40 samples, some CVaR policy dominates each Wasserstein one.": [
            wasserstein.dominated(rows_of(own, WASSERSTEIN), rows_of(own, CVAR)).all()
            for own in settings(runs, [20, 40])
        ],
    }
    return [Claim.of(statement, flags, "training sets") for statement, flags in outcomes.items()]


EXPERIMENT = Experiment(
    Size(
        samples=(5, 20),
        radii=wasserstein.powers_of_ten(-2, 0, 0.5),
        tails=(0.1,),
        betas=(0.3, 0.6, 0.9),
        repeats=2,
        iterations=60,
        gap=None,
        test_paths=1_000,
        resampled=40,
    ),
    Size(
        samples=(5, 10, 20, 40),
        radii=wasserstein.powers_of_ten(-2, 0, 0.2),
        tails=(0.1,),
        betas=tuple(tenths / 10 for tenths in range(10)),
        repeats=3,
        iterations=1000,
        gap=None,
        test_paths=100_000,
        resampled=120,
    ),
    wasserstein.cases,
    measure,
    conclude,
)
