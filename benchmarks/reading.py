"""The CPU time of `read_table` on long files, beside `pandas.read_csv` told each file's form.

The full size is ten years of five-minute rows. Both must give the same table.
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import option_parser, print_header, print_row

import sddpgym as sg

STEP = pd.Timedelta(minutes=5)


def readings(rows: int) -> tuple[pd.DatetimeIndex, pd.DataFrame]:
    values = np.random.default_rng(0).uniform(-50, 2000, (rows, 4)).round(2)
    times = pd.date_range("2015-01-01", periods=rows, freq=STEP)
    return times, pd.DataFrame(values, columns=["price", "wind", "sun", "load"])


def plain(file: Path, rows: int):
    times, table = readings(rows)
    table.set_axis(times).to_csv(file, index_label="time")
    return lambda: pd.read_csv(file, index_col=0, parse_dates=True, date_format="ISO8601")


def german(file: Path, rows: int):
    times, table = readings(rows)
    table = table.mask(table < 0).set_axis(times.strftime("%d.%m.%Y %H:%M"))
    table.to_csv(file, index_label="Zeit", sep=";", decimal=",", na_rep="-")
    form = {"sep": ";", "decimal": ",", "na_values": "-", "date_format": "%d.%m.%Y %H:%M"}
    return lambda: pd.read_csv(file, index_col=0, parse_dates=True, **form)


def numbered(file: Path, rows: int):
    times, table = readings(rows)
    parts = [times.strftime("%m/%d/%Y"), times.hour + 1, times.minute // 5 + 1]
    table.set_axis(parts).to_csv(file, index_label=["Date", "Hour Ending", "Interval"])

    def told() -> pd.DataFrame:
        table = pd.read_csv(file, parse_dates=["Date"], date_format="%m/%d/%Y")
        periods = 12 * (table.pop("Hour Ending") - 1) + table.pop("Interval") - 1
        return table.set_index(table.pop("Date") + periods * STEP)

    return told


def log(file: Path, rows: int):
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, 300 * rows, rows))
    sales = {
        "Date": pd.Timestamp("2015-01-01") + pd.to_timedelta(seconds, unit="s"),
        "Item": np.char.add("item ", (np.arange(rows) % 50 + 10).astype(str)),
        "Qty": rng.integers(1, 5, rows),
        "Unit price": rng.uniform(1, 9, rows).round(2),
    }
    pd.DataFrame(sales).to_csv(file, index=False)

    def told() -> pd.DataFrame:
        table = pd.read_csv(file, parse_dates=["Date"], date_format="ISO8601")
        return (
            table.groupby([table["Date"].dt.floor("D"), "Item"])["Qty"].sum().unstack(fill_value=0)
        )

    return told


FORMS = {
    "ISO times, decimal points": plain,
    "Day first, decimal commas, gaps": german,
    "Date, hour ending and interval": numbered,
    "A log of 50 products' sales": log,
}


def timed(function) -> tuple[pd.DataFrame, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def main() -> None:
    rows = 20_000 if option_parser(__doc__).parse_args().quick else 3_653 * 288
    warnings.simplefilter("ignore", UserWarning)
    read_table = sg.read_table
    print_header("Form", "Rows", "`read_table`", "Rows a second", "`read_csv`", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "table.csv"
        for name, write in FORMS.items():
            expected, theirs = timed(write(file, rows))
            table, ours = timed(lambda: read_table(file))
            np.testing.assert_array_equal(table.index, expected.index)
            np.testing.assert_allclose(table, expected)
            speed, ratio = f"{rows / ours:,.0f}", f"{ours / theirs:.1f}"
            print_row(name, f"{rows:,}", f"{ours:.2f} s", speed, f"{theirs:.2f} s", ratio)


if __name__ == "__main__":
    main()
