"""NDDP with regularisation and with feasibility cuts (Zhang and Sun 2020, Table 1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.envs.inventory import InventoryEnv
from sddpgym.papers.experiment import Case, Claim, Experiment, Findings, derived, grid
from sddpgym.papers.regularised import close_gap
from sddpgym.training.robust.box import RobustDDP

GAP, FACTOR = 0.01, 100.0
REGULARISED, CUTS = "regularised", "feasibility cuts"


@dataclass(frozen=True)
class Size:
    stages: tuple[int, ...]
    instances: int
    seconds: float
    products: int = 5


def cases(size: Size) -> list[Case]:
    return grid(stages=size.stages, instance=range(size.instances), method=(REGULARISED, CUTS))


def measure(size: Size, seed: int, stages: int, instance: int, method: str) -> dict[str, Any]:
    env = InventoryEnv(
        preset="factor",
        horizon=stages,
        products=size.products,
        instance_seed=derived(seed, instance),
    )
    if method == REGULARISED:
        trainer = RobustDDP(search="nonsequential", recourse="penalty", lipschitz=FACTOR)
    else:
        trainer = RobustDDP(search="nonsequential", recourse="cuts")
    return close_gap(trainer, env, GAP, size.seconds)


def conclude(runs: pd.DataFrame) -> Findings:
    table = runs.set_index(["stages", "instance", "method"])
    return Findings(claims(table), {"table-1": table})


def claims(table: pd.DataFrame) -> list[Claim]:
    closed, lower, upper, seconds = (
        table[column].unstack() for column in ("closed", "lower", "upper", "seconds")
    )
    both = closed.all(axis=1)
    overlap = (lower.max(axis=1) <= upper.min(axis=1)) | np.isclose(
        lower.max(axis=1), upper.min(axis=1)
    )
    return [
        Claim.of("With regularisation, NDDP closes the gap.", closed[REGULARISED], "instances"),
        Claim.of(
            "With feasibility cuts, it fails to on some instances.",
            ~closed[CUTS].groupby("stages").all(),
            "horizons",
        ),
        Claim.of("Where both close it, their bounds agree.", overlap[both], "instances"),
        Claim.of(
            "Where both close it, feasibility cuts take less time.",
            (seconds[CUTS] < seconds[REGULARISED])[both],
            "instances",
        ),
    ]


EXPERIMENT = Experiment(
    Size(stages=(10, 15), instances=5, seconds=20),
    Size(stages=(10, 15, 20, 25, 30), instances=5, seconds=5 * 3600),
    cases,
    measure,
    conclude,
)
