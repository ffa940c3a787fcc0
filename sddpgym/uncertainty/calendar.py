"""Which stage a date is."""

import calendar
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any, Literal

import numpy as np

DAY, WEEK, YEAR = 86_400, 7, 12
WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
EVERY_DAY = "1111111"


@dataclass(frozen=True)
class Calendar:
    """Paths of `horizon` periods, one of which began at `first` and another every `stride`.

    Attributes:
        first: In ISO 8601, on the data's own clock.
        step: How many of `unit` a period is.
        open_days: From Monday, a 1 for each day of the week that is a period.
    """

    first: str
    unit: Literal["second", "day", "month"]
    step: int
    horizon: int
    stride: int
    open_days: str = EVERY_DAY

    def __post_init__(self) -> None:
        known = self.unit in ("second", "day", "month") and as_time(self.first)
        if not known or min(self.step, self.horizon, self.stride) < 1 or "1" not in self.open_days:
            raise ValueError("its calendar is not one")

    def period(self, when: Any) -> int:
        """How many periods lie between `first` and the one that `when` falls in."""
        first, then = as_time(self.first), as_time(when)
        if self.unit == "month":
            return (YEAR * (then.year - first.year) + then.month - first.month) // self.step
        if self.unit == "second":
            return int((then - first).total_seconds() // self.step)
        if self.open_days[then.weekday()] == "0":
            raise ValueError(
                f"{then:%Y-%m-%d} is a {WEEKDAYS[then.weekday()]}, and the training data had none. "
                "Give a day on which it had rows."
            )
        days = np.busday_count(first.date(), then.date(), weekmask=self.open_days)
        return int(days) // self.step

    def stage(self, when: Any) -> int:
        """Where paths overlap, a date is in several. It counts in the latest to have begun."""
        stage = self.period(when) % self.stride
        if stage >= self.horizon:
            raise ValueError(
                f"{self.spoken(when)} is no stage: a path has {self.horizon}, and one begins every "
                f"{self.stride} periods from {self.spoken(self.first)}. Give the stage's number."
            )
        return stage

    @property
    def start(self) -> str | None:
        """The weekday, month or time of day of stage 0, if that is the same in all paths."""
        first, length = as_time(self.first), self.step * self.stride
        if self.unit == "month":
            return calendar.month_name[first.month] if length % YEAR == 0 else None
        if self.unit == "second":
            return f"{first:%H:%M}" if length % DAY == 0 else None
        whole_weeks = self.step == 1 and length % self.open_days.count("1") == 0
        return WEEKDAYS[first.weekday()] if whole_weeks else None

    def spoken(self, when: Any) -> str:
        form = {"month": "%Y-%m", "day": "%Y-%m-%d", "second": "%Y-%m-%d %H:%M"}[self.unit]
        return as_time(when).strftime(form)


def is_date(value: Any) -> bool:
    """Whether a value that stands in a stage's place is meant as a date."""
    return isinstance(value, str | date | np.datetime64)


def as_time(when: Any) -> datetime:
    """A date, a time, or either in ISO 8601, on its own clock. A month stands for its first day."""
    if isinstance(when, datetime):
        return when.replace(tzinfo=None)
    if isinstance(when, date):
        return datetime.combine(when, time())
    text = str(when).strip()
    try:
        return as_time(
            datetime.fromisoformat(f"{text}-01" if len(text) == len("2024-05") else text)
        )
    except ValueError:
        raise ValueError(
            f"{when!r} is no date. Write it as 2024-05-16, or a month as 2024-05."
        ) from None


def weekday_number(name: Any) -> int:
    """From 0 for Monday. It takes a name in any case, or its first three letters or more."""
    word = name.strip().capitalize() if isinstance(name, str) else ""
    for number, weekday in enumerate(WEEKDAYS):
        if len(word) >= 3 and weekday.startswith(word):
            return number
    raise ValueError(f"start_day must be a day of the week, such as 'monday', not {name!r}.")
