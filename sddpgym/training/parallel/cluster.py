"""Running tasks on the workers of a Dask scheduler."""

import asyncio
import collections
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from typing import Any

from sddpgym import extras
from sddpgym.training.parallel.tasks import CRASH, Failure, Result, Task

CONNECT_SECONDS = 10
# Each task carries its training data, so the scheduler holds only this many beyond one a thread.
BACKLOG = 200
# While results are awaited, the scheduler is asked for its workers this often.
POLL_SECONDS = 0.5
# How long tasks wait for a worker to start or restart before this machine takes them on.
PATIENCE_SECONDS = 5.0


def check_scheduler(scheduler: Any) -> None:
    extras.require("cluster", "A scheduler")
    from distributed import Client

    if not isinstance(scheduler, Client) and not (isinstance(scheduler, str) and ":" in scheduler):
        raise ValueError(
            "scheduler must be an address such as 'tcp://127.0.0.1:8786', or a distributed.Client, "
            f"not {scheduler!r}."
        )


def address_of(scheduler: Any) -> str | None:
    return scheduler if isinstance(scheduler, str | None) else scheduler.scheduler.address


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client of the scheduler. One that the user gave is left open."""
    from distributed import Client

    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"No Dask scheduler answered at {scheduler}. Check the address, or start one with "
            "'dask scheduler'."
        ) from error
    with client:
        yield client


class Watch:
    """Waits for a scheduler's results, but only while it has workers. Dask would wait for ever.

    Args:
        patience: For how many seconds the scheduler may have no workers before a wait ends.
        meanwhile: What the warning says will happen while there are none.
    """

    def __init__(self, client: Any, patience: float, meanwhile: str) -> None:
        self._client, self._patience, self._meanwhile = client, patience, meanwhile
        self._address = address_of(client)
        self._had_workers = False
        self._empty_since: float | None = None

    def workers(self) -> dict[str, int]:
        """Each worker's number of threads, by address. It warns when it first finds none."""
        if self._client.status != "running":
            raise CancelledError
        try:
            threads: dict[str, int] = self._client.nthreads()
        except OSError as error:
            raise CancelledError from error
        if threads:
            self._had_workers, self._empty_since = True, None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            warnings.warn(
                f"The scheduler has no workers {'left' if self._had_workers else 'yet'}. "
                f"{self._meanwhile} Start one with 'dask worker {self._address}'.",
                stacklevel=2,
            )
        return threads

    def gather(self, futures: list[Any]) -> list[Any] | None:
        """The futures' results, or None if the workers are gone and the patience is spent.

        The caller releases the futures that it gives up on, which withdraws their tasks.
        """
        # A timeout on the futures themselves would also cut short the transfer of a large result.
        results = asyncio.run_coroutine_threadsafe(
            self._client.gather(futures, asynchronous=True), self._client.loop.asyncio_loop
        )
        while not wait([results], POLL_SECONDS).done:
            if not self.workers() and self._waited() >= self._patience:
                return None
        self._had_workers, self._empty_since = True, None
        return list(results.result())

    def _waited(self) -> float:
        return 0.0 if self._empty_since is None else time.monotonic() - self._empty_since


def on_cluster(
    tasks: Iterator[Task[Result]],
    scheduler: Any,
    timed: bool,
    here: Callable[[Task[Result]], Result | Failure],
) -> Iterator[Result | Failure]:
    """The tasks' results, in order. Dask gives the work of a lost worker to the others.

    Args:
        here: Runs a task on this machine, while the scheduler has no workers.
    """
    from distributed import KilledWorker

    meanwhile = (
        f"Unless one joins within {PATIENCE_SECONDS:g} s, this machine takes the runs one at a "
        "time until one does."
    )
    if timed:
        meanwhile += (
            " If it differs in speed from the workers, equal seconds are not equal budgets."
        )
    with connected(scheduler) as client:
        address, sent = address_of(client), collections.deque[tuple[Task[Result], Any]]()
        watch = Watch(client, PATIENCE_SECONDS, meanwhile)

        def result_of(task: Task[Result], future: Any) -> Result | Failure:
            try:
                results = watch.gather([future])
            finally:
                future.release()
            return here(task) if results is None else results[0]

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
        except CancelledError as error:
            raise ConnectionError(
                f"The scheduler at {address} stopped or dropped the work. Check its log, and run "
                "again."
            ) from error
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
