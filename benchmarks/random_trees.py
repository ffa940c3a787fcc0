"""Random scenario trees against their extensive forms, in their own units and in random ones.

Results are kept as they come, so a run that is stopped goes on where it was. It prints a row for
each family, and then each fault with its seed.
"""

import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from measure import option_parser, print_header, print_row

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.random_trees.checks import check
from tests.random_trees.generator import FAMILIES, family_of


def attempt(seed: int) -> dict:
    began = time.process_time()
    try:
        runs = [vars(result) for result in check(seed)[1]]
    except Exception as error:
        runs = [{"faults": [f"error: {error!r:.200}"]}]
    found = {"seed": seed, "family": family_of(seed), "runs": runs}
    return json.loads(json.dumps(found, default=bool)) | {"seconds": time.process_time() - began}


def summarise(name: str, trees: list[dict]) -> None:
    runs = [run for tree in trees for run in tree["runs"]]
    feasible = [run for run in runs if run.get("feasible")]
    asked = [run for run in feasible if run["asked_to_close"]]
    print_row(
        name,
        len(trees),
        len(feasible),
        sum(run["certified"] for run in feasible),
        f"{sum(run['closed'] for run in asked)} of {len(asked)}",
        sum(bool(run["faults"]) for run in runs),
    )


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--trees", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/random-trees.jsonl"))
    options = parser.parse_args()
    seeds = range(
        options.first, options.first + (len(FAMILIES) if options.quick else options.trees)
    )
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("a+") as kept, ProcessPoolExecutor(options.jobs) as pool:
        kept.seek(0)
        done = {tree["seed"]: tree for tree in map(json.loads, kept)}
        for tree in pool.map(attempt, [seed for seed in seeds if seed not in done]):
            done[tree["seed"]] = tree
            print(json.dumps(tree), file=kept, flush=True)

    trees = [done[seed] for seed in seeds]
    print_header(
        "Family", "Trees", "Feasible runs", "Certified", "Closed when asked", "With a fault"
    )
    for family in FAMILIES:
        summarise(family, [tree for tree in trees if tree["family"] == family])
    summarise("all", trees)
    print(f"\n{sum(tree['seconds'] for tree in trees) / 60:.1f} CPU minutes")
    for tree in trees:
        for units, run in zip(("own", "random"), tree["runs"], strict=False):
            for fault in run["faults"][:2]:
                print(f"seed {tree['seed']} ({tree['family']}, {units} units): {fault}")


if __name__ == "__main__":
    main()
