"""Every experiment from end to end in a tiny size, and the parts that can be checked apart."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import wasserstein_distance

import sddpgym as sg
from sddpgym import papers
from sddpgym.data import hydro
from sddpgym.envs.wind_storage import WindStorageEnv
from sddpgym.papers import brazil, gao, park, zhang_sun_2022
from sddpgym.papers.experiment import Experiment, grid
from sddpgym.papers.zhang_sun_2022 import distance
from sddpgym.training.parallel.workers import Workers

TUNING = park.Tuning(radii=(0.01, 0.3), folds=2, iterations=2)
FEW = {"samples": (5,), "betas": (0.5,), "repeats": 1, "iterations": 2, "test_paths": 10}
TREES = {"stages": (3,), "samples": (2, 5), "repeats": 2, "iterations": 2}
# By experiment: the data set that it needs, and its tiny size.
TINY = {
    "park-portfolio": ("ishares", {"data": ("ishares",), "iterations": 2, "tuning": TUNING}),
    "park-bounds": ("french10", {"iterations": 9, "tuning": TUNING}),
    "park-wind": (
        "spain",
        {"data": ("spain",), "days": 2, "training_weeks": 4, "test_weeks": 2, "iterations": 1}
        | {"tuning": park.Tuning(radii=(0.1,), folds=2, iterations=1)},
    ),
    "zhang-sun-2020-inventory": (None, {"stages": (3,), "instances": 1, "products": 1}),
    "zhang-sun-2020-hydro": ("brazil", {"stages": 3, "radii": (0.02,), "instances": 1}),
    "zhang-sun-2022-demands": (None, FEW | {"radii": (0.1, 0.158)}),
    "zhang-sun-2022-prices": (None, FEW | {"radii": (1.0, 2.0)}),
    "zhang-sun-2022-hydro": ("brazil", FEW | {"radii": (0.1,), "stages": 3}),
    "gao-saa": (None, TREES),
    "gao-cvar": (None, TREES),
}


@pytest.mark.parametrize("name", papers.EXPERIMENTS)
def test_an_experiment_writes_a_row_for_each_case_its_tables_and_its_figures(
    name, real_data, tmp_path
):
    data, changes = TINY[name]
    if data:
        real_data(data)
    experiment = papers.load(name)
    size = replace(experiment.quick, **changes)
    findings = experiment.run(size, 0, tmp_path, Workers())
    findings.save(tmp_path, name)

    cases, runs = pd.DataFrame(experiment.cases(size)), pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(runs[list(cases)].drop_duplicates(ignore_index=True), cases)
    expected = [f"{key}.csv" for key in findings.tables] + [
        f"{key}.png" for key in findings.figures
    ]
    written = {file.name for file in tmp_path.iterdir()}
    assert written == {"cases", "runs.csv", "summary.txt", *expected}
    assert any(claim.count for claim in findings.claims)
    sizes = (experiment.quick, experiment.medium or experiment.full, experiment.full)
    counts = [len(experiment.cases(each)) for each in sizes]
    assert counts == sorted(counts)


def test_a_failing_case_keeps_the_others_rows_and_leaves_no_old_verdict(tmp_path):
    (tmp_path / "summary.txt").write_text("Held")
    (tmp_path / "runs.csv").write_text("x,y\n7,7\n")
    inverse = Experiment(
        None, None, lambda size: grid(x=[1, 0, 2]), lambda size, seed, x: {"y": 1 / x}, print
    )
    with pytest.raises(ValueError, match=r"1 of 3 cases failed.*x=0 failed with ZeroDivisionError"):
        inverse.run(None, 0, tmp_path, Workers())
    assert pd.read_csv(tmp_path / "runs.csv").to_numpy().tolist() == [[1, 1], [2, 0.5]]
    assert not (tmp_path / "summary.txt").exists()


def test_the_equal_portfolio_s_figures_are_those_of_the_last_70_paths(real_data):
    real_data("ishares")
    returns = park.portfolio("ishares")[1].values[:, 1:].mean(axis=2)
    found = park.measure_portfolio(park.PORTFOLIO.quick, 0, "ishares", "Equal")
    assert len(returns) == 70
    # The first purchase costs 0.1%, and the small trades after it next to nothing.
    np.testing.assert_allclose(1 + found["return"], (1 + returns).prod(axis=1) / 1.001, rtol=3e-4)
    np.testing.assert_allclose(found["cash_return"], 1.0002**7 - 1)


@pytest.mark.parametrize("data", ["denmark", "spain"])
def test_wind_s_weeks_are_split_in_time_and_only_one_period_meets_the_shock(real_data, data):
    real_data(data)
    weeks = {period: park.wind_weeks(data, period, 7) for period in park.LAST_YEAR}
    record = WindStorageEnv(data=data, split="all").source.observed.values
    before, across = (np.concatenate([each.values for each in pair]) for pair in weeks.values())
    np.testing.assert_array_equal(across, record)
    np.testing.assert_array_equal(before, record[: len(before)])
    # Six years have 313 weeks, of which a few have gaps.
    assert 290 < len(before) <= 313
    calm, shocked = (
        b.values[..., :24].mean() / a.values[..., :24].mean() for a, b in weeks.values()
    )
    assert calm < 1.2 < 2 < shocked


@pytest.mark.slow
def test_gao_s_parameters_do_not_depend_on_the_test_tree(monkeypatch):
    size, case = replace(gao.AGAINST_CVAR.quick, iterations=5), {"stages": 3, "samples": 5}
    before = gao.measure_cvar(size, 0, repeat=0, **case)
    monkeypatch.setattr(gao, "TEST", 99)
    after = gao.measure_cvar(size, 0, repeat=0, **case)
    assert after["parameter"] == before["parameter"]
    assert after["utility"] != before["utility"]


def test_inventory_s_training_and_test_paths_share_stage_0_alone():
    size = replace(papers.load("zhang-sun-2022-demands").quick, test_paths=20)
    _, train, test = zhang_sun_2022.inventory("demand", size, 0, 0)
    assert (train[:, 0] == test[:, 0]).all()
    assert not np.isin(train[:, 1:], test[:, 1:]).any()


def test_beta_is_the_weight_on_the_mean():
    assert zhang_sun_2022.trainer_of("CVaR", np.nan, 0.1, 0.75).risk == sg.CVaR(
        tail=0.1, weight=0.25
    )


def test_the_distance_between_samples_is_scipy_s_in_one_dimension():
    few, many = np.split(np.random.default_rng(0).normal(size=(25, 1)), [5])
    assert distance(few, many) == pytest.approx(wasserstein_distance(few[:, 0], many[:, 0]))


def test_simulated_inflows_have_the_record_s_moments_once_the_start_is_forgotten(real_data):
    real_data("brazil")
    record = np.log(hydro.brazil_inflows(12, 0).values)
    logs = np.log(brazil.autoregressive_inflows(36, 4000, np.random.default_rng(0)))[:, 24:]

    def persistence(x):
        scores = (x - x.mean(axis=0)) / x.std(axis=0)
        return (scores[:, 1:] * scores[:, :-1]).mean(axis=0)

    np.testing.assert_allclose(logs.mean(axis=0), record.mean(axis=0), atol=0.05)
    np.testing.assert_allclose(logs.std(axis=0), record.std(axis=0), rtol=0.1)
    np.testing.assert_allclose(persistence(logs), persistence(record), atol=0.1)
