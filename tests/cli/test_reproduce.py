from dataclasses import replace

import pandas as pd
import pytest
from typer.testing import CliRunner

from sddpgym import papers
from sddpgym.cli.app import app
from sddpgym.papers import gao


def reproduce(*words):
    return CliRunner().invoke(app, ["reproduce", *map(str, words)], catch_exceptions=False)


@pytest.fixture
def tiny(monkeypatch):
    experiment = gao.AGAINST_SAA
    size = replace(experiment.quick, stages=(2,), samples=(2,), repeats=2, iterations=1)
    tiny = replace(experiment, quick=size, full=replace(size, repeats=3))
    monkeypatch.setattr(gao, "AGAINST_SAA", tiny)
    return tiny


def test_without_a_name_it_lists_the_experiments():
    assert [line.split()[0] for line in reproduce().stdout.splitlines()] == list(papers.EXPERIMENTS)


def test_a_paper_s_name_stands_for_its_experiments():
    assert papers.matching("Gao") == ["gao-saa", "gao-cvar"]
    assert papers.matching("gao_saa") == ["gao-saa"]
    assert papers.matching("all") == list(papers.EXPERIMENTS)
    with pytest.raises(ValueError, match="no experiment 'ga'"):
        reproduce("ga")


@pytest.mark.floors
@pytest.mark.slow
def test_each_size_has_its_folder_and_a_seed_repeats(tiny, tmp_path):
    def utilities(*words):
        run = reproduce("gao-saa", "--out", tmp_path, *words)
        folder = tmp_path / "gao-saa" / ("full" if "--full" in words else "quick")
        assert (folder / "summary.txt").read_text() in run.stdout
        return pd.read_csv(folder / "runs.csv")["utility"].tolist()

    quick, full = utilities(), utilities("--full")
    assert (len(full), full[:8]) == (12, quick)
    assert utilities("--seed", 1) != quick


def test_the_medium_size_is_the_full_one_unless_that_takes_too_long(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(gao, "AGAINST_SAA", replace(tiny, medium=None))
    assert "The full size" in reproduce("gao-saa", "--medium", "--out", tmp_path).stdout
    monkeypatch.setattr(gao, "AGAINST_SAA", replace(tiny, medium=replace(tiny.quick, paths=7)))
    reproduce("gao-saa", "--medium", "--out", tmp_path)
    assert "paths=7" in (tmp_path / "gao-saa" / "medium" / "summary.txt").read_text()


@pytest.mark.parametrize("other", ["--quick", "--full"])
def test_two_sizes_are_refused(other):
    with pytest.raises(ValueError, match="only one of"):
        reproduce("gao", "--medium", other)


def test_the_same_command_measures_nothing_twice_and_keeps_the_time(tiny, tmp_path, monkeypatch):
    first = reproduce("gao-saa", "--out", tmp_path)
    monkeypatch.setattr(gao, "AGAINST_SAA", replace(tiny, measure=lambda *_, **__: 1 / 0))
    again = reproduce("gao-saa", "--out", tmp_path, "--jobs", 2)
    assert again.stdout == first.stdout
    assert "2 of 2 cases are done already" in again.stderr


def test_one_failing_experiment_does_not_stop_the_next(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(gao, "AGAINST_SAA", replace(tiny, measure=lambda *_, **__: 1 / 0))
    monkeypatch.setattr(gao, "AGAINST_CVAR", tiny)
    with pytest.raises(ValueError, match="gao-saa: 2 of 2 cases failed"):
        reproduce("gao", "--out", tmp_path)
    assert (tmp_path / "gao-cvar" / "quick" / "summary.txt").exists()
