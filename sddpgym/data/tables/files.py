"""Opening a file by what it holds, whatever its name says."""

import gzip
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from sddpgym.data.tables.layout import Row, choose, find_table
from sddpgym.data.tables.options import (
    LONGEST_CELL,
    MOST_BYTES,
    Options,
    TooLarge,
    check_size,
    listed,
)
from sddpgym.data.tables.raw import RawTable, from_frame, number_text
from sddpgym.data.tables.text import decode, split


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Puts whatever a library raises inside down to damage in the file, which is a `what`."""
    try:
        yield
    except (TooLarge, ImportError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:100] or type(error).__name__
        raise ValueError(f"The {what} is damaged ({cause}). Save or fetch it again.") from None


def sheet_rows(content: bytes, sheet: int | str | None, notes: list[str]) -> list[Row]:
    """The rows of the chosen sheet, by default the first visible one that has a number."""
    import openpyxl

    # It warns of styles and extensions that it would lose on saving.
    with warnings.catch_warnings(action="ignore"):
        with parsing("workbook"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = book.worksheets
            if sheet is None:
                shown = [each for each in sheets if each.sheet_state == "visible"]
                sheets = [each for each in shown if _has_digits(each)] or sheets
        place = choose([each.title for each in sheets], sheet, "sheet", notes)
        with parsing("workbook"):
            return list(_rows(sheets[place]))


def _has_digits(sheet: Any) -> bool:
    return any(cell[:1].isdigit() for _, cells in _rows(sheet) for cell in cells)


def _rows(sheet: Any) -> Iterator[Row]:
    # The size that a sheet declares is often wrong, and every row would be padded to it.
    sheet.reset_dimensions()
    count = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        count += max(len(row), 1)
        check_size(cells=count)
        yield number, [_text(cell) for cell in row]


def _text(cell: Any) -> str:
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


def open_table(path: Path, options: Options, notes: list[str]) -> RawTable:
    if path.is_dir():
        raise ValueError("This is a folder. Name a file in it, or give a list of files.")
    if not path.exists():
        raise ValueError("There is no such file. Check the path.")
    check_size(size=path.stat().st_size)
    with path.open("rb") as file:
        content = _unpack(_limited(file))
    if content.startswith(b"PK\x03\x04"):
        return find_table(sheet_rows(content, options.sheet, notes), options, notes, unit="row")
    if content.startswith(b"PAR1"):
        return from_frame(_parquet(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "This is an old .xls workbook, or one with a password. Save it as .xlsx or CSV."
        )
    rows, separator = split(decode(content, options.encoding, notes), options.separator)
    # Those who write 1.234 for a thousand do not separate fields with commas.
    return find_table(rows, options, notes, unit="line", point_is_decimal=separator == ",")


def _limited(file: io.BufferedIOBase) -> bytes:
    content = file.read(MOST_BYTES + 1)
    check_size(size=len(content))
    return content


def _unpack(content: bytes) -> bytes:
    """The one file in an archive. A workbook stays packed, once its size is known to be safe."""
    if content.startswith(b"\x1f\x8b"):
        with parsing("archive"):
            content = _limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
        return _if_flat(content)
    if not content.startswith(b"PK\x03\x04"):
        return content
    with parsing("workbook or archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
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


def _parquet(content: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with parsing("Parquet file"):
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
