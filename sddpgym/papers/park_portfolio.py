"""Five schemes on three sets of weekly returns (Park, Jia and Hanasusanto, Table 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.papers import park
from sddpgym.papers.experiment import Case, Claim, Experiment, Findings, grid
from sddpgym.papers.park import DD, DDR, INDEPENDENT
from sddpgym.policies.rollout import play
from sddpgym.policies.rules import FixedAction, RulePolicy
from sddpgym.training.baselines import EqualWeights
from sddpgym.training.trainers import DDRSDDP, DDSDDP, HMMSDDP, SDDP
from sddpgym.training.validation.rounds import Allowance

SCHEMES = {DDR: DDRSDDP, DD: DDSDDP, INDEPENDENT: SDDP, "HMM-SDDP": HMMSDDP, "Equal": EqualWeights}
PUBLISHED_UTILITY = {
    "french10": (0.03190, 0.02654, 0.01582, 0.02428, -0.00215),
    "french12": (0.02486, 0.02348, 0.02014, 0.01968, -0.00152),
    "ishares": (0.01380, 0.00734, 0.00343, 0.00568, -0.05000),
}


@dataclass(frozen=True)
class Size:
    iterations: int
    tuning: park.Tuning
    data: tuple[str, ...] = tuple(PUBLISHED_UTILITY)


def cases(size: Size) -> list[Case]:
    return grid(data=size.data, scheme=SCHEMES)


def measure(size: Size, seed: int, data: str, scheme: str) -> dict[str, Any]:
    env, test = park.portfolio(data)
    trainer: Any = SCHEMES[scheme]()
    if hasattr(trainer, "radius"):
        trainer = size.tuning.best(trainer, env, seed)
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


def conclude(runs: pd.DataFrame) -> Findings:
    groups = runs.groupby(["data", "scheme"], sort=False)
    table = groups[["radius", "utility", "return"]].mean().assign(std=groups["return"].std())
    # All in cash, what is left of the spread is rounding.
    spread = table["std"].where(table["std"] > 1e-9)
    table["sharpe"] = (table["return"] - groups["cash_return"].mean()) / spread
    order = list(SCHEMES)
    table["paper_utility"] = [PUBLISHED_UTILITY[data][order.index(s)] for data, s in table.index]
    pairs = [*((DDR, other) for other in order[1:]), (DD, INDEPENDENT)]
    return Findings(claims(table), {"table-2": table, "leads": park.leads(runs, "utility", pairs)})


def claims(table: pd.DataFrame) -> list[Claim]:
    utility, mean, std, sharpe = (
        table[column].unstack() for column in ("utility", "return", "std", "sharpe")
    )
    outcomes = {
        "DDR-SDDP has the highest utility.": park.is_best(utility, DDR),
        "DDR-SDDP has the highest mean return.": park.is_best(mean, DDR),
        "DDR-SDDP has the highest Sharpe ratio.": park.is_best(sharpe, DDR),
        "DDR-SDDP's return varies less than DD-SDDP's.": std[DDR] < std[DD],
        "DD-SDDP has a higher utility than Ind-SDDP.": utility[DD] > utility[INDEPENDENT],
    }
    return [Claim.of(statement, flags, "data sets") for statement, flags in outcomes.items()]


EXPERIMENT = Experiment(
    Size(iterations=300, tuning=park.QUICK_TUNING),
    Size(iterations=800, tuning=park.FULL_TUNING),
    cases,
    measure,
    conclude,
)
