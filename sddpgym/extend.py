"""The parts of the algorithm that you can write yourself, and the two values that they make."""

from sddpgym.risk import Risk
from sddpgym.sddp.contracts import (
    Cut,
    CutGenerator,
    ForwardPass,
    StoppingRule,
    Trial,
    UncertaintyModel,
)

__all__ = [
    "Cut",
    "CutGenerator",
    "ForwardPass",
    "Risk",
    "StoppingRule",
    "Trial",
    "UncertaintyModel",
]
