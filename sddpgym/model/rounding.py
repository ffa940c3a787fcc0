"""Telling a state that rounding took out of its bounds from one that is really outside them."""

import numpy as np

from sddpgym.model.arrays import Floats
from sddpgym.model.problem import Problem
from sddpgym.model.sizes import HAIR, Sizes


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
            f"The state given is out of bounds: {problem.states.labels[k]} = {state[k]:.9g} lies "
            f"outside its bounds [{least[k]:.9g}, {most[k]:.9g}]. Check its units and its order."
        )
    return state, ""
