"""How large a program's values get, in whatever units it is written.

Coefficients say how large the values are beside each other (Curtis and Reid 1972). Their overall
size comes from the numbers that force values away from 0: data, starting states, demands. A limit
that 0 meets, such as a capacity, can only make them smaller, so a slack one changes nothing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from sddpgym.model.arrays import Flags, Floats, Ints, sum_by
from sddpgym.model.program import ONE, Program, Terms

# A limit this many times the size of its values is far: it is left out, and checked afterwards.
FAR = 2.0**13
# The same for the M of `x <= M * on`, which magnifies the solver's tolerance on `on`.
FAR_SWITCH = 2.0**9
# The weights of the fit, beside a coefficient's 1. Sizes only settle what coefficients leave open.
WHOLE, SIZE, SUSPECT, NOTHING = 1e6, 1e-3, 1e-6, 1e-10
# A coefficient this much smaller than its neighbours may be a change of unit, or sin(π).
SUSPECT_RATIO = 1e-10
# A number this much smaller than the others of its program is rounding.
ROUNDING = 1e-14
# Up to so many rows and columns, a dense solve is quicker than setting up a sparse one.
DENSE = 100


@dataclass(frozen=True)
class Magnitudes:
    """The size of each row's terms and each column's value, and how far they may plausibly get.

    The arrays have the rows first, and then the columns.
    """

    rows: int
    sizes: Floats
    extents: Floats
    parts: Ints
    """A number for each set of rows and columns that coefficients link."""
    anchored: Flags
    """Whether each one's own size is known from the program's constants."""
    guessed: Flags
    """Whether each one's size rests on a limit alone, which may be slack."""

    @property
    def of_rows(self) -> Floats:
        return self.sizes[: self.rows]

    @property
    def of_columns(self) -> Floats:
        return self.sizes[self.rows :]

    def spending(self, costs: Terms, typical: Floats) -> Floats:
        """What each term of an objective comes to. A guess counts only where there is no other."""
        spent = coefficient_sizes(costs, typical) * np.append(self.of_columns, 0.0)[costs.column]
        known = spent * ~np.append(self.guessed[self.rows :], False)[costs.column]
        return known if known.any() else spent

    def near_bounds(self, program: Program) -> tuple[Floats, Floats]:
        """The program's bounds, with the far ones made infinite."""
        reach = FAR * self.extents[self.rows :]
        return (
            np.where((program.lower < -reach) & (program.upper > -reach), -np.inf, program.lower),
            np.where((program.upper > reach) & (program.lower < reach), np.inf, program.upper),
        )

    def far_rows(self, program: Program) -> Flags:
        """The inequalities whose constant is far."""
        return allowances(program) > FAR * np.maximum(self.extents[: self.rows], big_ms(program))

    def far_switches(self, program: Program) -> Flags:
        """The inequalities whose big M is far."""
        return big_ms(program) > FAR_SWITCH * self.of_rows


def inequalities(program: Program) -> Flags:
    """The rows that are neither equalities nor part of a cone."""
    plain = ~program.equality
    for cone in program.cones:
        plain[cone.rows] = False
    return plain


def allowances(program: Program) -> Floats:
    """For each inequality `terms <= constant`, that constant if it is positive, or else 0."""
    terms = program.constraints
    fixed = terms[(terms.column == ONE) & (terms.input == ONE)]
    return np.maximum(-sum_by(fixed.row, fixed.weight, program.rows), 0.0) * inequalities(program)


def switch_terms(program: Program) -> Flags:
    """The constraints' terms like `M * on`: an integer column in an inequality with other terms."""
    terms, whole = program.constraints, np.zeros(program.columns + 1, dtype=bool)
    if not len(program.integer):
        return np.zeros(len(terms.row), dtype=bool)
    whole[program.integer] = True
    candidates = whole[terms.column] & (terms.input == ONE) & inequalities(program)[terms.row]
    # Among integers alone, as in `boxes <= M * on`, the smallest coefficient sets the row's size.
    least = np.full(program.rows, np.inf)
    np.minimum.at(least, terms.row[candidates], np.abs(terms.weight[candidates]))
    least[terms.row[~whole[terms.column] & (terms.column != ONE)]] = 0.0
    return candidates & (np.abs(terms.weight) > least[terms.row])


def big_ms(program: Program) -> Floats:
    """For each row, the largest coefficient among its `switch_terms`, or 0."""
    terms = program.constraints[switch_terms(program)]
    return largest_by(terms.row, np.abs(terms.weight), program.rows)


def largest_by(index: Ints, values: Floats, size: int, least: float = 0.0) -> Floats:
    largest = np.full(size, least)
    np.maximum.at(largest, index, values)
    return largest


def coefficient_sizes(terms: Terms, typical: Floats) -> Floats:
    """Each term's coefficient at the `typical` inputs, of which an unknown one counts as 1."""
    return np.abs(terms.coefficients(np.where(typical > 0, typical, 1.0)))


class _Evidence(NamedTuple):
    """What a program's constants say of each row and column, or 0 where they say nothing."""

    forced: Floats
    """A size that it is made to reach."""
    offered: Floats
    """A limit that comes from the inputs, as in `sales <= demand`."""
    widest: Floats
    """The larger of its limits, or infinity."""
    narrowest: Floats
    """The smallest of its limits other than 0."""


def magnitudes(
    program: Program, typical: Floats, seen: Floats | None = None, expected: Floats | None = None
) -> Magnitudes:
    """Estimates them from the program's numbers, without solving it.

    Args:
        typical: Rough sizes of the inputs, or 0 where unknown.
        seen: Sizes that rows and columns are known to reach, or 0.
        expected: Sizes of the first columns, for those of which the program itself says nothing.
    """
    m, size = program.rows, program.rows + program.columns
    # A cone stays one only if all its rows are scaled alike.
    like = np.arange(size)
    for cone in program.cones:
        like[cone.rows] = cone.rows[0]
    forced, offered, widest, narrowest = _evidence(program, typical)
    forced = largest_by(like, forced if seen is None else np.maximum(forced, seen), size)
    terms = program.constraints
    entries = terms[(terms.column != ONE) & ~switch_terms(program)]
    # The terms of one coefficient count together: (1 + r) is near 1, however small r is.
    cells, cell = np.unique(entries.row * program.columns + entries.column, return_inverse=True)
    rows, columns = np.divmod(cells, max(program.columns, 1))
    coefficients = sum_by(cell, coefficient_sizes(entries, typical), len(cells))
    fit = _Fit(like[rows], m + columns, coefficients, size)
    whole = m + program.integer

    sizes = fit.solve(forced, whole)
    # Where nothing is forced, the best guess is the tightest limit, or what a usual cost buys.
    unforced = fit.most(np.isin(np.arange(size), whole) + forced) == 0
    costs = program.objective
    costs = costs[(costs.row == program.levels - 1) & (costs.column != ONE)]
    prices = largest_by(m + costs.column, coefficient_sizes(costs, typical), size)
    if len(spent := (prices * sizes)[(prices > 0) & ~unforced]):
        priced, limits = unforced & (prices > 0), np.where(narrowest > 0, narrowest, np.inf)
        narrowest[priced] = np.minimum(
            limits[priced], np.exp(np.log(spent).mean()) / prices[priced]
        )
    if expected is not None:
        narrowest[m : m + len(expected)] = expected
    tightness = np.divide(sizes, narrowest, np.zeros(size), where=narrowest > 0)
    promoted = unforced & (tightness > 0) & (tightness == fit.most(tightness))
    real = forced / sizes > ROUNDING * fit.most(forced / sizes)
    if promoted.any() or (forced[~real] > 0).any():
        forced = np.where(promoted, narrowest, forced * real)
        sizes = fit.solve(forced, whole)
    if (capped := widest < sizes / 2).any():
        sizes = fit.solve(np.where(capped & (widest > 0), widest, forced), whole)
    spread = np.maximum(fit.most(np.maximum(forced, offered) / sizes), 1.0)
    return Magnitudes(
        m, sizes[like], (sizes * spread)[like], fit.parts[like], forced[like] > 0, unforced[like]
    )


def measured(program: Program, inputs: Floats, columns: Floats, guess: Magnitudes) -> Magnitudes:
    """The sizes at one solution: each row's is that of the terms that are really in it.

    A column's size is the least at which it would matter to one of its rows. The `guess` stands
    in where the solution is 0 throughout.
    """
    m, terms = program.rows, program.constraints
    like = np.arange(m)
    for cone in program.cones:
        like[cone.rows] = cone.rows[0]
    weights = np.abs(terms.coefficients(inputs))
    spare = (terms.column == ONE) & (terms.input == ONE) & (allowances(program)[terms.row] > 0)
    counted = ~spare & ~switch_terms(program) & (weights > 0)
    row, column, weights = like[terms.row[counted]], terms.column[counted], weights[counted]
    rows = largest_by(row, weights * np.abs(np.append(columns, 1.0))[column], m)

    row, column, weights = (each[column != ONE] for each in (row, column, weights))
    known = rows[row] > 0
    with np.errstate(over="ignore"):  # A row may hold next to nothing.
        inverse = largest_by(column[known], weights[known] / rows[row[known]], program.columns)
    sizes = np.divide(1.0, inverse, guess.of_columns.copy(), where=inverse > 0)
    widest = np.maximum(np.abs(program.lower), np.abs(program.upper))
    sizes = np.maximum(np.where(widest > 0, np.minimum(sizes, widest), sizes), np.abs(columns))
    sizes[program.integer] = 1.0
    rows = np.where(rows > 0, rows, largest_by(row, weights * sizes[column], m))
    sizes = np.append(np.where(rows > 0, rows, guess.of_rows)[like], sizes)
    extents = np.maximum(sizes, np.append(np.zeros(m), np.abs(columns)))
    return replace(guess, sizes=sizes, extents=np.maximum(guess.extents, extents))


def _evidence(program: Program, typical: Floats) -> _Evidence:
    m, terms, plain = program.rows, program.constraints, inequalities(program)
    constants = terms[terms.column == ONE]
    amounts = np.abs(constants.coefficients(typical))
    given, relaxes = constants.input != ONE, plain[constants.row] & (constants.weight < 0)
    demanded = sum_by(constants.row, amounts * ~relaxes, m)
    offered = sum_by(constants.row, amounts * (relaxes & given), m)
    room = offered + allowances(program) + big_ms(program)

    lower, upper, decided = program.lower, program.upper, program.pinned == ONE
    away = np.abs(np.clip(0.0, lower, upper))
    sides = np.abs([lower, upper])
    nearer = np.where(sides > 0, sides, np.inf).min(axis=0)
    return _Evidence(
        np.append(demanded, np.where(decided, away, np.append(typical, 0.0)[program.pinned])),
        np.append(offered, np.zeros(program.columns)),
        np.append(np.full(m, np.inf), np.where(decided, sides.max(axis=0), np.inf)),
        np.append(room, np.where(decided & (nearer < np.inf), nearer, 0.0)),
    )


class _Fit:
    """Least squares in logarithms, for size[row] = coefficient · size[column] at every entry."""

    def __init__(self, row: Ints, column: Ints, coefficients: Floats, size: int) -> None:
        around = largest_by(np.append(row, column), np.tile(coefficients, 2), size)
        suspect = coefficients <= SUSPECT_RATIO * np.minimum(around[row], around[column])
        weight = np.where(suspect, SUSPECT, 1.0)
        pull, ends = weight * np.log2(coefficients), np.append(row, column)
        self._degrees = sum_by(ends, np.tile(weight, 2), size)
        self._pull = sum_by(ends, np.append(pull, -pull), size)
        self._links = -np.tile(weight, 2), ends, np.append(column, row)
        order = np.argsort(row, kind="stable")
        starts = np.searchsorted(row[order], np.arange(size + 1))
        graph = sparse.csr_array((weight, column[order], starts), shape=(size, size))
        self.parts: Ints = connected_components(graph, directed=False)[1]

    def most(self, values: Floats) -> Floats:
        """For each row and column, the largest of `values` among all that it is linked to."""
        return largest_by(self.parts, values, len(values))[self.parts]

    def solve(self, known: Floats, whole: Ints) -> Floats:
        """The sizes, near the `known` ones. A whole number stays one only in its own units."""
        weight, target = np.where(known > 0, SIZE, NOTHING), np.log2(np.where(known > 0, known, 1))
        weight[whole], target[whole] = WHOLE, 0.0
        links, first, second = self._links
        size, pull, own = len(known), self._pull + weight * target, np.arange(len(known))
        cells, entries = (np.append(first, own), np.append(second, own)), self._degrees + weight
        entries = np.append(links, entries)
        if size <= DENSE:
            normal = sum_by(cells[0] * size + cells[1], entries, size * size).reshape(size, size)
            sizes: Floats = 2.0 ** np.linalg.solve(normal, pull)
        else:
            sizes = 2.0 ** spsolve(sparse.csc_array((entries, cells)), pull, "MMD_AT_PLUS_A")
        sizes[whole] = 1.0
        return sizes
