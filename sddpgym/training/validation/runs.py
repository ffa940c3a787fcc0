"""Training any trainer, ours or a user's, under the same limits."""

import inspect
from collections.abc import Collection
from dataclasses import asdict, dataclass, is_dataclass, replace
from typing import Any

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model.arrays import number, whole_number
from sddpgym.model.unused import warn_unused
from sddpgym.training.budget import INTERRUPTED


@dataclass(frozen=True)
class Allowance:
    """What each training gets: one thread, and those of these limits that its trainer knows."""

    seconds: float | None = None
    iterations: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.seconds is not None:
            number(self.seconds, "seconds", positive=True)
        for name in ("iterations", "steps"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)

    def warn_unless_taken(self, trainers: Collection[Any]) -> None:
        """Warns of each limit that none of `trainers` knows."""
        idle = {k: v for k, v in vars(self).items() if not any(takes(t, k) for t in trainers)}
        warn_unused("no trainer here takes that limit", **idle)

    def train(self, trainer: Any, env: ProblemEnv, seed: int, progress: bool | None) -> Any:
        offered = {**asdict(self), "seed": seed, "threads": 1, "progress": progress}
        options = {k: v for k, v in offered.items() if v is not None and takes(trainer, k)}
        if is_ours(trainer) and is_dataclass(type(trainer)):
            # Making a trainer loads what it needs. On a worker, that would else cost its time.
            trainer = replace(trainer)
        policy = trainer.train(env, **options)
        if settings_of(policy).get("stopped_by") == INTERRUPTED:
            # A policy cut short would make the comparison unfair.
            raise KeyboardInterrupt
        return policy


def is_ours(trainer: Any) -> bool:
    return type(trainer).__module__.startswith("sddpgym.")


def takes(trainer: Any, option: str) -> bool:
    parameters = inspect.signature(trainer.train).parameters
    return option in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def settings_of(policy: Any) -> dict[str, Any]:
    """A policy's `settings`. A foreign policy may have none, or mean something else by the name."""
    settings = getattr(policy, "settings", None)
    return settings if isinstance(settings, dict) else {}


def check_trainer(trainer: Any, name: str) -> None:
    if isinstance(trainer, type):
        remedy = f"It is a class: make one, as in {trainer.__name__}()."
    elif hasattr(trainer, "predict"):
        remedy = "Trained policies, which have predict, go to sddpgym.evaluate."
    elif not hasattr(trainer, "train"):
        remedy = "It needs a train(env) that returns a policy. Policies go to sddpgym.evaluate."
    else:
        return
    raise ValueError(f"{name} is not a trainer such as sddpgym.SDDP(). {remedy}")
