"""One small table, saved in the ways that people and programs save it."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sddpgym as sg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLE = pd.DataFrame(
    {"café": [1234.5, -2.25, 30.0], "tea": [4.0, 5.0, 6000.0]},
    index=pd.date_range("2024-01-12", periods=3, name="time"),
)
FAR = np.arange(3).astype("datetime64[ms]") + 10**15
CLEAN = "date,café,tea\n2024-01-12,1234.5,4\n2024-01-13,-2.25,5\n2024-01-14,30,6000\n"
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = "Datum;café;tea\n12.01.2024;1.234,5;4\n13.01.2024;-2,25;5\n14.01.2024;30;6.000\n"


def assert_is_the_table(table):
    pd.testing.assert_frame_equal(table, TABLE, check_freq=False, check_index_type=False)


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(method, frame=TABLE):
    buffer = io.BytesIO()
    getattr(frame, method)(buffer)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    **{f"{mark!r} between": CLEAN.replace(",", mark) for mark in ["\t", ";", "|", " ", ", "]},
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "german": GERMAN,
    "french": GERMAN.replace("1.234", "1\u202f234").replace("6.000", "6 000"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("6000", '"6,000"'),
    "accounts": CLEAN.replace("1234.5", '"$1,234.50"').replace("-2.25", "($2.25)"),
    "minus sign": CLEAN.replace("-2.25", "−2.25"),
    "exponent": CLEAN.replace("6000", "6E+03"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "shuffled": HEADER + ROWS[1] + ROWS[2] + ROWS[0],
    "titles": "Sales\nExported on 2024-02-01\n\n" + CLEAN,
    "comments": "# Sales, in cups\n" + CLEAN,
    "footers": CLEAN + "Total,1262.25,6009\n\nSource: the till\n",
    "empty rows": HEADER + ROWS[0] + "\n,,\n" + ROWS[1] + ROWS[2] + "\n\n",
    "units": HEADER + ",[kg],[kg]\n" + "".join(ROWS),
    "pasted together": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "a repeated row": CLEAN + ROWS[2],
    "a column of text": CLEAN.replace("\n", ",shop\n"),
    "year, month and day": CLEAN.replace("date", "Year,Month,Day").replace("-01-", ",1,"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(sales=CLEAN),
    "excel": saved("to_excel"),
    "parquet": saved("to_parquet"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.floors
def test_every_form_reads_like_the_clean_file(read, form):
    assert_is_the_table(read(FORMS[form]))


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", '"%B %d, %Y"', "%a %d %b %Y"],
)
def test_dates_in_any_spelling(read, spelling):
    days = TABLE.index.strftime(spelling)
    rows = (day + row[10:] for day, row in zip(days, ROWS, strict=True))
    assert_is_the_table(read(HEADER + "".join(rows)))


def test_a_dataframe_reads_like_its_file():
    assert_is_the_table(sg.read_table(TABLE.iloc[::-1]))
    assert_is_the_table(sg.read_table(pd.read_csv(io.StringIO(CLEAN), dtype=str)))


@pytest.mark.filterwarnings("error")
def test_a_clean_file_gives_no_warning(read):
    assert_is_the_table(read(CLEAN))


def test_columns_are_chosen_in_order_and_in_any_case(read):
    table = read(CLEAN, columns=["TEA", " Café"])
    assert table.to_dict("list") == {"tea": [4, 5, 6000], "café": [1234.5, -2.25, 30]}
    assert list(table) == ["tea", "café"]


def test_one_name_from_a_layered_header_takes_all_under_it(read):
    text = "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2024-01-02,1,2,3,4\n"
    assert read(text, columns="open").to_dict("list") == {"A": [3], "B": [4]}


def test_stacked_tables_are_chosen_by_number_or_title(read):
    text = "Missing data are -99.99.\n\nEqual\n,A\n202401,1\n202402,-99.99\n\nValue\n,A\n202401,3\n"
    with pytest.warns(UserWarning, match="first of 2 tables"):
        assert read(text)["A"].fillna(0).tolist() == [1, 0]
    assert read(text, table=2)["A"].tolist() == read(text, table="value")["A"].tolist() == [3]


@pytest.mark.floors
def test_a_workbook_s_cover_is_passed_over_and_its_percentages_are_read_once(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this workbook"])
    for title, share in [("Low", 0.015), ("High", 0.25)]:
        sheet = book.create_sheet(title)
        sheet.append(["Date", "Fund"])
        sheet.append([TABLE.index[0], share])
        sheet["B2"].number_format = "0.0%"
    book.save(tmp_path / "funds.xlsx")
    assert sg.read_table(tmp_path / "funds.xlsx", values="percent").iat[0, 0] == 0.015
    assert sg.read_table(tmp_path / "funds.xlsx", sheet="high").iat[0, 0] == 0.25


def test_a_row_a_year_and_a_column_a_month_is_one_series(read):
    text = "YEAR;JAN;FEB;MAR;APR;MAY;JUN;JUL;AUG;SEP;OCT;NOV;DEC\n"
    text += "".join(
        f"{2000 + y};" + ";".join(str(12 * y + m) for m in range(12)) + "\n" for y in (0, 1)
    )
    series = read(text)["a"]
    assert (series.tolist(), series["2001-03-01"]) == (list(range(24)), 14)


@pytest.mark.parametrize("month", ["202401", "202401.0", "2.02401E+05"])
def test_a_nameless_column_of_months_is_found_in_any_place_and_under_a_row_of_dashes(read, month):
    table = read(f"a,b,\n-,-,\n1,2,{month}\n")
    assert table.to_dict("index") == {pd.Timestamp("2024-01"): {"a": 1, "b": 2}}


def test_a_second_clock_in_a_spreadsheet_s_days_is_no_data(read):
    table = read("HourUTC,HourDK,a\n45292.5,45292.54166667,7\n")
    assert table.to_dict("index") == {pd.Timestamp("2024-01-01 12:00Z"): {"a": 7}}


def test_stacked_series_are_filtered_or_spread(read):
    text = "date,area,price\n2024-01-01,A,1\n2024-01-01,B,2\n2024-01-02,A,3\n2024-01-02,B,4\n"
    with pytest.raises(ValueError, match=r"where=\{'area': 'A'\}.*by='area'"):
        read(text)
    assert read(text, where={"Area": "b"})["price"].tolist() == [2, 4]
    assert read(text, by="area").to_dict("list") == {"A": [1, 3], "B": [2, 4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (HEADER, "no rows of numbers"),
        (CLEAN.replace("-2.25", "two"), r"'two' \(line 3, column 'café'\) is not a number"),
        (CLEAN.replace("-2.25", "1e999"), "is infinite"),
        (CLEAN.replace("01-13", "13-45"), r"'2024-13-45' \(line 3.* not a date"),
        (CLEAN.replace("1234.5", "1,234.5"), "Line 2 has 4 cells and the header has 3"),
        (CLEAN.replace("1234.5", '"1234.5'), "quotation mark"),
        (CLEAN.replace("2024-01-13", ""), "Line 3 has numbers but no date"),
        (CLEAN + "2024-01-14,1,1\n", "Several rows have the time 2024-01-14"),
        ("<!DOCTYPE html><p>Log in", "web page"),
        (b"%PDF-1.7 ...", "not a table"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
        (FORMS["excel"][:999], "archive is damaged"),
        (FORMS["parquet"][:999], "damaged"),
        (saved("to_parquet", TABLE.set_axis(FAR)), "Row 1 has no valid time"),
        (FORMS["gzip"][:-9], "archive is damaged"),
        (zipped(**{"xl/workbook.xml": "<"}), "workbook is damaged"),
        (zipped(one=CLEAN, two=CLEAN), "Unpack it"),
    ],
    ids=lambda value: "" if len(value) > 40 or isinstance(value, bytes) else None,
)
@pytest.mark.floors
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"a\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "tee"}, "Did you mean 'tea'"),
        ({"time": "tea"}, "does not hold times"),
        ({"where": {"tea": 9}}, "No row has 9"),
        ({"every": "year"}, "every must be one of"),
        ({"timezone": "Europe/Atlantis"}, "no timezone"),
        ({"encoding": "ascii"}, "not in ascii"),
        ({"encoding": "hex"}, "no encoding 'hex'"),
        ({"dates": "%d%d"}, "dates must be"),
        ({"dates": "%d.%m.%Y"}, "does not fit dates="),
        ({"table": 2}, "from 1 to 1"),
    ],
)
def test_a_faulty_option_is_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("text", "option", "readings"),
    [
        ("date;a\n2024-01-01;1.234\n", "decimal", {".": 1.234, ",": 1234}),
        ('date,a\n2024-01-01,"1,234"\n', "decimal", {".": 1234, ",": 1.234}),
        ("date,a\n01/02/2024,1\n02/01/2024,2\n", "dates", {"day-first": 2, "month-first": 1}),
    ],
)
def test_an_ambiguous_file_is_refused_until_an_option_settles_it(read, text, option, readings):
    with pytest.raises(ValueError, match=f"Set {option}="):
        read(text)
    assert {each: read(text, **{option: each}).iat[0, 0] for each in readings} == readings


def test_a_file_past_a_limit_is_refused(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        sg.read_table(tmp_path / "huge.csv")
    with pytest.raises(ValueError, match="limit of 10,000,000 cells"):
        read("1,2\n" * 5_000_001)
    with pytest.raises(ValueError, match="limit of 5,000 columns"):
        read("1," * 5_001)
    with pytest.raises(ValueError, match="limit of 10,000,000 cells"):
        read("time,a\n2000-01-01 00:00:00,1\n2000-01-01 00:00:01,1\n2020-01-01,1\n", fill="zero")
    monkeypatch.setattr("sddpgym.data.tables.options.MOST_BYTES", 1_000_000)
    for packed in [gzip.compress(bytes(2_000_000)), zipped(big=bytes(2_000_000))]:
        with pytest.raises(ValueError, match="limit of 1 MB, unpacked"):
            read(packed)


def test_a_column_of_totals_is_pointed_out_unless_it_was_chosen(tmp_path, recwarn):
    file = tmp_path / "sales.csv"
    file.write_text("Date,Tea,Coffee,Total\n2024-01-01,1,2,3\n2024-01-02,4,5,9\n")
    with pytest.warns(UserWarning, match="'Total' is the sum of the others"):
        assert list(sg.read_table(file)) == ["Tea", "Coffee", "Total"]
    sg.read_table(file, columns=["Tea", "Coffee", "Total"])
    file.write_text("Date,Price,Wind,Total load\n2024-01-01,1,2,70\n2024-01-02,4,5,90\n")
    sg.read_table(file)
    assert not recwarn
