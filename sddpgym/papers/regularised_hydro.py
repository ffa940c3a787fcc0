"""Seq-DDP under Wasserstein radii and regularisation factors (Zhang and Sun 2020, Table 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from sddpgym.model import Floats
from sddpgym.papers import brazil
from sddpgym.papers.experiment import Case, Claim, Experiment, Findings, derived, grid
from sddpgym.papers.regularised import close_gap
from sddpgym.risk import Risk, Wasserstein
from sddpgym.training.trainers import SDDP

GAP, SAMPLES = 0.05, 5
LOG_FACTORS = (2, 3, 4, 5)


@dataclass(frozen=True)
class RelativeWasserstein(Risk):
    """At each stage, a radius of `share` times the sum of distances over all ordered pairs."""

    share: float

    def __post_init__(self) -> None:
        # Making one compiles it, which must not count as training time.
        Wasserstein(self.share)

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        radius = self.share * cdist(outcomes, outcomes).sum()
        return Wasserstein(radius, norm=2).weigh(weights, costs, outcomes)


@dataclass(frozen=True)
class Size:
    stages: int
    radii: tuple[float, ...]
    instances: int
    seconds: float


def cases(size: Size) -> list[Case]:
    return grid(radius=size.radii, log_factor=LOG_FACTORS, instance=range(size.instances))


def measure(size: Size, seed: int, radius: float, log_factor: int, instance: int) -> dict[str, Any]:
    rng = np.random.default_rng(derived(seed, instance))
    env = brazil.system_on(brazil.independent_inflows(size.stages, SAMPLES, rng))
    trainer = SDDP(
        risk=RelativeWasserstein(radius),
        search="gap",
        recourse="penalty",
        lipschitz=10.0**log_factor,
    )
    return close_gap(trainer, env, GAP, size.seconds)


def conclude(runs: pd.DataFrame) -> Findings:
    groups = runs.groupby(["radius", "log_factor"])
    medians = groups[["lower", "upper", "seconds", "iterations", "solves", "last_factor"]].median()
    table = medians.join(groups[["closed", "certified"]].sum())
    closes = Claim.of("Seq-DDP closes the gap to 5%.", runs["closed"], "runs")
    return Findings([closes, *claims(table)], {"table-2": table})


def claims(table: pd.DataFrame) -> list[Claim]:
    lower, upper, seconds, solves = (
        table[column].unstack() for column in ("lower", "upper", "seconds", "solves")
    )
    outcomes = {
        "The factor does not change the optimum: the bounds overlap.": (
            lower.max(axis=1) <= upper.min(axis=1)
        ),
        "The factor 1,000 takes the fewest solves.": solves.idxmin(axis=1) == 3,
        "The factor 1,000 takes the least time.": seconds.idxmin(axis=1) == 3,
        "Up to a radius of 0.08, the factor 100 takes less time than 10,000 and 100,000.": (
            seconds[2] < seconds[[4, 5]].min(axis=1)
        ).loc[:0.08],
    }
    return [Claim.of(statement, flags, "radii") for statement, flags in outcomes.items()]


EXPERIMENT = Experiment(
    Size(stages=24, radii=(0.0, 0.04, 0.1), instances=1, seconds=30),
    Size(stages=24, radii=(0.0, 0.02, 0.04, 0.06, 0.08, 0.1), instances=5, seconds=5 * 3600),
    cases,
    measure,
    conclude,
)
