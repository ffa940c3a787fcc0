"""Wall time on one thread and on several, and what robustness adds to an iteration.

Runs alternate, and each figure is the least of the repeats. It needs an idle machine.
"""

import time
from functools import partial

import gymnasium as gym
import numpy as np
from instance import brazil_env, network_env
from measure import option_parser, print_header, print_row

import sddpgym as sg

KERNEL = {"features": "standard"}


def timed(trainer, env, clock, **limits) -> tuple[float, sg.CutPolicy]:
    start = clock()
    policy = trainer.train(env, progress=False, **limits)
    return clock() - start, policy


def results(policy: sg.CutPolicy) -> list[np.ndarray]:
    """The bounds after each iteration, and every cut."""
    bounds = policy.history[["lower", "upper"]].to_numpy()
    return [bounds, *(pools.used for pools in policy._decisions.future.cuts)]


def print_speed_up(name: str, trainer, env, iterations: int, options) -> bool:
    """Returns whether all runs had the same results."""
    trainer.train(env, iterations=1, progress=False)
    seconds, found = {1: [], options.threads: []}, []
    for threads in list(seconds) * options.repeats:
        took, policy = timed(
            trainer, env, time.perf_counter, iterations=iterations, threads=threads
        )
        seconds[threads].append(took)
        found.append(results(policy))
    same = all(all(map(np.array_equal, found[0], other)) for other in found[1:])
    one, several = map(min, seconds.values())
    figures = f"{one:.2f} s", f"{several:.2f} s", f"{one / several:.2f}"
    print_row(name, trainer.name, trainer.passes, iterations, *figures, "yes" if same else "NO")
    return same


def print_robust_cost(name: str, env, iterations: int, repeats: int) -> None:
    seconds = {sg.DDSDDP(**KERNEL): [], sg.DDRSDDP(radius=0.3, **KERNEL): []}
    for trainer in seconds:
        trainer.train(env, iterations=1, progress=False)
    for trainer in list(seconds) * repeats:
        seconds[trainer].append(timed(trainer, env, time.process_time, iterations=iterations)[0])
    usual, robust = (1e3 * min(each) / iterations for each in seconds.values())
    print_row(name, iterations, f"{usual:.1f} ms", f"{robust:.1f} ms", f"{robust / usual:.2f}")


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, help="3 by default")
    options = parser.parse_args()
    if options.threads < 2:
        parser.error("--threads must be at least 2")
    options.repeats = options.repeats or (1 if options.quick else 3)
    paths, wind_iterations = (32, 1) if options.quick else (512, 3)
    years = gym.make("sddpgym/Hydrothermal-v0", data="brazil", split="all")
    wind = gym.make("sddpgym/WindStorage-v0")

    cases = [
        ("Brazil", trainer(passes=passes), env, paths // passes)
        for trainer, env in [(sg.SDDP, brazil_env()), (partial(sg.DDSDDP, **KERNEL), years)]
        for passes in (8, 32)
    ]
    network = network_env(40, horizon=3 if options.quick else 12, paths=20)
    cases += [("40 reservoirs", sg.SDDP(passes=k), network, paths // k) for k in (8, 32)]
    cases.append(("Wind storage", sg.DDSDDP(), wind, wind_iterations))
    print_header(
        *("Problem", "Trainer", "Passes", "Iterations", "1 thread", f"{options.threads} threads"),
        *("Speed-up", "Same bounds and cuts"),
    )
    same = [print_speed_up(*case, options) for case in cases]

    print_header("Problem", "Iterations", "DD-SDDP, CPU each", "DDR-SDDP, radius 0.3", "Ratio")
    print_robust_cost("Brazil", years, paths, options.repeats)
    for name in ("Inventory", "Portfolio"):
        print_robust_cost(name, gym.make(f"sddpgym/{name}-v0"), paths // 4, options.repeats)
    print_robust_cost("Wind storage", wind, wind_iterations, options.repeats)
    if not all(same):
        raise SystemExit("The results depend on the number of threads.")


if __name__ == "__main__":
    main()
