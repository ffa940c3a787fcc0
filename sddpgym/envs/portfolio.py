"""Portfolio selection (Park, Jia and Hanasusanto, section 5.1; Gao, Arora and Huang, section 5)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from sddpgym.data import portfolio as markets
from sddpgym.envs import arguments
from sddpgym.envs.account import Account, Figure, cut_into, origin_of, with_system
from sddpgym.envs.naming import columns_of
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, Problem, as_finite, number, warn_unused, whole_number
from sddpgym.model.errors import Default
from sddpgym.model.stage import Stage
from sddpgym.uncertainty import Source, Trajectories

# Steps of 2% where a few weeks can take the wealth, and coarser ones beyond.
_LOG_STEPS = np.append(np.linspace(0.02, 0.2, 10), [0.25, 0.3, 0.4, 0.5, 0.7, 1.0, 1.5, 2.0])
BREAKPOINTS = np.exp(np.concatenate([-_LOG_STEPS, _LOG_STEPS]))
PARK_DATES = ("2003-12-01", "2023-01-31")
WEEKLY_BOUNDS = (-0.5, 0.5)
ANY_RETURN = (-1.0, np.inf)
RISK_FREE = 0.0002


@dataclass(frozen=True)
class Investor:
    """The terms on which money is invested."""

    horizon: int
    initial_wealth: float
    buy_cost: float
    sell_cost: float
    cash: bool
    utility: str


PRESETS = {
    "park": Investor(8, 1.0, 0.001, 0.001, cash=True, utility="log"),
    "gao": Investor(4, 10_000.0, 0.0, 0.0, cash=False, utility="two-piece"),
}


@dataclass(frozen=True)
class Utility:
    """A concave function of wealth: its value at 0, then pieces of these lengths and slopes."""

    at_zero: float
    lengths: Floats
    slopes: Floats


class PortfolioEnv(ProblemEnv):
    """Rebalance a long-only portfolio, for the greatest utility of the final wealth.

    Observation: the stage, the `holdings` after the last trade (money in each asset, then cash),
    and the `returns` since, as fractions. Those of stage 0 came before any money was invested.

    Action: target weights, in proportion to (a + 1) / 2. The last stage does not trade.

    Reward: 0, and at the last stage the utility of wealth.

    Args:
        preset: `"park"` or `"gao"`, which gives every default that is None here.
        data: `"french10"`, `"french12"`, `"ishares"`, a file, a DataFrame or a source of returns.
            By default they are generated.
        read: Options of `read_table` for a file or DataFrame. `values` must say what it holds.
        split: `"train"`, `"test"` or `"all"`.
        horizon: The number of stages, which is one more than the number of trades.
        system: A TOML or JSON file, or a dict, with any of the other arguments.
        assets: How many risky assets are generated.
        initial_wealth: It starts as cash, or in equal parts where there is none.
        buy_cost: The fee, as a share of the amount bought.
        sell_cost: The fee, as a share of the amount sold.
        cash: Whether there is a risk-free asset.
        risk_free: Its return a stage, or `"t-bill"` to observe French's weekly rate as `interest`.
        utility: `"log"` (piecewise linear), `"exact-log"` or `"two-piece"`.
        breakpoints: Where the log utility is exact, as multiples of the initial wealth.
        return_bounds: The box (lower, upper) that holds every return, for the robust trainers.
        dates: The first and last date of a data set or table to use. None leaves an end open.
        stride: Rows from one path's start to the next. By default paths do not overlap.
        paths: How many paths are generated or, evenly spread, taken from a data set or table.
        data_seed: The seed of the generated paths.
        render_mode: `"rgb_array"` or None.
    """

    _prices = ()

    @with_system
    def __init__(
        self,
        *,
        preset: str = "park",
        data: Any = None,
        read: Mapping[str, Any] | None = None,
        split: str = "train",
        horizon: int | None = None,
        system: Any = None,
        assets: int | None = None,
        initial_wealth: float | None = None,
        buy_cost: float | None = None,
        sell_cost: float | None = None,
        cash: bool | None = None,
        risk_free: float | str | None = None,
        utility: str | None = None,
        breakpoints: ArrayLike | None = None,
        return_bounds: tuple[ArrayLike, ArrayLike] | None = None,
        dates: tuple[Any, Any] | None = None,
        stride: int | None = None,
        paths: int | None = None,
        data_seed: int = Default(0),
        render_mode: str | None = None,
    ) -> None:
        investor = _investor(
            preset,
            horizon=horizon,
            initial_wealth=initial_wealth,
            buy_cost=buy_cost,
            sell_cost=sell_cost,
            cash=cash,
            utility=utility,
        )
        rate = _rate(risk_free, investor, data)

        kind = arguments.data_kind(data, markets.DATA_SETS, read, dates=dates, stride=stride)
        names: tuple[str, ...] = ()
        bounds: Any = ANY_RETURN
        source: Source
        if kind != "generated" or preset == "gao":
            arguments.refuse_unused("is for the generator of the preset 'park'", assets=assets)
        self._generated = kind == "generated"
        if kind != "generated":
            warn_unused(arguments.NOT_GENERATED, data_seed=data_seed)
        if kind == "generated":
            count = arguments.count_or(120, paths, "paths")
            seed = whole_number(data_seed, "data_seed", least=0)
            if preset == "gao":
                source = markets.lognormal_returns(investor.horizon, count, seed)
                names = markets.GAO_ASSETS
            else:
                assets = arguments.count_or(5, assets, "assets")
                source = markets.regime_returns(assets, investor.horizon, count, seed)
                bounds = WEEKLY_BOUNDS
        elif kind == "source":
            arguments.refuse_unused("cannot be chosen for a given source", paths=paths)
            source = data
            investor = replace(investor, horizon=horizon or arguments.shape_of(source)[0])
        else:
            named = kind == "named"
            table = markets.weekly_returns(data) if named else markets.own_returns(data, read)
            names, most = tuple(map(str, table.columns)), None
            if rate is None:
                table = table.join(markets.weekly_interest(data), how="inner")
            if named:
                bounds = WEEKLY_BOUNDS
                most = 120 if dates is None and stride is None else None
                dates = PARK_DATES if dates is None else dates
            source = markets.windows(
                markets.between(table, dates), investor.horizon, stride, paths, most
            )

        size = len(names) or arguments.shape_of(source)[1]
        self._declares_box = kind != "named" or return_bounds is not None
        bounds = bounds if return_bounds is None else return_bounds
        box = arguments.box(bounds, (size,), -1.0, "return_bounds")
        self.investor, self._named = investor, names or columns_of(source) or ()
        self._preset = preset
        if kind == "table":
            assert isinstance(source, Trajectories)
            reading, remarks = str(table.attrs["reading"]), [cut_into(source, len(table))]
            self._account = Account(reading, remarks, self._figures(), {"keep": list(names)})
        self.assets = names or tuple(f"asset {k}" for k in range(size))
        problem = portfolio(investor, _utility(investor, breakpoints), rate, *box)
        super().__init__(problem, arguments.select_split(source, split), render_mode=render_mode)

    def _figures(self) -> list[Figure]:
        usual = vars(PRESETS[self._preset]) | {"risk_free": RISK_FREE}
        given = self._arguments.get("risk_free")
        rate = {"risk_free": RISK_FREE if given is None else given} if self.investor.cash else {}
        return [
            Figure(name, value, origin_of(name, value, usual[name], self._arguments))
            for name, value in (vars(self.investor) | rate).items()
        ]

    def _entry_names(self) -> Mapping[str, Sequence[str]]:
        if not self._named:
            return {}
        cash = ["(cash)" if "cash" in self._named else "cash"] * self.investor.cash
        assets = dict.fromkeys(["returns", "bought", "sold"], self._named)
        return {"holdings": [*self._named, *cash], **assets}


def portfolio(
    investor: Investor, utility: Utility | None, rate: float | None, worst: Floats, best: Floats
) -> Problem:
    """Park's equations (23) and (24), which without fees and cash are Gao's (21).

    With no `utility` it is the logarithm itself. Returns lie between `worst` and `best`.
    Where `rate` is None, cash earns an observed interest.
    """
    assets, wealth = len(worst), investor.initial_wealth
    initial = np.eye(assets + 1)[-1] if investor.cash else np.full(assets, 1 / assets)

    def period(s: Stage) -> None:
        holdings = s.state(
            "holdings",
            len(initial),
            lower=0,
            initial=wealth * initial,
            scale=wealth,
            shares=True,
            settle="high",
        )
        returns = s.uncertain("returns", assets, lower=worst, upper=best)
        if investor.cash:
            interest = s.uncertain("interest", lower=-0.001, upper=0.005) if rate is None else rate
            returns = cp.hstack([returns, interest])
        # The first returns are those of the period before the start: a hint, but no income.
        worth = holdings.start + cp.multiply(returns, holdings.start) if s.t else holdings.start
        bought = s.variable("bought", assets, lower=0, upper=0 if s.last else None)
        sold = s.variable("sold", assets, lower=0, upper=0 if s.last else None)

        s.require(holdings.end[:assets] == worth[:assets] + bought - sold, name="asset balance")
        proceeds = cp.sum((1 - investor.sell_cost) * sold - (1 + investor.buy_cost) * bought)
        kept = holdings.end[-1] - worth[-1] if investor.cash else 0
        s.require(proceeds == kept, name="cash balance")
        if not s.last:
            s.maximize(utility=0)
        elif utility is None:
            s.maximize(utility=cp.log(cp.sum(holdings.end) / wealth))
        else:
            # The slopes fall, so the pieces fill in order, and the whole utility takes one row.
            pieces = s.variable(
                "wealth_pieces", len(utility.slopes), lower=0, upper=utility.lengths
            )
            s.require(cp.sum(pieces) == cp.sum(holdings.end), name="final wealth")
            s.maximize(utility=utility.at_zero + utility.slopes @ pieces)

    return Problem(period, horizon=investor.horizon)


def _investor(preset: str, **terms: Any) -> Investor:
    """The preset's investor with those of `terms` that are not None, checked."""
    arguments.check_choice(preset, PRESETS, "preset")
    investor = replace(PRESETS[preset], **{k: v for k, v in terms.items() if v is not None})
    whole_number(investor.horizon, "horizon")
    number(investor.initial_wealth, "initial_wealth", positive=True)
    number(investor.buy_cost, "buy_cost, a share of the amount,", most=0.5)
    number(investor.sell_cost, "sell_cost, a share of the amount,", most=0.5)
    arguments.check_choice(investor.utility, ("log", "exact-log", "two-piece"), "utility")
    if not isinstance(investor.cash, bool):
        raise ValueError(
            f"cash must be True or False, not {investor.cash!r}. Its amount is initial_wealth."
        )
    return investor


def _rate(risk_free: float | str | None, investor: Investor, data: Any) -> float | None:
    """What cash earns a stage, or None where that is observed."""
    if not investor.cash:
        arguments.refuse_unused("needs cash=True", risk_free=risk_free)
    if risk_free is None:
        return RISK_FREE
    if not isinstance(risk_free, str):
        rate = as_finite(risk_free, "risk_free")
        if rate.shape == () and abs(rate) < 1:
            return float(rate)
    elif risk_free == "t-bill" and isinstance(data, str) and data in ("french10", "french12"):
        return None
    raise ValueError(
        "risk_free must be a stage's return as a fraction, such as 0.0002, or 't-bill' with the "
        f"data 'french10' or 'french12', not {risk_free!r}."
    )


def _utility(investor: Investor, breakpoints: ArrayLike | None) -> Utility | None:
    """The piecewise linear utility, or None for the exact logarithm."""
    initial = investor.initial_wealth
    if investor.utility != "log":
        arguments.refuse_unused("is for utility='log'", breakpoints=breakpoints)
        # Wealth counts in full up to the initial wealth, and by half beyond it.
        two_piece = Utility(0.0, np.array([initial, np.inf]), np.array([1.0, 0.5]))
        return two_piece if investor.utility == "two-piece" else None
    # Chords of log(wealth / initial) between the breakpoints, and its tangents beyond.
    given = BREAKPOINTS if breakpoints is None else as_finite(breakpoints, "breakpoints")
    points = np.union1d(given, 1.0)
    if points[0] <= 0:
        raise ValueError("breakpoints are multiples of the initial wealth, so all are above 0.")
    slopes = np.r_[1 / points[0], np.diff(np.log(points)) / np.diff(points), 1 / points[-1]]
    lengths = np.diff(points, prepend=0.0, append=np.inf)
    return Utility(np.log(points[0]) - 1, initial * lengths, slopes / initial)
