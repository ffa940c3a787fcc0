"""A report's figures: summaries, problems' own measures, states' quantiles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sddpgym.envs.hydrothermal import HydrothermalEnv
from sddpgym.envs.inventory import InventoryEnv
from sddpgym.envs.portfolio import PortfolioEnv
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.envs.wind_storage import WindStorageEnv
from sddpgym.evaluation.ranking import TAIL
from sddpgym.evaluation.scoring import Run
from sddpgym.model import ONE, Floats
from sddpgym.policies.rollout import Rollout
from sddpgym.training.validation.intervals import Dependence, mean_interval, quotient, tail_mean

QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
MEANINGS = {
    "deficit": "demand left unmet over a trajectory, in MW-months",
    "return": "final wealth over initial wealth, less 1",
    "sharpe_ratio": "the mean of a stage's return above that of cash, over its standard deviation; "
    "after fees, and not annualised",
    "turnover": "the value of the risky assets bought and sold at a trade, as a share of wealth",
    "fill_rate": "the share of demand that was met in its own stage",
    "left_over": "the part of the mean that settles the state which the run left, against the "
    "initial one",
    "shortfall": "energy that was bid and not delivered over a trajectory, in MWh",
}
FAN_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_FANS = 4


def summary(totals: Floats, best: Floats, sign: float, dependence: Dependence) -> dict[str, float]:
    """The figures of `totals`, (seeds, trajectories), in the problem's own sense.

    Spread and tails are those of single episodes: averaging over seeds first would thin them.
    """
    low, high = mean_interval(totals, dependence)
    with np.errstate(invalid="ignore"):
        return {
            "mean": totals.mean(),
            "low": low,
            "high": high,
            "std": totals.std(ddof=1) if totals.size > 1 else np.nan,
            **{name: np.quantile(totals, share) for name, share in QUANTILES.items()},
            "cvar": sign * tail_mean(sign * totals, TAIL),
            "regret": sign * (totals - best).mean() + 0.0,
        }


def measures(env: ProblemEnv, rollout: Rollout, paths: Floats) -> dict[str, float]:
    """The measures of `rollout`, which was played on `paths`. A user's own problem has none."""
    values = rollout.values
    if isinstance(env, HydrothermalEnv):
        return {"deficit": _per_trajectory(values["deficit"])}
    if isinstance(env, PortfolioEnv) and env.problem.horizon > 1:
        return _of_portfolio(env, values, paths)
    if isinstance(env, InventoryEnv):
        return {"fill_rate": _fill_rate(env, values, paths)}
    if isinstance(env, WindStorageEnv):
        return {"shortfall": _per_trajectory(values["shortfall"])}
    return {}


def _per_trajectory(amounts: Floats) -> float:
    return float(np.nansum(amounts) / len(amounts))


def _of_portfolio(env: PortfolioEnv, values: dict[str, Floats], paths: Floats) -> dict[str, float]:
    after = values["holdings"].sum(axis=2)
    # A trade's fee counts against the stage that follows it, so the first starts before any fee.
    wealth = np.column_stack([np.full(len(after), env.investor.initial_wealth), after[:, 1:]])
    excess = quotient(np.diff(wealth), wealth[:, :-1]) - _interest(env, paths[:, 1:])
    traded = (values["bought"] + values["sold"]).sum(axis=2)[:, :-1]
    # All in cash, what is left of the excess is rounding.
    spread = excess.std(ddof=1) if excess.size > 1 else 0.0
    return {
        "return": float(np.mean(wealth[:, -1] / wealth[:, 0]) - 1),
        "sharpe_ratio": float(excess.mean() / spread) if spread > 1e-9 else np.nan,
        "turnover": float(quotient(traded, wealth[:, :-1]).mean()),
    }


def _interest(env: PortfolioEnv, observed: Floats) -> Floats | float:
    """What cash earns at each of `observed`, by the problem's last stage, which has no trade."""
    if not env.investor.cash:
        return 0.0
    problem, rows = env.problem, observed.reshape(-1, observed.shape[2])
    all_cash = np.column_stack([np.tile(problem.initial, (len(rows), 1)), rows])
    idle = np.zeros((len(rows), len(env.action_names)))
    cash = env.dynamics.step(problem.horizon - 1, all_cash, idle).columns[:, len(env.assets)]
    return cash.reshape(observed.shape[:2]) / env.investor.initial_wealth - 1


def _fill_rate(env: InventoryEnv, values: dict[str, Floats], paths: Floats) -> float:
    stages = range(env.problem.horizon)
    demand = np.stack([env.market.demand(t, paths[:, t]) for t in stages], axis=1).clip(min=0)
    accepted = (demand - values.get("rejected", 0.0)).clip(min=0)
    # Older orders are filled first, so a backlog falls on this stage's demand as far as it goes.
    met = accepted - np.clip(-values["level"], 0, accepted)
    return float(met.sum() / demand.sum()) if demand.any() else np.nan


@dataclass(frozen=True)
class Fans:
    """The data of a fan chart: one state's quantiles over the trajectories, stage by stage."""

    state: str
    size: int
    entries: list[str]
    charted: list[int]
    quantiles: dict[str, Floats]
    """By policy, (quantiles, 1 + T, entries): the initial state, then each stage's end."""

    def shown(self) -> "Fans":
        """Those of the few entries that are `charted`."""
        quantiles = {name: each[:, :, self.charted] for name, each in self.quantiles.items()}
        return replace(self, entries=[self.entries[k] for k in self.charted], quantiles=quantiles)


def fan_table(fans: list[Fans]) -> pd.DataFrame:
    """A row of quantiles for each policy, vector, entry and stage."""
    rows = [
        (policy, each.state, entry, stage, *quantiles[:, stage, k])
        for each in fans
        for policy, quantiles in each.quantiles.items()
        for k, entry in enumerate(each.entries)
        for stage in range(quantiles.shape[1])
    ]
    shares = [f"q{100 * share:02.0f}" for share in FAN_QUANTILES]
    return pd.DataFrame(rows, columns=["policy", "name", "entry", "stage", *shares])


def fans_of(env: ProblemEnv, played: Mapping[str, Rollout], unbroken: bool) -> list[Fans]:
    """The fans of each state that is not a lagged value. The entries that vary most are charted."""
    problem, found = env.problem, []
    for state, where in problem.states.slices.items():
        if (problem.lagged[where] != ONE).any():
            continue
        ends = {name: rollout.values[state] for name, rollout in played.items()}
        spread = np.sum([each.std(axis=(0, 1)) for each in ends.values()], axis=0)
        shown = np.sort(np.argsort(-spread, kind="stable")[:MOST_FANS])
        quantiles = {}
        for name, each in ends.items():
            visited = np.insert(each, 0, problem.initial[where], axis=1)
            if unbroken:
                visited[1:, 0] = each[:-1, -1]
            quantiles[name] = np.quantile(visited, FAN_QUANTILES, axis=0)
        names = (problem.states.names or {}).get(state) or _entry_names(env, state)
        names = names or problem.states.labels[where]
        found.append(Fans(state, len(spread), list(names), shown.tolist(), quantiles))
    return found


def prices_of(env: ProblemEnv, runs: Mapping[str, list[Run]]) -> list[Fans]:
    """The fans of the cut policies' duals, by stage, for the constraints that are worth showing."""
    found = []
    names = {k: v for own in runs.values() for k, v in own[0].dual_names.items()}
    for constraint, entries in names.items():
        if env._prices is None or constraint in env._prices:
            duals = {
                name: np.concatenate([run.duals[constraint] for run in own])
                for name, own in runs.items()
                if constraint in own[0].duals
            }
            shown = list(range(len(entries))[:MOST_FANS])
            quantiles = {
                name: np.quantile(each[:, :, : len(entries)], FAN_QUANTILES, axis=0)
                for name, each in duals.items()
            }
            found.append(Fans(constraint, len(entries), list(entries), shown, quantiles))
    return found


def _entry_names(env: ProblemEnv, state: str) -> tuple[str, ...]:
    """What a state's entries stand for, where the problem knows more than their numbers."""
    if isinstance(env, HydrothermalEnv):
        return env.system.regions
    if isinstance(env, PortfolioEnv):
        return (*env.assets, "cash")
    if isinstance(env, InventoryEnv):
        return env.products
    if isinstance(env, WindStorageEnv):
        noun = "hour" if state == "bid" else "device"
        return tuple(f"{noun} {k}" for k in range(env.problem.states.sizes[state]))
    return ()


@dataclass(frozen=True)
class Details:
    """What a report keeps, beyond its public tables, to print and draw itself."""

    episodes: dict[str, Floats]
    """The totals of each policy and of hindsight, (seeds, trajectories)."""
    runs: dict[str, list[Run]]
    measures: list[str]
    fans: list[Fans]
    prices: list[Fans]
