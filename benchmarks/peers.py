"""CPU time to reach the same bound on Brazil: sddpgym, Cobre and a plain highspy loop.

Each run has a process of its own and one thread. Times are of training alone, but for the ratio
"with start-up", which counts imports and building the model too. Figures are medians over seeds.
The plain loop's memory includes this script's imports, pandas among them.

Cobre is optional, and needs Python 3.12:

    python3.12 -m venv cobre && cobre/bin/pip install cobre-python==0.18.0
    python benchmarks/peers.py --cobre-python cobre/bin/python --cache peers.json
"""

import json
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from cobre_case import SELECTIONS, run_cobre
from instance import brazil_env, brazil_outcomes
from measure import in_fresh_process, option_parser, peak_megabytes, print_header, print_row
from plain_loop import plain_run

import sddpgym as sg
from sddpgym.data.hydro import brazil_system

THREE_STAGE_OPTIMUM = 767_743


def our_run(target: float, seed: int, most_seconds: float) -> dict:
    """Trains until the lower bound reaches `target`. If it never does, that takes forever."""
    env = brazil_env()
    sg.SDDP().train(env, iterations=1)
    start = time.process_time()
    policy = sg.SDDP().train(
        env, seed=seed, seconds=most_seconds, stop=lambda run: run.lower >= target, progress=False
    )
    seconds = time.process_time() - start
    return {
        "seconds": seconds if policy.bounds.lower >= target else math.inf,
        "start_up": start,
        "iterations": len(policy.history),
        "megabytes": peak_megabytes(),
        "solves": policy.settings["solves"],
        "by_highs": policy.settings["solves_by_highs"],
    }


def plain(iterations: int, seed: int) -> dict:
    return in_fresh_process(plain_run, brazil_system(), brazil_outcomes(), iterations, seed)


def cobre(python: str, selection: str, iterations: int, seed: int, horizon: int = 12) -> dict:
    return run_cobre(python, brazil_system(), brazil_outcomes(horizon), iterations, seed, selection)


def check_cobre(python: str, cache: Path | None) -> None:
    run = partial(cobre, python, "dynamic", horizon=3)
    bound = cached(cache, "Cobre at 3 stages", run, 300, 0)["bounds"][-1]
    print(f"Cobre's bound at 3 stages is {bound:,.1f}; the optimum is {THREE_STAGE_OPTIMUM:,}.")
    if abs(bound - THREE_STAGE_OPTIMUM) > 1:
        raise SystemExit("So Cobre is solving another problem. Its version should be 0.18.")


def cached(file: Path | None, name: str, run: Callable, iterations: int, seed: int) -> dict:
    known = json.loads(file.read_text()) if file and file.exists() else {}
    key = f"{name}, {iterations} iterations, seed {seed}"
    if key not in known:
        known[key] = run(iterations, seed)
        if file:
            file.write_text(json.dumps(known))
    return known[key]


def print_race(name: str, theirs: list[dict], seeds: int) -> None:
    bound, seconds = (median(run[key][-1] for run in theirs) for key in ("bounds", "seconds"))
    ours = [in_fresh_process(our_run, bound, seed, seconds) for seed in range(seeds)]

    def middle(runs: list[dict], key: str) -> float:
        return median(run[key] for run in runs)

    times = [run["seconds"] for run in ours]
    whole = (seconds + middle(theirs, "start_up")) / (median(times) + middle(ours, "start_up"))
    print_row(
        f"{name}, {len(theirs[0]['bounds']):,} iterations",
        f"{bound:,.0f}",
        f"{seconds:.1f} s",
        f"{median(times):.2f} s ({min(times):.2f} to {max(times):.2f})",
        f"{middle(ours, 'iterations'):,.0f}",
        f"{seconds / median(times):.1f}",
        f"{whole:.1f}",
        f"{middle(theirs, 'megabytes'):.0f} MB",
        f"{middle(ours, 'megabytes'):.0f} MB",
        f"{sum(run['by_highs'] for run in ours) / sum(run['solves'] for run in ours):.4%}",
    )


def print_selections(runs: dict[str, list[dict]]) -> None:
    """How soon each of Cobre's cut selections has the bound that half of them end with."""
    target = median(run["bounds"][-1] for each in runs.values() for run in each)
    target *= 1 - 1e-6  # Selections that lose no cut differ by rounding alone.

    def seconds_to_target(run: dict) -> float:
        pairs = zip(run["bounds"], run["seconds"], strict=True)
        return next((seconds for bound, seconds in pairs if bound >= target), math.inf)

    print_header("Cut selection", "Last bound", "CPU time", f"CPU time to {target:,.0f}")
    for name, each in runs.items():
        bound, seconds = (median(run[key][-1] for run in each) for key in ("bounds", "seconds"))
        needed = median(map(seconds_to_target, each))
        reached = f"{needed:.1f} s" if needed < math.inf else "not reached"
        print_row(name, f"{bound:,.0f}", f"{seconds:.1f} s", reached)


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--cobre-python", help="an interpreter that has Cobre")
    parser.add_argument("--selection", choices=SELECTIONS, default="dynamic-1-10", help="Cobre's")
    parser.add_argument(
        "--try-selections", type=int, metavar="ITERATIONS", help="only compare Cobre's selections"
    )
    parser.add_argument("--cache", type=Path, help="a file that keeps the peers' runs")
    parser.add_argument("--seeds", type=int, help="how many of ours (5)")
    parser.add_argument("--peer-seeds", type=int, default=1)
    options = parser.parse_args()
    python, seeds = options.cobre_python, options.seeds or (1 if options.quick else 5)

    def runs(name: str, run: Callable, iterations: int) -> list[dict]:
        return [cached(options.cache, name, run, iterations, s) for s in range(options.peer_seeds)]

    def cobre_runs(selection: str, iterations: int) -> list[dict]:
        return runs(f"Cobre ({selection})", partial(cobre, python, selection), iterations)

    if python:
        check_cobre(python, options.cache)
    elif options.try_selections:
        parser.error("--try-selections needs --cobre-python")
    else:
        print("Cobre is left out. --help says how to install it.")
    if options.try_selections:
        print_selections({name: cobre_runs(name, options.try_selections) for name in SELECTIONS})
        return

    sg.SDDP().train(brazil_env(), iterations=1)  # Compiles, so that no measured process does.
    print_header(
        *("Peer", "Its bound", "Its time", "Our time (range)", "Our iterations", "Ratio"),
        *("With start-up", "Its memory", "Our memory", "Our solves by HiGHS"),
    )
    for iterations in ([20] if options.quick else [150, 1000]) if python else []:
        print_race("Cobre", cobre_runs(options.selection, iterations), seeds)
    print_race("Plain loop", runs("Plain loop", plain, 20 if options.quick else 300), seeds)


if __name__ == "__main__":
    main()
