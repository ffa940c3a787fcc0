"""Opening a file by what it holds, whatever its name says: text, a workbook or Parquet."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from sddpgym.data.tables.dates import is_date
from sddpgym.data.tables.layout import RawTable, Row, choose, find_table, from_frame, number_text
from sddpgym.data.tables.numbers import is_number
from sddpgym.data.tables.options import (
    LONGEST_CELL,
    MOST_BYTES,
    Options,
    TooLarge,
    check_size,
    listed,
)

# On a tie the earlier wins: a comma beside any of the others is a decimal mark.
SEPARATORS = "\t;|,"
SAMPLE = 200_000


def open_table(path: Path, options: Options, notes: list[str]) -> RawTable:
    """The table in a text, Excel or Parquet file, which may be packed with gzip or zip."""
    if path.is_dir():
        raise ValueError("This is a folder. Name a file in it, or give a list of files.")
    if not path.exists():
        raise ValueError("There is no such file. Check the path.")
    check_size(size=path.stat().st_size)
    with path.open("rb") as file:
        content = _unpack(_limited(file))
    if content.startswith(b"PK\x03\x04"):
        return find_table(_workbook_rows(content, options.sheet, notes), options, notes, unit="row")
    if content.startswith(b"PAR1"):
        return from_frame(_parquet(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "This is an old .xls workbook, or one with a password. Save it as .xlsx or CSV."
        )
    rows, separator = _split(_decode(content, options.encoding, notes), options.separator)
    # Those who write 1.234 for a thousand do not separate fields with commas.
    return find_table(rows, options, notes, unit="line", point_is_decimal=separator == ",")


@contextmanager
def _parsing(what: str) -> Iterator[None]:
    """Reports any error that a library raises inside as a damaged `what`, such as "archive"."""
    try:
        yield
    except (TooLarge, ImportError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:100] or type(error).__name__
        raise ValueError(f"The {what} is damaged ({cause}). Save or fetch it again.") from None


def _limited(file: io.BufferedIOBase) -> bytes:
    content = file.read(MOST_BYTES + 1)
    check_size(size=len(content))
    return content


def _unpack(content: bytes) -> bytes:
    """The one file in an archive. A workbook stays packed, once its size is known to be safe."""
    if content.startswith(b"\x1f\x8b"):
        with _parsing("archive"):
            content = _limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
        return _if_flat(content)
    if not content.startswith(b"PK\x03\x04"):
        return content
    with _parsing("workbook or archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never yields more than an entry declares, so the declared sizes can be trusted.
        check_size(size=sum(entry.file_size for entry in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.xml" in names:
            return content
        only = archive.read(names[0]) if len(names) == 1 else None
    if only is None:
        raise ValueError(
            f"This is neither an .xlsx workbook nor an archive of one file: it holds "
            f"{listed(names, 5)}. Unpack it, or save it as .xlsx or CSV."
        )
    return _if_flat(only)


def _if_flat(content: bytes) -> bytes:
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise ValueError("The archive holds a workbook or another archive. Unpack it first.")
    return content


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with plain line ends and no invisible marks."""
    encoding = encoding or _encoding(content, notes)
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise ValueError(f"The file is not in {encoding}. Name its own with encoding=.") from None
    text = text.rstrip("\x00\x1a")
    if "\x00" in text or text.startswith("%PDF"):
        raise ValueError("This is not a table. Give a CSV, TSV, Excel (.xlsx) or Parquet file.")
    if re.match(r'\W*(<(!doctype|html|\?xml|table)|\{\s*")', text[:200], re.IGNORECASE):
        raise ValueError("This is a web page, XML or JSON. Export the table as CSV or Excel.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", text)


def _encoding(content: bytes, notes: list[str]) -> str:
    # UTF-32's byte order mark begins with UTF-16's.
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = content[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        guess = _code_page(content)
        notes.append(f"Read it as {guess}, as it is not UTF-8. If names look wrong, set encoding=.")
        return guess
    return "utf-8"


def _code_page(content: bytes) -> str:
    # A header is too little text to tell Latin code pages apart, so the commonest is taken unless
    # whole words are foreign to it.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = (line for line in content.splitlines() if not line.isascii())
    best = from_bytes(b"\n".join(islice(lines, 200))).best()
    return "latin-1" if best is None else best.encoding


def _split(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows, and the separator that divides them."""
    if declared := re.match(r'"?sep=(.)"?\W*?\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _separator(text[:SAMPLE])
    check_size(cells=text.count("\n") + (0 if separator == " " else text.count(separator)))
    rows: list[Row] = []
    count = 0
    try:
        for row in _text_rows(text, separator):
            count += len(row[1])
            if len(rows) % 1024 == 0:
                check_size(cells=count)
            rows.append(row)
    except csv.Error as error:
        raise ValueError(
            f"Line {len(rows) + 1} cannot be split into cells ({error}). Look for a quotation "
            "mark that is never closed."
        ) from None
    return rows, separator


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    for cells in reader:
        # A name or a remark may run over a few lines, but an open quote swallows rows of data.
        if reader.line_num > line and any(
            is_date(part) or is_number(part)
            for cell in cells
            for later in cell.split("\n")[1:]
            for part in later.split(separator)[:2]
        ):
            raise csv.Error("a quoted cell runs on into the next rows")
        yield line, [cell[:LONGEST_CELL].strip() for cell in cells]
        line = reader.line_num + 1


def _separator(sample: str) -> str:
    """The separator that leaves the most dates and numbers whole."""
    lines = sample.split("\n")[:500]

    def values(separator: str) -> int:
        count = 0
        for line in lines:
            cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True))
            if len(cells) > 1:
                count += sum(is_number(cell) or is_date(cell) for cell in map(str.strip, cells))
        return count

    scores = {separator: values(separator) for separator in SEPARATORS}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    one_column = any(is_number(line.strip()) for line in lines)
    return " " if not one_column and values(" ") else ","


def _workbook_rows(content: bytes, sheet: int | str | None, notes: list[str]) -> list[Row]:
    """The rows of the chosen sheet, by default the first visible one that has a number."""
    import openpyxl

    # It warns of styles and extensions that it would lose on saving.
    with warnings.catch_warnings(action="ignore"):
        with _parsing("workbook"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = book.worksheets
            if sheet is None:
                shown = [each for each in sheets if each.sheet_state == "visible"]
                sheets = [each for each in shown if _has_digits(each)] or sheets
        place = choose([each.title for each in sheets], sheet, "sheet", notes)
        with _parsing("workbook"):
            return list(_sheet_rows(sheets[place]))


def _has_digits(sheet: Any) -> bool:
    return any(cell[:1].isdigit() for _, cells in _sheet_rows(sheet) for cell in cells)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # The size that a sheet declares is often wrong, and every row would be padded to it.
    sheet.reset_dimensions()
    count = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        count += max(len(row), 1)
        check_size(cells=count)
        yield number, [_cell_text(cell) for cell in row]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        # Times are stored as fractions of a day, and filling a column down makes them drift.
        return str((value + timedelta(seconds=0.5)).replace(microsecond=0))
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" in cell.number_format.replace('"%"', "").replace("\\%", ""):
            return number_text(100 * value) + "%"
        return number_text(value)
    return str(value)[:LONGEST_CELL].strip()


def _parquet(content: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with _parsing("Parquet file"):
        about = pq.read_metadata(io.BytesIO(content))
        check_size(cells=about.num_rows * about.num_columns, columns=about.num_columns)
        groups = [about.row_group(group) for group in range(about.num_row_groups)]
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        fixed_width = sum(about.schema.column(n).length for n in range(about.num_columns))
        check_size(
            size=max(sum(c.total_uncompressed_size for c in chunks), fixed_width * about.num_rows),
            cells=sum(chunk.num_values for chunk in chunks),
        )
        # As dictionaries, texts that repeat are held once.
        texts = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
        texts -= {c.path_in_schema for c in chunks if not c.has_dictionary_page}
        file = pq.ParquetFile(io.BytesIO(content), read_dictionary=list(texts))
        flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        return file.read(columns=flat).to_pandas()
