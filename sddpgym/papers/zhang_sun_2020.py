"""Zhang and Sun's 2020 experiments on regularisation. Each method runs until its bounds meet."""

import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from sddpgym.envs.inventory import InventoryEnv
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats
from sddpgym.papers import brazil
from sddpgym.papers.experiment import Claim, Experiment, Findings, claims_over, derived, grid
from sddpgym.risk import Risk, Wasserstein
from sddpgym.risk.base import mean_under
from sddpgym.risk.transport import worst_transport
from sddpgym.training.cut_trainer import CutTrainer
from sddpgym.training.robust.box import RobustDDP
from sddpgym.training.trainers import SDDP

REGULARISED, CUTS = "regularised", "feasibility cuts"
INVENTORY_GAP, INVENTORY_FACTOR = 0.01, 100.0
HYDRO_GAP, HYDRO_SAMPLES, LOG_FACTORS = 0.05, 5, (2, 3, 4, 5)


def close_gap(trainer: CutTrainer, env: ProblemEnv, gap: float, seconds: float) -> dict[str, Any]:
    """Trains to `gap`, and gives the tables' columns. A solve is one subproblem at one outcome.

    The times and their limit are CPU seconds, so that other work on the machine hardly moves them.
    """
    train = partial(trainer.train, env, gap=gap, threads=1, progress=False)
    with warnings.catch_warnings():
        # Only the bounds are read, so it does not matter how the policy would play.
        warnings.filterwarnings("ignore", "Training ended while its policy")
        # A process's first training loads compiled code, which must not be timed.
        train(iterations=1)
        began = time.thread_time()
        # Without a limit of its own, training would give up on a gap that closes slowly.
        policy = train(iterations=sys.maxsize, stop=lambda _: time.thread_time() - began > seconds)
        spent = time.thread_time() - began
    closed = policy.settings["stopped_by"] == "gap"
    return {
        **policy.history.iloc[-1][["lower", "upper"]],
        "seconds": spent,
        "iterations": len(policy.history),
        "solves": policy.settings["solves"],
        "last_factor": policy.settings.get("lipschitz") or np.nan,
        "closed": closed,
        "certified": closed and policy.bounds.certified,
    }


# Table 1: NDDP with regularisation and with feasibility cuts.


@dataclass(frozen=True)
class InventorySize:
    stages: tuple[int, ...]
    instances: int
    seconds: float
    products: int = 5


def measure_inventory(
    size: InventorySize, seed: int, stages: int, instance: int, method: str
) -> dict[str, Any]:
    env = InventoryEnv(
        preset="factor",
        horizon=stages,
        products=size.products,
        instance_seed=derived(seed, instance),
    )
    if method == REGULARISED:
        trainer = RobustDDP(search="nonsequential", recourse="penalty", lipschitz=INVENTORY_FACTOR)
    else:
        trainer = RobustDDP(search="nonsequential", recourse="cuts")
    return close_gap(trainer, env, INVENTORY_GAP, size.seconds)


def conclude_inventory(runs: pd.DataFrame) -> Findings:
    table = runs.set_index(["stages", "instance", "method"])
    return Findings(inventory_claims(table), {"table-1": table})


def inventory_claims(table: pd.DataFrame) -> list[Claim]:
    closed, seconds = table["closed"].unstack(), table["seconds"].unstack()
    lower, upper = table["lower"].unstack().max(axis=1), table["upper"].unstack().min(axis=1)
    both, overlap = closed.all(axis=1), (lower <= upper) | np.isclose(lower, upper)
    return [
        Claim.of("With regularisation, NDDP closes the gap.", closed[REGULARISED], "instances"),
        Claim.of(
            "With feasibility cuts, it fails to on some instances.",
            ~closed[CUTS].groupby("stages").all(),
            "horizons",
        ),
        Claim.of("Where both close it, their bounds agree.", overlap[both], "instances"),
        Claim.of(
            "Where both close it, feasibility cuts take less time.",
            (seconds[CUTS] < seconds[REGULARISED])[both],
            "instances",
        ),
    ]


INVENTORY = Experiment(
    quick=InventorySize(stages=(10, 15), instances=5, seconds=20),
    medium=InventorySize(stages=(10, 15, 20, 25, 30), instances=5, seconds=120),
    full=InventorySize(stages=(10, 15, 20, 25, 30), instances=5, seconds=5 * 3600),
    cases=lambda size: grid(
        stages=size.stages, instance=range(size.instances), method=(REGULARISED, CUTS)
    ),
    measure=measure_inventory,
    conclude=conclude_inventory,
)


# Table 2: Seq-DDP under Wasserstein radii and regularisation factors.


@dataclass(frozen=True)
class RelativeWasserstein(Risk):
    """At each stage, a radius of `share` times the mean distance over all ordered pairs.

    The paper's text has their sum. With that the ball is near its worst case at every published
    radius, and the costs are several times those of Table 2. The mean reproduces their ratios.
    """

    share: float

    def __post_init__(self) -> None:
        # Making one compiles it, which must not count as training time.
        Wasserstein(self.share)

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        apart = cdist(outcomes, outcomes)
        return mean_under(worst_transport(weights, costs, apart, self.share * apart.mean()), costs)


@dataclass(frozen=True)
class HydroSize:
    stages: int
    radii: tuple[float, ...]
    instances: int
    seconds: float


def measure_hydro(
    size: HydroSize, seed: int, radius: float, log_factor: int, instance: int
) -> dict[str, Any]:
    rng = np.random.default_rng(derived(seed, instance))
    env = brazil.system_on(brazil.independent_inflows(size.stages, HYDRO_SAMPLES, rng))
    risk = RelativeWasserstein(radius)
    trainer = SDDP(risk=risk, search="gap", recourse="penalty", lipschitz=10.0**log_factor)
    return close_gap(trainer, env, HYDRO_GAP, size.seconds)


def conclude_hydro(runs: pd.DataFrame) -> Findings:
    groups = runs.groupby(["radius", "log_factor"])
    medians = groups[["lower", "upper", "seconds", "iterations", "solves", "last_factor"]].median()
    table = medians.join(groups[["closed", "certified"]].sum())
    closes = Claim.of("Seq-DDP closes the gap to 5%.", runs["closed"], "runs")
    return Findings([closes, *hydro_claims(table)], {"table-2": table})


def hydro_claims(table: pd.DataFrame) -> list[Claim]:
    lower, upper = table["lower"].unstack().max(axis=1), table["upper"].unstack().min(axis=1)
    seconds, solves = table["seconds"].unstack(), table["solves"].unstack()
    outcomes = {
        "The factor does not change the optimum: the bounds overlap.": lower <= upper,
        "The factor 1,000 takes the fewest solves.": solves.idxmin(axis=1) == 3,
        "The factor 1,000 takes the least time.": seconds.idxmin(axis=1) == 3,
        "Up to a radius of 0.08, the factor 100 takes less time than 10,000 and 100,000.": (
            seconds[2] < seconds[[4, 5]].min(axis=1)
        ).loc[:0.08],
    }
    return claims_over("radii", outcomes)


HYDRO = Experiment(
    quick=HydroSize(stages=12, radii=(0.0, 0.04, 0.1), instances=1, seconds=30),
    medium=HydroSize(stages=24, radii=(0.0, 0.02, 0.04, 0.06, 0.1), instances=1, seconds=300),
    full=HydroSize(24, radii=(0.0, 0.02, 0.04, 0.06, 0.08, 0.1), instances=5, seconds=5 * 3600),
    cases=lambda size: grid(
        radius=size.radii, log_factor=LOG_FACTORS, instance=range(size.instances)
    ),
    measure=measure_hydro,
    conclude=conclude_hydro,
)
