"""Playing policies against each other on the same trajectories, with or without training them."""

import collections
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sddpgym.budget import INTERRUPTED
from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.evaluation.backtest import best_of_runs
from sddpgym.evaluation.curves import with_curve
from sddpgym.evaluation.fairness import matched, seen_across_rounds, seen_by, seen_in_training
from sddpgym.evaluation.hindsight import Hindsight, hindsight
from sddpgym.evaluation.ranking import MARGIN, checked_margin
from sddpgym.evaluation.report import Report, described, provenance_of
from sddpgym.evaluation.scoring import Run, check_names, score, survivors, with_bounds
from sddpgym.evaluation.text import listed
from sddpgym.model import Floats, warn_unused, whole_number
from sddpgym.model.arrays import flag
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.rollout import Playable, check_playable
from sddpgym.solver import warm_up
from sddpgym.training.cut_trainer import CutTrainer
from sddpgym.training.parallel.cluster import address_of
from sddpgym.training.parallel.workers import Failure, Task, Workers, attempt
from sddpgym.training.snapshots import Snapshots
from sddpgym.training.validation.rounds import (
    EPISODES,
    Allowance,
    Schedule,
    apart,
    check_trainer,
    divided,
    ignores_seed,
    is_ours,
    takes,
    unbroken,
    warn_unless_drawn,
    whole,
)

# A trainer may finish the iteration that it is in. Beyond this the report calls it out.
OVERRUN_SHARE, OVERRUN_SECONDS = 0.2, 0.5
# No run reaches this gap early, so asking for it has both bounds recorded all the way.
TRACING_GAP = 1e-9


def evaluate(
    policies: Mapping[str, Playable],
    env: Any,
    *,
    seed: int = 0,
    episodes: int = EPISODES,
    bounds: bool = False,
    backtest: bool | None = None,
    margin: float = MARGIN,
) -> Report:
    """Plays each policy on every trajectory of `env`, and reports who did best.

    A policy that raises an error is listed in the report's `failures`, and the others go on.

    Args:
        policies: By name: our policies, any object with `predict`, or functions from an
            observation to an action.
        env: The held-out environment.
        seed: For drawing trajectories where the source is a distribution or a simulator.
        episodes: How many to draw.
        bounds: Whether to compute both bounds of each cut policy for the report, which can take a
            few times as long as its training did.
        backtest: Whether to play the paths as one unbroken run, with the state carried over. That
            is the default for a cyclic problem, and the only way to play one.
        margin: A policy within this share of the best one's mean is called as good.
    """
    env, margin = unwrap(env), checked_margin(margin)
    check_names(policies, "policies")
    for name, policy in policies.items():
        check_playable(policy, name)
    env, cautions = matched(env, policies)
    schedule, backtest = whole(env, seed, episodes), _is_backtest(env, backtest)
    schedule = unbroken(schedule) if backtest else schedule
    warn_unless_drawn(env, episodes=episodes, seed=seed or None)
    if bounds and not any(isinstance(policy, CutPolicy) for policy in policies.values()):
        warn_unused("it is for cut policies, and there is none", bounds=bounds)
    paths, runs, failed = schedule.paths, [], {}
    for name, policy in policies.items():
        result = attempt(partial(score, name, policy, env.dynamics, paths, backtest))
        if isinstance(result, Failure):
            failed[name] = result
        elif bounds and isinstance(policy, CutPolicy):
            runs.append(with_bounds(result, policy))
        else:
            runs.append(result)
    runs, failures = survivors(runs, failed)
    for name, policy in policies.items():
        cautions += seen_by(name, policy, env, schedule)
    record = provenance_of(
        env,
        paths,
        "evaluate",
        policies=policies,
        seed=seed,
        episodes=episodes,
        bounds=bounds,
        backtest=backtest,
        margin=margin,
    )
    best_possible = _best_possible(env, schedule, backtest)
    return Report(env, schedule, runs, best_possible, failures, cautions, record, margin)


def compare(
    trainers: Mapping[str, Any],
    env: Any,
    *,
    test: Any = None,
    folds: int | None = None,
    walk_forward: int | None = None,
    seconds: float | None = None,
    iterations: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    seeds: int = 1,
    jobs: int = 1,
    scheduler: Any = None,
    episodes: int = EPISODES,
    bounds: bool = False,
    curves: bool = False,
    backtest: bool | None = None,
    margin: float = MARGIN,
    progress: bool | None = None,
) -> Report:
    """Trains each trainer on part of the environment's paths, and plays it on the rest.

    A trainer that raises an error is listed in the report's `failures`, and the others go on.

    Args:
        trainers: By name.
        env: An environment with all the data, such as a built-in one with `split="all"`.
        test: An environment whose data is played on, after training on all of `env`.
        folds: Each of this many blocks of time is held out once. By default the last third is.
        walk_forward: In place of `folds`: this many windows, each trained only on its past.
        seconds: The time of each training, on one thread. By default each stops by its own rule.
        iterations: A limit for the cut trainers.
        steps: A limit for the RL trainers.
        seed: The first seed.
        seeds: How many seeds each trainer is run with, counting up from `seed`. One that has
            `ignores_seed = True` is trained once.
        jobs: How many trainings run at once, each in a process. With `seconds`, one a core at most.
        scheduler: In place of `jobs`: the address of a Dask scheduler, or a client of one.
        episodes: How many trajectories to draw where the source is a distribution or a simulator.
        bounds: Whether to trace both bounds of each cut trainer for the report. That repeats its
            first training outside the time limit, and takes several times as long.
        curves: Whether to play each policy also as it stood after a half, a quarter and so on of
            its training, for the report's `curves`. That adds up to six plays and no training.
        backtest: Whether to play the paths as one unbroken run, with the state carried over. That
            is the default for a cyclic problem, and the only way to play one.
        margin: A policy within this share of the best one's mean is called as good.
    """
    env, margin = unwrap(env), checked_margin(margin)
    check_names(trainers, "trainers")
    for name, trainer in trainers.items():
        check_trainer(trainer, repr(name))
    seed, seeds = whole_number(seed, "seed", least=0), whole_number(seeds, "seeds")
    allowance = Allowance(seconds, iterations, steps)
    workers = Workers(jobs, scheduler, timed=seconds is not None)
    if isinstance(test, int | float):
        raise ValueError(
            "test takes an environment. To choose its size, make one of each part of "
            f"env.unwrapped.source.split(test={test})."
        )
    if test is None:
        schedule = divided(env, folds, walk_forward, seed, episodes)
        schedule = replace(schedule, note=schedule.note + _part_left_out(env))
        cautions = seen_across_rounds(schedule)
    elif folds is None and walk_forward is None:
        test = unwrap(test)
        schedule, cautions = apart(env, test, seed, episodes)
        cautions += seen_in_training(env, schedule)
    else:
        raise ValueError("Folds and windows make tests of their own. Leave out test, or them.")
    warn_unless_drawn(env if test is None else test, episodes=episodes)
    allowance.warn_unless_taken(trainers.values())
    if bounds and all(is_ours(each) and not takes(each, "gap") for each in trainers.values()):
        warn_unused("it is for cut trainers, and there is none", bounds=bounds)
    backtest = _is_backtest(env, backtest)
    schedule = unbroken(schedule) if backtest else schedule
    best_possible = _best_possible(env, schedule, backtest)
    # Trainers alternate, so that a machine whose speed drifts treats them alike.
    turns = [
        _Turn(name, trainer, training, paths, k, each, allowance, traced, curves, backtest)
        for k, (training, paths) in enumerate(schedule.rounds)
        for each in range(seed, seed + seeds)
        for traced in [bounds and (k, each) == (0, seed)]
        for name, trainer in trainers.items()
    ]
    needed = [t for t in turns if t.seed == seed or not ignores_seed(t.trainer, t.env)]
    runs, failures = survivors(*_take_all(needed, workers, progress))
    runs = _for_every_turn(runs, turns, seed)
    record = provenance_of(
        env,
        schedule.paths,
        "compare",
        trainers=trainers,
        test=None if test is None else described(test),
        folds=folds,
        walk_forward=walk_forward,
        **asdict(allowance),
        seed=seed,
        seeds=seeds,
        jobs=workers.processes,
        scheduler=address_of(scheduler),
        episodes=episodes,
        bounds=bounds,
        curves=curves,
        backtest=backtest,
        margin=margin,
    )
    cautions = _overruns(runs, seconds) + cautions
    return Report(env, schedule, runs, best_possible, failures, cautions, record, margin)


def _is_backtest(env: ProblemEnv, given: bool | None) -> bool:
    if given is not None and not flag(given, "backtest") and env.problem.cyclic:
        raise ValueError(
            "A cyclic problem has no separate episodes to score, only a backtest. Leave backtest "
            "out, or make the environment without cyclic=True."
        )
    return bool(given or env.problem.cyclic)


def _best_possible(env: ProblemEnv, schedule: Schedule, backtest: bool) -> Hindsight:
    if not backtest:
        return hindsight(env.dynamics, schedule.paths)
    return best_of_runs(env.dynamics, [paths for _, paths in schedule.rounds])


@dataclass(frozen=True)
class _Turn:
    """One trainer in one round with one seed."""

    name: str
    trainer: Any
    env: ProblemEnv
    held_out: Floats
    round: int
    seed: int
    allowance: Allowance
    traced: bool
    curved: bool
    backtest: bool

    def take(self, progress: bool | None) -> Run:
        warm_up()
        began, snapshots = time.perf_counter(), Snapshots(self.allowance.seconds)
        watcher = snapshots if self.curved and isinstance(self.trainer, CutTrainer) else None
        # A warning belongs beside the result, and one raised on a worker would never be seen.
        with warnings.catch_warnings(record=True) as caught:
            policy = self.allowance.train(self.trainer, self.env, self.seed, progress, watcher)
        elapsed = time.perf_counter() - began
        check_playable(policy, "What train returned")
        run = score(self.name, policy, self.env.dynamics, self.held_out, self.backtest)
        # Our trainers' own clock leaves out imports and compilation. Another trainer may do
        # more, such as tuning, than the policy that it returns knows of.
        ours = is_ours(self.trainer)
        seconds = run.training_seconds if ours and np.isfinite(run.training_seconds) else elapsed
        said = dict.fromkeys(f"{self.name}: {' '.join(str(w.message).split())}" for w in caught)
        cautions = (*said, *run.cautions)
        run = replace(
            run, seed=self.seed, round=self.round, training_seconds=seconds, cautions=cautions
        )
        if self.curved:
            with warnings.catch_warnings(action="ignore"):  # They are of policies long replaced.
                earlier = snapshots.before(policy, seconds) if ours else []
                run = with_curve(run, earlier, self.env.dynamics, self.held_out)
        if self.traced and isinstance(policy, CutPolicy):
            return with_bounds(run, policy, partial(self._traced, progress=progress))
        return run

    def _traced(self, policy: CutPolicy, progress: bool | None) -> CutPolicy:
        """Repeats the training with both bounds, which would have slowed the scored run down."""
        if not (takes(self.trainer, "gap") and takes(self.trainer, "iterations")):
            return policy
        trainer = self.trainer
        if isinstance(trainer, CutTrainer):
            # Under another limit its tuning could end on another radius.
            trainer = trainer._as_tuned(policy.settings)
        again: CutPolicy = trainer.train(
            self.env,
            seed=self.seed,
            iterations=len(policy.history),
            gap=TRACING_GAP,
            progress=progress,
        )
        if again.settings.get("stopped_by") == INTERRUPTED:
            raise KeyboardInterrupt
        return again


def _take_all(
    turns: list[_Turn], workers: Workers, progress: bool | None
) -> tuple[list[Run], dict[str, Failure]]:
    """The runs, and each trainer's first failure, after which it gets no more turns."""
    # Workers would draw over each other's bars, so there one bar counts the runs.
    inner, outer = (progress, False) if workers.in_this_process else (False, progress)
    several = len({(turn.round, turn.seed) for turn in turns}) > 1
    runs, failures, begun = [], dict[str, Failure](), collections.deque[_Turn]()

    def tasks() -> Iterator[Task[Run]]:
        for turn in turns:
            if turn.name not in failures:
                begun.append(turn)
                yield partial(turn.take, inner)

    for result in workers.run(tasks(), len(turns), outer):
        turn = begun.popleft()
        if isinstance(result, Failure):
            where = f" (round {turn.round}, seed {turn.seed})" if several else ""
            failures.setdefault(turn.name, replace(result, message=result.message + where))
        else:
            runs.append(result)
    return runs, failures


def _for_every_turn(runs: list[Run], turns: list[_Turn], first_seed: int) -> list[Run]:
    """The runs of the trainers that finished, with the first seed's for the turns not taken."""
    taken = {(run.name, run.round, run.seed): run for run in runs}
    return [
        taken.get((turn.name, turn.round, turn.seed), replace(first, seed=turn.seed, repeats=True))
        for turn in turns
        if (first := taken.get((turn.name, turn.round, first_seed)))
    ]


def _part_left_out(env: ProblemEnv) -> str:
    """A remark, if a built-in environment was made with only one of its splits."""
    if env.spec is None or env.spec.namespace != "sddpgym":
        return ""
    split = env.spec.kwargs.get("split", "train")
    if split not in ("train", "test") or env.source.observed is None:
        return ""
    return f" These are of the split {split!r} alone: split='all' gives all the data."


def _overruns(runs: list[Run], seconds: float | None) -> list[str]:
    if seconds is None:
        return []
    quickest_first = sorted(runs, key=lambda run: run.training_seconds)
    longest = {run.name: run.training_seconds for run in quickest_first}
    late = [
        f"{name} took up to {taken:.1f} s"
        for name, taken in longest.items()
        if taken > seconds * (1 + OVERRUN_SHARE) + OVERRUN_SECONDS
    ]
    if not late:
        return []
    return [f"{listed(late, 'and')} where {seconds:g} s were allowed: the budgets were not equal."]
