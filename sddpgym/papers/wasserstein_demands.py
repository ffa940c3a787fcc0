"""Inventory with uncertain demands, from few samples (Zhang and Sun 2022, Figures 1 and 2)."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sddpgym.papers import wasserstein
from sddpgym.papers.experiment import Claim, Experiment, Findings, add_legend
from sddpgym.papers.wasserstein import (
    CVAR,
    NOMINAL,
    ROBUST,
    WASSERSTEIN,
    dominated,
    rows_of,
    settings,
)


def conclude(runs: pd.DataFrame) -> Findings:
    figures = {
        "figure-1": _quantiles(runs),
        "figure-2": wasserstein.frontier(runs, "Inventory with uncertain demands, held out"),
    }
    return Findings(claims(runs), {"lowest-means": wasserstein.points(runs)}, figures)


def claims(runs: pd.DataFrame) -> list[Claim]:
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
    return [Claim.of(statement, flags, "training sets") for statement, flags in outcomes.items()]


def _quantiles(runs: pd.DataFrame) -> Figure:
    figure, drawn = wasserstein.by_setting(runs, "Held-out cost by radius (dashed: nominal model)")
    for axes, own in drawn:
        rows, nominal = rows_of(own, WASSERSTEIN), rows_of(own, NOMINAL)
        for k, (column, label) in enumerate({"q90": "90%", "median": "50%", "q10": "10%"}.items()):
            axes.plot(rows["radius"], rows[column], f"C{k}.-", label=f"{label} quantile")
            axes.axhline(nominal[column].item(), color=f"C{k}", linestyle="--", linewidth=0.8)
        axes.set(xscale="log", xlabel="relative radius", ylabel="cost")
    add_legend(figure)
    return figure


_RADII, _BETAS = wasserstein.powers_of_ten(-2, 0, 0.2), (0.0, 0.25, 0.5, 0.75)
EXPERIMENT = Experiment(
    wasserstein.Size((5, 20), _RADII, (0.1,), _BETAS, 3, 100, gap=None, test_paths=2_000),
    wasserstein.Size((5, 10, 20, 40), _RADII, (0.01, 0.05, 0.1), _BETAS, 3, 2000, 0.01, 100_000),
    partial(wasserstein.cases, robust=True),
    partial(wasserstein.measure_inventory, "demand"),
    conclude,
)
