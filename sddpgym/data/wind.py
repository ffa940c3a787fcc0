"""Hourly prices and wind, as a row for each day: tomorrow's prices, then today's wind."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from sddpgym.model import Floats
from sddpgym.uncertainty import Trajectories

if TYPE_CHECKING:
    import pandas as pd

HOURS = 24
# The forecast, in MW, at which a farm that follows a country's fleet runs at its own capacity.
FULL_OUTPUT = {"denmark": 5_000.0, "spain": 20_000.0}
PRICE_WORDS = re.compile("pri[cxs]|preis|prec|lmp|eur(?!op)|usd|/mwh", re.IGNORECASE)


def generated_weeks(
    capacity: float, horizon: int, paths: int, seed: int, *, unbroken: bool = False
) -> Trajectories:
    """Invented days: weather that lasts a day or two, and prices that fall when it is windy."""
    from scipy.signal import lfilter

    if unbroken:
        (record,) = generated_weeks(capacity, horizon * paths, 1, seed).values
        return Trajectories(record.reshape(paths, horizon, -1))
    rng = np.random.default_rng(seed)

    def drifting(memory: float) -> Floats:
        shocks = rng.normal(size=(paths, (horizon + 1) * HOURS))
        shocks[:, 1:] *= np.sqrt(1 - memory**2)
        return np.asarray(lfilter([1.0], [1.0, -memory], shocks)).reshape(paths, -1, HOURS)

    share = 1 / (1 + np.exp(0.8 - 1.4 * drifting(0.98)))
    hour = np.arange(HOURS)
    peaks = 14 * np.exp(-(((hour - 8) / 2.5) ** 2)) + 20 * np.exp(-(((hour - 18.5) / 2.5) ** 2))
    price = 56 + peaks - 55 * share + 8 * drifting(0.99) + 3 * drifting(0.6)
    return Trajectories(np.concatenate([price[:, 1:], capacity * share[:, :-1]], axis=2))


def named_hours(name: str, capacity: float) -> pd.DataFrame:
    """A country's price, and its wind forecast scaled down to one farm. Gaps are NaN."""
    import pandas as pd

    from sddpgym.data.catalogue import CATALOGUE, fetch

    table = pd.read_csv(fetch(name) / CATALOGUE[name][0].name, index_col=0)
    table.index = pd.date_range(pd.Timestamp(table.index[0]), periods=len(table), freq="h")
    fleets = table.filter(items=["Won_DA", "Woff_DA"])
    # A calm can stop the few farms at sea for some hours, but never all those on land.
    unreported = (fleets["Won_DA"] == 0) | (fleets.resample("D").transform("max") == 0).any(axis=1)
    wind = fleets.sum(axis=1).mask(unreported) * (capacity / FULL_OUTPUT[name])
    return pd.DataFrame({"price": table["Price_DA"], "wind": wind})


def own_hours(table: pd.DataFrame, *, columns_chosen: bool) -> pd.DataFrame:
    """A user's table as hourly `price` and `wind`. Several columns of wind are added up."""
    import pandas as pd

    from sddpgym.uncertainty.periods import stamp, usual_gap

    names = [str(name) for name in table.columns]
    prices = [k for k, name in enumerate(names) if PRICE_WORDS.search(name)]
    if len(names) < 2 or not (columns_chosen or (len(names) == 2 and len(prices) == 1)):
        raise ValueError(
            f"Wind storage needs a column of prices and one of wind, but the data has {names}. "
            "Name them, the price first, with read={'columns': [...]} (--columns). Two files are "
            "joined on time."
        )
    times = table.index
    if not isinstance(times, pd.DatetimeIndex) or usual_gap(times) != pd.Timedelta(hours=1):
        raise ValueError(
            "Wind storage needs a row for each hour, with its date and time. Average finer rows "
            "with read={'every': 'hour'} (--read every=hour)."
        )
    if len(prices) > 1:
        raise ValueError(
            f"By their names, {[names[k] for k in prices]} are all prices. Choose one price and "
            "the wind with read={'columns': [...]} (--columns)."
        )
    price = table.iloc[:, prices[0] if prices else 0]
    wind = table.drop(columns=price.name).sum(axis=1, skipna=False)
    if (wind < 0).any():
        warnings.warn(
            f"Took {(wind < 0).sum()} hour(s) of negative wind as 0, the first at "
            f"{stamp(wind.index[wind < 0][0])}.",
            stacklevel=3,
        )
    return pd.DataFrame({"price": price, "wind": wind.clip(lower=0)})


def by_day(hours: pd.DataFrame) -> Floats:
    """A row for each day from the first midnight: the next day's prices, then its own wind.

    A day is 24 hours on end, so days keep to the first one's clock when summer time changes.
    """
    hours = hours.asfreq("h")
    midnights = np.flatnonzero(hours.index.hour == 0)
    values = hours.to_numpy()[midnights[0] if len(midnights) else 0 :]
    days = values[: len(values) // HOURS * HOURS].reshape(-1, HOURS, 2)
    return np.hstack([days[1:, :, 0], days[:-1, :, 1]])
