"""Lines quoted whole, workbooks of every age, and advice that helps."""

import io
import re
import zipfile
from datetime import date, time, timedelta

import gymnasium as gym
import numpy as np
import openpyxl
import pandas as pd
import pytest

import sddpgym as sg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def workbook(*rows, **cells):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    book.save(buffer)
    return buffer.getvalue()


def test_lines_quoted_whole(files):
    prices = sg.read_table(files / "lines-quoted-whole.csv")["Day-ahead Price [EUR/MWh]"]
    np.testing.assert_array_equal(prices, [50.25, 51.25, 52.25, 53.25, 54.25, np.nan])
    assert prices.index[0] == pd.Timestamp("2022-01-15 00:00+01:00")


@pytest.mark.parametrize(
    "text",
    [
        '"date;a"\n"2024-01-01;1234,5"\n"2024-01-02;2"\n',
        '"date,a";;\n"2024-01-01,1234.5";;\n"2024-01-02,2";;\n',
        'date,a\n"2024-01-01,""1,234.5"""\n2024-01-02,2\n',
        '"a"\n"1,234.5"\n"2"\n',
    ],
)
def test_quotes_are_taken_off_whole_lines_and_not_off_single_cells(read, text):
    assert read(text).to_dict("list") == {"a": [1234.5, 2]}


@pytest.mark.floors
def test_a_workbook_with_broken_print_titles(files):
    sales = sg.read_table(files / "print-titles-na.xlsx")["Sales"]
    assert (sales.tolist(), sales.index[0]) == (list(range(101, 107)), pd.Timestamp("2020-01"))


@pytest.mark.floors
def test_an_old_workbook(files):
    table = sg.read_table(files / "sales.xls")
    assert table.to_dict("list") == {"café": [1234.5, -2.25, 30], "tea": [4, 5, 6000]}
    assert table.index[0] == pd.Timestamp("2024-01-12")
    with pytest.warns(UserWarning, match="formats of an .xls workbook's cells cannot be read"):
        sg.read_table(files / "sales.xls", values="percent")


@pytest.mark.floors
def test_a_workbook_s_times_of_day_run_up_to_24(read):
    ends = [time(hour) for hour in range(1, 24)] + [timedelta(days=1)]
    rows = [[date(2024, 1, 1), end, n] for n, end in enumerate(ends)]
    table = read(workbook(["Date", "Time", "a"], *rows))
    assert table.index.hour.tolist() == table["a"].tolist() == list(range(24))


@pytest.mark.floors
def test_a_small_workbook_that_would_fill_the_memory_is_refused(read):
    with pytest.raises(ValueError, match="limit of 10,000,000 cells"):
        read(workbook(["a"], [1], XFD1048576=1))
    repeated, buffer = zipfile.ZipFile(io.BytesIO(workbook(*[["x"] * 30] * 10))), io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in repeated.namelist():
            archive.writestr(name, repeated.read(name).replace(b">x<", b">" + b"x" * 10**6 + b"<"))
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read(buffer.getvalue())


def test_a_quote_of_a_day_that_is_not_over_is_left_out(files):
    with pytest.warns(UserWarning, match="Left out line 2, which has '16:00'"):
        closes = sg.read_table(files / "intraday-first-row.csv")["close"]
    assert closes.tolist() == [1017.25, 1018.25, 1019.25, 1020.25, 1021.25]


def test_a_volume_of_zero_points_to_the_closing_price(files):
    file, read = files / "zero-volume.csv", {"values": "prices"}
    with pytest.raises(ValueError, match="columns='Close'"):
        gym.make("sddpgym/Portfolio-v0", data=file, read=read)
    assert sg.read_table(file, columns="Close", **read).iat[0, 0] == pytest.approx(51 / 50 - 1)


def test_a_volume_is_no_asset():
    quotes = pd.DataFrame({"Close": 50.0, "Volume": 9.0}, pd.date_range("2024-01-01", periods=40))
    with pytest.raises(ValueError, match="'columns': 'Close'"):
        gym.make("sddpgym/Portfolio-v0", data=quotes, read={"values": "prices"})


DAYS = "date,a\n2024-01-01,1\n2024-01-02,{}\n2024-01-03,3\n"
HOURS = "time,a\n" + "".join(f"2024-01-01 {hour}:00,{hour}\n" for hour in range(24))
YEARS = "year,{}\n2020,1\n2021,2\n"


@pytest.mark.parametrize(
    ("contents", "options", "advised"),
    [
        ([""], {}, []),
        ([workbook(["a"], ["b"])], {}, []),
        (["date~a\n2024-01-01~1\n"], {}, ["separator"]),
        ([DAYS.format(2).replace("01-02", "13-45")], {}, []),
        (["date,a\n13/01/2024,1\n"], {"dates": "month-first"}, ["dates"]),
        ([DAYS.format('"2,5"').replace(",1\n", ",1.5\n")], {}, []),
        ([DAYS.format(2.5)], {"decimal": ","}, ["decimal"]),
        ([DAYS.format(0)], {"values": "prices"}, ["missing", "columns"]),
        ([HOURS + "2024-01-01 12:00,0\n"], {}, []),
        ([DAYS.format(2)], {"every": "hour"}, ["every"]),
        ([YEARS.format("b"), DAYS.format(2)], {}, []),
        ([YEARS.format("b"), YEARS.format("c").replace("202", "201")], {}, []),
    ],
)
def test_an_error_advises_only_options_that_can_help(read, contents, options, advised):
    with pytest.raises(ValueError, match=r"a\.csv") as error:
        read(*contents, **options)
    assert re.findall(r"(\w+)=", str(error.value)) == advised


def test_filling_is_not_advised_for_what_it_has_not_filled(read):
    notes = read(DAYS.format(2).replace(",1\n", ",\n"), fill="previous").attrs["reading"].notes
    assert notes == ("1 value(s) of 'a' are missing, the first at 2024-01-01. They stay missing.",)


def test_a_first_row_with_a_word_for_its_date_is_not_lost_in_the_header(read):
    with pytest.warns(UserWarning, match="line 2, which has numbers but no date"):
        assert read("date,a\nopening,7\n2024-01-02,8\n")["a"].tolist() == [8]


def test_a_market_s_records_between_a_first_and_a_last_line_of_their_own(read):
    text = "C,REPORT,PRICES,PUBLIC,2024/01/02,04:05:00\nI,PRICE,5,SETTLEMENTDATE,REGIONID,RRP\n"
    text += "".join(f'D,PRICE,5,"2024/01/01 00:{5 * n:02}:00",SA1,{n}\n' for n in (1, 2, 3))
    prices = read(text + 'C,"END OF REPORT",6\n', columns="RRP")["RRP"]
    assert (prices.index.minute.tolist(), prices.tolist()) == ([0, 5, 10], [1, 2, 3])


def test_a_stream_gauge_s_file(read):
    text = "# Provisional\nagency_cd\tdatetime\ttz_cd\t1_00060\n5s\t20d\t6s\t14n\n"
    times = pd.date_range("2023-11-05", periods=5, freq="h", tz="America/Denver")
    text += "".join(f"USGS\t{t:%Y-%m-%d %H:%M}\t{t:%Z}\t{n}\n" for n, t in enumerate(times))
    assert read(text)["1_00060"].to_dict() == dict(zip(times, range(5), strict=True))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_all_sheets_are_joined_under_their_own_names(tmp_path):
    months = "Jan Fev Mar Abr Mai Jun Jul Ago Set Out Nov Dez".split()  # noqa: SIM905
    with pd.ExcelWriter(tmp_path / "inflows.xlsx") as book:
        pd.DataFrame({"About": ["Monthly inflows"]}).to_excel(book, sheet_name="Notes", index=False)
        for name, first in {"S. Tomé": 0, "Côa": 100}.items():
            rows = [[2001, *range(first, first + 12)], [2002, *range(first + 12, first + 24)]]
            sheet = pd.DataFrame([*rows, ["Média", *range(12)]], columns=["Ano", *months])
            sheet.to_excel(book, sheet_name=name, index=False)
    table = sg.read_table(tmp_path / "inflows.xlsx", sheet="*")
    assert table.to_dict("list") == {"S. Tomé": list(range(24)), "Côa": list(range(100, 124))}
    assert table.index.tolist() == pd.date_range("2001-01", periods=24, freq="MS").tolist()


def test_the_sheets_that_are_not_joined_are_named(tmp_path):
    days = pd.DataFrame({"day": ["2024-01-01", "2024-01-02", "2024-01-03"], "flow": [1, 2, 3]})
    with pd.ExcelWriter(tmp_path / "flows.xlsx", engine="openpyxl") as book:
        for name, rows in {"North": 3, "South": 0, "East": 3, "Old": 3}.items():
            days[:rows].to_excel(book, sheet_name=name, index=False)
        book.sheets["Old"].sheet_state = "hidden"
    with pytest.warns(UserWarning, match="hidden or hold no number: 'South', 'Old'"):
        table = sg.read_table(tmp_path / "flows.xlsx", sheet="*")
    assert list(table) == ["North", "East"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_firsts_of_months_are_day_first_even_if_one_is_missing(tmp_path):
    months = pd.date_range("1990-01", periods=120, freq="MS").delete(50)
    (tmp_path / "a.csv").write_text("Data;x\n" + "".join(f"{m:%d/%m/%Y};1\n" for m in months))
    assert sg.read_table(tmp_path / "a.csv").index.tolist() == months.tolist()
