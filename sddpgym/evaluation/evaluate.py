"""Playing trained policies against each other on the same trajectories."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from sddpgym.envs.problem_env import unwrap
from sddpgym.evaluation.fairness import matched, seen_by
from sddpgym.evaluation.hindsight import hindsight
from sddpgym.evaluation.provenance import provenance
from sddpgym.evaluation.report import Report
from sddpgym.evaluation.scoring import (
    Run,
    check_names,
    score,
    survivors,
    with_bounds,
)
from sddpgym.model.unused import warn_unused
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.rollout import Playable, check_playable
from sddpgym.training.parallel.tasks import Failure, attempt
from sddpgym.training.validation.rounds import EPISODES, warn_unless_drawn, whole


def evaluate(
    policies: Mapping[str, Playable],
    env: Any,
    *,
    seed: int = 0,
    episodes: int = EPISODES,
    bounds: bool = False,
) -> Report:
    """Plays each policy on every trajectory of `env`, and reports who did best.

    A policy that raises an error is listed in the report's `failures`, and the others go on.

    Args:
        policies: By name: our policies, any object with `predict`, or functions from an
            observation to an action.
        env: The held-out environment.
        seed: For drawing trajectories where the source is a law or a simulator.
        episodes: How many to draw.
        bounds: Whether to compute each cut policy's second bound for the report, which can take a
            few times as long as its training did.
    """
    env = unwrap(env)
    check_names(policies, "policies")
    for name, policy in policies.items():
        check_playable(policy, name)
    env, cautions = matched(env, policies)
    schedule = whole(env, seed, episodes)
    warn_unless_drawn(env, episodes=episodes, seed=seed or None)
    if bounds and not any(isinstance(policy, CutPolicy) for policy in policies.values()):
        warn_unused("it is for cut policies, and there is none", bounds=bounds)
    paths = schedule.paths

    def turn(name: str) -> Run:
        policy = policies[name]
        run = score(name, policy, env.dynamics, paths)
        wanted = bounds and isinstance(policy, CutPolicy)
        return with_bounds(run, lambda: policy) if wanted else run

    results = {name: attempt(partial(turn, name)) for name in policies}
    runs, failures = survivors(
        [result for result in results.values() if isinstance(result, Run)],
        {name: result for name, result in results.items() if isinstance(result, Failure)},
    )
    for name, policy in policies.items():
        cautions += seen_by(name, policy, env, schedule)
    record = provenance(
        env, paths, "evaluate", policies=policies, seed=seed, episodes=episodes, bounds=bounds
    )
    return Report(env, schedule, runs, hindsight(env.dynamics, paths), failures, cautions, record)
