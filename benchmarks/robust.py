"""The robust trainers with no option on real data: their time, and their held-out totals.

Each row is kept as it is measured, so a run that is stopped goes on where it was.
"""

import json
import time
import warnings
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.evaluation.text import figure
from sddpgym.policies.rollout import play
from sddpgym.sddp.ambiguity import MOST_POINTS
from sddpgym.training.robust import support

DATA = {
    "hydrothermal": "brazil",
    "portfolio": "french10",
    "inventory": "restaurant",
    "wind-storage": "denmark",
}
ROBUST = (sg.RobustDDP(), sg.WassersteinDDP(), sg.NestedDistanceDDP())
ON_FOLDS = {
    "SDDP": sg.SDDP(),
    "DDR-SDDP": sg.DDRSDDP(),
    **{each.name: each for each in ROBUST},
    "Wasserstein DDP, around the forecast": sg.WassersteinDDP(around="forecast"),
    "Nested-distance DDP, around the forecast": sg.NestedDistanceDDP(around="forecast"),
}
SEARCHED = {
    "hydrothermal": sg.WassersteinDDP(relative_radius=0.02),
    "portfolio": sg.NestedDistanceDDP(relative_radius=0.02),
    "inventory": sg.NestedDistanceDDP(relative_radius=0.07),
}


def env_of(problem: str, split: str):
    return gym.make(BUILT_IN[problem].id, data=DATA[problem], split=split).unwrapped


def timed(trainer, env, **limits):
    trainer.train(env.with_source(sg.Trajectories(env.source.values[:3])), iterations=1)
    began = time.process_time()
    policy = trainer.train(env, **limits)
    return policy, time.process_time() - began


def by_default(problem: str, trainer, limits: dict) -> list:
    """Wind storage plays every fourth test week, as on the results page."""
    policy, seconds = timed(trainer, env_of(problem, "train"), **limits)
    test, chosen = env_of(problem, "test"), policy.settings
    paths = test.source.values[:: 4 if problem == "wind-storage" else 1]
    size = chosen.get("relative_radius", chosen.get("deviation"))
    mean = figure(play(policy, test.dynamics, paths).totals.mean())
    return [f"{seconds:.0f}", len(policy.history), size, chosen.get("around", ""), mean]


def on_folds(trainer, iterations: int) -> list:
    env, totals = env_of("hydrothermal", "all"), []
    for training, test in env.source.folds(4):
        policy = trainer.train(env.with_source(training), iterations=iterations)
        totals.append(play(policy, env.dynamics, test.values).totals)
    return [figure(np.concatenate(totals).mean())]


def against_listing(problem: str, iterations: int) -> list:
    """The extreme points of a stage, the seconds and the cuts' bound, each way."""
    env, row = env_of(problem, "train"), []
    for few in (MOST_POINTS, support.FEW_POINTS):
        with mock.patch.object(support, "FEW_POINTS", few):
            policy, seconds = timed(SEARCHED[problem], env, iterations=iterations)
        bound = policy.bounds.upper if env.problem.maximizes else policy.bounds.lower
        row += [policy.settings["nodes"], f"{seconds:.1f}", figure(bound)]
    return row


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("tables", nargs="*", default=["defaults", "folds", "search"])
    parser.add_argument("--out", type=Path, default=Path("results/robust.json"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    quick, file = options.quick, options.out
    kept = json.loads(file.read_text(encoding="utf-8")) if file.exists() and not quick else {}

    def row(names: tuple, measure, *arguments) -> None:
        key = " ".join([measure.__name__, *names])
        kept[key] = kept.get(key) or measure(*arguments)
        if not quick:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(kept), encoding="utf-8")
        print_row(*names, *kept[key])

    if "defaults" in options.tables:
        print_header("Data", "Trainer", "Seconds", "Iterations", "Size", "Around", "Held out")
        for problem, data in DATA.items():
            for trainer in ROBUST:
                row(
                    (data, trainer.name),
                    by_default,
                    problem,
                    trainer,
                    {"iterations": 1} if quick else {},
                )
    if "folds" in options.tables:
        print_header("Trainer", "Mean cost on Brazil's four folds")
        for name, trainer in ON_FOLDS.items():
            row((name,), on_folds, trainer, 1 if quick else 250)
    if "search" in options.tables:
        print_header("Data", "Trainer", *(["Points", "Seconds", "Bound"] * 2))
        for problem, trainer in SEARCHED.items():
            row((DATA[problem], trainer.name), against_listing, problem, 1 if quick else 200)


if __name__ == "__main__":
    main()
