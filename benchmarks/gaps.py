"""The gap between the two bounds after 200 iterations on real data, and whether it is certified."""

import time

import gymnasium as gym
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN

CASES = {"brazil": "hydrothermal", "french10": "portfolio", "restaurant": "inventory"}


def statistical_gap(policy: sg.CutPolicy) -> str:
    """From the outer bound to each end of the statistical bound's interval."""
    if "radius" in policy.settings:
        return ""
    found, problem = policy.bounds.statistical(paths=2000), policy.problem
    outer = policy.bounds.upper if problem.maximizes else policy.bounds.lower
    ends = (
        problem.sign * (end - outer) / max(abs(end), abs(outer)) for end in (found.low, found.high)
    )
    return "{:.1%} to {:.1%}".format(*sorted(ends))


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--iterations", type=int, default=200)
    options = parser.parse_args()
    print_header(
        "Data", "Trainer", "Gap", "Certified", "Statistical gap", "Training", "The inner bound"
    )
    for data, problem in CASES.items():
        env = gym.make(BUILT_IN[problem].id, data=None if options.quick else data)
        for trainer in (sg.SDDP(), sg.DDSDDP(), sg.DDRSDDP(), *[sg.ARSDDP()] * (data == "brazil")):
            policy = trainer.train(env, iterations=2 if options.quick else options.iterations)
            began, bounds = time.perf_counter(), policy.bounds
            cells = f"{bounds.gap:.2%}", "yes" if bounds.certified else "no"
            times = policy.history["seconds"].iloc[-1], time.perf_counter() - began
            print_row(
                data,
                trainer.name,
                *cells,
                statistical_gap(policy),
                *(f"{each:.1f} s" for each in times),
            )


if __name__ == "__main__":
    main()
