"""One policy's turn on the held-out paths, and what is kept of it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.envs.dynamics import Dynamics
from sddpgym.evaluation.provenance import plain
from sddpgym.model import Floats
from sddpgym.policies.agents import AgentView
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.rollout import Playable, Rollout, play
from sddpgym.training.parallel.tasks import Failure, attempt
from sddpgym.training.validation.rounds import settings_of

HINDSIGHT = "hindsight"
# An unclipped network overshoots 1 a little. Past this, the units are more likely wrong.
SUSPECT_ACTION = 2.0


@dataclass(frozen=True)
class Run:
    """One policy in one round with one seed. It is plain data, and can leave a worker process."""

    name: str
    rollout: Rollout
    settings: dict[str, Any]
    history: pd.DataFrame | None
    training_seconds: float
    decision_seconds: float
    seed: int | None = None
    round: int = 0
    bounds: dict[str, Any] | None = None
    """Both final bounds, where they were asked for."""
    cautions: tuple[str, ...] = ()


def score(name: str, policy: Playable, dynamics: Dynamics, paths: Floats) -> Run:
    rollout = play(policy, dynamics, paths)
    # Our policies answer a whole batch at once, so one more episode times them like the others.
    alone = play(policy, dynamics, paths[:1]) if isinstance(policy, BasePolicy) else rollout
    history, settings = history_of(policy), settings_of(policy)
    trained = history["seconds"].iloc[-1] if history is not None else np.nan
    view = AgentView.of(policy)
    doubts = view.cautions(name) if view else []
    return Run(
        name,
        rollout,
        plain(settings),
        history,
        training_seconds=float(trained),
        decision_seconds=float(np.median(alone.call_seconds)),
        cautions=(*_wrong_units(name, rollout.largest_action), *doubts),
    )


def _wrong_units(name: str, largest_action: float) -> tuple[str, ...]:
    if largest_action <= SUSPECT_ACTION:
        return ()
    return (
        f"{name} gave actions as large as {largest_action:.4g}, which count as 1 or -1. Actions "
        "are not in the problem's units: between two bounds, give "
        "2 * (value - lower) / (upper - lower) - 1.",
    )


def history_of(policy: Any) -> pd.DataFrame | None:
    history = getattr(policy, "history", None)
    known = isinstance(history, pd.DataFrame) and "seconds" in history and len(history)
    return history if known else None


def with_bounds(run: Run, cut_policy: Callable[[], Any]) -> Run:
    """`run` with the history and both bounds of a cut policy. If that fails, the score stands."""

    def bounded() -> Run:
        policy = cut_policy()
        bounds = {
            key: getattr(policy.bounds, key) for key in ("lower", "upper", "gap", "certified")
        }
        return replace(run, history=policy.history, bounds=bounds)

    result = attempt(bounded)
    if isinstance(result, Failure):
        caution = f"The second bound of {run.name} failed with {result.message}"
        return replace(run, cautions=(*run.cautions, caution))
    return result


def survivors(runs: list[Run], failures: Mapping[str, Failure]) -> tuple[list[Run], dict[str, str]]:
    """The runs of the policies that never failed, and the error of each other one.

    A policy that failed once is left out altogether, since its lucky runs would flatter it.
    """
    runs = [run for run in runs if run.name not in failures]
    lines = [f"{name} failed with {failure.message}" for name, failure in failures.items()]
    if not runs:
        error = ValueError("\n".join(["No policy gave a result.", *lines]))
        error.add_note(next(iter(failures.values())).traceback)
        raise error
    for line in lines:
        warnings.warn(line, stacklevel=3)
    return runs, {name: failure.message for name, failure in failures.items()}


def check_names(entries: Any, what: str) -> None:
    if not isinstance(entries, Mapping) or not entries:
        raise ValueError(f"Give the {what} as a dictionary by name, such as {{'SDDP': ...}}.")
    for name in entries:
        if not isinstance(name, str) or name == HINDSIGHT:
            raise ValueError(
                f"{name!r} cannot name one of the {what}: use any text but {HINDSIGHT!r}."
            )
