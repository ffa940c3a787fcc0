"""The network trainers against cut policies on held-out data, and stock PPO on `-v0` and `-v1`.

Budgets are CPU seconds on one thread. Each row is kept as it is measured, so a run that is stopped
goes on where it was.
"""

import json
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from cpu_clock import count_cpu_seconds
from measure import option_parser, print_header, print_row
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.evaluation.text import figure
from sddpgym.policies.rollout import play
from sddpgym.training.rl.run import private_torch

# The portfolio's generator has a planted signal: last week's returns hint at the market's regime.
DATA = {
    "inventory": {"data": "restaurant"},
    "hydrothermal": {"data": "brazil"},
    "wind-storage": {"data": "denmark"},
    "portfolio": {"paths": 1500},
}
REFERENCES = {
    "inventory": (sg.SDDP(), sg.ARSDDP(), sg.DDRSDDP(), sg.BaseStock()),
    "hydrothermal": (sg.SDDP(), sg.ARSDDP(), sg.DDRSDDP()),
    "wind-storage": (sg.ARSDDP(), sg.BidForecast()),
    "portfolio": (sg.SDDP(), sg.ARSDDP(), sg.EqualWeights()),
}
SECONDS = {"Pathwise": 40, "PPO": 100, "SAC": 100, "TD3": 100}
CUT_SECONDS, PPO_ON_WIND_SECONDS = 20, 600


def rounds(problem: str, version: str = "v0", folds: bool = True) -> list:
    """Pairs of a training environment and held-out paths: four folds on Brazil, else one split."""
    built_in = BUILT_IN[problem] if version == "v0" else BUILT_IN[problem].version_1
    env = gym.make(built_in.id, split="all", **DATA[problem]).unwrapped
    pairs = env.source.folds(4) if folds and problem == "hydrothermal" else [env.source.split()]
    return [(env.with_source(training), test.values) for training, test in pairs]


def held_out(problem: str, trainer, seconds: float, seed: int) -> dict:
    totals, steps = [], []
    for env, paths in rounds(problem):
        policy = trainer.train(env, seconds=seconds, seed=seed)
        totals += play(policy, env.dynamics, paths).totals.tolist()
        steps.append(policy.settings.get("steps", 0))
    return {"totals": totals, "rate": np.mean(steps) / seconds}


def stock_ppo(problem: str, version: str, steps: int, envs: int, seed: int) -> dict:
    """stable-baselines3's own settings. It sees no more of us than the environment."""
    ((env, paths),) = rounds(problem, version, folds=False)
    began = time.process_time()
    with private_torch():
        agent = PPO("MlpPolicy", VecNormalize(sg.SB3VecEnv(env, num_envs=envs)), seed=seed)
        before = play(agent, env.dynamics, paths).totals.mean()
        after = play(agent.learn(steps), env.dynamics, paths).totals.mean()
    return {"before": before, "after": after, "seconds": time.process_time() - began}


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("tables", nargs="*", default=["trainers", "stock"])
    parser.add_argument("--problems", nargs="+", choices=DATA, default=list(DATA))
    parser.add_argument("--agents", nargs="*", choices=SECONDS, default=list(SECONDS))
    parser.add_argument("--steps", type=int, default=300_000, help="of stock PPO")
    parser.add_argument("--envs", type=int, default=1, help="of stock PPO")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/rl"))
    options = parser.parse_args()
    count_cpu_seconds()
    warnings.simplefilter("ignore")
    share = 0.01 if options.quick else 1.0

    def kept(measure, problem: str, name: str, *arguments) -> dict:
        file = options.out / f"{problem} {name} {share:g} {options.seed}.json"
        if not file.exists():
            found = measure(problem, *arguments, options.seed)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(found), encoding="utf-8")
        return json.loads(file.read_text(encoding="utf-8"))

    if "trainers" in options.tables:
        print_header("Problem", "Trainer", "Seconds", "Mean, held out", "Steps a second")
        for problem in options.problems:
            for trainer in (*REFERENCES[problem], *(getattr(sg, k)() for k in options.agents)):
                seconds = SECONDS.get(trainer.name, CUT_SECONDS)
                if (problem, trainer.name) == ("wind-storage", "PPO"):
                    seconds = PPO_ON_WIND_SECONDS
                row = kept(held_out, problem, trainer.name, trainer, share * seconds)
                rate = f"{row['rate']:,.0f}" if row["rate"] else ""
                print_row(problem, trainer.name, seconds, figure(np.mean(row["totals"])), rate)
    if "stock" in options.tables:
        print_header("Problem", "Version", "Untrained", "Trained", "Seconds")
        for problem in options.problems:
            for version in ("v0", "v1"):
                size = int(share * options.steps), options.envs
                row = kept(stock_ppo, problem, f"{version} {size}", version, *size)
                means = figure(row["before"]), figure(row["after"])
                print_row(problem, version, *means, f"{row['seconds']:.0f}")


if __name__ == "__main__":
    main()
