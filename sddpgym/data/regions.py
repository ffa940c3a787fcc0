"""Matching a table's columns to a system's regions, and its units to the system's."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sddpgym.data.systems import folded
from sddpgym.model.layout import arrange, shortened

if TYPE_CHECKING:
    import pandas as pd

# The points of the compass, as operators' files have them in English, Portuguese and Spanish.
COMPASS = {
    "north": "n, norte",
    "northeast": "ne, north east, nordeste, noreste",
    "east": "e, leste, este",
    "southeast": "se, south east, sudeste, sureste, se co, seco, sudeste centro oeste, sudeste co",
    "south": "s, sul, sur",
    "southwest": "sw, south west, sudoeste, suroeste",
    "west": "w, oeste",
    "northwest": "nw, north west, noroeste",
}
CODES = {code: point for point, codes in COMPASS.items() for code in codes.split(", ")}


def _key(name: str) -> str:
    return CODES.get(folded(name), folded(name))


def _readings(column: str) -> list[set[str]]:
    """What a column may be named after: its name, that without brackets, and any of its words."""
    bare = folded(re.sub(r"[\[(].*?[\])]", " ", column)).split()
    runs = [bare[a:b] for a in range(len(bare)) for b in range(a + 1, len(bare) + 1)]
    # "North" within "North East" is no name of its own.
    phrases = [" ".join(run) for run in runs if " ".join(run) in CODES and len(run) > 1]
    words = {" ".join(run) for run in runs if not any(set(run) < set(p.split()) for p in phrases)}
    return [{column}, {_key(column)}, {_key(" ".join(bare))}, set(map(_key, words))]


def columns_for(regions: Sequence[str], columns: Sequence[str]) -> dict[str, str]:
    """The column of each region that exactly one is named after."""
    found: dict[str, str] = {}
    readings = {column: _readings(column) for column in columns}
    for level in range(4):
        for region in (region for region in regions if region not in found):
            wanted = _key(region) if level else region
            free = [c for c in columns if c not in found.values() and wanted in readings[c][level]]
            if len(free) == 1:
                found[region] = free[0]
    return found


def by_region(table: pd.DataFrame, regions: Sequence[str]) -> pd.DataFrame:
    """The columns in the order of the regions: by name if they can be, else as they stand."""
    found = columns_for(regions, list(table.columns))
    if regions and len(found) == len(regions):
        return table[[found[region] for region in regions]]
    if len(regions) == table.shape[1] > 1:
        table = table.iloc[:, arrange([found.get(r, r) for r in regions], list(table.columns))[0]]
        pairs = (f"{c!r} for {r}" for c, r in zip(table.columns, regions, strict=True))
        warnings.warn(
            f"The columns are not named after the regions. Took {', '.join(pairs)}.", stacklevel=4
        )
    return table


def in_mw_months(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Inflows in the system's unit, as far as their headers give one of energy, and remarks."""
    from sddpgym.data.tables.units import UNITS, converted

    stated = {name: table.attrs["reading"].column(name) for name in table.columns}
    units = {name: c.unit for name, c in stated.items() if c and c.unit and c.scale is None}
    energy = [name for name, unit in units.items() if unit in UNITS and "W" in unit]
    table, remarks = converted(table, dict.fromkeys(energy, "MW"))
    if others := sorted({unit for name, unit in units.items() if name not in energy}):
        columns = shortened([repr(name) for name in units if name not in energy])
        remarks.append(
            f"The inflows are in {' and '.join(others)}, and were taken as they stand: {columns}. "
            "The system must then be in that unit too. Otherwise multiply each column by the MW "
            "that its plant makes of one such unit, with scale=."
        )
        warnings.warn(remarks[-1], stacklevel=4)
    return table, remarks
