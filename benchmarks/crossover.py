"""CPU time a solve, by the kernel and by HiGHS, as a stage grows. It sets `KERNEL_ROWS`.

Rows are counted as that limit counts them: the stage's own, and one for each entry of the state.
The time is that of a whole SDDP run after its first iteration. A family ends once the kernel takes
twice as long as HiGHS.
"""

import math
from unittest.mock import patch

import cvxpy as cp
import gymnasium as gym
import numpy as np
from cpu_clock import count_cpu_seconds
from instance import network_env
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.solver import engines

HORIZON, PATHS = 5, 20


def network(regions: int) -> gym.Env:
    return network_env(regions, plants=10, horizon=HORIZON, paths=PATHS)


def inventory(products: int) -> gym.Env:
    shape = {"products": products, "horizon": HORIZON, "paths": PATHS, "split": "all"}
    return gym.make("sddpgym/Inventory-v0", total_express_limit=5.0 * products, **shape).unwrapped


def battery(hours: int) -> gym.Env:
    """The kernel's worst case: one store links all the hours, so the basis's inverse is dense."""
    rng = np.random.default_rng(0)
    prices = rng.uniform(1, 2, hours)

    def stage(s):
        stored, demand = s.state("stored", lower=0, upper=hours), s.uncertain("demand", 4)
        level = s.variable("level", hours, lower=0, upper=hours)
        bought = s.variable("bought", hours, lower=0, upper=3)
        before = cp.hstack([stored.start, level[:-1]])
        s.require(
            level == 0.9999 * before + bought - np.eye(4)[np.arange(hours) * 4 // hours] @ demand
        )
        s.require(stored.end == level[-1])
        s.minimize(prices @ bought)

    demands = sg.Independent(rng.uniform(0, 2, (HORIZON, PATHS, 4)))
    return sg.ProblemEnv(sg.Problem(stage, horizon=HORIZON), demands)


FAMILIES = {
    "reservoirs": (network, [4, 40, 140, 300, 500]),
    "products": (inventory, [3, 20, 70, 200, 350]),
    "hours": (battery, [24, 168, 336, 720, 1400]),
}


def microseconds(env: gym.Env, solver: str, iterations: int) -> tuple[float, float]:
    """The time a solve, and the share of them that HiGHS did."""
    with patch.object(engines, "KERNEL_ROWS", math.inf):
        policy = sg.SDDP(solver=solver).train(env, iterations=iterations, progress=False)
    seconds, solves = policy.history["seconds"], policy.settings["solves"]
    each = (seconds.iloc[-1] - seconds.iloc[0]) / (solves * (1 - 1 / iterations))
    return 1e6 * each, policy.settings["solves_by_highs"] / solves


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--iterations", type=int, help="10 by default")
    options = parser.parse_args()
    iterations = max(options.iterations or (4 if options.quick else 10), 2)
    count_cpu_seconds()

    print(f"KERNEL_ROWS is {engines.KERNEL_ROWS}.")
    print_header("Problem", "Rows", "Variables", "Kernel", "HiGHS", "Ratio", "Handed to HiGHS")
    for unit, (make, sizes) in FAMILIES.items():
        for size in sizes[:2] if options.quick else sizes:
            env = make(size)
            kernel, handed = microseconds(env, "auto", iterations)
            highs, _ = microseconds(env, "highs", iterations)
            program = env.problem.stages[1].program
            print_row(
                f"{size} {unit}",
                program.rows + env.problem.states.size,
                f"{program.columns:,}",
                f"{kernel:,.0f} µs",
                f"{highs:,.0f} µs",
                f"{highs / kernel:.2f}",
                f"{handed:.2%}",
            )
            if kernel > 2 * highs:
                break


if __name__ == "__main__":
    main()
