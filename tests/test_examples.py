import json
import re
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs an example as a script in an empty folder, and gives back its variables."""

    def script(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return script


def test_the_plain_loop_earns_what_the_evaluator_finds(run):
    made = run("rl_loop.py")
    costs = sg.evaluate({"SDDP": made["policy"]}, made["test"]).totals["SDDP"]
    np.testing.assert_allclose(made["returns"]["SDDP"], -costs[:10])
    assert np.mean(made["returns"]["SDDP"]) > np.mean(made["returns"]["random"])


def test_a_csv_file_becomes_a_report(run, tmp_path):
    run("own_problem.py")
    table = json.loads((tmp_path / "results" / "report.json").read_text())["table"]
    assert table["hindsight"]["mean"] > table["DD-SDDP"]["mean"] > table["Myopic"]["mean"]
    assert "Convergence of the bounds" in (tmp_path / "results" / "report.html").read_text("utf-8")


def test_a_saved_policy_pays_in_a_foreign_simulator(run):
    made = run("own_simulator.py")
    assert made["planned"] > 1.1 * made["at_once"]


@pytest.mark.slow
def test_a_user_s_agent_meets_a_cut_policy(run):
    pytest.importorskip("stable_baselines3")
    report = run("own_agent.py", "--steps", "1")["report"]
    assert report.verdict.startswith("SDDP has the lowest mean cost, and is clearly better than my")


@pytest.mark.parametrize(
    "part", ["forward_pass", "cut_generator", "stopping_rule", "uncertainty_model"]
)
@pytest.mark.sweep
def test_each_extension_is_short_and_public_and_its_policy_loads(part, run):
    text = (EXAMPLES / f"own_{part}.py").read_text("utf-8")
    assert len(text.splitlines()) < 50
    assert set(re.findall(r"(?m)^(?:from|import) (sddpgym\S*)", text)) == {
        "sddpgym",
        "sddpgym.extend",
    }
    made = run(f"own_{part}.py")
    policy, loaded = made["policy"], made["loaded"]
    seen = gym.make("sddpgym/Hydrothermal-v0").reset(seed=0)[0]
    np.testing.assert_array_equal(loaded.predict(seen)[0], policy.predict(seen)[0])
    assert policy.settings["stopped_by"] == {
        "stopping_rule": "rule",
        "uncertainty_model": "iterations",
    }.get(part, "gap")
