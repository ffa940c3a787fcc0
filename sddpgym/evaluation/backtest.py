"""Settling the state that an unbroken run leaves, and the best such run in hindsight.

A policy that ends with empty lakes has spent what it was given. So its last cycle is charged with
what that state costs later, beyond what the initial state would. Every policy pays by the same
rule: the mean least cost in hindsight of some stretches of the test data, played from that state.
"""

import math
from dataclasses import replace

import numpy as np

from sddpgym.envs.dynamics import Dynamics
from sddpgym.evaluation.hindsight import Hindsight, best_plans
from sddpgym.model import Floats
from sddpgym.model.chain import Link, links_from
from sddpgym.policies.rollout import Rollout
from sddpgym.uncertainty import Trajectories

# There are so many stretches, each of whole cycles and at least so many stages. Where a stage has
# commitments, the state is mostly what falls due at once.
STRETCHES, STAGES, STAGES_WITH_COMMITMENTS = 6, 36, 3


def settled(rollout: Rollout, dynamics: Dynamics, paths: Floats) -> tuple[Rollout, float]:
    """The `rollout` of an unbroken run with the charge in its last cycle, and that charge."""
    problem = dynamics.problem
    left = np.concatenate([[], *(rollout.values[name][-1, -1] for name in problem.states.sizes)])
    after, before = _later_costs(dynamics, np.array([left, problem.initial]), paths)
    # Where foresight gains without limit, it does so from both.
    charge = problem.sign * (after - before) if np.isfinite(before) else 0.0
    totals = np.append(rollout.totals[:-1], rollout.totals[-1] + charge)
    return replace(rollout, totals=totals), float(charge)


def best_of_runs(dynamics: Dynamics, runs: list[Floats]) -> Hindsight:
    """The best of each run in hindsight, one after another."""
    best = [best_run(dynamics, paths) for paths in runs]
    bounded = np.concatenate([each.bounded for each in best])
    return replace(best[0], rollout=Rollout.join([each.rollout for each in best]), bounded=bounded)


def best_run(dynamics: Dynamics, paths: Floats) -> Hindsight:
    """The whole run as one program, in which the stretches follow its last stage side by side."""
    problem, stretches = dynamics.problem, _stretches(dynamics, paths)
    links = links_from(problem, 0, length := len(paths) * problem.horizon, 1.0)
    for stretch in stretches:
        for k in range(len(stretch)):
            parent = len(links) - 1 if k else length - 1
            links.append(Link(k % problem.horizon, parent, 1 / len(stretches)))
    path = np.vstack([*paths, *stretches])[None]
    plan = best_plans(dynamics, links, problem.initial[None], path)
    (before,) = _later_costs(dynamics, problem.initial[None], paths)
    total = plan.values[0] - before if np.isfinite(before) else -np.inf
    costs = plan.costs[0, :length].reshape(len(paths), -1).sum(axis=1)
    if plan.bounded[0] or not np.isfinite(total):
        costs[:] = total / len(paths)
    else:
        costs[-1] = total - costs[:-1].sum()
    rollout = Rollout(problem.sign * costs, plan.violations[0, :length].reshape(len(paths), -1))
    return Hindsight(rollout, plan.bounded.repeat(len(paths)), dynamics.sizes.objective_scale, True)


def _stretches(dynamics: Dynamics, paths: Floats) -> Floats:
    """Runs that begin evenly over the `paths`, (stretches, stages, p)."""
    problem = dynamics.problem
    stages = STAGES_WITH_COMMITMENTS if problem.committed.any() else STAGES
    first = np.unique(np.arange(STRETCHES) * len(paths) // STRETCHES)
    runs = Trajectories(paths).runs_from(first, math.ceil(stages / problem.horizon))
    return runs.reshape(len(runs), -1, paths.shape[2])


def _later_costs(dynamics: Dynamics, states: Floats, paths: Floats) -> Floats:
    """From each of `states`, the mean least cost of the stretches."""
    stretches = _stretches(dynamics, paths)
    links = links_from(dynamics.problem, 0, stretches.shape[1], 1.0)
    every = np.tile(stretches, (len(states), 1, 1))
    plans = best_plans(dynamics, links, states.repeat(len(stretches), axis=0), every)
    return np.asarray(plans.values.reshape(len(states), -1).mean(axis=1))
