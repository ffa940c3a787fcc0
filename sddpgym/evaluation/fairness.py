"""Checks that a test is fair: its columns match those of training, and its paths are unseen."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sddpgym.envs.naming import Matching
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.evaluation.later import as_in_training, out_of_step
from sddpgym.model import Ints
from sddpgym.model.layout import shortened
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.fingerprints import Periods, fingerprints, identical, overlapping, periods_of
from sddpgym.training.validation.rounds import Schedule
from sddpgym.uncertainty import Trajectories


def matched(env: ProblemEnv, policies: Mapping[str, Any]) -> tuple[ProblemEnv, list[str]]:
    """`env` with its data's columns in the order that our policies were trained on, and cautions.

    A policy that was made for another environment is refused.
    """
    ours = {name: policy for name, policy in policies.items() if isinstance(policy, BasePolicy)}
    env = as_in_training(env, ours.values())
    matchings = [_matching(policy, env, repr(name)) for name, policy in ours.items()]
    order = next((each.data for each in matchings if each.data), None)
    cautions = [words for name, policy in ours.items() if (words := out_of_step(name, policy, env))]
    if order is not None and env.source.observed:
        env = env._with_columns_in(order)
        cautions.append(
            "The data's columns were put in the order of training: "
            f"{shortened(env._naming.columns or ())}. If the problem was rewritten for their new "
            "order, the result is wrong: train on that problem instead."
        )
    for name, policy in ours.items():
        matching = _matching(policy, env, repr(name))
        matching.check(repr(name))
        cautions += matching.cautions(name)
    return env, _warned(cautions)


def _matching(policy: BasePolicy, env: ProblemEnv, name: str) -> Matching:
    return policy._matching(env.dynamics, name, but_fixed=env.problem.cyclic)


def seen_by(name: str, policy: Any, env: ProblemEnv, schedule: Schedule) -> list[str]:
    """A caution, if `policy` remembers any of the held-out paths from its training."""
    if not isinstance(trained_on := getattr(policy, "trained_on", None), np.ndarray):
        return []
    paths, periods = _held_out(schedule), None
    if isinstance(policy, BasePolicy):
        paths, periods = _matching(policy, env, repr(name)).paths(paths), policy.trained_periods
    return _warned(_seen(name, trained_on, periods, paths))


def seen_in_training(env: ProblemEnv, schedule: Schedule) -> list[str]:
    """A caution, if the training paths in `env` overlap those of a separate test environment."""
    if (source := env.source.observed) is None:
        return []
    remembered = fingerprints(source.values), periods_of(source)
    return _warned(_seen("Each policy", *remembered, _held_out(schedule)))


def seen_across_rounds(schedule: Schedule) -> list[str]:
    """A caution, if training and test paths overlap because their times were not known."""
    seen = 0
    for training, paths in schedule.rounds:
        if (source := training.source.observed) and not source._from_series:
            seen += int(overlapping(periods_of(source), Trajectories(paths)).sum())
    caution = (
        f"Each policy was trained on periods of {seen} of these {len(schedule.paths)} "
        "trajectories, so its result is too good. Cut the series with Trajectories.from_series, "
        "whose splits leave out paths that overlap."
    )
    return _warned([caution] if seen else [])


def _held_out(schedule: Schedule) -> Trajectories:
    return Trajectories(schedule.paths) if schedule.source is None else schedule.source


def _seen(who: str, trained_on: Ints, periods: Periods | None, paths: Trajectories) -> list[str]:
    seen = identical(trained_on, periods, paths)
    if periods is not None:
        seen = seen | overlapping(periods, paths)
    if not seen.any():
        return []
    whole = np.isin(fingerprints(paths.values[seen]), trained_on).all()
    return [
        f"{who} was trained on {'' if whole else 'periods of '}{seen.sum()} of these {len(paths)} "
        "trajectories, so its result is too good. Test on paths that it has not seen, such as "
        "split='test' after training on split='train'."
    ]


def _warned(cautions: list[str]) -> list[str]:
    for caution in cautions:
        warnings.warn(caution, stacklevel=4)
    return cautions
