"""Ends of periods, numbered hours, repeated hours and zones, in the forms that markets publish.

Each file is written from known instants, whose values count up from 0.
"""

import numpy as np
import pandas as pd
import pytest

import sddpgym as sg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HOUR = pd.Timedelta(hours=1)
CHANGES = {
    "America/Chicago": ["2023-03-12", "2023-11-05"],
    "Europe/Berlin": ["2023-03-26", "2023-10-29"],
    "Europe/London": ["2023-03-26", "2023-10-29"],
}


def around(day, zone=None, step="h"):
    """The starts of all periods from the day before to the day after."""
    first, last = (pd.Timestamp(day) + pd.Timedelta(days=days) for days in (-1, 2))
    return pd.date_range(first, last, freq=step, tz=zone, inclusive="left")


def text_of(header, times, cells):
    separator = ";" if ";" in header else ","
    return header + "\n" + "".join(f"{cells(t)}{separator}{n}\n" for n, t in enumerate(times))


def assert_counts(table, times):
    assert table.index.tolist() == times.tolist()
    assert table.to_numpy().tolist() == [[n] for n in range(len(times))]


def is_second(time):
    return (time - HOUR).hour == time.hour


def is_first(time):
    return (time + HOUR).hour == time.hour


def letter(time):
    return "B" if is_second(time) else "A" if is_first(time) else ""


def count(time, step):
    """The number from 1 of the period that starts at this time, by the time since midnight."""
    return (time - time.normalize()) // pd.Timedelta(step) + 1


def end(time, minutes):
    """The end of a period on the clock of its start, up to 24:00."""
    hours, minutes = divmod(60 * time.hour + time.minute + minutes, 60)
    return f"{hours:02}:{minutes:02}"


def yes(flag):
    return "Y" if flag else "N"


US, DE, GB = CHANGES
FORMS = {
    "hour ending, flagged": (
        US, "h", "Delivery Date,Hour Ending,Repeated Hour Flag,Price",
        lambda t: f"{t:%m/%d/%Y},{end(t, 60)},{yes(is_second(t))}",
    ),
    "hour ending in one column, with DST": (
        US, "h", "Hour Ending,Load",
        lambda t: f"{t:%Y-%m-%d} {end(t, 60)}" + " DST" * is_second(t),
    ),
    "hour and interval": (
        US, "15min", "DeliveryDate,DeliveryHour,DeliveryInterval,DSTFlag,Price",
        lambda t: f"{t:%Y-%m-%d},{t.hour + 1},{t.minute // 15 + 1},{yes(is_second(t))}",
    ),
    "02X": (
        US, "h", "Date,Hr_End,Price",
        lambda t: f"{t:%Y-%m-%d},{t.hour + 1:02}" + "X" * is_second(t),
    ),
    "a star, in one column": (
        US, "h", "Date (HE),Price",
        lambda t: f"{t:%Y-%m-%d} {t.hour + 1:02}" + "*" * is_second(t),
    ),
    "hour 25 in its place": (
        US, "h", "Date,HE,Price",
        lambda t: f"{t:%Y-%m-%d},{25 if is_second(t) else t.hour + 1}",
    ),
    "the end as the clock shows it": (
        US, "h", "Interval End,Price", lambda t: f"{t + HOUR:%Y-%m-%d %H:%M}",
    ),
    "five-minute ends as the clock shows them": (
        US, "5min", "interval_ending,Price", lambda t: f"{t + HOUR / 12:%Y-%m-%d %H:%M}",
    ),
    "ends with offsets": (US, "30min", "EndTime,Price", lambda t: (t + HOUR / 2).isoformat()),
    "the end before the start": (
        US, "h", "End,Start,Price", lambda t: f"{t + HOUR:%Y-%m-%d %H:%M},{t:%Y-%m-%d %H:%M}",
    ),
    "a column of zones": (
        US, "h", "Time Stamp,Time Zone,Load", lambda t: f"{t:%Y-%m-%d %H:%M},{t:%Z}",
    ),
    "a flag for summer time": (
        US, "h", "Time,DST,Load", lambda t: f"{t:%Y-%m-%d %H:%M},{int(bool(t.dst()))}",
    ),
    "hours that run on": (DE, "h", "Fecha;Hora;Precio", lambda t: f"{t:%d.%m.%Y};{count(t, '1h')}"),
    "hours that run on from 0": (
        DE, "h", "Date,Hour,Price", lambda t: f"{t:%Y-%m-%d},{count(t, '1h') - 1}",
    ),
    "quarter-hours that run on": (
        DE, "15min", "Fecha;Periodo;Precio", lambda t: f"{t:%d.%m.%Y};{count(t, '15min')}",
    ),
    "no header": (DE, "h", "PRICES;", lambda t: f"{t:%Y;%m;%d};{count(t, '1h')}"),
    "3a and 3b": (
        DE, "h", "Date,Hour,Price", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}{letter(t).lower()}",
    ),
    "2A and 2B": (
        DE, "15min", "Datum;Uhrzeit;Preis", lambda t: f"{t:%d.%m.%Y;%H}{letter(t)}:{t:%M}",
    ),
    "ranges of hours": (
        DE, "h", ";Hours;SYS", lambda t: f"{t:%d.%m.%Y;%H}\u00a0-\u00a0{(t.hour + 1) % 24:02}",
    ),
    "ranges of hours in one column": (
        DE, "h", "Time,Price", lambda t: f"{t:%d.%m.%Y %H} - {(t.hour + 1) % 24:02}",
    ),
    "ranges without spaces": (
        DE, "15min", "Time,Price", lambda t: f"{t:%Y-%m-%d %H:%M}-{end(t, 15)}",
    ),
    "start and end": (
        DE, "15min", "Datum;Anfang;Ende;Wind", lambda t: f"{t:%d.%m.%Y;%H:%M};{end(t, 15)}",
    ),
    "ends up to 24:00": (DE, "15min", "Zeit;Wind", lambda t: f"{t:%d.%m.%Y} {end(t, 15)}"),
    "ends up to 00:00 of the same date": (
        DE, "15min", "Datum;Zeit;Wind",
        lambda t: f"{t:%d.%m.%Y};{end(t, 15).replace('24:', '00:')}",
    ),
    "ends without a colon": (
        DE, "30min", "Date,Time,Wind", lambda t: f"{t:%Y-%m-%d},{end(t, 30).replace(':', '')}",
    ),
    "year, month, day, hour and minute": (
        DE, "30min", "Year,Month,Day,Hour,Minute,Wind", lambda t: f"{t:%Y,%m,%d,%H,%M}",
    ),
    "settlement periods": (
        GB, "30min", "SettlementDate,SettlementPeriod,Price",
        lambda t: f"{t:%Y-%m-%d},{count(t, '30min')}",
    ),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("season", [0, 1], ids=["spring", "autumn"])
@pytest.mark.floors
def test_each_form_gives_the_starts_across_a_clock_change(read, form, season):
    zone, step, header, cells = FORMS[form]
    times = around(CHANGES[zone][season], zone, step)
    dates = "month-first" if form == "hour ending, flagged" else None
    assert_counts(read(text_of(header, times, cells), timezone=zone, dates=dates), times)


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"ends with offsets"}))
def test_each_form_needs_no_option_on_ordinary_days(read, form):
    zone, step, header, cells = FORMS[form]
    times = around("2023-01-20", zone, step)
    assert_counts(read(text_of(header, times, cells)), times.tz_localize(None))


@pytest.mark.parametrize(
    "form", ["hour ending, flagged", "02X", "3a and 3b", "a column of zones", "settlement periods"]
)
def test_a_marked_hour_is_placed_whatever_the_order_of_the_rows(read, form):
    zone, step, header, cells = FORMS[form]
    times = around(CHANGES[zone][1], zone, step)
    header, *rows = text_of(header, times, cells).splitlines(keepends=True)
    rows.sort(key=lambda row: (row[:10], -int(row.rpartition(",")[2])))
    dates = "month-first" if form == "hour ending, flagged" else None
    assert_counts(read(header + "".join(rows), timezone=zone, dates=dates), times)


def test_hours_that_end_in_one_column(files):
    prices = sg.read_table(files / "hour-ending-one-column.csv")["Price"]
    assert (prices["2023-01-14 00:00"], prices["2023-01-14 23:00"], len(prices)) == (1, 24, 48)
    prices = sg.read_table(files / "hour-ending-spring.csv", timezone="America/Chicago")["Price"]
    assert (len(prices), prices.index[:3].hour.tolist()) == (47, [0, 1, 3])
    assert prices.tolist()[:3] == [1, 2, 4]


def test_a_day_of_23_numbered_hours(files):
    prices = sg.read_table(files / "hours-1-to-23.csv", timezone="Europe/Madrid")["Price"]
    at = [pd.Timestamp(f"2023-03-26 {hour}:00+02:00") for hour in (3, 23)]
    assert (len(prices), prices[at].tolist()) == (47, [3, 23])
    with pytest.warns(UserWarning, match="23 hours on 2023-03-26.*timezone="):
        sg.read_table(files / "hours-1-to-23.csv")


@pytest.mark.parametrize(
    ("options", "remedy"), [({}, "timezone="), ({"timezone": "Asia/Tokyo"}, "clock=")]
)
def test_a_day_of_25_hours_needs_a_zone_that_has_one(read, options, remedy):
    zone, step, header, cells = FORMS["settlement periods"]
    times = around("2023-10-29", zone, step)
    with pytest.raises(ValueError, match=f"25 hours on 2023-10-29.*{remedy}"):
        read(text_of(header, times, cells), **options)
    assert_counts(read(text_of(header, times, cells), clock=zone, **options), times)


def test_ranges_of_hours_beside_a_nameless_date(files):
    for time in [None, ["column 1", "Hours"]]:
        table = sg.read_table(files / "nordpool-hours.csv", time=time)
        assert (len(table), table.at[pd.Timestamp("2019-01-14"), "SYS"]) == (48, 1.5)
    with pytest.raises(ValueError, match=r"time=\['column 1', 'Hours'\]"):
        sg.read_table(files / "nordpool-hours.csv", time="column 1")


def test_australia_s_ends_keep_to_standard_time_and_may_change_their_step(read):
    halves = pd.date_range("2021-10-02 20:00", periods=8, freq="30min")
    times = halves.append(pd.date_range("2021-10-03", periods=60, freq="5min"))
    ends = times[1:].append(times[-1:] + HOUR / 12)
    text = text_of("REGION,SETTLEMENTDATE,RRP", ends, lambda t: f"SA1,{t:%Y/%m/%d %H:%M:%S}")
    assert_counts(read(text), times)
    assert_counts(read(text, timezone="Australia/Sydney"), times.tz_localize("+10:00"))


def test_ends_that_nothing_names_are_pointed_out_and_can_be_declared(read):
    times = around("2024-01-20", step="5min")
    text = text_of("Time Stamp,Price", times + HOUR / 12, str)
    with pytest.warns(UserWarning, match="set stamps='end'"):
        assert_counts(read(text), times + HOUR / 12)
    assert_counts(read(text, stamps="end"), times)
    assert_counts(read(text.replace("Time Stamp", "End"), stamps="start"), times + HOUR / 12)


def test_a_date_keeps_its_place_under_a_name_that_says_end(read):
    weeks = pd.date_range("2024-01-07", periods=3, freq="7D")
    assert_counts(read(text_of("Week ending,Sales", weeks, lambda t: t.date())), weeks)
    with pytest.warns(UserWarning, match="stamps= has no effect"):
        read(text_of("Date,Sales", weeks, lambda t: t.date()), stamps="end")


def test_a_day_that_ends_at_24_is_that_day(read):
    days = pd.date_range("2024-01-20", periods=3)
    text = text_of("Time,Flow", days, lambda t: f"{t:%d%b%Y} 24:00")
    assert_counts(read(text), days)
    assert_counts(read(text, dates="%d%b%Y %H:%M"), days)


def test_a_market_may_move_from_hours_to_quarter_hours(read):
    times = around("2025-09-29").append(around("2025-10-02", step="15min"))
    text = text_of(
        "Date,Period,Price",
        times,
        lambda t: f"{t.date()},{count(t, '1h' if t.month < 10 else '15min')}",
    )
    assert_counts(read(text), times)


def test_a_zone_in_the_header_is_used_when_times_are_converted(files):
    table = sg.read_table(files / "zone-in-header.csv", timezone="America/Chicago")
    assert table.index[0].isoformat() == "2023-01-14T23:00:00-06:00"
    table = sg.read_table(files / "zone-in-header.csv")
    assert table.index[0] == pd.Timestamp("2023-01-15")
    assert table.attrs["reading"].span.zone == "UTC-05:00"


@pytest.mark.parametrize(
    ("name", "day", "zone"),
    [
        ("Time (EST)", "2023-03-12", "-05:00"),
        ("Time (EST)", "2023-03-12", "America/New_York"),
        ("Time (EST)", "2023-11-05", "America/New_York"),
        ("Time (CET)", "2023-03-26", "+01:00"),
        ("Time (CET)", "2023-03-26", "Europe/Berlin"),
        ("time_cet", "2023-10-29", "Europe/Berlin"),
        ("Time (PT)", "2023-07-20", "America/Los_Angeles"),
        ("Time (Eastern Standard Time)", "2023-07-20", "-05:00"),
        ("Time (GMT/BST)", "2023-07-20", "Europe/London"),
        ("Time (Asia/Kolkata)", "2023-07-20", "+05:30"),
    ],
)
def test_the_rows_show_whether_a_named_zone_has_summer_time(read, name, day, zone):
    times = around(day, zone)
    text = text_of(f"{name},MW", times, lambda t: t.tz_localize(None))
    assert_counts(read(text, timezone="UTC"), times)


def test_an_empty_row_in_the_skipped_hour_is_no_sign_of_standard_time(read):
    times = around("2023-03-26", "Europe/Berlin")
    text = text_of("MTU (CET),MW", times, lambda t: t.tz_localize(None))
    text = text.replace("2023-03-26 03:00", "2023-03-26 02:00:00,\n2023-03-26 03:00")
    assert_counts(read(text, timezone="UTC"), times)


@pytest.mark.parametrize(
    ("word", "assumed", "other"),
    [("EST", "-05:00", "America/New_York"), ("CET", "Europe/Brussels", "+01:00")],
)
def test_summer_time_that_the_rows_cannot_show_is_assumed_aloud(read, word, assumed, other):
    text = text_of(f"Time ({word}),MW", around("2023-07-20"), str)
    with pytest.warns(UserWarning, match=f"Took {word}.*clock='.?{other[1:]}'"):
        assert_counts(read(text, timezone="UTC"), around("2023-07-20", assumed))
    assert_counts(read(text, timezone="UTC", clock=other), around("2023-07-20", other))


def test_an_unknown_zone_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'IST' in the header was not used"):
        read(text_of("Time (IST),MW", around("2023-07-20"), str))


def test_a_file_without_summer_time_is_told_its_clock(read):
    times = around("2023-03-12", "-05:00")
    text = text_of("Date,Hour,Demand", times, lambda t: f"{t.date()},{t.hour + 1}")
    with pytest.warns(UserWarning, match="clock='-05:00'"):
        read(text, timezone="America/Toronto")
    assert_counts(read(text, timezone="America/Toronto", clock="-05:00"), times)


def test_each_file_can_have_its_own_clock_and_side(read):
    times = around("2023-07-20", "Europe/Berlin")
    local = text_of("Time,Price", times, lambda t: t.tz_localize(None))
    universal = text_of("Time,Wind", times + HOUR, lambda t: t.tz_convert(None))
    table = read(local, universal, timezone=DE, clock={"b.csv": "UTC"}, stamps={"b.csv": "end"})
    assert_counts(table[["Wind"]], times)
    table = read(
        local.replace("Time", "Time (CET)"), universal, clock="UTC", stamps={"b.csv": "end"}
    )
    np.testing.assert_array_equal(table["Price"], table["Wind"])
    with pytest.raises(ValueError, match=r"'c\.csv', which is none of the files"):
        read(local, universal, clock={"c.csv": "UTC"})


def test_stacked_series_cross_a_clock_change(read):
    zone, step, _, cells = FORMS["hour ending in one column, with DST"]
    times = around("2023-11-05", zone, step)
    rows = (f"{cells(t)},{hub},{n}\n" for n, t in enumerate(times) for hub in "NS")
    table = read("Hour Ending,Hub,Price\n" + "".join(rows), by="Hub", timezone=zone)
    assert_counts(table[["S"]], times)


def test_a_zone_at_the_end_of_each_interval(read):
    times = around("2023-07-20", "UTC")
    text = text_of(
        "MTU,MW", times, lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M} (UTC)"
    )
    assert_counts(read(text, timezone=DE), times)


def test_one_day_without_a_header_takes_no_price_for_a_time(read):
    table = read("PRICES;\n" + "".join(f"2024;01;15;{n};{n}.25;\n" for n in range(1, 25)))
    assert (table.index.hour + 1.25).tolist() == table.squeeze().tolist()


def test_the_periods_of_a_year_are_no_hours(read):
    with pytest.raises(ValueError, match="Several rows have the time 2023-01-01"):
        read("Year,Period,Sales\n2023,1,5\n2023,2,6\n2024,1,7\n")


def test_numbered_hours_with_a_zero_among_their_ends(read):
    times = around("2023-07-20")
    for cells in [
        lambda t: f"{t.date()},{(t.hour + 1) % 24}",
        lambda t: f"{(t + HOUR).date()},{(t + HOUR).hour}",
    ]:
        assert_counts(read(text_of("Date,Hour Ending,MW", times, cells)), times)


def test_a_day_from_0_to_24_has_no_25th_hour(read):
    table = read("Date,Hour,Level\n" + "".join(f"2023-07-20,{n},{n}\n" for n in range(25)))
    assert_counts(table, pd.date_range("2023-07-20", "2023-07-21", freq="h"))


def test_three_periods_a_day_are_not_taken_for_hours(read):
    rows = (f"2023-07-{day},{period},{day + period}\n" for day in (20, 21) for period in (1, 2, 3))
    with pytest.raises(ValueError, match="by='Period'"):
        read("Date,Period,Covers\n" + "".join(rows))


def test_a_column_may_name_the_zone_in_full(read):
    times = around("2023-07-20", "Asia/Tokyo")
    text = text_of("Time,Time zone,MW", times, lambda t: f"{t.tz_localize(None)},Asia/Tokyo")
    assert_counts(read(text, timezone="UTC"), times)
