"""Both bounds of DD-SDDP and DDR-SDDP on ten industries (Park, Jia and Hanasusanto, Figure 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.papers import park
from sddpgym.papers.experiment import Case, Claim, Experiment, Findings, add_legend, grid, panels
from sddpgym.papers.park import DD, DDR
from sddpgym.training.trainers import DDRSDDP, DDSDDP

# Asking for a gap makes training trace the second bound. This one is too small to end the run.
UNREACHED_GAP = 1e-9


@dataclass(frozen=True)
class Size:
    iterations: int
    tuning: park.Tuning


def cases(size: Size) -> list[Case]:
    return grid(scheme=(DD, DDR))


def measure(size: Size, seed: int, scheme: str) -> dict[str, Any]:
    env, _ = park.portfolio("french10")
    trainer = DDSDDP() if scheme == DD else size.tuning.best(DDRSDDP(), env, seed)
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


def conclude(runs: pd.DataFrame) -> Findings:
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
        # The second bound is computed now and then, and stands until the next time.
        traced = own[np.isfinite(own["lower"])].drop_duplicates("lower")
        panel.plot(own["iteration"], own["upper"], label="upper bound (cuts)")
        panel.plot(traced["iteration"], traced["lower"], "o-", label="lower bound (envelopes)")
        panel.set(title=f"{scheme}: gap {gap[scheme]:.2%}", xlabel="iteration", xscale="log")
    add_legend(figure)
    return Findings(claims, {"final-bounds": table.assign(gap=gap)}, {"figure-2": figure})


EXPERIMENT = Experiment(
    Size(iterations=800, tuning=park.QUICK_TUNING),
    Size(iterations=800, tuning=park.FULL_TUNING),
    cases,
    measure,
    conclude,
)
