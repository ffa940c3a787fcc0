"""The clock that a file names, and what its rows show of summer time."""

import re
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from sddpgym.data.tables.layout import spaced
from sddpgym.data.tables.options import OFFSET, is_zone

# What grid operators' headers call their clocks, with no room for doubt.
CERTAIN = {
    "gmt ?/ ?bst": "Europe/London",
    "utc|gmt": "UTC",
    "cet/cest": "Europe/Brussels",
    "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "ppt": "America/Los_Angeles",
}
# A region's standard time, its summer time, and other names for whichever is in force.
REGIONS = {
    "America/New_York": ("est", "edt", "et|eastern"),
    "America/Chicago": ("cst", "cdt", "ct|central"),
    "America/Denver": ("mst", "mdt", "mt|mpt|mountain"),
    "America/Los_Angeles": ("pst", "pdt", "pt|pacific"),
    "America/Anchorage": ("akst", "akdt", "alaska"),
    "Pacific/Honolulu": ("hst", "hdt", "hawaii"),
    "America/Sao_Paulo": ("brt", "brst", "bras[ií]lia"),
    "Europe/London": ("gmt", "bst", "uk"),
    "Europe/Lisbon": ("wet", "west", "lisbon"),
    "Europe/Brussels": ("cet|mez", "cest|mesz", "central european"),
    "Europe/Athens": ("eet|oez", "eest|oesz", "eastern european"),
    "Asia/Tokyo": ("jst", "jdt", "japan"),
    "Australia/Perth": ("awst", "awdt", "perth"),
    "Australia/Adelaide": ("acst", "acdt", "adelaide"),
    "Australia/Sydney": ("aest|nem", "aedt", "sydney"),
    "Pacific/Auckland": ("nzst", "nzdt", "nzt"),
}
STANDARD, SUMMER = ("|".join(names[k] for names in REGIONS.values()) for k in (0, 1))


@dataclass(frozen=True)
class Zone:
    """The clock of a file's times.

    Attributes:
        name: A zone's name, or an offset such as "-05:00".
        needed: Whether the times always get it. If not, they get it only to meet another clock.
        word: The abbreviation that stood for it, if that may or may not include summer time.
        doubt: What was assumed, if the rows could not settle that.
    """

    name: str
    needed: bool = True
    word: str = ""
    doubt: str = ""


def zone_in(header: str) -> Zone | None:
    """The zone that a header names, as in "HourUTC", "Time (UTC+1)" or "Time (EST)"."""
    if (place := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", header)) and is_zone(place[0]):
        return Zone(place[0], needed=False)
    words = spaced(header).replace("_", " ").lower()
    words = re.sub("^(hour|time|date|datetime)utc$", "utc", words)
    if shifted := re.search(r"\b(?:utc|gmt) ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?\b", words):
        return Zone(f"{shifted[1]}{int(shifted[2]):02}:{shifted[3] or '00'}")
    for word, name in CERTAIN.items():
        if re.search(rf"\b(?:{word})\b", words):
            return Zone(name)
    words = re.sub(r"\b([ecmp])(?:astern|entral|ountain|acific) (s|d)\w+ time", r"\1\2t", words)
    for name, (standard, summer, either) in reversed(REGIONS.items()):
        named = re.search(rf"\b(?:{standard})\b", words)
        # "et" and "central" are words too, so they count only in brackets or beside "time".
        prevailing = rf"\b(?:{summer})\b|[\[(](?:{either})[\])]|\b(?:{either}) (prevailing )?time"
        if re.search(rf"{prevailing}|\b(date|time|timestamp|ending) (?:{either})$", words):
            return Zone(name, needed=False)
        if named:
            return Zone(name, needed=False, word=named[0].upper())
    return None


def zone_of_marks(marks: list[str]) -> Zone | None:
    """The zone of times that are each marked with an abbreviation, such as "est" or "edt"."""
    if marks == ["utc"]:
        return Zone("UTC", needed=False)
    for name, (standard, summer, _) in REGIONS.items():
        if marks and all(re.fullmatch(f"{standard}|{summer}", mark) for mark in marks):
            has_summer = any(re.fullmatch(summer, mark) for mark in marks)
            return Zone(name if has_summer else standard_offset(name), needed=False)
    return None


def settle(zone: Zone, times: pd.DatetimeIndex, valued: np.ndarray) -> tuple[Zone, bool]:
    """The zone, with or without summer time, and whether that had to be assumed.

    `valued` says which of the rows at `times` have values.
    """
    shown = _shows_summer_time(zone.name, times, valued)
    if shown:
        return replace(zone, needed=True), False
    if not zone.word:
        return zone, False
    # As in the tz database, "CET" has summer time and "EST" has none.
    fixed = shown is False or not zone.name.startswith("Europe")
    local = on_clock(times.normalize().unique() + pd.Timedelta(hours=12), zone.name)
    matters = shown is None and any(time.dst() for time in local)
    return replace(zone, name=standard_offset(zone.name)) if fixed else zone, matters


def standard_offset(name: str) -> str:
    """A zone's offset from UTC outside summer time, such as "-05:00"."""
    if OFFSET.fullmatch(name):
        return name
    seasons = (pd.Timestamp(2024, month, 1, tz=ZoneInfo(name)) for month in (1, 7))
    offset = f"{min(seasons, key=lambda time: time.utcoffset()):%z}"
    return f"{offset[:3]}:{offset[3:]}"


def on_clock(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """Times in a zone. A repeated one is taken for the first, and a skipped one moves forward."""
    summer = np.ones(len(times), dtype=bool)
    return times.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def _shows_summer_time(name: str, times: pd.DatetimeIndex, valued: np.ndarray) -> bool | None:
    """Whether the rows skip or repeat an hour where this zone does. None if they cannot tell."""
    dates, hour = times.normalize(), pd.Timedelta(hours=1)
    days = dates.unique()
    lengths = (on_clock(days + 24 * hour, name) - on_clock(days, name)) / hour
    shown = None
    for day, length in zip(days[lengths != 24], lengths[lengths != 24], strict=True):
        night = times[(dates == day) & valued]
        counts = night[night.hour < 6].value_counts().sort_index()
        gaps = counts.index[1:] - counts.index[:-1]
        if len(gaps) < 2 or gaps.min() > hour:
            continue
        if counts.max() == 2 * counts.min() if length > 24 else gaps.max() - gaps.min() == hour:
            return True
        if length < 24 and (on_clock(counts.index, name).tz_localize(None) != counts.index).any():
            shown = False
    return shown
