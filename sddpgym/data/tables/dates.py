"""Dates and clock times as people and spreadsheets write them."""

import re
import unicodedata
from datetime import date
from functools import lru_cache

import pandas as pd

from sddpgym.data.tables.options import DATE_ORDERS, refuse_cells
from sddpgym.uncertainty.periods import periods

# English, German, French, Spanish, Portuguese, Italian, Dutch and Scandinavian, without accents.
MONTH_NAMES = [
    "january januar janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre desember",
]
MONTHS = {
    name[:length]: month
    for month, names in enumerate(MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|de|at|m|[年月日]")
TIME_NAME = re.compile(
    r"(?<![a-z])(date|time|datetime|timestamp|day|week|month|year|hour|period|mtu|utc|t|"
    r"datum|dato|data|fecha|zeit|tag|monat|jahr|mes|ano|año|hora|heure|日期|日付)(?![a-z])"
)
CLOCK = re.compile(
    r"(?:^|[\s,_]+|(?<=\d)t)(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*\(?(?P<zone>[a-z]{1,4})?\)?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
INTERVAL = re.compile(r"\s+(?:[-–]|to)\s+(?=\d+[-./:])")
# The patterns of times that are written as bare digits, by their length.
COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Hours ahead of UTC.
OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
OFFSETS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}


def names_time(name: str) -> bool:
    """Whether a column of this name would hold times."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return TIME_NAME.search(spaced.lower()) is not None


def is_date(cell: str) -> bool:
    """Whether the cell is written as a date. A bare number such as 202401 is not."""
    if not 5 <= len(cell) <= 80 or re.fullmatch(r"[-+]?\d*[.,]?\d*(e[-+]\d+)?", cell):
        return False
    day = _divide(cell)[0]
    return any(_date(day, order) for order in DATE_ORDERS.values())


def read_times(cells: pd.Series, dates: str | None, notes: list[str]) -> pd.DatetimeIndex:
    """The times of a column of text: in UTC where they carry offsets, else as the clock showed.

    An interval stands for its start.
    """
    if dates is not None and "%" in dates:
        times = pd.to_datetime(cells, format=dates, errors="coerce", utc="%z" in dates)
        _require(cells, times.notna(), f"does not fit dates={dates!r}")
        return pd.DatetimeIndex(times)
    days, clocks = (pd.Series(each, cells.index) for each in zip(*map(_divide, cells), strict=True))
    midnights = _read_days(cells, days, dates, notes)
    known = {clock: _clock(clock) for clock in clocks.unique()}
    seconds = clocks.map({clock: each[0] for clock, each in known.items()}).astype("float64")
    offsets = clocks.map({clock: each[1] for clock, each in known.items()}).astype("float64")
    _require(cells, seconds.notna(), "has no valid time of day")
    times = pd.DatetimeIndex(midnights + pd.to_timedelta(seconds, unit="s"))
    # Days stamped with local midnight are dates. In UTC some would move to the day before.
    if offsets.isna().all() or (seconds == 0).all():
        return times
    if offsets.isna().any():
        # Some exports name the zone only in the hour that is repeated.
        numeric = clocks.str.contains(r"(?:[-+][\d:]+|z)$")
        _require(cells, ~numeric, "has an offset from UTC, and other times have none")
        return times
    return (times - pd.to_timedelta(offsets.to_numpy(), unit="s")).tz_localize("UTC")


def read_numeric_times(cells: pd.Series, notes: list[str]) -> pd.DatetimeIndex | None:
    """The times of a column of bare numbers, or None if they cannot be times."""
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    if numbers.isna().any():
        return None
    length = len(cells.iloc[0])
    if length in COMPACT and cells.str.fullmatch(rf"(?:1[89]|20)\d{{{length - 2}}}").all():
        times = pd.to_datetime(cells, format=COMPACT[length], errors="coerce")
        if times.notna().mean() > 0.5:
            _require(cells, times.notna(), "is not a date")
            return pd.DatetimeIndex(times)
    if numbers.between(10_000, 80_000).all():
        times = pd.to_datetime(numbers, unit="D", origin="1899-12-30").dt.round("s")
        notes.append(
            f"Read {cells.name!r} as a spreadsheet's count of days, so that {cells.iloc[0]} is "
            f"{times.iloc[0]:%Y-%m-%d}."
        )
        return pd.DatetimeIndex(times)
    for unit, scale in [("s", 1), ("ms", 1e3)]:
        if numbers.between(3e8 * scale, 4e9 * scale).all():
            notes.append(f"Read {cells.name!r} as Unix time.")
            return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit, utc=True))
    return None


def _divide(cell: str) -> tuple[str, str]:
    """The date and the time of day, in lower case."""
    if not cell.isascii():
        cell = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", cell))
    start = INTERVAL.split(cell.lower(), maxsplit=1)[0]
    clock = CLOCK.search(start)
    return (start[: clock.start()], clock[0]) if clock else (start, "")


def _clock(text: str) -> tuple[float | None, float | None]:
    """Seconds since midnight (None if invalid), and seconds ahead of UTC (None if not given)."""
    match = CLOCK.search("0" + text)
    if match is None:
        return 0.0, None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 60:
        return None, None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    ahead = 3600 * OFFSETS[match["zone"]] if match["zone"] in OFFSETS else None
    if match["sign"]:
        size = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        ahead = size if match["sign"] == "+" else -size
    return 3600 * hour + 60 * minute + second, ahead


@lru_cache(maxsize=4096)
def _date(text: str, order: str) -> date | None:
    """The date, or None. `order`, such as "dmy", settles only what is ambiguous."""
    try:
        if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
            return date.fromisocalendar(int(week[1]), int(week[2]), 1)
        if re.fullmatch(r"\d{4}[- ]?q[1-4]|q[1-4][- /]?\d{4}", text):
            quarter = int(text[text.index("q") + 1])
            return date(int(re.sub(r"q\d|\D", "", text)), 3 * quarter - 2, 1)
        if re.fullmatch(r"\d{8}", text):
            return date.fromisoformat(text)
        fields = _fields(text, order)
        if fields is None or len(fields["y"]) not in (2, 4) or len(fields.get("d", "")) > 2:
            return None
        year = int(fields["y"])
        if len(fields["y"]) == 2:
            year += 2000 if year < 69 else 1900
        return date(year, int(fields["m"]), int(fields.get("d", 1))) if year >= 1500 else None
    except (ValueError, OverflowError):
        return None


def _fields(text: str, order: str) -> dict[str, str] | None:
    words = [word for word in re.findall(r"\d+|[^\W\d_]+", text) if not FILLER.fullmatch(word)]
    numbers = [word for word in words if word.isdigit()]
    names = [word for word in words if not word.isdigit()]
    if len(words) not in (2, 3) or len(names) > 1 or (names and names[0] not in MONTHS):
        return None
    if any(len(number) > 2 and len(number) != 4 for number in numbers):
        return None
    if len(numbers[0]) == 4:
        order = "ymd"
    elif order == "ymd" and len(numbers[-1]) == 4:
        return None
    if len(words) == 2:
        if not names and 4 not in map(len, numbers):
            return None
        order = order.replace("d", "")
    if names:
        return dict(zip(order.replace("m", ""), numbers, strict=True), m=str(MONTHS[names[0]]))
    return dict(zip(order, numbers, strict=True))


def _read_days(cells: pd.Series, days: pd.Series, dates: str | None, notes: list[str]) -> pd.Series:
    """Each row's midnight, in the one order of day, month and year that fits every row."""
    written = days.unique().tolist()
    orders = [DATE_ORDERS[dates]] if dates else list(DATE_ORDERS.values())
    readings = {order: [_date(day, order) for day in written] for order in orders}
    best = min(readings.values(), key=lambda reading: reading.count(None))
    unread = [day for day, value in zip(written, best, strict=True) if value is None]
    _require(cells, ~days.isin(unread), "is not a date in the form of the others")
    fitting = {o: pd.DatetimeIndex(each) for o, each in readings.items() if None not in each}
    if "dmy" in fitting and "." in written[0]:
        # No country writes the month first with dots.
        fitting.pop("mdy", None)
    if "ymd" in fitting and len(fitting) > 1:
        # With two digits, years taken for days scatter the rows over decades, or the reverse.
        spans = {order: each.max() - each.min() for order, each in fitting.items()}
        own, others = spans.pop("ymd"), min(spans.values())
        if own > 2 * others:
            del fitting["ymd"]
        elif others > 2 * own:
            fitting = {"ymd": fitting["ymd"]}
    first, *rivals = _evenly_spaced(fitting, notes) or fitting.values()
    for rival in rivals:
        if (differ := first != rival).any():
            place = differ.argmax()
            settings = [f"dates={name!r}" for name, o in DATE_ORDERS.items() if o in fitting]
            raise ValueError(
                f"{written[place]!r} in the column {cells.name!r} may be {first[place]:%d %B %Y} "
                f"or {rival[place]:%d %B %Y}, and no row settles it. Set {' or '.join(settings)}."
            )
    if not re.search(r"\d{4}", written[0]):
        notes.append(
            f"Its years have two digits. Read {written[0]!r} as {first[0]:%d %B %Y}, and years "
            "from 69 as in the 1900s. If that is wrong, set dates=."
        )
    return days.map(dict(zip(written, first, strict=True)))


def _evenly_spaced(
    readings: dict[str, pd.DatetimeIndex], notes: list[str]
) -> list[pd.DatetimeIndex]:
    """The one reading without holes, if the others have them, as with the firsts of months."""
    even = [
        order
        for order, days in readings.items()
        if len(days) > 12 and not len(periods(days.unique().sort_values()).holes)
    ]
    if len(even) != 1 or len(readings) == 1:
        return []
    name = next(name for name, order in DATE_ORDERS.items() if order == even[0])
    notes.append(f"Read its dates {name}, as only then are they evenly spaced. Else set dates=.")
    return [readings[even[0]]]


def _require(cells: pd.Series, valid: pd.Series, complaint: str) -> None:
    remedy = "Correct it, or describe the dates with dates=, or name another column with time="
    refuse_cells(cells, ~valid, f"{complaint}. {remedy}")
