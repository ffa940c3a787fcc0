"""The worst case of uncertain costs, written into the stage by duality.

A stage's cost is linear in them, with a slope that depends on its decisions: their exposure. An
adversary who may move value i by δ within a room, at a price for each unit, gains the room times
the amount by which the exposure exceeds the price. That is convex in the decisions.
"""

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import CompiledStage, Cone, Flags, Floats, Ints, Problem, Terms, sum_by
from sddpgym.training.rewriting import Draft

SIGNS = np.array([-1.0, 1.0])


def room_inputs(problem: Problem) -> dict[str, int]:
    """The inputs by which a realisation tells a hedged stage how far its values may move."""
    return {"room below": problem.uncertain.size, "room above": problem.uncertain.size}


def rooms(stage: CompiledStage, samples: Floats, moving: Flags, most: ArrayLike) -> Floats:
    """Those inputs for each sample, (n, 2p): the distance to each bound, up to `most` (n, 1)."""
    apart = np.hstack([samples - stage.uncertain_lower, stage.uncertain_upper - samples])
    return np.where(np.tile(moving, 2), np.minimum(apart, most), 0.0)


def greatest_exposures(problem: Problem, t: int, moving: Flags) -> Floats:
    """The most that stage t's cost can rise as each value falls or rises by a unit, (2p,).

    It follows from the declared bounds alone, and may be infinite.
    """
    stage, size = problem.stages[t], problem.states.size
    bounds = np.column_stack([[stage.program.lower, stage.program.upper], [1.0, 1.0]])
    bounds[:, stage.start] = problem.state_bounds
    costs = stage.program.objective
    costs = costs[costs.input >= size]
    ends = costs.weight * bounds[:, costs.column]
    sides = [sum_by(costs.input - size, (sign * ends).max(axis=0), len(moving)) for sign in SIGNS]
    return np.where(np.tile(moving, 2), np.maximum(np.concatenate(sides), 0.0), 0.0)


def hedge(
    draft: Draft,
    sides: Flags,
    *,
    price: Ints | None = None,
    factor: Floats | float = 1.0,
    endless: Flags | None = None,
    offset: Terms | None = None,
) -> None:
    """Adds what an adversary gains by moving the costs within the rooms that the inputs give.

    Args:
        sides: The moves to guard against, (2p,): each value down, then each value up.
        price: The column that, times `factor`, is what he pays for a unit of distance.
        endless: The sides whose room has no end, so that no exposure may exceed the price.
        offset: Terms to add to the exposures.
    """
    builder, count = draft.builder, int(sides.sum())
    rows = np.zeros(len(sides), dtype=np.int64)
    rows[sides] = builder.rows(count, equality=False)
    exposures = Terms.join([draft.exposures(), *([] if offset is None else [offset])])
    for sign, guarded, row in zip(SIGNS, np.split(sides, 2), np.split(rows, 2), strict=True):
        terms = exposures[guarded[exposures.row]]
        builder.add(row[terms.row], terms.column, sign * terms.weight)
    if price is not None:
        builder.add(rows[sides], price, -factor)
    most = np.inf if endless is None else np.where(endless[sides], 0.0, np.inf)
    excess = builder.columns(count, 0.0, most)
    builder.add(rows[sides], excess, -1.0)
    builder.charge(excess, 1.0, draft.inputs[sides])


def rising_price(draft: Draft, radius: float, order: float, factor: float, furthest: float) -> Ints:
    """A column for the price of `hedge`, where a move of s radii costs s ** order radii.

    Each of those costs `factor` times the method's state ν. What the adversary keeps, the most of
    radius · (price · s - factor · ν · s ** order) for s up to `furthest`, is a power cone (Gao,
    Arora and Huang, Corollary 1).
    """
    builder = draft.builder
    price, kept, beyond = builder.columns(3, 0.0)
    builder.charge([kept, beyond], [radius * (order - 1), radius * furthest])
    rows = builder.rows(3, equality=False)
    builder.add(rows[:2], [kept, *draft.start], [-1.0, -factor])
    builder.add(rows[2], [price, beyond], [-1 / order, 1 / order])
    builder.add_cone(Cone("power", rows, 1 - 1 / order))
    return np.array([price])


def hedge_vertices(draft: Draft, moves: Floats) -> None:
    """Adds what an adversary gains by the worst of `moves` (m, p) from the realisation's costs."""
    builder, exposures = draft.builder, draft.exposures()
    rows, gain = builder.rows(len(moves), equality=False), builder.columns(1)
    builder.add(rows[:, None], exposures.column, moves[:, exposures.row] * exposures.weight)
    builder.add(rows, gain, -1.0)
    builder.charge(gain, 1.0)
