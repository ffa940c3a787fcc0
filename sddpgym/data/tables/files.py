"""Opening a file by what it holds, whatever its name says: text, a workbook or Parquet."""

import codecs
import csv
import gzip
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa

from sddpgym.data.tables.blocks import find_table
from sddpgym.data.tables.dates import is_date
from sddpgym.data.tables.grid import Grid, Row
from sddpgym.data.tables.layout import RawTable, from_frame
from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.numbers import is_number
from sddpgym.data.tables.options import MOST_BYTES, Options, check_size, listed, parsing
from sddpgym.data.tables.workbooks import read_sheet, sheet_names

# On a tie the earlier wins: a comma beside any of the others is a decimal mark.
SEPARATORS = "\t;|,"
SAMPLE = 200_000
WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# No sheet can have this name.
ALL_SHEETS = "*"
# A line as a spreadsheet saves it after taking all of it for one cell.
QUOTED_LINE = re.compile(r'^"((?:[^"\n]++|"")*+)"[,;\t]*$', re.MULTILINE)


def open_tables(name: str, options: Options, notes: Notes) -> list[tuple[str, RawTable]]:
    """A file's table under its name or, if all are asked for, each sheet's as `file[sheet]`."""
    with notes.about(name):
        content = _content(Path(name).expanduser())
        if options.sheet != ALL_SHEETS or not content.startswith(WORKBOOK):
            return [(name, _table_in(content, options, notes))]
        sheets = sheet_names(content, notes)
    tables = []
    for sheet in sheets:
        with notes.about(own := f"{name}[{sheet}]"):
            tables.append((own, _table_in(content, replace(options, sheet=sheet), notes)))
        check_size(cells=sum(table.cells.size for _, table in tables))
    return tables


def _content(path: Path) -> bytes:
    """A text, Excel or Parquet file, which may be packed with gzip or zip."""
    if path.is_dir():
        raise ValueError("This is a folder. Name a file in it, or give a list of files.")
    if not path.exists():
        raise ValueError("There is no such file. Check the path.")
    check_size(size=path.stat().st_size)
    with path.open("rb") as file:
        return _unpack(_limited(file))


def _table_in(content: bytes, options: Options, notes: Notes) -> RawTable:
    if content.startswith(WORKBOOK):
        return find_table(read_sheet(content, options, notes), options, notes, unit="row")
    if content.startswith(b"PAR1"):
        return from_frame(_parquet(content))
    grid, separator = _split(_decode(content, options.encoding, notes), options.separator)
    # Those who write 1.234 for a thousand do not separate fields with commas.
    return find_table(grid, options, notes, unit="line", point_is_decimal=separator == ",")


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


def _decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    """The text, with plain line ends and no invisible marks."""
    encoding = encoding or _encoding(content, notes)
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise ValueError(f"The file is not in {encoding}. Name its own with encoding=.") from None
    text = text.rstrip("\x00\x1a")
    if "\x00" in text or text.startswith("%PDF"):
        raise ValueError("This is not a table. Give a CSV, TSV, Excel or Parquet file.")
    if re.match(r'\W*(<(!doctype|html|\?xml|table)|\{\s*")', text[:200], re.IGNORECASE):
        raise ValueError("This is a web page, XML or JSON. Export the table as CSV or Excel.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else re.sub("[\ufeff\u200b\u200e\u200f]", "", text)


def _encoding(content: bytes, notes: Notes) -> str:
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
        notes.say(f"Read it as {guess}, as it is not UTF-8. If names look wrong, set encoding=.")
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


def _split(text: str, separator: str | None) -> tuple[Grid, str]:
    """The rows, and the separator that divides them."""
    if declared := re.match(r'"?sep=(.)"?\W*?\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if _quoted_whole(text[:SAMPLE], separator):
        text = QUOTED_LINE.sub(lambda line: line[1].replace('""', '"'), text)
    separator = separator or _separator(text[:SAMPLE])
    check_size(cells=text.count("\n") + (0 if separator == " " else text.count(separator)))
    if '"' not in text and separator != " ":
        return Grid.split(text, separator), separator
    return Grid.of(_text_rows(text, separator)), separator


def _quoted_whole(sample: str, separator: str | None) -> bool:
    """Whether rows of several cells stand in one pair of quotes each."""
    lines = list(filter(None, sample.split("\n")[:500]))
    inner = [match[1] for match in map(QUOTED_LINE.fullmatch, lines) if match]
    marks = f"[{re.escape(separator or SEPARATORS)}]"
    rows = [row for row in inner if re.search(marks, row) and not is_number(row)]
    rows = [
        row for row in rows if any(_is_value(cell.strip('" ')) for cell in re.split(marks, row))
    ]
    # A spreadsheet may have quoted only the lines that had quotes in them.
    return 2 * len(rows) >= len(lines) > 0 or any(re.search(f'{marks}""[^"]', r) for r in rows)


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, width, separator):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield line, cells
            line, width = reader.line_num + 1, len(cells)
    except csv.Error as error:
        raise ValueError(
            f"Line {line} cannot be split into cells ({error}). Look for a quotation mark that is "
            "never closed."
        ) from None


def _swallows_rows(cells: list[str], width: int, separator: str) -> bool:
    """Whether a row of several lines comes of an open quote, and not of an address or a remark.

    `width` is the number of cells in the row before.
    """
    return any(
        _is_value(part)
        for cell in cells
        if len(cells) != width or cell.count(separator) >= width - 1
        for later in cell.split("\n")[1:]
        for part in later.split(separator)[:2]
    )


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _separator(sample: str) -> str:
    """The separator that leaves the most dates and numbers whole."""
    lines = sample.split("\n")[:500]

    def values(separator: str) -> int:
        count = 0
        for line in lines:
            cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True))
            if len(cells) > 1:
                count += sum(_is_value(cell.strip()) for cell in cells)
        return count

    scores = {separator: values(separator) for separator in SEPARATORS}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    one_column = any(is_number(line.strip()) for line in lines)
    return " " if not one_column and values(" ") else ","


def _parquet(content: bytes) -> pd.DataFrame:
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
