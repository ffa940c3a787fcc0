"""What the reference comparison runs: its data, methods, budgets and seeds, and one run of them."""

import platform
import re
import time
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.evaluation.backtest import best_of_runs
from sddpgym.evaluation.curves import with_curve
from sddpgym.evaluation.hindsight import hindsight
from sddpgym.evaluation.scoring import score
from sddpgym.solver import warm_up
from sddpgym.training.cut_trainer import CutTrainer
from sddpgym.training.snapshots import Snapshots
from sddpgym.training.validation.rounds import (
    Allowance,
    Schedule,
    divided,
    ignores_seed,
    is_ours,
    unbroken,
)

SEEDS, SLOW_STRIDE = 5, 12
CLASSIC = "Classic rule"
FAMILIES = {
    "cuts": (
        *("SDDP", "AR-SDDP", "DD-SDDP", "DDR-SDDP", "HMM-SDDP"),
        *("Robust DDP", "Wasserstein DDP", "Nested-distance DDP"),
    ),
    "networks": ("Pathwise", "PPO", "SAC", "TD3"),
    "baselines": ("MPC", CLASSIC, "Myopic"),
}
METHODS = tuple(method for family in FAMILIES.values() for method in family)
# These refuse a cycle, so in the backtest they are trained for one year at a time.
ONE_YEAR = ("HMM-SDDP", "Robust DDP", "Wasserstein DDP", "Nested-distance DDP")


@dataclass(frozen=True)
class Budget:
    name: str
    seconds: float
    long: bool = False
    """Whether a cut trainer stops by its own rule, if that is sooner, and curves are kept."""


SHORT = Budget("short", 5)
LONG = Budget("long", 120, long=True)
BUDGETS = {budget.name: budget for budget in (SHORT, LONG)}


@dataclass(frozen=True)
class Case:
    title: str
    measure: str
    problem: str
    data: str | None
    classic: str
    """The problem's own rule. Hydrothermal has none but to use the water while it lasts."""
    folds: int | None = None
    walk_forward: int | None = None
    cyclic: bool = False
    budgets: tuple[Budget, ...] = (SHORT, LONG)
    slow: bool = False
    """Whether playing a cut policy takes far longer than training it."""
    version: int = 0
    """Of the environment. The same decisions have the same totals in both."""

    def env(self, **options) -> sg.ProblemEnv:
        built_in = BUILT_IN[self.problem].version_1 if self.version else BUILT_IN[self.problem]
        made = gym.make(built_in.id, data=self.data, split="all", **options)
        return made.unwrapped


BRAZIL = Case("Brazil", "cost", "hydrothermal", "brazil", "Myopic", folds=3)
WIND = Case("", "revenue", "wind-storage", None, "BidForecast", walk_forward=2, slow=True)
CASES = {
    "brazil": BRAZIL,
    "backtest": replace(BRAZIL, title="Brazil backtest", folds=2, cyclic=True, budgets=(LONG,)),
    "french10": Case("Portfolio", "log utility", "portfolio", "french10", "EqualWeights", None, 2),
    "restaurant": Case("Restaurant", "cost", "inventory", "restaurant", "BaseStock", None, 2),
    "denmark": replace(WIND, title="Danish wind", data="denmark"),
    "spain": replace(WIND, title="Spanish wind", data="spain"),
}


def trainer_of(method: str, case: Case):
    """One of ours, with default options."""
    letters = case.classic if method == CLASSIC else re.sub(r"\W", "", method)
    return next(getattr(sg, name) for name in sg.__all__ if name.lower() == letters.lower())()


@cache
def schedule_of(case: Case, cyclic: bool) -> Schedule:
    env = case.env(cyclic=True) if cyclic else case.env()
    schedule = divided(env, case.folds, case.walk_forward, seed=0, episodes=1)
    return unbroken(schedule) if cyclic else schedule


def seeds_of(trainer, case: Case) -> range:
    env = schedule_of(case, case.cyclic).rounds[0][0]
    return range(1 if ignores_seed(trainer, env) else SEEDS)


def best_in_hindsight(case: Case) -> np.ndarray:
    schedule = schedule_of(case, case.cyclic)
    dynamics = schedule.rounds[0][0].dynamics
    if case.cyclic:
        return best_of_runs(dynamics, [paths for _, paths in schedule.rounds]).rollout.totals
    return hindsight(dynamics, schedule.paths).rollout.totals


def train_and_play(method: str, trainer, case: Case, budget: Budget, k: int, seed: int) -> dict:
    """Trains in round k, and plays that round's held-out paths."""
    env, paths = schedule_of(case, case.cyclic).rounds[k]
    training = schedule_of(case, False).rounds[k][0] if method in ONE_YEAR else env
    snapshots = Snapshots(budget.seconds)
    warm_up()

    def out_of_time(progress) -> bool:
        snapshots(progress)
        return progress.seconds >= budget.seconds

    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        if budget.long and isinstance(trainer, CutTrainer):
            policy = Allowance().train(trainer, training, seed, False, out_of_time)
        else:
            policy = Allowance(budget.seconds).train(trainer, training, seed, False)
    seconds = time.process_time() - began
    run = score(method, policy, env.dynamics, paths, case.cyclic)
    if is_ours(trainer) and np.isfinite(run.training_seconds):
        # That clock leaves out imports and compilation.
        seconds = run.training_seconds
    earlier = snapshots.before(policy, seconds) if budget.long and is_ours(trainer) else []
    # Where play is slow, an earlier policy is compared with the last one on some of the paths.
    stride = SLOW_STRIDE if case.slow and isinstance(trainer, CutTrainer) else 1
    totals = run.rollout.totals
    with warnings.catch_warnings(action="ignore"):
        curve = with_curve(run, earlier, env.dynamics, paths[::stride]).curve[:-1]
    return {
        "totals": totals.tolist(),
        "seconds": seconds,
        "curve": [[at, mean + totals.mean() - totals[::stride].mean()] for at, mean in curve],
        "decision_seconds": run.decision_seconds,
        "violations": int((run.rollout.violations > 0).sum()),
        "cautions": [*dict.fromkeys(str(each.message) for each in caught), *run.cautions],
        "cpu_seconds": time.process_time() - began,
        "processor": processor(),
    }


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.machine()
