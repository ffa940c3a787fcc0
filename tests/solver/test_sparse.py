"""The sparse kernel on programs like two-stage subproblems, against scipy's HiGHS."""

import numpy as np
import pytest

from sddpgym.model.program import ONE, Builder, with_one
from sddpgym.solver import OPTIMAL, CutLink, PointLink, Pools, Solver
from sddpgym.solver.kernel.sparse import factors
from tests.solver.random_programs import reference

BLOCKS, HOURS, STORES = 5, 12, 2


def stores(rng, kind, planes=None):
    """Lossy stores in each block, which all blocks' hours draw on by one shared amount.

    Inputs are each block's inflows, and a price. With `planes`, the pools are written out.
    """
    builder, links = Builder(BLOCKS * HOURS + 1), []
    shared = builder.columns(HOURS, 0, 4)
    builder.charge(shared, -rng.uniform(-0.2, 1, HOURS), BLOCKS * HOURS)
    for block in range(BLOCKS):
        levels = builder.columns(STORES * HOURS, 0, 3).reshape(STORES, -1)
        put, drawn = builder.columns(2 * STORES * HOURS, 0).reshape(2, STORES, -1)
        bought, market = builder.columns(HOURS, 0), builder.rows(HOURS, equality=False)
        builder.charge(bought, rng.uniform(0.2, 0.8, HOURS))
        builder.add(market, [shared, *put], 1.0)
        builder.add(market, [bought, *drawn], -1.0)
        builder.add(market, ONE, -1.0, block * HOURS + np.arange(HOURS))
        rows = builder.rows(STORES * HOURS, equality=True).reshape(STORES, -1)
        builder.add(rows, [levels, drawn], 1.0)
        builder.add(rows, put, -np.array([[0.9], [0.7]]))
        builder.add(rows[:, 1:], levels[:, :-1], -np.array([[0.98], [1.0]]))
        pool = np.empty((1 + STORES, 0)) if planes is None else planes[block]
        if kind == "cuts":
            future, rows = builder.columns(1), builder.rows(pool.shape[1], equality=False)
            builder.charge(future, 0.2)
            builder.add(rows, np.append(ONE, levels[:, -1])[:, None], pool)
            builder.add(rows, future, -1.0)
            links.append((levels[:, -1], future[0]))
        else:
            rows = builder.rows(STORES + 1, equality=True)
            builder.add(rows, np.append(levels[:, -1], ONE), -1.0)
            builder.charge(builder.absolute(rows[:-1]), 3.0)
            weights = builder.columns(pool.shape[1], 0.0)
            builder.add(rows, weights[:, None], with_one(pool[1:].T))
            builder.charge(weights, -pool[0])
            links.append((rows[:-1], rows[-1]))
    link = (CutLink if kind == "cuts" else PointLink)(*map(np.array, zip(*links, strict=True)))
    return builder.build(), link


def problem(seed, kind):
    rng, pools = np.random.default_rng(seed), Pools(3, STORES)
    for _ in range(60):
        slopes = rng.uniform(-3, 3, (3, STORES))
        pools.append(np.column_stack([-(slopes**2).sum(axis=1) / 4, slopes]))
    inputs = rng.uniform(0, 4, (4, BLOCKS * HOURS + 1)).round(seed % 2 * 8)
    return (
        *stores(np.random.default_rng(seed), kind),
        pools,
        inputs,
        rng.integers(0, 3, (4, BLOCKS)),
    )


def expected(seed, kind, pools, inputs, pool_of):
    programs = (stores(np.random.default_rng(seed), kind, pools.used[row])[0] for row in pool_of)
    return [reference(*case)[1] for case in zip(programs, inputs, strict=True)]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["cuts", "points"])
@pytest.mark.sweep
def test_each_block_reads_its_own_pool_through_many_updates_of_the_factors(kind, seed):
    program, link, pools, inputs, pool_of = problem(seed, kind)
    solver = Solver(program, np.ones(program.inputs), link=link, engine="sparse", starts=1)
    found = solver.solve(inputs, pools, pool_of, np.array([0, -1, -1, 0]))
    assert found.values == pytest.approx(expected(seed, kind, pools, inputs, pool_of), rel=1e-7)
    assert solver.handed_over == 0
    assert solver.engines(0).kernel.pivots > 2 * factors.MOST_UPDATES


@pytest.mark.floors
def test_a_gradient_is_the_slope_of_the_value():
    program, link, pools, inputs, pool_of = problem(1, "cuts")
    solver = Solver(program, np.ones(program.inputs), link=link, engine="sparse")
    step = 1e-6 * np.random.default_rng(0).normal(size=inputs.shape)
    before, after = (expected(1, "cuts", pools, inputs + way * step, pool_of) for way in (-1, 1))
    slopes = (solver.solve(inputs, pools, pool_of).gradients * step).sum(axis=1)
    assert slopes == pytest.approx((np.array(after) - before) / 2, rel=1e-4)


def test_a_start_that_is_no_basis_is_mended():
    program, link, pools, inputs, pool_of = problem(3, "cuts")
    solver = Solver(program, np.ones(program.inputs), link=link, engine="sparse", starts=4)
    basic = solver.starts.basic
    basic[:] = np.random.default_rng(0).integers(0, solver.starts.columns, basic.shape)
    found = solver.solve(inputs, pools, pool_of, np.arange(4))
    assert (found.statuses == OPTIMAL).all()
    assert found.values == pytest.approx(expected(3, "cuts", pools, inputs, pool_of), rel=1e-7)
    assert solver.handed_over == 0


def test_an_answer_from_a_fixed_start_depends_on_no_other_solve():
    program, link, pools, inputs, pool_of = problem(2, "cuts")
    solver = Solver(program, np.ones(program.inputs), link=link, engine="sparse", starts=1)

    def solve(rows):
        starts = np.zeros(len(rows), dtype=np.int64)
        return solver.solve(inputs[rows], pools, pool_of[rows], starts, remember=False).columns

    assert np.array_equal(solve([0, 1, 2, 3])[[3, 1]], solve([3, 1]))
