"""Park, Jia and Hanasusanto's experiments on data-driven SDDP: portfolios and wind bidding."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.data import wind
from sddpgym.envs.portfolio import PortfolioEnv
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.envs.wind_storage import CAPACITY, WindStorageEnv
from sddpgym.papers.experiment import (
    Claim,
    Experiment,
    Findings,
    add_legend,
    claims_over,
    grid,
    lead_table,
    panels,
)
from sddpgym.policies.rollout import play
from sddpgym.policies.rules import FixedAction, RulePolicy
from sddpgym.training.baselines import EqualWeights
from sddpgym.training.trainers import DDRSDDP, DDSDDP, HMMSDDP, SDDP
from sddpgym.training.validation.rounds import Allowance
from sddpgym.training.validation.tuning import validate
from sddpgym.uncertainty import Trajectories

DDR, DD, INDEPENDENT = "DDR-SDDP", "DD-SDDP", "Ind-SDDP"
# The paper's kernel is on all of a stage's values, and not on features that are chosen.
SCHEMES: dict[str, Callable[..., Any]] = {
    DDR: partial(DDRSDDP, features="standard"),
    DD: partial(DDSDDP, features="standard"),
    INDEPENDENT: SDDP,
    "HMM-SDDP": HMMSDDP,
    "Equal": EqualWeights,
}
PUBLISHED_UTILITY = {
    "french10": (0.03190, 0.02654, 0.01582, 0.02428, -0.00215),
    "french12": (0.02486, 0.02348, 0.02014, 0.01968, -0.00152),
    "ishares": (0.01380, 0.00734, 0.00343, 0.00568, -0.05000),
}
TRAINING_PATHS = 50
# Asking for a gap makes training record both bounds. This one is too small to end the run.
UNREACHED_GAP = 1e-9
PROFIT_UNIT = 100_000


@dataclass(frozen=True)
class Tuning:
    """How a radius is chosen. The paper cross-validates it, but gives no grid.

    Attributes:
        paths: How many of each fold's held-out paths are played, evenly spread. None means all.
    """

    radii: tuple[float, ...]
    folds: int
    iterations: int
    paths: int | None = None

    def best(self, trainer: Any, env: ProblemEnv, seed: int) -> Any:
        """The trainer with the radius that cross-validates best on `env`, if it takes a radius."""
        if not hasattr(trainer, "radius"):
            return trainer
        candidates = [replace(trainer, radius=radius) for radius in self.radii]
        if len(candidates) == 1:
            return candidates[0]
        assert env.source.observed
        allowance = Allowance(iterations=self.iterations)
        folds = [
            (env.with_source(training), _spread(held_out, self.paths).values)
            for training, held_out in env.source.observed.folds(self.folds)
        ]

        def cost(candidate: Any) -> float:
            return sum(validate(candidate, *fold, allowance, seed).sum() for fold in folds)

        return min(candidates, key=cost)


def _spread(paths: Trajectories, count: int | None) -> Trajectories:
    chosen = np.unique(np.linspace(0, len(paths) - 1, count or len(paths)).round().astype(int))
    return Trajectories(paths.values[chosen])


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
    differences = {}
    for data, own in runs.groupby("data", sort=False):
        totals = own.pivot(index="path", columns="scheme", values=column)
        for first, second in pairs:
            same = np.isclose(totals[first], totals[second], rtol=1e-9, atol=1e-12)
            differences[data, f"{first} over {second}"] = (totals[first] - totals[second]) * ~same
    return lead_table(differences, len(pairs)).rename_axis(["data", column])


def is_best(table: pd.DataFrame, scheme: str) -> pd.Series:
    """For each row of `table`, whether `scheme`'s column is above all others."""
    return table[scheme] > table.drop(columns=scheme).max(axis=1)


# Table 2: five schemes on three sets of weekly returns.


@dataclass(frozen=True)
class PortfolioSize:
    iterations: int
    tuning: Tuning
    data: tuple[str, ...] = tuple(PUBLISHED_UTILITY)


def measure_portfolio(size: PortfolioSize, seed: int, data: str, scheme: str) -> dict[str, Any]:
    env, test = portfolio(data)
    trainer = size.tuning.best(SCHEMES[scheme](), env, seed)
    policy = Allowance(iterations=size.iterations).train(trainer, env, seed, progress=False)
    all_cash = FixedAction(np.append(-np.ones(len(env.assets)), 1.0))
    saver = RulePolicy(all_cash, env.problem.horizon, env.observation_names, {})
    played, saved = (play(each, env.dynamics, test.values) for each in (policy, saver))
    return {
        "radius": getattr(trainer, "radius", np.nan),
        "path": np.arange(len(test)),
        "utility": played.totals,
        "return": played.values["holdings"][:, -1].sum(axis=1) - 1,
        "cash_return": saved.values["holdings"][:, -1].sum(axis=1) - 1,
    }


def conclude_portfolio(runs: pd.DataFrame) -> Findings:
    groups = runs.groupby(["data", "scheme"], sort=False)
    table = groups[["radius", "utility", "return"]].mean().assign(std=groups["return"].std())
    # All in cash, what is left of the spread is rounding.
    spread = table["std"].where(table["std"] > 1e-9)
    table["sharpe"] = (table["return"] - groups["cash_return"].mean()) / spread
    order = list(SCHEMES)
    table["paper_utility"] = [PUBLISHED_UTILITY[data][order.index(s)] for data, s in table.index]
    pairs = [*((DDR, other) for other in order[1:]), (DD, INDEPENDENT)]
    tables = {"table-2": table, "leads": leads(runs, "utility", pairs)}
    return Findings(portfolio_claims(table), tables)


def portfolio_claims(table: pd.DataFrame) -> list[Claim]:
    by_scheme = table.unstack().round(12)  # Equal policies differ by rounding.
    utility, std = by_scheme["utility"], by_scheme["std"]
    outcomes = {
        "DDR-SDDP has the highest utility.": is_best(utility, DDR),
        "DDR-SDDP has the highest mean return.": is_best(by_scheme["return"], DDR),
        "DDR-SDDP has the highest Sharpe ratio.": is_best(by_scheme["sharpe"], DDR),
        "DDR-SDDP's return varies less than DD-SDDP's.": std[DDR] < std[DD],
        "DD-SDDP has a higher utility than Ind-SDDP.": utility[DD] > utility[INDEPENDENT],
    }
    return claims_over("data sets", outcomes)


PORTFOLIO = Experiment(
    quick=PortfolioSize(iterations=300, tuning=QUICK_TUNING),
    full=PortfolioSize(iterations=800, tuning=FULL_TUNING),
    cases=lambda size: grid(data=size.data, scheme=SCHEMES),
    measure=measure_portfolio,
    conclude=conclude_portfolio,
)


# Figure 2: both bounds of DD-SDDP and DDR-SDDP on ten industries.


@dataclass(frozen=True)
class BoundsSize:
    iterations: int
    tuning: Tuning


def measure_bounds(size: BoundsSize, seed: int, scheme: str) -> dict[str, Any]:
    env, _ = portfolio("french10")
    trainer = size.tuning.best(SCHEMES[scheme](), env, seed)
    policy = trainer.train(
        env, seed=seed, iterations=size.iterations, gap=UNREACHED_GAP, threads=1, progress=False
    )
    history = policy.history
    return {
        "radius": getattr(trainer, "radius", np.nan),
        "iteration": history.index,
        "lower": np.append(history["lower"].iloc[:-1], policy.bounds.lower),
        "upper": history["upper"].to_numpy(),
        "certified": policy.bounds.certified,
    }


def conclude_bounds(runs: pd.DataFrame) -> Findings:
    table = runs.groupby("scheme", sort=False).last()
    gap = (table["upper"] - table["lower"]) / table[["lower", "upper"]].abs().max(axis=1)
    claims = [
        Claim.of("The gap ends under 3%.", gap < 0.03, "schemes"),
        Claim.of(
            "DDR-SDDP's gap is about a third of DD-SDDP's (taken as at most half).",
            gap[DDR] <= gap[DD] / 2,
            "runs",
        ),
    ]
    figure, axes = panels(1, 2, "Bounds on the expected utility, ten industries")
    for panel, (scheme, own) in zip(axes[0], runs.groupby("scheme", sort=False), strict=True):
        # The inner bound is computed only now and then, and is repeated in between.
        traced = own[np.isfinite(own["lower"])].drop_duplicates("lower")
        panel.plot(own["iteration"], own["upper"], label="upper bound (cuts)")
        panel.plot(traced["iteration"], traced["lower"], "o-", label="lower bound (envelopes)")
        panel.set(title=f"{scheme}: gap {gap[scheme]:.2%}", xlabel="iteration", xscale="log")
    add_legend(figure)
    return Findings(claims, {"final-bounds": table.assign(gap=gap)}, {"figure-2": figure})


BOUNDS = Experiment(
    quick=BoundsSize(iterations=800, tuning=QUICK_TUNING),
    full=BoundsSize(iterations=800, tuning=FULL_TUNING),
    cases=lambda size: grid(scheme=(DD, DDR)),
    measure=measure_bounds,
    conclude=conclude_bounds,
)


# Table 3: three schemes that bid a wind farm's output. European prices rose severalfold in 2021,
# and the paper's data has no such shock. So each country is run both with and without those years.

DD_PCA = "DD-SDDP on PCA"
# The kernel's features are chosen on the training weeks. The paper's are principal components.
WIND_SCHEMES: dict[str, Callable[..., Any]] = {
    DDR: partial(DDRSDDP, features="auto"),
    DD: partial(DDSDDP, features="auto"),
    INDEPENDENT: SDDP,
    DD_PCA: partial(DDSDDP, features="pca"),
}
# Each period starts in 2015 and ends with this year.
LAST_YEAR = {"before the shock": "2020", "across the shock": "2023"}


@dataclass(frozen=True)
class WindSize:
    """The training and test weeks are spread evenly over their splits. None means all weeks."""

    training_weeks: int | None
    test_weeks: int | None
    iterations: int
    tuning: Tuning
    data: tuple[str, ...] = ("denmark", "spain")
    days: int = 7


def wind_weeks(data: str, period: str, days: int) -> tuple[Trajectories, Trajectories]:
    """The earlier two thirds of a period's weeks, and the later third."""
    hours = wind.named_hours(data, CAPACITY).loc[: LAST_YEAR[period]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out")  # The data's gaps are documented.
        return Trajectories.from_series(wind.by_day(hours), horizon=days).split()


def measure_wind(size: WindSize, seed: int, period: str, data: str, scheme: str) -> dict[str, Any]:
    counts = (size.training_weeks, size.test_weeks)
    train, test = map(_spread, wind_weeks(data, period, size.days), counts)
    env = WindStorageEnv(data=data, split="all", horizon=size.days).with_source(train)
    trainer = size.tuning.best(WIND_SCHEMES[scheme](), env, seed)
    policy = Allowance(iterations=size.iterations).train(trainer, env, seed, progress=False)
    return {
        "features": policy.settings.get("features", "none"),
        "radius": getattr(trainer, "radius", np.nan),
        "path": np.arange(len(test)),
        "profit": play(policy, env.dynamics, test.values).totals / PROFIT_UNIT,
    }


def conclude_wind(runs: pd.DataFrame) -> Findings:
    groups = runs.groupby(["period", "data", "scheme"], sort=False)
    profit = groups["profit"]
    table = groups[["features", "radius"]].first()
    table = table.assign(mean=profit.mean(), variance=profit.var(), q10=profit.quantile(0.1))
    pairs = [(DDR, DD), (DDR, INDEPENDENT), (DD, INDEPENDENT), (DD_PCA, INDEPENDENT)]
    claims, ahead = [], {}
    for period in LAST_YEAR:
        own, cases = table.xs(period), f"data sets {period}"
        claims += wind_claims(own.drop(index=DD_PCA, level="scheme"), cases)
        means = own["mean"].unstack()
        statement = "On the paper's principal components, DD-SDDP has a better mean than Ind-SDDP."
        claims.append(Claim.of(statement, means[DD_PCA] > means[INDEPENDENT], cases))
        ahead[period] = leads(runs[runs["period"] == period], "profit", pairs)
    return Findings(claims, {"table-3": table, "leads": pd.concat(ahead, names=["period"])})


def wind_claims(table: pd.DataFrame, cases: str = "data sets") -> list[Claim]:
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
        outcomes[f"DDR-SDDP has the best {name}."] = is_best(scores, DDR)
    return claims_over(cases, outcomes)


WIND_RADII = (0.03, 0.1, 0.3, 1.0)
WIND = Experiment(
    # Cross-validation would take most of the time, so the quick size has only one radius.
    quick=WindSize(None, 16, iterations=3, tuning=Tuning((0.1,), folds=3, iterations=3)),
    medium=WindSize(
        None, None, iterations=20, tuning=Tuning(WIND_RADII, 3, iterations=5, paths=12)
    ),
    full=WindSize(None, None, iterations=20, tuning=Tuning(WIND_RADII, 3, iterations=5)),
    cases=lambda size: grid(period=LAST_YEAR, data=size.data, scheme=WIND_SCHEMES),
    measure=measure_wind,
    conclude=conclude_wind,
)
