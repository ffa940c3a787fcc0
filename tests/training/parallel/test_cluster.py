import os
import signal
import socket
import threading
from functools import partial

import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.training.parallel import workers as module
from sddpgym.training.parallel.cluster import Watch
from sddpgym.training.parallel.workers import CRASH, Workers
from tests.problems import shop_env

distributed = pytest.importorskip("distributed")


@pytest.mark.slow
def test_a_task_that_always_crashes_its_worker_fails_alone(cluster, monkeypatch):
    monkeypatch.setattr(module, "BACKLOG", 2)
    tasks = [partial(abs, -k) for k in range(9)]
    tasks[1] = partial(os._exit, 1)
    results = Workers(scheduler=cluster.scheduler_address).run(tasks, len(tasks), False)
    assert list(results) == [0, CRASH, *range(2, 9)]


@pytest.mark.slow
def test_with_a_worker_killed_mid_run_the_results_equal_the_local_ones(cluster, tmp_path):
    cluster.wait_for_workers(2)
    here, killed = os.getpid(), tmp_path / "killed"

    class Unlucky:
        def train(self, env, *, seed, iterations):
            policy = sg.SDDP().train(env, seed=seed, iterations=iterations)
            if os.getpid() != here and seed == 1 and not killed.exists():
                killed.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return policy

    trainers = {"unlucky": Unlucky(), "DDR-SDDP": sg.DDRSDDP(), "Myopic": sg.Myopic()}
    run = partial(sg.compare, trainers, shop_env(count=18), folds=2, seeds=2, iterations=4)
    spread, local = run(scheduler=cluster.scheduler_address), run()
    assert killed.exists()
    assert not spread.failures
    pd.testing.assert_frame_equal(spread.totals, local.totals, check_exact=True)
    pd.testing.assert_frame_equal(spread.differences, local.differences, check_exact=True)
    assert list(spread.runs["settings"]) == list(local.runs["settings"])


def test_tuning_through_a_client_equals_local_tuning_and_leaves_the_client_open(cluster):
    run = partial(sg.tune, sg.DDRSDDP(), shop_env(), {"radius": [0, 1]}, folds=2, iterations=4)
    with distributed.Client(cluster, set_as_default=False) as client:
        pd.testing.assert_frame_equal(run(scheduler=client).table, run().table, check_exact=True)
        assert client.status == "running"


def test_code_that_the_workers_lack_is_named(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def task(): return 1")
    cluster.wait_for_workers(2)
    monkeypatch.syspath_prepend(tmp_path)
    tasks = [__import__("only_here").task]
    (failure,) = Workers(scheduler=cluster.scheduler_address).run(tasks, 1, False)
    assert "'only_here'. Every worker needs the same code" in failure.message


def test_an_empty_cluster_is_waited_for_and_its_end_is_an_error(empty_cluster):
    def tasks():
        yield partial(abs, 1)
        empty_cluster.close()

    results = Workers(scheduler=empty_cluster.scheduler_address).run(tasks(), 1, False)
    with (
        pytest.warns(UserWarning, match="no workers yet"),
        pytest.raises(ConnectionError, match="stopped or dropped the work"),
    ):
        list(results)


@pytest.mark.floors
@pytest.mark.slow
def test_with_no_workers_compare_and_tune_run_here(empty_cluster, monkeypatch):
    monkeypatch.setattr(module, "PATIENCE_SECONDS", 0.1)
    address, env = empty_cluster.scheduler_address, shop_env()
    with pytest.warns(UserWarning, match="no workers yet.*not equal budgets"):
        report = sg.compare({"SDDP": sg.SDDP()}, env, seconds=0.1, scheduler=address)
    assert report.runs["settings"][0]["stopped_by"] == "seconds"
    run = partial(sg.tune, sg.DDRSDDP(), env, {"radius": [0, 1]}, folds=2, iterations=4)
    with pytest.warns(UserWarning, match="no workers yet") as caught:
        tuned = run(scheduler=address)
    assert sum("no workers" in str(each.message) for each in caught) == 1
    pd.testing.assert_frame_equal(tuned.table, run().table, check_exact=True)


@pytest.mark.slow
def test_tasks_leave_a_cluster_that_lost_its_workers_and_return_to_it(empty_cluster, monkeypatch):
    monkeypatch.setattr(module, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(module, "BACKLOG", 0)

    def have(count):
        empty_cluster.scale(count)
        empty_cluster.sync(empty_cluster._correct_state)

    def tasks():
        # The cluster's workers are in this process, and what stands in for them is not.
        yield os.getpid
        have(0)
        yield os.getpid
        yield partial(os._exit, 1)
        have(1)
        yield os.getpid

    have(1)
    with pytest.warns(UserWarning, match="no workers left"):
        first, second, crash, last = Workers(scheduler=empty_cluster.scheduler_address).run(
            tasks(), 4, False
        )
    assert first == last == os.getpid() != second
    assert isinstance(second, int)
    assert crash == CRASH


def test_ctrl_c_ends_the_wait_for_workers(empty_cluster, monkeypatch):
    monkeypatch.setattr(module, "PATIENCE_SECONDS", float("inf"))
    workers, asked = Watch.workers, []

    def interrupting(watch):
        asked.append(None)
        if len(asked) == 2:
            main = threading.main_thread().ident
            threading.Timer(0.1, signal.pthread_kill, (main, signal.SIGINT)).start()
        return workers(watch)

    monkeypatch.setattr(Watch, "workers", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="no workers yet"), pytest.raises(KeyboardInterrupt):
            sg.compare({"SDDP": sg.SDDP()}, shop_env(), scheduler=empty_cluster.scheduler_address)
    finally:
        signal.signal(signal.SIGINT, before)


def test_workers_with_several_threads_are_unfit_for_a_time_limit():
    with pytest.warns(UserWarning, match="--nthreads 1"):
        module._warn_of([1, 4], timed=True)


def test_an_address_with_no_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("sddpgym.training.parallel.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*deaf.getsockname())
        with pytest.raises(ConnectionError, match=f"No Dask scheduler answered at {address}"):
            sg.compare({"Myopic": sg.Myopic()}, shop_env(), scheduler=address)


@pytest.mark.parametrize("scheduler", ["", 8786, True])
def test_what_is_no_address_is_refused(scheduler):
    with pytest.raises(ValueError, match="must be an address"):
        Workers(scheduler=scheduler)


def test_jobs_and_a_scheduler_exclude_each_other(cluster):
    with pytest.raises(ValueError, match="jobs or scheduler"):
        Workers(jobs=2, scheduler=cluster.scheduler_address)
