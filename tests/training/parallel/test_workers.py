import os
import threading
import time
from functools import partial

import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.training.parallel.workers import CRASH, Workers
from tests.problems import shop_env


@pytest.mark.slow
def test_a_crash_or_an_error_loses_no_other_result_and_the_order_is_kept():
    lock = threading.Lock()
    tasks = [
        lambda: time.sleep(0.2) or "slow",
        partial(os._exit, 1),
        lambda: 1 / 0,
        lambda: lock.locked(),
        *(partial(abs, -k) for k in range(8)),
    ]
    slow, crashed, raised, unsent, *rest = Workers(jobs=2).run(tasks, len(tasks), False)
    assert (slow, crashed, rest) == ("slow", CRASH, list(range(8)))
    assert raised.message.startswith("ZeroDivisionError: division by zero")
    assert "cannot be sent to a worker" in unsent.message


@pytest.mark.floors
def test_processes_give_the_results_of_one():
    run = partial(sg.compare, {"DD-SDDP": sg.DDSDDP()}, shop_env(), folds=2, seeds=2, iterations=5)
    pd.testing.assert_frame_equal(run(jobs=2).totals, run().totals, check_exact=True)


def test_against_the_clock_no_two_trainings_share_a_core():
    assert Workers(jobs=10_000, timed=True).processes <= os.cpu_count()
    assert Workers(jobs=10_000).processes == 10_000
