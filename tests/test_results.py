"""The command behind docs/results.md, on a small protocol with generated data."""

import importlib
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sddpgym as sg

ROOT = Path(__file__).parent.parent
METHODS = ("SDDP", "MPC", "Classic rule", "Myopic")
MINE = """
from pathlib import Path

class Steady:
    def train(self, env, seed):
        with Path(__file__).with_name("trained.txt").open("a") as log:
            log.write("x")
        return lambda observation: [{action}] * len(env.action_names)
"""


@pytest.fixture
def results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("results")


@pytest.fixture
def run(results, monkeypatch, tmp_path):
    """Runs the command on one small case, whose totals count as published once it has run."""
    protocol = sys.modules["results_protocol"]
    budget = protocol.Budget("long", 0.02, long=True)
    case = replace(protocol.CASES["french10"], data=None, budgets=(budget,))
    for name in ("results", "results_protocol", "results_totals"):
        monkeypatch.setattr(sys.modules[name], "METHODS", METHODS)
    monkeypatch.setattr(results, "CASES", {"small": case})
    monkeypatch.setattr(results, "BUDGETS", {"long": budget})
    monkeypatch.setattr(results, "PUBLISHED", tmp_path / "ours" / "totals")
    monkeypatch.setattr(results, "count_cpu_seconds", lambda: None)
    monkeypatch.setattr(protocol, "SEEDS", 2)
    monkeypatch.chdir(tmp_path)

    def run(*flags, out="ours"):
        results.main(["--jobs", "1", "--out", out, *flags])
        return [json.loads(line) for line in Path(out, "totals", "small.jsonl").open()]

    run.env = case.env
    return run


def test_the_totals_are_those_of_compare_and_a_killed_run_goes_on(run):
    test, *runs = run()
    report = sg.compare({"MPC": sg.MPC()}, run.env(), walk_forward=2)
    stored = np.concatenate([each["totals"] for each in runs if each["method"] == "MPC"])
    np.testing.assert_allclose(stored, report.totals["MPC"], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(test["hindsight"], report.totals["hindsight"], rtol=1e-6)

    file = Path("ours/totals/small.jsonl")
    file.write_bytes(file.read_bytes()[:-40])
    _, *again = run()
    assert again[:-1] == runs[:-1]
    assert again[-1]["totals"] == runs[-1]["totals"]


def test_an_added_trainer_is_trained_alone_and_again_only_once_it_has_changed(run):
    ours = run()
    for action, trainings in [(0.0, 4), (0.0, 4), (0.5, 8)]:
        Path("mine.py").write_text(MINE.format(action=action))
        _, *added = run("--add", "mine.py:Steady", out="theirs")
        assert len(Path("trained.txt").read_text()) == len(added) == trainings
    assert {each["method"] for each in added} == {"Steady"}
    assert run() == ours
    assert "| Steady | " in Path("theirs/results.md").read_text("utf-8")


def test_a_run_with_few_seeds_is_whole_and_more_can_follow(run):
    run()
    Path("mine.py").write_text(MINE.format(action=0))
    for seeds, trained in [("1", [0, 0]), ("2", [0, 0, 1, 1]), ("1", [0, 0, 1, 1])]:
        _, *added = run("--add", "mine.py:Steady", "--seeds", seeds, out="theirs")
        assert [each["seed"] for each in added] == trained
        page = Path("theirs/results.md").read_text("utf-8")
        # In each of two rounds, three rules run once, and SDDP and Steady once for each seed.
        assert f"These are {2 * (3 + 2 * int(seeds))} runs" in page


def test_the_table_of_gaps_has_the_mean_gap_inside_its_interval(run):
    _, *runs = run()
    totals = {name: [] for name in METHODS}
    for each in runs:
        totals[each["method"]] += each["totals"]
    gap = max(map(np.mean, totals.values())) - np.mean(totals["Myopic"])
    row = re.search(
        r"Myopic \| (\S+) \((\S+) to (\S+)\)", Path("ours/results.md").read_text("utf-8")
    )
    shown, low, high = map(float, row.groups())
    assert shown == pytest.approx(gap, abs=5e-5)
    assert low < shown < high


def test_totals_of_other_paths_are_not_mixed_with_new_ones(run):
    test, *_ = run()
    file = Path("ours/totals/small.jsonl")
    file.write_text(file.read_text().replace(test["sha256"], "0" * 64))
    with pytest.raises(ValueError, match="on other paths"):
        run("--add", "mpc:lookahead=1", out="theirs")


def test_the_tables_name_every_processor_that_a_column_ran_on(run, monkeypatch):
    protocol = sys.modules["results_protocol"]
    monkeypatch.setattr(protocol, "processor", lambda: "Ours 1")
    run()
    monkeypatch.setattr(protocol, "processor", lambda: "Theirs 2")
    run("--add", "mpc:lookahead=1", out="theirs")
    assert "CPU hours on Ours 1." in Path("ours/results.md").read_text("utf-8")
    assert "CPU hours on Ours 1 and Theirs 2." in Path("theirs/results.md").read_text("utf-8")


def test_the_manual_shows_the_stored_totals(results, tmp_path):
    results.main(["--no-training", "--out", str(tmp_path)])
    assert (tmp_path / "results.md").read_text("utf-8") in results.PAGE.read_text("utf-8")


def test_an_added_trainer_learns_on_version_1_and_again_once_a_module_of_its_has_changed(
    run, monkeypatch, capsys
):
    run()
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    trainer = MINE.format(action="ACTION").replace('"x"', "env.spec.id[-1]")
    Path("mine.py").write_text(f"from my_action import ACTION{trainer}")
    for action, flags in [(0, []), (30, []), (30, ["--env-version", "0"])]:
        Path("my_action.py").write_text(f"ACTION = {action}")
        importlib.invalidate_caches()
        run("--add", "mine.py:Steady", *flags, out="theirs")
        del sys.modules["my_action"]
    assert Path("trained.txt").read_text() == "1" * 8 + "0" * 4
    assert "Warning: Steady gave actions as large as 30" in capsys.readouterr().out
