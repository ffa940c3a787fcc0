"""Hourly prices and wind, as a row for each day: tomorrow's prices, then today's wind."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.data.own import at_most_every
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


def own_hours(
    data: Any, read: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A user's data as hourly `price` and `wind` in MW, the columns that gave them, and remarks.

    Several columns of wind are added up.
    """
    import pandas as pd

    from sddpgym.data.tables.units import converted
    from sddpgym.uncertainty.periods import stamp, usual_gap

    table = at_most_every(data, read, "hour")
    columns_chosen = {"columns", "keep"} & set(read or {})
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
            "Wind storage needs a row for each hour or less, with its date and time. Export the "
            "data at that step, or name its column of times with read={'time': '...'}."
        )
    if len(prices) > 1:
        raise ValueError(
            f"By their names, {[names[k] for k in prices]} are all prices. Choose one price and "
            "the wind with read={'columns': [...]} (--columns)."
        )
    names.insert(0, names.pop(prices[0] if prices else 0))
    table, remarks = converted(table, dict.fromkeys(names, "MW") | {names[0]: "money/MWh"})
    price, wind = table[names[0]], table[names[1:]].sum(axis=1, skipna=False)
    summed = " + ".join(map(repr, names[1:]))
    zone = "" if times.tz is None else f" A day begins at midnight, {times.tz}."
    remarks.insert(0, f"A MWh's price is {names[0]!r}, and the wind in MW is {summed}.{zone}")
    if (wind < 0).any():
        warnings.warn(
            f"Took {(wind < 0).sum()} hour(s) of negative wind as 0, the first at "
            f"{stamp(wind.index[wind < 0][0])}.",
            stacklevel=3,
        )
    hours = pd.DataFrame({"price": price, "wind": wind.clip(lower=0)})
    hours.attrs = table.attrs
    return hours, names, remarks


def by_day(hours: pd.DataFrame) -> pd.DataFrame:
    """A row for each day from the first midnight: the next day's prices, then its own wind.

    A day has 24 hours by the clock. Where that changes, the repeated hour is averaged, and the
    skipped one is like the one before.
    """
    import pandas as pd

    hours = hours.asfreq("h")
    hours = hours.groupby(hours.index.tz_localize(None)).mean().asfreq("h", method="ffill")
    midnights = np.flatnonzero(hours.index.hour == 0)
    hours = hours.iloc[midnights[0] if len(midnights) else len(hours) :]
    days = hours.to_numpy()[: len(hours) // HOURS * HOURS].reshape(-1, HOURS, 2)
    return pd.DataFrame(
        np.hstack([days[1:, :, 0], days[:-1, :, 1]]),
        hours.index[::HOURS][: len(days[1:])].normalize(),
    )
