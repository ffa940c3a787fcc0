import numpy as np
import pytest

from sddpgym.model.program import ONE, Builder
from sddpgym.solver import native
from sddpgym.solver.kernel import basis, check
from sddpgym.solver.kernel.tableau import FAILED
from sddpgym.solver.solver import Solver


def cover_demand():
    """Two plants of size 4, at costs 1 and 2, meet a demand that is the input."""
    builder = Builder(1)
    plants, row = builder.columns(2, 0.0, 4.0), builder.rows(1, equality=True)
    builder.add(row, plants, 1.0)
    builder.add(row, ONE, -1.0, 0)
    builder.charge(plants, [1.0, 2.0])
    return Solver(builder.build(), np.ones(1))


@pytest.fixture
def solved(monkeypatch):
    """The tableau at the optimum (4, 2), with the check running as plain Python."""
    solver = cover_demand()
    solver.solve(np.array([[6.0]]))
    for name in ("rounding", "signs_hold"):
        monkeypatch.setattr(check, name, getattr(check, name).py_func)
    monkeypatch.setattr(basis, "reduce_costs", basis.reduce_costs.py_func)
    assert check.is_optimal.py_func(solver.engines(0).kernel._tableau)
    return solver.engines(0).kernel._tableau


@pytest.mark.parametrize("plants", [(4, 2.001), (5, 1), (3, 3), (np.nan, 2)])
def test_a_wrong_solution_fails_the_check(solved, plants):
    solved.value[:2] = plants / solved.column_scale
    assert not check.is_optimal.py_func(solved)


def test_a_wrong_inverse_fails_the_check(solved):
    solved.inverse[:] *= 1.01
    basis.price.py_func(solved)
    assert not check.is_optimal.py_func(solved)


def test_a_feasible_program_is_not_proved_infeasible(solved):
    assert not check.is_infeasible.py_func(solved)


def test_highs_redoes_what_the_kernel_fails(monkeypatch):
    solver, solve = cover_demand(), native.KernelSolver.solve

    def fail_second(kernel, batch, starts):
        solve(kernel, batch, starts)
        batch.answers[1], batch.statuses[1] = -1.0, FAILED
        return 1

    monkeypatch.setattr(native.KernelSolver, "solve", fail_second)
    assert solver.solve(np.array([[3.0], [6.0]])).values == pytest.approx([3, 8])
    assert solver.handed_over == 1
