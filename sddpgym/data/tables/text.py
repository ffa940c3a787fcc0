"""From a text file's bytes to rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from sddpgym.data.tables.dates import is_date
from sddpgym.data.tables.layout import Row
from sddpgym.data.tables.numbers import is_number
from sddpgym.data.tables.options import LONGEST_CELL, check_size

# UTF-32's mark begins with UTF-16's.
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# On a tie the earlier wins: a comma beside any of the others is a decimal mark.
SEPARATORS = "\t;|,"
SAMPLE = 200_000


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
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
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return encoding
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


def split(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows, and the separator that divides them."""
    if declared := re.match(r'"?sep=(.)"?\W*?\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _separator(text[:SAMPLE])
    check_size(cells=text.count("\n") + (0 if separator == " " else text.count(separator)))
    rows: list[Row] = []
    count = 0
    try:
        for row in _rows(text, separator):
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


def _rows(text: str, separator: str) -> Iterator[Row]:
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

    def values(separator: str) -> int:
        count = 0
        for line in sample.split("\n")[:500]:
            cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True))
            if len(cells) > 1:
                count += sum(is_number(cell) or is_date(cell) for cell in map(str.strip, cells))
        return count

    scores = {separator: values(separator) for separator in SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    whole = sum(is_number(line.strip()) for line in sample.split("\n")[:500])
    if scores[best] == 0 and not whole:
        return " " if values(" ") else ","
    return best if scores[best] else ","
