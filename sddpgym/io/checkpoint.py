"""A run's state in a file of plain data, from which the run goes on as if it had never stopped."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.io import storage
from sddpgym.io.archive import FilePath, check_writable, read_archive
from sddpgym.io.records import Reader
from sddpgym.io.version_1 import KINDS
from sddpgym.sddp.algorithm import Run

# Saves are this many seconds apart, or more where they would take over this share of the time.
LEAST_INTERVAL, MOST_SHARE = 2.0, 0.05
# What an agent's run did where its file does not state the setting.
BEFORE_THEY_WERE_OPTIONS = {
    "action_map": False,
    "early_rewards": False,
    "twins": 1,
    "actor_rate": 1.0,
    "noise": 1.0,
}
# As (setting, in the file, in this run). Before features were chosen, the default was the standard
# ones, which a file left unstated, and on the command line's wind problem it was "pca".
SAME_RUN = (
    ("features", None, "'standard'"),
    ("features", None, "'auto'"),
    ("features", "'pca'", "'auto'"),
    *((name, None, value) for name, value in BEFORE_THEY_WERE_OPTIONS.items()),
)


class Checkpoint:
    """The file at `path`, for the run that `settings` and `env` describe. None keeps nothing.

    A place that cannot be written at the start is refused. A write that fails later only warns,
    because the run is worth more than its copy.

    Args:
        kind: Which trainers it is for.
        own: The user's own code, by its argument of `load`, where the state may refer to them.

    Attributes:
        state: What an earlier start of this run left there, if there was one.
    """

    def __init__(
        self,
        path: FilePath | None,
        env: ProblemEnv,
        settings: dict[str, Any],
        kind: str,
        **own: Any,
    ) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise ValueError(f"checkpoint must name a file, as a string or a Path, not {path!r}.")
        self._path, self._kind, self._due = path, f"{kind} checkpoint", -np.inf
        self.state: dict[str, Any] | None = None
        self._failing = False
        self._refusal: ValueError | None = None
        if path is None:
            return
        self._run = json.loads(json.dumps(_digests(env) | settings))
        if os.path.exists(Path(path).expanduser()):
            tree = read_archive(path, kind=self._kind)
            self._check_same_run(tree["run"])
            with storage.blaming(path, self._kind):
                self.state = Reader(KINDS, own).read(tree["state"])
        try:
            check_writable(path)
        except ValueError as error:
            if self.state is None:
                raise
            # A finished run writes nothing, so its file may lie in a read-only folder.
            self._refusal = error

    def take_up(self, restore: Callable[[dict[str, Any]], None]) -> None:
        """Hands the state to `restore`, and blames the file for what does not fit."""
        assert self._path is not None
        assert self.state is not None
        with storage.blaming(self._path, self._kind):
            restore(self.state)

    def save_if_due(self, state: Callable[[], dict[str, Any]]) -> None:
        """Saves a run that goes on. Of failures in a row, only the first warns."""
        if time.monotonic() >= self._due:
            cause = self._write(state)
            if cause and not self._failing:
                self._warn(cause, "Training goes on, and later saves will be tried.")
            self._failing = cause is not None

    def save(self, state: Callable[[], dict[str, Any]]) -> None:
        """Saves a run that has ended."""
        if cause := self._write(state):
            self._warn(cause, "Training has ended, so keep its policy with policy.save.")

    def _write(self, state: Callable[[], dict[str, Any]]) -> str | None:
        """Writes the file, or returns why it could not."""
        if self._path is None:
            return None
        if self._refusal is not None:
            raise self._refusal
        began, cause = time.monotonic(), None
        tree = {"run": self._run, "state": state()}
        try:
            storage.write(self._path, tree, kind=self._kind)
        except (OSError, ValueError, MemoryError) as error:
            root = error.__cause__ or error
            cause = getattr(root, "strerror", None) or str(root) or "Out of memory"
        ended = time.monotonic()
        self._due = ended + max(LEAST_INTERVAL, (ended - began) / MOST_SHARE)
        return cause

    def _warn(self, cause: str, outlook: str) -> None:
        warnings.warn(
            f"The checkpoint {self._path} could not be written: {cause.rstrip('.')}. An earlier "
            "save is left as it was. Check the folder, its permissions and its free space. "
            f"{outlook}",
            stacklevel=3,
        )

    def _check_same_run(self, saved: dict[str, Any]) -> None:
        for name in self._run | saved:
            there, here = saved.get(name), self._run.get(name)
            if there != here and (name, there, here) not in SAME_RUN:
                detail = "" if name in ("problem", "data") else f" ({there!r}, not {here!r})"
                raise ValueError(
                    f"{self._path} is the checkpoint of another run: it differs in {name}{detail}. "
                    "Repeat that run's call to resume it, or give this run another file."
                )


def earlier_settings(path: FilePath | None, kind: str) -> dict[str, Any] | None:
    """Those of the run whose checkpoint is at `path`, if there is one."""
    if not isinstance(path, str | os.PathLike) or not os.path.exists(Path(path).expanduser()):
        return None
    with storage.blaming(path, f"{kind} checkpoint"):
        return dict(read_archive(path, kind=f"{kind} checkpoint")["run"])


def run_state(run: Run, settings: dict[str, Any]) -> dict[str, Any]:
    """The state of a cut trainer's checkpoint, in version 1. Each part names its own keys."""
    history, rng = run.history, run.rng.bit_generator.state
    # The generator's 128-bit numbers are more than every reader of JSON keeps.
    rng = {**rng, "state": {name: str(n) for name, n in rng["state"].items()}}
    return {
        "cuts": run.subproblems.future,
        "settings": settings,
        "stages": run.subproblems.snapshot() | run.generator.snapshot(),
        "search": {"rng": rng} | run.forward.snapshot() | run.upper.snapshot(),
        "audit": run.audit.snapshot(),
        "history": np.array([history.lower, history.upper, history.seconds]),
        "bound": history.bound,
        "bound_iteration": history.bound_iteration,
    }


def restore_run(run: Run, state: dict[str, Any]) -> None:
    """Takes up `run_state` in a run that was assembled on its cuts."""
    history, rng = run.history, state["search"]["rng"]
    run.rng.bit_generator.state = {**rng, "state": {k: int(n) for k, n in rng["state"].items()}}
    run.subproblems.restore(state["stages"])
    run.generator.restore(state["stages"])
    run.forward.restore(state["search"])
    run.upper.restore(state["search"])
    if "audit" in state:
        run.audit.restore(state["audit"])
    history.lower, history.upper, history.seconds = state["history"].tolist()
    history.bound, history.bound_iteration = state["bound"], state["bound_iteration"]


def _digests(env: ProblemEnv) -> dict[str, str]:
    problem, source = env.problem, env.source
    # A derived penalty follows from the rest. It counts as it did in the first checkpoints.
    penalty = (
        problem.plain_penalty(np.inf) if problem.derives_penalty else problem.violation_penalty
    )
    numbers = [problem.initial, problem.settle, problem.discount, penalty]
    numbers += [problem.sign, problem.committed]
    numbers += [] if problem.knots is None else [problem.knots]
    numbers += [problem.horizon] * problem.cyclic
    for program in (stage.program for stage in problem.stages):
        numbers += [*vars(program.objective).values(), *vars(program.constraints).values()]
        numbers += [program.equality, program.lower, program.upper, program.pinned]
        numbers += [program.integer, *(part for c in program.cones for part in vars(c).values())]
    # Drawn paths tell apart two distributions on the same values, and two simulators.
    data = [*source.by_stage(), env.draw(np.random.default_rng(0), 100)]
    return {"problem": _digest(numbers), "data": _digest(data)}


def _digest(arrays: list[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()
