import os
import signal

import gymnasium as gym
import pytest

import sddpgym as sg
from sddpgym.sddp import teams
from sddpgym.training.parallel.lanes import Cluster
from tests.problems import shop_env
from tests.training.test_checkpoint import assert_same_policy

distributed = pytest.importorskip("distributed")


@pytest.mark.slow
def test_a_run_on_a_cluster_that_loses_a_worker_equals_the_local_one(cluster, monkeypatch):
    env, trainer = gym.make("sddpgym/Hydrothermal-v0", horizon=3), sg.DDSDDP(passes=16)
    monkeypatch.setattr(teams, "TEAM_WORK", 10**12)
    solve, send, calls, parcels = Cluster.solve, Cluster._send, [], []
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2)
        victim = min(client.run(os.getpid).values())

        def killing(*given):
            calls.append(None)
            if len(calls) == 4:
                os.kill(victim, signal.SIGKILL)
            return solve(*given)

        monkeypatch.setattr(Cluster, "solve", killing)
        monkeypatch.setattr(Cluster, "_send", lambda *given: parcels.append(1) or send(*given))
        spread = trainer.train(env, iterations=5, scheduler=client)
    assert len(calls) == 10
    assert len(parcels) > len(calls)
    assert_same_policy(spread, trainer.train(env, iterations=5))


@pytest.mark.slow
def test_teams_on_a_cluster_that_loses_a_worker_equal_the_local_ones(cluster, monkeypatch):
    monkeypatch.setattr(teams, "TEAM_WORK", 1)
    env, trainer = gym.make("sddpgym/Hydrothermal-v0", horizon=4), sg.DDRSDDP(radius=0.3, passes=5)
    carry_out, submit, calls, errands = Cluster.carry_out, Cluster._submit, [], []
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2)
        victim = min(client.run(os.getpid).values())

        def killing(*given):
            calls.append(None)
            if len(calls) == 3:
                os.kill(victim, signal.SIGKILL)
            return carry_out(*given)

        def noting(own, work, worker):
            errands.append(work.args[0])
            return submit(own, work, worker)

        monkeypatch.setattr(Cluster, "carry_out", killing)
        monkeypatch.setattr(Cluster, "_submit", noting)
        spread = trainer.train(env, iterations=6, scheduler=client)
    assert [each.graph is None for each in errands[:4]] == [False, False, True, True]
    assert all(planes.shape[2] <= 5 for planes in errands[3].news.planes)
    assert_same_policy(spread, trainer.train(env, iterations=6))


def test_teams_need_no_workers(empty_cluster, monkeypatch):
    monkeypatch.setattr(teams, "TEAM_WORK", 1)
    env, trainer = shop_env(), sg.SDDP(passes=3)
    with pytest.warns(UserWarning, match="no workers yet"):
        spread = trainer.train(env, iterations=3, scheduler=empty_cluster.scheduler_address)
    assert_same_policy(spread, trainer.train(env, iterations=3))


def test_highs_on_a_cluster_equals_the_local_run(cluster):
    env, trainer = shop_env(count=40), sg.SDDP(solver="highs")
    spread = trainer.train(env, iterations=3, scheduler=cluster.scheduler_address)
    assert_same_policy(spread, trainer.train(env, iterations=3))


def test_with_no_workers_a_run_warns_and_keeps_to_its_seconds(empty_cluster):
    env, trainer = shop_env(count=40), sg.SDDP(solver="highs")
    with pytest.warns(UserWarning, match="no workers yet"):
        policy = trainer.train(env, seconds=0.2, scheduler=empty_cluster.scheduler_address)
    assert policy.settings["stopped_by"] == "seconds"


def test_with_no_workers_ctrl_c_ends_a_run_in_good_order(empty_cluster, monkeypatch):
    env, trainer = shop_env(count=40), sg.SDDP(solver="highs")
    solve, calls = Cluster.solve, []

    def interrupted(*given):
        calls.append(None)
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return solve(*given)

    monkeypatch.setattr(Cluster, "solve", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="no workers yet"):
            policy = trainer.train(env, iterations=50, scheduler=empty_cluster.scheduler_address)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (policy.settings["stopped_by"], len(policy.history)) == ("interrupt", 1)


@pytest.mark.slow
def test_a_run_that_loses_all_workers_and_gets_one_back_equals_the_local_one(
    empty_cluster, monkeypatch
):
    env, trainer = shop_env(count=40), sg.SDDP(solver="highs")
    solve, send, calls, sending = Cluster.solve, Cluster._send, [], set()

    def changing(*given):
        calls.append(None)
        if len(calls) in (1, 3, 7):
            empty_cluster.scale(int(len(calls) != 3))
            empty_cluster.sync(empty_cluster._correct_state)
        return solve(*given)

    monkeypatch.setattr(Cluster, "solve", changing)
    monkeypatch.setattr(Cluster, "_send", lambda *given: sending.add(len(calls)) or send(*given))
    with pytest.warns(UserWarning, match="no workers") as caught:
        spread = trainer.train(env, iterations=3, scheduler=empty_cluster.scheduler_address)
    assert sum("no workers left" in str(each.message) for each in caught) == 1
    # The third batch goes out before the loss is known.
    assert sending == {1, 2, 3, *range(7, len(calls) + 1)}
    assert len(calls) > 7
    assert_same_policy(spread, trainer.train(env, iterations=3))


def test_threads_and_a_scheduler_exclude_each_other():
    with pytest.raises(ValueError, match="threads or scheduler"):
        sg.SDDP().train(shop_env(), threads=2, scheduler="tcp://127.0.0.1:1")
