"""Finding a table's header and cells, in a DataFrame or among a file's titles and footers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import pandas as pd

from sddpgym.data.tables.dates import is_date, names_time
from sddpgym.data.tables.numbers import BLANKS, is_number
from sddpgym.data.tables.options import LONGEST_CELL, Options, check_size, listed

# A column's names from the top row of the header down, such as ("Close", "AAPL").
Label = tuple[str, ...]

# A row's number in its file, and its cells.
Row = tuple[int, list[str]]

TOTAL = re.compile(
    r"(grand |sub-?)?(tota\w+|sum|summe|suma|soma|gesamt|average|avg|mean|min|max|合计|合計)\b.*",
    re.IGNORECASE,
)
UNIT = re.compile(r"[\[(].*[\])]|%|[kMGT]?Wh?|\w*[$€£]|EUR|USD|kg|\S+/\S+|units?|-|")
DEEPEST_HEADER = 4


@dataclass(frozen=True)
class RawTable:
    """A table whose header is known and whose cells are not yet interpreted.

    Attributes:
        labels: One for each column.
        cells: Columns numbered from 0, of text unless the file has types. The index holds each
            row's number in the file.
        missing: What the file itself says stands for a missing value.
        point_is_decimal: Whether the file's form settles that 1.234 is not a thousand.
    """

    labels: list[Label]
    cells: pd.DataFrame
    missing: tuple[str, ...] = ()
    point_is_decimal: bool = False

    def name(self, place: int) -> str:
        return " ".join(filter(None, self.labels[place])) or f"column {place + 1}"

    def find(self, name: str, option: str) -> int:
        """The place of the column that `option` calls `name`."""
        places = matching(self.labels, name)
        if len(places) != 1:
            raise ValueError(
                f"{option}= names {name!r}, which must be exactly one of the columns "
                f"{listed(map(self.name, self.cells))}."
            )
        return places[0]

    def only(self, rows: pd.Series) -> Self:
        return replace(self, cells=self.cells[rows])


def plain(name: object) -> str:
    """A name without regard to letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def matching(labels: Sequence[Label], name: str) -> list[int]:
    """The columns called `name`: in full, else in one row of the header, else but for a unit."""
    wanted = plain(name)
    for fits in (
        lambda label: " ".join(label) == name,
        lambda label: plain(" ".join(label)) == wanted,
        lambda label: wanted in map(plain, label),
        lambda label: wanted in (plain(re.split(r"[\[(]", layer)[0]) for layer in label),
    ):
        if places := [place for place, label in enumerate(labels) if fits(label)]:
            return places
    return []


def as_text(cells: pd.Series) -> pd.Series:
    """Any column as text, with whole numbers free of a decimal point."""
    if cells.dtype.kind == "f":
        return cells.map(lambda value: "" if pd.isna(value) else f"{value:.15g}").astype("str")
    return cells.astype("str").fillna("")


def number_text(value: float) -> str:
    """A typed number as text that no convention for decimal marks can misread."""
    return str(int(value)) if value % 1 == 0 else f"{value:.17e}"


def from_frame(frame: pd.DataFrame) -> RawTable:
    """A DataFrame's columns, and before them its index unless that only counts the rows."""
    check_size(cells=frame.size, columns=frame.shape[1])
    if frame.empty:
        raise ValueError("The table is empty. It needs a row of numbers for each period.")
    labels = [
        tuple(str(layer).strip() for layer in (name if isinstance(name, tuple) else [name]))
        for name in frame.columns
    ]
    columns = [column for _, column in frame.items()]
    index = frame.index
    if index.dtype.kind not in "iu" or index.name is not None or index.min() > 100_000:
        labels = [(str(name or ""),) for name in index.names] + labels
        columns = [index.get_level_values(n).to_series() for n in range(index.nlevels)] + columns
    rows = pd.RangeIndex(1, len(frame) + 1, name="row")
    cells = {place: _typed(column.set_axis(rows)) for place, column in enumerate(columns)}
    return RawTable(labels, pd.DataFrame(cells))


def _typed(column: pd.Series) -> pd.Series:
    """A column as floats, as times, or as text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(column), index=column.index)
    if column.dtype.kind in "fiub" or pd.api.types.infer_dtype(column) == "decimal":
        return column.astype("float64")

    def text(cell: object) -> str:
        if cell is None or cell is pd.NA or cell is pd.NaT or cell != cell:
            return ""
        return number_text(cell) if isinstance(cell, float) else str(cell)[:LONGEST_CELL].strip()

    return column.astype(object).map(text).astype("str")


@dataclass
class Block:
    """A run of data rows, the other rows above it, and those that stand among or below its own."""

    above: list[Row]
    rows: list[Row] = field(default_factory=list)
    strays: list[Row] = field(default_factory=list)

    @property
    def width(self) -> int:
        return max(_width(cells) for _, cells in self.rows)

    @cached_property
    def known(self) -> set[tuple[str, ...]]:
        """The rows above it, which may stand again where files were pasted together."""
        return {tuple(cells) for _, cells in self.above}

    @property
    def title(self) -> str:
        titles = [cells[0] for _, cells in self.above if _width(cells) == 1]
        return titles[-1] if titles else f"from line {self.rows[0][0]}"


def find_table(
    rows: list[Row],
    options: Options,
    notes: list[str],
    *,
    unit: str,
    point_is_decimal: bool = False,
) -> RawTable:
    """The table that `options` choose. `unit` is what messages call a row of the file."""
    check_size(columns=max((_width(cells) for _, cells in rows), default=0))
    anchor = _date_column(rows)
    blocks = _tables(_blocks(rows, anchor))
    if not blocks:
        raise ValueError(
            "Found no rows of numbers. A table needs a row for each period. If it has them, name "
            "what stands between its cells with separator=."
        )
    block = blocks[choose([each.title for each in blocks], options.table, "table", notes)]
    labels = _labels(block, anchor or 0, unit)
    _report_strays(block, anchor, unit, notes)
    width = len(labels)
    check_size(cells=width * len(block.rows))
    cells = pd.DataFrame(
        [cells[:width] + [""] * (width - len(cells)) for _, cells in block.rows],
        index=pd.Index([number for number, _ in block.rows], name=unit),
        dtype="str",
    )
    return RawTable(labels, cells, _declared_missing(blocks[0].above), point_is_decimal)


def choose(titles: Sequence[str], wanted: int | str | None, option: str, notes: list[str]) -> int:
    """The place of the sheet or table with this number (from 1) or title. By default the first."""
    if wanted is None:
        if len(titles) > 1:
            notes.append(
                f"Read the first of {len(titles)} {option}s, {titles[0]!r}. Choose another by its "
                f"number or title with {option}=."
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


def _width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _date_column(rows: list[Row]) -> int | None:
    """The column that has a date in most rows of data, if any has."""
    sample = [cells for _, cells in rows[:500] if any(map(is_number, cells))]
    counts = Counter(place for cells in sample for place, cell in enumerate(cells) if is_date(cell))
    place, count = counts.most_common(1)[0] if counts else (None, 0)
    return place if 2 * count >= len(sample) else None


def _is_data(cells: list[str], anchor: int | None) -> bool:
    if not any(cells) or (cells[0].startswith("#") and cells[0].casefold() not in BLANKS):
        return False
    if anchor is not None:
        time = cells[anchor] if anchor < len(cells) else ""
        # A mistyped date is still a row of data, so that it is reported and not passed over.
        return (time[:1].isdigit() and any(map(is_number, cells))) or is_date(time)
    if TOTAL.fullmatch(cells[0]) or cells == ["", *map(str, range(max(len(cells) - 1, 2)))]:
        return False
    if names_time(cells[0]) and not any(map(str.isdigit, cells[0])):
        return False
    return any(map(is_number, cells)) or all(cell.casefold() in BLANKS for cell in cells)


def _blocks(rows: list[Row], anchor: int | None) -> list[Block]:
    blocks: list[Block] = []
    between: list[Row] = []
    for row in rows:
        # Dashes right under a header stand for no unit, and not for a row of missing values.
        units = not blocks and len(row[1]) > 1 and set(row[1]) <= {"-", ""}
        if units or not _is_data(row[1], anchor):
            between.append(row)
            continue
        if not blocks or (between and _starts_table(between, blocks[-1])):
            blocks.append(Block(between))
        else:
            blocks[-1].strays += between
        blocks[-1].rows.append(row)
        between = []
    if blocks:
        blocks[-1].strays += between
    return blocks


def _starts_table(between: list[Row], block: Block) -> bool:
    """Whether these rows hold a new header. Files pasted together repeat the same one."""
    fresh = any(any(cells) and tuple(cells) not in block.known for _, cells in between)
    return fresh and any(
        (sum(map(bool, cells)) > 1 or (_width(cells) > 1 and tuple(cells) in block.known))
        and not any(map(is_number, cells))
        and cells[0][:1] != "#"
        for _, cells in between
    )


def _tables(blocks: list[Block]) -> list[Block]:
    """The blocks that are tables, and not an export's details such as its date and row count."""
    blocks = [b for b in blocks if any(is_number(c) for _, cells in b.rows for c in cells)]
    if len(blocks) < 2:
        return blocks
    return [
        block
        for block in blocks
        if not (block.width <= 2 and all(cells[0][:1].isalpha() for _, cells in block.rows))
        or block is blocks[-1]
    ]


def _labels(block: Block, anchor: int, unit: str) -> list[Label]:
    width = block.width
    header = _header(block.above, width)
    if not header:
        return [(f"column {place + 1}",) for place in range(width)]
    # A nameless last column is no sign of a broken row if the header has a cell for it.
    named = max(map(len, header))
    if width > named:
        number, cells = next(row for row in block.rows if _width(row[1]) > named)
        raise ValueError(
            f"{unit.capitalize()} {number} has {_width(cells)} cells and the header has {named}. "
            "Name every column, put numbers with commas in quotes, or set separator=."
        )
    width = max(width, *map(_width, header))
    header = [(cells + [""] * width)[:width] for cells in header]
    others = [place for place in range(width) if place != anchor] or [anchor]
    layers = [cells for cells in header if any(cells[place] for place in others)] or header
    layers = [c for c in layers if not all(UNIT.fullmatch(c[n]) for n in others)] or layers[:1]
    for cells in reversed(layers):
        distinct = len({cells[place] for place in others}) == len(others)
        if distinct and any(map(names_time, cells)):
            return [(cell,) for cell in cells]
    # A merged cell holds its text in the first column that it covers.
    for cells in layers[:-1]:
        for place in others[1:]:
            cells[place] = cells[place] or cells[place - 1]
    labels = list(zip(*layers, strict=True))
    if len(header) > 1 and (times := [c[anchor] for c in header if names_time(c[anchor])]):
        labels[anchor] = (times[-1],)
    return labels


def _header(above: list[Row], width: int) -> list[list[str]]:
    """The last unbroken rows above the data that are as wide as a header, not as a title."""
    header: list[list[str]] = []
    for _, cells in reversed(above):
        rule = all(re.fullmatch(r"[-=:+]{3,}|", cell) for cell in cells)
        if not rule and (len(cells) >= width or 2 * _width(cells) > width or not header):
            header.insert(0, [cells[0].lstrip("# "), *cells[1:]])
        elif header:
            break
    return header[-(DEEPEST_HEADER if width > 1 else 1) :]


def _report_strays(block: Block, anchor: int | None, unit: str, notes: list[str]) -> None:
    """Says which rows were passed over, unless they are plainly not data."""
    last, passed = block.rows[-1][0], []
    single = anchor is None and block.width == 1
    for number, cells in block.strays:
        if not any(cells):
            if single and number < last:
                raise ValueError(
                    f"{unit.capitalize()} {number} is empty, which may or may not be a missing "
                    "value. Write NA there, or remove it."
                )
            continue
        has_number, first = any(map(is_number, cells)), next(filter(None, cells))
        if has_number and number < last and first[0] != "#" and not TOTAL.fullmatch(first):
            raise ValueError(
                f"{unit.capitalize()} {number} has numbers but no date: {listed(cells, 4)}. Give "
                "it one, or remove it."
            )
        if tuple(cells) not in block.known and (has_number or number < last):
            passed.append((number, first))
    if passed:
        notes.append(
            f"Passed over {len(passed)} {unit}(s) of totals or remarks, the first being {unit} "
            f"{passed[0][0]} ({passed[0][1]!r})."
        )


def _declared_missing(above: list[Row]) -> tuple[str, ...]:
    """The codes of a preamble such as "Missing data are indicated by -99.99 or -999"."""
    lines = (" ".join(cells) for _, cells in above)
    about = " ".join(line for line in lines if re.search("missing|no.?data", line, re.IGNORECASE))
    return tuple(re.findall(r"-9{2,}(?:\.\d+)?", about))
