"""Constraints and bounds that are missed: by rounding alone, or because no move is feasible."""

import numpy as np

from sddpgym.model.arrays import Floats, Ints
from sddpgym.model.compiled import CompiledStage
from sddpgym.model.problem import Problem
from sddpgym.model.program import Builder, Placement
from sddpgym.model.sizes import HAIR, Sizes

# A plan prices a violation at between these multiples of what its row is worth.
LEAST, MOST = 1e2, 1e6


def soften(builder: Builder, stage: CompiledStage, placed: Placement) -> Ints:
    """Adds columns by which the user's constraints may be missed. Their sum is the violation.

    Declared bounds stay hard, so states never leave the observation space.
    """
    rows, stated = broken_rows(stage), len(stage.stated_rows)
    columns = builder.columns(len(rows), 0.0)
    builder.add(placed.rows[rows], columns, np.where(np.arange(len(rows)) < stated, -1.0, 1.0))
    return columns


def broken_rows(stage: CompiledStage) -> Ints:
    """The row of each column that `soften` adds. An equality has one for each side."""
    stated = stage.stated_rows
    return np.append(stated, stated[stage.program.equality[stated]])


def planning_prices(stage: CompiledStage, sizes: Sizes, t: int, penalty: float) -> Floats:
    """The `penalty` for each of those columns, within what deters and what a solver can weigh."""
    worth = sizes.row_prices[t][broken_rows(stage)]
    return np.clip(penalty, LEAST * worth, MOST * worth)


def within_bounds(problem: Problem, sizes: Sizes, t: int, state: Floats) -> tuple[Floats, str]:
    """Stage t's starting state, moved onto any bound or whole number that it misses by a hair.

    Also a sentence on the first entry that is outside every stage's bounds, if there is one.
    """
    (least, most), size = problem.state_bounds, problem.states.size
    nearest = state
    if t:
        before = problem.stages[t - 1].program
        nearest = state.clip(before.lower[:size], before.upper[:size])
        if len(whole := before.integer[before.integer < size]):
            nearest[whole] = np.rint(nearest[whole])
    hair = HAIR * np.maximum(np.abs(state), sizes.states)
    state = np.where(np.abs(nearest - state) <= hair, nearest, state)
    for k in np.flatnonzero((state < least - hair) | (state > most + hair)):
        return state, (
            f"The state given is out of bounds: {problem.states.titles[k]} = {state[k]:.9g} lies "
            f"outside its bounds [{least[k]:.9g}, {most[k]:.9g}]. Check its units and its order."
        )
    return state, ""
