"""Which side of a constraint was written on the right, since that gives its dual's sign.

CVXPY keeps `a >= b` as `b <= a`, and Python may hand a comparison to its right operand. So while
a stage function runs, each inequality notes the operator in the line that made it.
"""

import dis
import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

import cvxpy as cp

_ONE_AT_A_TIME = threading.RLock()
METHODS = {"__le__": "<=", "__ge__": ">="}


@contextmanager
def noting_sides() -> Iterator[None]:
    with _ONE_AT_A_TIME:
        plain = {name: getattr(cp.Expression, name) for name in METHODS}
        for name, method in plain.items():
            setattr(cp.Expression, name, _noting(method, METHODS[name]))
        try:
            yield
        finally:
            for name, method in plain.items():
                setattr(cp.Expression, name, method)


def _noting(method: Any, operator: str) -> Any:
    def compare(left: Any, right: Any) -> Any:
        constraint, caller = method(left, right), sys._getframe(1)
        constraint.written = _operators(caller.f_code).get(caller.f_lasti, operator)
        return constraint

    return compare


@functools.lru_cache(maxsize=64)
def _operators(code: CodeType) -> dict[int, str]:
    """The inequalities in a function, by their place in its bytecode."""
    compared = (each for each in dis.get_instructions(code) if each.opname == "COMPARE_OP")
    return {each.offset: each.argval for each in compared if each.argval in METHODS.values()}


def right_side_sign(constraint: Any) -> float:
    """What one more unit on the right adds to `constraint.expr`, the difference of its arguments.

    Python turns an equality round if its left side is plain numbers, which then count as the right.
    It also does if the right side's class derives from the left's, and nothing shows that. There
    the side without decisions is taken for the right one, or else the side that was built last.
    """
    first, second = constraint.args
    if isinstance(constraint, cp.constraints.Inequality):
        return 1.0 if getattr(constraint, "written", "<=") == ">=" else -1.0
    if type(first) is type(second) or not isinstance(first, type(second)):
        return -1.0
    if bool(first.variables()) != bool(second.variables()):
        return 1.0 if second.variables() else -1.0
    return 1.0 if getattr(first, "id", 0) > getattr(second, "id", 0) else -1.0
