"""Merit orders and the inverse's marks, against scipy's own HiGHS."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from sddpgym.model.program import ONE, Builder
from sddpgym.solver.kernel.slots import IDLE
from sddpgym.solver.kernel.tableau import INFEASIBLE, OPTIMAL
from sddpgym.solver.pool import CutLink, Pools
from sddpgym.solver.solver import Solver
from tests.solver.random_programs import INPUTS, random_program, reference


def with_plants(rng, levels=1):
    """A random program whose rows have further columns of their own, of every sign and range."""
    ties = rng.random() < 0.5
    options = {"degenerate": ties, "free": levels == 1, "feasible": rng.random() < 0.6}
    program, builder = random_program(rng, **options)[0], Builder(INPUTS)
    builder.include(program, level=levels - 1)
    for level in range(levels - 1):
        builder.charge(
            np.arange(program.columns), rng.integers(-1, 2, program.columns), level=level
        )
    for row in np.flatnonzero(rng.random(program.rows) < 0.7):
        count = rng.integers(2, 9)
        lower = rng.choice([0, 0, 0, -0.25, 0.1], count)
        upper = lower + rng.choice([0.1, 0.25, 0.5], count)
        costs = rng.integers(-2, 3, count) if ties else rng.normal(size=count)
        if rng.random() < 0.3:
            upper[0], costs[0] = np.inf, 10
        columns = builder.columns(count, lower, upper)
        builder.add(row, columns, rng.choice([1, 1, -1, 0.5, -2], count))
        builder.charge(columns, costs, level=levels - 1)
    return builder.build(levels)


def assert_meets(program, inputs, columns, value):
    rows = program.matrix(inputs) @ np.append(columns, 1)
    assert (np.where(program.equality, np.abs(rows), rows) < 1e-7).all()
    assert ((program.lower <= columns) & (columns <= program.upper)).all()
    costs = program.objective[program.objective.row == program.levels - 1]
    spent = costs.coefficients(inputs) @ np.append(columns, 1)[costs.column]
    assert spent == pytest.approx(value, abs=1e-7)


@pytest.mark.floors
def test_merged_columns_give_the_optimum_of_the_program_as_it_was_stated():
    rng, seen = np.random.default_rng(0), Counter()
    for _ in range(250):
        program, inputs = with_plants(rng), rng.integers(-4, 5, (4, INPUTS)) / 2
        solver = Solver(program, np.ones(INPUTS))
        found = solver.solve(inputs)
        statuses, values = zip(*(reference(program, row) for row in inputs), strict=True)
        assert found.statuses.tolist() == list(statuses)
        np.testing.assert_allclose(found.values, values, rtol=1e-7, atol=1e-7)
        for b in np.flatnonzero(found.statuses == OPTIMAL):
            assert_meets(program, inputs[b], found.columns[b], values[b])
        if len(solver.engines(0).kernel._tableau.orders.row):
            seen.update(statuses)
            # Where the dual has no solution, HiGHS must tell infeasible from unbounded.
            assert not (found.all_optimal and solver.handed_over)
            seen["proved"] += statuses.count(INFEASIBLE) * (not solver.handed_over)
    assert min(seen[OPTIMAL], seen["proved"]) > 50


def test_merged_columns_keep_to_the_objectives_that_come_before_theirs():
    rng, compared = np.random.default_rng(1), 0
    for _ in range(150):
        program, inputs = with_plants(rng, levels=3), rng.integers(-2, 3, (2, INPUTS)) / 2
        solver = Solver(program, np.ones(INPUTS))
        found = solver.solve(inputs)
        for b in np.flatnonzero(found.statuses == OPTIMAL):
            assert found.values[b] == pytest.approx(one_by_one(program, inputs[b]), abs=1e-5)
            assert_meets(program, inputs[b], found.columns[b], found.values[b])
            compared += not solver.handed_over
    assert compared > 150


def one_by_one(program, inputs):
    """The last objective's optimum, with each earlier one held to its own by a row."""
    terms, best = program.objective, []
    for level in range(program.levels):
        builder = Builder(INPUTS)
        builder.include(replace(program, objective=terms[terms.row == level]))
        for earlier, value in enumerate(best):
            row, own = builder.rows(1, equality=False), terms[terms.row == earlier]
            builder.add(row, own.column, own.weight, own.input)
            builder.add(row, ONE, -value - 1e-9)
        best.append(reference(builder.build(), inputs)[1])
    return best[-1]


def ring(rng, size, links, planes):
    """Stores whose releases feed `links` buses each, with the given cuts as rows."""
    builder = Builder(size)
    stored, released = builder.columns(2 * size, 0.0, 3.0).reshape(2, -1)
    water, power = builder.rows(2 * size, equality=True).reshape(2, -1)
    builder.add(water, [stored, released, builder.columns(size, 0.0)], 1.0)
    builder.add(water, ONE, -1.0, np.arange(size))
    for k in range(links):
        builder.add(np.roll(power, k), released, rng.uniform(0.5, 1.5, size) / links)
    plants = builder.columns(4 * size, 0.0, 0.5).reshape(4, -1)
    builder.add(power, plants, 1.0)
    builder.charge(plants, rng.uniform(0.2, 3, plants.shape))
    builder.add(power, ONE, -2.0)
    future = builder.columns(1)
    builder.charge(future, 1.0)
    rows = builder.rows(planes.shape[1], equality=False)
    builder.add(rows, np.append(ONE, stored)[:, None], planes)
    builder.add(rows, future, -1.0)
    return builder.build(), CutLink(stored[None], future)


@pytest.mark.parametrize(("size", "links"), [(31, 1), (70, 2), (45, 45)])
def test_a_program_of_several_words_of_marks_is_solved_by_the_kernel(size, links):
    """The cuts touch a bowl, so that many of them hold up each solution."""
    rng = np.random.default_rng(size)
    slopes = -rng.uniform(0, 3, (size, 150))
    planes = np.vstack([-((slopes + 3) ** 2).sum(axis=0) / 2 - 3 * slopes.sum(axis=0), slopes])
    program, link = ring(np.random.default_rng(0), size, links, planes[:, :0])
    written_out, _ = ring(np.random.default_rng(0), size, links, planes)
    solver, inputs = Solver(program, np.ones(size), link=link), rng.uniform(0, 4, (6, size))
    found = solver.solve(inputs, Pools.holding(planes[None]))
    assert found.values == pytest.approx([reference(written_out, row)[1] for row in inputs])
    assert solver.handed_over == 0
    assert (solver.starts.items[0, : size + 2] >= 0).sum() > IDLE + 1
