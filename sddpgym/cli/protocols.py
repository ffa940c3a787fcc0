"""How the command line tests policies when the user names no way: with all the data there is."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sddpgym.cli.problems import Posed
    from sddpgym.envs.problem_env import ProblemEnv
    from sddpgym.uncertainty import Trajectories

# How many paths are played where they are free, and how many where each decision is slow.
FREE_PATHS, SLOW_PATHS = 2000, 200
# In separate paths. With fewer than the first, the earliest window would have too little to train
# on. From the second on, the last third alone is a fair test.
VERY_SHORT, LONG = 24, 240
FOLDS, WINDOWS = 4, 3


@dataclass(frozen=True)
class Protocol:
    arguments: dict[str, Any] = field(default_factory=dict)
    """For `compare` or `evaluate`."""
    reason: str | None = None
    """Why it was chosen, if the user did not choose it."""


def for_trainers(
    posed: Posed,
    *,
    seed: int,
    episodes: int | None,
    holdout: bool = False,
    folds: int | None = None,
    walk_forward: int | None = None,
) -> Protocol:
    """The protocol that the flags name, or else the one that suits the data."""
    named = {"folds": folds, "walk_forward": walk_forward}
    named = {name: count for name, count in named.items() if count is not None}
    if holdout and named:
        raise ValueError("Give only one of --holdout, --folds and --walk-forward.")
    drawn = {} if episodes is None else {"episodes": episodes}
    if named:
        return Protocol(named | drawn)
    if posed.test is not None:
        return Protocol({"test": posed.test, **drawn})
    if (observed := posed.env.source.observed) is None:
        return Protocol(drawn or {"episodes": _free_paths(posed.env)})
    if holdout:
        return Protocol(drawn)
    if posed.generate is not None:
        test, why = _fresh(posed, seed, episodes)
        return Protocol({"test": test}, why)
    arguments, reason = _for_history(observed)
    return Protocol(arguments | drawn, reason)


def for_policies(posed: Posed, *, seed: int, episodes: int | None, split: str | None) -> Protocol:
    """Where to play policies that are trained already, so that a history cannot be divided anew."""
    if split is None and posed.generate is not None:
        env, reason = _fresh(posed, seed, episodes)
        return Protocol({"env": env}, reason)
    env = posed.part(split or "test")
    if episodes is None and env.source.observed is None:
        episodes = _free_paths(env)
    drawn = {} if episodes is None else {"episodes": episodes}
    return Protocol({"env": env, "seed": seed, **drawn})


def _fresh(posed: Posed, seed: int, episodes: int | None) -> tuple[ProblemEnv, str]:
    assert posed.generate is not None
    reason = (
        "The data is generated, so the test is on fresh paths of the same generator. --episodes "
        "sets their number."
    )
    return posed.generate(_free_paths(posed.env) if episodes is None else episodes, seed), reason


def _for_history(paths: Trajectories) -> tuple[dict[str, int], str | None]:
    from sddpgym.training.validation.rounds import windows
    from sddpgym.uncertainty.sources import overlap_of

    separate = len(paths) / overlap_of(paths)
    if separate >= LONG:
        return {}, None
    very_short = separate < VERY_SHORT
    try:
        rounds = paths.folds(FOLDS) if very_short else windows(paths, WINDOWS)
    except ValueError:  # The paths are too few for it, or overlap too far.
        return {}, None
    how = (
        f"holds out each of {FOLDS} folds" if very_short else f"walks forward in {WINDOWS} windows"
    )
    reason = (
        f"The history is too short to test on its last third alone, so the test {how}, with a "
        "training for each. --holdout trains once."
    )
    return {"folds" if very_short else "walk_forward": len(rounds)}, reason


def _free_paths(env: ProblemEnv) -> int:
    problem = env.problem
    conic = any(stage.program.cones for stage in problem.stages)
    return SLOW_PATHS if conic or problem.has_integers or problem.needs_two_stages else FREE_PATHS
