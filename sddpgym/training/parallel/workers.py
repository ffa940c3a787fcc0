"""Running tasks in this process, in several, or on a cluster. A task that fails harms no other."""

import collections
import itertools
import os
import pickle
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import joblib

from sddpgym.model import whole_number
from sddpgym.training.base import progress_display
from sddpgym.training.parallel.cluster import Watch, check_scheduler, connected

Result = TypeVar("Result")
Task = Callable[[], Result]
LIBRARIES = ("stdlib", "purelib", "platlib")
# Each task carries its training data, so the scheduler holds only this many beyond one a thread.
BACKLOG = 200
# How long tasks wait for a worker to start or restart before this machine takes them on.
PATIENCE_SECONDS = 5.0


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of its result. Unlike an exception, it can always be sent back."""

    message: str
    traceback: str = ""


CRASH = Failure("a crash of its process, as when memory runs out")


def attempt(task: Task[Result]) -> Result | Failure:
    try:
        return task()
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}{_place(error)}", traceback.format_exc())


def _place(error: Exception) -> str:
    """The last line of the user's own code on the way to `error`, if there is one."""
    libraries = (str(Path(__file__).parents[2]) + os.sep, *map(sysconfig.get_path, LIBRARIES), "<")
    frames = traceback.extract_tb(error.__traceback__)
    # Compiled libraries give relative names of files that are not there, and so have no line.
    own = [each for each in frames if not each.filename.startswith(libraries) and each.line]
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""


def packed(task: Task[Result]) -> Task[Result | Failure]:
    """An attempt at `task` that can be sent to any process.

    The task travels as bytes. So it shares no solver with a neighbour on the same worker, and
    what cannot be packed or unpacked fails alone.
    """
    try:
        parcel = cloudpickle.dumps(task)
    except Exception as error:
        return partial(Failure, f"something that cannot be sent to a worker ({error}). Run it here")
    return partial(attempt, partial(_unpack_and_run, parcel))


def _unpack_and_run(parcel: bytes) -> Any:
    try:
        task = pickle.loads(parcel)
    except (ImportError, AttributeError) as error:
        raise ImportError(f"{error}. Every worker needs the same code as this process.") from error
    return task()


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
            results = _on_cluster(map(packed, tasks), self.scheduler, self.timed)
        elif min(self.processes, count) > 1:
            results = _in_processes(map(packed, tasks), min(self.processes, count))
        else:
            results = map(attempt, tasks)
        with progress_display("Runs", progress) as show:
            for done, result in enumerate(results, 1):
                show(done / count, f"{done} of {count} done".__str__)
                yield result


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


def _on_cluster(
    tasks: Iterator[Task[Result]], scheduler: Any, timed: bool
) -> Iterator[Result | Failure]:
    """The tasks' results, in order. Dask gives the work of a lost worker to the others."""
    from distributed import KilledWorker

    meanwhile = (
        f"Unless one joins within {PATIENCE_SECONDS:g} s, this machine takes the runs one at a "
        "time until one does."
    )
    if timed:
        meanwhile += (
            " If it differs in speed from the workers, equal seconds are not equal budgets."
        )
    with connected(scheduler, "Check its log, and run again.") as client:
        sent = collections.deque[tuple[Task[Result], Any]]()
        watch = Watch(client, PATIENCE_SECONDS, meanwhile)

        def result_of(task: Task[Result], future: Any) -> Result | Failure:
            try:
                results = watch.gather([future])
            finally:
                future.release()
            if results is None:
                # The task may be what crashed the workers, so it gets a process of its own. With
                # a count of one, joblib would start none.
                results = list(_in_processes(iter([task]), 2))
            return results[0]

        def alone(task: Task[Result]) -> Result | Failure:
            # Dask also blames the tasks that waited on a worker that crashed. So this one runs
            # again, once the others are done.
            for _, other in sent:
                with suppress(KilledWorker):
                    if watch.gather([other]) is None:
                        break
            try:
                return result_of(task, client.submit(task, pure=False))
            except KilledWorker:
                return CRASH

        try:
            threads = list(watch.workers().values())
            _warn_of(threads, timed)
            while True:
                more = itertools.islice(tasks, BACKLOG + sum(threads) - len(sent))
                sent.extend((task, client.submit(task, pure=False)) for task in more)
                if not sent:
                    return
                task, future = sent.popleft()
                try:
                    yield result_of(task, future)
                except KilledWorker:
                    yield alone(task)
        finally:
            for _, future in sent:
                future.release()


def _warn_of(threads: list[int], timed: bool) -> None:
    if timed and max(threads, default=1) > 1:
        warnings.warn(
            f"A worker has {max(threads)} threads, whose trainings slow each other down, so equal "
            "seconds are not equal budgets. Start the workers with --nthreads 1.",
            stacklevel=2,
        )
