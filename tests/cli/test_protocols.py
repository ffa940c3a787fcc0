import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from sddpgym.cli.problems import pose
from sddpgym.envs.registry import BUILT_IN


def saved():
    return json.loads(Path("results/report.json").read_text(encoding="utf-8"))


def played():
    return len(saved()["totals"]["hindsight"])


@pytest.mark.parametrize(
    ("count", "flag", "paths", "words"),
    [
        (3, "", 1, "Trained on the first 2"),
        (12, "", 12, "holds out each of 4 folds"),
        (40, "", 30, "walks forward in 3 windows"),
        (240, "", 80, "Trained on the first 160"),
        (39, "--holdout", 13, "Trained on the first 26"),
        (40, "--folds 2", 40, "Each of 40"),
    ],
)
def test_a_history_s_length_chooses_the_protocol_unless_a_flag_does(run, count, flag, paths, words):
    done = run(f"compare shop.py --set count={count} --policies myopic {flag} --out results")
    assert done.status == 0, done.err
    assert played() == paths
    assert words in saved()["notes"][0]


def test_two_protocols_are_refused(run):
    assert "Give only one of" in run("compare shop.py --holdout --folds 2").err


@pytest.mark.parametrize("problem", BUILT_IN)
def test_fresh_paths_are_new_and_of_the_same_problem(problem):
    posed = pose(problem, None, None, None, ["horizon=3"])
    fresh, again, other = (posed.generate(5, seed).source.values for seed in (0, 0, 1))
    usual = gym.make(BUILT_IN[problem].id, split="all", horizon=3).unwrapped.source.values
    assert fresh.shape == (5, *usual.shape[1:])
    assert np.array_equal(fresh, again)
    assert not any(np.array_equal(path, seen) for path in fresh for seen in (*usual, *other))


def test_real_data_has_no_fresh_paths(real_data):
    real_data("brazil")
    assert pose("hydrothermal", ["brazil"], None, None, None).generate is None
    assert pose("hydrothermal", None, None, None, ["system=brazil"]).generate is None


def test_generated_data_is_tested_on_many_fresh_paths(run):
    problem = "inventory --set horizon=2 --set paths=9"
    done = run(f"compare {problem} --policies myopic,mpc --margin 0.05 --out results")
    assert "fresh paths" in done.err
    assert (played(), saved()["provenance"]["call"]["margin"]) == (2000, 0.05)
    run(f"train {problem} --policy myopic --out a.policy")
    for flags, paths in (("--episodes 7", 7), ("--split test", 3)):
        assert run(f"evaluate {problem} a.policy {flags} --out results").err == ""
        assert played() == paths


def test_a_known_distribution_is_tested_on_many_draws(run):
    Path("known.py").write_text(
        "import sddpgym as sg\nfrom tests.newsvendor import kiosk_env\n"
        "env = kiosk_env([0]).with_source(sg.Independent([[[20], [60]]]))\n"
    )
    assert run("compare known.py --policies mpc --out results").status == 0
    assert played() == 2000
