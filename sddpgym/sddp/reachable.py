"""Polytopes that hold every state which a policy can reach, found stage by stage.

With their vertices among its points, an inner approximation covers every decision, and so needs no
Lipschitz constant. Nothing here has to be exact: any points give a valid bound.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sddpgym.model import ONE, Builder, CompiledStage, Floats, Ints, Problem, Sizes, Terms
from sddpgym.sddp.slopes import proved_slopes
from sddpgym.solver import INFEASIBLE, Engine, Solver

MOST_CORNERS = 128
# A stage with more realisations is not solved for each of them.
MOST_REALISATIONS = 1000
# A simplex replaces a box if its edges are at most this many times as long.
SNUG = 1.5
# In scaled units, what is smaller is rounding.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Enclosure:
    """A stage's end states lie in the hull of `vertices`, plus any move along `unseen`.

    Attributes:
        vertices: (k, d), with no row where no polytope of few vertices was found.
        unseen: (d - r, d): directions that make no difference to the next stage. Stock on hand
            against an order that arrives in the morning is one.
        slopes: (2, d): the most that the cost-to-go rises for a unit more of each entry, and then
            for a unit less, from any state. It is infinite where no limit was proved.
    """

    vertices: Floats
    unseen: Floats
    slopes: Floats


def enclosures(
    problem: Problem, realisations: Sequence[Floats], sizes: Sizes, engine: Engine
) -> list[Enclosure]:
    """One for each stage that another follows, of a convex problem without lagged values."""
    # In a cycle, stage 0 may start anywhere in the last stage's box.
    found, start = [], problem.initial[None][: not problem.cyclic]
    slopes = proved_slopes(problem, realisations, sizes, engine)
    for t in problem.followed:
        seen, lift, unseen = _subspaces(problem.stages[problem.after(t)], sizes.states)
        corners = np.empty((0, len(seen)))
        stage = problem.stages[t]
        # Beyond a few sums only a simplex will do, and that would stick out of an upper bound.
        capped = (lift @ np.isfinite(sizes.upper[t][stage.end])).any()
        hopeless = stage.program.cones or (capped and 2 ** len(seen) > MOST_CORNERS)
        if len(realisations[t]) <= MOST_REALISATIONS and not hopeless:
            corners = _Reach(problem, t, start, realisations[t], sizes, engine).vertices(seen, lift)
        found.append(Enclosure(start := corners @ lift, unseen, slopes[t]))
    return found


def keep_in_hull(builder: Builder, state: Ints, vertices: Floats) -> Ints:
    """Makes the columns `state` a mix of `vertices`, and returns the row of each."""
    rows = builder.rows(len(state) + 1, equality=True)
    builder.add(rows, np.append(state, ONE), -1.0)
    weights = builder.columns(len(vertices), 0.0, 1.0)
    builder.add(rows, weights[:, None], np.column_stack([vertices, np.ones(len(vertices))]))
    return rows[:-1]


def _subspaces(stage: CompiledStage, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """The sums of its starting state that a stage depends on, and the directions that it ignores.

    The first result has a row for each sum, and the second a state that has 1 of that sum alone.
    """
    from scipy.linalg import qr, solve_triangular

    program, size = stage.program, stage.state_size
    costs = replace(program.objective, row=program.objective.row + program.rows)
    terms = Terms.join([program.constraints, costs])
    terms = terms[np.isin(terms.column, stage.start)]
    # Each row takes one sum for itself, and one for each uncertain value that multiplies the state.
    keys, sums = np.unique(terms.row * (program.inputs + 1) + terms.input + 1, return_inverse=True)
    uses = np.zeros((len(keys) + size, size))
    np.add.at(uses, (sums, terms.column - stage.named.size), terms.weight)
    uses *= scale
    uses /= np.maximum(np.abs(uses).max(axis=1, keepdims=True, initial=0.0), np.finfo(float).tiny)

    triangle, order = qr(uses, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > ROUNDING).sum())
    kept, others, unit = order[:rank], order[rank:], np.eye(size)
    shares = np.empty((rank, size - rank))
    if shares.size:
        shares = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        shares *= (np.abs(shares) > ROUNDING) * scale[kept, None] / scale[others]
    return unit[kept] + shares @ unit[others], unit[kept], unit[others] - shares.T @ unit[kept]


class _Reach:
    """How far stage t can go in any direction, from the hull of `start` or else from its box."""

    def __init__(
        self, problem: Problem, t: int, start: Floats, values: Floats, sizes: Sizes, engine: Engine
    ) -> None:
        stage, program = problem.stages[t], problem.stages[t].program
        lower, upper, pinned = program.lower.copy(), program.upper.copy(), program.pinned.copy()
        pinned[stage.start] = ONE
        lower[stage.start], upper[stage.start] = -np.inf, np.inf
        if not len(start):
            before = problem.stages[t - 1].program
            lower[stage.start] = before.lower[stage.end]
            upper[stage.start] = before.upper[stage.end]
        builder = Builder(program.inputs)
        builder.include(replace(program, lower=lower, upper=upper, pinned=pinned), weight=0.0)
        if len(start):
            keep_in_hull(builder, stage.start, start)
        # The inputs that held the starting state now hold the direction.
        builder.charge(stage.end, -1.0, stage.end)
        typical = np.append(1 / sizes.states, sizes.uncertain[t])
        self._solver = Solver(builder.build(), typical, engine=engine, expected=sizes.states)
        self._values, self._scale = values, sizes.states
        self._box = program.lower[stage.end], program.upper[stage.end]

    def furthest(self, directions: Floats) -> Floats:
        """The most that each direction times the end state can be, or NaN if that is unknown."""
        found, lengths = np.full(len(directions), np.nan), np.abs(directions) @ self._scale
        for k, direction in enumerate(directions / lengths[:, None]):
            inputs = np.hstack([np.tile(direction, (len(self._values), 1)), self._values])
            # Showing that a solve is unbounded is slow, and most often the first one is.
            for rows in (inputs[:1], inputs):
                solved = self._solver.solve(rows, open_ended=True, strict=False)
                if np.isnan(values := solved.values[solved.statuses != INFEASIBLE]).any():
                    return found
            found[k] = -values.min() if len(values) else np.nan
        return found * lengths

    def vertices(self, seen: Floats, lift: Floats) -> Floats:
        """Those of a box or a simplex around the sums `seen` of the end state, or none."""
        nothing = np.empty((0, len(seen)))
        highest, lowest = self.furthest(np.vstack([seen, -seen])).reshape(2, -1) * [[1], [-1]]
        if np.isnan(highest - lowest).any():
            return nothing
        wide = highest - lowest > 1e-9 * (np.abs(seen) @ self._scale)
        if (count := int(wide.sum())) > 1:
            spans = (highest - lowest)[wide]
            (total,) = self.furthest((1 / spans @ seen[wide])[None]) - lowest[wide] @ (1 / spans)
            edges = total * np.diag(highest - lowest)[wide]
            simplex = lowest + np.vstack([np.zeros(len(seen)), edges])
            allowed = (simplex @ lift <= self._box[1]).all()
            if allowed and (total <= SNUG or 2**count > MOST_CORNERS):
                return np.asarray(simplex)
        if 2**count > MOST_CORNERS:
            return nothing
        sides = [
            (low, high)[: 1 + both] for low, high, both in zip(lowest, highest, wide, strict=True)
        ]
        return np.array(list(itertools.product(*sides)))
