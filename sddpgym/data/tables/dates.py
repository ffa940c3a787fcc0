"""Dates and clock times as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sddpgym.data.tables.layout import spaced
from sddpgym.data.tables.notes import Notes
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
    r"settlementdate|datum|dato|data|fecha|zeit|tag|monat|jahr|mes|ano|año|hora|heure|日期|日付)"
    r"(?![a-z])"
)
CLOCK = re.compile(
    r"(?:^|[\s,_]+|(?<=\d)t)(?P<hour>\d{1,2})(?P<letter>[ab](?=:))?"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*\(?(?P<mark>[a-z]{1,4}|\*)?\)?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
# A date and an hour without minutes, as in "01/14/2023 02*" or "14.01.2019 00 - 01".
BARE_HOUR = re.compile(
    r"(\d+[-/.]\d+[-/.]\d+)[ t](?:he? ?)?(\d\d?)([abx*]?)(?P<end> [-–] \d\d?[ab]?)?$"
)
INTERVAL = re.compile(r"\s+(?:[-–]|to)\s+(?=\d+[ab]?[-./:])")
# The usual stamp, in the syntax of Arrow's regular expressions.
DAY_AND_CLOCK = r"^(?P<day>[^:]*\d)(?P<clock>[ T]\d\d?:\d\d(?::\d\d)?[^:]*?(?::\d\d)?)(?: - \d.*)?$"
# The patterns of times that are written as bare digits, by their length.
COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Hours ahead of UTC.
OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
OFFSETS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}


@dataclass(frozen=True)
class Stamps:
    """Times as a file writes them.

    Attributes:
        times: What the clock showed. "24:00" is the next day's midnight.
        offsets: The seconds by which that clock is ahead of UTC, if every row says.
        marks: What stands beside each time, in lower case, such as "b", "*" or "cest".
        side: "start" or "end", if the cells show which side of its period a time is.
        step: The length of each period, if the cells show it.
    """

    times: pd.DatetimeIndex
    offsets: np.ndarray | None = None
    marks: pd.Categorical | None = None
    side: str | None = None
    step: pd.TimedeltaIndex | None = None


def names_time(name: str) -> bool:
    """Whether a column of this name would hold times."""
    return TIME_NAME.search(spaced(name).lower()) is not None


def is_date(cell: str) -> bool:
    """Whether the cell is written as a date. A bare number such as 202401 is not."""
    if not 5 <= len(cell) <= 80 or re.fullmatch(r"[-+]?\d*[.,]?\d*(e[-+]\d+)?", cell):
        return False
    day = _divide(cell)[0]
    return any(_date(day, order) for order in DATE_ORDERS.values())


def read_times(cells: pd.Series, dates: str | None, notes: Notes) -> Stamps:
    """The times of a column of text. An interval stands for its start."""
    if dates is not None and "%" in dates:
        return _by_pattern(cells, dates)
    days, clocks = _divide_all(cells)
    first = cells.iloc[0].lower()
    ranged = INTERVAL.search(first) or ((bare := BARE_HOUR.match(first)) and bare["end"])
    return at_clocks(_read_days(cells, days, dates, notes), clocks, cells, ranged=bool(ranged))


def at_clocks(
    days: pd.DatetimeIndex, clocks: pd.Categorical, cells: pd.Series, *, ranged: bool
) -> Stamps:
    """Each day at its time of day. `ranged` says that these begin intervals."""
    known = pd.DataFrame(map(_clock, clocks.categories), columns=["seconds", "offset", "mark"])
    seconds, offsets = (known[name].to_numpy("float64") for name in ("seconds", "offset"))
    invalid = pd.Series(np.isnan(seconds)[clocks.codes], cells.index)
    refuse_cells(cells, invalid, "has no valid time of day. Correct it, or remove its row")
    # In "00:00-01:00" and "01:00-02:00", what looks like an offset is the interval's end.
    if len(set(offsets)) > 2 and len(set((offsets + seconds) % 86_400)) == 1:
        ranged, offsets = True, np.full(len(offsets), np.nan)
    # Days stamped with local midnight are dates. In UTC some would move to the day before.
    if (seconds == 0).all():
        return Stamps(days)
    absent = np.isnan(offsets)
    if absent.any():
        # Some exports name the zone only in the hour that is repeated.
        numeric = ~absent & known["mark"].isin(["", "z"]).to_numpy()
        complaint = "has an offset from UTC, and other times have none. Give all one, or none"
        refuse_cells(cells, pd.Series(numeric[clocks.codes], cells.index), complaint)
    seconds, side = seconds[clocks.codes], "start" if ranged else None
    if not ranged:
        seconds = _closing_midnights(days, seconds)
        side = "end" if seconds.max() >= 86_400 and seconds.min() > 0 else None
    return Stamps(
        days + (seconds * 1e6).round().astype("timedelta64[us]"),
        None if absent.any() else offsets[clocks.codes],
        pd.Categorical(known["mark"])[clocks.codes] if (known["mark"] != "").any() else None,
        side,
    )


def _closing_midnights(days: pd.DatetimeIndex, seconds: np.ndarray) -> np.ndarray:
    """The times of day, with 00:00 as 24:00 if it always follows the evening of its own date."""
    midnights = np.flatnonzero(seconds == 0)
    before = midnights[seconds[midnights - 1] > 0] - 1
    if not len(before) or before[0] < 0 or (np.diff(seconds) > 0).sum() <= len(before):
        return seconds
    closing = (days[before] == days[before + 1]) & (seconds[before] >= 23 * 3_600)
    regular = len(np.unique(seconds[before])) == 1
    return np.where(seconds == 0, 86_400, seconds) if closing.all() and regular else seconds


def _by_pattern(cells: pd.Series, pattern: str) -> Stamps:
    written = cells.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    closing = cells.str.contains(r"[ T]24:00").to_numpy()
    times = pd.to_datetime(written, format=pattern, errors="coerce", utc="%z" in pattern)
    remedy = "Correct it" if times.notna().mean() > 0.5 else "Give a pattern that fits, or none"
    refuse_cells(cells, times.isna(), f"does not fit dates={pattern!r}. {remedy}")
    times = pd.DatetimeIndex(times)
    ends = closing.any() and closing[times == times.normalize()].all()
    return Stamps(times + closing.astype("timedelta64[D]"), side="end" if ends else None)


def read_numeric_times(cells: pd.Series, notes: Notes) -> pd.DatetimeIndex | None:
    """The times of a column of bare numbers, or None if they cannot be times."""
    if not re.fullmatch(r"\d[\d.,eE+]*", cells.iloc[0]):
        return None
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    if numbers.isna().any():
        return None
    length = len(cells.iloc[0])
    if length in COMPACT and cells.str.fullmatch(rf"(?:1[89]|20)\d{{{length - 2}}}").all():
        times = pd.to_datetime(cells, format=COMPACT[length], errors="coerce")
        if times.notna().mean() > 0.5:
            refuse_cells(cells, times.isna(), "is not a date. Correct it, or remove its row")
            return pd.DatetimeIndex(times)
    if numbers.between(10_000, 80_000).all():
        times = pd.to_datetime(numbers, unit="D", origin="1899-12-30").dt.round("s")
        notes.say(
            f"Read {cells.name!r} as a spreadsheet's count of days, so that {cells.iloc[0]} is "
            f"{times.iloc[0]:%Y-%m-%d}."
        )
        return pd.DatetimeIndex(times)
    for unit, scale in [("s", 1), ("ms", 1e3)]:
        if numbers.between(3e8 * scale, 4e9 * scale).all():
            notes.say(f"Read {cells.name!r} as Unix time.")
            return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit, utc=True))
    return None


def _divide_all(cells: pd.Series) -> tuple[pd.Categorical, pd.Categorical]:
    """`_divide` for a whole column, in which the same dates and times of day come many times."""
    halves = pc.extract_regex(pa.array(cells, pa.large_string()), DAY_AND_CLOCK)
    if not halves.null_count:
        days, clocks = (pd.Categorical(h.dictionary_encode().to_pandas()) for h in halves.flatten())
        if all(CLOCK.fullmatch("0" + clock.lower(), 1) for clock in clocks.categories):
            return _relabelled(days, lambda day: _divide(day)[0]), _relabelled(clocks, str.lower)
    codes, texts = pd.factorize(cells)
    days, clocks = zip(*map(_divide, texts.tolist()), strict=True)
    return pd.Categorical(days)[codes], pd.Categorical(clocks)[codes]


def _relabelled(cells: pd.Categorical, function: Callable[[str], str]) -> pd.Categorical:
    return pd.Categorical(list(map(function, cells.categories.tolist())))[cells.codes]


def _divide(cell: str) -> tuple[str, str]:
    """The date and the time of day, in lower case."""
    if not cell.isascii():
        cell = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", cell))
    if bare := BARE_HOUR.match(cell.lower()):
        return bare[1], f" {bare[2]}:00{bare[3]}"
    start = INTERVAL.split(cell.lower(), maxsplit=1)[0]
    clock = CLOCK.search(start)
    return (start[: clock.start()], clock[0]) if clock else (start, "")


def _clock(text: str) -> tuple[float, float, str]:
    """Seconds since midnight, seconds ahead of UTC, and any mark. Each number may be NaN."""
    match = CLOCK.fullmatch("0" + text, 1)
    if match is None:
        return np.nan if text else 0.0, np.nan, ""
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 60:
        return np.nan, np.nan, ""
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    mark = match["letter"] or match["mark"] or ""
    ahead = 3600 * OFFSETS.get(mark, np.nan)
    if match["sign"]:
        size = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        ahead = size if match["sign"] == "+" else -size
    return 3600 * hour + 60 * minute + second, ahead, mark


@lru_cache(maxsize=16_384)
def _date(text: str, order: str) -> date | None:
    """The date, or None. `order`, such as "dmy", settles only what is ambiguous."""
    try:
        if week := re.fullmatch(r"(\d{4})[-/ ]?(?:w|wk|kw|week) ?(\d\d?)", text):
            return date.fromisocalendar(int(week[1]), int(week[2]), 1)
        if week := re.fullmatch(r"(?:w|wk|kw|week) ?(\d\d?)[-/, ]+(\d{4})", text):
            return date.fromisocalendar(int(week[2]), int(week[1]), 1)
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


def _read_days(
    cells: pd.Series, days: pd.Categorical, dates: str | None, notes: Notes
) -> pd.DatetimeIndex:
    """Each row's midnight, in the one order of day, month and year that fits every row."""
    codes, present = pd.factorize(days.codes)
    written = days.categories[present].tolist()
    if dates is None and all(re.match(r"\d{4}(?!\d)", day) for day in written):
        dates = "year-first"
    orders = [DATE_ORDERS[dates]] if dates else list(DATE_ORDERS.values())
    readings = {order: [_date(day, order) for day in written] for order in orders}
    best = min(readings.values(), key=lambda reading: reading.count(None))
    if None in best:
        unread = pd.Series(np.array([day is None for day in best])[codes], cells.index)
        remedy = _remedy(written, share_unread=unread.mean())
        refuse_cells(cells, unread, f"is not a date in the form of the others. {remedy}")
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
        notes.say(
            f"Its years have two digits. Read {written[0]!r} as {first[0]:%d %B %Y}, and years "
            "from 69 as in the 1900s. If its parts are in another order, set dates=."
        )
    return first.as_unit("us")[codes]


def _remedy(days: list[str], share_unread: float) -> str:
    """What can be done about dates that were not read."""
    for name, order in DATE_ORDERS.items():
        if all(_date(day, order) for day in days):
            return f"They all fit dates={name!r}"
    if share_unread > 0.5:
        return "Describe them by a pattern such as dates='%d%m%Y', or name others with time="
    return "Correct it, or remove its row"


def _evenly_spaced(readings: dict[str, pd.DatetimeIndex], notes: Notes) -> list[pd.DatetimeIndex]:
    """The one reading with hardly a hole, if the others have many, as with the firsts of months."""
    even = [
        order
        for order, days in readings.items()
        if len(days) > 12 and len(periods(days.unique().sort_values()).holes) <= len(days) // 60
    ]
    if len(even) != 1 or len(readings) == 1:
        return []
    name = next(name for name, order in DATE_ORDERS.items() if order == even[0])
    notes.say(f"Read its dates {name}, as only then are they evenly spaced. Else set dates=.")
    return [readings[even[0]]]
