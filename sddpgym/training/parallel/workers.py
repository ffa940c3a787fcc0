"""Where many tasks run: in this process, in several, or on a cluster."""

import collections
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any

import joblib

from sddpgym.model import whole_number
from sddpgym.training.base import progress_display
from sddpgym.training.parallel.cluster import check_scheduler, on_cluster
from sddpgym.training.parallel.tasks import CRASH, Failure, Result, Task, attempt, packed


@dataclass(frozen=True)
class Workers:
    """`jobs` processes of this machine, or the workers of a Dask `scheduler`."""

    jobs: int = 1
    scheduler: Any = None
    timed: bool = False
    """Whether tasks run against the clock, so that each needs a core of its own."""

    def __post_init__(self) -> None:
        whole_number(self.jobs, "jobs")
        if self.scheduler is not None:
            check_scheduler(self.scheduler)
            if self.jobs > 1:
                raise ValueError(
                    "Give jobs or scheduler, not both: a cluster uses all its workers."
                )

    @property
    def processes(self) -> int:
        return min(self.jobs, joblib.cpu_count()) if self.timed else self.jobs

    @property
    def in_this_process(self) -> bool:
        return self.scheduler is None and self.processes == 1

    def run(
        self, tasks: Iterable[Task[Result]], count: int, progress: bool | None
    ) -> Iterator[Result | Failure]:
        """The results of up to `count` tasks, in order. Tasks are drawn only shortly before use."""
        results: Iterable[Result | Failure]
        if self.scheduler is not None:
            results = on_cluster(map(packed, tasks), self.scheduler, self.timed, _in_a_process)
        elif min(self.processes, count) > 1:
            results = _in_processes(map(packed, tasks), min(self.processes, count))
        else:
            results = map(attempt, tasks)
        with progress_display("Runs", progress) as show:
            for done, result in enumerate(results, 1):
                show(done / count, f"{done} of {count} done".__str__)
                yield result


def _in_a_process(task: Task[Result]) -> Result | Failure:
    """Runs a cluster's task on this machine. It may be what crashed the workers, so not in here."""
    # With a count of one, joblib would start no process.
    (result,) = _in_processes(iter([task]), 2)
    return result


def _in_processes(tasks: Iterator[Task[Result]], count: int) -> Iterator[Result | Failure]:
    # joblib replaces a worker whose memory has grown, as it does on importing torch, and says so.
    warnings.filterwarnings("ignore", "A worker stopped while", module="joblib")
    unanswered = collections.deque[Task[Result]]()

    def calls() -> Iterator[Any]:
        for task in tasks:
            unanswered.append(task)
            yield joblib.delayed(task)()

    while True:
        try:
            for result in joblib.Parallel(count, return_as="generator", batch_size=1)(calls()):
                unanswered.popleft()
                yield result
            return
        except BrokenProcessPool:
            # One crash takes the whole pool down. Running each task alone shows whose it was.
            while unanswered:
                try:
                    yield from joblib.Parallel(count)([joblib.delayed(unanswered.popleft())()])
                except BrokenProcessPool:
                    yield CRASH
