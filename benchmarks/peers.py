"""A race against Cobre and a plain highspy loop, in CPU time on one thread.

The finishing line has two parts. Our bound must reach the peer's after its iterations. And our
policy must cost no more, on common fresh paths, than plain SDDP's does after as many. That is the
mean over some seeds of SDDP with an unsmoothed forward pass, on our solver. We use default options.

Each run has a process of its own. Our time is all of `train` up to the line, less the simulations,
and a peer's is its loop alone. "With start-up" adds imports and building the model to both.
Our figures are medians over seeds. The plain loop's memory and start-up include our own modelling.

Cobre is optional, and needs Python 3.12:

    python3.12 -m venv cobre && cobre/bin/pip install cobre-python==0.18.0
    python benchmarks/peers.py --cobre-python cobre/bin/python --cache peers.json
"""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean, median

import numpy as np
from cobre_case import SELECTIONS, run_cobre
from instance import RACES, brazil_outcomes, network_env, network_inflows, network_system
from measure import in_fresh_process, option_parser, print_header, print_row
from race import our_run, plain_cost, plain_peer

import sddpgym as sg
from sddpgym.data.hydro import brazil_system

THREE_STAGE_OPTIMUM = 767_743


def cobre(python: str, race: str, selection: str, iterations: int, seed: int) -> dict:
    return run_cobre(python, *RACES[race].for_cobre(), iterations, seed, selection)


def check_cobre(python: str, cache: Path | None) -> None:
    """Brazil over three stages has a published optimum, and on a short cascade our bounds meet."""
    inflows = network_inflows(4, 3, 20, cascades=True).swapaxes(0, 1)
    river = network_system(4, cascades=True), [inflows[0, :1], *inflows[1:]]
    ours = sg.SDDP().train(network_env(4, 24, 3, 20, cascades=True), gap=1e-8).bounds.lower
    for name, case, optimum in (
        ("Brazil", (brazil_system(), brazil_outcomes(3)), THREE_STAGE_OPTIMUM),
        ("a cascade", river, ours),
    ):
        run = partial(run_cobre, python, *case, selection="dynamic")
        bound = cached(cache, f"Cobre on {name} at 3 stages", run, 300, 0)["bounds"][-1]
        print(f"On {name} at 3 stages Cobre has {bound:,.1f}, and the optimum is {optimum:,.1f}.")
        if abs(bound - optimum) > 1:
            raise SystemExit("So Cobre is solving another problem. Its version should be 0.18.")


def cached(file: Path | None, name: str, run: Callable, iterations: int, seed: int):
    known = json.loads(file.read_text()) if file and file.exists() else {}
    key = f"{name}, {iterations} iterations, seed {seed}"
    if key not in known:
        known[key] = run(iterations, seed)
        if file:
            file.write_text(json.dumps(known))
    return known[key]


def print_race(race: str, peer: str, theirs: dict, cost: float, seeds: int, solver: str) -> None:
    bound, seconds = theirs["bounds"][-1], theirs["seconds"][-1]
    ours = [
        in_fresh_process(our_run, race, solver, bound, cost, seed, seconds) for seed in range(seeds)
    ]

    def middle(key: str) -> float:
        return median(run[key] for run in ours)

    times = [run["seconds"] for run in ours]
    print_row(
        race,
        f"{peer}, {len(theirs['bounds']):,} iterations",
        f"{bound:,.0f}",
        f"{cost:,.0f}",
        f"{seconds:.1f} s",
        f"{median(times):.2f} s ({min(times):.2f} to {max(times):.2f})",
        f"{middle('iterations'):,.0f}",
        f"{seconds / median(times):.1f}",
        f"{seconds / middle('to_bound'):.1f}",
        f"{(seconds + theirs['start_up']) / (median(times) + middle('start_up')):.1f}",
        f"{theirs['megabytes']:.0f} MB",
        f"{middle('megabytes'):.0f} MB",
        f"{sum(run['by_highs'] for run in ours) / sum(run['solves'] for run in ours):.4%}",
    )


def print_selections(runs: dict[str, dict]) -> None:
    """How soon each of Cobre's cut selections has the bound that half of them end with."""
    # Selections that lose no cut differ by rounding alone.
    target = (1 - 1e-6) * median(run["bounds"][-1] for run in runs.values())
    print_header("Cut selection", "Last bound", "CPU time", f"CPU time to {target:,.0f}")
    for name, run in runs.items():
        needed = [*run["seconds"], math.inf][np.searchsorted(run["bounds"], target)]
        reached = f"{needed:.1f} s" if needed < math.inf else "not reached"
        print_row(name, f"{run['bounds'][-1]:,.0f}", f"{run['seconds'][-1]:.1f} s", reached)


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("races", nargs="*", help=f"some of {', '.join(RACES)}; by default all")
    parser.add_argument("--cobre-python", help="an interpreter that has Cobre")
    parser.add_argument("--selection", choices=SELECTIONS, help="Cobre's, in place of its best")
    parser.add_argument("--try-selections", action="store_true", help="only compare those")
    parser.add_argument("--iterations", type=int, help="the peers': 150 on Brazil, and else 100")
    parser.add_argument("--cache", type=Path, help="a file that keeps the peers' runs")
    parser.add_argument("--seeds", type=int, help="how many of ours, and of plain SDDP (3)")
    parser.add_argument("--solver", choices=["auto", "highs"], default="auto", help="ours")
    parser.add_argument("--no-plain-loop", action="store_true")
    options = parser.parse_args()
    python, seeds = options.cobre_python, options.seeds or (1 if options.quick else 3)
    kept = partial(cached, options.cache)

    def by_cobre(race: str, selection: str, iterations: int) -> dict:
        run = partial(cobre, python, race, selection)
        return kept(f"{race}: Cobre ({selection})", run, iterations, 0)

    if python:
        check_cobre(python, options.cache)
    elif options.try_selections:
        parser.error("--try-selections needs --cobre-python")
    else:
        print("Cobre is left out. --help says how to install it.")
    if not options.try_selections:
        print_header(
            *("Problem", "Peer", "Its bound", "Plain SDDP's cost", "Its time", "Our time (range)"),
            *("Our iterations", "Ratio", "To the bound alone", "With start-up", "Its memory"),
            *("Our memory", "Our solves by HiGHS"),
        )
    for race in options.races or (["brazil"] if options.quick else RACES):
        iterations = options.iterations or (20 if options.quick else RACES[race].iterations)
        if options.try_selections:
            print_selections({name: by_cobre(race, name, iterations) for name in SELECTIONS})
            continue
        costs = partial(in_fresh_process, plain_cost, race)
        cost = mean(kept(f"{race}: cost", costs, iterations, 100 + k) for k in range(seeds))
        ours = cost, seeds, options.solver
        if python and RACES[race].for_cobre:
            selection = options.selection or RACES[race].selection
            print_race(race, "Cobre", by_cobre(race, selection, iterations), *ours)
        if not options.no_plain_loop:
            run = partial(in_fresh_process, plain_peer, race)
            print_race(race, "Plain loop", kept(f"{race}: plain", run, iterations, 0), *ours)


if __name__ == "__main__":
    main()
