"""A user's own data and system: what is assumed is said, and a policy keeps its calendar."""

import json
import shutil
import tomllib
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import sddpgym as sg

FILES = Path(__file__).parents[1] / "data" / "tables" / "files"
SATURDAY = 5  # It sells about 60 in these files, and any other day about 20.

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def files(run, tmp_path):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)


def shop(data, **options):
    options = {"split": "all", "horizon": 7} | options
    return gym.make("sddpgym/Inventory-v0", data=data, **options).unwrapped


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    "names",
    [
        ["N", "NE", "S", "SE"],
        ["NORTE", "nordeste", "Sul", "Sudeste/Centro-Oeste"],
        ["ENA North", "ENA North East", "ENA South", "ENA South-East"],
    ],
)
def test_regions_are_found_by_their_codes(names):
    table = pd.read_csv("ons-region-codes.csv", index_col=0).set_axis(names, axis=1)
    table.to_csv("named.csv")
    env = gym.make("sddpgym/Hydrothermal-v0", data="named.csv", system="brazil").unwrapped
    np.testing.assert_array_equal(env.source.values[0, 0], [4000, 3000, 2000, 1000])


def test_an_invented_system_is_named_above_the_verdict(run):
    line = "compare hydrothermal --data own-inflows-default-system.csv --policies sddp,myopic"
    text = words(run(f"{line} --iterations 3 --out results").out)
    assert text.index("Our inventions, not your figures") < text.index("lowest mean cost")
    assert "sddpgym system hydrothermal" in text
    page = Path("results/report.html").read_text("utf-8")
    assert page.index("Our inventions") < page.index("lowest mean cost")
    assert "Our inventions" in str(json.loads(Path("results/report.json").read_text())["assumed"])


def test_wind_in_kilowatts_is_converted_and_one_battery_needs_only_its_size():
    env = gym.make(
        "sddpgym/WindStorage-v0", data="wind-in-kw.csv", capacity=3, horizon=2, storage=2
    ).unwrapped
    kilowatts = pd.read_csv("wind-in-kw.csv")["Power (kW)"]
    np.testing.assert_allclose(env.source.values[0, 0, 24:], kilowatts[:24] / 1000)
    assert env.farm.storage.tolist() == [2]
    assert env.farm.charge_efficiency.tolist() == [0.95]


def test_wind_out_of_proportion_to_the_farm_is_warned_of_and_scale_mends_it(run):
    Path("bare.csv").write_text(Path("wind-in-kw.csv").read_text().replace(" (kW)", ""))
    line = "inspect wind-storage --data bare.csv --set capacity=3 --set horizon=2"
    assert "the farm's capacity is 3 MW" in words(run(line).out)
    scaled = run(f"{line} --read scale=Power=0.001")
    assert scaled.status == 0
    assert "the farm's capacity is" not in words(scaled.out)


@pytest.mark.parametrize(
    "name", ["sales-130-days", "sales-160-days", "newer-from-thursday", "closed-sundays"]
)
def test_stage_0_is_a_monday_whatever_the_file(name):
    assert set(shop(f"{name}.csv").source.values[..., 0].argmax(axis=1)) == {SATURDAY}
    later = shop(f"{name}.csv", start_day="fri")
    assert set(later.source.values[..., 0].argmax(axis=1)) == {1}


def test_closed_days_are_no_stages_in_a_week_of_six_whether_they_have_rows_or_not():
    rows = pd.read_csv("closed-sundays.csv", index_col=0, parse_dates=True)
    rows.asfreq("D", fill_value=0).to_csv("zeros.csv")
    for name in ("closed-sundays.csv", "zeros.csv"):
        demand = shop(name, horizon=6).source.values[..., 0]
        assert demand.min() > 0
        assert set(demand.argmax(axis=1)) == {SATURDAY}


def test_a_closed_day_is_decided_with_no_demand():
    policy = sg.SDDP().train(shop("closed-sundays.csv"), iterations=5)
    sunday = policy.decide("2024-01-14", [10, 0], "closed-sundays.csv")
    assert sunday.by_name == policy.decide(6, [10, 0], [0]).by_name


@pytest.fixture
def policy():
    sg.SDDP().train(shop("sales-130-days.csv"), iterations=60).save("shop.policy")
    return sg.load("shop.policy")


def test_a_policy_costs_the_same_on_newer_files_from_any_weekday():
    policy = sg.SDDP().train(shop("sales-130-days.csv", typical_demand=28), iterations=60)
    for day in ("monday", "thursday"):
        newer = shop(f"newer-from-{day}.csv", typical_demand=28)
        assert sg.evaluate({"it": policy}, newer).totals["it"].mean() == pytest.approx(
            210, rel=0.05
        )


def test_a_policy_plays_a_longer_export_with_the_sizes_of_its_training(policy, run):
    longer = shop("sales-160-days.csv")
    report = sg.evaluate({"it": policy}, longer, backtest=True)
    assert "Took typical_demand as in the policy's training." in report.assumed
    stated = gym.make(
        "sddpgym/Inventory-v0", data="sales-160-days.csv", split="all", **policy.made_with
    )
    again = sg.evaluate({"it": policy}, stated, backtest=True)
    # No rows are spent on sizing the second, so it has three more weeks at the start.
    # The last week is settled on stretches of all weeks, and so differs.
    np.testing.assert_allclose(report.totals["it"][1:-1], again.totals["it"][4:-1])
    with pytest.raises(ValueError, match="made_with"):
        policy.predict(longer.reset(seed=0)[0])
    result = run("evaluate inventory shop.policy --data newer-from-thursday.csv --split all")
    assert result.status == 0
    assert "each from Monday" in words(result.out)


def test_a_policy_played_from_another_weekday_is_cautioned(policy):
    report = sg.evaluate({"it": policy}, shop("newer-from-monday.csv", start_day="thursday"))
    assert "stage 0 on Monday, and here it is on Thursday" in words(str(report))


def test_a_date_stands_for_its_stage_and_an_export_for_its_values(policy, run):
    state = {"level": [10], "standard": [15]}
    by_number = policy.decide(SATURDAY, state, [64])  # The file has 64 on that day.
    for observed in ([64], "newer-from-monday.csv"):
        by_date = policy.decide("2024-05-18", state, observed)
        assert by_date.objective == by_number.objective
        assert by_date.by_name == by_number.by_name
    request = json.dumps({"date": "2024-05-18", "state": state, "observed": [64]})
    assert json.loads(run("decide shop.policy", request.encode()).out)["by_name"] == (
        by_number.by_name
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data newer-from-monday.csv", "lacks level, standard"),
        ("--data newer-from-monday.csv --state initial --date 2031-01-01", "last whole period"),
        ("--data newer-from-monday.csv --state initial --date soon", "is no date"),
        ("--data newer-from-monday.csv --state lake.toml", "a file that decide wrote"),
        ("--data lake.csv --state initial", "lacks the column(s) 'Tea'"),
        ("--state initial", "Name it with --data"),
    ],
)
def test_a_decision_that_cannot_be_made_says_why(flags, message, policy, run):
    result = run(f"decide shop.policy {flags}")
    assert result.status == 1
    assert message in words(result.err)


def test_a_rule_decides_from_an_export_as_it_does_in_its_environment(run):
    env = shop("sales-130-days.csv")
    sg.BaseStock().train(env).save("rule.policy")
    flags = "--data sales-130-days.csv --date 2024-01-15 --state initial --out today.json"
    assert run(f"decide rule.policy {flags}").status == 0
    assert env.source.values[0, :2, 0].tolist() == (
        pd.read_csv("sales-130-days.csv", index_col=0)["Tea"]["2024-01-15":][:2].tolist()
    )
    seen = env.reset(options={"trajectory": 0})[0]
    reward = env.step(sg.load("rule.policy").predict(seen)[0])[1]
    assert json.loads(Path("today.json").read_text())["objective"] == pytest.approx(-reward)


def test_regions_names_work_and_show_as_text(run):
    data = "hydrothermal --data lake.csv --set system=lake.toml --iterations 5"
    assert run(f"train {data} --policy sddp --out lake.policy").status == 0
    result = run("decide lake.policy --data lake.csv --state 'stored[Lake]=40' --state initial")
    assert "Lake" in result.out
    assert "<b>x</b>" in result.out
    assert run(f"compare {data} --policies sddp,myopic --out results").status == 0
    page = Path("results/report.html").read_text("utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>x</b>" not in page


PROBLEMS = {
    "hydrothermal": "--data own-inflows-default-system.csv",
    "inventory": "--data sales-130-days.csv",
    "portfolio": "--data zero-volume.csv --columns Close --read values=prices",
    "wind-storage": "--data wind-in-kw.csv --set horizon=2",
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_written_system_is_ours_until_it_is_edited(problem, run):
    flags = f"{problem} {PROBLEMS[problem]}"
    assert run(f"system {flags}").status == 0
    written = Path("system.toml").read_text("utf-8")
    assert written.count("\n#") >= len(tomllib.loads(written))
    assert "Our inventions" in run(f"inspect {flags} --system system.toml").out
    assert run(f"system {flags}").status == 1
    assert Path("system.toml").read_text("utf-8") == written


def test_an_edited_figure_is_used_and_is_the_user_s(run):
    Path("mine.toml").write_text("holding_cost = {tea = 0.75}\nhorizon = 7")
    assert shop("sales-130-days.csv", system="mine.toml").warehouse.holding_cost.tolist() == [0.75]
    told = words(run("inspect inventory --data sales-130-days.csv --system mine.toml").out)
    assert "backlog_cost" in told
    assert "holding_cost" not in told


def test_one_message_lists_all_that_a_system_lacks(run):
    Path("mine.toml").write_text(
        'regions = [{name = "Lake", storage = 9}, {name = "b", turbine = 1}]\nplants = [{cost = 1}]'
    )
    told = words(run("inspect hydrothermal --data lake.csv --system mine.toml").err)
    for lack in ("deficit", "'Lake' lacks initial, turbines, demand", "has turbine", "capacity"):
        assert lack in told
    Path("mine.toml").write_text("holding_cots = 1\ncolour = 2")
    told = words(run("inspect inventory --data sales-130-days.csv --system mine.toml").err)
    assert "'holding_cots' (is it holding_cost?), 'colour'" in told


def test_a_pasted_system_file_is_read_and_an_empty_one_refused():
    Path("pasted.toml").write_text("holding_cost\xa0=\xa07\n", "utf-8")
    assert shop("sales-130-days.csv", system="pasted.toml").warehouse.holding_cost == [7]
    Path("empty.toml").write_text("")
    with pytest.raises(ValueError, match="states nothing"):
        shop("sales-130-days.csv", system="empty.toml")


def test_a_damaged_state_file_is_named_with_its_line(policy, run):
    Path("today.json").write_text('{"values": {},\n}')
    result = run("decide shop.policy --data newer-from-monday.csv --state today.json")
    assert result.status == 1
    assert "line 2" in words(result.err)


def test_a_decision_shows_its_prices_and_doubts_a_value_far_beyond_the_training_data(run):
    warnings.simplefilter("always", UserWarning)
    inflows = pd.DataFrame({"Lake": 30.0}, pd.date_range("2001-01", periods=36, freq="MS"))
    inflows.to_csv("inflows.csv")
    Path("lake.toml").write_text(
        'regions = [{name = "Lake", storage = 0, initial = 0, turbines = 40, demand = 50}]\n'
        'plants = [{name = "Gas", region = "Lake", capacity = 50, cost = 70}]\n'
        "deficit = [{cost = 900}]\n"
    )
    run("train Hydrothermal-v1 --data inflows.csv --system lake.toml --iterations 2 --out a.policy")
    decided = run("decide a.policy --data inflows.csv --state initial")
    assert "thermal: Gas 20" in decided.out
    assert "power balance: Lake 70" in decided.out
    assert "largest in training" not in decided.err
    assert "with a point" in run("decide a.policy --data inflows.csv --state stored[Lake]=0,5").err
    inflows.iloc[-1] = 3000
    inflows.to_csv("inflows.csv")
    assert (
        "largest in training was 30"
        in run("decide a.policy --data inflows.csv --state initial").err
    )
