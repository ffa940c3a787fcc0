"""What is known about the true means, stated in CVXPY (Zhang and Sun 2022, equation 7)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.model import ONE, Cone, Flags, Floats, Ints, Problem, Terms
from sddpgym.model.program import with_one
from sddpgym.training.rewriting import Draft

MomentFunction = Callable[[int, dict[str, Any]], Any]

# How far, relative to its terms, the samples' mean may miss a constraint by rounding alone.
ROUNDING = 1e-9


class Moments:
    """One stage's J functions of the uncertain values, each with a mean of at most, or just, 0."""

    def __init__(self, function: MomentFunction, problem: Problem, t: int) -> None:
        # CVXPY takes a second to import, and only this option needs it.
        import cvxpy as cp

        self._function, self._layout, self._t = function, problem.uncertain, t
        self._values = cp.Variable(problem.uncertain.size)
        self._constraints = self._stated(self._values)
        self.equality: Flags = np.repeat(
            [isinstance(each, cp.constraints.Equality) for each in self._constraints],
            [each.size for each in self._constraints],
        ).astype(bool)
        self.linear = all(each.expr.is_affine() for each in self._constraints)

    def __len__(self) -> int:
        return len(self.equality)

    def at(self, points: Floats) -> Floats:
        """The functions at each of `points`, (N, J)."""
        if self.linear:
            return self._evaluated(np.zeros((1, self._layout.size))) + points @ self.slopes()
        return self._evaluated(points)

    def slopes(self) -> Floats:
        """What a unit of each value adds to linear functions, (p, J)."""
        size = self._layout.size
        found = self._evaluated(np.vstack([np.zeros(size), np.eye(size)]))
        return np.asarray(found[1:] - found[0])

    def check_samples(self, samples: Floats, mass: Floats) -> None:
        """Refuses constraints that the data itself breaks (the paper's Assumption 1)."""
        found = self.at(samples)
        excess = np.where(self.equality, np.abs(mass @ found), mass @ found)
        sizes = np.abs(found).max(axis=0) + np.abs(samples).max(initial=0.0)
        for j in np.flatnonzero(~(excess <= ROUNDING * sizes))[:1]:
            raise ValueError(
                f"At stage {self._t} the samples' own mean misses entry {j} of the moments by "
                f"{excess[j]:.6g}. The ball must hold the samples: loosen that constraint."
            )

    def check_concave(self, bounded: bool) -> None:
        """Refuses functions for which the worst case need not lie on extreme points."""
        if not all(each.expr.is_concave() and self._one_sided(each) for each in self._constraints):
            raise ValueError(
                "Where the uncertainty sits in the constraints, a moment must be linear or bound a "
                "convex function from below: under any other the worst case need not lie on "
                "extreme points. Bound the mean, or lower the radius."
            )
        if not bounded and not self.linear:
            raise ValueError(
                "A moment that is not linear needs bounded values. Declare lower= and upper=."
            )

    def dualise(self, draft: Draft, prices: Ints) -> Terms:
        """Makes the adversary of `hedge` pay `prices` for the functions, and returns its offset.

        For quadratic functions this is the paper's Proposition 12.
        """
        matrix, signless, cones = self._epigraph()
        size, builder = self._layout.size, draft.builder
        for cone in cones:
            signless[cone.rows] = True
        duals = builder.columns(len(matrix), np.where(signless, -np.inf, 0.0))[:, None]
        for cone in cones:
            rows = builder.rows(len(cone.rows), equality=False)
            builder.add(rows[:, None], duals[cone.rows, 0], -_from_dual(cone))
            builder.add_cone(replace(cone, rows=rows))
        builder.charge(duals, -matrix[:, :size], draft.observed)
        builder.charge(duals, -matrix[:, -1:])
        balances = builder.rows(matrix.shape[1] - size - 1, equality=True)
        builder.add(balances, duals, matrix[:, size:-1])
        builder.add(balances[: len(self)], prices[: len(self)], 1.0)
        return Terms.of(np.arange(size), duals, -matrix[:, :size], ONE)

    def _epigraph(self) -> tuple[Floats, Flags, tuple[Cone, ...]]:
        """Rows over (values, the functions' heights, helpers, 1), their equalities and cones."""
        import cvxpy as cp

        for each in self._constraints:
            if not (each.expr.is_convex() and self._one_sided(each)):
                raise ValueError(
                    "Where the uncertainty sits in the costs, a moment must be linear or bound a "
                    "convex function from above, as cp.square(value - centre) <= 4 does."
                )

        def state(s: Any) -> None:
            stated = self._stated(s.variable("values", self._layout.size))
            heights = s.variable("heights", len(self))
            ends = np.cumsum([each.size for each in stated])
            for each, end in zip(stated, ends, strict=True):
                over = cp.vec(each.expr, order="C") - heights[end - each.size : end]
                s.require(over == 0 if isinstance(each, cp.constraints.Equality) else over <= 0)
            s.minimize(cp.sum(heights))

        program = Problem(state, horizon=1).stages[0].program
        below, above = with_one(-np.eye(program.columns)), with_one(np.eye(program.columns))
        below[:, -1], above[:, -1] = program.lower, -program.upper
        matrix = np.vstack([program.matrix(np.empty(0)), below, above])
        equality = np.append(program.equality, np.zeros(2 * program.columns, dtype=bool))
        binding = np.isfinite(matrix[:, -1])
        return matrix[binding], equality[binding], program.cones

    def _stated(self, values: Any) -> list[Any]:
        import cvxpy as cp

        answer = self._function(self._t, {n: values[at] for n, at in self._layout.slices.items()})
        stated = list(answer) if isinstance(answer, list | tuple) else [answer]
        for each in stated:
            if not isinstance(each, cp.constraints.Equality | cp.constraints.Inequality) or (
                [symbol.id for symbol in each.variables() + each.parameters()] != [values.id]
            ):
                raise ValueError(
                    f"At stage {self._t}, moments returned {each!r}. It must return comparisons "
                    "(==, <=, >=) of the values that it is given, or a list of them."
                )
        return stated

    @staticmethod
    def _one_sided(constraint: Any) -> bool:
        """False for an equality that is not linear, which is neither convex nor concave."""
        import cvxpy as cp

        return isinstance(constraint, cp.constraints.Inequality) or constraint.expr.is_affine()

    def _evaluated(self, points: Floats) -> Floats:
        found = np.empty((len(points), len(self)))
        for row, point in zip(found, points, strict=True):
            self._values.value = point
            row[:] = np.concatenate([[], *(np.ravel(c.expr.value) for c in self._constraints)])
        if not np.isfinite(found).all():
            raise ValueError(f"At stage {self._t} a moment is not finite within the bounds.")
        return found


def _from_dual(cone: Cone) -> Floats:
    """The matrix that takes the cone's dual onto the cone itself."""
    if cone.kind == "exponential":
        return np.array([[1.0, -1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
    if cone.kind == "power":
        return np.diag([1 / cone.exponent, 1 / (1 - cone.exponent), 1.0])
    return np.eye(len(cone.rows))
