"""Held-out totals against training time."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sddpgym as sg
from sddpgym import budget
from sddpgym.evaluation import curves
from sddpgym.policies.rollout import play
from sddpgym.training import cut_trainer
from sddpgym.training.snapshots import Snapshots
from tests.problems import shop_env


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each lower bound takes a tenth of a second, and nothing else any time."""
    clock, lower_bound = SimpleNamespace(now=0.0), cut_trainer.algorithm.lower_bound

    def slowly(subproblems):
        clock.now += 0.1
        return lower_bound(subproblems)

    monkeypatch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(cut_trainer.algorithm, "lower_bound", slowly)
    return clock


def test_a_cut_policy_s_curve_is_what_shorter_runs_give(ticking, tmp_path):
    env = shop_env(count=30)
    trainers = {"=SDDP": sg.SDDP(), "Myopic": sg.Myopic()}
    report = sg.compare(trainers, env, iterations=12, curves=True)
    curve = report.curves[report.curves["policy"] == "=SDDP"]
    # The marks are at 1/8, 1/4, 1/2 and 1 s. Five tenths add up to a half, and ten to less than 1.
    iterations = (10 * curve["seconds"]).round().astype(int).tolist()
    assert iterations == [2, 3, 5, 11, 12]
    train, test = env.source.split()
    shorter = (sg.SDDP().train(env.with_source(train), iterations=k) for k in iterations)
    expected = [play(each, env.dynamics, test.values).totals.mean() for each in shorter]
    np.testing.assert_allclose(curve["mean"], expected)
    assert expected[0] != expected[-1]
    assert report.totals.equals(sg.compare(trainers, env, iterations=12).totals)

    report.save(tmp_path)
    assert pd.read_csv(tmp_path / "curves.csv")["policy"].iloc[0] == "'=SDDP"
    assert len(json.loads((tmp_path / "report.json").read_text())["curves"]) == len(report.curves)
    assert "Against training time" in (tmp_path / "report.html").read_text()
    assert "mean at 0.125 s" in str(report)


def test_the_copies_are_not_charged_to_the_budget(ticking, monkeypatch):
    policy = cut_trainer._Training.policy

    def slowly(training, **options):
        ticking.now += 100
        return policy(training, **options)

    monkeypatch.setattr(cut_trainer._Training, "policy", slowly)
    trained = sg.SDDP().train(shop_env(count=30), seconds=0.95, stop=Snapshots(0.95))
    assert len(trained.history) == 10


def test_a_network_s_curve_holds_what_had_validated_best_by_then():
    env = shop_env(count=30)
    policy = sg.Pathwise(envs=4).train(env, steps=3000)
    end, history = policy.history["seconds"].iloc[-1], policy.history
    earlier = Snapshots(end).before(policy, end)
    assert earlier
    for seconds, then in earlier:
        total = play(then, env.dynamics, env.source.values[-6:]).totals.mean()
        assert np.isclose(history["validation"][history["seconds"] <= seconds], total).any()
    assert total < history["validation"].iloc[0]


def test_rounds_are_pooled_by_their_paths_at_times_that_all_have_reached():
    def run(paths, *curve):
        return SimpleNamespace(curve=curve, rollout=SimpleNamespace(totals=np.zeros(paths)))

    runs = [run(1, (1, 40), (2, 20), (4, 8)), run(3, (1.5, 80), (2.1, 40), (3, 4))]
    found = curves.pooled({"it": runs}, seconds=4)
    assert found[["seconds", "mean"]].to_numpy().tolist() == [[1.5, 70], [2.1, 35], [4, 5]]


class Scripted:
    """Plays a constant action, and claims a learning curve."""

    def __init__(self, level, validation):
        self.level, steps = level, np.arange(len(validation))
        self.history = pd.DataFrame({"steps": steps, "seconds": steps, "validation": validation})

    def predict(self, observation):
        return np.full(4, self.level)


def test_an_agent_that_is_behind_and_still_improving_is_named():
    rising, level = [9e3, 8e3, 7e3, 6e3, 5e3, 4e3, 3e3], [9e3, 5e3, 3e3, 3e3, 3e3, 4e3, 2.99e3]
    agents = {"best": Scripted(0, rising), "eager": Scripted(1, rising), "done": Scripted(1, level)}
    report = sg.evaluate(agents, shop_env())
    assert report.standings.index[0] == "best"
    (caution,) = report.cautions
    assert caution.startswith("eager (a gain of 40%, in a run of 6.0 s) was still improving")
    assert report.curves.empty
