"""The units that headers state, and the conversion of a column to the unit that a problem wants."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from sddpgym.data.tables.layout import RawTable
from sddpgym.data.tables.record import DAY, HOUR, MONTH, Reading
from sddpgym.model.layout import shortened


class Unit(NamedTuple):
    """A unit's kind, and its size in MW, MWh, m3 an hour, m3, or whole money for a MWh."""

    kind: str
    size: float
    currency: str = ""


PREFIXES = {"": 1e-6, "k": 1e-3, "M": 1.0, "G": 1e3, "T": 1e6}
CUBIC_FOOT = 0.3048**3
UNITS = {
    **{f"{prefix}W": Unit("power", size) for prefix, size in PREFIXES.items()},
    **{f"{prefix}Wh": Unit("energy", size) for prefix, size in PREFIXES.items()},
    # A month's energy in MW-months is its mean power, however long the month is.
    "MW-month": Unit("power", 1.0),
    "m3/s": Unit("flow", HOUR),
    "m3/h": Unit("flow", 1.0),
    "l/s": Unit("flow", HOUR / 1e3),
    "ft3/s": Unit("flow", HOUR * CUBIC_FOOT),
    "m3": Unit("volume", 1.0),
    "hm3": Unit("volume", 1e6),
    "acre-ft": Unit("volume", 43_560 * CUBIC_FOOT),
}
# What each rate comes to over an hour.
AMOUNTS = {"power": "energy", "flow": "volume"}
# "money" is whichever currency the file is in.
CURRENCIES = ["money", "$", "EUR", "GBP", "CHF", "DKK", "NOK", "SEK", "PLN", "CZK", "HUF", "RON"]
CURRENCIES += ["USD", "BRL", "CAD", "MXN", "AUD", "NZD", "JPY", "CNY", "INR", "ZAR", "TRY"]
HUNDREDTHS = {"ct": "", "p": "GBP", "øre": ""}
# These are recorded, and never converted.
OTHERS = ["%", "kg", "t", "mm", "m", "m/s", "km/h", "°C", "°F", "W/m2", "MVA", "MVAr", "kVAr"]
SPELLINGS = {
    **{name.lower(): name for name in [*UNITS, *CURRENCIES[1:], *HUNDREDTHS, *OTHERS]},
    **{"€": "EUR", "euro": "EUR", "£": "GBP", "us$": "USD", "r$": "BRL", "a$": "AUD"},
    **dict.fromkeys(["c", "¢", "cent", "cents", "eurocent", "€ct"], "ct"),
    **dict.fromkeys(["ore", "öre"], "øre"),
    **dict.fromkeys(["mwmed", "mwmedio", "mwmédio", "mwavg", "amw", "megawatt", "megawatts"], "MW"),
    **dict.fromkeys(["mwmes", "mwmês", "mwmonth", "mw-months"], "MW-month"),
    **dict.fromkeys(["m3s", "m3s-1", "m3/sec", "cms", "cumec", "cumecs"], "m3/s"),
    **dict.fromkeys(["cfs", "ft3/sec", "cubicfeet/second"], "ft3/s"),
    **{"pence": "p", "kilowatt": "kW", "kilowatts": "kW", "watts": "W", "acre-feet": "acre-ft"},
}
PRICE = re.compile(r"pri[cx]e?|pris|preis|pre[cç]i?o|tariff?|cost|lmp|rrp", re.IGNORECASE)
AMOUNT = re.compile("wind|power|load|generation|output|volume|demand|energy", re.IGNORECASE)
# The USGS names a column by its parameter's code, and this one is discharge.
DISCHARGE = re.compile(r"(\d+_)?00060(_\d{5})?")


def as_unit(text: str) -> str | None:
    """The standard spelling of a text that is a unit and nothing else, such as "[€ / MWh]"."""
    text = unicodedata.normalize("NFKC", text).lower().strip("[]() ")
    text = re.sub(r"^in |(?<=wh)rs?$", "", text)
    text = re.sub(r"[ _](?:per|pro|por)[ _]|_", "/", text).replace("^", "")
    if (whole := text.replace(" ", "")) in SPELLINGS:
        return None if SPELLINGS[whole] in HUNDREDTHS else SPELLINGS[whole]
    if price := re.fullmatch(r"(.*?)[ /]*([kmg]wh)", text):
        money = SPELLINGS.get(price[1]) if price[1] else "money"
        if money in CURRENCIES or money in HUNDREDTHS:
            return f"{money}/{SPELLINGS[price[2]]}"
    return None


def unit_in(name: str) -> str | None:
    """The unit that a column's name or a title states: in brackets, or as its last words."""
    if DISCHARGE.fullmatch(name):
        return "ft3/s"
    unit = next(filter(None, map(as_unit, re.findall(r"[\[(]([^\[\]()]+)[\])]", name))), None)
    if unit is None:
        # A capital begins a word, as in "WindMW", but not inside a unit such as "kW".
        name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])(?<![a-z]k)|(?<=[a-z])(?=kW)", " ", name)
        name = re.sub(r"\s*[\[(].*", "", name)
        # The last word of "EUR / MWh" or of "kg per MWh" is no unit by itself.
        name = re.sub(r"\s*/\s*(?=[kmg]wh)|[ _]per[ _]", "/", name, flags=re.IGNORECASE)
        ends = [name[word.start() :] for word in re.finditer(r"[^\s_,:.-]+", name)][-3:]
        found = (as_unit(end) for end in ends if len(end) > 1)
        # A currency without a quantity is more often a name, as in "EUR_USD".
        unit = next((each for each in found if each and _parse(each)), None)
        if unit is None and (per := re.search(r"/([kmg]wh?)$", name, re.IGNORECASE)):
            unit = as_unit(per[1]) if PRICE.search(name) or " /" in name else None
    if unit is not None and unit.endswith("Wh") and "/" not in unit and PRICE.search(name):
        return f"money/{unit}"
    return unit


def stated_unit(table: RawTable, place: int) -> str | None:
    """A column's unit: from its name, a row of units, a column of units or the table's title."""
    captions = [text for text in table.captions.get(place, ()) if text not in table.labels[place]]
    stated = [*map(as_unit, captions), *map(unit_in, [*table.labels[place][::-1], *captions])]
    if unit := next(filter(None, stated), None):
        return unit
    general = [
        as_unit(table.text(column).iloc[0])
        for column in table.named("units?|uom|unit of measure(ment)?|einheit|unidad")
        if table.cells[column].nunique() == 1
    ]
    titled = re.findall(r"[\[(]([^\[\]()]+)[\])]|\bin (\S*[^\s.,;])", table.title)
    general += [unit for pair in titled if (unit := as_unit("".join(pair))) and _parse(unit)]
    # What is said of the whole table is about its prices or about its amounts, but not both.
    is_price = PRICE.search(table.name(place)) is not None
    is_amount = AMOUNT.search(table.name(place)) is not None and not is_price
    for unit in filter(None, general):
        of_money = unit in CURRENCIES or (_parse(unit) or Unit("", 1)).kind == "price"
        if not (is_amount if of_money else is_price):
            return unit
    return None


def in_unit(table: pd.DataFrame, column: str, unit: str) -> pd.Series:
    """A column of `read_table`'s result in `unit`, such as "MW", "MWh", "m3/s" or "money/MWh".

    Power and energy convert by the length of each row, and so do flow and volume. "money" is the
    file's own currency, in whole units and not cents. A column whose file states no unit is
    returned as it is, and so is one that the user gave a `scale=`.

    Raises:
        ValueError: If the column's unit measures something else.
    """
    wanted = _parse(unit)
    if wanted is None:
        raise ValueError(f"There is no unit {unit!r}. Choose from {', '.join(UNITS)} or a price.")
    values, reading = table[column], table.attrs.get("reading")
    read = reading.column(column) if isinstance(reading, Reading) else None
    if read is None or read.unit is None or read.scale is not None:
        return values
    if wanted.kind == "price" and read.unit in CURRENCIES:
        return values
    own = _parse(read.unit)
    if own is None or not _convertible(own, wanted):
        raise ValueError(
            f"The column {column!r} is in {read.unit}, which cannot be converted to {unit}. Choose "
            f"other columns=, or give the factor yourself with scale={{{column!r}: ...}}."
        )
    values = values * (own.size / wanted.size)
    own_amount, wanted_amount = (each.kind in AMOUNTS.values() for each in (own, wanted))
    # A mean of rates is a rate, and a sum of amounts is an amount: these are about the whole row.
    whole = read.combined in (None, "sum" if own_amount else "mean")
    if whole and own_amount == wanted_amount:
        return values
    if reading.span.step is None or (read.step is None and not (whole and read.combined)):
        raise ValueError(
            f"The column {column!r} is in {read.unit}, and converting it to {unit} takes the "
            "length of its rows, which have no times or change their spacing. Give the factor "
            f"yourself with scale={{{column!r}: ...}}."
        )
    hours = _hours(table.index, reading.span.step)
    if not whole and read.step is not None:
        rows = hours * HOUR / read.step
        values = values * rows if own_amount else values / rows
    return values * hours ** (wanted_amount - own_amount)


def converted(table: pd.DataFrame, units: Mapping[str, str]) -> tuple[pd.DataFrame, list[str]]:
    """The table with some columns `in_unit`, and a sentence for each kind of change that made."""
    result, changed = table.copy(), dict[str, list[str]]()
    for column, unit in units.items():
        result[column] = in_unit(table, column, unit)
        if not result[column].equals(table[column]):
            own = table.attrs["reading"].column(column).unit
            changed.setdefault(f"from {own} to {unit}", []).append(repr(column))
    return result, [f"Converted {shortened(names)} {how}." for how, names in changed.items()]


def _parse(name: str) -> Unit | None:
    money, _, energy = name.partition("/")
    if energy.endswith("Wh") and energy in UNITS:
        if money in HUNDREDTHS:
            return Unit("price", 0.01 / UNITS[energy].size, HUNDREDTHS[money])
        if money in CURRENCIES:
            return Unit("price", 1 / UNITS[energy].size, "" if money in ("money", "$") else money)
    return UNITS.get(name)


def _convertible(own: Unit, wanted: Unit) -> bool:
    same_kind = AMOUNTS.get(own.kind, own.kind) == AMOUNTS.get(wanted.kind, wanted.kind)
    return same_kind and len({own.currency, wanted.currency} - {""}) < 2


def _hours(times: pd.DatetimeIndex, step: float) -> np.ndarray:
    """The length of each row, which differs from month to month and where the clocks change."""
    if step == MONTH:
        return 24.0 * np.asarray(times.days_in_month)
    if step % DAY or times.tz is None:
        return np.full(len(times), step / HOUR)
    ends = (times.tz_localize(None) + pd.Timedelta(seconds=step)).tz_localize(
        times.tz, ambiguous=np.ones(len(times), dtype=bool), nonexistent="shift_forward"
    )
    return np.asarray((ends - times) / pd.Timedelta(hours=1))
