"""Where an iteration of one large run goes on a Dask cluster, and an estimate for more workers.

It measures a run in this process, then the same run on two local workers. In the estimate, an
exchange with W workers takes the sum of

- the busiest worker's share of the solves;
- one round trip, and the time that the client and the scheduler spend on each further task;
- the client's time to pack and unpack, and the bytes over its link. Every worker gets the new cuts.

The serial part stays as it is. A real network adds latency, and unequal lanes add waiting. The
first iteration, which sends the programs, is left out.
"""

import math
import pickle
import time
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass
from statistics import median
from unittest.mock import patch

from distributed import Client, LocalCluster
from instance import network_env
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.sddp.stopping import History
from sddpgym.training import cut_trainer
from sddpgym.training.parallel.lanes import Cluster

WORKERS = 2


class Here:
    """Solves every lane in this process."""

    def solve(self, solver, lanes) -> int:
        return sum(solver.engines(0).solve(lane, solver.starts)[0] for lane in lanes)


class Meter:
    """Trains on `workers`, and keeps the mean seconds and bytes of an iteration."""

    def __init__(self, workers) -> None:
        self._workers, self._weight = workers, 0.0
        self.means = Counter()
        self.exchanges, self.seconds = Counter(), Counter()  # By an exchange's number of lanes.

    def train(self, trainer, env, iterations: int) -> None:
        add = History.add

        def end_iteration(*arguments) -> None:
            self._weight = 1 / (iterations - 1)
            add(*arguments)

        with (
            patch.object(cut_trainer, "workers_for", lambda *_: nullcontext(self)),
            patch.object(History, "add", end_iteration),
        ):
            history = trainer.train(env, iterations=iterations, progress=False).history
        self.bounds, self.wall = history["lower"].tolist(), history["seconds"].diff().mean()

    def solve(self, solver, lanes) -> int:
        wall, cpu = time.perf_counter(), time.process_time()
        handed_over = self._workers.solve(solver, lanes)
        self.exchanges[len(lanes)] += self._weight
        self.seconds[len(lanes)] += self._weight * (time.perf_counter() - wall)
        self.count(cpu=time.process_time() - cpu)
        return handed_over

    def count(self, **amounts: float) -> None:
        self.means.update({name: self._weight * amount for name, amount in amounts.items()})


def metered_cluster(client: Client) -> Meter:
    """A meter of the client's workers, which also weighs the messages as they are pickled."""

    class Weighing:
        def __getattr__(self, name: str):
            return getattr(client, name)

        def submit(self, work, **where):
            cuts = work.args[0].planes.nbytes
            meter.count(tasks=1, cuts=cuts / WORKERS, states=len(pickle.dumps(work)) - cuts)
            return client.submit(work, **where)

        def gather(self, futures):
            replies = client.gather(futures)
            meter.count(back=len(pickle.dumps(replies)))
            return replies

    meter = Meter(Cluster(Weighing()))
    return meter


@dataclass(frozen=True)
class Overheads:
    """Seconds for an empty task: there and back, and of the client's and the scheduler's CPU."""

    round_trip: float
    each_task: float

    @classmethod
    def measure(cls, client: Client, burst: int = 100) -> "Overheads":
        trips, bursts = [], []
        for _ in range(30):
            start = time.perf_counter()
            client.submit(int, pure=False).result()
            trips.append(time.perf_counter() - start)
        for _ in range(3):
            start = time.process_time()
            client.gather([client.submit(int, pure=False) for _ in range(burst)])
            bursts.append((time.process_time() - start) / burst)
        return cls(median(trips), median(bursts))


def figures(here: Meter, there: Meter, dask: Overheads, many: int, gigabits: float) -> dict:
    sent, solving = there.means, here.seconds.total()
    serial = here.wall - solving
    packing = max(sent["cpu"] - sent["tasks"] * dask.each_task, 0.0)

    def estimate(workers: int) -> str:
        size = workers * sent["cuts"] + sent["states"] + sent["back"]
        seconds = serial + packing + 8 * size / (1e9 * gigabits)
        for lanes, count in here.exchanges.items():
            seconds += here.seconds[lanes] * math.ceil(lanes / workers) / lanes
            seconds += count * (dask.round_trip + (min(lanes, workers) - 1) * dask.each_task)
        return with_speed_up(seconds)

    def with_speed_up(seconds: float) -> str:
        return f"{seconds:.2f} s (speed-up {here.wall / seconds:.1f})"

    return {
        "One process": f"{here.wall:.2f} s",
        "Solves that can be shared": f"{solving:.2f} s",
        "Serial part": f"{serial:.3f} s",
        "Exchanges": f"{here.exchanges.total():.0f}, of up to {max(here.exchanges)} lanes",
        "Round trip of an exchange": f"{1e3 * dask.round_trip:.1f} ms",
        "Client and scheduler, a task": f"{1e3 * dask.each_task:.1f} ms",
        "Packing and unpacking": f"{packing:.3f} s",
        "Cuts, to each worker": f"{sent['cuts'] / 1e3:,.0f} kB",
        "States and bases, to all together": f"{sent['states'] / 1e3:,.0f} kB",
        "Answers, from all together": f"{sent['back'] / 1e3:,.0f} kB",
        f"{WORKERS} workers, measured": with_speed_up(there.wall),
        **{
            f"{workers} workers, **estimate**": estimate(workers) for workers in (WORKERS, 10, many)
        },
    }


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--workers", type=int, default=100, help="how many to estimate for")
    parser.add_argument("--gigabits", type=float, default=10, help="the link's assumed speed")
    options = parser.parse_args()
    horizon, iterations, passes = (3, 2, 4) if options.quick else (12, 4, 16)
    cases = {
        f"4 reservoirs, 500 paths, {4 * passes} passes": (4, 500, 4 * passes),
        f"40 reservoirs, 200 paths, {passes} passes": (40, 200, passes),
    }

    columns = []
    with (
        LocalCluster(
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # Dask keeps a health check there, dashboard or not.
            scheduler_kwargs={"dashboard": False},
            n_workers=WORKERS,
            threads_per_worker=1,
        ) as cluster,
        Client(cluster) as client,
    ):
        dask = Overheads.measure(client)
        for regions, paths, each in cases.values():
            env = network_env(regions, horizon=horizon, paths=paths)
            here, there = Meter(Here()), metered_cluster(client)
            for meter in (here, there):
                meter.train(sg.SDDP(passes=each), env, iterations)
            if here.bounds != there.bounds:
                raise SystemExit("The cluster's bounds differ from those of one process.")
            columns.append(figures(here, there, dask, options.workers, options.gigabits))

    print_header(f"An iteration of SDDP, {horizon} stages", *cases)
    for name in columns[0]:
        print_row(name, *(column[name] for column in columns))
    print(f"\nThe bounds were the same. The estimates assume {options.gigabits:g} Gbit/s.")


if __name__ == "__main__":
    main()
