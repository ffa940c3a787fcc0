import numba
import numpy as np
import pytest

from sddpgym.model.program import ONE, Builder
from sddpgym.solver import native
from sddpgym.solver.kernel import basis, check
from sddpgym.solver.kernel.bundle import Bundle
from sddpgym.solver.kernel.tableau import FAILED, OPTIONS
from sddpgym.solver.solver import Solver


def callable_from_python(function):
    return numba.njit(**OPTIONS)(lambda lp: function(lp))


is_optimal, is_infeasible, price = map(
    callable_from_python, (check.is_optimal, check.is_infeasible, basis.price)
)


def cover_demand(costs=(1.0, 2.0)):
    """Plants of size 4 meet a demand that is the input."""
    builder = Builder(1)
    plants, row = builder.columns(len(costs), 0.0, 4.0), builder.rows(1, equality=True)
    builder.add(row, plants, 1.0)
    builder.add(row, ONE, -1.0, 0)
    builder.charge(plants, costs)
    return Solver(builder.build(), np.ones(1))


@pytest.fixture
def solved():
    """The tableau at the optimum (4, 2)."""
    solver = cover_demand()
    solver.solve(np.array([[6.0]]))
    assert is_optimal(Bundle(solver.engines(0).kernel._tableau))
    return solver.engines(0).kernel._tableau


@pytest.mark.parametrize("plants", [(4, 2.001), (5, 1), (3, 3), (np.nan, 2)])
def test_a_wrong_solution_fails_the_check(solved, plants):
    solved.value[:2] = plants / solved.column_scale
    assert not is_optimal(Bundle(solved))


def test_a_wrong_inverse_fails_the_check(solved):
    solved.inverse.entries[:] *= 1.01
    price(Bundle(solved))
    assert not is_optimal(Bundle(solved))


@pytest.mark.parametrize(("dual", "passes"), [(2.0, True), (2.9, True), (3.1, False), (1.9, False)])
def test_a_price_beyond_the_next_plant_s_cost_fails_the_check(dual, passes):
    """Two plants meet a demand of 8, so any price from their cost to the third's will do."""
    solver = cover_demand([1.0, 2.0, 3.0])
    solver.solve(np.array([[8.0]]))
    lp, scaled = solver.engines(0).kernel._tableau, solver.task.scaled
    assert len(lp.orders.row) == 1
    lp.dual[0] = dual / scaled.rows[0] / scaled.objective
    lp.reduced[-1] = lp.cost[-1] - lp.dual[0]
    assert is_optimal(Bundle(lp)) == passes


def test_a_feasible_program_is_not_proved_infeasible(solved):
    assert not is_infeasible(Bundle(solved))


def test_highs_redoes_what_the_kernel_fails(monkeypatch):
    solver, solve = cover_demand(), native.KernelSolver.solve

    def fail_second(kernel, batch, starts):
        solve(kernel, batch, starts)
        batch.answers[1], batch.statuses[1] = -1.0, FAILED
        return 1

    monkeypatch.setattr(native.KernelSolver, "solve", fail_second)
    assert solver.solve(np.array([[3.0], [6.0]])).values == pytest.approx([3, 8])
    assert solver.handed_over == 1
