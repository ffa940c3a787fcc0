"""The record of a reading, in `attrs["reading"]`."""

import pickle
from pathlib import Path

import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.data.tables.units import in_unit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ZONE = "Europe/Berlin"
HOURS = pd.date_range("2023-10-28", "2023-10-31", freq="h", tz=ZONE, inclusive="left")


@pytest.fixture
def market(tmp_path, monkeypatch):
    """Hourly prices on the local clock, and a day more of energy by the quarter-hour in UTC.

    In the nth hour the price is n ct/kWh and the power is n MW.
    """
    monkeypatch.chdir(tmp_path)
    rows = (f"{time:%d.%m.%Y %H:%M};{n};DE\n" for n, time in enumerate(HOURS))
    Path("prices.csv").write_text("Time (CET);Price [ct/kWh];Area\n" + "".join(rows))
    quarters = pd.date_range(HOURS[0], periods=4 * (len(HOURS) + 24), freq="15min").tz_convert(None)
    rows = (f"{time},{250 * (n // 4)}\n" for n, time in enumerate(quarters))
    Path("wind.csv").write_text("time_utc,wind_kwh\n" + "".join(rows))
    return ["prices.csv", "wind.csv"]


@pytest.mark.floors
def test_files_of_different_zones_steps_and_units_are_joined(market):
    table = sg.read_table(market, every="hour")
    assert table.index.tolist() == HOURS.tolist()
    assert in_unit(table, "wind_kwh", "MW").tolist() == pytest.approx(range(73))
    assert in_unit(table, "Price [ct/kWh]", "EUR/MWh").tolist() == pytest.approx(range(0, 730, 10))
    assert str(table.attrs["reading"]).splitlines() == [
        "prices.csv: 73 rows, one every hour, from 2023-10-28 00:00 to 2023-10-30 23:00 "
        "(Europe/Brussels).",
        "  Columns: Price [ct/kWh].",
        "  Columns left out: Area (text).",
        "wind.csv: 388 rows, one every 15 minutes, from 2023-10-27 22:00 to 2023-10-31 22:45 "
        "(UTC).",
        "  Columns, averaged: wind_kwh (kWh).",
        "  Rows left out: 24 (hours outside the span that all cover).",
        "The table has 73 rows, one every hour, from 2023-10-28 00:00 to 2023-10-30 23:00 "
        "(Europe/Brussels).",
    ]


def test_days_of_files_in_different_zones_begin_together(market):
    days = sg.read_table(market, every="day")
    assert days.to_numpy().tolist() == [[mean, 250 * mean] for mean in (11.5, 36, 60.5)]


def test_it_has_every_warning_and_counts_what_was_done(read):
    text = "date,shop,a,b,c\n2024-01-01,X,1,1,\n2024-01-01,X,1,1,\n2024-01-01,Y,0,0,\n"
    text += "2024-01-02,X,2,2,\n2024-01-03,X,3,3,\n2024-01-05,X,5,5,\nTotal,,12,12,\n"
    with pytest.warns(UserWarning, match=r"a\.csv") as warned:
        reading = read(text, where={"shop": "X"}, columns="a", fill="linear").attrs["reading"]
    (file,) = reading.files
    assert reading.notes == file.notes == tuple(str(each.message) for each in warned)
    assert file.columns_left_out == (("b", "not named in columns="), ("c", "empty"))
    assert {why: number for number, why in file.rows_left_out} == {
        "totals or remarks": 1,
        "not chosen by where=": 1,
        "repeats of other rows": 1,
    }
    assert file.filled == ((1, "fill='linear'"),)
    assert (file.span.rows, reading.span.rows, reading.span.step) == (4, 5, 86_400)


def test_each_of_several_logs_has_its_own_span(read):
    logs = (f"Date,Item,Qty,Price\n2024-0{m}-01,A,1,2\n2024-0{m}-03,B,1,2\n" for m in (1, 2))
    first, second = read(*logs).attrs["reading"].files
    assert (first.span.last[:10], second.span.first[:10]) == ("2024-01-03", "2024-02-01")
    assert second.columns_left_out == (("Price", "not the quantity sold"),)


@pytest.mark.floors
def test_it_is_frozen_and_goes_wherever_the_table_goes(market, tmp_path):
    table = sg.read_table(market, every="hour")
    reading = table.attrs["reading"]
    with pytest.raises(AttributeError):
        reading.files[0].name = "another"
    assert pickle.loads(pickle.dumps(table)).attrs["reading"] == reading
    assert pd.concat([table.iloc[:2], 2 * table.iloc[2:]]).attrs["reading"] == reading
    table.to_parquet(tmp_path / "saved.parquet")
    assert sg.read_table(tmp_path / "saved.parquet").equals(table)


def test_a_table_without_times_has_a_record_too(read):
    assert str(read("a\n1\n2\n").attrs["reading"]).endswith("2 rows without times.\n  Columns: a.")
