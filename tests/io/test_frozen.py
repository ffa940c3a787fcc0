"""The policies and checkpoints that sddpgym 0.1.0 wrote still load, play and resume.

Only public names are used, and nothing is compared to the bit. `version-1/make.py` says what
answers.json holds.
"""

import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sddpgym as sg
from tests.io.frozen import CASES, SEED

FOLDER = Path(__file__).parent / "version-1"
ANSWERS = json.loads((FOLDER / "answers.json").read_text("utf-8"))
CUTS = [name for name, case in CASES.items() if "iterations" in case.limits]
AGENTS = [name for name, case in CASES.items() if "steps" in case.limits]
KINDS_OF_VERSION_1 = {
    *("layout", "terms", "cone", "program", "stage", "problem"),
    *("lattice", "known transitions", "kernel transitions", "regime transitions", "hidden chain"),
    *("linear features", "own features"),
    *("expectation", "cvar", "chi squared", "total variation", "wasserstein", "worst case"),
    *("entropic", "regime variation", "worst of each", "transport", "transport with moments"),
    "own risk",
    *("cut policy", "cuts", "pools", "model", "bracket", "uniform boxes", "reduction"),
    *("carried price", "best in sample", "bounds", "upper bound"),
    *("interface", "network policy", "network", "normaliser", "rule policy", "rolling horizon"),
    *("law forecast", "autoregression", "fixed action", "order up to", "warehouse", "market"),
    *("forecast bids", "farm", "squashing"),
    *("slice", "table"),
}
CLOSE = 1e-6

pytestmark = pytest.mark.filterwarnings("ignore:Training ended while", "ignore:.* was trained on")


def near(expected, tolerance=CLOSE):
    return pytest.approx(expected, rel=tolerance, abs=tolerance)


def precision_of_actions(name):
    """At a smooth optimum, an error in the value allows its square root in the action."""
    return CLOSE**0.5 if name == "conic" else CLOSE


def load(name):
    return sg.load(FOLDER / f"{name}.policy", **CASES[name].own)


def assert_answers_as_the_release(policy, name):
    """On the release's own observations, so that one tie does not change all later stages."""
    tolerance, uncertain = precision_of_actions(name), CASES[name].env().problem.uncertain.size
    for episode in ANSWERS[name]["episodes"]:
        memory = decided = None
        for t, step in enumerate(episode["steps"]):
            observation = np.array(step["observation"])
            action, memory = policy.predict(observation, memory)
            if step["unique"]:
                assert action == near(step["action"], tolerance)
            if name in CUTS:
                decision = policy.decide(t, *np.split(observation[1:], [-uncertain]), decided)
                decided, value = decision.memory, decision.objective + decision.cost_to_go
                assert value == near(step["objective"] + step["cost_to_go"])
                if step["unique"]:
                    assert decision.objective == near(step["objective"], tolerance)


def assert_valid(bounds, name):
    least, most = ANSWERS[name]["optimum"]
    assert -np.inf < bounds.lower <= most + CLOSE * abs(most)
    assert least - CLOSE * abs(least) <= bounds.upper < np.inf


def first_bound(policy):
    """The side of the bound that comes from the cuts, and its place in a pair of bounds."""
    return ("upper", 1) if policy.problem.maximizes else ("lower", 0)


def test_every_kind_of_version_1_is_in_a_frozen_policy():
    found = set()
    for name in CASES:
        with zipfile.ZipFile(FOLDER / f"{name}.policy") as archive:
            json.loads(archive.read("manifest.json"), object_hook=lambda it: found.add(it.get("@")))
    assert len(KINDS_OF_VERSION_1) == 53
    assert found - {None, "same", "tuple"} == KINDS_OF_VERSION_1


@pytest.mark.parametrize("name", CASES)
@pytest.mark.floors
def test_a_policy_answers_as_it_did_and_again_once_saved_anew(name, tmp_path):
    policy = load(name)
    assert_answers_as_the_release(policy, name)
    policy.save(tmp_path / "again.policy")
    again = sg.load(tmp_path / "again.policy", **CASES[name].own)
    assert_answers_as_the_release(again, name)
    assert again.settings == policy.settings
    for column, values in ANSWERS[name].get("history", {}).items():
        assert again.history[column].tolist() == near(values)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep
def test_a_policy_earns_in_its_environment_what_it_did(name):
    policy, env = load(name), CASES[name].env()
    for episode in ANSWERS[name]["episodes"]:
        observation, _ = env.reset(seed=episode["seed"])
        memory, total = None, 0.0
        for _ in episode["steps"]:
            action, memory = policy.predict(observation, memory)
            observation, reward, *_ = env.step(action)
            total += reward
        if all(step["unique"] for step in episode["steps"]):
            assert total == near(episode["total"], precision_of_actions(name))
    # The evaluator also checks that the policy was made for this environment.
    short = env.with_source(sg.Trajectories(env.source.draw(np.random.default_rng(0), 2)))
    assert not sg.evaluate({name: policy}, short).failures


@pytest.mark.parametrize("name", CUTS)
def test_a_cut_policy_keeps_its_first_bound_and_has_a_valid_second(name):
    policy = load(name)
    side, place = first_bound(policy)
    assert getattr(policy.bounds, side) == near(ANSWERS[name]["bounds"][place])
    assert_valid(policy.bounds, name)


def resume(name, folder, **limits):
    case, path = CASES[name], shutil.copy(FOLDER / f"{name}.checkpoint", folder)
    return case.trainer().train(case.env(), seed=SEED, checkpoint=path, **limits)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.resumable])
@pytest.mark.sweep
def test_a_finished_run_returns_the_policy_that_it_ended_with(name, tmp_path):
    assert_answers_as_the_release(resume(name, tmp_path, **CASES[name].limits), name)


@pytest.mark.parametrize("name", [name for name in CUTS if CASES[name].resumable])
@pytest.mark.sweep
def test_a_cut_trainer_goes_on_from_its_checkpoint(name, tmp_path):
    before, done = ANSWERS[name]["history"], CASES[name].limits["iterations"]
    policy = resume(name, tmp_path, iterations=done + 15)
    side, place = first_bound(policy)
    assert len(policy.history) == done + 15
    # No new run could have the old one's times.
    for column in (side, "seconds"):
        assert policy.history[column].tolist()[:done] == near(before[column])
    assert_valid(policy.bounds, name)

    sign = 1 if side == "lower" else -1
    old, optimum = ANSWERS[name]["bounds"][place], ANSWERS[name]["optimum"][place]
    gain, room = sign * (getattr(policy.bounds, side) - old), sign * (optimum - old)
    assert gain >= -CLOSE * abs(old)
    if room > 1e-3 * abs(old):
        assert gain > CLOSE * abs(old)


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.floors
def test_an_agent_goes_on_from_its_checkpoint(name, tmp_path):
    before = ANSWERS[name]["history"]
    policy = resume(name, tmp_path, steps=before["steps"][-1] + 100)
    assert policy.settings["steps"] >= before["steps"][-1] + 100
    assert policy.settings["stopped_by"] == "steps"
    # A run's last validation may come after its last save.
    kept = len(before["steps"]) - 1
    assert kept > 1
    for column, values in before.items():
        assert policy.history[column].tolist()[:kept] == near(values[:kept])


def test_a_run_that_named_the_features_which_were_then_the_default_resumes(tmp_path):
    case, path = CASES["chi-squared"], shutil.copy(FOLDER / "chi-squared.checkpoint", tmp_path)
    trainer = replace(case.trainer(), features="standard")
    policy = trainer.train(case.env(), seed=SEED, checkpoint=path, **case.limits)
    assert_answers_as_the_release(policy, "chi-squared")
