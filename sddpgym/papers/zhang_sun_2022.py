"""Zhang and Sun's 2022 experiments on Wasserstein balls, by the procedure of their section 4.1."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sddpgym.envs.inventory import InventoryEnv
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats
from sddpgym.papers import brazil
from sddpgym.papers.experiment import (
    Claim,
    Experiment,
    Findings,
    add_legend,
    claims_over,
    derived,
    grid,
    panels,
)
from sddpgym.papers.journal import Case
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
TAILS, BETAS = (0.01, 0.05, 0.1), (0.0, 0.25, 0.5, 0.75)


@dataclass(frozen=True)
class Size:
    """Each CVaR model gives the mean a weight from `betas`, and the rest to a tail from `tails`."""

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
    # The paper's policies decide by their cuts alone. Where the bounds have met, ours would break
    # ties by the inner approximation, which makes playing up to forty times as slow.
    policy._decisions.future.confirmed = None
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


def lowest_means(runs: pd.DataFrame) -> pd.DataFrame:
    """For each setting and kind of model, the row with the lowest test mean."""
    best = runs.loc[runs.groupby([*SETTING, "model"], sort=False)["mean"].idxmin()]
    return best.set_index([*SETTING, "model"]).drop(columns=["q10", "median", "q90"])


# Figures 1 and 2: inventory with uncertain demands, from few samples.


def conclude_demands(runs: pd.DataFrame) -> Findings:
    figures = {
        "figure-1": _quantiles_figure(runs),
        "figure-2": frontier(runs, "Inventory with uncertain demands, held out"),
    }
    return Findings(demands_claims(runs), {"lowest-means": lowest_means(runs)}, figures)


def demands_claims(runs: pd.DataFrame) -> list[Claim]:
    def by_power(own: pd.DataFrame) -> pd.DataFrame:
        rows = rows_of(own, WASSERSTEIN)
        return rows.set_index(np.log10(rows["radius"]).round(1))

    def nominal(own: pd.DataFrame, column: str) -> float:
        return rows_of(own, NOMINAL)[column].item()

    def beaten(own: pd.DataFrame, *models: str) -> bool:
        return dominated(rows_of(own, *models), rows_of(own, WASSERSTEIN)).all()

    runs = runs.assign(range=runs["q90"] - runs["q10"])
    every, few, many = settings(runs), settings(runs, [5]), settings(runs, [20, 40])
    outcomes = {
        "With 5 samples, radii from 10^-1.4 to 10^-1 lower the 90% quantile of cost.": [
            by_power(own).loc[-1.4:-1.0, "q90"].max() < nominal(own, "q90") for own in few
        ],
        "A radius of 10^-0.8 narrows the range from the 10% to the 90% quantile.": [
            by_power(own).loc[-0.8, "range"] < nominal(own, "range") for own in every
        ],
        "The median cost is higher at the largest radius than at the smallest.": [
            by_power(own)["median"].iloc[-1] > by_power(own)["median"].iloc[0] for own in every
        ],
        "Some Wasserstein policy dominates the robust one.": [beaten(own, ROBUST) for own in every],
        "With 5 samples, some dominates each nominal and CVaR policy.": [
            beaten(own, NOMINAL, CVAR) for own in few
        ],
        "With 20 or 40 samples, some CVaR policy is not dominated.": [
            not beaten(own, CVAR) for own in many
        ],
    }
    return claims_over("training sets", outcomes)


def _quantiles_figure(runs: pd.DataFrame) -> Figure:
    figure, drawn = by_setting(runs, "Held-out cost by radius (dashed: nominal model)")
    for axes, own in drawn:
        rows, nominal = rows_of(own, WASSERSTEIN), rows_of(own, NOMINAL)
        for k, (column, label) in enumerate({"q90": "90%", "median": "50%", "q10": "10%"}.items()):
            axes.plot(rows["radius"], rows[column], f"C{k}.-", label=f"{label} quantile")
            axes.axhline(nominal[column].item(), color=f"C{k}", linestyle="--", linewidth=0.8)
        axes.set(xscale="log", xlabel="relative radius", ylabel="cost")
    add_legend(figure)
    return figure


DEMAND_RADII = powers_of_ten(-2, 0, 0.2)
DEMANDS = Experiment(
    quick=Size((5, 20), DEMAND_RADII, (0.1,), BETAS, 3, 100, gap=None, test_paths=2_000),
    full=Size((5, 10, 20, 40), DEMAND_RADII, TAILS, BETAS, 3, 2000, gap=0.01, test_paths=100_000),
    cases=partial(cases, robust=True),
    measure=partial(measure_inventory, "demand"),
    conclude=conclude_demands,
)


# Figure 3: whether a model's in-sample cost covers its true cost, under uncertain prices.


def conclude_prices(runs: pd.DataFrame) -> Findings:
    table = runs.set_index([*SETTING, "model"])
    table = table[["radius", "tail", "beta", "in_sample", "mean", "std"]]
    return Findings(prices_claims(runs), {"figure-3": table}, {"figure-3": _prices_figure(runs)})


def prices_claims(runs: pd.DataFrame) -> list[Claim]:
    runs = runs.assign(covers=runs["in_sample"] >= runs["mean"])

    def outcomes(own: pd.DataFrame) -> dict[str, bool]:
        balls, baselines = rows_of(own, WASSERSTEIN), rows_of(own, NOMINAL, CVAR)
        line = rows_of(own, NOMINAL, WASSERSTEIN)
        return {
            "The in-sample cost grows linearly in the radius (taken as a correlation over 0.99).": (
                np.corrcoef(line["radius"], line["in_sample"])[0, 1] > 0.99
            ),
            "The nominal model underestimates its true mean cost.": (
                not rows_of(own, NOMINAL)["covers"].item()
            ),
            "At some radius from 1.6 to 2.4, the in-sample cost covers the true mean.": (
                balls["covers"][balls["radius"].between(1.6, 2.4)].any()
            ),
            "No CVaR model's does.": not rows_of(own, CVAR)["covers"].any(),
            "No Wasserstein policy has a lower mean or spread than the best baseline.": (
                (balls[["mean", "std"]].min() >= baselines[["mean", "std"]].min()).all()
            ),
        }

    return claims_over("training sets", pd.DataFrame(map(outcomes, settings(runs))))


def _prices_figure(runs: pd.DataFrame) -> Figure:
    figure, drawn = by_setting(runs, "Inventory with uncertain prices")
    for axes, own in drawn:
        labels = [
            f"CVaR {row.tail:g}, {row.beta:g}" if row.model == CVAR else f"radius {row.radius:g}"
            for row in own.itertuples()
        ]
        axes.plot(labels, own["in_sample"], "C0o", label="in-sample cost (lower bound)")
        axes.plot(labels, own["mean"], "C1x", label="held-out mean cost")
        axes.tick_params(axis="x", labelrotation=90, labelsize=7)
    add_legend(figure)
    return figure


PRICE_RADII = (0.4, 0.8, 1.2, 1.6, 2.0, 2.4, 2.8)
PRICES = Experiment(
    quick=Size((5, 20), PRICE_RADII, (0.1,), BETAS, 3, 100, gap=None, test_paths=1_000),
    medium=Size((5, 10, 20, 40), PRICE_RADII, TAILS, BETAS, 3, 2000, gap=0.01, test_paths=15_000),
    full=Size((5, 10, 20, 40), PRICE_RADII, TAILS, BETAS, 3, 2000, gap=0.01, test_paths=100_000),
    cases=cases,
    measure=partial(measure_inventory, "prices"),
    conclude=conclude_prices,
)


# Figure 4: stagewise independent models of inflows that are in truth autoregressive.


@dataclass(frozen=True)
class HydroSize(Size):
    """The baselines train on `resampled` draws a stage, a multiple of each number of samples."""

    resampled: int
    stages: int = 13


def measure_hydro(
    size: HydroSize, seed: int, repeat: int, samples: int, **model: Any
) -> dict[str, Any]:
    train, test = _inflows(size, seed, repeat)
    first, seen = train[:1, 0], list(train[:samples, 1:].swapaxes(0, 1))
    rng = np.random.default_rng(derived(seed, INSTANCE, repeat, samples))
    fitted = [brazil.lognormal_draws(stage, size.resampled, rng) for stage in seen]
    trainer: CutTrainer
    if model["model"] == WASSERSTEIN:
        radii = model["radius"] * np.array([0.0, *map(distance, seen, fitted)])
        trainer, outcomes = WassersteinDDP(radius=tuple(radii)), seen
    else:
        trainer, outcomes = trainer_of(**model), fitted
    return profile(trainer, brazil.system_on([first, *outcomes]), test, size, seed)


@lru_cache(maxsize=1)
def _inflows(size: HydroSize, seed: int, repeat: int) -> list[Floats]:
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


def conclude_hydro(runs: pd.DataFrame) -> Findings:
    figure = frontier(runs, "Hydrothermal planning, held out")
    return Findings(hydro_claims(runs), {"lowest-means": lowest_means(runs)}, {"figure-4": figure})


def hydro_claims(runs: pd.DataFrame) -> list[Claim]:
    def mostly_better(own: pd.DataFrame) -> bool:
        guarded, nominal = rows_of(own, WASSERSTEIN, CVAR), rows_of(own, NOMINAL).iloc[0]
        better = (guarded["mean"] < nominal["mean"]) | (guarded["std"] < nominal["std"])
        return better.mean() > 0.5

    outcomes = {
        "Most Wasserstein and CVaR policies beat the risk-neutral one in mean or spread.": [
            mostly_better(own) for own in settings(runs)
        ],
        "With 5 or 10 samples, some Wasserstein policy has a lower mean than all CVaR ones.": [
            rows_of(own, WASSERSTEIN)["mean"].min() < rows_of(own, CVAR)["mean"].min()
            for own in settings(runs, [5, 10])
        ],
        "With 20 or 40 samples, some CVaR policy dominates each Wasserstein one.": [
            dominated(rows_of(own, WASSERSTEIN), rows_of(own, CVAR)).all()
            for own in settings(runs, [20, 40])
        ],
    }
    return claims_over("training sets", outcomes)


FULL_HYDRO = HydroSize(
    samples=(5, 10, 20, 40),
    radii=powers_of_ten(-2, 0, 0.2),
    tails=(0.1,),
    betas=tuple(tenths / 10 for tenths in range(10)),
    repeats=3,
    iterations=1000,
    gap=None,
    test_paths=100_000,
    resampled=120,
)
HYDRO = Experiment(
    quick=HydroSize(
        samples=(5, 20),
        radii=powers_of_ten(-2, 0, 0.5),
        tails=(0.1,),
        betas=(0.3, 0.6, 0.9),
        repeats=2,
        iterations=60,
        gap=None,
        test_paths=1_000,
        resampled=40,
    ),
    medium=replace(FULL_HYDRO, iterations=250, test_paths=5_000),
    full=FULL_HYDRO,
    cases=cases,
    measure=measure_hydro,
    conclude=conclude_hydro,
)
