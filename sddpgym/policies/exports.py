"""Deciding by date, on the values of the latest export."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sddpgym.data.own import is_table
from sddpgym.model import ONE, Floats, Problem
from sddpgym.model.layout import is_pandas
from sddpgym.policies.base import BasePolicy
from sddpgym.uncertainty.calendar import Calendar, is_date

UNDATED = "the last row"


@dataclass(frozen=True)
class Today:
    """One period of an export.

    Attributes:
        date: As it is written for people.
        rows: The uncertain values of this stage and of those before it, as far back as a policy's
            memory goes and the export has them, (k, p).
        before: Those of the period before, if the export has them.
    """

    date: str
    stage: int
    rows: Floats
    before: Floats | None

    def stages(self, horizon: int) -> list[int]:
        return [(self.stage - back) % horizon for back in reversed(range(len(self.rows)))]


def is_export(observed: Any) -> bool:
    """Whether `observed` is files or a table of several rows, and not one stage's values."""
    if is_pandas(observed):
        return observed.ndim == 2 and len(observed) > 1
    files = observed if isinstance(observed, list | tuple) else [observed]
    return len(files) > 0 and all(map(is_table, files))


def today(
    policy: BasePolicy,
    problem: Problem,
    when: Any,
    data: Any,
    read: Mapping[str, Any] | None = None,
) -> Today:
    """The export's period at the date `when`. For None or a stage's number it is the latest one."""
    import pandas as pd

    from sddpgym.data.exports import observed_rows

    kind, calendar = (
        (policy.origin.problem, policy.origin.calendar) if policy.origin else (None, None)
    )
    names = (problem.uncertain.names or {}).get("inflow") if kind == "hydrothermal" else None
    options = policy.made_with
    options["read"] = {**options.get("read", {}), **(read or {})}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(missing|no value|no sale)")
        table = observed_rows(kind, data, options, names or problem.uncertain.columns)
    if table.shape[1] != problem.uncertain.size:
        raise ValueError(
            f"The export gives {table.shape[1]} values a stage, and the policy takes "
            f"{problem.uncertain.size}: {problem.uncertain}. Export it as it was for training."
        )
    if calendar is None or not isinstance(table.index, pd.DatetimeIndex):
        if is_date(when) or when is None:
            policy.stage_on(when)
            raise ValueError("The export has no dates. Give the stage's number, for its last row.")
        return Today(UNDATED, when, table.dropna().to_numpy()[-1:], None)
    table = _numbered(table.dropna(), calendar)
    if table.empty:
        raise ValueError("The export has no period with all its values. Fill its gaps with fill=.")
    latest = table.attrs["times"][-1]
    date = when if is_date(when) else latest
    if (period := calendar.period(date)) not in table.index:
        raise ValueError(
            f"The export lacks values for {calendar.spoken(date)}. Its last whole period is "
            f"{calendar.spoken(latest)}: decide for that, or give a newer export. To plan ahead, "
            "add rows with your forecast."
        )
    stage = calendar.stage(date) if is_date(when) or when is None else when
    problem.check_stage(stage)
    back, most = 0, stage + problem.horizon * problem.cyclic
    while back < most and period - back - 1 in table.index:
        back += 1
    before = table.loc[period - 1].to_numpy() if period - 1 in table.index else None
    return Today(calendar.spoken(date), stage, table.loc[period - back : period].to_numpy(), before)


def _numbered(table: Any, calendar: Calendar) -> Any:
    """Its rows by their periods, with their times in `attrs`."""
    table = table[[calendar.open_days[day] == "1" for day in table.index.day_of_week]]
    periods = [calendar.period(time) for time in table.index]
    if len(set(periods)) < len(periods):
        raise ValueError(
            "The export has several rows for one of the policy's stages. Bring them to its period "
            "with every=."
        )
    numbered = table.set_axis(periods)
    numbered.attrs = {"times": list(table.index)}
    return numbered


def with_lags(problem: Problem, state: Any, before: Floats | None) -> Any:
    """A state by name, with any lagged vector that it lacks taken from the period `before`."""
    if not isinstance(state, Mapping) or before is None:
        return state
    lagged = {name: problem.lagged[where] for name, where in problem.states.slices.items()}
    known = {name: before[own] for name, own in lagged.items() if np.all(own != ONE)}
    return known | dict(state)
