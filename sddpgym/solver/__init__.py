"""Programs solved in batches: a checked, compiled kernel with HiGHS and Clarabel behind it."""

from sddpgym.solver.batch import Solutions, Starts
from sddpgym.solver.engines import Engine
from sddpgym.solver.kernel.tableau import INFEASIBLE, NONE, OPTIMAL, STOPPED, UNBOUNDED
from sddpgym.solver.loops import totals
from sddpgym.solver.pool import CutLink, Link, PointLink, Pools
from sddpgym.solver.solver import Solver, SolverError, Workers, warm_up
