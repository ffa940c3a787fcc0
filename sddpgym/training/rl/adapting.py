"""Fitting what stands between a network and its environment, by playing the environment alone."""

import numpy as np

from sddpgym.budget import Clock
from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import Episodes
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, Ints
from sddpgym.policies.network import Adapter
from sddpgym.training.rl.paths import Paths
from sddpgym.uncertainty.roles import Roles

# A constant decision is tried at these actions, and at these multiples of its typical size.
LEVELS, MULTIPLES = np.array([0, -1, -0.8, -0.6, -0.4, -0.2, 0.2, 0.4, 0.6, 0.8, 1]), [0.25, 1, 4]
SWEEPS, PATHS = 2, 8
# The most of a run's time that the search may take.
TIME_SHARE = 0.2


def adapter_for(
    env: ProblemEnv,
    paths: Paths,
    rng: np.random.Generator,
    clock: Clock,
    searched: bool,
    noise: float,
) -> Adapter:
    """Unless the action's warp is `searched` for, it is the environment's own."""
    dynamics, levels, own = env.dynamics, _drifting(env), env.problem.knots
    if not searched:
        return Adapter(levels, own, own)
    sizes = np.array([each[dynamics.actions.columns] for each in dynamics.sizes.columns])
    neutral = _best_constant(dynamics, sizes, paths.draw(rng, PATHS), clock)
    stages = zip(dynamics.actions.squashings, neutral, sizes, strict=True)
    knots = [each.knots_around(at, size, noise) for each, at, size in stages]
    return Adapter(levels, np.array(knots), own)


def _drifting(env: ProblemEnv) -> tuple[Ints, ...]:
    """An observation's entries for each vector whose level wanders, with its lagged values.

    Later prices may stand far beyond all that training saw, where their ratios do not.
    """
    problem, paths = env.problem, env.source.observed
    vectors = () if paths is None else Roles.of(problem).drifting(paths.values)
    groups = (
        np.append(np.flatnonzero(np.isin(problem.lagged, own)), problem.states.size + own)
        for own in vectors
    )
    return tuple(1 + group for group in groups if len(group) > 1)


def _best_constant(dynamics: Dynamics, sizes: Floats, paths: Floats, clock: Clock) -> Floats:
    """The values (T, a) that cost least on `paths`, with one level for each declared vector."""
    actions = dynamics.actions
    plain = [each.unwarped for each in actions.squashings]
    levels = np.outer(LEVELS, np.ones(len(actions.names)))
    # The very edge of a range without end is no decision to try.
    candidates = np.concatenate(
        [
            np.stack(
                [
                    each.values(np.where(each.curve > 0, levels.clip(max=0.9), levels))
                    for each in plain
                ],
                1,
            ),
            np.multiply.outer(MULTIPLES, sizes),
        ]
    )
    named = dynamics.problem.stages[0].named.slices.values()
    vectors = [(at.start <= actions.columns) & (actions.columns < at.stop) for at in named]
    vectors = [own for own in vectors if (own & actions.plain).any()]
    best = candidates[0]
    for own in vectors * (SWEEPS if len(vectors) > 1 else 1):
        if clock.has_spent(TIME_SHARE):
            break
        trials = np.concatenate([best[None], np.where(own, candidates, best)])
        costs = _mean_costs(dynamics, trials, paths)
        best = trials[np.isclose(costs, costs.min(), rtol=1e-9, atol=0).argmax()]
    return np.asarray(best)


def _mean_costs(dynamics: Dynamics, trials: Floats, paths: Floats) -> Floats:
    episodes, rewards = Episodes(dynamics), []
    episodes.start(np.tile(paths, (len(trials), 1, 1)))
    for t in np.arange(episodes.length) % dynamics.problem.horizon:
        actions = dynamics.actions.squashings[t].actions(trials[:, t])
        rewards.append(episodes.step(actions.repeat(len(paths), axis=0)).rewards)
    return np.asarray(-np.sum(rewards, axis=0).reshape(len(trials), -1).mean(axis=1))
