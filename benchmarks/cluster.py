"""One large run on two local Dask workers, and an estimate for more.

It measures a run in this process, and then the same run on the workers. In the estimate, an
iteration on W workers has the same number of passes for each, and takes the sum of

- one worker's passes, as long as they took in this process;
- one round trip, and the time that the client and the scheduler spend on each further task;
- the client's work on each pass's cuts, and each worker's on taking them in;
- the bytes over the client's link. Every worker gets all new cuts.

A real network adds latency, and unequal passes add waiting. The first iteration, which sends the
problem, is left out. These are speed-ups of passes. The last rows show whether so many passes an
iteration are worth as much as the same number one after another.
"""

import pickle
import time
from collections import Counter
from dataclasses import dataclass
from statistics import median
from unittest.mock import patch

from distributed import Client, LocalCluster
from instance import network_env
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.sddp.teams import LocalCrew, Replica
from sddpgym.training.parallel.lanes import Cluster

WORKERS = 2


def timing(owner: type, method: str, spent: Counter):
    """Adds up the seconds of all its calls but the first."""
    plain = getattr(owner, method)

    def timed(*arguments):
        start, found = time.perf_counter(), plain(*arguments)
        spent[method] += (time.perf_counter() - start) * (method in spent)
        return found

    return patch.object(owner, method, timed)


def weighing(sizes: Counter):
    """Keeps the sizes of the latest errand and of its reply, as they are pickled."""
    submit, gather = Cluster._submit, Cluster._gather

    def submitted(cluster, work, worker):
        sizes["cuts"] = len(pickle.dumps(work.args[0].news))
        sizes["orders"] = len(pickle.dumps(work.args[0].orders))
        return submit(cluster, work, worker)

    def gathered(cluster, futures):
        replies = gather(cluster, futures)
        sizes["reply"] = len(pickle.dumps(replies[0]))
        return replies

    return patch.multiple(Cluster, _submit=submitted, _gather=gathered)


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


def figures(env, passes: int, client: Client, dask: Overheads, options) -> dict:
    trainer, iterations = sg.SDDP(passes=passes), 3 if options.quick else 8
    spent, sizes = Counter(), Counter()
    with timing(LocalCrew, "carry_out", spent), timing(Replica, "catch_up", spent):
        here = trainer.train(env, iterations=iterations, progress=False).history
    there = trainer.train(env, iterations=iterations, progress=False, scheduler=client).history
    with weighing(sizes):
        trainer.train(env, iterations=2, progress=False, scheduler=client)
    if not here["lower"].equals(there["lower"]):
        raise SystemExit("The cluster's bounds differ from those of one process.")
    alone, shared = (each["seconds"].diff().mean() for each in (here, there))
    passing, taking_in = (spent[k] / (iterations - 1) for k in ("carry_out", "catch_up"))
    serial = alone - passing + taking_in

    def estimate(workers: int) -> float:
        times = workers / WORKERS
        size = workers * (times * sizes["cuts"] + sizes["orders"] + sizes["reply"])
        seconds = (passing - taking_in) / WORKERS + times * serial + 8e-9 * size / options.gigabits
        return times * alone / (seconds + dask.round_trip + (workers - 1) * dask.each_task)

    one_by_one = sg.SDDP().train(env, iterations=iterations * passes, progress=False).history
    return {
        "An iteration in one process": f"{alone:.2f} s",
        "Of which serial": f"{1e3 * serial:.0f} ms",
        "New cuts, to each worker": f"{sizes['cuts'] / 1e3:,.0f} kB",
        "Its paths and bases": f"{sizes['orders'] / 1e3:,.0f} kB",
        "Its reply": f"{sizes['reply'] / 1e3:,.0f} kB",
        f"Speed-up on {WORKERS} workers, measured": f"{alone / shared:.2f}",
        **{
            f"On {k} workers, **estimated**": f"{estimate(k):.1f}"
            for k in (WORKERS, 10, options.workers)
        },
        f"The bound after {iterations} iterations": f"{here['lower'].iloc[-1]:,.0f}",
        "After as many passes, one an iteration": f"{one_by_one['lower'].iloc[-1]:,.0f}",
    }


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--workers", type=int, default=100, help="how many to estimate for")
    parser.add_argument("--gigabits", type=float, default=10, help="the link's assumed speed")
    options = parser.parse_args()
    cases = {
        "40 reservoirs, 20 outcomes, 32 passes": (40, 20, 32),
        "40 reservoirs, 200 outcomes, 8 passes": (40, 200, 8),
    }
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
        dask, horizon = Overheads.measure(client), 3 if options.quick else 12
        columns = [
            figures(
                network_env(regions, horizon=horizon, paths=paths), passes, client, dask, options
            )
            for regions, paths, passes in cases.values()
        ]
    print_header(f"SDDP, {horizon} stages", *cases)
    for name in columns[0]:
        print_row(name, *(column[name] for column in columns))
    print(
        f"\nThe bounds were the same. A round trip took {1e3 * dask.round_trip:.1f} ms, and a task "
        f"{1e3 * dask.each_task:.1f} ms of CPU. The estimates assume {options.gigabits:g} Gbit/s."
    )


if __name__ == "__main__":
    main()
