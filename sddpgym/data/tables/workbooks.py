"""A sheet of an Excel workbook, old or new, as rows of text."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from sddpgym.data.tables.blocks import choose
from sddpgym.data.tables.grid import Grid, Row
from sddpgym.data.tables.layout import number_text
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import Options, Refused, check_size, listed, parsing

# The attributes of a cell that is not empty, in a sheet's XML.
CELL = re.compile(rb"<(?:\w+:)?c (?P<attributes>[^<>]*+)(?<!/)>(?!</)")
ADDRESS = re.compile(rb"""\br=["']([A-Z]{1,3})(\d+)""")
STYLE = re.compile(rb"""\bs=["'](\d+)""")
SHARED_TEXT = re.compile(rb"""\bt=["']s["'][^<>]*+>\s*<(?:\w+:)?v>(\d+)""")
# Excel's own formats 0% and 0.00%.
PERCENT_FORMATS = {"9", "10"}


def read_sheet(content: bytes, options: Options, notes: Notes) -> Grid:
    """The chosen sheet, by default the first visible one that has a number."""
    with parsing("workbook"):
        book = _Book(content)
        names = [each.name for each in book.sheets]
        if options.sheet is None and len(names) > 1:
            names = book.with_numbers()
    name = names[choose(names, options.sheet, "sheet", notes)]
    if options.values == "percent" and book.archive is None:
        notes.say(
            "The formats of an .xls workbook's cells cannot be read. If they show percent signs, "
            "they hold fractions: then set values='returns'."
        )
    with parsing("workbook"):
        return Grid.of(book.rows(name, percent_signs=options.values == "percent"))


def sheet_names(content: bytes, notes: Notes) -> list[str]:
    """The visible sheets that have a number."""
    with parsing("workbook"):
        book = _Book(content)
        names = book.with_numbers()
    if others := [each.name for each in book.sheets if each.name not in names]:
        notes.say(
            f"Passed over the sheets that are hidden or hold no number: {listed(others)}. If one "
            "belongs to the table, unhide it or fill it in."
        )
    return names


class _Book:
    """A workbook as calamine reads it, and the two things that only its XML can tell.

    Those are a sheet's size before it is loaded, and which cells are shown as percentages.
    """

    def __init__(self, content: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(content)) if content[:2] == b"PK" else None
        try:
            self.book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        except PasswordError:
            raise Refused("The workbook has a password. Save a copy without one.") from None
        self.sheets = [s for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]

    def with_numbers(self) -> list[str]:
        shown = (each.name for each in self.sheets if each.visible == SheetVisibleEnum.Visible)
        return list(filter(self._has_digits, shown)) or [each.name for each in self.sheets]

    def _has_digits(self, name: str) -> bool:
        return any(_text(cell)[:1].isdigit() for row in self._values(name) for cell in row)

    def rows(self, name: str, *, percent_signs: bool) -> Iterator[Row]:
        percentages = self._percentages(name) if percent_signs else set()
        for number, row in enumerate(self._values(name), 1):
            cells = [_text(cell) for cell in row]
            for place, cell in enumerate(row) if percentages else ():
                if (number, place + 1) in percentages and type(cell) in (int, float):
                    cells[place] = number_text(100 * cell) + "%"
            yield number, cells

    def _values(self, name: str) -> list[list]:
        self._check_size(self._sheet_xml(name))
        sheet = self.book.get_sheet_by_name(name)
        check_size(cells=sheet.height * sheet.width)
        return sheet.to_python(skip_empty_area=False) if sheet.height else []

    def _check_size(self, xml: bytes) -> None:
        """calamine makes room for every cell up to the furthest, and copies each shared text."""
        addresses = ADDRESS.findall(b" ".join(CELL.findall(xml)))
        columns = max(map(_column_number, {letters for letters, _ in addresses}), default=0)
        rows = max((int(digits) for _, digits in addresses), default=0)
        check_size(cells=rows * columns, columns=columns)
        texts = re.split(rb"<(?:\w+:)?si\b", self._part("xl/sharedStrings.xml"))[1:]
        uses = Counter(map(int, SHARED_TEXT.findall(xml)))
        check_size(size=sum(len(texts[n]) * count for n, count in uses.items() if n < len(texts)))

    def _percentages(self, name: str) -> set[tuple[int, int]]:
        """The row and column, from 1, of each cell that is shown as a percentage."""
        styles = ElementTree.fromstring(self._part("xl/styles.xml") or b"<none/>")
        formats = PERCENT_FORMATS | {
            each.get("numFmtId")
            for each in styles.iterfind("{*}numFmts/*")
            if "%" in re.sub(r'"[^"]*"|\\.', "", each.get("formatCode", ""))
        }
        kinds = enumerate(styles.iterfind("{*}cellXfs/*"))
        percent = {number for number, each in kinds if each.get("numFmtId") in formats}
        return {
            (int(address[2]), _column_number(address[1]))
            for cell in CELL.findall(self._sheet_xml(name))
            if (style := STYLE.search(cell)) and int(style[1]) in percent
            if (address := ADDRESS.search(cell))
        }

    def _sheet_xml(self, name: str) -> bytes:
        if self.archive is None:
            return b""
        sheets = ElementTree.fromstring(self._part("xl/workbook.xml")).iterfind("{*}sheets/*")
        sheet = next(each for each in sheets if each.get("name") == name)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        links = ElementTree.fromstring(self._part("xl/_rels/workbook.xml.rels"))
        target = next(each.get("Target", "") for each in links if each.get("Id") == link)
        return self._part("xl/" + target.lstrip("/").removeprefix("xl/"))

    def _part(self, path: str) -> bytes:
        if self.archive is None:
            return b""
        names = {name.lower(): name for name in self.archive.namelist()}
        return self.archive.read(names[path.lower()]) if path.lower() in names else b""


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1]))


def _text(value: object) -> str:
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int | float):
        return number_text(value)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    elif isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    if isinstance(value, datetime):
        # Times are stored as fractions of a day, and filling a column down makes them drift.
        return str((value + timedelta(seconds=0.5)).replace(microsecond=0))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return ""
