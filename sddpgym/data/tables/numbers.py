"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sddpgym.data.tables.notes import Notes
from sddpgym.data.tables.options import refuse_cells

# Cells that say there is no value, in lower case.
BLANKS = frozenset(
    [
        *("", "-", "--", "---", "–", "—", ".", "..", "...", "?", ":"),
        *("na", "n/a", "n.a.", "n/e", "nan", "<na>", "null", "none", "missing"),
        *("#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
    ]
)
USUAL_CODES = (-99.99, -999.0, -999.9, -9999.0, -99999.0, -999999.0)
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}

CURRENCY = r"(?:[A-Z]{1,2}\$|[$€£¥₹]|EUR|USD|GBP|CHF|DKK|kr\.?)"
SPACE = "[ \u00a0\u202f\u2009'’]"
NUMBER = re.compile(
    rf"(?P<before>[-+−–(]?\s*+(?:{CURRENCY})?\s*+[-+−–(]?)"
    rf"(?P<digits>(?:\d{{1,3}}(?:{SPACE}\d{{3}})+(?:[.,]\d+)?|\d+(?:[.,]\d+)*\.?|[.,]\d+)"
    r"(?:[eE][-+]?\d+)?)"
    rf"(?P<minus>-?)\s*(?P<unit>%|{CURRENCY}|(?:°|[^\W\d_]){{1,6}}(?:[23]?/\w{{1,4}})?)?\)?"
)
PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Digits that are valid with a decimal point, and with a decimal comma.
FORMS = {
    ".": r"(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?",
    ",": r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?",
}
# Numbers that can be converted all at once, by the decimal mark that the table is known to have.
BARE = {
    ".": r"-?(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+)?|-?\d(?:\.\d+)?[eE][-+]\d\d?",
    ",": r"-?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+)?",
    None: r"-?\d+|-?\d(?:\.\d+)?[eE][-+]\d\d?",
}


def is_number(cell: str) -> bool:
    # Names such as 10Y and 1st are not amounts.
    return NUMBER.fullmatch(cell) is not None and not re.fullmatch(r"\d+[^\W\d_]+", cell)


def holds_numbers(cells: pd.Series) -> bool:
    """Whether at least half of the column's values are numbers, and there are any."""
    if cells.dtype.kind in "fM":
        return cells.dtype.kind == "f" and bool(cells.notna().any())
    written = cells[~_blank(cells, BLANKS)]
    sample = written.iloc[:: len(written) // 1000 + 1]
    return 2 * sum(NUMBER.fullmatch(cell) is not None for cell in sample) >= max(len(sample), 1)


def shared_decimal(columns: Iterable[pd.Series]) -> str | None:
    """The decimal mark that a table's columns show, if they show one and agree."""
    texts = [cells for cells in columns if cells.dtype.kind not in "fM"]
    size = min(1000, 100_000 // max(len(texts), 1))
    sample = {cell for cells in texts for cell in cells.iloc[:: len(cells) // size + 1].tolist()}
    marks = _evidence(_parts(pd.Series(list(sample), dtype="str"))["digits"].dropna())
    return next(iter(marks)) if len(marks) == 1 else None


def read_numbers(
    cells: pd.Series,
    *,
    decimal: str | None,
    usual: str | None,
    missing: tuple[str, ...],
    notes: Notes,
) -> tuple[pd.Series, str]:
    """The column as floats, and the unit in its cells. With "%" it has been divided by 100.

    Args:
        cells: Named after the column, and indexed by each row's number in the file.
        decimal: The decimal mark, if the user gave one.
        usual: The mark to go by where the column itself does not show one.
        missing: More texts or numbers that stand for no value.
    """
    unit = ""
    if cells.dtype.kind == "f":
        values = cells
    else:
        cells = cells.astype("str")
        written = ~_blank(cells, BLANKS | {code.lower() for code in missing})
        numbers, unit = _from_written(cells if written.all() else cells[written], decimal, usual)
        column = np.full(len(cells), np.nan)
        column[written] = numbers
        values = pd.Series(column, cells.index)
    refuse_cells(cells, np.isinf(values), "is infinite. Correct it, or leave the cell empty")
    values = values.mask(values.isin([float(c) for c in missing if re.fullmatch(PLAIN, c)]))
    if values.min() in USUAL_CODES:
        notes.say(
            f"{cells.name!r} holds {values.min():g}, which was read as a number. If it stands for "
            f"no value, set missing={values.min():g}."
        )
    if unit not in ("", "%"):
        notes.say(f"Dropped the unit {unit!r} from the numbers of {cells.name!r}.")
    return (values / 100 if unit == "%" else values), unit


def _blank(cells: pd.Series, blanks: frozenset[str]) -> np.ndarray:
    texts = pc.utf8_lower(pa.array(cells, pa.large_string(), from_pandas=True))
    return np.asarray(pc.is_in(texts, pa.array(blanks, pa.large_string())))


def _from_written(
    cells: pd.Series, decimal: str | None, usual: str | None
) -> tuple[np.ndarray, str]:
    """The numbers in cells that are not blank, and the unit that is written beside them."""
    mark, texts = decimal or usual, pa.array(cells, pa.large_string())
    if pc.all(pc.match_substring_regex(texts, f"^(?:{BARE[mark]})$"), min_count=0).as_py():
        texts = pc.replace_substring(texts, "." if mark == "," else ",", "")
        texts = pc.replace_substring(texts, ",", ".") if mark == "," else texts
        return np.asarray(pc.cast(texts, pa.float64())), ""
    # Each distinct text keeps the number of its first row, for the errors.
    codes, distinct = pd.factorize(cells)[0], cells.drop_duplicates()
    if (lower := distinct.str.lower()).isin(TRUTHS).all():
        return lower.map(TRUTHS).to_numpy("float64")[codes], ""
    values, unit = _from_text(distinct, decimal, usual)
    return values.to_numpy()[codes], unit


def _parts(cells: pd.Series) -> pd.DataFrame:
    """NUMBER's groups for each cell. They are all missing where the cell is no number."""
    if cells.str.fullmatch(r"-?[0-9]+(?:[.,][0-9]+)?").all():
        before = cells.str.startswith("-").map({True: "-", False: ""}).astype("str")
        return pd.DataFrame(
            {"before": before, "digits": cells.str.lstrip("-"), "minus": "", "unit": ""}
        )
    matches = map(NUMBER.fullmatch, cells.str.normalize("NFKC"))
    groups = [match.groups("") if match else (None,) * 4 for match in matches]
    parts = pd.DataFrame(groups, index=cells.index, columns=list(NUMBER.groupindex), dtype="str")
    return parts.assign(digits=parts["digits"].str.replace(SPACE, "", regex=True))


def _from_text(cells: pd.Series, decimal: str | None, usual: str | None) -> tuple[pd.Series, str]:
    parts = _parts(cells)
    broken = parts["digits"].isna() | (cells.str.count(r"\(") != cells.str.count(r"\)"))
    remedy = "Correct it, name it in missing= if it stands for no value, or choose other columns="
    refuse_cells(cells, broken, f"is not a number. {remedy}")
    digits = parts["digits"]
    mark = decimal or _column_decimal(cells, digits, usual)
    # A number with an exponent has no thousands, so its one mark is the decimal one.
    exponent = digits.str.contains("[eE]")
    fits = digits.str.fullmatch(FORMS[mark]).where(~exponent, digits.str.count("[.,]") < 2)
    other = "," if mark == "." else "."
    remedy = "Correct it"
    if not fits.all() and (exponent | digits.str.fullmatch(FORMS[other])).all():
        remedy += f", or set decimal={other!r}"
    refuse_cells(cells, ~fits, f"is no number with the decimal mark {mark!r}. {remedy}")
    digits = digits.where(exponent, digits.str.replace(other, ""))
    values = digits.str.replace(",", ".").astype("float64")
    negative = parts["before"].str.contains("[-−–(]") | (parts["minus"] == "-")
    # Zero is the same in any unit, and a currency sign on only some cells changes no amount.
    units = parts["unit"][values != 0].str.replace(f"^{CURRENCY}$", "", regex=True)
    if units.nunique() > 1:
        odd = (units != units.mode().iloc[0]).reindex(cells.index, fill_value=False)
        refuse_cells(cells, odd, "is not in the unit of the others. Write them all in one unit")
    return values.mask(negative, -values), units.iloc[0] if len(units) else ""


def _evidence(digits: pd.Series) -> dict[str, int]:
    """For each decimal mark, the number of cells that are valid only with it, if there are any."""
    point, comma = (digits.str.fullmatch(form) for form in FORMS.values())
    counts = {".": (point & ~comma).sum(), ",": (comma & ~point).sum()}
    return {mark: count for mark, count in counts.items() if count}


def _column_decimal(cells: pd.Series, digits: pd.Series, usual: str | None) -> str:
    if shown := _evidence(digits):
        return max(shown, key=shown.__getitem__)
    if usual is None:
        complaint = "may have a decimal mark or a thousands mark. Set decimal='.' or decimal=','"
        refuse_cells(cells, digits.str.fullmatch(r"\d+[.,]\d{3}"), complaint)
    return usual or "."
