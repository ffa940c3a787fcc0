"""Weeks, years that begin in another month, and time that runs across the columns."""

from datetime import date

import pandas as pd
import pytest

import sddpgym as sg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_counts(table, times):
    assert table.index.tolist() == list(map(pd.Timestamp, times))
    assert table.to_numpy().tolist() == [[n] for n in range(1, len(times) + 1)]


def months(first, count=24):
    return pd.date_range(first, periods=count, freq="MS")


def wide(name, labels, first):
    """Two years with a column a month, from the month of `first`."""
    header = ",".join([name, *months(first, 12).strftime("%b")])
    rows = (",".join([y, *(str(12 * n + m + 1) for m in range(12))]) for n, y in enumerate(labels))
    return "\n".join([header, *rows])


def test_a_water_year_is_named_by_its_end(files):
    with pytest.warns(UserWarning, match="water year is named by its end"):
        assert_counts(sg.read_table(files / "water-year.csv"), months("2000-10", 36))
    assert_counts(sg.read_table(files / "water-year.csv", years="start"), months("2001-10", 36))
    table = sg.read_table(files / "water-year.csv", years="calendar")
    assert table.loc[["2001-01-01", "2001-10-01"]].squeeze().tolist() == [4, 1]


@pytest.mark.parametrize(
    ("name", "labels", "first"),
    [
        ("Fiscal Year", ["2021", "2022"], "2020-07"),
        ("FY", ["FY21", "FY22"], "2020-07"),
        ("Year", ["2020/21", "2021/22"], "2020-04"),
        ("Year", ["2000-01", "2001-02"], "2000-04"),
        ("Season", ["1999-2000", "2000-2001"], "1999-09"),
        ("Year", ["2001", "2002"], "2000-10"),
        ("Abflussjahr", ["2001", "2002"], "2000-11"),
    ],
)
@pytest.mark.floors
def test_a_year_may_begin_in_any_month(read, name, labels, first):
    assert_counts(read(wide(name, labels, first)), months(first))
    name = name.replace("Season", "Year")
    rows = [f"{labels[n // 12]},{month:%b},{n + 1}" for n, month in enumerate(months(first))]
    assert_counts(read("\n".join([f"{name},Month,Flow", *rows])), months(first))
    assert_counts(read("\n".join([f"{name},Month,Flow", *rows[::-1]])), months(first))


def test_a_water_year_begins_in_october_however_its_months_are_sorted(read):
    table = read(wide("Water Year", ["2001", "2002"], "2001-01"))
    assert table.loc[["2000-10-01", "2001-01-01"]].squeeze().tolist() == [10, 1]


def test_a_fiscal_year_that_does_not_show_its_start_is_pointed_out(read):
    with pytest.warns(UserWarning, match="do not show when in the year 'Fiscal Year' begins"):
        read("Fiscal Year,Month,Sales\n2021,1,5\n2021,2,6\n")


def test_years_that_look_like_months_are_years(read):
    assert_counts(read("Year,Flow\n2000/01,1\n2001/02,2\n"), ["2000", "2001"])


def test_stations_with_a_column_a_month_are_filtered_or_spread(read):
    header, *rows = wide("Year", ["2001", "2002"], "2001-01").splitlines()
    text = "\n".join([f"Station,{header}", *(f"{s},{row}" for s in "AB" for row in rows)])
    assert_counts(read(text, where={"Station": "B"}), months("2001-01"))
    assert_counts(read(text, by="Station")[["A"]], months("2001-01"))


def test_year_and_week(files):
    mondays = [date.fromisocalendar(2019, week, 1) for week in range(1, 21)]
    assert_counts(sg.read_table(files / "year-week.csv"), mondays)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("Year,Week", "%G,%V"),
        ("Week,Year", "W%V,%G"),
        ("Jahr,KW", "%G,%V"),
        ("Week", "%G-%V"),
        ("YearWeek", "%G%V"),
        ("Week", "Week %V %G"),
    ],
)
@pytest.mark.floors
def test_weeks_cross_a_year_of_53(read, header, spelling):
    mondays = pd.date_range("2020-11-02", periods=20, freq="7D")
    rows = (f"{day:{spelling}},{n}" for n, day in enumerate(mondays, 1))
    assert_counts(read("\n".join([f"{header},Inflow", *rows])), mondays)


def test_a_week_that_its_year_lacks_is_refused(read):
    with pytest.raises(ValueError, match=r"'53' \(line 3.*no ISO 8601 week"):
        read("Year,Week,Inflow\n2019,52,1\n2019,53,2\n")


def test_quarters_and_days_of_the_year(read):
    assert_counts(read("Year,Quarter,a\n2023,Q4,1\n2024,Q1,2\n"), ["2023-10", "2024-01"])
    assert_counts(read("YEAR,DOY,a\n2024,366,1\n2025,1,2\n"), ["2024-12-31", "2025-01-01"])


def test_dates_across_the_columns(files):
    table = sg.read_table(files / "dates-across.csv")
    assert list(table) == ["Tea", "Bun", "Jam"]
    assert_counts(table[["Tea"]], pd.date_range("2024-01-01", periods=14))
    frame = pd.read_csv(files / "dates-across.csv", index_col=0)
    pd.testing.assert_frame_equal(sg.read_table(frame), table)


@pytest.mark.parametrize(
    ("spelling", "step"), [("%d.%m.%Y", "D"), ("%b %Y", "MS"), ("%Y%m", "MS"), ("%Y", "YS")]
)
@pytest.mark.floors
def test_dates_across_leave_out_prices_and_totals_and_keep_any_name(read, spelling, step):
    times = pd.date_range("2020-01-01", periods=4, freq=step)
    text = f"Sales\n\nProduct,Unit price,{','.join(times.strftime(spelling))},Total\n"
    text += "T-shirt,9.5,1,2,3,4,10\nDay cream,2.5,0,0,1,0,1\nTotal,,1,2,4,4,11\n"
    table = read(text)
    assert list(table) == ["T-shirt", "Day cream"]
    assert_counts(table[["T-shirt"]], times)


def test_rows_under_dates_are_named_by_all_that_tells_them_apart(read):
    text = "Shop,Item,2024-01-01,2024-01-02,2024-01-03\nA,Tea,1,2,3\nA,Bun,0,0,0\nB,Tea,4,5,6\n"
    assert list(read(text)) == ["A Tea", "A Bun", "B Tea"]
    assert read(text, where={"Shop": "B"}).to_dict("list") == {"Tea": [4, 5, 6]}


def test_years_across_stay_columns_where_weeks_run_down(read):
    table = read("Week,2019,2020,2021\n1,5,6,7\n2,8,9,10\n")
    assert table.to_dict("list") == {"2019": [5, 8], "2020": [6, 9], "2021": [7, 10]}


def test_numbers_across_are_dates_only_in_a_header(read):
    assert_counts(read("Item,45292,45293,45294\nTea,1,2,3\n"), pd.date_range("2024", periods=3))
    assert read("Item,a,b,c\nx,2001,2002,2003\ny,5,6,7\n")["a"].tolist() == [2001, 5]
