"""From what a table holds to what was asked for: no gaps, returns, longer periods."""

import re

import numpy as np
import pandas as pd

from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options, check_size, listed
from sddpgym.uncertainty.periods import periods, stamp, usual_gap

# pandas' rule for each period, and the period's greatest length in hours.
PERIODS = {"hour": ("h", 1), "day": ("D", 24), "week": ("W-MON", 168), "month": ("MS", 744)}


def is_timed(frame: pd.DataFrame) -> bool:
    return isinstance(frame.index, pd.DatetimeIndex)


def when(label: object) -> str:
    return stamp(label) if isinstance(label, pd.Timestamp) else f"row {label}"


def period_for(gap: pd.Timedelta) -> str | None:
    """The shortest `every` that can take rows so far apart."""
    return next(
        (name for name, (_, most) in PERIODS.items() if gap <= pd.Timedelta(hours=most)), None
    )


def report_gaps(frame: pd.DataFrame, options: Options, notes: Notes) -> None:
    # What is missing after filling lies where filling cannot reach, such as before the first value.
    unless = " unless you set fill=" if options.fill is None else ""
    empty = frame.isna()
    if count := empty.sum().sum():
        notes.say(
            f"{count} value(s) of {listed(frame.columns[empty.any()], 5)} are missing, the first "
            f"at {when(empty.any(axis=1).idxmax())}. They stay missing{unless}."
        )
    if is_timed(frame) and len(holes := periods(frame.index).holes):
        before, after = frame.index[holes[0] : holes[0] + 2]
        skipped = after - before - usual_gap(frame.index) == pd.Timedelta(hours=1)
        clocks = before.tz is None and skipped and after.hour <= 4
        notes.say(
            f"Time has {len(holes)} hole(s), the first between {stamp(before)} and {stamp(after)}. "
            f"They stay open{unless}."
            + (" If the clocks went forward then, set timezone=." if clocks else "")
        )


def fill_gaps(frame: pd.DataFrame, how: str, notes: Notes) -> pd.DataFrame:
    """The table with a row for each absent period, and its missing values made up."""
    if is_timed(frame):
        times, spacing = frame.index, periods(frame.index)
        check_size(cells=int(spacing.numbers[-1]) * frame.shape[1])
        counts = np.diff(spacing.numbers)
        absent = [times[n] + k * spacing.step for n in spacing.holes for k in range(1, counts[n])]
        frame = frame.reindex(times.union(absent)) if absent else frame
    if how == "linear":
        filled = frame.interpolate(limit_area="inside")
    else:
        filled = frame.ffill() if how == "previous" else frame.fillna(0.0)
    made = frame.isna() & filled.notna()
    if count := made.sum().sum():
        notes.filled(
            count,
            f"fill={how!r}",
            f"Filled {count} missing value(s) (fill={how!r}), the first at "
            f"{when(made.any(axis=1).idxmax())}.",
        )
    return filled


def as_returns(frame: pd.DataFrame, values: str, notes: Notes) -> pd.DataFrame:
    """Simple returns as fractions, from prices or from returns that are fractions already."""
    if values == "prices":
        _check_prices(frame)
        if len(frame) < 2:
            raise ValueError("One price makes no return. Give at least two rows.")
        returns = frame / frame.shift() - 1
        if is_timed(frame):
            # The change across a hole is not one period's return.
            returns.iloc[periods(frame.index).holes + 1] = np.nan
        return returns.iloc[1:]
    remedy = "If the file is in percent, set values='percent'"
    if values == "percent":
        remedy = "If it stands for no value, name it in missing="
    _refuse(frame, frame < -1, f"would be a loss of more than everything. {remedy}")
    if (typical := frame.abs().median().max()) > 0.3:
        notes.say(f"A typical return comes to {typical:.0%} a period. Check values={values!r}.")
    return frame


def _check_prices(frame: pd.DataFrame) -> None:
    faulty = frame <= 0
    if not faulty.any().any():
        return
    volumes = [name for name in frame if re.search(r"\bvol(ume)?\b", name, re.IGNORECASE)]
    if faulty[volumes].any().any():
        closes = (
            re.search(r"(adj\w*\.? )?close|last|price", name, re.IGNORECASE) for name in frame
        )
        close = next((found[0] for found in closes if found), None)
        remedy = f"Keep one price for each asset, with columns={repr(close) if close else ''}"
        _refuse(frame[volumes], faulty[volumes], f"is a volume, and no price. {remedy}")
    if (frame < 0).sum().sum() > 0.1 * frame.size:
        _refuse(frame, faulty, "is no price. For returns, set values='returns' or 'percent'")
    first = frame.to_numpy()[faulty.to_numpy()][0]
    remedy = f"If it stands for no value, set missing={first:g}, or else choose other columns="
    _refuse(frame, faulty, f"is no price. {remedy}")


def coarsen(frame: pd.DataFrame, every: str, combine: str, notes: Notes) -> pd.DataFrame:
    """A row for each hour, day, week (from Monday) or month, stamped with its start.

    `combine` is "mean", "sum" or "compound". A period that lacks any of its rows is missing.
    """
    if not is_timed(frame):
        raise ValueError("every= needs times. If a column holds them, name it with time=.")
    rule, hours = PERIODS[every]
    times, length = frame.index, pd.Timedelta(hours=hours)
    if (gap := usual_gap(times)) > length:
        remedy = f"Set every={longer!r}" if (longer := period_for(gap)) else "Leave every= out"
        raise ValueError(f"The rows are more than one {every} apart. {remedy}.")
    check_size(cells=(times[-1] - times[0]) // length * frame.shape[1])
    bins = (frame + 1 if combine == "compound" else frame).resample(
        rule, closed="left", label="left"
    )
    result = bins.prod() - 1 if combine == "compound" else bins.agg(combine)
    sizes = bins.size()
    result = result.mask(bins.count().lt(sizes, axis=0))
    if sizes.max() > 1:
        partial = _partial(times, result.index, length)
        if partial.any():
            notes.left_out(
                sizes[partial].sum(),
                f"in {every}s that are not whole",
                f"Left out {partial.sum()} {every}(s) that the rows cover only in part, the first "
                f"from {stamp(result.index[partial][0])}.",
            )
        sizes[partial] = 0
    if not sizes.any():
        raise ValueError(f"The rows cover no whole {every}. Give more rows, or leave every= out.")
    return result[sizes > 0]


def _partial(times: pd.DatetimeIndex, starts: pd.DatetimeIndex, length: pd.Timedelta) -> np.ndarray:
    """For each of the longer periods, whether it has rows and lacks some."""
    spacing = periods(times)
    # Where a market moves from hours to quarter-hours, its run of hourly rows lacks nothing.
    whole = np.pad(times[1:] - times[:-1] == length, 1)
    run = whole[1:-1] & (whole[:-2] | whole[2:])
    holes = spacing.holes[~run[spacing.holes]]
    partial = np.zeros(len(starts), dtype=bool)
    edges = starts.append(starts[-1:] + starts.freq)
    for rows, sign in [(np.append(holes, len(times) - 1), 1), (np.append(holes + 1, 0), -1)]:
        absent = [time + sign * spacing.step for time in times[rows]]
        own = edges.searchsorted(times[rows], "right") - 1
        partial[own[own == edges.searchsorted(absent, "right") - 1]] = True
    return partial


def _refuse(frame: pd.DataFrame, faulty: pd.DataFrame, complaint: str) -> None:
    if faulty.any().any():
        row, column = np.argwhere(faulty.to_numpy())[0]
        raise ValueError(
            f"{frame.iat[row, column]:g} ({frame.columns[column]!r} at {when(frame.index[row])}) "
            f"{complaint}."
        )
