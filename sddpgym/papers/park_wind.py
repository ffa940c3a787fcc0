"""Three schemes bidding a wind farm's output (Park, Jia and Hanasusanto, Table 3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.envs.wind_storage import WindStorageEnv
from sddpgym.papers import park
from sddpgym.papers.experiment import Case, Claim, Experiment, Findings, grid
from sddpgym.papers.park import DD, DDR, INDEPENDENT
from sddpgym.policies.rollout import play
from sddpgym.training.trainers import DDRSDDP, DDSDDP, SDDP
from sddpgym.training.validation.rounds import Allowance
from sddpgym.uncertainty import Trajectories

UNIT = 100_000


@dataclass(frozen=True)
class Size:
    """A number of weeks takes that many, evenly spread over their split. None takes all."""

    training_weeks: int | None
    test_weeks: int | None
    iterations: int
    tuning: park.Tuning
    data: tuple[str, ...] = ("denmark", "spain")
    days: int = 7


def cases(size: Size) -> list[Case]:
    return grid(data=size.data, scheme=(DDR, DD, INDEPENDENT))


def measure(size: Size, seed: int, data: str, scheme: str) -> dict[str, Any]:
    env = WindStorageEnv(data=data, split="all", horizon=size.days)
    assert env.source.observed
    train, test = map(_spread, env.source.observed.split(), (size.training_weeks, size.test_weeks))
    env = env.with_source(train)
    trainer: Any = SDDP() if scheme == INDEPENDENT else DDSDDP(features="pca")
    if scheme == DDR:
        trainer = size.tuning.best(DDRSDDP(features="pca"), env, seed)
    policy = Allowance(iterations=size.iterations).train(trainer, env, seed, progress=False)
    return {
        "radius": getattr(trainer, "radius", np.nan),
        "path": np.arange(len(test)),
        "profit": play(policy, env.dynamics, test.values).totals / UNIT,
    }


def _spread(paths: Trajectories, count: int | None) -> Trajectories:
    chosen = np.unique(np.linspace(0, len(paths) - 1, count or len(paths)).round().astype(int))
    return Trajectories(paths.values[chosen])


def conclude(runs: pd.DataFrame) -> Findings:
    groups = runs.groupby(["data", "scheme"], sort=False)
    profit = groups["profit"]
    table = groups[["radius"]].first()
    table = table.assign(mean=profit.mean(), variance=profit.var(), q10=profit.quantile(0.1))
    pairs = [(DDR, DD), (DDR, INDEPENDENT), (DD, INDEPENDENT)]
    return Findings(claims(table), {"table-3": table, "leads": park.leads(runs, "profit", pairs)})


def claims(table: pd.DataFrame) -> list[Claim]:
    criteria = {
        "mean": table["mean"].unstack(),
        "variance": -table["variance"].unstack(),
        "10th percentile": table["q10"].unstack(),
    }
    outcomes = {}
    for name, scores in criteria.items():
        beaten = scores[[DDR, DD]].min(axis=1) > scores[INDEPENDENT]
        outcomes[f"Both data-driven schemes have a better {name} than Ind-SDDP."] = beaten
    for name, scores in criteria.items():
        outcomes[f"DDR-SDDP has the best {name}."] = park.is_best(scores, DDR)
    return [Claim.of(statement, flags, "data sets") for statement, flags in outcomes.items()]


EXPERIMENT = Experiment(
    # Cross-validation would take most of the time, so the quick size has only one radius.
    Size(None, 24, iterations=3, tuning=park.Tuning(radii=(0.1,), folds=3, iterations=3)),
    Size(None, None, iterations=20, tuning=park.Tuning((0.03, 0.1, 0.3, 1.0), 3, iterations=5)),
    cases,
    measure,
    conclude,
)
