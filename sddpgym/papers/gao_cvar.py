"""The nested-distance model against CVaR (Gao, Arora and Huang, Figure 7).

The paper picks each model's parameter by its test results. Here a validation tree picks it.
"""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from sddpgym.papers import gao
from sddpgym.papers.experiment import Claim, Experiment, Findings, add_legend, panels
from sddpgym.papers.gao import SAA, SETTING
from sddpgym.risk import CVaR
from sddpgym.training.robust.nested import NestedDistanceDDP
from sddpgym.training.trainers import SDDP

NESTED, CVAR = "nested distance", "CVaR"
RADII, TAILS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.5), (0.05, 0.1, 0.2, 0.5)


def measure(size: gao.Size, seed: int, **case: int) -> dict[str, Any]:
    instance = gao.Instance(size, seed, **case)
    candidates: dict[str, dict[float, Any]] = {
        SAA: {0.0: SDDP()},
        NESTED: {radius: NestedDistanceDDP(radius=radius) for radius in RADII},
        CVAR: {tail: SDDP(risk=CVaR(tail=tail)) for tail in TAILS},
    }
    chosen, utilities = [], []
    for trainers in candidates.values():
        policies = {parameter: instance.train(each) for parameter, each in trainers.items()}
        scores = {key: instance.utility(each, gao.VALIDATION) for key, each in policies.items()}
        chosen.append(max(scores, key=scores.__getitem__))
        utilities.append(instance.utility(policies[chosen[-1]], gao.TEST))
    return {"model": list(candidates), "parameter": chosen, "utility": utilities}


def conclude(runs: pd.DataFrame) -> Findings:
    gains = gao.over_saa(gao.by_model(runs))
    leads = gao.leads(gains.assign(**{f"{NESTED} over {CVAR}": gains[NESTED] - gains[CVAR]}))
    return Findings(claims(gains), {"figure-7": leads}, {"figure-7": _figure(gains)})


def claims(gains: pd.DataFrame) -> list[Claim]:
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


def _figure(gains: pd.DataFrame) -> Figure:
    horizons = gains.groupby("stages")
    figure, grid = panels(1, len(horizons), "Lead over SAA in held-out utility, by instance")
    for axes, (stages, own) in zip(grid[0], horizons, strict=True):
        gao.draw_boxes(axes, own, {NESTED: "#6baed6", CVAR: "#fdae6b"})
        axes.set(title=f"{stages} stages", ylabel="lead over SAA")
        axes.axhline(0, color="black", linewidth=0.8)
    add_legend(figure)
    return figure


EXPERIMENT = Experiment(
    gao.Size(stages=(3, 5), repeats=15, iterations=30, branches=20, paths=20),
    gao.Size(stages=(3, 5, 7, 9), repeats=30, iterations=200, branches=20, paths=20),
    gao.cases,
    measure,
    conclude,
)
