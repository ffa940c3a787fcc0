"""What a named trainer is given, and the parts that it picks for the one loop."""

from dataclasses import dataclass, field
from typing import Any

from sddpgym.budget import Clock
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Problem
from sddpgym.risk import Risk
from sddpgym.uncertainty import Source
from sddpgym.uncertainty.continuous import Bracket, UniformBoxes
from sddpgym.uncertainty.lattice import Transitions
from sddpgym.value.steering import Steering


@dataclass(frozen=True)
class Job:
    """One call of `train`."""

    env: ProblemEnv
    source: Source
    """The environment's source, or the paths drawn from its simulator."""
    seed: int
    clock: Clock
    """Already running: whatever a trainer does to pick its parts counts against its time."""
    iterations: int | None = None
    """The run's limit on iterations, if it has one."""
    gap: float | None = None
    """The gap at which the run ends, if it has one."""


@dataclass(frozen=True)
class Parts:
    """A method, as the loop sees it."""

    transitions: Transitions
    risk: Risk | tuple[Risk, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    """What the policy's `settings` should say of the choices made."""
    trained: Problem | None = None
    """The stages to train on, where the method rewrites the user's. It may add states after
    theirs, and columns after all the stage's own."""
    acting: Problem | None = None
    """The stages that decide on real observations: the user's, with the states of `trained`."""
    steering: Steering | None = None
    """What turns a real state and observation into the inputs of `acting`."""
    bracket: Bracket | UniformBoxes | None = None
    """For a continuous law, what bounds it from above as `transitions` does from below."""
