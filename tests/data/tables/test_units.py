"""Units in headers, their conversion, and `scale`."""

import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.data.tables.units import in_unit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def steady(header, value=1, step="15min", start="2024-01-01", periods=8):
    times = pd.date_range(start, periods=periods, freq=step)
    return f"Time,{header}\n" + "".join(f"{time},{value}\n" for time in times)


def units(table):
    return [table.attrs["reading"].column(name).unit for name in table]


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Power (kW)", "kW"),
        ("Wind Onshore [MWh] Berechnete Auflösungen", "MWh"),
        ("Wind (DK1) [GW]", "GW"),
        ("wind_generation_mw", "MW"),
        ("Energiemenge in kWh", "kWh"),
        ("PowerKW", "kW"),
        ("ProductionMWh", "MWh"),
        ("Power / kW", "kW"),
        ("MW", "MW"),
        ("Price [€/MWh]", "EUR/MWh"),
        ("LBMP ($/MWHr)", "$/MWh"),
        ("Price (ct/kWh)", "ct/kWh"),
        ("price_eur_per_mwh", "EUR/MWh"),
        ("price_eur_mwh", "EUR/MWh"),
        ("Price per kWh", "money/kWh"),
        ("Vazão (m³/s)", "m3/s"),
        ("flow_m3_s", "m3/s"),
        ("18268_00060_00003", "ft3/s"),
        ("ena_bruta_regiao_mwmed", "MW"),
        ("Wind speed (m/s)", "m/s"),
        ("Sun (W/m²)", "W/m2"),
        ("CO2 per MWh", None),
        ("Farm (50 MW)", None),
        ("flow_w", None),
        ("EUR_USD", None),
        ("BMW", None),
        ("Tea", None),
    ],
)
def test_a_unit_is_read_from_the_name_and_changes_no_value(read, name, unit):
    table = read(steady(name, 7))
    assert (units(table), table.iat[0, 0]) == ([unit], 7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Time,Price,Wind\n,ct/kWh,kW\n2024-01-01,1,2\n", ["ct/kWh", "kW"]),
        ("Time,Flow,Store\n,cfs,hm3\n2024-01-01,1,2\n", ["ft3/s", "hm3"]),
        ("Time,Price,Wind\n2024-01-01,1,2 kW\n", [None, "kW"]),
        ("Time,Value,Unit\n2024-01-01,1,GWh\n", ["GWh"]),
        ("Prices in EUR/MWh\n\nTime,SYS,Wind\n2024-01-01,1,2\n", ["EUR/MWh", None]),
    ],
)
def test_a_unit_may_stand_elsewhere(read, text, expected):
    table = read(text)
    assert units(table) == expected
    assert not set(table) & set(expected)


def test_wind_in_kilowatts(files):
    table = sg.read_table(files / "wind-in-kw.csv")
    assert table["Power (kW)"].iloc[0] == 2749
    assert in_unit(table, "Power (kW)", "MW").iloc[0] == pytest.approx(2.749)
    assert in_unit(table, "Price", "money/MWh").iloc[0] == 53


# A steady 2 MW, a price of 50 a MWh and a flow of 10 m3/s, in rows of 15 minutes.
@pytest.mark.parametrize(
    ("unit", "value", "wanted", "quarter", "hour"),
    [
        ("kW", 2000, "MW", 2, 2),
        ("kW", 2000, "MWh", 0.5, 2),
        ("kWh", 500, "MW", 2, 2),
        ("kWh", 500, "MWh", 0.5, 2),
        ("ct/kWh", 5, "money/MWh", 50, 50),
        ("EUR/kWh", 0.05, "EUR/MWh", 50, 50),
        ("cfs", 353.146667, "m3/s", 10, 10),
        ("m3/s", 10, "hm3", 0.009, 0.036),
    ],
)
@pytest.mark.floors
def test_a_conversion_holds_however_rows_were_combined(read, unit, value, wanted, quarter, hour):
    name = f"a ({unit})"
    text = steady(name, value)
    assert in_unit(read(text), name, wanted).tolist() == pytest.approx([quarter] * 8)
    for combine in ["mean", "sum"]:
        table = read(text, every="hour", combine=combine)
        assert in_unit(table, name, wanted).tolist() == pytest.approx([hour] * 2)


def test_months_and_days_count_their_own_hours(read):
    table = read(steady("GWh", 1, "MS", periods=2))
    assert in_unit(table, "GWh", "MW").tolist() == pytest.approx([1000 / 744, 1000 / 696])
    table = read(steady("MW", 1, "D", "2024-03-30", 3), timezone="Europe/Berlin")
    assert in_unit(table, "MW", "MWh").tolist() == [24, 23, 24]


def test_what_cannot_be_converted_is_refused(read):
    with pytest.raises(ValueError, match=r"in m/s, which cannot be converted to MW.*scale="):
        in_unit(read(steady("Wind (m/s)")), "Wind (m/s)", "MW")
    with pytest.raises(ValueError, match="in DKK/MWh, which cannot"):
        in_unit(read(steady("DKK/MWh")), "DKK/MWh", "EUR/MWh")
    hours = steady("kWh", 4, "h", periods=48)
    quarters = steady("kWh", 1, start="2024-01-03", periods=192).partition("\n")[2]
    with pytest.raises(ValueError, match="change their spacing"):
        in_unit(read(hours + quarters, every="hour"), "kWh", "MW")
    summed = read(hours + quarters, every="hour", combine="sum")
    assert in_unit(summed, "kWh", "kW").tolist() == pytest.approx([4] * 96)


def test_a_scaled_column_is_not_converted_again(read):
    text = steady("Price,Power (kW)", "50,2000")
    table = read(text, scale={"power": 0.001})
    assert table.iloc[0].tolist() == [50, 2]
    assert in_unit(table, "Power (kW)", "MW").iloc[0] == 2
    assert read(text, scale=2).iloc[0].tolist() == [100, 4000]


@pytest.mark.parametrize("scale", [0, float("nan"), "big", True, {"a": None}, [1], {"b": 2}])
def test_a_faulty_scale_is_refused(read, scale):
    with pytest.raises(ValueError, match=r"scale must be|scale= names 'b'"):
        read(steady("a"), scale=scale)


def test_files_that_continue_one_another_must_share_a_unit(read):
    early, late = (
        f"Time,Wind\n,{u}\n{y}-01-01,1\n{y}-01-02,1\n" for u, y in [("kW", 2023), ("MW", 2024)]
    )
    with pytest.raises(ValueError, match="in MW here, and in kW"):
        read(early, late)


def test_a_table_that_is_read_again_keeps_its_units_and_what_was_done_to_it(read):
    first = read(steady("a (kWh),b (kW)", "500,2000", periods=96), every="hour", scale={"b": 0.001})
    for again in [sg.read_table(first), sg.read_table(first, every="day")]:
        assert [in_unit(again, name, "MW").iloc[0] for name in again] == pytest.approx([2, 2])
    with pytest.raises(ValueError, match="scale="):
        in_unit(sg.read_table(first, every="day", combine="sum"), "a (kWh)", "MW")
