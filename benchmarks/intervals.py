"""How often a single mean's 95% interval holds the truth, on samples of a known distribution."""

import argparse
from functools import partial

import numpy as np
from scipy.signal import lfilter

from sddpgym.training.validation.intervals import Dependence, mean_interval

COUNTS = (28, 82)
WINDOW = 4


def normal(rng, count):
    return rng.normal(size=(1, count))


def lognormal(rng, count):
    return rng.lognormal(size=(1, count)) - np.exp(0.5)


def overlapping(rng, count):
    return np.convolve(rng.normal(size=count + WINDOW - 1), np.ones(WINDOW), "valid")[None]


def persistent(correlation, rng, count):
    return lfilter([1], [1, -correlation], rng.normal(size=50 + count))[None, 50:]


def seeded(seeds, luck, rng, count):
    both = 0.5 * rng.normal(size=(seeds, count))
    return normal(rng, count) + luck * rng.normal(size=(seeds, 1)) + both


CASES = {
    "Normal": normal,
    "Lognormal, σ = 1": lognormal,
    f"Windows of {WINDOW} periods, one period apart": overlapping,
    **{f"Correlation {r} from one to the next": partial(persistent, r) for r in (0.3, 0.6)},
    **{
        f"{seeds} seeds, whose luck is {luck:g} times the trajectories' spread": partial(
            seeded, seeds, luck
        )
        for seeds in (2, 5)
        for luck in (0.1, 3)
    },
}


def coverage(draw, count, trials):
    rng = np.random.default_rng(0)
    overlap = WINDOW * count / (count + WINDOW - 1) if draw is overlapping else 1.0
    intervals = (mean_interval(draw(rng, count), Dependence(overlap)) for _ in range(trials))
    return np.mean([low <= 0 <= high for low, high in intervals])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    trials = parser.parse_args().trials
    print("| Costs |", " | ".join(f"{count} trajectories" for count in COUNTS), "|\n|---|---|---|")
    for name, draw in CASES.items():
        print(f"| {name} |", " | ".join(f"{coverage(draw, n, trials):.0%}" for n in COUNTS), "|")
