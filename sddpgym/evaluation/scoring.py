"""Playing one policy on the held-out paths, and recording the result as plain data."""

import os
import textwrap
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.envs.dynamics import Dynamics
from sddpgym.evaluation.backtest import settled
from sddpgym.model import Floats
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.rollout import AgentView, Playable, Rollout, over_time, play
from sddpgym.training.parallel.workers import Failure, attempt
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
    repeats: bool = False
    """Whether it is a copy of the first seed's run, since the trainer ignores the seed."""
    curve: tuple[tuple[float, float], ...] = ()
    """Where it was asked for: seconds of training, and the mean total of the policy by then."""

    left_over: float | None = None
    """In a backtest: what the last cycle's total includes for the state that was left."""

    duals: dict[str, Floats] = field(default_factory=dict)
    """A cut policy's, by constraint, (paths, T, size)."""
    dual_names: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def records(self, *columns: str) -> bool:
        return self.history is not None and set(columns) <= set(self.history)


def score(
    name: str, policy: Playable, dynamics: Dynamics, paths: Floats, backtest: bool = False
) -> Run:
    decisions = policy._decisions if isinstance(policy, CutPolicy) else None
    if decisions:
        decisions.doubt = None  # Only what it meets on these paths counts.
    noting = policy._noting_duals() if isinstance(policy, CutPolicy) else None
    rollout, left_over = played(noting or policy, dynamics, paths, backtest)
    alone = rollout
    cautions = [f"{name} {decisions.doubt}"] if decisions and decisions.doubt else []
    if isinstance(policy, BasePolicy) and not backtest:
        # Our policies answer a whole batch at once, so one more episode times them like the others.
        with warnings.catch_warnings(action="ignore"):
            alone = play(policy, dynamics, paths[:1])
    history = getattr(policy, "history", None)
    if not (isinstance(history, pd.DataFrame) and "seconds" in history and len(history)):
        history = None
    if rollout.largest_action > SUSPECT_ACTION:
        cautions.append(
            f"{name} gave actions as large as {rollout.largest_action:.4g}, which count as 1 or "
            "-1. Actions are not in the problem's units: env.unwrapped.action_for gives the one "
            "for some values. A network may also be seeing observations that are not normalised."
        )
    if view := AgentView.of(policy):
        cautions += view.cautions(name)
    return Run(
        name,
        rollout,
        plain(settings_of(policy)),
        history,
        training_seconds=np.nan if history is None else float(history["seconds"].iloc[-1]),
        decision_seconds=float(np.median(alone.call_seconds)),
        cautions=tuple(cautions),
        left_over=left_over,
        **({} if noting is None else _duals_of(noting)),
    )


def _duals_of(policy: CutPolicy) -> dict[str, Any]:
    """It has decided all paths at once, stage by stage, or one path after another."""
    noted, horizon = policy._noted or [], policy.problem.horizon
    parts = [over_time(noted[first : first + horizon]) for first in range(0, len(noted), horizon)]
    layouts = [stage.duals for stage in policy.problem.stages]
    names = {name: each.entries_of(name) for each in layouts for name in each.sizes}
    duals = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {"duals": duals, "dual_names": names}


def played(
    policy: Playable, dynamics: Dynamics, paths: Floats, backtest: bool
) -> tuple[Rollout, float | None]:
    rollout = play(policy, dynamics, paths, unbroken=backtest)
    return settled(rollout, dynamics, paths) if backtest else (rollout, None)


def with_bounds(run: Run, policy: CutPolicy, retrain: Callable[..., Any] | None = None) -> Run:
    """`run` with the history and bounds of `retrain(policy)`, or else of `policy` itself.

    If computing them fails, the score stands.
    """

    def bounded() -> Run:
        traced = retrain(policy) if retrain else policy
        bounds = {k: getattr(traced.bounds, k) for k in ("lower", "upper", "gap", "certified")}
        if restriction := traced.bounds._restriction:
            bounds["holds_for"] = restriction
        return replace(run, history=traced.history, bounds=bounds)

    result = attempt(bounded)
    if isinstance(result, Failure):
        caution = f"The inner bound of {run.name} failed with {result.message}"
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


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: what is not finite is None, and other objects are text."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= 100):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__repr__ is object.__repr__:  # It would give an address, new in every run.
        value = type(value)
    return textwrap.shorten(getattr(value, "__qualname__", None) or repr(value), 1000)
