"""Telling a log of sales, in which each row is one sale, from a table of series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from sddpgym.data.tables.layout import RawTable
from sddpgym.data.tables.numbers import holds_numbers
from sddpgym.data.tables.options import Options, listed
from sddpgym.data.tables.timeline import Timeline

# The words of the columns' names, the likelier first.
GOODS = "(line ?item|item|product|article|artikel|produkt|produit|producto|produto|art[ií]culo)"
PRODUCTS = [
    rf"(menu )?{GOODS}( ?(name|title|description|detail))?|(coffee|pizza|dish|drink) name|items",
    "description|bezeichnung",
    rf"(\w+ )?sku|stock ?code|{GOODS} ?(id|code|no|nr|nbr|number|nummer)",
    rf"{GOODS} (line|type|category|group)|category|family",
]
QUANTITIES = [
    r"(?!.*\b(refund|return|stock|hand|pack|per)\w*)(.* )?(qty|quantity|quantit[ée]|menge|cantidad"
    r"|quantidade|anzahl|stückzahl|aantal|antal)( .*)?|(net )?(units|items|number) sold|units|sold",
    "(unit )?sales|demand|count|absatz",
]
# Numbers that mean nothing when they are added up.
RATES = re.compile(
    r"\b(unit ?(price|cost)|price|preis|prix|precio|preço|rating|rate|score|stars|percent\w*|pct"
    r"|margin|discount|id|no|nr|nbr|number|code|zip|phone|age|year|month|week|day|weekday|hour)\b"
    r"|^(transaction|invoice|order|receipt|ticket|customer|store|period|column \d+)$"
    r"|(preis|nummer)$"
)
MONEY = re.compile(r"\b(money|total|revenue|tax|cost|cogs|profit|income|payment|paid)\b")
# A table of this many repeated times, as a share of its rows, has not merely a slip in it.
MANY_REPEATS = 0.1


@dataclass(frozen=True)
class Log:
    """The columns of a log.

    Attributes:
        product: The one that says what was sold, if any does.
        amounts: Those to add up. Without any, each row is one unit.
        totals: Whether the rows are a product's totals already, one for each period.
        opening: The times of all the shop's sales, where `where` keeps only some products.
    """

    product: int | None
    amounts: list[int]
    totals: bool = False
    opening: Timeline | None = None


def product_column(table: RawTable, places: Sequence[int]) -> int | None:
    """The column that by its name holds products. One without empty cells is preferred."""
    named = [place for pattern in PRODUCTS for place in table.named(pattern) if place in places]
    empty = {place: (table.text(place) == "").mean() for place in named}
    return min((n for n in named if empty[n] < 1), key=lambda n: empty[n] > 0, default=None)


def quantity_column(table: RawTable, places: Sequence[int]) -> int | None:
    named = (place for pattern in QUANTITIES for place in table.named(pattern))
    return next((n for n in named if n in places and holds_numbers(table.cells[n])), None)


def summable(table: RawTable, places: Sequence[int]) -> list[int]:
    """The columns of numbers that are neither prices, ratings nor labels, by their names."""
    kept = [place for place in places if not RATES.search(table.words(place))]
    return [place for place in kept if holds_numbers(table.cells[place])]


def recognise(
    table: RawTable, timeline: Timeline, places: list[int], options: Options
) -> Log | None:
    """The table's columns as a log, if it is one. `places` are those that may hold data."""
    if not timeline.is_timed or options.values is not None:
        return None
    by = table.places(str(options.by))[:1] if options.by is not None else []
    product = by[0] if by else product_column(table, places)
    places = [place for place in places if place != product]
    quantity = quantity_column(table, places)
    chosen = [place for name in options.columns for place in table.places(name) if place in places]
    if any(RATES.search(table.words(place)) for place in chosen):
        return None
    sums, of_goods = options.combine == "sum", any(product in table.named(p) for p in PRODUCTS)
    # "Sales" and "Demand" name a series as often as they name the size of one sale.
    counted = quantity in table.named(QUANTITIES[0])
    if not (sums or of_goods or (by and quantity is not None)):
        sold = counted and not options.columns and is_scattered(timeline.index)
        return Log(None, [quantity]) if sold and quantity is not None else None
    rows = _Rows.of(table, timeline.index, product)
    if of_goods and quantity is not None and chosen in ([], [quantity]):
        several = timeline.index.has_duplicates or _sells_several(table, product)
        is_log = sums or rows.single_sales or (several and not (rows.metered and by))
    elif of_goods and sums and not rows.metered and len(chosen or summable(table, places)) == 1:
        is_log = True
    elif rows.steady and not (sums or of_goods):
        is_log = False
    else:
        is_log = rows.single_sales if counted else _too_many_repeats(table, rows, product, places)
    if not is_log:
        return None
    amounts = chosen or _amounts(table, product, quantity, places, options)
    if not amounts and product is None:
        return None
    return Log(product, amounts, totals=not (sums or rows.single_sales))


@dataclass(frozen=True)
class _Rows:
    """How a table's rows lie in time.

    Attributes:
        repeats: The share that repeat another's time and product.
        scattered: Whether their times of day fall as they come.
    """

    times: pd.DatetimeIndex
    repeats: float
    scattered: bool

    @classmethod
    def of(cls, table: RawTable, times: pd.DatetimeIndex, product: int | None) -> Self:
        keys = [times] if product is None else [times, table.cells[product]]
        return cls(times, pd.MultiIndex.from_arrays(keys).duplicated().mean(), is_scattered(times))

    @property
    def steady(self) -> bool:
        """Whether they come at a steady step of less than a day."""
        return not self.times.is_normalized and not self.scattered

    @property
    def metered(self) -> bool:
        """Whether they are a meter's, which repeat only by a slip or a clock change."""
        return self.steady and self.repeats <= MANY_REPEATS

    @property
    def single_sales(self) -> bool:
        return self.scattered or (self.repeats > 0 and not self.metered)


def _too_many_repeats(table: RawTable, rows: _Rows, product: int | None, places: list[int]) -> bool:
    """Whether the rows can only be sales, and neither copies nor series that are stacked."""
    if rows.scattered or product is not None:
        return rows.scattered or rows.repeats > MANY_REPEATS
    copies = table.cells[places].assign(time=rows.times).duplicated().mean()
    stacked = stacking_column(table, rows.times, places) is not None
    return rows.repeats - copies > MANY_REPEATS and not stacked


def is_scattered(times: pd.DatetimeIndex) -> bool:
    """Whether the times of day fall as they come, and not at a steady step."""
    if times.is_normalized:
        return False
    distinct = times.unique().sort_values()
    gaps = pd.Series(distinct[1:] - distinct[:-1]).dt.round("s")
    if len(gaps) < 2:
        return False
    # A recorder's clock may be a little off each time.
    step = gaps.median()
    steady = ((gaps - step).abs() <= 0.1 * step) | gaps.eq(gaps.shift()) & gaps.eq(gaps.shift(2))
    return bool(steady.mean() < 0.6)


def _sells_several(table: RawTable, product: int | None) -> bool:
    """Whether a table with one row a day has rows of different products, and not remarks."""
    if product is None or product in table.named(PRODUCTS[1]):
        return False
    return table.cells[product].nunique() > 1


def stacking_column(table: RawTable, times: pd.Index, places: list[int]) -> int | None:
    """A column of text that tells apart the rows of one time, as a region's name does."""
    if times.duplicated(keep=False).mean() <= 0.5:
        return None
    for place in places:
        cells = table.cells[place]
        labels = not holds_numbers(cells) or RATES.search(table.words(place))
        few = labels and cells.nunique() <= max(len(cells) / 2, 2)
        if few and pd.MultiIndex.from_arrays([times, cells]).duplicated().mean() < 0.01:
            return place
    return None


def _amounts(
    table: RawTable, product: int | None, quantity: int | None, places: list[int], options: Options
) -> list[int]:
    """The columns to add up where `columns=` names none."""
    if quantity is not None:
        return [quantity]
    others = summable(table, places)
    if product is None:
        return others
    others = [place for place in others if not MONEY.search(table.words(place))]
    if not others or (len(others) == 1 and options.combine == "sum"):
        return others
    raise ValueError(
        f"This looks like a log of sales, and no column is named as the quantity. To add up one of "
        f"{listed(map(table.name, others), 10)}, set by={table.name(product)!r}, "
        f"columns={table.name(others[0])!r}, every='day' and combine='sum'."
    )


def call_to_sum(table: RawTable, timeline: Timeline, places: list[int], options: Options) -> str:
    """The options that read the table as a log, if any do."""
    if options.values is not None:
        return ""
    options = replace(options, every="day", combine="sum")
    call = "every='day' and combine='sum'"
    worded = [place for place in places if not holds_numbers(table.cells[place])]
    kinds = [n for n in worded if 1 < table.cells[n].nunique() <= max(len(table.cells) / 2, 2)]
    amounts = summable(table, places)
    if kinds and options.by is None:
        options = replace(options, by=table.name(kinds[0]))
        call = f"by={options.by!r}, {call}"
    if len(amounts) > 1 and options.by is not None and not options.columns:
        quantity = quantity_column(table, places)
        options = replace(
            options, columns=(table.name(amounts[0] if quantity is None else quantity),)
        )
        call = f"columns={options.columns[0]!r}, {call}"
    return call if recognise(table, timeline, places, options) else ""
