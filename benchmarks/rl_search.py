"""The search behind a network trainer's tuned settings, by Optuna, on the training split alone.

A trial learns on the earlier two thirds of the real data's training split, and is scored on the
later third. The first trial has the general settings. The best one is adopted only if it is still
ahead of those with fresh seeds. A search that is stopped goes on where it was.
"""

import argparse
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import optuna
from cpu_clock import count_cpu_seconds
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.storages.journal import JournalFileBackend, JournalStorage

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.policies.rollout import play
from sddpgym.training.rl.settings import GENERAL

# Nothing can be learnt from real returns, so the portfolio is tuned on its generator.
DATA = {"hydrothermal": "brazil", "inventory": "restaurant", "wind-storage": "denmark"}


def one_of(*choices):
    return CategoricalDistribution(choices)


def between(low, high):
    return FloatDistribution(low, high, log=True)


_AGENT = {"early_rewards": one_of(True, False), "noise": between(0.1, 0.8)}
_REPLAY = _AGENT | {
    "learning_rate": between(1e-3, 1e-2),
    "actor_rate": between(0.03, 0.5),
    "envs": one_of(16, 32, 64),
    "tau": between(0.02, 0.3),
    "lookahead": one_of(1, 3),
}
SPACES = {
    "PPO": _AGENT
    | {
        "learning_rate": between(1e-3, 1e-2),
        "gae_lambda": one_of(0.3, 0.6, 0.9, 1.0),
        "twins": one_of(4, 8, 16),
        "batch_size": one_of(256, 512, 1024),
        "epochs": one_of(3, 5, 8),
    },
    "SAC": _REPLAY | {"entropy": between(3e-4, 0.05)},
    "TD3": _REPLAY,
    "Pathwise": {
        "learning_rate": between(2e-3, 3e-2),
        "envs": one_of(16, 32, 64),
        "width": one_of(32, 64, 128),
    },
}


def as_options(parameters: dict) -> dict:
    options = {k: float(f"{v:.2g}") if isinstance(v, float) else v for k, v in parameters.items()}
    if width := options.pop("width", None):
        options["layers"] = (width,)
    return options


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=BUILT_IN)
    parser.add_argument("trainer", choices=SPACES)
    parser.add_argument("--seconds", type=float, default=20, help="CPU seconds for each trial")
    parser.add_argument("--trials", type=int, default=16)
    parser.add_argument("--seeds", type=int, default=1, help="fresh ones, to confirm the best")
    parser.add_argument("--out", type=Path, default=Path("results/rl_search.log"))
    options = parser.parse_args()
    count_cpu_seconds()
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.WARNING)

    data = DATA.get(options.problem)
    env = gym.make(BUILT_IN[options.problem].id, data=data, split="train").unwrapped
    learning, scoring = env.source.split()
    space, general = SPACES[options.trainer], GENERAL[options.trainer]
    first = {name: general.get(name, general["layers"][0]) for name in space}

    def cost(parameters: dict, seed: int) -> float:
        trainer = getattr(sg, options.trainer)(**general | as_options(parameters))
        policy = trainer.train(env.with_source(learning), seconds=options.seconds, seed=seed)
        mean = play(policy, env.dynamics, scoring.values).totals.mean()
        print(f"  seed {seed}: {mean:10.5g}  {as_options(parameters)}", flush=True)
        return float(env.problem.sign * mean)

    options.out.parent.mkdir(parents=True, exist_ok=True)
    study = optuna.create_study(
        study_name=f"{options.trainer} on {options.problem} for {options.seconds:g} s",
        storage=JournalStorage(JournalFileBackend(str(options.out))),
        load_if_exists=True,
    )
    study.enqueue_trial(first, skip_if_exists=True)
    while len(study.get_trials(states=[optuna.trial.TrialState.COMPLETE])) < options.trials:
        study.sampler = optuna.samplers.TPESampler(n_startup_trials=6, seed=len(study.trials))
        trial = study.ask(space)
        study.tell(trial, cost(trial.params, 0))

    best, seeds = study.best_params, range(1, 1 + options.seeds)
    lead = 0.0 if best == first else np.mean([cost(first, k) - cost(best, k) for k in seeds])
    verdict = f"adopt {as_options(best)}" if lead > 0 else "keep the general settings"
    print(f"{study.study_name}: {verdict}. The best trial's lead with fresh seeds is {lead:.3g}.")


if __name__ == "__main__":
    main()
