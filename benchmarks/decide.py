"""The time of one `decide` call on held-out observations, against its target, on one thread."""

import argparse
import time

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN

# Each problem's real data set, and its target in milliseconds.
CASES = {
    "hydrothermal": ("brazil", 1),
    "inventory": ("restaurant", 1),
    "portfolio": ("french10", 1),
}


def milliseconds(policy: sg.CutPolicy, paths: np.ndarray) -> np.ndarray:
    """Each call's CPU time, as a simulator would make them: by name, one after another."""
    problem, times = policy.problem, []
    for path in paths:
        state, memory = problem.states.unpack(problem.initial), None
        for t, values in enumerate(path):
            observed = problem.uncertain.unpack(values)
            start = time.process_time()
            decision = policy.decide(t, state, observed, memory)
            times.append(time.process_time() - start)
            state, memory = {name: decision.values[name] for name in state}, decision.memory
    return 1e3 * np.array(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=300, help="of each training")
    parser.add_argument("--real", action="store_true", help="use the real data sets")
    options = parser.parse_args()

    print("| Problem | Policy | Mean | Median | 99th percentile | Target for the mean |")
    print("|---" * 6 + "|")
    for name, (data, target) in CASES.items():
        train, test = (
            gym.make(BUILT_IN[name].id, data=data if options.real else None, split=split)
            for split in ("train", "test")
        )
        paths = test.unwrapped.source.values
        for trainer in (sg.SDDP(), sg.ARSDDP(), sg.DDSDDP(), sg.DDRSDDP()):
            policy = trainer.train(train, iterations=options.iterations, threads=1, progress=False)
            milliseconds(policy, paths[:1])  # Each stage's first call builds its program.
            times = milliseconds(policy, paths)
            figures = [times.mean(), *np.quantile(times, [0.5, 0.99])]
            verdict = f"{target} ms, {'met' if times.mean() < target else 'missed'}"
            cells = [name, trainer.name, *(f"{figure:.2f} ms" for figure in figures), verdict]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
