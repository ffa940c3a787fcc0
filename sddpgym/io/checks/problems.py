"""Checks of a saved problem and its programs."""

import numpy as np

from sddpgym.io.checks.arrays import is_warp, require, shaped, within
from sddpgym.model import ONE, CompiledStage, Layout, Problem, Program, Terms


def layout(it: Layout) -> None:
    require("layout", all(size >= 0 for size in it.sizes.values()))
    named = (it.names or {}).items()
    require("layout", all(len(names) == it.sizes.get(vector) for vector, names in named))
    require("layout", it.columns is None or len(it.columns) == it.size)


def terms(it: Terms) -> None:
    require("terms", shaped((len(it.weight),), it.row, it.column, it.input, it.weight))


def program(it: Program) -> None:
    require(
        "program",
        it.levels == 1
        and it.equality.ndim == 1
        and it.lower.shape == it.upper.shape == it.pinned.shape == (it.columns,)
        and ((it.lower <= it.upper) & (it.lower < np.inf) & (it.upper > -np.inf)).all()
        and within(it.pinned, ONE, it.inputs)
        and it.integer.ndim == 1
        and within(it.integer, 0, it.columns)
        and all(len(cone.rows) and within(cone.rows, 0, it.rows) for cone in it.cones)
        and all(cone.kind in ("second-order", "exponential", "power") for cone in it.cones)
        and all(cone.kind == "second-order" or len(cone.rows) == 3 for cone in it.cones)
        and _fits(it.objective, 1, it)
        and _fits(it.constraints, it.rows, it),
    )


def stage(it: CompiledStage) -> None:
    require(
        "stage",
        0 <= it.state_size <= it.named.size <= it.program.columns - it.state_size
        and (it.program.pinned[it.start] == it.end).all()
        and it.uncertain_lower.shape == (it.program.inputs - it.state_size,)
        and it.uncertain_upper.shape == it.uncertain_lower.shape
        and (it.uncertain_lower <= it.uncertain_upper).all()
        and _fits(it.parts, len(it.part_names), it.program)
        and shaped((it.program.rows,), it.origin)
        and within(it.origin, ONE, len(it.constraint_names)),
    )
    if (prices := it.prices) is not None:
        sized = shaped((prices.layout.size,), prices.rows, prices.signs)
        require("stage", sized and within(prices.rows, 0, it.program.rows))


def problem(it: Problem) -> None:
    states, acted = it.states.size, it.states.size + it.controls.size
    require(
        "problem",
        len(it.stages) == it.horizon > 0
        and 0 < it.discount <= 1
        and not (it.cyclic and it.discount == 1)
        and 0 < it.violation_penalty < np.inf
        and shaped((states,), it.initial, it.settle, it.committed, it.lagged)
        and shaped((acted,), it.scales)
        and (it.knots is None or is_warp((it.horizon, it.knots.shape[1]), it.knots))
        and within(it.lagged, ONE, it.uncertain.size)
        and all(
            each.state_size == states
            and each.named.size >= acted
            and each.program.inputs == states + it.uncertain.size
            for each in it.stages
        ),
    )


def _fits(table: Terms, rows: int, program: Program) -> bool:
    return (
        within(table.row, 0, rows)
        and within(table.column, ONE, program.columns)
        and within(table.input, ONE, program.inputs)
    )
