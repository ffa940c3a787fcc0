"""What Park, Jia and Hanasusanto's experiments share: the schemes, their tuning, the data."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from sddpgym.envs.portfolio import PortfolioEnv
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.papers.experiment import lead
from sddpgym.training.validation.tuning import tune
from sddpgym.uncertainty import Trajectories

DDR, DD, INDEPENDENT = "DDR-SDDP", "DD-SDDP", "Ind-SDDP"
TRAINING_PATHS = 50


@dataclass(frozen=True)
class Tuning:
    """How a radius is chosen. The paper cross-validates it, but gives no grid."""

    radii: tuple[float, ...]
    folds: int
    iterations: int

    def best(self, trainer: Any, env: ProblemEnv, seed: int) -> Any:
        """The trainer with the radius whose held-out mean is best within `env`'s paths."""
        if len(self.radii) == 1:
            return replace(trainer, radius=self.radii[0])
        limits: dict[str, Any] = {"folds": self.folds, "iterations": self.iterations}
        return tune(
            trainer, env, {"radius": self.radii}, seed=seed, progress=False, **limits
        ).trainer


QUICK_TUNING = Tuning(radii=(0.01, 0.03, 0.1, 0.3), folds=3, iterations=50)
FULL_TUNING = Tuning(radii=(0.003, 0.01, 0.03, 0.1, 0.3, 1.0), folds=5, iterations=200)


def portfolio(data: str) -> tuple[PortfolioEnv, Trajectories]:
    """The environment on the first 50 paths, and the later ones."""
    env = PortfolioEnv(data=data, split="all")
    paths = env.source.observed
    assert paths
    train, test = paths.split(test=len(paths) - TRAINING_PATHS)
    return env.with_source(train), test


def leads(runs: pd.DataFrame, column: str, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    """On each data set, by how much the first of each pair is ahead on the same test paths."""
    rows = {}
    for data, own in runs.groupby("data", sort=False):
        totals = own.pivot(index="path", columns="scheme", values=column)
        for first, second in pairs:
            rows[data, f"{first} over {second}"] = lead(totals[first] - totals[second], len(pairs))
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["data", column])


def is_best(table: pd.DataFrame, scheme: str) -> pd.Series:
    """For each row of `table`, whether `scheme`'s column is above all others."""
    return table[scheme] > table.drop(columns=scheme).max(axis=1)
