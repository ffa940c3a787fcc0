"""The policy that every cut-based trainer returns."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.episodes import observation_names
from sddpgym.io.table import Table
from sddpgym.model import Floats, Problem
from sddpgym.model.elastic import within_bounds
from sddpgym.policies.base import BasePolicy, Interface, as_memory, by_stage
from sddpgym.policies.exports import Today, is_export, today, with_lags
from sddpgym.policies.history import HasHistory
from sddpgym.sddp.formulations import formulation_of
from sddpgym.sddp.upper.bounds import Bounds
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Solutions, diagnosis, totals
from sddpgym.uncertainty.calendar import is_date

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Named = ArrayLike | Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Decision:
    """One stage's decision. Figures are in the problem's own sense and in that stage's money.

    Attributes:
        values: Each state's end value, each control and each variable, by name.
        objective: This stage's objective alone.
        cost_to_go: The cuts' estimate of all later stages' objectives.
        marginal_values: By state, how much one more unit at the start improves their sum.
        memory: What to pass to the next stage's `decide`.
        duals: By the name that `require` gave a constraint, how much that sum rises for one more
            unit on its right side. Where that has a kink, it is one of the slopes there.
        by_name: The `values`, `marginal_values` and `duals` once more, entry by entry, as in
            `by_name["values"]["hydro[North]"]`.
    """

    values: dict[str, Floats]
    objective: float
    cost_to_go: float
    marginal_values: dict[str, Floats]
    memory: Any = None
    duals: dict[str, Floats] = field(default_factory=dict)
    by_name: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)


class CutPolicy(BasePolicy, HasHistory):
    """Decides each stage by weighing its cost against cuts on the cost of what follows.

    Attributes:
        problem: The problem that it was trained on.
        bounds: Bounds on the optimum of the trained model.
        history: A row for each iteration, with `lower`, `upper` and `seconds`. A bound that had
            not been computed by then is infinite.
    """

    _noted: list[dict[str, Floats]] | None = None

    def __init__(
        self,
        problem: Problem,
        future: ValueFunction,
        bounds: Bounds,
        history: Table | pd.DataFrame,
        settings: dict[str, Any],
    ) -> None:
        self.problem = problem
        super().__init__(observation_names(self.problem), settings)
        self.bounds = bounds
        self.history = history
        self._decisions = formulation_of(future.graph).decisions(future, problem)
        graph = future.graph
        own = graph.sizes if graph.problem.stages is problem.stages else graph.sizes_of(problem)
        self._dynamics = Dynamics(problem, own)
        self.made_for = Interface.of(self._dynamics)

    def decide(self, stage: Any, state: Named, observed: Any, memory: Any = None) -> Decision:
        """The decision at `stage`, from `state`, on seeing this stage's `observed` values.

        Both are flat arrays in order of declaration, or dictionaries by name. A state that misses
        a bound or a constraint by rounding alone, as after float32, counts as meeting it.

        `stage` may be a date, and `observed` the latest export: a file, a list of files or a
        DataFrame of several rows. The export then gives the `memory` and any lagged values too,
        and with None for `stage` its last period is decided.

        Raises:
            InfeasibleError: No decision meets the constraints.
        """
        if is_export(observed):
            now = today(self, self.problem, stage, observed)
            return self._decide_today(now, with_lags(self.problem, state, now.before), memory)
        return self._decide(
            self.stage_on(stage) if is_date(stage) else stage, state, observed, memory
        )

    def _decide_today(self, now: Today, state: Named, memory: Any = None) -> Decision:
        given = self.problem.states.pack(state, "state")
        earlier = zip(now.stages(self.problem.horizon), now.rows[:-1], strict=False)
        # What a policy remembers follows from the observations alone, so any state will do.
        for t, row in earlier if memory is None else ():
            memory = self._decisions.prepare(t, np.append(given, row)[None], memory)[2]
        return self._decide(now.stage, given, now.rows[-1], memory)

    def _decide(self, stage: int, state: Named, observed: Named, memory: Any) -> Decision:
        problem = self.problem
        problem.check_stage(stage)
        given = problem.states.pack(state, "state")
        given, outside = within_bounds(problem, self._dynamics.sizes, stage, given)
        inputs = np.append(given, problem.observation(stage, observed))[None]
        steered, weights, memory = self._decisions.prepare(stage, inputs, as_memory(memory, 1))
        solved = self._decisions.solve(stage, steered, weights)
        if not solved.all_optimal:
            if (nearly := self._decisions.within_a_hair(stage, steered, weights)) is None:
                raise diagnosis.infeasible(problem, stage, inputs[0], outside)
            solved = nearly
        if outside:
            warnings.warn(f"{outside} The cuts were made for states within them.", stacklevel=2)
        compiled = problem.stages[stage]
        columns = solved.columns[:, : compiled.program.columns]
        if problem.settle.any():
            # Where the cuts are indifferent the program may, say, spill water that would fit.
            columns = self._dynamics.step(stage, inputs, self._encode(stage, columns)).columns
        cost = totals(compiled.program.objective, 1, columns, inputs)[0, 0]
        bounds = compiled.program.lower, compiled.program.upper
        future = solved.columns[0, -1] if stage in problem.followed else 0.0
        vectors = {
            "values": (compiled.named, columns[0].clip(*bounds)[: compiled.named.size] + 0.0),
            "marginal_values": (problem.states, 0.0 - solved.gradients[0, : problem.states.size]),
            "duals": (compiled.duals, self._duals(stage, solved)[0]),
        }
        return Decision(
            objective=float(problem.sign * cost) + 0.0,
            cost_to_go=float(problem.sign * problem.discount * future) + 0.0,
            memory=memory,
            by_name={
                part: dict(zip(layout.titles, flat.tolist(), strict=True))
                for part, (layout, flat) in vectors.items()
            },
            **{part: layout.unpack(flat) for part, (layout, flat) in vectors.items()},
        )

    def value_table(
        self,
        entries: str | Iterable[str] | None = None,
        *,
        stages: int | Iterable[int] | None = None,
        levels: ArrayLike = 11,
        state: Named | None = None,
        observed: Named | None = None,
    ) -> pd.DataFrame:
        """What a stage's starting state is worth, as one of its entries varies.

        It has a row for each `entry`, `stage` and `level`. `cost_to_go` counts that stage and all
        later ones, `marginal_value` is as in `decide`, and `visited` says whether the level lies
        within those that training saw. Where no move is feasible the figures are NaN.

        Args:
            entries: States, or entries such as `"stored[0]"`. By default all but commitments and
                lagged values.
            levels: How many to spread over an entry's range, or a list of them.
            state: Where the other entries are held. By default at their mean in training.
            observed: The stage's uncertain values. By default the figures are means over the
                trained model's outcomes. With the last value alone, such as a chain's node, they
                are means over the outcomes that have it.
        """
        from sddpgym.policies.inspection import value_table

        return value_table(self.problem, self._decisions, entries, stages, levels, state, observed)

    def plot_values(self, entries: str | Iterable[str] | None = None, **options: Any) -> Figure:
        """`value_table`, whose arguments it takes, as a Matplotlib figure."""
        from sddpgym.policies.inspection import choose_entries
        from sddpgym.policies.value_plot import check_drawable, plot_values

        check_drawable(len(choose_entries(self.problem, entries)))
        titles = dict(zip(self.problem.states.labels, self.problem.states.titles, strict=True))
        table = self.value_table(entries, **options).rename(titles, level="entry")
        return plot_values(table, maximizes=self.problem.maximizes)

    def _act(self, observations: Floats, memory: Floats | None) -> tuple[Floats, Floats | None]:
        width = len(self._dynamics.actions.columns)
        return by_stage(
            self._act_at, observations, memory, self.problem.horizon, width, cyclic=self._cyclic
        )

    @property
    def _cyclic(self) -> bool:
        return self.problem.cyclic

    def _act_at(
        self, t: int, situations: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        inputs, weights, memory = self._decisions.prepare(t, situations, memory)
        solved = self._decisions.solve_or_soften(t, inputs, weights)
        if self._noted is not None:
            self._noted.append(self.problem.stages[t].duals.unpack(self._duals(t, solved)))
        return self._encode(t, solved.columns), memory

    def _duals(self, t: int, solved: Solutions) -> Floats:
        first = solved.linearised.shape[1] - self.problem.stages[t].duals.size
        return self.problem.sign * solved.linearised[:, first:] + 0.0

    def _noting_duals(self) -> CutPolicy:
        """A copy that keeps, in `_noted`, the duals of each batch that it decides."""
        noting = copy.copy(self)
        noting._noted = []
        return noting

    def _encode(self, t: int, columns: Floats) -> Floats:
        actions = self._dynamics.actions
        return actions.encode(t, columns[:, actions.columns])

    def __repr__(self) -> str:
        iterations = len(self._history.index)
        return f"CutPolicy({self.settings['trainer']}, {iterations} iterations, {self.bounds})"
