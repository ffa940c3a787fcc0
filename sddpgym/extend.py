"""The parts of the algorithm that you can write yourself, and the values that they handle."""

from sddpgym.risk import Risk
from sddpgym.sddp.contracts import (
    Branches,
    Cut,
    CutGenerator,
    ForwardPass,
    Progress,
    StoppingRule,
    Subproblems,
    Trial,
    UncertaintyModel,
)

__all__ = [
    "Branches",
    "Cut",
    "CutGenerator",
    "ForwardPass",
    "Progress",
    "Risk",
    "StoppingRule",
    "Subproblems",
    "Trial",
    "UncertaintyModel",
]
