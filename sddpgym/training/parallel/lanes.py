"""Sharing one training run among threads, or among the workers of a Dask scheduler.

A worker keeps the programs and their cuts. It carries out whole passes where the run has teams, and
otherwise lanes of a batch of solves. One that lacks what a message takes for granted says so, and
gets all of it. While there is no worker at all, this process does the work, with the same results.
"""

import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from sddpgym.model import Floats, whole_number
from sddpgym.sddp.contracts import Effort
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.teams import Counts, LocalCrew, News, Order, Replica, Result, counts
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Pools, Solver, Workers, warm_up
from sddpgym.solver.batch import Batch
from sddpgym.solver.engines import Engines, Task
from sddpgym.solver.solver import threads_for
from sddpgym.training.parallel.cluster import Watch, check_scheduler, connected

Item = TypeVar("Item")
Reply = TypeVar("Reply")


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


@dataclass(frozen=True)
class Errand:
    """Some teams' orders, with whatever their worker is not thought to have."""

    run: str
    graph: PolicyGraph | None
    effort: Effort
    news: News
    orders: list[Order]


@dataclass
class _Sent:
    """What has gone out for one solver: by worker, how many planes of the present pools."""

    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    pools: Pools | None = None
    name: str = ""
    counts: dict[str, int] = field(default_factory=dict)


class Cluster:
    """Gives each worker a share of an iteration's teams, or of a batch's lanes."""

    def __init__(self, client: Any) -> None:
        self.run, self._client = uuid.uuid4().hex, client
        self._sent: WeakKeyDictionary[Solver, _Sent] = WeakKeyDictionary()
        self._watch = Watch(client, 0.0, "This process does the solves until one joins.")
        self._workers = sorted(self._watch.workers())
        self._calls = 0
        self._known: dict[str, Counts] = {}  # By worker, what its replica is thought to have.
        self._here = LocalCrew()

    def carry_out(
        self, future: ValueFunction, effort: Effort, orders: list[Order]
    ) -> list[Result | None]:
        def send(share: list[Order], worker: str) -> Any:
            known, self._known[worker] = self._known.get(worker), counts(future)
            graph = None if known else future.graph
            errand = Errand(self.run, graph, effort, News.of(future, known), share)
            return self._submit(partial(run_errand, errand), worker)

        def here(share: list[Order]) -> list[Result | None]:
            return self._here.carry_out(future, effort, share)

        replies = self._shared(orders, send, here, lambda worker: self._known.pop(worker))
        return [replies[k % len(replies)][k // len(replies)] for k in range(len(orders))]

    def solve(self, solver: Solver, lanes: list[Batch]) -> int:
        sent, pools = self._sent.setdefault(solver, _Sent()), lanes[0].pools
        if sent.pools is not pools:
            sent.pools, sent.name = pools, uuid.uuid4().hex
            sent.counts = dict.fromkeys(sent.counts, 0)
        replies = self._shared(
            lanes,
            partial(self._send, solver),
            partial(_solve_here, solver),
            lambda worker: sent.counts.pop(worker),
        )
        for k, (results, starts, _) in enumerate(replies):
            for lane, (answers, statuses) in zip(lanes[k :: len(replies)], results, strict=True):
                lane.answers[:], lane.statuses[:] = answers, statuses
            solver.starts.adopt(starts)
        return sum(handed_over for *_, handed_over in replies)

    def _shared(
        self,
        items: list[Item],
        send: Callable[[list[Item], str], Any],
        here: Callable[[list[Item]], Reply],
        forget: Callable[[str], object],
    ) -> list[Reply]:
        """Deals the items out in turn, and returns the reply to each share.

        A share that comes back as None is sent once more, after `forget(worker)`.
        """
        workers = self._present()[: len(items)]
        shares = [items[k :: len(workers)] for k in range(len(workers))]
        sent = [send(*each) for each in zip(shares, workers, strict=True)]
        if not sent or (replies := self._gather(sent)) is None:
            return [here(items)]
        for k in (k for k, reply in enumerate(replies) if reply is None):
            self._calls = 0
            forget(workers[k])
            (again,) = self._gather([send(shares[k], workers[k])]) or [None]
            replies[k] = again or here(shares[k])
        return replies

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
        return self._submit(partial(solve_parcel, parcel), worker)

    def _submit(self, work: Callable[[], object], worker: str) -> Any:
        # Dask would take a bare dataclass among the arguments apart, and look for tasks in it.
        return self._client.submit(work, workers=[worker], allow_other_workers=True, pure=False)


def _solve_here(solver: Solver, lanes: list[Batch]) -> tuple[list[Any], dict[str, Any], int]:
    handed_over = sum(solver.engines(0).solve(lane, solver.starts)[0] for lane in lanes)
    results = [(lane.answers, lane.statuses) for lane in lanes]
    return results, solver.starts.export(np.empty(0, dtype=np.int64)), handed_over


# On a worker: by run, program and thread, the engines, the name of the pools and the pools.
_kept: dict[tuple[str, str, int], tuple[Engines, str, Pools]] = {}
_replicas: dict[tuple[str, int], Replica] = {}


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


def run_errand(errand: Errand) -> list[Result | None] | None:
    """The orders' results, or None if this worker lacks the graph or the earlier cuts."""
    key = errand.run, threading.get_ident()
    if errand.graph is not None:
        warm_up(errand.graph.engine)
        _replicas[key] = Replica(errand.graph, errand.effort)
    if key not in _replicas or counts(_replicas[key].future) != errand.news.since:
        return None
    _replicas[key].catch_up(errand.news)
    return [_replicas[key].carry_out(order) for order in errand.orders]


def forget(run: str) -> None:
    for own in [own for own in _replicas if own[0] == run]:
        del _replicas[own]
    for key in [key for key in _kept if key[0] == run]:
        del _kept[key]
