"""Reading a stage's arrays out of CVXPY, through its public interface alone.

CVXPY gives a linear or conic program's arrays for given parameter values. They are affine in those
values, so probing one parameter entry at a time reveals the whole map. Two parameters of our own
show where things went: a tag on each variable finds its column, and a mark on each constraint
finds its rows. The cost's parts go in as marked constraints too, and are lifted out again.
"""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sddpgym.model.arrays import Flags, Floats, Ints
from sddpgym.model.program import ONE, Cone, Terms
from sddpgym.model.stage import Stage

# A large power of two keeps the difference of two probes free of the constant's rounding. Beside
# constants that are large themselves, it takes a huge one.
LARGE, PROBE, HUGE = 2.0**20, 2.0**30, 2.0**200
# The solver whose form a linear stage is read in. An older CVXPY gives HiGHS a quadratic program's.
LINEAR = cp.HIGHS if tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9) else cp.CLARABEL


class Prober:
    """Reads the affine map from parameter values to CVXPY's arrays."""

    def __init__(
        self,
        stage: Stage,
        statements: list[tuple[str, Any, bool]],
        variables: list[Any],
        parameters: list[Any],
    ) -> None:
        self._stage = stage
        self._parameters = parameters
        self._size = sum(parameter.size for parameter in parameters)
        known = {symbol.id for symbol in variables + parameters}
        for what, expression, equality in statements:
            _check_convex(stage, what, expression, equality, known)
        statements = [(what, _folded(each), equality) for what, each, equality in statements]
        linear = all(expression.is_pwl() for _, expression, _ in statements)
        self._form = LINEAR if linear else cp.CLARABEL

        count = sum(variable.size for variable in variables)
        tags = np.arange(1.0, count + 1)
        self._marks = cp.Parameter(len(statements) + 1)
        constraints = [
            expression == self._marks[k] if equality else expression <= self._marks[k]
            for k, (_, expression, equality) in enumerate(statements)
        ]
        # CVXPY returns no matrix for a program without rows, so there is always this empty one.
        constraints.append(0 * variables[0][0] <= self._marks[-1])
        self._problem = cp.Problem(cp.Minimize(tags @ cp.hstack(variables)), constraints)

        self._data = self._first_probe()
        self._order = np.argsort(
            np.where(self._data["c"] > 0, self._data["c"], np.inf), kind="stable"
        )
        marks = HUGE * np.append(np.arange(1.0, len(statements) + 1), 0)
        shift = self._probe(np.zeros(self._size), marks)["b"] - self._data["b"]
        self.statement_of_row: Ints = np.rint(np.abs(shift) / HUGE).astype(np.int64) - 1
        self.equality: Flags = np.arange(len(shift)) < self._data["dims"].zero

    def bounds(self) -> tuple[Floats, Floats]:
        """The bounds that CVXPY gave the columns, in our column order."""
        lower, upper = self._data.get("lower_bounds"), self._data.get("upper_bounds")
        unbounded = np.full(len(self._order), np.inf)
        return (
            -unbounded if lower is None else lower[self._order],
            unbounded if upper is None else upper[self._order],
        )

    def cones(self) -> list[Cone]:
        """The cones, which follow the linear rows in CVXPY's order."""
        sizes = self._data["dims"]
        if self._form == cp.HIGHS:
            return []
        if sizes.psd or getattr(sizes, "pnd", None):
            raise self._stage._error(
                "it needs a cone other than the second-order, exponential and three-dimensional "
                "power cones. Restate it with norms, squares, powers, logarithms or exponentials."
            )
        kinds: list[Any] = [("second-order", size, 0.0) for size in sizes.soc]
        kinds += [("exponential", 3, 0.0)] * sizes.exp
        kinds += [("power", 3, float(exponent)) for exponent in sizes.p3d]
        ends = sizes.zero + sizes.nonneg + np.cumsum([size for _, size, _ in kinds])
        return [
            Cone(kind, np.arange(end - size, end), exponent)
            for (kind, size, exponent), end in zip(kinds, ends, strict=True)
        ]

    def terms(self, inputs: Ints) -> Terms:
        """Every row as terms, with parameter entry k as input `inputs[k]`."""
        base = self._matrix(self._data)
        slopes = [self._slope(base, unit) for unit in np.eye(self._size)]
        self._confirm(base, slopes)
        column = np.append(np.arange(len(self._order)), ONE)
        entries = (matrix.tocoo() for matrix in [base, *slopes])
        return Terms.join(
            [
                Terms.of(matrix.row, column[matrix.col], matrix.data, input)
                for matrix, input in zip(entries, [ONE, *inputs], strict=True)
            ]
        )

    def _slope(self, base: Any, unit: Floats) -> Any:
        slope = (self._matrix(self._probe(PROBE * unit)) - base) / PROBE
        if abs(base).max() <= LARGE:
            return slope
        exact = (self._matrix(self._probe(HUGE * unit)) - base) / HUGE
        # A checkpoint knows its problem by these very bits, so only a real error changes them.
        return exact if (abs(exact - slope) - 1e-12 * abs(exact)).max() > 0 else slope

    def _confirm(self, base: Any, slopes: list[Any]) -> None:
        point = np.random.default_rng(0).uniform(1, 2, self._size)
        found = self._matrix(self._probe(point))
        expected = sum((x * slope for x, slope in zip(point, slopes, strict=True)), base)
        sizes = sum((2 * abs(slope) for slope in slopes), abs(base) + abs(found))
        if (abs(found - expected) - 1e-9 * sizes).max() > 0:
            raise self._stage._error(
                "the stage is not affine in its uncertain values. Compute the function of them "
                "in your data, and declare the result as an uncertain vector."
            )

    def _matrix(self, data: dict[str, Any]) -> Any:
        return sparse.hstack([data["A"].tocsc()[:, self._order], -data["b"][:, None]], "csr")

    def _first_probe(self) -> dict[str, Any]:
        """A curved function of uncertain values alone passes for linear, yet needs cones."""
        for form in dict.fromkeys([self._form, cp.CLARABEL]):
            self._form = form
            with suppress(cp.SolverError):
                return self._probe(np.zeros(self._size))
        raise self._stage._error(
            "it uses a function that no solver here takes. Restate it with piecewise linear "
            "functions, norms, squares, powers, logarithms or exponentials."
        )

    def _probe(self, values: Floats, marks: Floats | None = None) -> dict[str, Any]:
        self._marks.value = np.zeros(self._marks.size) if marks is None else marks
        first = 0
        for parameter in self._parameters:
            parameter.value = values[first : first + parameter.size]
            first += parameter.size
        return dict(self._problem.get_problem_data(self._form)[0])


def _folded(expression: Any) -> Any:
    """The expression with each function of plain numbers, such as cp.sqrt(2), worked out."""
    if not expression.args:
        return expression
    if not expression.variables() and not expression.parameters():
        return cp.Constant(expression.value)
    arguments = [_folded(each) for each in expression.args]
    same = all(new is old for new, old in zip(arguments, expression.args, strict=True))
    return expression if same else expression.copy(arguments)


def _check_convex(
    stage: Stage, what: str, expression: Any, equality: bool, known: set[int]
) -> None:
    for symbol in expression.variables() + expression.parameters():
        if symbol.id not in known:
            raise stage._error(
                f"{what} uses {symbol.name()}, which this stage did not declare. Make every "
                "quantity with s.state, s.control, s.variable or s.uncertain, anew in each stage."
            )
    for constant in expression.constants():
        value = constant.value
        if not np.isfinite(value.data if sparse.issparse(value) else value).all():
            raise stage._error(f"{what} holds a NaN or an infinite number. Check its constants.")
    constraint = expression == 0 if equality else expression <= 0
    if not constraint.is_dcp():
        raise stage._error(
            f"{what} is not convex. Do not multiply decisions or states by each other, keep "
            "equalities linear, minimise only convex terms and maximise only concave ones. An "
            "uncertain factor of a convex term needs lower=0."
        )
    if not constraint.is_dcp(dpp=True):
        raise stage._error(
            f"{what} is not affine in the uncertain values. Compute their product or function in "
            "your data, and declare the result as an uncertain vector."
        )
