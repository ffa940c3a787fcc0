"""Connecting to a Dask scheduler, and waiting for its results while it has workers."""

import asyncio
import math
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, nullcontext
from typing import Any

from sddpgym import extras

CONNECT_SECONDS = 10
# While results are awaited, the scheduler is asked for its workers this often.
POLL_SECONDS = 0.5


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
def connected(scheduler: Any, remedy: str) -> Iterator[Any]:
    """A client of the scheduler. One that the user gave is left open.

    If the scheduler is lost in the meantime, the error ends with `remedy`.
    """
    from distributed import Client

    if isinstance(scheduler, Client):
        connection = nullcontext(scheduler)
    else:
        try:
            connection = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise ConnectionError(
                f"No Dask scheduler answered at {scheduler}. Check the address, or start one with "
                "'dask scheduler'."
            ) from error
    with connection as client:
        address = address_of(client)
        try:
            yield client
        except CancelledError as error:
            raise ConnectionError(
                f"The scheduler at {address} stopped or dropped the work. {remedy}"
            ) from error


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
        self._empty_since = math.inf

    def workers(self) -> dict[str, int]:
        """Each worker's number of threads, by address. It warns when it first finds none."""
        if self._client.status != "running":
            raise CancelledError
        try:
            threads: dict[str, int] = self._client.nthreads()
        except OSError as error:
            raise CancelledError from error
        if threads:
            self._had_workers, self._empty_since = True, math.inf
        elif self._empty_since == math.inf:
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
            if not self.workers() and time.monotonic() - self._empty_since >= self._patience:
                return None
        self._had_workers, self._empty_since = True, math.inf
        return list(results.result())
