"""Deciding each stage by a plan for the stages ahead, which takes a forecast as certain."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from sddpgym.envs.actions import Actions
from sddpgym.model import Builder, Floats, Problem, Sizes, UnboundedError
from sddpgym.model.chain import Link, chain, links_from
from sddpgym.model.elastic import planning_prices
from sddpgym.solver import OPTIMAL, Solutions, Solver
from sddpgym.uncertainty.forecasts import Forecast


@dataclass(frozen=True)
class RollingHorizon:
    """A rule that plans this stage and `lookahead` more, and carries out the plan's first stage.

    A plan breaks constraints only if none is feasible. Of equally good plans it takes the one that
    best settles the states that say how, so that it neither drains a reservoir nor pays a fee for
    nothing. Every solve starts from one fixed basis, so no decision depends on any other.
    """

    problem: Problem
    forecast: Forecast
    lookahead: int

    def act(
        self, t: int, situations: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """The actions (B, a) at stage t for states and values (B, d + p), and the next memory."""
        inputs, memory = self._with_forecast(t, situations, memory)
        solved = self._solve(t, inputs, False).or_else(lambda k: self._solve(t, inputs[k], True))
        for b in np.flatnonzero(solved.statuses != OPTIMAL):
            raise self._unbounded(t, situations[b])
        return self._actions.encode(t, solved.columns[:, self._actions.columns]), memory

    def _solve(self, t: int, inputs: Floats, elastic: bool) -> Solutions:
        if (t, elastic) not in self._solvers:
            self._solvers[t, elastic] = self._build(t, elastic)
        starts = np.zeros(len(inputs), int)
        return self._solvers[t, elastic].solve(inputs, start_of=starts, remember=False)

    def _planned(self, t: int) -> list[Link]:
        problem = self.problem
        ahead = self.lookahead if problem.cyclic else min(self.lookahead, problem.horizon - 1 - t)
        return links_from(problem, t, 1 + ahead, problem.discount)

    def _with_forecast(
        self, t: int, situations: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        problem, later = self.problem, self._planned(t)[1:]
        observed = situations[:, problem.states.size :]
        values, memory = self.forecast.ahead(t, observed, len(later), memory)
        within = [
            np.clip(values[:, k], stage.uncertain_lower, stage.uncertain_upper)
            for k, stage in enumerate(problem.stages[link.t] for link in later)
        ]
        return np.hstack([situations, *within]), memory

    def _build(self, t: int, elastic: bool) -> Solver:
        problem, sizes, stages = self.problem, self._sizes, self._planned(t)
        plan = chain(problem, stages, self._prices if elastic else None).program
        builder = Builder(plan.inputs)
        builder.include(plan)
        builder.charge(problem.stages[t].end, problem.settling(t, sizes), level=1)
        program = builder.build(levels=2 if problem.settle.any() else 1)
        typical = np.append(sizes.states, sizes.uncertain[[link.t for link in stages]])
        unit = sizes.objective_scale if program.levels == 1 else None
        solver = Solver(program, typical, objective_scale=unit, starts=1, stages=problem.stages)
        middling = np.append(problem.initial, self.forecast.means[t])[None]
        solver.solve(
            self._with_forecast(t, middling, None)[0], start_of=np.zeros(1, int), strict=False
        )
        return solver

    def _prices(self, t: int) -> Floats:
        problem = self.problem
        return planning_prices(problem.stages[t], self._sizes, t, problem.violation_penalty)

    def _unbounded(self, t: int, situation: Floats) -> UnboundedError:
        problem, last = self.problem, self._planned(t)[-1].t
        state, observed = np.split(situation, [problem.states.size])
        return UnboundedError(
            f"The plan for stages {t} to {last} is unbounded from the state "
            f"{problem.states.describe(state)} with the observation "
            f"{problem.uncertain.describe(observed)}. A gain without limit needs only a forecast "
            "that is taken as certain, or a cost that falls after the plan's end. Bound the "
            "states and controls, or look further ahead."
        )

    @cached_property
    def _actions(self) -> Actions:
        return Actions(self.problem, self._sizes)

    @cached_property
    def _sizes(self) -> Sizes:
        return self.problem.sizes_on(list(self.forecast.means[:, None]))

    @cached_property
    def _solvers(self) -> dict[tuple[int, bool], Solver]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
