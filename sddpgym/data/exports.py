"""The latest export as the uncertain values of its periods, as they were for training."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sddpgym.data import portfolio, wind
from sddpgym.data.inventory import products_of, without_returns
from sddpgym.data.own import at_most_every, own_table
from sddpgym.data.own_hydro import own_system
from sddpgym.data.own_inflows import check_not_negative, with_dry_regions
from sddpgym.data.regions import by_region, in_mw_months
from sddpgym.data.weeks import with_closed_days
from sddpgym.uncertainty.calendar import WEEK

if TYPE_CHECKING:
    import pandas as pd


def observed_rows(
    problem: str | None, data: Any, arguments: Mapping[str, Any], names: Sequence[str] | None
) -> pd.DataFrame:
    """A row for each period, with NaN where the export lacks a value.

    Args:
        problem: The built-in one's name, if it is one.
        arguments: Those of its environment.
        names: Those of the training data's columns or of the regions, if there were any.
    """
    read = arguments["read"]
    if problem == "wind-storage":
        # Tomorrow's prices lie beyond the last wind.
        return wind.by_day(wind.own_hours(data, {"span": "any", **read})[0])
    if problem == "hydrothermal":
        table = at_most_every(data, read, "month")
        if isinstance(system := arguments.get("system"), Mapping):
            table = with_dry_regions(table, own_system(system))
        table = in_mw_months(by_region(table, names or ()))[0]
        check_not_negative(table)
        return table
    read = {"keep": names, **read}
    if problem == "portfolio":
        return portfolio.own_returns(data, read)
    table = own_table(data, read)
    if problem != "inventory" or arguments.get("preset", "demand") != "demand":
        return table
    products = products_of(table, arguments.get("side_information"))
    return with_closed_days(without_returns(table)[0], products, WEEK)
