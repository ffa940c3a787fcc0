"""The nested-distance model against the sample average (Gao, Arora and Huang, Figure 6)."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from sddpgym.papers import gao
from sddpgym.papers.experiment import Claim, Experiment, Findings, add_legend, panels
from sddpgym.papers.gao import SAA, SETTING
from sddpgym.training.robust.nested import NestedDistanceDDP
from sddpgym.training.trainers import SDDP

RADII = {f"radius {radius}": radius for radius in (0.1, 0.3, 0.5)}
COLOURS = dict(zip([SAA, *RADII], ["silver", "#c6dbef", "#6baed6", "#2171b5"], strict=True))


def measure(size: gao.Size, seed: int, **case: int) -> dict[str, Any]:
    instance = gao.Instance(size, seed, **case)
    trainers = [SDDP(), *(NestedDistanceDDP(radius=radius) for radius in RADII.values())]
    return {
        "model": [SAA, *RADII],
        "utility": [instance.utility(instance.train(each), gao.TEST) for each in trainers],
    }


def conclude(runs: pd.DataFrame) -> Findings:
    utilities = gao.by_model(runs)
    tables = {
        "figure-6": utilities.groupby(SETTING).mean(),
        "leads": gao.leads(gao.over_saa(utilities)),
    }
    return Findings(claims(utilities), tables, {"figure-6": _figure(utilities)})


def claims(utilities: pd.DataFrame) -> list[Claim]:
    groups = utilities.groupby(SETTING)
    means, boxes = groups.mean(), groups.quantile(0.75) - groups.quantile(0.25)
    gains, samples = gao.over_saa(means), means.index.get_level_values("samples")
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
            gao.over_saa(boxes) < 0,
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


def _figure(utilities: pd.DataFrame) -> Figure:
    horizons = utilities.groupby("stages")
    figure, grid = panels(len(horizons), 2, "Held-out utility of each instance")
    for (left, right), (stages, own) in zip(grid, horizons, strict=True):
        gao.draw_boxes(left, own, COLOURS)
        gao.draw_boxes(right, gao.over_saa(own), COLOURS)
        left.set(title=f"{stages} stages", ylabel="mean utility")
        right.set(title=f"{stages} stages", ylabel="lead over SAA")
        right.axhline(0, color="black", linewidth=0.8)
    add_legend(figure)
    return figure


EXPERIMENT = Experiment(
    gao.Size(stages=(3, 4, 5), repeats=30, iterations=30, branches=30, paths=25),
    gao.Size(stages=(3, 4, 5), repeats=30, iterations=200, branches=30, paths=25),
    gao.cases,
    measure,
    conclude,
)
