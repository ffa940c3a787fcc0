"""Finding a table's rows among a file's titles, remarks, footers and other tables."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from sddpgym.data.tables.across import date_places
from sddpgym.data.tables.dates import is_date, names_time
from sddpgym.data.tables.grid import Grid, Row
from sddpgym.data.tables.header import Header, find_header, label_columns, written_width
from sddpgym.data.tables.layout import TOTAL, Label, RawTable, plain
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.numbers import BLANKS, is_number
from sddpgym.data.tables.options import Options, check_size, listed
from sddpgym.model import Ints

# Cells that leave no doubt, so that their rows need not be examined one by one.
PLAIN_NUMBER = r"-?\d+([.,]\d+)*$"
PLAIN_DATE = r"(\d+[-/.]\d+[-/.]\d+|[A-Z][a-z]{2} \d\d?, \d{4})($|[ T]\d\d?:\d\d)"
# What a list of daily quotes has for the date of a day that is not yet over.
UNDER_WAY = re.compile(
    r"\d\d?:\d\d(:\d\d)? ?([ap]m)? ?[a-z]{0,4}|today|now|live|latest|current", re.IGNORECASE
)


@dataclass
class Block:
    """A table's data, the other rows above it, and those that stand among or below its own.

    Attributes:
        runs: The places in the grid of each unbroken run of its rows.
    """

    above: list[Row]
    runs: list[Ints] = field(default_factory=list)
    strays: list[Row] = field(default_factory=list)

    @cached_property
    def rows(self) -> Ints:
        return np.concatenate(self.runs)

    @cached_property
    def known(self) -> set[tuple[str, ...]]:
        """The rows above it, which may stand again where files were pasted together."""
        return {tuple(cells) for _, cells in self.above}

    def title(self, grid: Grid) -> str:
        titles = [cells[0] for _, cells in self.above if written_width(cells) == 1]
        return titles[-1] if titles else f"from line {grid.numbers[self.rows[0]]}"


def find_table(
    grid: Grid, options: Options, notes: Notes, *, unit: str, point_is_decimal: bool = False
) -> RawTable:
    """The table that `options` choose. `unit` is what messages call a row of the file."""
    check_size(columns=grid.widths.max(initial=0))
    top = [cells for _, cells in grid.rows(range(min(len(grid), 500)))]
    anchor = _date_column(top)
    across = _block_under_dates(grid, top) if anchor is None else []
    blocks = across or _tables(grid, _blocks(grid, _data_rows(grid, top, anchor)), anchor)
    if not blocks:
        undivided = unit == "line" and grid.widths.max(initial=0) == 1
        has_digits = any(cells[0][:1].isdigit() for cells in top if cells)
        advice = " If it has them, name what stands between its cells with separator=."
        raise ValueError(
            "Found no rows of numbers. A table needs a row for each period."
            + (advice if undivided and has_digits else "")
        )
    block = blocks[choose([each.title(grid) for each in blocks], options.table, "table", notes)]
    rows = _without_today(grid, block, anchor, unit, notes)
    width = int(grid.widths[rows].max())
    header = find_header(block.above, width)
    _check_widths(grid, rows, header, unit)
    labels, captions = label_columns(header, width, anchor or 0)
    if anchor is not None and len(header.rows) > 1:
        _report_undated(block.above[-1], labels, unit, notes)
    _report_strays(grid, block, unit, notes, single=anchor is None and width == 1)
    check_size(cells=len(labels) * len(rows))
    cells = pd.DataFrame({n: grid.column(n, rows).to_pandas() for n in range(len(labels))})
    return RawTable(
        labels,
        cells.set_axis(pd.Index(grid.numbers[rows], name=unit)),
        _declared_missing(blocks[0].above),
        point_is_decimal,
        dict(enumerate(captions)),
        header.title,
    )


def choose(titles: Sequence[str], wanted: int | str | None, option: str, notes: Notes) -> int:
    """The place of the sheet or table with this number (from 1) or title. By default the first."""
    if wanted is None:
        if len(titles) > 1:
            notes.say(
                f"Read the first of {len(titles)} {option}s, {titles[0]!r}. Choose another by its "
                f"number or title with {option}=."
                + " To join them all, give sheet='*'."
                * (option == "sheet")
            )
        return 0
    if isinstance(wanted, int) and 1 <= wanted <= len(titles):
        return wanted - 1
    places = [n for n, title in enumerate(titles) if plain(wanted) == plain(title)]
    if isinstance(wanted, str) and not places:
        places = [n for n, title in enumerate(titles) if plain(wanted) in plain(title)]
    if len(places) != 1:
        raise ValueError(
            f"{option}={wanted!r} must be a number from 1 to {len(titles)}, or fit exactly one of "
            f"{listed(titles)}."
        )
    return places[0]


def _date_column(top: list[list[str]]) -> int | None:
    """The column that has a date in most rows of data, if any has."""
    sample = [cells for cells in top if any(map(is_number, cells))] or list(filter(any, top))
    counts = Counter(place for cells in sample for place, cell in enumerate(cells) if is_date(cell))
    place, count = counts.most_common(1)[0] if counts else (None, 0)
    return place if 2 * count >= len(sample) else None


def _block_under_dates(grid: Grid, top: list[list[str]]) -> list[Block]:
    """The table, if its header is a row of dates. Its rows may then be called anything."""
    first = next((n for n, c in enumerate(top) if date_places(c) or sum(map(is_number, c)) > 1), 0)
    if not (top and (dates := date_places(top[first]))):
        return []
    # Numbers that look like years are data if a full header stands right above them.
    headed = first > 0 and all(top[first - 1][n : n + 1] not in ([], [""]) for n in dates)
    if headed and top[first][dates[0]].isdigit():
        return []
    block = Block(grid.rows(range(first + 1)))
    for place in range(first + 1, len(grid)):
        number, cells = grid.row(place)
        name = plain(cells[0]) if cells else ""
        total = TOTAL.fullmatch(name) and (" " not in name or "total" in name)
        if any(map(is_number, cells[dates[0] :])) and not total and cells != top[first]:
            block.runs.append(np.array([place]))
        else:
            block.strays.append((number, cells))
    return [block] if block.runs else []


def _data_rows(grid: Grid, top: list[list[str]], anchor: int | None) -> np.ndarray:
    """For each row, whether it holds data."""
    if anchor is None:
        data, numbered = grid.matches(0, PLAIN_NUMBER).copy(), False
    else:
        data = grid.matches(anchor, PLAIN_DATE).copy()
        if 2 * data.sum() < len(data):
            data |= grid.matches(anchor, r"\d") & grid.matches(anchor + 1, PLAIN_NUMBER)
        # Where most rows begin with a number such as #1001, the sign marks no comment.
        dated = [cells[0] for cells, sure in zip(top, data, strict=False) if sure]
        numbered = anchor > 0 and 2 * sum(cell[:1] == "#" for cell in dated) > len(dated)
        if anchor > 0 and not numbered:
            data &= ~grid.matches(0, "#")
    for place in np.flatnonzero(~data & (grid.widths > 0)).tolist():
        cells = grid.row(place)[1]
        comment = cells[0].startswith("#") and cells[0].casefold() not in BLANKS and not numbered
        # Dashes right under a header stand for no unit, and not for a row of missing values.
        units = len(cells) > 1 and set(cells) <= {"-", ""} and not data[:place].any()
        data[place] = not comment and not units and _is_data(cells, anchor)
    return data


def _is_data(cells: list[str], anchor: int | None) -> bool:
    if anchor is not None:
        time = cells[anchor] if anchor < len(cells) else ""
        # A mistyped date is still a row of data, so that it is reported and not passed over.
        meant = time[:1].isdigit() or UNDER_WAY.fullmatch(time) is not None
        return (meant and any(map(is_number, cells))) or is_date(time)
    if TOTAL.fullmatch(cells[0]) or cells == ["", *map(str, range(max(len(cells) - 1, 2)))]:
        return False
    if names_time(cells[0]) and not any(map(str.isdigit, cells[0])):
        return False
    return any(map(is_number, cells)) or all(cell.casefold() in BLANKS for cell in cells)


def _blocks(grid: Grid, data: np.ndarray) -> list[Block]:
    blocks: list[Block] = []
    between: list[Row] = []
    edges = np.flatnonzero(np.diff(data)) + 1
    for start, end in pairwise([0, *edges, len(data)] if len(data) else []):
        if not data[start]:
            between = grid.rows(range(start, end))
            continue
        if not blocks or _starts_table(between, blocks[-1]):
            blocks.append(Block(between))
        else:
            blocks[-1].strays += between
        blocks[-1].runs.append(np.arange(start, end))
        between = []
    if blocks:
        blocks[-1].strays += between
    return blocks


def _starts_table(between: list[Row], block: Block) -> bool:
    """Whether these rows hold a new header. Files pasted together repeat the same one."""
    fresh = any(any(cells) and tuple(cells) not in block.known for _, cells in between)
    return fresh and any(
        (sum(map(bool, cells)) > 1 or (written_width(cells) > 1 and tuple(cells) in block.known))
        and not any(map(is_number, cells))
        and cells[0][:1] != "#"
        for _, cells in between
    )


def _tables(grid: Grid, blocks: list[Block], anchor: int | None) -> list[Block]:
    """The blocks that are tables, and not an export's details such as its date and row count."""

    def has_number(block: Block) -> bool:
        return any(is_number(cell) for place in block.rows[:1000] for cell in grid.row(place)[1])

    def lists_details(block: Block) -> bool:
        narrow = grid.widths[block.rows].max() <= 2
        return narrow and all(grid.row(place)[1][0][:1].isalpha() for place in block.rows)

    # A log of sales may have nothing but dates and names.
    blocks = list(filter(has_number, blocks)) or (blocks[-1:] if anchor is not None else [])
    return [block for block in blocks if block is blocks[-1] or not lists_details(block)]


def _without_today(grid: Grid, block: Block, anchor: int | None, unit: str, notes: Notes) -> Ints:
    """The block's rows, but for a first or last that has a time of day in place of a date."""
    rows = block.rows
    for end in (0, -1) if anchor is not None and len(rows) > 2 else ():
        number, cells = grid.row(rows[end])
        if UNDER_WAY.fullmatch(time := cells[anchor or 0]):
            rows = np.delete(rows, end)
            notes.left_out(
                1,
                "no date",
                f"Left out {unit} {number}, which has {time!r} in place of a date, as a day that "
                "is not yet over has.",
            )
    return rows


def _check_widths(grid: Grid, rows: Ints, header: Header, unit: str) -> None:
    # A nameless last column is no sign of a broken row if the header has a cell for it.
    named = max(map(len, header.rows), default=None)
    if named is not None and len(long := rows[grid.widths[rows] > named]):
        raise ValueError(
            f"{unit.capitalize()} {grid.numbers[long[0]]} has {grid.widths[long[0]]} cells and the "
            f"header has {named}. Name every column, and put any cell that holds the separator, "
            "such as a number with a comma, in quotes."
        )


def _report_undated(row: Row, labels: list[Label], unit: str, notes: Notes) -> None:
    """Says so if the row between the header and the data has numbers, and names no column."""
    number, cells = row
    if any(is_number(cell) and cell not in own for cell, own in zip(cells, labels, strict=False)):
        text = f"Passed over {unit} {number}, which has numbers but no date: {listed(cells, 4)}."
        notes.left_out(1, "no date", text)


def _report_strays(grid: Grid, block: Block, unit: str, notes: Notes, *, single: bool) -> None:
    """Says which rows were passed over, unless they are plainly not data.

    `single` is whether the table is one column of numbers.
    """
    last, passed = grid.numbers[block.rows[-1]], []
    for number, cells in block.strays:
        if not any(cells):
            if single and number < last:
                raise ValueError(
                    f"{unit.capitalize()} {number} is empty, which may or may not be a missing "
                    "value. Write NA there, or remove it."
                )
            continue
        if tuple(cells) in block.known:
            continue
        has_number, first = any(map(is_number, cells)), next(filter(None, cells))
        if has_number and number < last and first[0] != "#" and not TOTAL.fullmatch(first):
            raise ValueError(
                f"{unit.capitalize()} {number} has numbers but no date: {listed(cells, 4)}. Give "
                "it one, or remove it."
            )
        if has_number or number < last:
            passed.append((number, first))
    if passed:
        notes.left_out(
            len(passed),
            "totals or remarks",
            f"Passed over {len(passed)} {unit}(s) of totals or remarks, the first being {unit} "
            f"{passed[0][0]} ({passed[0][1]!r}).",
        )


def _declared_missing(above: list[Row]) -> tuple[str, ...]:
    """The codes of a preamble such as "Missing data are indicated by -99.99 or -999"."""
    lines = (" ".join(cells) for _, cells in above)
    about = " ".join(line for line in lines if re.search("missing|no.?data", line, re.IGNORECASE))
    return tuple(re.findall(r"-9{2,}(?:\.\d+)?", about))
