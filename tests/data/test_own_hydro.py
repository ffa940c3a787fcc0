import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import sddpgym as sg

ID = "sddpgym/Hydrothermal-v0"
MONTHS = pd.date_range("2000-10-01", periods=51, freq="MS")
# Each inflow spells its year and month, from 101 for January 2001.
INFLOWS = pd.DataFrame(dict.fromkeys("abcd", 100 * (MONTHS.year - 2000) + MONTHS.month), MONTHS)
LAKE = {"name": "Lake", "storage": 100, "initial": 30, "turbines": 80, "demand": 50}
SYSTEM = {
    "regions": [LAKE, {"name": "Town", "storage": 0, "initial": 0, "turbines": 0, "demand": 40}],
    "plants": [{"region": "Town", "capacity": 15, "cost": 7}],
    "lines": [{"from": "Lake", "to": "Town", "capacity": 20, "cost": 1}],
    "deficit": [{"cost": 100}],
}


def paths_of(data, **options):
    return gym.make(ID, data=data, split="all", **options).unwrapped.source.values


def test_paths_begin_at_the_start_month_of_the_file_s_dates(tmp_path):
    INFLOWS.iloc[::-1].to_csv(tmp_path / "inflows.csv", sep=";")
    paths = paths_of(str(tmp_path / "inflows.csv"), start_month=12, horizon=2)
    assert paths[:, :, 0].tolist() == [[12, 101], [112, 201], [212, 301], [312, 401]]


@pytest.mark.filterwarnings("ignore:Time has")
def test_a_year_with_an_absent_month_is_left_out_aloud():
    with pytest.warns(UserWarning, match="Left out 1 of 4"):
        assert paths_of(INFLOWS.drop("2002-05-01"))[:, 0, 0].tolist() == [101, 301, 401]


def test_brazil_s_own_files_give_the_data_set(real_data):
    files = [real_data("brazil") / f"hist_{region}.csv" for region in range(4)]
    with pytest.warns(UserWarning, match="missing|Took"):
        np.testing.assert_allclose(paths_of(files, system="brazil"), paths_of("brazil"))


def test_daily_inflows_are_averaged_by_month():
    daily = INFLOWS.asfreq("D", method="ffill")
    np.testing.assert_allclose(paths_of(daily)[:3], paths_of(INFLOWS)[:3])


def test_inflows_in_another_unit_are_pointed_out():
    with pytest.warns(UserWarning, match="check their unit"):
        paths_of(INFLOWS * 1000, horizon=1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (INFLOWS[["a", "b"]], "each of 4 regions"),
        (-INFLOWS, "at least 0"),
        (INFLOWS[5:20], "Give more years"),
    ],
)
def test_unsuitable_inflows_are_explained(table, message):
    with pytest.raises(ValueError, match=message):
        paths_of(table)


def test_a_system_of_one_s_own_costs_what_the_arithmetic_says(tmp_path):
    (tmp_path / "system.json").write_text(json.dumps(SYSTEM), encoding="utf-16")
    inflows = pd.DataFrame({"town": 0.0, "other": 1.0, "LAKE": 60.0}, MONTHS)
    env = gym.make(ID, system=tmp_path / "system.json", data=inflows, horizon=1)
    env.reset(seed=0)
    observation, reward, *_ = env.step(np.array([1.0, 1.0]))
    # The line takes 20 to the town, its plant adds 15, and 5 are shed.
    assert (reward, observation[1]) == pytest.approx((-(20 * 1 + 15 * 7 + 5 * 100), 30 + 60 - 70))


def test_one_reservoir_needs_no_plants_and_no_lines(tmp_path):
    text = "deficit = [{cost = 9}]\n[[regions]]\n"
    (tmp_path / "lake.toml").write_text(text + "".join(f"{k} = {v!r}\n" for k, v in LAKE.items()))
    inflows = sg.Independent([[[20.0]]] * 3)
    env = gym.make(ID, system=str(tmp_path / "lake.toml"), data=inflows, discount=1)
    assert sg.SDDP().train(env, iterations=5).bounds.lower == pytest.approx(9 * (150 - 30 - 60))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plant": []}, "no part 'plant'"),
        ({"deficit": []}, "depths must add up to 1"),
        ({"regions": [LAKE]}, "A plant is in 'Town'"),
        ({"regions": [LAKE, LAKE]}, "a name of its own"),
        ({"plants": [{"region": "Town", "capacity": 1}]}, "has region, capacity, cost"),
        ({"plants": [{"region": "Town", "capacity": -1, "cost": 1}]}, "at least 0"),
        ({"plants": [{"region": "Town", "capacity": 1, "cost": 1, "minimum": 2}]}, "exceeds"),
        ({"lines": [{"from": "Lake", "to": "Twon", "capacity": 1}]}, "'Twon' is none of"),
    ],
)
def test_a_faulty_system_is_explained(change, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, system=SYSTEM | change, data=INFLOWS)


def river(**upper):
    """A large lake above a small one, whose turbines make twice as much of the same water."""
    top = {"name": "Top", "storage": 1000, "initial": 100, "turbines": 10, "demand": 10}
    low = {"name": "Low", "storage": 30, "initial": 0, "turbines": 60, "demand": 50}
    regions = [top | {"downstream": "Low", "passes": 2} | upper, low]
    system = {"regions": regions, "deficit": [{"cost": 100}]}
    dry = sg.Independent([np.zeros((1, 2))] * 3)
    return gym.make(ID, data=dry, system=system, discount=1.0, spill_cost=1.0).unwrapped


@pytest.mark.parametrize(
    ("hydro", "stored"), [([10, 15], [90, 5]), ([0, 0], [100, 0]), ([10, 50], [75, 0])]
)
def test_a_cascade_passes_on_what_is_released_and_spills_only_on_demand(hydro, stored):
    env = river()
    env.reset(seed=0)
    assert env.step(env.action_for(0, hydro))[0][1:3] == pytest.approx(stored)


def test_a_small_lake_keeps_its_water_above_a_large_one():
    env = river(storage=1, initial=1)
    env.reset(seed=0)
    assert env.step(env.action_for(0, [0, 0]))[0][1:3] == pytest.approx([1, 0])


def test_a_cascade_is_trained_to_its_optimum():
    """Each month needs 25 from the top, of which 10 are turbined and 15 spilt at a cost of 1."""
    policy = sg.SDDP().train(env := river(), gap=1e-9)
    assert policy.bounds.lower == pytest.approx(45)
    assert sg.evaluate({"SDDP": policy}, env, episodes=2).table["mean"]["SDDP"] == pytest.approx(45)


@pytest.mark.parametrize(
    ("upper", "message"),
    [
        ({"downstream": "Lwo"}, "flows into 'Lwo', but the regions are"),
        ({"downstream": "Top"}, "runs in a circle, through Top"),
        ({"downstream": None}, "passes water on, but to no region"),
        ({"passes": -1}, "The passes of"),
    ],
)
def test_a_river_that_cannot_be_is_refused(upper, message):
    with pytest.raises(ValueError, match=message):
        river(**upper)


LAKE_ALONE = pd.DataFrame({"Lake": 60.0}, MONTHS)


def test_a_region_without_a_reservoir_needs_no_column_in_training_or_in_a_later_export():
    named = SYSTEM | {"plants": [SYSTEM["plants"][0] | {"name": "Coal"}]}
    env = gym.make(ID, data=LAKE_ALONE, system=named, split="all")
    assert (env.unwrapped.source.values == [60, 0]).all()
    policy = sg.SDDP().train(env, iterations=3)
    decision = policy.decide(None, {"stored": [100, 0]}, LAKE_ALONE)
    # The line brings 20 of the town's 40, and the plant is cheaper than shedding.
    assert decision.by_name["values"]["thermal[Coal]"] == pytest.approx(15)
    broken = LAKE_ALONE.copy()
    broken.iloc[-1] = -999
    with pytest.raises(ValueError, match=r"'Lake' at 2004-12-01.* is -999"):
        policy.decide(None, {"stored": [100, 0]}, broken)


def test_the_system_s_totals_are_stated():
    said = " ".join(gym.make(ID, data=LAKE_ALONE, system=SYSTEM).unwrapped._assumed())
    assert "90 MW of mean demand, 80 MW of turbines, 15 MW of thermal" in said
    assert "100 MW-months of storage, which is 1.11 months" in said


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"regions": [LAKE | {"storage": 73_000}, SYSTEM["regions"][1]]}, "912 months to empty"),
        ({"deficit": [{"cost": 3}]}, "less than any plant"),
        ({"regions": [LAKE | {"demand": 0}, SYSTEM["regions"][1]], "lines": []}, "no line out"),
        ({"plants": [{"region": "Town", "capacity": 50, "minimum": 45, "cost": 7}]}, "make 45 MW"),
    ],
)
def test_a_figure_that_looks_wrong_is_pointed_out(change, words):
    with pytest.warns(UserWarning, match=words):
        gym.make(ID, data=LAKE_ALONE, system=SYSTEM | change)
