"""Clock changes, gaps, returns, longer periods and joins."""

import numpy as np
import pandas as pd
import pytest

from sddpgym.data.tables.joining import join
from sddpgym.data.tables.notes import Notes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def text_of(times, values=None, header="time,a"):
    values = range(len(times)) if values is None else values
    return header + "\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))


def hours(start, count, **options):
    return pd.date_range(start, periods=count, freq="h", **options)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.floors
def test_local_times_cross_a_clock_change(read, day, direction):
    times = hours(day, 6, tz="Europe/Madrid")
    rows = times.tz_localize(None)[::direction], range(6)[::direction]
    for table in [
        read(text_of(*rows), timezone="Europe/Madrid"),
        read(text_of(*rows, header="MTU (CET/CEST),a")),
        read(text_of(times[::direction], rows[1])),
    ]:
        assert (table.index.tolist(), table["a"].tolist()) == (times.tolist(), list(range(6)))


def test_a_clock_change_without_a_zone_points_to_the_option(read):
    spring, autumn = (
        text_of(hours(day, 6, tz="Europe/Madrid").tz_localize(None))
        for day in ["2024-03-31", "2024-10-27"]
    )
    with pytest.warns(UserWarning, match="clocks went forward then, set timezone="):
        read(spring)
    with pytest.raises(ValueError, match=r"2024-10-27 02:00.*timezone="):
        read(autumn)


def test_twelve_hour_clocks(read):
    times = hours("2024-01-13", 24)
    assert read(text_of(times.strftime("%m/%d/%Y %I:%M %p"))).index.tolist() == times.tolist()


def test_hours_that_count_to_24_end_their_periods(read):
    table = read(text_of([f"2024-01-01,{hour}" for hour in range(1, 25)], header="Date,Hour,a"))
    assert table.index.tolist() == hours("2024-01-01", 24).tolist()


@pytest.mark.parametrize(("spelling", "name"), [("%d/%m/%Y", "day"), ("%m/%d/%Y", "month")])
def test_firsts_of_months_are_read_so_that_they_are_evenly_spaced(read, spelling, name):
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    with pytest.warns(UserWarning, match=f"{name}-first, as only then"):
        assert read(text_of(months.strftime(spelling))).index.tolist() == months.tolist()
    with pytest.raises(ValueError, match="Set dates="):
        read(text_of(months[:12].strftime(spelling)))


GAPPY = text_of(hours("2024-01-01", 7).delete(4), [1, "n/a", 3, 4, 6, 7])


def test_gaps_stay_and_are_reported(read):
    with pytest.warns(UserWarning, match="fill=") as notes:
        np.testing.assert_array_equal(read(GAPPY)["a"], [1, np.nan, 3, 4, 6, 7])
    assert "the first at 2024-01-01 01:00" in str(notes[0].message)
    assert "between 2024-01-01 03:00 and 2024-01-01 05:00" in str(notes[1].message)


@pytest.mark.parametrize(
    ("fill", "made"), [("linear", [2, 5]), ("previous", [1, 4]), ("zero", [0, 0])]
)
def test_gaps_are_filled_only_aloud(read, fill, made):
    with pytest.warns(UserWarning, match="Filled 2 missing"):
        assert read(GAPPY, fill=fill)["a"].tolist() == [1, made[0], 3, 4, made[1], 6, 7]


def test_a_code_for_no_value_is_pointed_out_and_can_be_declared(read):
    text = text_of(hours("2024-01-01", 2), [-999, 1])
    with pytest.warns(UserWarning, match="set missing=-999"):
        assert read(text).iat[0, 0] == -999
    assert np.isnan(read(text, missing=-999).iat[0, 0])


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ([100, 110, 99], "prices"),
        ([0.1, -0.1], "returns"),
        ([10, -10], "percent"),
        (["10%", "-10%"], "percent"),
        (["10 %", "-10 %"], "returns"),
    ],
)
def test_prices_and_percentages_become_fractions(read, written, values):
    days = pd.date_range(end="2024-01-10", periods=len(written))
    returns = read(text_of(days, written), values=values)["a"]
    assert returns.to_dict() == pytest.approx({days[-2]: 0.1, days[-1]: -0.1})


@pytest.mark.parametrize("values", ["returns", "prices"])
def test_percentages_taken_for_something_else_are_noticed(read, values):
    with pytest.raises(ValueError, match="'percent'"):
        read(text_of(pd.date_range("2024-01-01", periods=2), [1.5, -2.5]), values=values)


def test_trading_days_compound_to_whole_weeks(read):
    # From a Wednesday to a Tuesday, without Good Friday.
    days = pd.bdate_range("2024-03-13", "2024-04-09").drop("2024-03-29")
    with pytest.warns(UserWarning, match="Left out 2 week"):
        weeks = read(text_of(days, 1.01 ** np.arange(len(days))), values="prices", every="week")
    assert weeks.index.strftime("%m-%d").tolist() == ["03-18", "03-25", "04-01"]
    assert weeks["a"].tolist() == pytest.approx([1.01**5 - 1, 1.01**4 - 1, 1.01**5 - 1])


@pytest.mark.floors
def test_quarter_hours_and_hours_are_joined_once_they_share_a_period(read):
    quarters = text_of(pd.date_range("2024-01-01", periods=12, freq="15min"))
    hourly = text_of(hours("2024-01-01 01:00", 3), [7, 8, 9], "time,b")
    with pytest.raises(ValueError, match=r"every 15 minutes.*every='hour'"):
        read(quarters, hourly)
    assert read(quarters, hourly, every="hour").to_dict("list") == {"a": [5.5, 9.5], "b": [7, 8]}
    assert read(quarters, every="hour", combine="sum")["a"].tolist() == [6, 22, 38]


@pytest.mark.parametrize("zone", [None, "Europe/Copenhagen"])
@pytest.mark.parametrize("units", [("s", "s"), ("us", "us"), ("ns", "ns"), ("ms", "ns")])
@pytest.mark.floors
def test_evenly_spaced_times_are_joined_whatever_their_resolution(units, zone):
    early, late = (
        pd.date_range(start, periods=4, freq="h", unit=unit, tz=zone, name="time")
        for start, unit in zip(["2024-01-01 00:00", "2024-01-01 01:00"], units, strict=True)
    )
    frames = [pd.DataFrame({"a": [0, 1, 2, 3]}, early), pd.DataFrame({"b": [4, 5, 6, 7]}, late)]
    joined = join(frames, ["a", "b"], Notes())
    assert joined.to_dict("list") == {"a": [1, 2, 3], "b": [4, 5, 6]}
    assert (joined.index.name, list(joined.index)) == ("time", list(late[:3]))


def test_files_on_different_clocks_are_joined_on_the_instant(read):
    universal = text_of(hours("2024-06-01", 4), header="HourUTC,a")
    local = text_of(hours("2024-06-01", 4), header="time,b")
    with pytest.raises(ValueError, match=r"have a zone.*timezone="):
        read(universal, local)
    joined = read(universal, local, timezone="Europe/Copenhagen")
    assert joined.to_dict("list") == {"a": [0, 1], "b": [2, 3]}


def test_yearly_files_follow_one_another_and_a_file_a_stock_stands_side_by_side(read):
    early, late = (text_of(pd.date_range(day, periods=2)) for day in ["2023-12-30", "2024-01-01"])
    assert read(late, early)["a"].index.day.tolist() == [30, 31, 1, 2]
    close = early.replace("time,a", "time,Close")
    assert list(read(close, close, columns="Close")) == ["a", "b"]
    with pytest.raises(ValueError, match="no time in common"):
        read(close, late)
