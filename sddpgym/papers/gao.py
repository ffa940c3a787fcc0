"""What Gao, Arora and Huang's experiments share: random trees of five funds' returns."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.data.portfolio import lognormal_returns
from sddpgym.envs.portfolio import PortfolioEnv
from sddpgym.model import Floats
from sddpgym.papers.experiment import Case, derived, grid, lead
from sddpgym.policies.rollout import play
from sddpgym.training.validation.rounds import Allowance
from sddpgym.uncertainty import Independent

SAA = "SAA"
TRAINING, VALIDATION, TEST = range(3)
SETTING = ["stages", "samples"]


@dataclass(frozen=True)
class Size:
    """A held-out tree has `branches` returns at each stage, and `paths` are drawn from it."""

    stages: tuple[int, ...]
    repeats: int
    iterations: int
    branches: int
    paths: int
    samples: tuple[int, ...] = (2, 5, 10)


def cases(size: Size) -> list[Case]:
    return grid(stages=size.stages, samples=size.samples, repeat=range(size.repeats))


@dataclass(frozen=True)
class Instance:
    """Three independent trees. A larger training tree holds the smaller ones of its repeat."""

    size: Size
    seed: int
    stages: int
    samples: int
    repeat: int

    def train(self, trainer: Any) -> Any:
        env = _env(self.stages).with_source(self._tree(TRAINING, self.samples))
        return Allowance(iterations=self.size.iterations).train(trainer, env, self.seed, False)

    def utility(self, policy: Any, purpose: int) -> float:
        """The policy's mean utility on paths of the `VALIDATION` or the `TEST` tree."""
        return float(play(policy, _env(self.stages).dynamics, self.paths(purpose)).totals.mean())

    def paths(self, purpose: int) -> Floats:
        rng = np.random.default_rng(derived(self.seed, self.stages, self.repeat, purpose, 1))
        return self._tree(purpose, self.size.branches).draw(rng, self.size.paths)

    def _tree(self, purpose: int, branches: int) -> Independent:
        seed = derived(self.seed, self.stages, self.repeat, purpose, 0)
        return Independent(
            list(lognormal_returns(self.stages, branches, seed).values.swapaxes(0, 1))
        )


@cache
def _env(stages: int) -> PortfolioEnv:
    return PortfolioEnv(preset="gao", horizon=stages)


def by_model(runs: pd.DataFrame) -> pd.DataFrame:
    """The utilities, with a row for each instance and a column for each model."""
    table = runs.pivot(index=[*SETTING, "repeat"], columns="model", values="utility")
    return table[list(dict.fromkeys(runs["model"]))]


def over_saa(utilities: pd.DataFrame) -> pd.DataFrame:
    return utilities.drop(columns=SAA).sub(utilities[SAA], axis=0)


def leads(gains: pd.DataFrame) -> pd.DataFrame:
    """Each column's mean over the instances of each setting, with its interval."""
    rows = {
        (*setting, model): lead(own[model], gains.shape[1])
        for setting, own in gains.groupby(SETTING)
        for model in gains
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis([*SETTING, "model"])


def draw_boxes(axes: Any, table: pd.DataFrame, colours: dict[str, str]) -> None:
    """A box for each column of `table` at each number of samples, with a circle at the mean."""
    groups, width = table.groupby("samples"), 0.8 / table.shape[1]
    for k, model in enumerate(table):
        axes.boxplot(
            [own[model] for _, own in groups],
            positions=np.arange(len(groups)) - 0.4 + width * (k + 0.5),
            widths=0.8 * width,
            patch_artist=True,
            showmeans=True,
            label=model,
            boxprops={"facecolor": colours[model]},
            medianprops={"color": "black"},
            meanprops={"marker": "o", "markerfacecolor": "white", "markeredgecolor": "black"},
            flierprops={"marker": ".", "markersize": 3},
        )
    axes.set_xticks(range(len(groups)), list(groups.groups))
    axes.set_xlabel("training samples a stage")
