"""A decision problem, and its stages as programs of plain arrays. CVXPY loads only to compile."""

from sddpgym.model.arrays import (
    Flags,
    Floats,
    Ints,
    as_finite,
    as_floats,
    frozen,
    number,
    sum_by,
    whole_number,
)
from sddpgym.model.compiled import CompiledStage
from sddpgym.model.errors import InfeasibleError, ModelError, UnboundedError, warn_unused
from sddpgym.model.layout import Layout
from sddpgym.model.problem import Problem
from sddpgym.model.program import ONE, Builder, Cone, Program, Terms
from sddpgym.model.sizes import Sizes
