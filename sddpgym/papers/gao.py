"""Gao, Arora and Huang's experiments on the nested distance, on random trees of five funds."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sddpgym.data.portfolio import lognormal_returns
from sddpgym.envs.portfolio import PortfolioEnv
from sddpgym.papers.experiment import (
    Claim,
    Experiment,
    Findings,
    add_legend,
    derived,
    grid,
    lead_table,
    panels,
)
from sddpgym.papers.journal import Case
from sddpgym.policies.rollout import play
from sddpgym.risk import CVaR
from sddpgym.training.robust.nested import NestedDistanceDDP
from sddpgym.training.trainers import SDDP
from sddpgym.training.validation.rounds import Allowance
from sddpgym.uncertainty import Independent

SAA, NESTED, CVAR = "SAA", "nested distance", "CVaR"
TRAINING, VALIDATION, TEST = range(3)
SETTING = ["stages", "samples"]
# Figure 6 shows each of these models.
RADII = {f"radius {radius}": radius for radius in (0.1, 0.3, 0.5)}
COLOURS = dict(zip([SAA, *RADII], ["silver", "#c6dbef", "#6baed6", "#2171b5"], strict=True))
# Figure 7 shows the best of these radii and the best of these tails.
CANDIDATE_RADII, CANDIDATE_TAILS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.5), (0.05, 0.1, 0.2, 0.5)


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
        rng = np.random.default_rng(derived(self.seed, self.stages, self.repeat, purpose, 1))
        paths = self._tree(purpose, self.size.branches).draw(rng, self.size.paths)
        return float(play(policy, _env(self.stages).dynamics, paths).totals.mean())

    def _tree(self, purpose: int, branches: int) -> Independent:
        seed = derived(self.seed, self.stages, self.repeat, purpose, 0)
        returns = lognormal_returns(self.stages, branches, seed).values
        return Independent(list(returns.swapaxes(0, 1)))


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
    groups = gains.groupby(SETTING)
    differences = {(*setting, model): own[model] for setting, own in groups for model in gains}
    return lead_table(differences, gains.shape[1]).rename_axis([*SETTING, "model"])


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


# Figure 6: the nested-distance model against the sample average approximation (SAA).


def measure_saa(size: Size, seed: int, **case: int) -> dict[str, Any]:
    instance = Instance(size, seed, **case)
    trainers = [SDDP(), *(NestedDistanceDDP(radius=radius) for radius in RADII.values())]
    return {
        "model": [SAA, *RADII],
        "utility": [instance.utility(instance.train(each), TEST) for each in trainers],
    }


def conclude_saa(runs: pd.DataFrame) -> Findings:
    utilities = by_model(runs)
    tables = {"figure-6": utilities.groupby(SETTING).mean(), "leads": leads(over_saa(utilities))}
    return Findings(saa_claims(utilities), tables, {"figure-6": _saa_figure(utilities)})


def saa_claims(utilities: pd.DataFrame) -> list[Claim]:
    groups = utilities.groupby(SETTING)
    means, boxes = groups.mean(), groups.quantile(0.75) - groups.quantile(0.25)
    gains, samples = over_saa(means), means.index.get_level_values("samples")
    fewest, most = samples == samples.min(), samples == samples.max()
    best = gains.idxmax(axis=1).map(RADII)
    return [
        Claim.of(
            "More samples give a higher mean utility.",
            means[most].to_numpy() > means[fewest].to_numpy(),
            "models and horizons",
        ),
        Claim.of("The robust mean is above that of SAA.", gains > 0, "radii and settings"),
        Claim.of(
            "The robust utility varies less than that of SAA, between its quartiles.",
            over_saa(boxes) < 0,
            "radii and settings",
        ),
        Claim.of(
            "With 2 or 5 samples, 0.5 is the best radius.", best[samples <= 5] == 0.5, "settings"
        ),
        Claim.of(
            "The lead over SAA shrinks with more samples.",
            gains[most].to_numpy() < gains[fewest].to_numpy(),
            "radii and horizons",
        ),
        Claim.of(
            "The best radius shrinks with more samples.",
            best[most].to_numpy() < best[fewest].to_numpy(),
            "horizons",
        ),
    ]


def _saa_figure(utilities: pd.DataFrame) -> Figure:
    horizons = utilities.groupby("stages")
    figure, axes = panels(len(horizons), 2, "Held-out utility of each instance")
    for (left, right), (stages, own) in zip(axes, horizons, strict=True):
        draw_boxes(left, own, COLOURS)
        draw_boxes(right, over_saa(own), COLOURS)
        left.set(title=f"{stages} stages", ylabel="mean utility")
        right.set(title=f"{stages} stages", ylabel="lead over SAA")
        right.axhline(0, color="black", linewidth=0.8)
    add_legend(figure)
    return figure


AGAINST_SAA = Experiment(
    quick=Size(stages=(3, 4, 5), repeats=30, iterations=30, branches=30, paths=25),
    full=Size(stages=(3, 4, 5), repeats=30, iterations=200, branches=30, paths=25),
    cases=cases,
    measure=measure_saa,
    conclude=conclude_saa,
)


# Figure 7: the nested-distance model against CVaR. The paper picks each model's parameter by its
# test results. Here a validation tree picks it.


def measure_cvar(size: Size, seed: int, **case: int) -> dict[str, Any]:
    instance = Instance(size, seed, **case)
    candidates: dict[str, dict[float, Any]] = {
        SAA: {0.0: SDDP()},
        NESTED: {radius: NestedDistanceDDP(radius=radius) for radius in CANDIDATE_RADII},
        CVAR: {tail: SDDP(risk=CVaR(tail=tail)) for tail in CANDIDATE_TAILS},
    }
    chosen, utilities = [], []
    for trainers in candidates.values():
        policies = {parameter: instance.train(each) for parameter, each in trainers.items()}
        scores = {key: instance.utility(each, VALIDATION) for key, each in policies.items()}
        chosen.append(max(scores, key=scores.__getitem__))
        utilities.append(instance.utility(policies[chosen[-1]], TEST))
    return {"model": list(candidates), "parameter": chosen, "utility": utilities}


def conclude_cvar(runs: pd.DataFrame) -> Findings:
    gains = over_saa(by_model(runs))
    table = leads(gains.assign(**{f"{NESTED} over {CVAR}": gains[NESTED] - gains[CVAR]}))
    return Findings(cvar_claims(gains), {"figure-7": table}, {"figure-7": _cvar_figure(gains)})


def cvar_claims(gains: pd.DataFrame) -> list[Claim]:
    groups = gains.groupby(SETTING)
    means, medians, worst = groups.mean(), groups.median(), groups.min()
    samples = means.index.get_level_values("samples")
    fewest, most = samples == samples.min(), samples == samples.max()
    ahead = (means[NESTED] > means[CVAR]) & (medians[NESTED] > medians[CVAR])
    return [
        Claim.of("The nested distance beats SAA in the mean.", means[NESTED] > 0, "settings"),
        Claim.of("CVaR beats SAA in the mean.", means[CVAR] > 0, "settings"),
        Claim.of(
            "With the fewest samples, the nested distance beats CVaR in the mean and the median.",
            ahead[fewest],
            "horizons",
        ),
        Claim.of(
            "With the most samples, CVaR beats the nested distance in the mean.",
            (means[CVAR] > means[NESTED])[most],
            "horizons",
        ),
        Claim.of(
            "With the most samples, the nested distance does better in its worst instance.",
            (worst[NESTED] > worst[CVAR])[most],
            "horizons",
        ),
    ]


def _cvar_figure(gains: pd.DataFrame) -> Figure:
    horizons = gains.groupby("stages")
    figure, (row,) = panels(1, len(horizons), "Lead over SAA in held-out utility, by instance")
    for axes, (stages, own) in zip(row, horizons, strict=True):
        draw_boxes(axes, own, {NESTED: "#6baed6", CVAR: "#fdae6b"})
        axes.set(title=f"{stages} stages", ylabel="lead over SAA")
        axes.axhline(0, color="black", linewidth=0.8)
    add_legend(figure)
    return figure


AGAINST_CVAR = Experiment(
    quick=Size(stages=(3, 5), repeats=15, iterations=30, branches=20, paths=20),
    full=Size(stages=(3, 5, 7, 9), repeats=30, iterations=200, branches=20, paths=20),
    cases=cases,
    measure=measure_cvar,
    conclude=conclude_cvar,
)
