from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.model.program import ONE, Builder, with_one
from sddpgym.solver.engines import KERNEL_ROWS
from sddpgym.solver.highs import HighsModel
from sddpgym.solver.kernel.tableau import INFEASIBLE, OPTIMAL, UNBOUNDED
from sddpgym.solver.pool import CutLink, PointLink, Pools
from sddpgym.solver.solver import Solver, SolverError
from tests.solver.random_programs import INPUTS, random_program, reference

ENGINES = ["auto", "sparse", "highs"]
FAMILIES = {
    "plain": {"degenerate": False, "free": False},
    "degenerate": {"degenerate": True, "free": False},
    "free": {"degenerate": False, "free": True},
    "degenerate and free": {"degenerate": True, "free": True},
    "badly scaled": {"degenerate": False, "free": True, "spread": 5},
    "degenerate and badly scaled": {"degenerate": True, "free": True, "spread": 5},
    "often infeasible": {"degenerate": True, "free": True, "feasible": False},
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("engine", ["auto", "sparse"])
@pytest.mark.sweep
def test_kernel_agrees_with_highs_on_random_programs(family, engine):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    seen, needlessly_handed_over = Counter(), 0
    for _ in range(200):
        plain, rescaled = random_program(rng, **FAMILIES[family])
        inputs = np.vstack([np.zeros(INPUTS), rng.integers(-2, 3, (4, INPUTS)) / 2])
        solver = Solver(rescaled, np.ones(INPUTS), engine=engine)
        found = solver.solve(inputs)
        statuses, values = zip(*(reference(plain, row) for row in inputs), strict=True)
        assert found.statuses.tolist() == list(statuses)
        np.testing.assert_allclose(found.values, values, rtol=1e-7, atol=1e-7)
        seen.update(statuses)
        needlessly_handed_over += max(solver.handed_over - statuses.count(UNBOUNDED), 0)
    # The kernel itself must have answered, or this would compare HiGHS with HiGHS.
    assert needlessly_handed_over < 0.05 * seen.total()
    assert min(seen[OPTIMAL], seen[INFEASIBLE]) > 50
    assert seen[UNBOUNDED] > 50 or not FAMILIES[family]["free"]


def with_pool(rng, kind):
    """A program tied to a pool, and the same program with each pool written out in full."""
    program, _ = random_program(rng, degenerate=rng.random() < 0.5, free=rng.random() < 0.5)
    size = min(program.columns, rng.integers(1, 7))
    state = np.arange(size)
    pools = Pools(2, size)
    for _ in range(rng.integers(1, 200)):
        slopes = rng.normal(size=(2, size))
        pools.append(np.column_stack([-(slopes**2).sum(axis=1) / 4, slopes]))

    def build(planes):
        builder = Builder(INPUTS)
        builder.include(program)
        if kind == "cuts":
            future = builder.columns(1)
            builder.charge(future, 0.9)
            rows = builder.rows(planes.shape[1], equality=False)
            builder.add(rows, np.append(ONE, state)[:, None], planes)
            builder.add(rows, future, -1.0)
            return builder.build(), CutLink(state[None], future)
        rows = builder.rows(size + 1, equality=True)
        builder.add(rows, np.append(state, ONE), -1.0)
        for side in (1.0, -1.0):
            slack = builder.columns(size, 0.0)
            builder.add(rows[:-1], slack, side)
            builder.charge(slack, 5.0)
        weights = builder.columns(planes.shape[1], 0.0)
        builder.add(rows, weights[:, None], with_one(planes[1:].T))
        builder.charge(weights, -planes[0])
        return builder.build(), PointLink(rows[None, :-1], rows[-1:])

    return *build(np.empty((1 + size, 0))), pools, [build(planes)[0] for planes in pools.used]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["cuts", "points"])
@pytest.mark.sweep
def test_a_scanned_pool_equals_the_pool_written_out(kind, engine):
    rng = np.random.default_rng(1)
    optimal = by_highs = 0
    for _ in range(80):
        program, link, pools, written_out = with_pool(rng, kind)
        solver = Solver(program, np.ones(INPUTS), link=link, engine=engine, starts=2)
        inputs = rng.uniform(-0.3, 0.3, (6, INPUTS))
        pool_of = np.array([0, 0, 1, 1, 0, 1])
        found = solver.solve(inputs, pools, pool_of, np.array([-1, -1, -1, 0, 1, 0]))
        statuses, values = zip(
            *(reference(written_out[pool], row) for pool, row in zip(pool_of, inputs, strict=True)),
            strict=True,
        )
        assert found.statuses.tolist() == list(statuses)
        np.testing.assert_allclose(found.values, values, rtol=1e-7, atol=1e-7)
        optimal += statuses.count(OPTIMAL)
        by_highs += solver.handed_over if found.all_optimal else 0
    assert optimal > 200
    assert by_highs < 0.02 * optimal or engine == "highs"


@pytest.mark.floors
def test_infeasibility_is_judged_against_every_point_of_a_pool():
    builder = Builder(1)
    rows = builder.rows(2, equality=True)
    builder.add(rows, ONE, -1.0, [0, ONE])
    pools = Pools.holding(np.array([[[0.0, 0.0, 0.0, 0.0], [9.0, -2.0, 1.0, 2.0]]]))
    solver = Solver(builder.build(), np.ones(1), link=PointLink(rows[None, :1], rows[1:]))
    statuses = [solver.solve(np.array([[at]]), pools).statuses[0] for at in (8.0, 10.0, -1.0, -3.0)]
    assert statuses == [OPTIMAL, INFEASIBLE, OPTIMAL, INFEASIBLE]


def test_the_kernel_itself_meets_a_demand_below_its_usual_tolerance():
    builder = Builder(1)
    order, row = builder.columns(1, 0.0), builder.rows(1, equality=False)
    builder.add(row, order, -1.0)
    builder.add(row, ONE, 1.0, 0)
    builder.charge(order, 1.0)
    solver = Solver(builder.build(), np.ones(1))
    found = solver.solve(np.array([[3e-10]]))
    assert (found.values[0], solver.handed_over) == (pytest.approx(3e-10, abs=1e-15), 0)


def test_the_kernel_proves_an_infeasibility_that_no_point_bears_on():
    builder = Builder(0)
    rows = builder.rows(2, equality=True)
    builder.add(rows[1], ONE, -1.0)
    builder.absolute(rows[:1])
    builder.add(builder.rows(1, equality=True), [*builder.columns(1, 0.0, 1.0), ONE], [1.0, -2.0])
    solver = Solver(builder.build(), np.empty(0), link=PointLink(rows[None, :1], rows[1:]))
    found = solver.solve(np.empty((1, 0)), Pools.holding(np.array([[[0.0, 0.0], [9.0, -2.0]]])))
    assert (found.statuses[0], solver.handed_over) == (INFEASIBLE, 0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.floors
@pytest.mark.sweep
def test_gradients_match_finite_differences(engine):
    rng = np.random.default_rng(2)
    compared = 0
    for _ in range(60):
        plain, rescaled = random_program(rng, degenerate=False, free=False, spread=2)
        point = rng.uniform(-0.1, 0.1, INPUTS)
        found = Solver(rescaled, np.ones(INPUTS), engine=engine).solve(point[None])
        if found.all_optimal:
            steps = 1e-6 * np.eye(INPUTS)
            rises = [reference(plain, point + s)[1] - reference(plain, point - s)[1] for s in steps]
            np.testing.assert_allclose(found.gradients[0], np.array(rises) / 2e-6, 1e-3, 1e-5)
            compared += 1
    assert compared > 30


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.floors
def test_a_later_objective_never_outweighs_an_earlier_one(engine):
    builder = Builder(0)
    x, y, z = builder.columns(3, 0.0, 10.0)
    row = builder.rows(1, equality=False)
    builder.add(row, [x, y, z, ONE], [1.0, 1.0, 1.0, -12.0])
    builder.charge([x, y], -1e-6, level=0)
    builder.charge([y, z], [1.0, -1e9], level=1)
    found = Solver(builder.build(2), np.empty(0), engine=engine).solve(np.empty((1, 0)))
    np.testing.assert_allclose(found.columns, [[10, 2, 0]], atol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_solve_that_remembers_nothing_ignores_its_neighbours(engine):
    rng = np.random.default_rng(3)
    for _ in range(30):
        program, _ = random_program(rng, degenerate=True, free=False)
        solver = Solver(program, np.ones(INPUTS), engine=engine, starts=1)
        inputs, first = rng.integers(-1, 2, (8, INPUTS)) / 2, np.zeros(8, dtype=np.int64)
        forwards = solver.solve(inputs, start_of=first, remember=False)
        backwards = solver.solve(inputs[::-1].copy(), start_of=first, remember=False)
        np.testing.assert_array_equal(forwards.columns, backwards.columns[::-1])


def test_highs_gives_up_at_its_pivot_limit_and_what_it_has_then_is_no_answer(monkeypatch):
    """The objective is the sum of the rows, which can all be tight. Presolve does not see that."""
    matrix = np.array([[4.0, 1.0, 2.0], [1.0, 4.0, 2.0], [2.0, 2.0, 3.0]])
    builder = Builder(1)
    columns, rows = builder.columns(3, 0.0), builder.rows(3, equality=False)
    builder.add(rows[:, None], columns, matrix)
    builder.add(rows, ONE, -matrix.sum(axis=1), 0)
    builder.charge(columns, -matrix.sum(axis=0))
    program, inputs = builder.build(), np.ones((1, 1))
    found = Solver(program, np.ones(1), engine="highs").solve(inputs)
    assert found.values == pytest.approx([-matrix.sum()])

    monkeypatch.setattr("sddpgym.solver.highs.MOST_PIVOTS", 0)
    with pytest.raises(SolverError, match="No solver"):
        Solver(program, np.ones(1), engine="highs").solve(inputs)


@pytest.mark.floors
def test_a_large_program_goes_to_highs():
    size = KERNEL_ROWS + 1
    builder = Builder(1)
    columns, rows = builder.columns(size), builder.rows(size, equality=False)
    builder.add(rows, columns, -1.0)
    builder.add(rows, ONE, 1.0, 0)
    builder.charge(columns, 1.0)
    solver = Solver(builder.build(), np.ones(1))
    assert solver.solve(np.array([[2.0]])).values == pytest.approx([2 * size])
    assert solver.handed_over == 1


@pytest.mark.slow
def test_the_kernel_keeps_the_degenerate_stages_of_a_hydro_system(monkeypatch):
    """Free spills leave reduced costs near 0, whose signs must still pass the check."""
    handed_over, solve_cold = [], HighsModel.solve_cold
    monkeypatch.setattr(
        HighsModel, "solve_cold", lambda *given: handed_over.append(1) or solve_cold(*given)
    )
    env = gym.make("sddpgym/Hydrothermal-v0")
    for seed in range(3):
        sg.DDSDDP().train(env, iterations=100, seed=seed)
    # Of nearly 400,000 solves.
    assert len(handed_over) < 10
