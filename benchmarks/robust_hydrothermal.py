"""Zhang and Sun's distributionally robust hydrothermal problem (2020, section 4.2), to a 5% gap.

Brazil over 24 months, with 5 inflows a month drawn from lognormal laws fitted to the record. The
paper gives neither its draws, its laws, its norm nor a discount, so the instances differ from
theirs and so do the bounds. Ours are undiscounted and use the Euclidean norm.
"""

import argparse
import time

import gymnasium as gym
import numpy as np

import sddpgym as sg
from sddpgym.papers import brazil
from sddpgym.papers.zhang_sun_2020 import RelativeWasserstein

STAGES, SAMPLES = 24, 5
# Table 2, by relative radius: the least and the greatest of the median seconds on 40 cores over
# its four regularisation factors, and the bounds in millions at the factor 1,000.
PUBLISHED = {
    0.0: (3635, 7918, 46.2, 48.6),
    0.02: (2643, 6333, 48.4, 50.9),
    0.04: (2977, 5475, 51.1, 53.8),
    0.06: (2001, 4717, 53.4, 56.2),
    0.08: (1890, 3338, 55.9, 58.8),
    0.1: (1260, 2677, 58.2, 61.2),
}


def instance(seed: int) -> gym.Env:
    rng = np.random.default_rng(seed)
    return brazil.system_on(brazil.independent_inflows(STAGES, SAMPLES, rng))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radii", type=float, nargs="+", default=list(PUBLISHED))
    parser.add_argument("--instances", type=int, default=5, help="the paper takes medians of 5")
    parser.add_argument("--search", help="the trainer's search option, such as gap")
    parser.add_argument("--gap", type=float, default=0.05)
    parser.add_argument("--seconds", type=float, default=600, help="the limit of one run")
    options = parser.parse_args()

    search = {"search": options.search} if options.search else {}
    envs = [instance(seed) for seed in range(options.instances)]
    sg.SDDP(risk=RelativeWasserstein(0.1), **search).train(envs[0], iterations=1)
    for share in options.radii:
        runs, closed = [], 0
        for env in envs:
            start = time.process_time()
            policy = sg.SDDP(risk=RelativeWasserstein(share), **search).train(
                env, gap=options.gap, seconds=options.seconds, threads=1
            )
            seconds, last = time.process_time() - start, policy.history.iloc[-1]
            runs.append((seconds, len(policy.history), last["lower"] / 1e6, last["upper"] / 1e6))
            closed += policy.settings["stopped_by"] == "gap" and policy.bounds.certified
        seconds, iterations, lower, upper = np.median(runs, axis=0)
        line = (
            f"radius {share:g}: {closed} of {len(envs)} reached a certified gap of "
            f"{options.gap:.0%}; medians {seconds:.1f} CPU s (slowest {max(runs)[0]:.1f}), "
            f"{iterations:,.0f} iterations, {lower:.1f} to {upper:.1f} million"
        )
        if share in PUBLISHED:
            line += "; paper {:,} to {:,} s on 40 cores, {} to {} million".format(*PUBLISHED[share])
        print(line, flush=True)


if __name__ == "__main__":
    main()
