"""What Zhang and Sun's 2022 experiments share: the models, and the procedure of section 4.1."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sddpgym.envs.inventory import InventoryEnv
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats
from sddpgym.papers.experiment import Case, add_legend, derived, grid, panels
from sddpgym.policies.rollout import play
from sddpgym.risk import CVaR
from sddpgym.training.cut_trainer import CutTrainer
from sddpgym.training.robust.box import RobustDDP
from sddpgym.training.robust.wasserstein import WassersteinDDP
from sddpgym.training.trainers import SDDP
from sddpgym.uncertainty import Trajectories

NOMINAL, WASSERSTEIN, CVAR, ROBUST = "nominal", "Wasserstein", "CVaR", "robust"
STYLES = {WASSERSTEIN: "C0o-", CVAR: "C1s", NOMINAL: "k*", ROBUST: "C3D"}
SETTING = ["repeat", "samples"]
TRAINING, TEST, INSTANCE = range(3)
PATHS_A_BATCH = 5_000


@dataclass(frozen=True)
class Size:
    """A CVaR model puts one of `betas` on the mean, and the rest on one of the worst `tails`."""

    samples: tuple[int, ...]
    radii: tuple[float, ...]
    tails: tuple[float, ...]
    betas: tuple[float, ...]
    repeats: int
    iterations: int
    gap: float | None
    test_paths: int


def powers_of_ten(first: float, last: float, step: float) -> tuple[float, ...]:
    return tuple(float(f"{10**power:.3g}") for power in np.arange(first, last + step / 2, step))


def cases(size: Size, *, robust: bool = False) -> list[Case]:
    models = [
        {"model": NOMINAL, "radius": 0.0},
        *grid(model=[WASSERSTEIN], radius=size.radii),
        *grid(model=[CVAR], tail=size.tails, beta=size.betas),
        *grid(model=[ROBUST] * robust),
    ]
    unset = dict.fromkeys(("model", "radius", "tail", "beta"), np.nan)
    settings = grid(repeat=range(size.repeats), samples=size.samples)
    return [setting | unset | model for setting in settings for model in models]


def trainer_of(model: str, radius: float, tail: float, beta: float) -> CutTrainer:
    if model == WASSERSTEIN:
        return WassersteinDDP(relative_radius=radius)
    if model == ROBUST:
        return RobustDDP()
    return SDDP(risk=CVaR(tail=tail, weight=1 - beta) if model == CVAR else None)


def profile(
    trainer: CutTrainer, env: ProblemEnv, test: Floats, size: Size, seed: int
) -> dict[str, Any]:
    """The trained model's lower bound, and its policy's costs on the `test` paths."""
    policy = trainer.train(
        env, seed=seed, iterations=size.iterations, gap=size.gap, threads=1, progress=False
    )
    batches = np.array_split(test, -(-len(test) // PATHS_A_BATCH))
    costs = np.concatenate([play(policy, env.dynamics, paths).totals for paths in batches])
    return {
        "iterations": len(policy.history),
        "in_sample": policy.bounds.lower,
        "mean": costs.mean(),
        "std": costs.std(ddof=1),
        **dict(zip(("q10", "median", "q90"), np.quantile(costs, [0.1, 0.5, 0.9]), strict=True)),
    }


def measure_inventory(
    preset: str, size: Size, seed: int, repeat: int, samples: int, **model: Any
) -> dict[str, Any]:
    env, train, test = inventory(preset, size, seed, repeat)
    env = env.with_source(Trajectories(train[:samples]))
    return profile(trainer_of(**model), env, test, size, seed)


@lru_cache(maxsize=1)
def inventory(preset: str, size: Size, seed: int, repeat: int) -> tuple[ProblemEnv, Floats, Floats]:
    """The environment, and a repeat's training and test paths, which share a certain stage 0."""

    def generated(count: int, data_seed: int) -> tuple[InventoryEnv, Floats]:
        seeds: dict[str, Any] = {"data_seed": data_seed}
        if preset != "demand":
            seeds["instance_seed"] = derived(seed, INSTANCE)
        env = InventoryEnv(preset=preset, split="all", paths=count, **seeds)
        assert env.source.observed
        return env, env.source.observed.values.copy()

    env, typical = generated(10_000, derived(seed, INSTANCE, 0))
    train = generated(max(size.samples), derived(seed, TRAINING, repeat))[1]
    test = generated(size.test_paths, derived(seed, TEST, repeat))[1]
    train[:, 0] = test[:, 0] = typical[:, 0].mean(axis=0)
    return env, train, test


def settings(runs: pd.DataFrame, samples: Any = None) -> list[pd.DataFrame]:
    """Each repeat's rows for each number of samples, or for those among `samples`."""
    chosen = runs if samples is None else runs[runs["samples"].isin(samples)]
    return [own for _, own in chosen.groupby(SETTING)]


def rows_of(own: pd.DataFrame, *models: str) -> pd.DataFrame:
    return own[own["model"].isin(models)]


def dominated(rows: pd.DataFrame, rivals: pd.DataFrame) -> Any:
    """For each row, whether some rival has both a lower mean and a lower standard deviation."""
    ours, theirs = (each[["mean", "std"]].to_numpy() for each in (rows, rivals))
    # Two models with one policy differ by rounding, and neither dominates.
    return (theirs[None] < (1 - 1e-9) * ours[:, None]).all(axis=2).any(axis=1)


def by_setting(runs: pd.DataFrame, title: str) -> tuple[Figure, Iterator[tuple[Any, pd.DataFrame]]]:
    """A figure with a row for each repeat, and each of its panels with that setting's rows."""
    figure, axes = panels(runs["repeat"].nunique(), runs["samples"].nunique(), title)
    for panel, ((repeat, samples), _) in zip(axes.flat, runs.groupby(SETTING), strict=True):
        panel.set_title(f"{samples} samples, repeat {repeat}")
    return figure, zip(axes.flat, settings(runs), strict=True)


def frontier(runs: pd.DataFrame, title: str) -> Figure:
    """Mean against spread. A line joins the Wasserstein models, from the smallest radius."""
    figure, drawn = by_setting(runs, title)
    for axes, own in drawn:
        for model, style in STYLES.items():
            if len(rows := rows_of(own, model)):
                size = 10 if model == NOMINAL else 4
                axes.plot(rows["std"], rows["mean"], style, label=model, markersize=size)
        axes.set(xlabel="standard deviation of cost", ylabel="mean cost")
        axes.locator_params(axis="x", nbins=5)
    add_legend(figure)
    return figure


def points(runs: pd.DataFrame) -> pd.DataFrame:
    """For each setting, the nominal model and each other kind's one with the lowest test mean."""
    best = runs.loc[runs.groupby([*SETTING, "model"], sort=False)["mean"].idxmin()]
    return best.set_index([*SETTING, "model"]).drop(columns=["q10", "median", "q90"])
