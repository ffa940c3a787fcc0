"""Whether a model's own cost covers the true one, under uncertain prices (2022, Figure 3)."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sddpgym.papers import wasserstein
from sddpgym.papers.experiment import Claim, Experiment, Findings, add_legend
from sddpgym.papers.wasserstein import CVAR, NOMINAL, WASSERSTEIN, rows_of, settings


def conclude(runs: pd.DataFrame) -> Findings:
    table = runs.set_index([*wasserstein.SETTING, "model"])
    table = table[["radius", "tail", "beta", "in_sample", "mean", "std"]]
    return Findings(claims(runs), {"figure-3": table}, {"figure-3": _figure(runs)})


def claims(runs: pd.DataFrame) -> list[Claim]:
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

    table = pd.DataFrame(map(outcomes, settings(runs)))
    return [Claim.of(statement, table[statement], "training sets") for statement in table]


def _figure(runs: pd.DataFrame) -> Figure:
    figure, drawn = wasserstein.by_setting(runs, "Inventory with uncertain prices")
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


_RADII, _BETAS = (0.4, 0.8, 1.2, 1.6, 2.0, 2.4, 2.8), (0.0, 0.25, 0.5, 0.75)
EXPERIMENT = Experiment(
    wasserstein.Size((5, 20), _RADII, (0.1,), _BETAS, 3, 100, gap=None, test_paths=1_000),
    wasserstein.Size((5, 10, 20, 40), _RADII, (0.01, 0.05, 0.1), _BETAS, 3, 2000, 0.01, 100_000),
    wasserstein.cases,
    partial(wasserstein.measure_inventory, "prices"),
    conclude,
)
