"""The robust trainers' search for extreme points against the full list, on real data."""

import time
import warnings
from unittest import mock

import gymnasium as gym
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.evaluation.text import figure
from sddpgym.sddp.ambiguity import MOST_POINTS
from sddpgym.training.robust import support

CASES = [
    ("hydrothermal", "brazil", sg.WassersteinDDP(relative_radius=0.02)),
    ("portfolio", "french10", sg.NestedDistanceDDP(relative_radius=0.02)),
    ("inventory", "restaurant", sg.NestedDistanceDDP(relative_radius=0.07)),
]


def measured(trainer, env: sg.ProblemEnv, listed: int, iterations: int) -> list:
    """A stage's extreme points, the seconds and the cuts' bound, if up to `listed` are listed."""
    with mock.patch.object(support, "FEW_POINTS", listed):
        trainer.train(env.with_source(sg.Trajectories(env.source.values[:3])), iterations=1)
        began = time.process_time()
        policy = trainer.train(env, iterations=iterations)
    bound = policy.bounds.upper if env.problem.maximizes else policy.bounds.lower
    return [policy.settings["nodes"], f"{time.process_time() - began:.1f}", figure(bound)]


def main() -> None:
    iterations = 1 if option_parser(__doc__).parse_args().quick else 200
    warnings.simplefilter("ignore")
    print_header("Data", "Trainer", "All points", "Seconds", "Bound", "Found", "Seconds", "Bound")
    for problem, data, trainer in CASES:
        env = gym.make(BUILT_IN[problem].id, data=data).unwrapped
        ways = (measured(trainer, env, n, iterations) for n in (MOST_POINTS, support.FEW_POINTS))
        print_row(data, trainer.name, *(cell for way in ways for cell in way))


if __name__ == "__main__":
    main()
