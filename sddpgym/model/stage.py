"""What a stage function is given to state its stage with."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model.arrays import Floats, as_finite, as_floats, whole_number
from sddpgym.model.errors import ModelError
from sddpgym.model.products import plain_products
from sddpgym.model.sides import noting_sides

Kind = Literal["state", "control", "variable", "uncertain"]
Names = Iterable[Any] | None
SETTLING = {None: 0.0, "high": 1.0, "low": -1.0}
PLAIN_PYTHON = {
    "Strict inequalities": (
        "<, >, max and min do not work on declared quantities. Use <=, >=, cp.maximum and "
        "cp.minimum."
    ),
    "truth value of a constraint": (
        "a declared quantity has no value yet, so it cannot steer an if, and a <= x <= b must be "
        "two constraints. For a cost that starts at a threshold, use cp.pos."
    ),
    "arguments to Xor": "^ is no power in Python. Write cp.square(x), or x**2.",
}
# What is said beside Python's own error, where a stage function is written as in JuMP.
FROM_JUMP = {
    "'State' object has no attribute": "A state has its .start and its .end.",
    "argument 'initial_value'": "A state's first value is initial=.",
    "argument 'binary'": "A binary decision is integer=True, lower=0, upper=1.",
    "required positional argument: 't'": "A stage function takes s alone. The stage is s.t.",
}


@dataclass(frozen=True)
class State:
    """A state within one stage, as two CVXPY expressions.

    Attributes:
        start: Its value at the start of the stage, which is given.
        end: Its value at the end, which is decided.
    """

    start: Any
    end: Any

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ModelError("A state has two values in a stage. Write its .start or its .end.")

    # CVXPY tries to read an unknown operand as a number.
    __float__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __matmul__ = __rmatmul__ = __truediv__ = __neg__ = __le__ = __ge__ = _refuse


@dataclass(frozen=True)
class Declared:
    """One named vector: its CVXPY symbol (a state's end) and its bounds."""

    kind: Kind
    symbol: Any
    lower: Floats
    upper: Floats
    scale: Floats
    """The size of a value that has no bound, or 0 if none is given."""
    shares: bool
    integer: bool
    names: tuple[str, ...] | None


@dataclass(frozen=True)
class DeclaredState:
    """What a state has beyond its `Declared` entry."""

    start: Any
    initial: Floats
    settle: float
    worth: Floats | None = None
    committed: bool = False
    remembers: str | None = None
    """The uncertain vector whose last value it holds. Its `start` is then a CVXPY parameter."""


class Stage:
    """One stage of a problem, handed to the stage function.

    Attributes:
        t: The stage's number, from 0.
        last: Whether it is the final stage, which a cyclic problem does not have.
    """

    def __init__(self, t: int, horizon: int, cyclic: bool = False) -> None:
        self.t = t
        self.last = t == horizon - 1 and not cyclic
        self._declared: dict[str, Declared] = {}
        self._states: dict[str, DeclaredState] = {}
        self._constraints: list[tuple[str | None, Any]] = []
        self._entry_names: dict[str, Any] = {}
        self._parts: dict[str, Any] = {}
        self._maximizes: bool | None = None

    def state(
        self,
        name: str,
        size: int = 1,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        initial: ArrayLike = 0.0,
        settle: Literal["high", "low"] | None = None,
        worth: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        shares: bool = False,
        integer: bool = False,
        names: Names = None,
    ) -> State:
        """Declares a vector that is carried from one stage to the next.

        The bounds hold for `.end`; `initial` is `.start` at stage 0. A state that the controls
        leave free joins the action, unless `settle` says that it ends as `"high"` or as `"low"`
        as the action allows. Settle a state only in a direction that never hurts later stages.
        Where one entry can be traded for another, `worth` says what a unit of each counts for in
        that. By default a full one counts as much as any other.
        `scale` and `shares` are as for `control`; with `shares`, `settle` decides the sum.
        `names` has a label for each entry, which reports, errors, plots and `decide` then use.
        """
        if settle not in SETTLING:
            raise self._error(f"settle must be 'high', 'low' or None, not {settle!r}.")
        end = self._declare("state", name, size, lower, upper, names, scale, shares, integer)
        start = cp.Variable(size, name=f"{name}.start")
        first = self._initial(name, initial)
        if integer and (first % 1).any():
            raise self._error(f"{name!r} is integer, but its initial value is {first}.")
        if worth is not None:
            worth = self._vector(worth, size, f"The worth of {name!r}")
            if settle is None or not ((worth > 0) & (worth < np.inf)).all():
                raise self._error(f"The worth of {name!r} needs settle=, and numbers above 0.")
        self._states[name] = DeclaredState(start, first, SETTLING[settle], worth)
        return State(start, end)

    def commitment(
        self,
        name: str,
        size: int = 1,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        initial: ArrayLike = 0.0,
        scale: ArrayLike | None = None,
        names: Names = None,
    ) -> State:
        """Declares a state that binds only the next stage, such as a bid for tomorrow.

        `.end` is what this stage commits to, and `.start` what the last one did. The new
        commitment may depend on other states' `.end`, but on no `.start`. Trainers then keep it
        out of the cuts, and write the next stage's outcomes out instead.
        """
        state = self.state(
            name, size, lower=lower, upper=upper, initial=initial, scale=scale, names=names
        )
        self._states[name] = replace(self._states[name], committed=True)
        return state

    def previous(self, uncertain: Any, *, initial: ArrayLike = 0.0) -> Any:
        """The value that an uncertain vector had one stage ago, or `initial` at stage 0.

        It may stand wherever an uncertain value may, and is the state `previous_<name>`.
        """
        found = [item for item in self._of_kind("uncertain").items() if item[1].symbol is uncertain]
        if not found:
            raise self._error(
                f"previous() takes a whole vector from s.uncertain, not {uncertain}. Index or "
                "scale its result instead."
            )
        source, declared = found[0]
        name, size = f"previous_{source}", len(declared.lower)
        if name in self._states and self._states[name].remembers == source:
            return self._states[name].start
        self._declare("state", name, size, declared.lower, declared.upper, declared.names)
        first = self._initial(name, initial)
        nonneg = uncertain.is_nonneg() and (self.t > 0 or bool((first >= 0).all()))
        value = cp.Parameter(size, name=name, nonneg=nonneg)
        self._states[name] = DeclaredState(value, first, 0.0, remembers=source)
        return value

    def uncertain(
        self,
        name: str,
        size: int = 1,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        names: Names = None,
    ) -> Any:
        """Declares a vector that is observed before the stage's decision is taken."""
        return self._declare("uncertain", name, size, lower, upper, names)

    def control(
        self,
        name: str,
        size: int = 1,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        shares: bool = False,
        integer: bool = False,
        names: Names = None,
    ) -> Any:
        """Declares a decision that is part of the environment's action.

        Where a bound is missing, `scale` is a typical size, which the action reaches half way.
        With `shares`, the action gives each entry's share of the vector's sum, as for weights.
        """
        return self._declare("control", name, size, lower, upper, names, scale, shares, integer)

    def variable(
        self,
        name: str,
        size: int = 1,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        integer: bool = False,
        names: Names = None,
    ) -> Any:
        """Declares a decision that the environment sets at least cost, given the action."""
        return self._declare("variable", name, size, lower, upper, names, integer=integer)

    def require(self, *constraints: Any, name: str | None = None, names: Names = None) -> None:
        """Adds CVXPY constraints, or lists of them.

        With a `name`, error messages call them that, and decisions give their `duals` under it.
        `names` then has a label for each entry of all constraints of that name so far.
        """
        for constraint in constraints:
            if isinstance(constraint, list | tuple | Generator):
                self.require(*constraint, name=name)
            elif isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
                self._constraints.append((name, constraint))
            else:
                raise self._error(
                    f"require() got a {type(constraint).__name__}. It takes comparisons (==, <=, "
                    ">=) that involve a declared quantity."
                )
        if names is not None:
            if name is None:
                raise self._error("names label a constraint's duals, so it needs a name too.")
            size = sum(each.size for own, each in self._constraints if own == name)
            self._entry_names[name] = self._names(names, size, name)

    def minimize(self, cost: Any = None, /, **parts: Any) -> None:
        """Sets the stage's cost: one expression, or named parts that are added up."""
        self._set_objective(False, cost, parts)

    def maximize(self, gain: Any = None, /, **parts: Any) -> None:
        """Sets the stage's gain: one expression, or named parts that are added up."""
        self._set_objective(True, gain, parts)

    def _set_objective(self, maximizes: bool, whole: Any, parts: dict[str, Any]) -> None:
        if self._maximizes is not None:
            raise self._error("the objective is set twice. Add the terms up in one call.")
        self._maximizes = maximizes
        for name, part in (parts if whole is None else {"objective": whole, **parts}).items():
            expression = part if isinstance(part, cp.Expression) else cp.Constant(part)
            if expression.size != 1:
                raise self._error(
                    f"{name!r} has shape {expression.shape}, but an objective is one number. "
                    "Add its entries up with cp.sum."
                )
            self._parts[name] = cp.sum(expression)

    def _declare(
        self,
        kind: Kind,
        name: str,
        size: int,
        lower: ArrayLike | None,
        upper: ArrayLike | None,
        names: Names,
        scale: ArrayLike | None = None,
        shares: bool = False,
        integer: bool = False,
    ) -> Any:
        if not isinstance(name, str) or not name:
            raise self._error(f"a {kind} needs a name as its first argument, not {name!r}.")
        if name in self._declared:
            raise self._error(f"{name!r} is declared twice. Give each quantity its own name.")
        if isinstance(size, tuple) and len(size) > 1:
            raise self._error(
                f"{name!r} must be a vector. Declare it with all {np.prod(size)} entries, and use "
                f"cp.reshape(x, {size}, order='C') as the matrix."
            )
        size = whole_number(size, f"The size of {name!r}")
        low = self._vector(-np.inf if lower is None else lower, size, f"lower of {name!r}")
        high = self._vector(np.inf if upper is None else upper, size, f"upper of {name!r}")
        if integer:
            low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise self._error(
                f"the bounds of {name!r} admit no value: lower={low}, upper={high}. "
                "They must hold no NaN, with lower <= upper."
            )
        if kind == "uncertain":
            # The sign lets CVXPY see that, say, price @ cp.pos(shortfall) is convex.
            symbol = cp.Parameter(size, name=name, nonneg=bool((low >= 0).all()))
        else:
            symbol = cp.Variable(size, name=f"{name}.end" if kind == "state" else name)
        typical = self._vector(0.0 if scale is None else scale, size, f"scale of {name!r}")
        if scale is not None and not (np.isfinite(typical) & (typical > 0)).all():
            raise self._error(f"the scale of {name!r} must be a positive number, not {scale!r}.")
        if shares and (low < 0).any():
            raise self._error(f"{name!r} is chosen by shares of its sum, so it needs lower=0.")
        if shares and integer:
            raise self._error(f"{name!r} is integer, so shares of its sum cannot choose it.")
        self._declared[name] = Declared(
            kind,
            symbol,
            low,
            high,
            typical,
            bool(shares),
            bool(integer),
            self._names(names, size, name),
        )
        return symbol

    def _fill(self, function: Callable[["Stage"], None]) -> None:
        """Runs the user's function, and explains what CVXPY says of plain Python in it."""
        try:
            with noting_sides(), plain_products():
                function(self)
        except Exception as error:
            for words, advice in PLAIN_PYTHON.items():
                if words in str(error):
                    raise self._error(advice) from error
            hints = [advice for words, advice in FROM_JUMP.items() if words in str(error)]
            where = f"This happened in the stage function, at s.t = {self.t}."
            error.add_note(" ".join([where, *hints]))
            raise

    def _names(self, given: Names, size: int, vector: str) -> tuple[str, ...] | None:
        if given is None:
            return None
        listed = np.iterable(given) and not isinstance(given, str | set)
        names = tuple(map(str, given)) if listed else ()
        if len(set(names)) != len(names) or len(names) != size:
            raise self._error(
                f"the names of {vector!r} must be a list of {size} different labels, one for each "
                f"entry, not {given!r:.80}."
            )
        return names

    def _initial(self, name: str, initial: ArrayLike) -> Floats:
        what = f"The initial value of {name!r}"
        return self._vector(as_finite(initial, what), len(self._declared[name].lower), what)

    def _vector(self, values: ArrayLike, size: int, what: str) -> Floats:
        if isinstance(values, cp.Expression):
            raise self._error(f"{what} must be numbers. State any other limit with s.require.")
        array = as_floats(values, what)
        if array.shape not in ((), (1,), (size,)):
            raise self._error(f"{what} has shape {array.shape}. Give one number, or {size}.")
        return np.broadcast_to(array, size).copy()

    def _of_kind(self, *kinds: Kind) -> dict[str, Declared]:
        """The declarations of the given kinds, kind by kind in order of declaration."""
        return {
            name: declared
            for kind in kinds
            for name, declared in self._declared.items()
            if declared.kind == kind
        }

    def _error(self, message: str) -> ModelError:
        return ModelError(f"Stage {self.t}: {message}")
