"""How far the inner, the dual and the statistical bound lie from the outer one, and their CPU time.

The real data sets come first, and then a network of 40 reservoirs.
"""

import time
from collections.abc import Callable

import gymnasium as gym
from instance import network_env
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN

CASES = {"brazil": "hydrothermal", "french10": "portfolio", "restaurant": "inventory"}


def described(gap: float, certified: bool) -> str:
    return f"{gap:.2%}" + ("" if certified else ", not certified")


def inner_gap(policy: sg.CutPolicy) -> str:
    return described(policy.bounds.gap, policy.bounds.certified)


def dual_gap(policy: sg.CutPolicy, **limits: float) -> str:
    found = policy.bounds.dual(**limits)
    return described(found.gap, found.certified)


def statistical_gap(policy: sg.CutPolicy) -> str:
    """From the outer bound to each end of the statistical bound's interval."""
    found, problem = policy.bounds.statistical(paths=2000), policy.problem
    outer = policy.bounds.upper if problem.maximizes else policy.bounds.lower
    ends = (
        problem.sign * (end - outer) / max(abs(end), abs(outer)) for end in (found.low, found.high)
    )
    return "{:.1%} to {:.1%}".format(*sorted(ends))


def timed(measure: Callable[..., str], policy: sg.CutPolicy, **limits: float) -> str:
    began = time.process_time()
    return f"{measure(policy, **limits)} in {time.process_time() - began:.1f} s"


def print_bounds(name: str, env: gym.Env, trainer: sg.SDDP, iterations: int, duals: int) -> None:
    """One row. With no `duals` it has the inner bound alone."""
    began = time.process_time()
    policy = trainer.train(env, iterations=iterations)
    cells = [f"{time.process_time() - began:.1f} s", timed(inner_gap, policy)]
    if duals:
        cells += [timed(dual_gap, policy, iterations=duals), timed(statistical_gap, policy)]
    print_row(name, trainer.name, *cells)


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--iterations", type=int, default=200, help="of training")
    parser.add_argument("--duals", type=int, default=100, help="iterations of dual SDDP")
    parser.add_argument(
        "--data", nargs="+", choices=[*CASES, "network"], default=[*CASES, "network"]
    )
    options = parser.parse_args()
    iterations, duals = (2, 2) if options.quick else (options.iterations, options.duals)
    print_header("Data", "Trainer", "Training", "Inner", "Dual", "Statistical")
    for data in options.data:
        if data == "network":
            env = network_env(8 if options.quick else 40, paths=20)
            print_bounds(data, env, sg.SDDP(), iterations, duals)
            continue
        env = gym.make(BUILT_IN[CASES[data]].id, data=None if options.quick else data)
        print_bounds(data, env, sg.SDDP(), iterations, duals)
        for trainer in (sg.DDSDDP(), sg.DDRSDDP()):
            print_bounds(data, env, trainer, iterations, 0)
        if data == "brazil":
            print_bounds(data, env, sg.ARSDDP(), iterations, duals)


if __name__ == "__main__":
    main()
