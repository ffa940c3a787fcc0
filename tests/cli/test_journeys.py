"""The journeys of docs/journeys.md, run as they are written but with less training."""

import json
import re
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "journeys.md").read_text("utf-8")
JOURNEYS = {
    block.split()[2]: re.sub(r"--seconds \d+", "--iterations 3", block).splitlines()
    for block in re.findall(r"(?ms)^```sh\n(.*?)^```", PAGE)
}


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        runpy.run_path(str(ROOT / "examples" / "exports.py"), run_name="__main__")
    (folder / "system.toml").write_text(re.search(r"(?s)```toml\n(.*?)```", PAGE)[1])
    return folder


@pytest.fixture
def travel(run, exports, tmp_path):
    """Runs a journey, and gives the comparison's text, the decision's and its file."""
    shutil.copytree(exports, tmp_path, dirs_exist_ok=True)

    def travel(problem):
        results = [run(line.removeprefix("sddpgym ")) for line in JOURNEYS[problem]]
        assert [each.status for each in results] == [0, 0, 0], [each.err for each in results]
        report = " ".join(results[0].out.split())
        assert report.index("Read ") < re.search("has the (lowest|highest) mean", report).start()
        return report, results[2].out, json.loads(Path("today.json").read_text())

    return travel


def test_a_till_s_log_becomes_the_next_order(travel, run):
    report, text, decision = travel("inventory")
    assert "closed on Sundays" in report
    assert "each from Monday" in report
    assert (decision["date"], decision["stage"]) == ("2024-05-16", 3)  # A Thursday.
    sold = pd.read_csv("till.csv").query("Date == '16/05/2024'").groupby("Item")["Qty"].sum()
    assert f"Tea {sold['Tea']}" in text.partition("Observed")[2]
    own = decision["by_name"]["values"]
    assert own["level[Tea]"] == pytest.approx(
        12 + own["express[Tea]"] + own["rejected[Tea]"] - sold["Tea"]
    )

    with Path("till.csv").open("a") as file:
        file.write("\n17/05/2024,09:00,Tea,7,3.50\n17/05/2024,09:30,Scone,1,2.50")
    assert run("decide shop.policy --data till.csv --state today.json --out next.json").status == 0
    later = json.loads(Path("next.json").read_text())
    then = later["by_name"]["values"]
    came = own["standard[Tea]"] + then["express[Tea]"] + then["rejected[Tea]"]
    assert later["stage"] == 4
    assert then["level[Tea]"] == pytest.approx(own["level[Tea]"] + came - 7)
    twice = run("decide shop.policy --data till.csv --state next.json")
    assert "not the period before 2024-05-17" in " ".join(twice.err.split())


@pytest.mark.slow
def test_prices_and_a_meter_in_other_zones_steps_and_units_become_bids(travel):
    report, text, decision = travel("wind-storage")
    assert "kW" in report
    assert "Our inventions" in report
    assert decision["date"] == "2024-05-16"
    assert len(decision["values"]["bid"]) == 24
    assert max(decision["values"]["bid"]) <= 12 + 1e-9
    observed = dict(re.findall(r"(\w+): (.*)", text.partition("Observed:")[2]))
    price, wind = (float(observed[name].split(";")[0]) for name in ("price", "wind"))
    prices = pd.read_csv("prices.csv", sep=";", decimal=",", index_col=0).iloc[:, 0]
    meter = pd.read_csv("meter.csv", index_col=0).iloc[:, 0]
    assert price == pytest.approx(prices["17.05.2024 00:00"], rel=1e-5)
    # Midnight in a Danish summer is 22:00 in UTC.
    first_hour = meter["2024-05-15 22:00":"2024-05-15 22:50"]
    assert wind == pytest.approx(first_hour.mean() / 1000, rel=1e-5)


def test_inflows_by_region_become_releases(travel):
    report, _, decision = travel("hydrothermal")
    assert "Our inventions" not in report
    assert (decision["date"], decision["stage"]) == ("2024-04", 3)
    inflow = pd.read_csv("inflows.csv", sep=";", index_col=[0, 1]).loc["2024-04", "São Lucas"]
    own = decision["by_name"]["values"]
    water = sum(own[f"{name}[Sao Lucas]"] for name in ("stored", "hydro", "spill"))
    assert water == pytest.approx(3100 + inflow.item())


def test_daily_prices_become_a_week_s_trades(travel):
    report, text, decision = travel("portfolio")
    assert "Our inventions" in report
    assert decision["stage"] == 0
    closes = pd.read_csv("stocks.csv", header=[0, 1], index_col=0)["Close", "AAA"]
    shown = float(re.search(r"AAA (\S+);", text.partition("Observed")[2])[1])
    assert shown == pytest.approx(closes["2024-05-17"] / closes["2024-05-10"] - 1, rel=1e-5)
