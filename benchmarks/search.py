"""The rules for trial points, on the built-in problems with their default data.

The first table has the cuts' bound after equal CPU time, as its distance from the best bound that
any run had. The second has the CPU time to prove a gap, with the second bound's work counted.
Figures are medians over seeds, and a row's best is bold.
"""

import math
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from statistics import median

import gymnasium as gym
from cpu_clock import count_cpu_seconds
from measure import option_parser, print_header, print_row

import sddpgym as sg

PROBLEMS = {
    "hydrothermal": ("sddpgym/Hydrothermal-v0", {}),
    "demand": ("sddpgym/Inventory-v0", {"preset": "demand"}),
    "factor": ("sddpgym/Inventory-v0", {"preset": "factor"}),
    "portfolio": ("sddpgym/Portfolio-v0", {}),
}
RULES = {
    **{name: {"search": name} for name in ("sample", "quasi", "gap", "nonsequential", "explore")},
    "proximal=0.1": {"proximal": 0.1},
    "multicut": {"multicut": True},
}
# About what sampling proves in two seconds.
GAPS = {"hydrothermal": 0.25, "demand": 0.05, "factor": 0.1, "portfolio": 0.05}
# A run for a gap is given up after so many times the equal time.
PATIENCE = 8


@cache
def ready(problem: str, method: type) -> gym.Env:
    """The environment, after every rule has paid for its imports."""
    count_cpu_seconds()
    warnings.simplefilter("ignore")
    name, arguments = PROBLEMS[problem]
    env = gym.make(name, **arguments)
    for rule in RULES.values():
        method(**rule).train(env, iterations=1, progress=False)
    return env


def train(problem: str, method: type, rule: str, **limits) -> sg.CutPolicy:
    options = RULES[rule] | ({"features": "standard"} if method is sg.DDSDDP else {})
    return method(**options).train(ready(problem, method), progress=False, **limits)


def bound_after(seconds: float, problem: str, method: type, rule: str, seed: int) -> float:
    """The last bound within the time, signed so that higher is tighter."""
    policy = train(problem, method, rule, seed=seed, seconds=seconds)
    history = policy.history[policy.history["seconds"] <= seconds]
    bounds = -history["upper"] if policy.problem.maximizes else history["lower"]
    return max(bounds, default=-math.inf)


def seconds_to(gap: float, most: float, problem: str, method: type, rule: str, seed: int) -> float:
    policy = train(problem, method, rule, seed=seed, seconds=most, gap=gap)
    return (
        policy.history["seconds"].iloc[-1] if policy.settings["stopped_by"] == "gap" else math.inf
    )


def cells(values: list[float], form: str, missing: str) -> list[str]:
    """The least is bold, with any that look the same."""
    texts = [form.format(value) if value < math.inf else missing for value in values]
    best = form.format(min(values))
    return [f"**{text}**" if text == best else text for text in texts]


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--seconds", type=float, help="the equal CPU time, 0.5 by default")
    parser.add_argument("--gap", type=float)
    parser.add_argument("--seeds", type=int, help="3 by default")
    parser.add_argument("--gap-seeds", type=int, default=1, help="for the second table")
    parser.add_argument("--jobs", type=int, default=2, help="how many processes share the runs")
    options = parser.parse_args()
    seconds = options.seconds or (0.1 if options.quick else 0.5)
    seeds = range(options.seeds or (1 if options.quick else 3))
    problems = options.problems or (["portfolio"] if options.quick else PROBLEMS)
    rows = [(problem, method) for problem in problems for method in (sg.SDDP, sg.DDSDDP)]

    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:

        def by_rule(run, row: tuple, seeds: range) -> list[list[float]]:
            futures = [[pool.submit(run, *row, rule, seed) for seed in seeds] for rule in RULES]
            return [[future.result() for future in each] for each in futures]

        print_header("Problem", "Trainer", f"Best bound in {seconds:g} s", *RULES)
        for problem, method in rows:
            bounds = by_rule(partial(bound_after, seconds), (problem, method), seeds)
            best = max(map(max, bounds))
            short = [(best - median(each)) / abs(best) for each in bounds]
            own = -best if problem == "portfolio" else best
            print_row(problem, method.name, f"{own:,.7g}", *cells(short, "{:.3%}", "no bound"))

        most = PATIENCE * seconds
        print_header("Problem", "Trainer", "Gap", *RULES)
        for problem, method in rows:
            gap = options.gap or GAPS[problem]
            run = partial(seconds_to, gap, most)
            times = list(map(median, by_rule(run, (problem, method), range(options.gap_seeds))))
            print_row(
                problem, method.name, f"{gap:.2%}", *cells(times, "{:.2f} s", f"> {most:g} s")
            )


if __name__ == "__main__":
    main()
