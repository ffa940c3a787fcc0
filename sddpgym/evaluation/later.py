"""Playing policies on a later export than the one that they were trained on."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from sddpgym.data.systems import folded
from sddpgym.envs.account import with_pinned
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.policies.base import BasePolicy

SIZES, CUT = ("typical_demand", "capacity"), ("start_day", "start_month", "keep")


def as_in_training(env: ProblemEnv, policies: Iterable[BasePolicy]) -> ProblemEnv:
    """`env` with the sizes, columns and calendar of the policies, where it only guessed its own.

    An environment whose paths were chosen since it was made keeps them, and takes only the sizes.
    """
    problem = env._origin().problem
    made = [each.made_with for each in policies if each.origin and each.origin.problem == problem]
    if env._account is None or problem is None or not any(made):
        return env
    trained = next(filter(None, made))
    trained["keep"] = trained["read"]["keep"]
    names = SIZES + CUT if env.source is env._own_source else SIZES
    changes = {k: trained[k] for k in names if k in trained and _is_open(env, k, trained[k])}
    products = changes.get("keep", env._pinned["keep"])
    if not _folded(changes.get("typical_demand", ())) <= _folded(products):
        del changes["typical_demand"]
    if not changes:
        return env
    arguments = {
        k: each for k, each in env._arguments.items() if k != "system" or problem == "hydrothermal"
    }
    with warnings.catch_warnings(action="ignore"):  # They were given when `env` was made.
        remade = type(env)(**with_pinned(arguments, changes))
    if changes.keys().isdisjoint(CUT):
        remade = remade.with_source(env.source)
    words = " and ".join("columns" if name == "keep" else name for name in changes)
    assert remade._account is not None
    remarks = [*remade._account.remarks, f"Took {words} as in the policy's training."]
    remade._account, remade.spec = replace(remade._account, remarks=remarks), env.spec
    return remade


def _is_open(env: ProblemEnv, name: str, wanted: Any) -> bool:
    """Whether the user left this argument to the data, which gave another value than `wanted`."""
    own = env._pinned.get(name)
    if name == "keep":
        # Columns that were only renamed or moved are matched where the policy is played.
        ours, theirs = _folded(wanted), _folded(own)
        return ours < theirs or bool(
            env._account and env._account.is_log and ours != theirs and ours & theirs
        )
    return own is not None and env._arguments.get(name) is None and own != wanted


def _folded(names: Iterable[str] | Mapping[str, Any] | None) -> set[str]:
    return set(map(folded, names or ()))


def out_of_step(name: str, policy: BasePolicy, env: ProblemEnv) -> str | None:
    """A caution, if stage 0 falls on another weekday or month than in the policy's training."""
    here = env._origin()
    start = here.calendar.start if here.calendar and here.problem != "portfolio" else None
    if start and policy.origin is None and "start_day" in env._pinned:
        return (
            None
            if env._arguments.get("start_day")
            else (
                f"{name} does not say on which weekday its stage 0 fell, and here that is {start}. "
                "Give start_day=, with the weekday of its training's first row in a path."
            )
        )
    trained = policy.origin.calendar.start if policy.origin and policy.origin.calendar else None
    if not (start and trained) or start == trained:
        return None
    return (
        f"{name} was trained with stage 0 on {trained}, and here it is on {start}, so its result "
        "is too poor. Cut the data alike, with start_day= or start_month=."
    )
