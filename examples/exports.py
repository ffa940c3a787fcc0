"""Writes invented exports, in forms that real ones have, for the journeys in docs/journeys.md."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)


def wandering(count: int, memory: float) -> np.ndarray:
    """Noise of variance 1, each value correlated with the last."""
    values = rng.normal(size=count)
    for k in range(1, count):
        values[k] = memory * values[k - 1] + np.sqrt(1 - memory**2) * values[k]
    return values


def till() -> None:
    """A line for each sale. The shop is closed on Sundays, and Saturdays are busy."""
    lines = ["Date,Time,Item,Qty,Unit price"]
    for day in pd.date_range("2023-01-04", "2024-05-16"):
        custom = {5: 2.5, 6: 0.0}.get(day.day_of_week, 1.0)
        for item, sales, price in ("Tea", 12, 3.5), ("Bun", 7, 2.0):
            for minute in np.sort(rng.integers(8 * 60, 18 * 60, rng.poisson(custom * sales))):
                time = f"{minute // 60:02}:{minute % 60:02}"
                lines.append(f"{day:%d/%m/%Y},{time},{item},{rng.integers(1, 4)},{price:.2f}")
    Path("till.csv").write_text("\n".join(lines))


def wind() -> None:
    """Hourly prices on the local clock, and the farm's meter in kW, UTC and steps of 10 minutes.

    The market has cleared for tomorrow, so the prices go a day further.
    """
    hours = pd.date_range("2023-09-01", "2024-05-17 23:00", freq="h", tz="Europe/Copenhagen")
    prices = 70 + 25 * np.sin((hours.hour - 12) * np.pi / 12) + 20 * wandering(len(hours), 0.95)
    table = pd.DataFrame({"Time (CET/CEST)": hours.strftime("%d.%m.%Y %H:%M")})
    table["Price (EUR/MWh)"] = prices
    table.to_csv("prices.csv", sep=";", decimal=",", float_format="%.2f", index=False)

    steps = pd.date_range(hours[0], hours[-24], freq="10min", inclusive="left").tz_convert("UTC")
    power = 12_000 / (1 + np.exp(0.5 - 2 * wandering(len(steps), 0.997)))
    table = pd.DataFrame({"Timestamp (UTC)": steps.strftime("%Y-%m-%d %H:%M"), "Power (kW)": power})
    table.to_csv("meter.csv", float_format="%.0f", index=False)


def inflows() -> None:
    """A line for each month and region."""
    months = pd.date_range("1994-01-01", "2024-04-01", freq="MS")
    season = 1 + 0.6 * np.cos((months.month - 2) * np.pi / 6)
    regions = [
        pd.DataFrame({"Mês": months.strftime("%Y-%m"), "Região": name, "ENA (MWmed)": flow})
        for name, mean in {"São Lucas": 900, "Itaúna": 400}.items()
        for flow in [mean * season * np.exp(0.3 * wandering(len(months), 0.7))]
    ]
    pd.concat(regions).to_csv("inflows.csv", sep=";", float_format="%.0f", index=False)


def stocks() -> None:
    """Daily closing prices and volumes, under three lines of header."""
    days = pd.bdate_range("2016-01-04", "2024-05-17", name="Date")
    tickers = ["AAA", "BBB", "CCC"]
    moves = rng.normal([4e-4, 3e-4, 2e-4], [0.015, 0.01, 0.006], (len(days), len(tickers)))
    parts = {
        "Close": pd.DataFrame(50 * np.exp(moves.cumsum(axis=0)), days, tickers).round(2),
        "Volume": pd.DataFrame(rng.integers(10**5, 10**6, moves.shape), days, tickers),
    }
    pd.concat(parts, axis=1, names=["Price", "Ticker"]).to_csv("stocks.csv")


if __name__ == "__main__":
    for write in (till, wind, inflows, stocks):
        write()
    print("Wrote till.csv, prices.csv, meter.csv, inflows.csv and stocks.csv.")
