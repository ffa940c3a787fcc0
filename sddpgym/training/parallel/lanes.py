"""Sharing one training run's solves among threads, or among the workers of a Dask scheduler.

A worker keeps each program and its cuts, so after the first message only inputs and new cuts
go out, and values, slopes and bases come back. Nothing is lost with a worker: one that lacks what a
message takes for granted says so, and gets all of it. While there is no worker at all, this
process solves the lanes itself, with the same results.
"""

import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sddpgym.model import Floats, whole_number
from sddpgym.solver import Pools, Solver, Workers
from sddpgym.solver.batch import Batch
from sddpgym.solver.engines import Engines, Task
from sddpgym.solver.solver import threads_for
from sddpgym.training.parallel.cluster import Watch, check_scheduler, connected


@contextmanager
def workers_for(threads: int | None, scheduler: Any) -> Iterator[Workers | None]:
    count = 1 if threads is None else whole_number(threads, "threads")
    if scheduler is None:
        with threads_for(count) as workers:
            yield workers
        return
    check_scheduler(scheduler)
    if count > 1:
        raise ValueError("Give threads or scheduler, not both: a cluster uses all its workers.")
    remedy = "Check its log. With checkpoint=, the same call goes on from where this one got to."
    with connected(scheduler, remedy) as client:
        cluster = Cluster(client)
        yield cluster
        with suppress(OSError):
            client.run(forget, cluster.run, on_error="ignore")


@dataclass(frozen=True)
class Parcel:
    """Some lanes of a batch, with whatever their worker is not thought to have."""

    key: tuple[str, str]
    """The run and the program."""
    task: Task | None
    pools: str
    first: int
    planes: Floats
    """The cuts of the pools named `pools`, from the `first` on."""
    lanes: list[dict[str, Any]]
    width: int
    """The number of entries in an answer."""
    starts: dict[str, Any]


@dataclass
class _Sent:
    """What has gone out for one solver: by worker, how many planes of the present pools."""

    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    pools: Pools | None = None
    name: str = ""
    counts: dict[str, int] = field(default_factory=dict)


class Cluster:
    """Gives each worker a share of a batch's lanes."""

    def __init__(self, client: Any) -> None:
        self.run, self._client = uuid.uuid4().hex, client
        self._sent: WeakKeyDictionary[Solver, _Sent] = WeakKeyDictionary()
        self._watch = Watch(client, 0.0, "This process does the solves until one joins.")
        self._workers = sorted(self._watch.workers())
        self._calls = 0

    def solve(self, solver: Solver, lanes: list[Batch]) -> int:
        sent, pools = self._sent.setdefault(solver, _Sent()), lanes[0].pools
        if sent.pools is not pools:
            sent.pools, sent.name = pools, uuid.uuid4().hex
            sent.counts = dict.fromkeys(sent.counts, 0)
        workers = self._present()[: len(lanes)]
        if not workers:
            return _solve_here(solver, lanes)
        shares = [lanes[k :: len(workers)] for k in range(len(workers))]
        futures = [self._send(solver, *each) for each in zip(shares, workers, strict=True)]
        if (replies := self._gather(futures)) is None:
            return _solve_here(solver, lanes)
        handed_over = 0
        for share, worker, reply in zip(shares, workers, replies, strict=True):
            if reply is None:
                self._calls = 0
                del sent.counts[worker]
                (reply,) = self._gather([self._send(solver, share, worker)]) or [None]
            if reply is None:
                handed_over += _solve_here(solver, share)
                continue
            results, starts, count = reply
            for lane, (answers, statuses) in zip(share, results, strict=True):
                lane.answers[:], lane.statuses[:] = answers, statuses
            solver.starts.adopt(starts)
            handed_over += count
        return handed_over

    def _present(self) -> list[str]:
        """The workers' addresses. Asking takes a round trip, so it is not done every time."""
        if self._calls % 50 == 0 or not self._workers:
            self._workers = sorted(self._watch.workers())
        self._calls += 1
        return self._workers

    def _gather(self, futures: list[Any]) -> list[Any] | None:
        """The replies, or None if the workers that could give them were lost."""
        from distributed import KilledWorker

        try:
            replies = self._watch.gather(futures)
        except KilledWorker:
            replies = None
        finally:
            for future in futures:
                future.release()
        if replies is None:
            self._calls = 0
        return replies

    def _send(self, solver: Solver, share: list[Batch], worker: str) -> Any:
        sent, pools = self._sent[solver], share[0].pools
        first = sent.counts.get(worker, 0)
        left_out = ("pools", "answers", "statuses")
        parcel = Parcel(
            (self.run, sent.key),
            None if worker in sent.counts else solver.task,
            sent.name,
            first,
            pools.used[:, :, first:].copy(),
            [{k: v for k, v in lane._asdict().items() if k not in left_out} for lane in share],
            share[0].answers.shape[1],
            solver.starts.export(np.unique(np.concatenate([lane.bases for lane in share]))),
        )
        sent.counts[worker] = pools.count
        # Dask would take a bare dataclass apart, and look for tasks among its fields.
        work = partial(solve_parcel, parcel)
        return self._client.submit(work, workers=[worker], allow_other_workers=True, pure=False)


def _solve_here(solver: Solver, lanes: list[Batch]) -> int:
    return sum(solver.engines(0).solve(lane, solver.starts)[0] for lane in lanes)


# On a worker: by run, program and thread, the engines, the name of the pools and the pools.
_kept: dict[tuple[str, str, int], tuple[Engines, str, Pools]] = {}


def solve_parcel(parcel: Parcel) -> tuple[list[Any], dict[str, Any], int] | None:
    """Each lane's answers and statuses, the bases, and how many programs went to HiGHS.

    It returns None if this worker lacks the program or the earlier cuts.
    """
    key = (*parcel.key, threading.get_ident())
    engines, name, pools = _kept.get(key, (None, "", None))
    if parcel.task is not None:
        engines = Engines(parcel.task)
    if not parcel.first:
        name, pools = parcel.pools, Pools.holding(parcel.planes[:, :, :0])
    if engines is None or pools is None or (name, pools.count) != (parcel.pools, parcel.first):
        return None
    for planes in np.moveaxis(parcel.planes, 2, 0):
        pools.append(planes)
    _kept[key] = engines, name, pools
    numbers = parcel.starts["numbers"]
    starts = engines.blank_starts(numbers.max() + 1)
    starts.adopt(parcel.starts)
    results, handed_over = [], 0
    for lane in parcel.lanes:
        count = len(lane["inputs"])
        answers, statuses = np.empty((count, parcel.width)), np.empty(count, dtype=np.int64)
        # Arrays arrive read-only, which the compiled kernel takes for another type.
        given: Any = {k: np.array(v) if isinstance(v, np.ndarray) else v for k, v in lane.items()}
        batch = Batch(pools=pools, answers=answers, statuses=statuses, **given)
        handed_over += engines.solve(batch, starts)[0]
        results.append((answers, statuses))
    return results, starts.export(numbers), handed_over


def forget(run: str) -> None:
    for key in [key for key in _kept if key[0] == run]:
        del _kept[key]
