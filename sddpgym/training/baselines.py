"""The baselines: each built-in problem's classic rule, and plans on a point forecast."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sddpgym.budget import Clock
from sddpgym.envs.inventory import InventoryEnv
from sddpgym.envs.portfolio import PortfolioEnv
from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.envs.wind_storage import WindStorageEnv
from sddpgym.model import Floats, whole_number
from sddpgym.policies.base import Interface
from sddpgym.policies.rolling import RollingHorizon
from sddpgym.policies.rollout import play
from sddpgym.policies.rules import FixedAction, ForecastBids, OrderUpTo, Rule, RulePolicy
from sddpgym.solver import warm_up
from sddpgym.training.base import BaseTrainer, progress_display
from sddpgym.uncertainty import KnownTransitions, Trajectories
from sddpgym.uncertainty.fitting import fit_regression
from sddpgym.uncertainty.forecasts import Forecast, LatticeForecast
from sddpgym.uncertainty.regression import Regression
from sddpgym.uncertainty.roles import Roles

# How many paths stand in for a source that is a distribution or a simulator.
SAMPLES = 200
# The steps of the search for base-stock levels, as shares of each product's mean demand.
STEPS = 0.5 ** np.arange(1, 6)
# In a cycle, base stock is tuned on runs of so many stages, and MPC looks at least so far ahead.
RUN_STAGES, LOOKAHEAD = 21, 12

Fitted = tuple[Rule, dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class RuleTrainer(BaseTrainer):
    """A trainer that fits a rule, for one built-in problem or for any."""

    name: ClassVar[str]
    made_for: ClassVar[type[ProblemEnv]] = ProblemEnv
    learns: ClassVar[bool] = True
    """Whether the rule depends on the paths, so that testing on them would flatter it."""

    @abstractmethod
    def _fit(self, env: Any, paths: Floats, go_on: Callable[[str], bool]) -> Fitted:
        """The rule and its settings. A search reports to `go_on`, and ends when that is false."""

    def train(
        self,
        env: Any,
        *,
        seed: int = 0,
        seconds: float | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> RulePolicy:
        """Fits the rule to the environment's paths, on one thread and within `seconds`."""
        env = unwrap(env)
        if not isinstance(env, self.made_for):
            problem = self.made_for.__name__.removesuffix("Env")
            raise ValueError(
                f"{type(self).__name__} is a rule for sddpgym/{problem}-v0 alone, not for a "
                f"{type(env).__name__}. Myopic and MPC are baselines for any problem."
            )
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        if threads is not None:
            whole_number(threads, "threads")
        observed = env.source.observed
        paths = observed.values if observed else env.draw(rng, SAMPLES)
        warm_up()
        stopped_by = None
        with progress_display(self.name, progress) as show, Clock(seconds) as clock:

            def go_on(words: str) -> bool:
                nonlocal stopped_by
                show(clock.share_done(0, None), lambda: words)
                stopped_by = clock.reason_to_stop()
                return stopped_by is None

            rule, fitted = self._fit(env, paths, go_on)
        ending = {"seed": seed, "stopped_by": stopped_by or "done"}
        settings = {"trainer": self.name, **fitted, **ending}
        policy = RulePolicy(rule, env.problem.horizon, env.observation_names, settings)
        policy.made_for = Interface.of(env.dynamics)
        policy._remember(env, paths_too=self.learns)
        return policy


@dataclass(frozen=True, kw_only=True)
class EqualWeights(RuleTrainer):
    """Rebalances a portfolio to equal parts of the risky assets, and no cash, at every stage."""

    name = "Equal weights"
    made_for = PortfolioEnv
    learns = False

    def _fit(self, env: PortfolioEnv, paths: Floats, go_on: Callable[[str], bool]) -> Fitted:
        risky = np.arange(len(env.action_names)) < len(env.assets)
        return FixedAction(np.where(risky, 1.0, -1.0)), {}


@dataclass(frozen=True, kw_only=True)
class BidForecast(RuleTrainer):
    """Bids the forecast of tomorrow's wind, and uses storage only to make up for its errors.

    Each hour's forecast is a line in today's last hour of wind, fitted to the training paths by
    least squares. Nothing is bid at a price of 0 or less.
    """

    name = "Bid forecast"
    made_for = WindStorageEnv

    def _fit(self, env: WindStorageEnv, paths: Floats, go_on: Callable[[str], bool]) -> Fitted:
        wind = env.problem.uncertain.unpack(paths)["wind"]
        intercept, persistence = np.zeros((2, wind.shape[2]))
        if env.problem.horizon > 1:
            latest, following = wind[:, :-1, -1].reshape(-1, 1), np.concatenate(wind[:, 1:])
            mean = following.mean(axis=0)
            persistence = np.linalg.lstsq(latest - latest.mean(), following - mean)[0][0]
            intercept = mean - persistence * latest.mean()
        rule = ForecastBids(env.farm, env.dynamics.actions.squashings, intercept, persistence)
        return rule, {"intercept": intercept.tolist(), "persistence": persistence.tolist()}


@dataclass(frozen=True, kw_only=True)
class BaseStock(RuleTrainer):
    """Orders inventory up to levels that are tuned for the least mean cost on the training paths.

    Each product has three: the safety stock that standard orders keep above the next stage's mean
    demand, the level that express orders restore, and the backlog beyond which demand is rejected.
    """

    name = "Base stock"
    made_for = InventoryEnv

    def _fit(self, env: InventoryEnv, paths: Floats, go_on: Callable[[str], bool]) -> Fitted:
        house, horizon = env.warehouse, env.problem.horizon
        forecast = np.array(
            [env.market.demand(t, paths[:, t]).mean(axis=0) for t in range(horizon)]
        )

        following = np.roll(forecast, -1, axis=0)[: len(env.problem.followed)]

        def rule(levels: Floats) -> OrderUpTo:
            safety, express, backlog = levels
            squashings, ahead = env.dynamics.actions.squashings, following + safety
            return OrderUpTo(house, env.market, squashings, express, backlog, ahead)

        if env.problem.cyclic:
            # One long run would be slow. In short ones, the start and the end count for little.
            runs = Trajectories(paths).runs_from(np.arange(len(paths)), -(-RUN_STAGES // horizon))
            paths = runs.reshape(len(runs), -1, paths.shape[2])

        def cost(levels: Floats) -> float:
            policy = RulePolicy(rule(levels), horizon, env.observation_names, {})
            return float(play(policy, env.dynamics, paths, unbroken=False).totals.mean())

        none = np.zeros_like(house.backlog_limit)
        start = np.array([none, none, house.backlog_limit])
        lowest = np.array([-house.backlog_limit - forecast.max(axis=0), -house.backlog_limit, none])
        highest = np.array([house.stock_limit, house.stock_limit, house.backlog_limit])
        if house.rejection_cost is None:
            lowest[2] = highest[2]
        for best in _compass_search(cost, start, lowest, highest, forecast.mean(axis=0)):
            if not go_on(f"mean cost {best[1]:,.6g}"):
                break
        names = ("safety_stock", "express_level", "tolerated_backlog")
        return rule(best[0]), dict(zip(names, best[0].tolist(), strict=True))


def _compass_search(
    cost: Callable[[Floats], float], start: Floats, lowest: Floats, highest: Floats, unit: Floats
) -> Iterator[tuple[Floats, float]]:
    """The best levels (kinds, products) so far and their cost, after each evaluation.

    It moves one kind of level for all products together, which gets near quickly, and then for
    each alone. A move is repeated while it pays, and then the steps are halved.
    """
    best, least = start, cost(start)
    yield best, least
    kinds = np.eye(len(start))
    together = [np.outer(kind, unit) for kind in kinds]
    alone = [np.outer(kind, one) for kind in kinds for one in np.diag(unit)]
    for moves in (together, alone):
        for move in (sign * step * each for step in STEPS for each in moves for sign in (1, -1)):
            while not np.array_equal(trial := np.clip(best + move, lowest, highest), best):
                found = cost(trial)
                pays = found < least - 1e-9 * abs(least)
                if pays:
                    best, least = trial, found
                yield best, least
                if not pays:
                    break


@dataclass(frozen=True, kw_only=True)
class MPC(RuleTrainer):
    """Model predictive control: plans ahead on a point forecast, and plans again at every stage.

    Args:
        lookahead: How many stages after the present one a plan covers. By default all, or in a
            cycle a whole one and at least 12. What is left at a plan's end is worth nothing to it.
        forecast: `"conditional"` for the mean given this stage's values: exact for an
            `Independent` or `MarkovChain` source, and otherwise `ARSDDP`'s regression, whose
            further lags travel in the policy's memory. `"mean"` for each stage's mean, whatever is
            observed.
    """

    name = "MPC"

    lookahead: int | None = None
    forecast: str = "conditional"

    def __post_init__(self) -> None:
        if self.lookahead is not None:
            whole_number(self.lookahead, "lookahead", least=0)
        if not isinstance(self.forecast, str) or self.forecast not in ("conditional", "mean"):
            raise ValueError(
                f"forecast must be 'conditional' or 'mean', not {self.forecast!r:.80}. Declare a "
                "forecast of your own as one more uncertain value, and 'conditional' will use it."
            )

    def _fit(self, env: ProblemEnv, paths: Floats, go_on: Callable[[str], bool]) -> Fitted:
        problem = env.problem
        usual = max(problem.horizon, LOOKAHEAD) if problem.cyclic else problem.horizon - 1
        lookahead = usual if self.lookahead is None else int(self.lookahead)
        lookahead = lookahead if problem.cyclic else min(lookahead, usual)
        settings: dict[str, Any] = {"lookahead": lookahead, "forecast": self.forecast}
        forecast: Forecast = Regression.of_order_one(paths.mean(axis=0))
        if env.source.is_known:
            forecast = LatticeForecast(KnownTransitions(env.source.lattice_for(problem)))
            if self.forecast == "mean":
                forecast = Regression.of_order_one(forecast.means)
        elif self.forecast == "conditional":
            fit = fit_regression(env.source.observed or Trajectories(paths), Roles.of(env.problem))
            forecast = fit.regression
            settings |= {"lags": fit.lags, "skill": fit.overall_skill}
        return RollingHorizon(env.problem, forecast, lookahead), settings


@dataclass(frozen=True, kw_only=True)
class Myopic(RuleTrainer):
    """Optimises each stage's own objective, with no thought of the next."""

    name = "Myopic"
    learns = False

    def _fit(self, env: ProblemEnv, paths: Floats, go_on: Callable[[str], bool]) -> Fitted:
        # The means only tell the solver what sizes to expect.
        return RollingHorizon(env.problem, Regression.of_order_one(paths.mean(axis=0)), 0), {}
