"""Time budgets in CPU seconds, so that other work on the machine does not shorten them."""

import time
from types import SimpleNamespace

from sddpgym import budget
from sddpgym.evaluation import compare


def count_cpu_seconds() -> None:
    budget.time = compare.time = SimpleNamespace(perf_counter=time.process_time)
