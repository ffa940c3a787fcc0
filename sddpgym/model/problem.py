"""A multistage problem: a stage function, compiled once."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from sddpgym.model.arrays import INFINITE, Flags, Floats, Ints, flag, number, whole_number
from sddpgym.model.compiled import CompiledStage
from sddpgym.model.errors import ModelError
from sddpgym.model.layout import Layout
from sddpgym.model.program import ONE, Program
from sddpgym.model.sizes import Sizes, felt

if TYPE_CHECKING:
    from sddpgym.model.stage import DeclaredState, Stage


class Problem:
    """A decision problem over `horizon` stages.

    Args:
        stage: Called once for each stage with a `Stage`, on which it declares the stage's
            quantities, constraints and objective. Only the compiled arrays are kept.
        horizon: The number of stages, or the length of a cycle.
        discount: Stage t's objective counts `discount ** t` times.
        cyclic: Whether stage 0 follows the last stage, for ever. Then `discount` must be under 1.
        violation_penalty: What the environment charges for each unit by which a constraint is
            broken, where no feasible move is left. By default it is derived from the costs, and
            an environment raises it if its data has prices at which breaking one could pay.

    Attributes:
        horizon: As given.
        discount: As given.
        cyclic: As given.
        violation_penalty: As given or derived.
        node_names: If it was read from a Markov graph's file, each stage's nodes. The last
            uncertain value is a place in that list.
    """

    cyclic = derives_penalty = False
    node_names: tuple[tuple[str, ...], ...] = ()
    knots: Floats | None = None
    """Each stage's warp of the action, in a built-in environment that has one."""

    def __init__(
        self,
        stage: Callable[[Stage], None],
        *,
        horizon: int,
        discount: float = 1.0,
        cyclic: bool = False,
        violation_penalty: float | None = None,
    ) -> None:
        # CVXPY takes a second to import, and only compilation needs it.
        from sddpgym.model.compiler import compile_stage, flat, lagged_entries, layout_of
        from sddpgym.model.stage import Stage

        self.horizon = whole_number(horizon, "horizon")
        self.discount = number(discount, "discount", positive=True, most=1.0)
        self.cyclic = flag(cyclic, "cyclic")
        if cyclic and self.discount == 1:
            raise ModelError(
                "A cyclic problem never ends, so its total is finite only with a discount under 1. "
                "Give one for a stage, such as discount=0.99."
            )
        if not callable(stage):
            raise ModelError(f"Problem takes a function of one Stage, not {stage!r}.")
        stated = [Stage(t, self.horizon, self.cyclic) for t in range(self.horizon)]
        for each in stated:
            each._fill(stage)
            _check_same_declarations(stated[0], each)
        for before, each in itertools.pairwise(stated + stated[: self.cyclic]):
            _check_lagged_signs(before, each)

        first = stated[0]
        self.maximizes = _maximizes(stated)
        self.states: Layout = layout_of(first._of_kind("state"))
        self.controls: Layout = layout_of(first._of_kind("control"))
        self.uncertain: Layout = layout_of(first._of_kind("uncertain"))
        self.initial = flat(state.initial for state in first._states.values())
        self.committed: Flags = (
            flat(np.full(len(s.initial), s.committed) for s in first._states.values()) > 0
        )
        self.lagged: Ints = lagged_entries(first)
        """For each entry of the state, the uncertain value that it remembers, or ONE."""
        self.scales = flat(item.scale for item in first._of_kind("state", "control").values())
        self.shared = tuple(name for name, item in first._declared.items() if item.shares)
        self.stages: tuple[CompiledStage, ...] = tuple(compile_stage(s, self.sign) for s in stated)
        self.settle = flat(self._settle(*each) for each in first._states.items())
        # Even in different stages they meet in one program: the upper bound's, and hindsight's.
        if self.has_integers and any(each.program.cones for each in self.stages):
            raise ModelError(
                "The problem has both integer decisions and a function that is not piecewise "
                "linear, and no solver here takes both. Approximate the function with cp.maximum "
                "of linear pieces."
            )
        for t in self.followed if self.committed.any() else ():
            self.commitment_part(t)
        self.derives_penalty = violation_penalty is None
        self.violation_penalty = (
            self.declared_sizes.deterring(self.plain_penalty(INFINITE))
            if violation_penalty is None
            else number(violation_penalty, "violation_penalty", positive=True)
        )

    def _settle(self, name: str, state: DeclaredState) -> Floats:
        """What it counts for that each entry ends higher by its declared size."""
        if state.worth is None:
            return np.full(len(state.initial), state.settle)
        declared = self.declared_inputs(0)[self.states.slices[name]]
        whole = state.worth * np.where(declared > 0, declared, 1.0)
        return np.asarray(state.settle * whole / whole.max())

    @property
    def sign(self) -> float:
        """Turns an internal cost, which is always minimised, into the problem's sense and back."""
        return -1.0 if self.maximizes else 1.0

    @property
    def followed(self) -> range:
        """The stages that another one follows."""
        return range(self.horizon - (not self.cyclic))

    def after(self, t: int, steps: int = 1) -> int:
        """The stage so many steps after stage t. The end of a problem that has one is `horizon`."""
        return (t + steps) % self.horizon if self.cyclic else t + steps

    def check_stage(self, stage: object, hint: str = "") -> None:
        if not isinstance(stage, Integral) or not 0 <= int(stage) < self.horizon:
            raise ValueError(f"stage must be from 0 to {self.horizon - 1}, not {stage!r}.{hint}")

    def observation(self, t: int, given: Any) -> Floats:
        """Stage t's uncertain values as one vector. A file's node may be given by its name."""
        if not self.node_names:
            return self.uncertain.pack(given, "observed")
        names, key = self.node_names[t], list(self.uncertain.sizes)[-1]
        nodes = ", ".join(f"{k} for {name!r}" for k, name in enumerate(names))
        if isinstance(given, Mapping) and isinstance(name := given.get(key), str):
            given = {**given, key: names.index(name) if name in names else -1}
        observed = self.uncertain.pack(given, "observed")
        if observed[-1] not in range(len(names)):
            raise ValueError(
                f"Stage {t} has no such {key}. Give a node's name, or its number: {nodes}."
            )
        return observed

    @property
    def looks_back(self) -> bool:
        """Whether a stage sees commitments or lagged values."""
        return bool(self.committed.any() or (self.lagged != ONE).any())

    @property
    def needs_two_stages(self) -> bool:
        """Whether there is a commitment, or a lagged value that multiplies a decision or a state.

        A lagged value that is only added leaves the cost-to-go convex, like any other state.
        """
        lagged = np.flatnonzero(self.lagged != ONE)
        return bool(self.committed.any()) or any(
            (np.isin(terms.input, lagged) & (terms.column != ONE)).any()
            for stage in self.stages
            for terms in (stage.program.objective, stage.program.constraints)
        )

    @property
    def has_integers(self) -> bool:
        return any(len(stage.program.integer) for stage in self.stages)

    @cached_property
    def state_bounds(self) -> tuple[Floats, Floats]:
        """The smallest box that holds the initial state and every stage's end state."""
        size = self.states.size
        return (
            np.min([self.initial, *(s.program.lower[:size] for s in self.stages)], axis=0),
            np.max([self.initial, *(s.program.upper[:size] for s in self.stages)], axis=0),
        )

    @cached_property
    def programs(self) -> tuple[Program, ...]:
        """The stages' programs, told that an integer state starts whole: it may switch a big M."""
        whole = np.arange(self.states.size)
        for stage in self.stages:
            whole = np.intersect1d(whole, stage.program.integer)
        programs = []
        for stage in self.stages:
            program, start = stage.program, stage.start[whole]
            bounds = np.array([program.lower, program.upper])
            bounds[:, start] = np.array(self.state_bounds)[:, whole]
            integer = np.union1d(program.integer, start)
            programs.append(replace(program, lower=bounds[0], upper=bounds[1], integer=integer))
        return tuple(programs)

    @cached_property
    def declared_sizes(self) -> Sizes:
        """The sizes of its values as far as they can be told without data."""
        size = self.states.size
        return self.sizes_on([self.declared_inputs(t)[None, size:] for t in range(self.horizon)])

    def sizes_on(self, observed: Sequence[Floats]) -> Sizes:
        """The sizes of its values, given some of each stage's uncertain ones, (n, p)."""
        scales = self.scales[: self.states.size]
        given = np.where(scales > 0, scales, np.abs(self.initial))
        means = np.array([np.abs(each[:, : self.uncertain.size]).mean(axis=0) for each in observed])
        uncertain = np.where(means > 0, means, means.mean(axis=0))
        return Sizes.of(self.stages, self.programs, given, self.lagged, uncertain)

    def declared_inputs(self, t: int, infinite: float = INFINITE) -> Floats:
        """The largest finite number that is declared of each of stage t's inputs, or 0."""
        stage = self.stages[t]
        uncertain = _largest_finite(
            np.array([stage.uncertain_lower, stage.uncertain_upper]), infinite
        )
        state = _largest_finite(
            np.array([self.initial, self.scales[: self.states.size], *self.state_bounds]), infinite
        )
        lags = self.lagged != ONE
        state[lags] = uncertain[self.lagged[lags]]
        return np.concatenate([state, uncertain])

    def settling(self, t: int, sizes: Sizes) -> Floats:
        """The costs of stage t's end state under which it settles as declared."""
        declared = self.declared_inputs(t)[: self.states.size]
        weights = np.abs(self.settle) / np.where(declared > 0, declared, 1.0)
        return -np.sign(self.settle) * felt(weights, sizes.states)

    def penalty_for(self, sizes: Sizes) -> float:
        """What a unit of violation costs on data of these sizes."""
        stated = self.violation_penalty
        return sizes.deterring(stated) if self.derives_penalty else stated

    def start_inputs(self, previous: Ints) -> Ints:
        """The inputs that a stage's starting state stands for when it follows another stage.

        `previous` are the inputs of that stage's uncertain values. Only lagged values have one.
        """
        return np.append(previous, ONE)[self.lagged]

    def commitment_part(self, t: int) -> tuple[Flags, Flags]:
        """The rows and columns of stage t that make its new commitments.

        They are all that the commitments reach through constraints without passing through
        another state's end value, so they can be decided after the rest of the stage.
        """
        stage, size = self.stages[t], self.states.size
        program = stage.program
        terms = program.constraints
        open_to = np.append(program.pinned == ONE, False)
        open_to[:size] = self.committed
        rows, columns = np.zeros(program.rows, dtype=bool), np.zeros(len(open_to), dtype=bool)
        reached = np.flatnonzero(self.committed)
        while len(reached):
            columns[reached] = True
            rows[terms.row[columns[terms.column]]] = True
            for cone in program.cones:
                rows[cone.rows] = rows[cone.rows].any()
            reached = terms.column[rows[terms.row] & (open_to & ~columns)[terms.column]]

        costs = program.objective[columns[program.objective.column]]
        inside = terms[rows[terms.row]]
        inputs = np.concatenate(
            [costs.input, inside.input, np.append(program.pinned, ONE)[inside.column]]
        )
        for entry in inputs[(inputs != ONE) & (inputs < size)][:1]:
            raise ModelError(
                f"Stage {t}: a new commitment depends on the starting value of "
                f"{self.states.titles[entry]}, so it would bind more than the next stage. Tie it "
                "to other states' end values only, or declare it with s.state."
            )
        return rows, columns[:-1]

    def plain_penalty(self, infinite: float) -> float:
        """100 times the dearest unit of anything, held to the end and bought at the worst rate."""
        dearest, weakest = 0.0, 1.0
        for t, stage in enumerate(self.stages):
            sizes = np.maximum(self.declared_inputs(t, infinite), 1.0)
            costs, rows = stage.program.objective, stage.program.constraints
            dearest = np.abs(costs[costs.column != ONE].coefficients(sizes)).max(initial=dearest)
            weakest = np.abs(rows[rows.column != ONE].weight).min(initial=weakest)
        return 100 * float(self.horizon * (dearest or 1.0) / max(weakest, 1e-3))

    def __repr__(self) -> str:
        span = f"{'a cycle of ' * self.cyclic}{self.horizon} stages"
        return (
            f"Problem({'maximise' if self.maximizes else 'minimise'} over {span}; "
            f"states: {self.states}; controls: {self.controls}; uncertain: {self.uncertain})"
        )


def _largest_finite(rows: Floats, infinite: float) -> Floats:
    return np.where(np.abs(rows) < infinite, np.abs(rows), 0.0).max(axis=0)


def _maximizes(stated: list[Stage]) -> bool:
    senses = {stage._maximizes for stage in stated} - {None}
    if not senses:
        raise ModelError("No stage has an objective. Call s.minimize or s.maximize.")
    if len(senses) > 1:
        raise ModelError(
            "Some stages minimise and others maximise. Use one sense, and negate the other terms."
        )
    return bool(senses.pop())


def _check_same_declarations(first: Stage, other: Stage) -> None:
    for kind in ("state", "control", "uncertain"):
        expected, found = (
            [(name, len(item.lower)) for name, item in stage._of_kind(kind).items()]
            for stage in (first, other)
        )
        if found != expected:
            raise other._error(
                f"its {kind} vectors are {found}, but stage 0 has {expected}. Every stage "
                "declares the same states, controls and uncertain vectors, in the same order."
            )
    for name, state in other._states.items():
        rule = first._states[name]
        if state.settle != rule.settle or not np.array_equal(state.worth, rule.worth):  # type: ignore[arg-type]
            raise other._error(f"{name!r} settles otherwise than at stage 0. Use one rule.")
        if state.committed != first._states[name].committed:
            raise other._error(f"{name!r} is a commitment in some stages only. Make it one in all.")


def _check_lagged_signs(before: Stage, stage: Stage) -> None:
    for state in stage._states.values():
        signed = state.remembers is not None and state.start.is_nonneg()
        if signed and (before._declared[str(state.remembers)].lower < 0).any():
            raise stage._error(
                f"{state.remembers!r} is at least 0 here but not in the stage before, so its "
                "previous value has no known sign. Give it a negative lower bound in both."
            )
