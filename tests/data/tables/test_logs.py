"""Logs of sales, in the forms that tills and shops export."""

import re

import numpy as np
import pandas as pd
import pytest

import sddpgym as sg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SUM = {"every": "day", "combine": "sum"}
# Two equal sales, a day without any, and a product that sells once.
SALES = [
    ("2024-01-15 08:05", "Tea", 2),
    ("2024-01-15 08:05", "Tea", 2),
    ("2024-01-15 23:40", "Bun", 1),
    ("2024-01-16 09:12", "Tea", 3),
    ("2024-01-16 12:47", "Jam", 1),
    ("2024-01-18 10:31", "Bun", 4),
]
DAILY = {"Tea": [4, 3, 0, 0], "Bun": [1, 0, 0, 4], "Jam": [0, 1, 0, 0]}
FORMS = {
    "dates": ("Date,Product,Qty", "{t:%Y-%m-%d},{item},{qty}"),
    "a till": (
        "Date,Time,Time Zone,Category,Item,Qty,Price Point Name,SKU,Gross Sales,Tax,Count",
        "{t:%Y-%m-%d,%H:%M:%S},Eastern Time (US & Canada),Food,{item},{qty},Regular,,$4.50,$0.30,1",
    ),
    "a web shop": (
        "Name,Paid at,Total,Created at,Lineitem quantity,Lineitem name,Lineitem price,Notes",
        '#10{n},2024-01-20 10:00:00 -0500,9.5,{t} -0500,{qty},{item},4.5,"Leave at\n12"',
    ),
    "invoices": (
        "InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID",
        "53636{n},8512{n},{item},{qty},{t:%m/%d/%Y %H:%M},2.55,17850",
    ),
    "a supermarket": (
        "Invoice ID,Branch,Product line,Unit price,Quantity,Tax 5%,Total,Date,Time,Rating",
        "750-67-842{n},A,{item},74.69,{qty},26.14,548.97,{t:%m/%d/%Y,%H:%M},9.1",
    ),
    "german": ("Datum;Artikel;Menge;Einzelpreis", "{t:%d.%m.%Y %H:%M};{item};{qty};2,50"),
}


def log(form, sales=SALES):
    header, row = FORMS[form]
    rows = (row.format(t=pd.Timestamp(t), item=i, qty=q, n=n) for n, (t, i, q) in enumerate(sales))
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, SUM])
@pytest.mark.floors
def test_a_log_is_summed_by_day_and_product(read, form, options):
    table = read(log(form), **options)
    assert table.to_dict("list") == DAILY
    assert table.index.tolist() == pd.date_range("2024-01-15", periods=4).tolist()


@pytest.mark.parametrize(("file", "tea", "bun"), [("log-equal-rows", 4, 2), ("log-dates", 5, 5)])
@pytest.mark.parametrize("options", [{}, {"by": "Product"}, {"by": "Product", **SUM}])
def test_equal_rows_are_real_sales(files, file, tea, bun, options):
    table = sg.read_table(files / f"{file}.csv", **options)
    assert table.to_dict("list") == {"Tea": [tea] * 3, "Bun": [bun] * 3}


@pytest.mark.parametrize("header", ["Date,Item,Qty", "Date,Meter,Flow"])
def test_a_slow_seller_shortens_nobody_s_history(read, files, header):
    text = (files / "slow-seller.csv").read_text().replace("Date,Item,Qty", header)
    table = read(text, by=header.split(",")[1], fill="zero")
    assert table.to_dict("list") == {"A": [5] * 20, "B": [0] * 5 + [5] * 7 + [0] * 8}


def test_one_product_keeps_the_shop_s_whole_history(read):
    assert read(log("a till"), columns=["jam", "tea"]).to_dict("list") == {
        name: DAILY[name] for name in ["Jam", "Tea"]
    }
    for name in DAILY:
        assert read(log("a till"), where={"Item": name}).squeeze().tolist() == DAILY[name]


def test_another_amount_or_grouping_can_be_chosen(read):
    assert read(log("a till"), columns="Gross Sales")["Tea"].tolist() == [9, 4.5, 0, 0]
    assert read(log("a till"), by="Category").squeeze().tolist() == [5, 4, 0, 4]


def test_rows_are_counted_where_there_is_no_quantity(read):
    rows = "".join(f"{time},{n},{item},2.5\n" for n, (time, item, _) in enumerate(SALES))
    counts = {"Tea": [2, 1, 0, 0], "Bun": [1, 0, 0, 1], "Jam": [0, 1, 0, 0]}
    assert read("Date,Transaction,Item,Price\n" + rows).to_dict("list") == counts
    rows = "".join(f"{time[:10]},{item}\n" for time, item, _ in SALES)
    assert read("Date,Item\n" + rows).to_dict("list") == counts


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("Date,Flavour,Scoops,Unit price", "{},{},{},2.5", DAILY),
        ("Date,Item,Cups,Points", "{},{},{},7", DAILY),
        ("Date,Qty,Rating", "{0},{2},4.5", {"Qty": [5, 4, 0, 4]}),
    ],
)
def test_the_error_gives_the_call_that_reads_an_unusual_log(read, header, row, expected):
    text = "\n".join([header, *(row.format(t[:10], item, qty) for t, item, qty in SALES)])
    with pytest.raises(ValueError, match="combine='sum'") as error:
        read(text)
    options = dict(re.findall(r"(\w+)='([^']*)'", str(error.value)))
    assert read(text, **options).to_dict("list") == expected


def test_days_begin_on_the_clock_that_is_asked_for(read):
    table = read(log("a web shop"), timezone="UTC")
    assert (table["Bun"].tolist(), str(table.index.tz)) == ([0, 1, 0, 4], "UTC")


def test_logs_of_several_months_are_one_history(read):
    assert read(log("dates", SALES[:3]), log("dates", SALES[3:])).to_dict("list") == DAILY
    with pytest.warns(UserWarning, match="overlap from 2024-01-15"):
        read(log("dates"), log("dates"))


def test_monthly_totals_stay_monthly(read):
    rows = [f"2024-{month:02},Tea,{month}" for month in (1, 2, 3, 5)] + ["2024-02,Bun,7"]
    table = read("\n".join(["Month,Item,Qty", *rows]))
    assert table.to_dict("list") == {"Tea": [1, 2, 3, 0, 5], "Bun": [0, 7, 0, 0, 0]}


def test_weeks_are_summed_from_whole_days(read):
    table = read(log("dates", [*SALES, ("2024-01-21", "Tea", 1)]), every="week", combine="sum")
    assert table.to_dict("list") == {"Tea": [8], "Bun": [5], "Jam": [1]}


def test_returns_blanks_and_spellings(read):
    text = log("dates") + "2024-01-16,TEA,-1\n2024-01-18,Jam,\n2024-01-18,,9\n"
    with pytest.warns(UserWarning, match="negative amount"):
        table = read(text)
    assert table["Tea"].tolist() == [4, 2, 0, 0]
    np.testing.assert_array_equal(table["Jam"], [0, 1, 0, np.nan])
    assert table.attrs["reading"].files[0].rows_left_out == ((1, "no product"),)


def test_prices_of_products_and_a_meter_s_repeats_are_no_sales(read):
    text = "Date,Product,Price\n2024-01-01,A,1\n2024-01-01,B,2\n2024-01-02,A,3\n2024-01-02,B,4\n"
    assert read(text, by="Product").to_dict("list") == {"A": [1, 3], "B": [2, 4]}
    with pytest.raises(ValueError, match="by='Product'"):
        read(text)
    rows = [f"{time},1" for time in pd.date_range("2024-01-01", periods=48, freq="h")]
    assert read("\n".join(["Time,Quantity", *rows, rows[-1]]), **SUM).squeeze().tolist() == [24, 24]


def test_a_remark_for_each_day_is_no_product(read):
    text = "Date,Sales,Description\n2024-01-01,3,Holiday\n2024-01-02,4,Rain\n2024-01-03,5,\n"
    assert read(text).to_dict("list") == {"Sales": [3, 4, 5]}


def test_a_log_of_one_product_needs_no_option(read):
    rows = "".join(f"{time},{qty},2.5\n" for time, _, qty in SALES)
    assert read("Time,Quantity,Unit price\n" + rows).to_dict("list") == {"Quantity": [5, 4, 0, 4]}


def test_daily_totals_keep_their_working_week_and_the_other_columns_asked_for(read):
    days = pd.bdate_range("2024-01-01", periods=15)
    text = "Date,Item,Qty,Rain\n" + "".join(f"{d.date()},{i},2,7\n" for d in days for i in "AB")
    assert read(text, by="Item").index.tolist() == days.tolist()
    assert read(text, where={"Item": "A"}).iloc[0].to_dict() == {"Qty": 2, "Rain": 7}
    assert read(text, by="Item", columns=["Qty", "Rain"]).iloc[0].tolist() == [2, 2, 7, 7]


def test_the_demand_of_regions_is_no_log(read):
    days = pd.date_range("2024-01-01", periods=9)
    rows = [f"{day.date()},{region},5" for day in days for region in "NS"]
    table = read("\n".join(["Date,Region,Demand", *rows, rows[-1]]), by="Region")
    assert table.to_dict("list") == {"N": [5] * 9, "S": [5] * 9}
    hours = pd.date_range("2024-01-01", periods=24, freq="h")
    rows = [f"{hour},{region},{ord(region)}" for hour in hours for region in "NS"]
    with pytest.raises(ValueError, match="by='Region'"):
        read("\n".join(["Time,Region,Demand", *rows]), **SUM)
