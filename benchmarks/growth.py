"""CPU time and peak memory as a problem grows tenfold, and on stages of thousands of variables.

The usual size is an invented hydrothermal network of 4 regions with 24 plants each, 12 stages, 50
paths and 100 iterations. Each run has a fresh process. "Added" is what training adds to the peak.
"""

import time

from instance import network_env
from measure import in_fresh_process, option_parser, peak_megabytes, print_header, print_row
from plain_loop import plain_run

import sddpgym as sg


def our_run(trainer_name: str, size: dict) -> dict:
    options = {"features": "standard"} if trainer_name == "DDSDDP" else {}
    trainer, shape = getattr(sg, trainer_name)(**options), dict(size)
    iterations = shape.pop("iterations")
    trainer.train(network_env(horizon=3, paths=5), iterations=1, progress=False)
    start = time.process_time()
    env = network_env(**shape)
    program = env.problem.stages[1].program
    built, before = time.process_time(), peak_megabytes()
    policy = trainer.train(env, iterations=iterations, progress=False)
    return {
        "seconds": time.process_time() - built,
        "building": built - start,
        "megabytes": peak_megabytes(),
        "added": peak_megabytes() - before,
        "bound": policy.bounds.lower,
        "solves": policy.settings["solves"],
        "by_highs": policy.settings["solves_by_highs"] / policy.settings["solves"],
        "stage": f"{program.rows} × {program.columns:,}",
    }


def print_tenfold(trainer_name: str, usual: dict) -> None:
    grown = {"usual": {}}
    for key, word in {"horizon": "stages", "paths": "paths", "iterations": "iterations"}.items():
        grown[f"{10 * usual[key]:,} {word}"] = {key: 10 * usual[key]}
    grown[f"{10 * usual['regions']} reservoirs"] = {"regions": 10 * usual["regions"]}
    runs = {}
    for name, change in grown.items():
        run = runs[name] = in_fresh_process(our_run, trainer_name, usual | change)
        print_row(
            getattr(sg, trainer_name).name,
            name,
            f"{run['building']:.1f} s",
            f"{run['seconds']:.2f} s",
            f"{run['seconds'] / runs['usual']['seconds']:.1f}",
            f"{1e6 * run['seconds'] / run['solves']:.1f} µs",
            f"{run['megabytes']:,.0f} MB",
            f"{run['added']:,.0f} MB",
        )


def print_large_stage(size: dict) -> None:
    ours = in_fresh_process(our_run, "SDDP", size)
    env = network_env(*(size[k] for k in ("regions", "plants", "horizon", "paths")))
    plain = in_fresh_process(plain_run, env, size["iterations"], 0)
    print_row(
        size["regions"],
        ours["stage"],
        size["iterations"],
        f"{ours['building']:.1f} s",
        f"{plain['seconds'][-1]:.2f} s",
        f"{ours['seconds']:.2f} s",
        f"{plain['seconds'][-1] / ours['seconds']:.2f}",
        f"{plain['bounds'][-1]:,.0f}",
        f"{ours['bound']:,.0f}",
        f"{plain['megabytes']:.0f} MB",
        f"{ours['megabytes']:.0f} MB",
        f"{ours['by_highs']:.1%}",
    )


def main() -> None:
    quick = option_parser(__doc__).parse_args().quick
    usual = {"regions": 4, "horizon": 12, "paths": 50, "iterations": 100}
    large = {"horizon": 6, "paths": 20, "iterations": 40}
    if quick:
        usual |= {"horizon": 3, "paths": 20, "iterations": 10}
        large |= {"horizon": 3, "iterations": 10}
    # Compiles, so that no measured process does.
    sg.DDSDDP().train(network_env(horizon=3, paths=5), iterations=1, progress=False)

    print_header(
        *("Trainer", "Size", "Building", "Training", "Times the usual", "A solve"),
        *("Peak memory", "Added"),
    )
    for trainer_name in ("SDDP",) if quick else ("SDDP", "DDSDDP"):
        print_tenfold(trainer_name, usual)
    print_header(
        *("Reservoirs", "Rows × variables", "Iterations", "Our building"),
        *("Plain loop", "Our training", "Ratio"),
        *("Its bound", "Our bound", "Its memory", "Our memory", "Our solves by HiGHS"),
    )
    for regions, plants in [(12, 240)] if quick else [(12, 240), (40, 70), (100, 24), (140, 16)]:
        print_large_stage(large | {"regions": regions, "plants": plants})


if __name__ == "__main__":
    main()
