"""What `*` means between two vectors in a stage function.

CVXPY takes it for a matrix product, and warns at length. Every quantity here is a vector, so that
warning would come with each product of two single values too, where it is harmless.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp


@contextmanager
def plain_products() -> Iterator[None]:
    """Keeps CVXPY's meaning of `*`, and warns only where it differs from NumPy's."""
    times, reflected = cp.Expression.__mul__, cp.Expression.__rmul__

    def product(left: Any, right: Any) -> Any:
        left, right = map(cp.Expression.cast_to_const, (left, right))
        if () in (left.shape, right.shape) or left.shape[-1] != right.shape[0]:
            return times(left, right)
        if left.size > 1 or right.size > 1:
            warnings.warn(
                "* between two vectors is their dot product here. Write cp.multiply(a, b) to "
                "multiply entry by entry, or a @ b if the dot product is meant.",
                stacklevel=_depth_of_the_user_s_line(),
            )
        return left @ right

    kind: Any = cp.Expression
    kind.__mul__, kind.__rmul__ = lambda a, b: product(a, b), lambda a, b: product(b, a)
    try:
        yield
    finally:
        kind.__mul__, kind.__rmul__ = times, reflected


def _depth_of_the_user_s_line() -> int:
    """An array on the left reaches `*` through more of CVXPY's functions than one on the right."""
    depth = 1
    while sys._getframe(depth).f_globals.get("__name__", "").startswith((__name__, "cvxpy.")):
        depth += 1
    return depth
