"""Logs of sales, summed by period and product."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from sddpgym.data.tables.layout import RawTable, plain
from sddpgym.data.tables.logs import Log
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.numbers import holds_numbers
from sddpgym.data.tables.options import Options, check_size, listed, per_distinct
from sddpgym.data.tables.sources import Source
from sddpgym.data.tables.timeline import Timeline
from sddpgym.data.tables.zones import Zone, on_clock
from sddpgym.uncertainty.periods import DAY, periods, stamp, usual_gap


def sum_logs(sources: list[Source], notes: Notes) -> tuple[Source, dict[int, str | None]]:
    """The sums of logs that have the same columns, as one table, and its columns' units."""
    first, files = sources[0], tuple(source.name for source in sources)
    logs = [source.log for source in sources if source.log]
    pieces, spans = [], []
    units: dict[str, str | None] = {}
    for source, log in zip(sources, logs, strict=True):
        with notes.about(source.name):
            notes.say(_description(source, log))
            piece, own = _sales(source, log, notes)
        pieces.append(piece)
        spans.append(sales_span(log.opening or source.timeline, source.options))
        units |= own
    with notes.about(" and ".join(files), files):
        for (_, end), (start, _) in pairwise(sorted(spans)):
            if start <= end:
                notes.say(
                    f"The files overlap from {stamp(start)}, and all their rows were added up. If "
                    "they list the same sales, remove those from one."
                )
        sold = pd.concat([piece.set_axis(pieces[0].columns, axis=1) for piece in pieces])
        span = min(start for start, _ in spans), max(end for _, end in spans)
        sums = _sum(sold, span, logs[0], first.options, notes)
    notes.used.update(["clock"] if first.timeline.zone else [])
    table = RawTable(
        [(amount, product) if product else (amount,) for amount, product in sums.columns],
        pd.DataFrame(sums.to_numpy(), pd.RangeIndex(1, len(sums) + 1, name="row")),
    )
    timeline = Timeline(sums.index.as_unit("us"), [], _shop_zone(first.timeline, first.options))
    # A total may well be the number that stands for no value in a single sale.
    options = replace(first.options, missing=())
    summed = Source(" and ".join(files), options, table, timeline, list(table.cells))
    return summed, dict(enumerate(units.get(amount) for amount, _ in sums.columns))


def _description(source: Source, log: Log) -> str:
    """A note on how the log is read."""
    table, places, options = source.table, source.places, source.options
    what = f"added up {listed(map(table.name, log.amounts))}" if log.amounts else "counted the rows"
    text = f"Read it as a log of sales, and {what} for each period"
    text += "." if log.product is None else f" and {table.name(log.product)!r}."
    others = [n for n in places if n not in (log.product, *log.amounts)]
    if numbers := [table.name(place) for place in others if holds_numbers(table.cells[place])]:
        text += f" Left out the numbers under {listed(numbers, 10)}."
    if options.every in ("week", "month") and options.combine == "mean":
        text += f" Each {options.every} has its days' mean. For their total, set combine='sum'."
    return text


def _shop_zone(timeline: Timeline, options: Options) -> Zone | None:
    """The clock on which the log's days begin, if it is known by name."""
    if options.timezone:
        return Zone(options.timezone)
    if timeline.index.tz is not None and timeline.shown is None:
        return Zone(str(timeline.index.tz))
    return timeline.zone


def sales_span(timeline: Timeline, options: Options) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The times of the first sale and of the last."""
    times = _shop_times(timeline, options)
    return times.min(), times.max()


def _sales(source: Source, log: Log, notes: Notes) -> tuple[pd.DataFrame, dict[str, str | None]]:
    """The log's amounts, indexed by the time on the shop's clock and product, and their units."""
    times, amounts, units = _shop_times(source.timeline, source.options), {}, {}
    for place in log.amounts:
        name = source.table.name(place)
        amounts[name], units[name] = source.numbers(place, notes)
    products = [""] * len(times) if log.product is None else source.table.text(log.product)
    index = pd.MultiIndex.from_arrays([times, products])
    return pd.DataFrame(amounts or {"sales": np.ones(len(times))}, index), units


def _shop_times(timeline: Timeline, options: Options) -> pd.DatetimeIndex:
    times = timeline.index
    if times.tz is None and timeline.zone and options.timezone and not times.is_normalized:
        times = on_clock(times, timeline.zone.name)
    if times.tz is not None and options.timezone:
        return times.tz_convert(options.timezone).tz_localize(None)
    # An evening's sales belong to that day, although in UTC the next has begun.
    return times.tz_localize(None) if timeline.shown is None else timeline.shown


def _sum(
    sold: pd.DataFrame,
    span: tuple[pd.Timestamp, pd.Timestamp],
    log: Log,
    options: Options,
    notes: Notes,
) -> pd.DataFrame:
    """A row for each period of `span`, and a column for each amount and product, from `_sales`."""
    times, names = (sold.index.get_level_values(level) for level in (0, 1))
    starts, every = _periods(times.append(pd.DatetimeIndex(span)), log, options)
    starts = starts[: len(times)]
    spellings: dict[str, str] = {}
    names = per_distinct(names, lambda name: spellings.setdefault(plain(name).rstrip("."), name))
    kept = np.ones(len(sold), dtype=bool)
    if log.product is not None and (nameless := names == "").any():
        text = f"Left out {nameless.sum()} row(s) that name no product."
        notes.left_out(nameless.sum(), "no product", text)
        kept = ~nameless
    products = pd.unique(names[kept])
    check_size(cells=len(every) * len(products) * sold.shape[1], columns=len(products))
    groups = sold[kept].groupby([starts[kept], names[kept]], sort=False)
    # A sale of an unknown amount leaves the day's total unknown.
    totals = groups.sum().mask(groups.count().lt(groups.size(), axis=0))
    absent = 0.0 if options.fill in (None, "zero") else np.nan
    columns = pd.MultiIndex.from_product([sold.columns, products])
    table = totals.unstack(fill_value=absent).reindex(every, fill_value=absent)[columns]
    if absent == 0 and (zeros := table.size - totals.size):
        idle = every.difference(starts.unique())
        text = f"Took 0 for {zeros} value(s) of periods in which a product has no sale."
        if len(idle):
            text += f" {len(idle)} period(s) have no sale at all, the first being {stamp(idle[0])}."
        notes.filled(zeros, "0 for no sale", text)
    if returns := (sold < 0).any(axis=1).sum():
        notes.say(f"{returns} row(s) have a negative amount, as returns do, and were subtracted.")
    return table


def _periods(
    times: pd.DatetimeIndex, log: Log, options: Options
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The period of each sale, and every period from the first to the last."""
    unit = "h" if options.every == "hour" and not times.is_normalized else "D"
    starts = times.floor(unit)
    distinct = starts.unique().sort_values()
    first, last = distinct[0], distinct[-1]
    check_size(cells=(last - first) // pd.Timedelta(1, unit))
    step: str | pd.DateOffset = unit
    if times.is_normalized and len(distinct) > 1:
        # Totals by month, week or working day are not spread over the days between.
        spacing, gap = periods(distinct), usual_gap(distinct)
        if distinct.is_month_end.all():
            step = pd.offsets.MonthEnd(round(gap / DAY / 30))
        elif distinct.day.nunique() == 1 or (
            distinct.day_of_week.nunique() == 1 and gap < 28 * DAY
        ):
            step = spacing.step if log.totals or len(distinct) > 2 or first.day == 1 else unit
        elif log.totals and options.by and isinstance(spacing.step, pd.offsets.CustomBusinessDay):
            step = spacing.step
    return starts, distinct.union(pd.date_range(first, last, freq=step).as_unit("us"))
