"""The columns' labels, from the rows that stand above a table's data."""

import re
from typing import NamedTuple

from sddpgym.data.tables.dates import names_time
from sddpgym.data.tables.grid import Row
from sddpgym.data.tables.layout import Label
from sddpgym.data.tables.units import as_unit

UNIT = re.compile(r"[\[(].*[\])]|%|[kMGT]?Wh?|\w*[$€£]|EUR|USD|kg|\S+/\S+|units?|-|")
DEEPEST_HEADER = 4


class Header(NamedTuple):
    """The rows that name the columns, top first, and the text of the lines above them."""

    rows: list[list[str]]
    title: str


def written_width(cells: list[str]) -> int:
    """A row's length without the empty cells at its end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def find_header(above: list[Row], width: int) -> Header:
    """The last unbroken rows above the data that are as wide as a header, not as a title."""
    rows: list[list[str]] = []
    for _, cells in reversed(above):
        rule = all(re.fullmatch(r"[-=:+]{3,}|", cell) for cell in cells)
        if not rule and (len(cells) >= width or 2 * written_width(cells) > width or not rows):
            rows.insert(0, [cells[0].lstrip("# "), *cells[1:]])
        elif rows:
            break
    # One word above many columns is the title of a table that has no header.
    if len(rows) == 1 and len(rows[0]) <= 2 and written_width(rows[0]) == 1 and width > 3:
        rows = []
    titles = [cells[0] for _, cells in above if written_width(cells) == 1]
    return Header(rows[-(DEEPEST_HEADER if width > 1 else 1) :], "\n".join(titles))


def label_columns(header: Header, width: int, anchor: int) -> tuple[list[Label], list[Label]]:
    """Each column's label, and all that the header says above it.

    `anchor` is the column of times, whose cell in a row of units may hold anything.
    """
    if not header.rows:
        return [(f"column {place + 1}",) for place in range(width)], []
    width = max(width, *map(written_width, header.rows))
    rows = [(cells + [""] * width)[:width] for cells in header.rows]
    others = [place for place in range(width) if place != anchor] or [anchor]
    layers = [cells for cells in rows if any(cells[place] for place in others)] or rows
    captions = list(zip(*(c for c in rows if c in layers or _is_unit(c[anchor])), strict=True))
    layers = [c for c in layers if not all(_is_unit(c[n]) for n in others)] or layers[:1]
    for cells in reversed(layers):
        distinct = len({cells[place] for place in others}) == len(others)
        if distinct and ("Hours" in cells or any(map(names_time, cells))):
            return [(cell,) for cell in cells], captions
    # A merged cell holds its text in the first column that it covers.
    for cells in layers[:-1]:
        for place in others[1:]:
            cells[place] = cells[place] or cells[place - 1]
    labels = list(zip(*layers, strict=True))
    if len(rows) > 1 and (times := [c[anchor] for c in rows if names_time(c[anchor])]):
        labels[anchor] = (times[-1],)
    return labels, captions


def _is_unit(cell: str) -> bool:
    # Bare letters such as "T", "M" or "CAD" are as likely the names of shares or currencies.
    return bool(UNIT.fullmatch(cell) or (as_unit(cell) and not re.fullmatch("[A-Z]{1,3}", cell)))
