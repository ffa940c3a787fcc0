"""The time of day in columns of its own: clock times, ranges, and numbered hours or periods."""

import re

import numpy as np
import pandas as pd

from sddpgym.data.tables.dates import Stamps, at_clocks
from sddpgym.data.tables.layout import RawTable, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import refuse_cells
from sddpgym.data.tables.zones import on_clock
from sddpgym.uncertainty.periods import DAY, stamp

HOUR = pd.Timedelta(hours=1)
# The words of the names of columns that hold hours, that number a day's periods, and minutes.
HOUR_NAME = (
    r"(?!.*(zone|lead|flag))((hours?|hr|he|time|hora|heure|stunde|uhrzeit|zeit|ora|uur)\b.*"
    r"|.* (hour|hr|time)|hourending|hourbeginning|timme|tunti|godzina)"
)
PERIOD_NAME = (
    r"((settlement|trading|delivery|dispatch|opr|time) ?)?(period|periodo|período|interval|block)"
    r"( ?(id|no|number|ending))?|sp|tp|isp|ptu|mtu|slot|(half|quarter) ?hour|viertelstunde"
)
MINUTE_NAME = "minutes?|min|minuto"
# Such as "7", "HE07", "2B", "02X" or "2*".
NUMBERED = re.compile(r"(?:he|h|hour|sp|p)? ?(\d{1,4}) ?([abx*]?)")
# Such as "00 - 01", "2A-2B" or "00:15 - 00:30".
RANGE = re.compile(
    r"(\d\d?)([ab]?)([:.]\d\d)?(?::00)?h? ?(?:[-–]|to) ?\d\d?([ab]?)(?:[:.]\d\d)*(.*)"
)
# How markets and meters divide a day.
PERIODS_A_DAY = np.array([24, 48, 96, 144, 288, 1440])


def find_hours(table: RawTable, days: pd.DatetimeIndex, taken: list[int]) -> list[int]:
    """The columns that divide the days: of hours or periods, then any that divides the hours."""
    free = [place for place in table.cells if place not in taken]
    # Beside a year or a month, a numbered period is no part of a day.
    longer = table.text(taken[0]).iloc[0].isdigit() and len(taken) == 1 and days.is_year_start.all()
    longer |= days.is_month_start.all() and days.nunique() > 1
    numbered = table.named(HOUR_NAME if longer else f"{HOUR_NAME}|{PERIOD_NAME}")
    fitting = [n for n in free if _holds_hours(table, n, named=n in numbered)]
    # A column that is the same all day, such as an accounting period, tells no rows apart.
    dividing = [place for place in fitting if _distinct(table, place, days) > days.nunique()]
    periods = table.named(PERIOD_NAME)
    dividing = [n for n in dividing if n not in periods or _fill_a_day(table.text(n), days)]
    if not dividing:
        return []
    hour = min(dividing, key=lambda n: (n in periods, side_in_name(table.words(n)) == "end"))
    for place in [*periods, *table.named(MINUTE_NAME)] if hour not in periods else []:
        parts = pd.to_numeric(table.text(place).drop_duplicates(), errors="coerce")
        if place in free and len(parts) > 1 and parts.notna().all():
            if parts.max() <= (12 if place in periods else 60):
                return [hour, place]
            if _distinct(table, place, days) > _distinct(table, hour, days):
                return [place]
    return [hour]


def side_in_name(words: str) -> str | None:
    """Whether a column of this name holds the "start" or the "end" of each period, if it says."""
    joined = "(interval|period|hour|time|date)"
    if re.search(rf"\b{joined}?(start|begin)|\b(from|von|ab|anfang|inicio|début|hb)\b", words):
        return "start"
    if re.search(rf"\b{joined}?end(ing|time|e|ed)?\b|\b(to|until|bis|he|fin|fim)\b", words):
        return "end"
    return None


def with_hours(
    days: pd.DatetimeIndex,
    cells: pd.Series,
    *,
    words: str,
    side: str | None,
    zone: str | None,
    notes: Notes,
) -> Stamps:
    """The days, each at the time of day in `cells`.

    Args:
        words: Those of the column's name.
        side: Which side of its period a time is, if the user or the name says.
        zone: The clock, by which a day may have 23 or 25 hours.
    """
    codes, distinct = pd.factorize(cells)
    texts = [plain(text) for text in distinct.tolist()]
    numbered = [match for text in texts if (match := NUMBERED.fullmatch(text))]
    if len(numbered) == len(texts):
        numbers = np.array([int(match[1]) for match in numbered])
        counted = pd.Series(numbers[codes], cells.index, name=cells.name)
        if _are_clock_digits(numbers, [match[1] for match in numbered], words):
            texts = [f"{number // 100}:{number % 100:02}" for number in numbers]
        elif not _are_clock_hours(counted, days, words, side):
            marks = pd.Categorical([match[2] for match in numbered])[codes]
            return _numbered(days, counted, marks, words=words, side=side, zone=zone, notes=notes)
    clocks = pd.Categorical([" " + _as_clock(text) for text in texts])[codes]
    return at_clocks(days, clocks, cells, ranged=all(map(RANGE.fullmatch, texts)))


def within_hour(cells: pd.Series, words: str) -> pd.TimedeltaIndex:
    """How far into its hour each row starts, by a column of minutes or of numbered intervals."""
    numbers = pd.to_numeric(cells, errors="coerce")
    refuse_cells(cells, ~numbers.between(0, 60), "is no part of an hour. Correct it")
    first, last = numbers.min(), numbers.max()
    if re.fullmatch(MINUTE_NAME, words):
        return pd.to_timedelta(numbers.to_numpy() - (first if last == 60 else 0), unit="min")
    parts = next(count for count in (2, 4, 6, 12, 61) if count >= last + (first == 0))
    return pd.to_timedelta((numbers.to_numpy() - min(first, 1)) * 60 // min(parts, 60), unit="min")


def _holds_hours(table: RawTable, place: int, *, named: bool) -> bool:
    """Whether most cells are times of day. Bare numbers are only under a name that says so."""
    cells = table.cells[place]
    if cells.dtype.kind == "M" or (cells.dtype.kind == "f" and not named):
        return False
    sample = [plain(cell) for cell in table.text(place).iloc[:: len(cells) // 50 + 1]]
    if not named:
        # A size such as "10-12" or a duration such as "00:45" is no time of day.
        clocks = re.fullmatch(r"column \d+", table.words(place)) or side_in_name(table.words(place))
        sample = [cell if clocks and re.search(r"\d ?[-–:]", cell) else "" for cell in sample]
    clock = re.compile(r"\d\d?[ab]?[:h]\d\d|\d\d? ?[ap]\.?m")
    fitting = [cell for cell in sample if NUMBERED.fullmatch(cell) or clock.match(_as_clock(cell))]
    return 2 * len(fitting) > len(sample)


def _fill_a_day(periods: pd.Series, days: pd.DatetimeIndex) -> bool:
    """Whether numbered periods run as far as a market's do, and are no shifts or meals."""
    highest = pd.to_numeric(periods.drop_duplicates(), errors="coerce").max()
    whole = (highest >= PERIODS_A_DAY * 23 // 24) & (highest <= PERIODS_A_DAY * 25 // 24)
    return bool(np.isnan(highest) or whole.any() or days.nunique() == 1)


def _distinct(table: RawTable, place: int, days: pd.DatetimeIndex) -> int:
    return len(pd.MultiIndex.from_arrays([days, table.cells[place]]).unique())


def _are_clock_digits(numbers: np.ndarray, texts: list[str], words: str) -> bool:
    """Whether these are times without their colon, such as 0030 and 2400."""
    long = numbers.max() >= 100 or all(len(text) == 4 for text in texts)
    return bool(long and (numbers % 100 < 60).all() and not re.fullmatch(PERIOD_NAME, words))


def _are_clock_hours(
    numbers: pd.Series, days: pd.DatetimeIndex, words: str, side: str | None
) -> bool:
    """Whether hours from 0 are instants, and no count: they are ends, or close a day with 24."""
    if numbers.min() > 0 or numbers.max() > 24 or re.fullmatch(PERIOD_NAME, words):
        return False
    # On a Sunday, 24 may be the 25th hour.
    return side == "end" or bool((days[(numbers == 24).to_numpy()].day_of_week != 6).any())


def _as_clock(text: str) -> str:
    """A time of day in any of its forms, as `at_clocks` reads it. A range stands for its start."""
    if found := RANGE.fullmatch(text):
        mark = found[2] or found[4] or found[5].strip()
        return f"{found[1]}:{(found[3] or ':00')[1:]}{mark}"
    if found := NUMBERED.fullmatch(text):
        return f"{found[1]}:00{found[2]}" if int(found[1]) <= 24 else text
    # A spreadsheet holds a time as a fraction of a day, and shows 24:00 as its first date.
    if re.fullmatch(r"0[.,]\d{3,}|0[.,](25|5|75)|\d\.\d+e-0\d", text):
        minutes = round(1440 * float(text.replace(",", ".")))
        return f"{minutes // 60}:{minutes % 60:02}"
    if text == "1900-01-01 00:00:00":
        return "24:00"
    return re.sub(r"^(\d\d?)\.(\d\d)$", r"\1:\2", text.removesuffix(" uhr"))


def _numbered(
    days: pd.DatetimeIndex,
    numbers: pd.Series,
    marks: pd.Categorical,
    *,
    words: str,
    side: str | None,
    zone: str | None,
    notes: Notes,
) -> Stamps:
    """The ends of periods that are numbered within their day."""
    refuse_cells(numbers, numbers > 1500, "is not an hour or a period of a day. Correct it")
    is_period = re.fullmatch(PERIOD_NAME, words) is not None
    lowest, highest = numbers.min(), numbers.max()
    implied = highest >= 24 or (side is None and lowest == 1)
    from_one = bool(lowest > 0 and (is_period or side == "end" or implied))
    # Some markets call the repeated hour 25, and list it in its place.
    counts = numbers.to_numpy() + (not from_one)
    misplaced = (counts == 25) & (np.roll(counts, 1) <= 3) & (np.roll(counts, -1) <= 4)
    if highest == 25 and (counts == 25).sum() == (misplaced & (np.roll(counts, 1) > 1)).sum():
        counts = np.where(misplaced, np.minimum(np.roll(counts, 1), np.roll(counts, -1)), counts)
        marks = pd.Categorical(np.where(misplaced, "b", ""))
    by_day = pd.Series(counts).groupby(days.to_numpy()).agg(["min", "max", "nunique"])
    by_day["usual"] = _periods_a_day(by_day["max"], words, is_period=is_period)
    if (odd := by_day["max"] > by_day["usual"] * 25 // 24).any():
        faulty = pd.Series(days.isin(by_day.index[odd]), numbers.index) & (numbers > 25)
        refuse_cells(numbers, faulty, "is not an hour of a day. Correct it")
    own = by_day.index.get_indexer(days)
    step = pd.TimedeltaIndex(DAY / by_day["usual"]).as_unit("us")[own]
    starts = days + step * (counts - 1)
    if (elapsed := _elapsed(by_day, numbers.name, zone, notes)[own]).any():
        midnights = on_clock(days[elapsed], zone)
        instants = midnights + (starts - days)[elapsed]
        shown = instants.tz_localize(None)
        starts = starts.to_numpy(copy=True)
        starts[elapsed] = shown
        again = np.zeros(len(days), dtype=bool)
        again[elapsed] = (instants - HOUR).tz_localize(None) == shown
        marks = pd.Categorical(np.where(again, "b", np.asarray(marks)))
    if from_one:
        notes.say(
            f"{numbers.name!r} counts from 1, so it was read as the end of each period: 1 is from "
            f"00:00 to {days[0] + step[0]:%H:%M}. Each row is stamped with its start."
        )
    return Stamps(pd.DatetimeIndex(starts) + step, marks=marks, side="end", step=step)


def _periods_a_day(highest: pd.Series, words: str, *, is_period: bool) -> np.ndarray:
    """How many periods each day is divided into, from its highest number."""
    usual = PERIODS_A_DAY[np.searchsorted(PERIODS_A_DAY * 25 // 24, highest.max())]
    if not is_period and usual > 24 and highest.max() < usual * 23 // 24:
        usual = 24
    if re.match("settlement|trading|half", words) and not highest.between(23, 25).all():
        usual = max(usual, 48)
    # A market may have moved from hours to quarter-hours.
    hourly = highest.between(23, 25).cummin().to_numpy()
    return np.where(hourly & (hourly.sum() > 1), 24, usual)


def _elapsed(by_day: pd.DataFrame, name: object, zone: str | None, notes: Notes) -> np.ndarray:
    """For each day, whether the clocks change on it and its numbers run on regardless."""
    days, hours = by_day.index, (24 * by_day["max"] / by_day["usual"]).to_numpy()
    unbroken = (by_day["nunique"] == by_day["max"] - by_day["min"] + 1).to_numpy()
    lengths = np.full(len(days), 24.0)
    if zone is not None:
        lengths = np.asarray((on_clock(days + DAY, zone) - on_clock(days, zone)) / HOUR)
    if (long := hours > np.maximum(lengths, 24)).any():
        raise ValueError(
            f"{name!r} counts 25 hours on {stamp(days[long][0])}, as when the clocks go back"
            + (
                ". Name their zone, as in timezone='Europe/Madrid'."
                if zone is None
                else f", which those of {zone} do not then. Name the file's own zone with clock=."
            )
        )
    short = (hours == 23) & unbroken & (days.day_of_week == 6)
    if zone is None and short.any():
        notes.say(
            f"{name!r} counts 23 hours on {stamp(days[short][0])}. If the clocks went forward "
            "then, that day's later rows are stamped an hour early unless you set timezone=."
        )
    return np.where(lengths < 24, (hours <= lengths) & unbroken, hours > 24)
