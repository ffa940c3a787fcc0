"""Restating cones so that their rows are of one size, which scaling alone cannot do.

CVXPY writes x² <= t as ‖(1 - t, 2x)‖ <= 1 + t. Where x is a million, the 1 is lost beside t. But
each cone is mapped onto itself by a change that trades one side's size against another's, as
x² <= (t / k) · k does.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sddpgym.model.arrays import Floats, Ints
from sddpgym.model.magnitudes import largest_by, magnitudes
from sddpgym.model.program import ONE, Cone, Program, Terms

# Sides whose sizes are within this factor are left as they are.
ALIKE = 2.0**4


def balanced(program: Program, typical: Floats) -> Program:
    """The same program, with the same rows and columns, and each cone's sides of one size."""
    if not program.cones:
        return program
    rotated = [cone for cone in program.cones if _is_rotated(program.constraints, cone)]
    turn = sparse.eye_array(program.rows, format="lil")
    for first, second in (cone.rows[:2] for cone in rotated):
        turn[first, second], turn[second, first], turn[second, second] = 1.0, 1.0, -1.0
    # Each of these cones now says that a weighted geometric mean of two rows is at least the rest.
    means = [replace(cone, exponent=0.5) for cone in rotated]
    means += [cone for cone in program.cones if cone.kind == "power"]
    turned = _mixed(program.constraints, turn)
    logs = _log_sizes(replace(program, constraints=turned), means, typical)

    trade = sparse.eye_array(program.rows, format="lil")
    for cone in means:
        first, second = cone.rows[:2]
        if abs(apart := np.rint(logs[first] - logs[second])) > np.log2(ALIKE):
            trade[first, first] = 2.0 ** ((cone.exponent - 1) * apart)
            trade[second, second] = 2.0 ** (cone.exponent * apart)
    for cone in (cone for cone in program.cones if cone.kind == "exponential"):
        exponent, base, top = cone.rows
        if abs(apart := np.rint(logs[base] - logs[top])) > np.log2(ALIKE):
            trade[exponent, base], trade[top, top] = apart * np.log(2), 2.0**apart
    if not (trade != sparse.eye_array(program.rows)).nnz:
        return program
    back = turn.tocsr() / np.where(np.diff(turn.tocsr().indptr) > 1, 2.0, 1.0)[:, None]
    return replace(program, constraints=_mixed(_mixed(turned, trade), back))


def _is_rotated(terms: Terms, cone: Cone) -> bool:
    """Whether a second-order cone's first two rows are a sum and a difference."""
    if cone.kind != "second-order" or len(cone.rows) < 3:
        return False
    first, second = (terms[terms.row == row] for row in cone.rows[:2])
    shared = np.intersect1d(first.column, second.column)
    return bool((shared != ONE).any())


def _mixed(terms: Terms, matrix: sparse.sparray) -> Terms:
    """The rows `matrix` @ rows."""
    factors = sparse.coo_array(sparse.csc_array(matrix)[:, terms.row])
    old = terms[factors.col.astype(np.int64)]
    return Terms.of(factors.row, old.column, factors.data * old.weight, old.input).merged()


def _log_sizes(program: Program, means: list[Cone], typical: Floats) -> Floats:
    """The rows' sizes in log₂. Those that nothing else settles are such that their cones bind."""
    equality, plain = program.equality.copy(), []
    for cone in program.cones:
        equality[cone.rows] = True
        is_mean = any(cone.rows[0] == other.rows[0] for other in means)
        if cone.kind == "second-order":
            plain.append(replace(cone, rows=cone.rows[2 * is_mean :]))
    found = magnitudes(replace(program, equality=equality, cones=tuple(plain)), typical)
    logs, rows = np.log2(found.of_rows), program.rows
    known = largest_by(found.parts, found.anchored.astype(float), len(found.parts)) > 0
    parts: Ints = found.parts[:rows]

    equations = [(c.rows[:3], [c.exponent, 1 - c.exponent, -1.0]) for c in means]
    for cone in (cone for cone in program.cones if cone.kind == "exponential"):
        equations += [(cone.rows[:2], [1.0, -1.0]), (cone.rows[1:], [1.0, -1.0])]
    unknown = np.unique(parts[~known[parts]])
    matrix = np.array([weights @ (parts[own, None] == unknown) for own, weights in equations])
    if matrix.size:
        misses = [weights @ logs[own] for own, weights in equations]
        shifts = np.linalg.lstsq(matrix, np.negative(misses))[0]
        logs = logs + (parts[:, None] == unknown) @ shifts
    return logs
