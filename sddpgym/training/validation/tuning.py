"""Choosing a trainer's options by cross-validation inside the training data."""

import dataclasses
import inspect
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.model import Floats, number, whole_number
from sddpgym.policies.rollout import play
from sddpgym.training.parallel.workers import Failure, Workers
from sddpgym.training.validation.intervals import mean_interval, tail_mean
from sddpgym.training.validation.rounds import (
    EPISODES,
    VALIDATION,
    Allowance,
    check_trainer,
    divided,
    warn_unless_drawn,
)

FOLDS = 4
MOST_CANDIDATES = 10_000


@dataclass(frozen=True, repr=False)
class Tuning:
    """What `tune` found.

    Attributes:
        trainer: The trainer with the best options, ready to train on all the training data.
        best: Those options, by name.
        table: A row for each candidate: its options; its `score` in the problem's own sense; how
            far its mean is `behind` the best candidate's on the same paths, with a 95% interval
            from `low` to `high`; and its `error`, if it failed.
    """

    trainer: Any
    best: dict[str, Any]
    table: pd.DataFrame

    def __repr__(self) -> str:
        table = self.table if self.table["error"].any() else self.table.drop(columns="error")
        return f"Best: {_spelled(self.best)}\n{table.to_string(index=False)}"


def tune(
    trainer: Any,
    env: Any,
    grid: Mapping[str, Iterable[Any]],
    *,
    folds: int | None = None,
    walk_forward: int | None = None,
    tail: float | None = None,
    seconds: float | None = None,
    iterations: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: Any = None,
    episodes: int = EPISODES,
    progress: bool | None = None,
) -> Tuning:
    """Tries every combination in `grid`, each time playing on paths that were not trained on.

    Of equally good candidates the first wins. One that raises an error is passed over.

    Args:
        trainer: A trainer, whose other options stay as they are, or a function that makes one from
            the grid's options.
        env: The training environment. Never the test one.
        grid: The values to try, by option.
        folds: Each of this many blocks of time is held out once. By default 4.
        walk_forward: In place of `folds`: this many windows, each trained only on its past.
        tail: Scores by the mean of this worst share of the paths. By default by the mean of all.
        seconds: The time of each training, on one thread. By default each stops by its own rule.
        iterations: A limit for a cut trainer.
        steps: A limit for an RL trainer.
        seed: The seed of every training.
        jobs: How many trainings run at once, each in a process. With `seconds`, one a core at most.
        scheduler: In place of `jobs`: the address of a Dask scheduler, or a client of one.
        episodes: How many trajectories to draw where the source is a distribution or a simulator.
    """
    env = unwrap(env)
    candidates = _combinations(grid)
    trainers = [_with_options(trainer, options) for options in candidates]
    share = 1.0 if tail is None else number(tail, "tail", positive=True, most=1)
    seed, allowance = whole_number(seed, "seed", least=0), Allowance(seconds, iterations, steps)
    workers = Workers(jobs, scheduler, timed=seconds is not None)
    if folds is None and walk_forward is None and env.source.observed:
        folds = max(min(FOLDS, len(env.source.observed)), 2)
    schedule = divided(env, folds, walk_forward, seed, episodes, VALIDATION)
    warn_unless_drawn(env, episodes=episodes)
    allowance.warn_unless_taken(trainers)

    tasks = [
        partial(validate, each, training, paths, allowance, seed)
        for training, paths in schedule.rounds
        for each in trainers
    ]
    results = list(workers.run(tasks, len(tasks), progress))
    costs, errors = {}, {}
    for k, options in enumerate(candidates):
        own = results[k :: len(candidates)]
        if failed := [result for result in own if isinstance(result, Failure)]:
            errors[k] = failed[0].message
            warnings.warn(f"{_spelled(options)} failed with {errors[k]}", stacklevel=2)
        else:
            costs[k] = np.concatenate(cast(list[Floats], own))
    if not costs:
        raise ValueError(f"Every candidate failed. {_spelled(candidates[0])} did with {errors[0]}")

    scores = {k: tail_mean(each, share) for k, each in costs.items()}
    best = min(scores, key=scores.__getitem__)
    # The best is picked after the fact, so the intervals must hold for every pair.
    pairs, figures = max(math.comb(len(costs), 2), 1), {}
    for k, each in costs.items():
        behind = each - costs[best]
        low, high = mean_interval(behind[None], schedule.dependence, pairs)
        figures[k] = env.problem.sign * scores[k], behind.mean(), low, high
    scored = pd.DataFrame(figures, index=["score", "behind", "low", "high"]).T
    table = pd.concat([pd.DataFrame(candidates), scored], axis=1)
    table["error"] = [errors.get(k, "") for k in table.index]
    return Tuning(trainers[best], candidates[best], table)


def validate(
    trainer: Any, env: ProblemEnv, paths: Floats, allowance: Allowance, seed: int
) -> Floats:
    """The cost of each of the held-out `paths`, after training on `env`."""
    policy = allowance.train(trainer, env, seed, progress=False)
    return env.problem.sign * play(policy, env.dynamics, paths).totals


def _combinations(grid: Any) -> list[dict[str, Any]]:
    example = "such as {'radius': [0, 0.1, 0.3]}"
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"Give the grid as a dictionary of values by option, {example}.")
    choices, count = [], 1
    for name, values in grid.items():
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        choices.append(list(itertools.islice(values, MOST_CANDIDATES + 1)) if listed else [])
        count *= len(choices[-1])
        if not isinstance(name, str) or not count:
            raise ValueError(f"The grid has {name!r}: {values!r}. Give a list to try, {example}.")
        if count > MOST_CANDIDATES:
            raise ValueError(
                f"The grid has over {MOST_CANDIDATES:,} combinations. Try fewer values or options."
            )
    return [
        {k: v.item() if isinstance(v, np.generic) else v for k, v in zip(grid, row, strict=True)}
        for row in itertools.product(*choices)
    ]


def _with_options(trainer: Any, options: dict[str, Any]) -> Any:
    if callable(trainer):
        make, known = trainer, inspect.signature(trainer).parameters
    elif dataclasses.is_dataclass(trainer):
        make = partial(dataclasses.replace, trainer)
        known = inspect.signature(type(trainer)).parameters
    else:
        raise ValueError(
            f"tune cannot set the options of a {type(trainer).__name__}. Give a trainer such as "
            "sddpgym.DDRSDDP(), or a function that makes one from the grid's options."
        )
    unknown = [name for name in options if name not in known]
    if unknown and not any(each.kind is each.VAR_KEYWORD for each in known.values()):
        raise ValueError(
            f"The trainer has no option {unknown[0]!r}. It has: {', '.join(known) or 'none'}."
        )
    made = make(**options)
    check_trainer(made, f"What {_spelled(options)} gave")
    return made


def _spelled(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())
