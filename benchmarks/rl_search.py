"""The search behind an RL trainer's tuned settings. It sees the training split alone.

From the general settings it tries one change at a time, and keeps each that does better on the
last quarter of the training paths. The winner is adopted only if, with fresh seeds, it still leads
the general settings by more than the standard error over those paths.

`resample` is not searched: trials this short end before an agent can memorise its paths.
"""

import argparse
import time

import gymnasium as gym
import numpy as np
from cpu_clock import count_cpu_seconds

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.policies.rollout import play
from sddpgym.training.rl.trainer import GENERAL

# Each entry is a list of rival changes. The next is tried only if the one before it did not help.
_REPLAY = [
    [{"envs": 8}, {"envs": 64}],
    [{"learning_rate": 7e-4}, {"learning_rate": 6e-3}],
    [{"lookahead": 3}],
    [{"tau": 0.2}],
]
CHANGES = {
    "PPO": [
        [{"envs": 32, "batch_size": 128}],
        [{"gae_lambda": 0.3}, {"gae_lambda": 0.95}],
        [{"learning_rate": 8e-3}, {"learning_rate": 1e-3}],
        [{"noise": 0.2}, {"noise": 0.7}],
        [{"epochs": 10}],
    ],
    "SAC": [*_REPLAY, [{"entropy": 0.002}]],
    "TD3": [*_REPLAY, [{"noise": 0.1}, {"noise": 0.4}]],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=BUILT_IN)
    parser.add_argument("trainer", choices=CHANGES)
    parser.add_argument("--seconds", type=float, default=5, help="CPU seconds for each trial")
    options = parser.parse_args()
    count_cpu_seconds()

    env = gym.make(BUILT_IN[options.problem].id, split="train").unwrapped
    learning, scoring = env.source.split(test=0.25)

    def costs(changes: dict, seed: int) -> np.ndarray:
        trainer = getattr(sg, options.trainer)(**GENERAL[options.trainer] | changes)
        policy = trainer.train(env.with_source(learning), seconds=options.seconds, seed=seed)
        totals = play(policy, env.dynamics, scoring.values).totals
        steps = policy.settings["steps"]
        print(f"  seed {seed}: {totals.mean():12.6g} after {steps:7,} steps  {changes}", flush=True)
        return env.problem.sign * totals

    best, least = {}, costs({}, 0).mean()
    for rivals in CHANGES[options.trainer]:
        for change in rivals:
            if (cost := costs(best | change, 0).mean()) < least:
                best, least = best | change, cost
                break

    verdict = "no change helped"
    if best:
        leads = np.mean([costs({}, seed) - costs(best, seed) for seed in (1, 2)], axis=0)
        lead, error = leads.mean(), leads.std(ddof=1) / np.sqrt(len(leads))
        verdict = f"{'adopt' if lead > error else 'reject'} {best}: lead {lead:.3g} ± {error:.2g}"
    print(f"{options.trainer} on {options.problem}: {verdict} ({time.process_time():.0f} CPU s)")


if __name__ == "__main__":
    main()
