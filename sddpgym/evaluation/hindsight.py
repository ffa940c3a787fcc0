"""The best that could have been done on each path by someone who knew it in advance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sddpgym.budget import Clock
from sddpgym.envs.dynamics import Dynamics
from sddpgym.model import Flags, Floats, Ints, Program
from sddpgym.model.chain import Chain, Link, chain, links_from
from sddpgym.policies.rollout import Rollout
from sddpgym.solver import STOPPED, UNBOUNDED, Solutions, Solver, totals
from sddpgym.solver.diagnosis import beyond_rounding
from sddpgym.solver.mixed import Patience

# The searches among integer decisions share this much time, and none gets less than the second.
SECONDS, LEAST_SECONDS = 60.0, 0.02
# A policy beats hindsight if it is ahead by this share of the costs.
ROUNDING = 1e-6
INTERNAL_ERROR = "Internal error"
COARSER = 2.0**60


@dataclass(frozen=True)
class Hindsight:
    """Each path's best total, in the problem's own sense.

    Attributes:
        bounded: The paths whose search was cut short. Their totals are proven bounds on the best.
        objective_scale: The size of a typical cost.
        unbroken: Whether the paths are the cycles of a backtest, of which only the sum is a bound.
    """

    rollout: Rollout
    bounded: Flags
    objective_scale: float
    unbroken: bool = False

    def cautions(self, played: dict[str, Rollout], sign: float) -> list[str]:
        """What a report must say of it, given each policy's rollouts for one seed after another."""
        best, found = sign * self.rollout.totals, []
        if self.bounded.any():
            found.append(
                f"The search for the best plan in hindsight was cut short on {self.bounded.sum()} "
                f"of {len(best)} trajectories. There the hindsight row is a proven bound, which no "
                "plan may reach, so the regrets are overstated."
            )
        for name, rollout in played.items():
            costs = sign * rollout.totals.reshape(-1, len(best))
            margins = (
                best
                - costs
                - ROUNDING * (np.abs(costs) + np.abs(costs).mean() + self.objective_scale)
            )
            ahead, broke = margins > 0, (rollout.violations.sum(axis=1) > 0).reshape(costs.shape)
            if self.unbroken:
                ahead[:], broke[:] = margins.sum(1)[:, None] > 0, broke.any(axis=1)[:, None]
            if count := (ahead & broke).any(axis=0).sum():
                found.append(
                    f"{name} beat hindsight on {count} of {len(best)} trajectories by breaking "
                    "constraints, so its result is too good. Raise the problem's violation_penalty."
                )
            if count := (ahead & ~broke).any(axis=0).sum():
                found.append(
                    f"{INTERNAL_ERROR}: {name} beat hindsight on {count} of {len(best)} "
                    "trajectories, which cannot happen. Do not rely on this result, and please "
                    "report it."
                )
        return found


def hindsight(dynamics: Dynamics, paths: Floats) -> Hindsight:
    """Solves all stages of each path as one program."""
    problem = dynamics.problem
    links = links_from(problem, 0, problem.horizon, problem.discount)
    plans = best_plans(dynamics, links, np.tile(problem.initial, (len(paths), 1)), paths)
    rollout = Rollout(problem.sign * plans.values, plans.violations)
    return Hindsight(rollout, plans.bounded, dynamics.sizes.objective_scale)


class Plans(NamedTuple):
    """The least costs of some paths, and by link their unweighted costs and violations."""

    values: Floats
    costs: Floats
    violations: Floats
    bounded: Flags


def best_plans(dynamics: Dynamics, links: Sequence[Link], states: Floats, paths: Floats) -> Plans:
    """The best plan from each of `states`, for `paths` that have a stage for each link.

    Only on a path with no feasible plan may constraints be broken, at the environment's penalty.
    A path on which foresight gains without limit gets -inf. Ctrl-C cuts a search among integer
    decisions short, as its time limit does.
    """
    problem, sizes = dynamics.problem, dynamics.sizes
    inputs = np.hstack([states, paths.reshape(len(paths), -1)])
    costs, violations = np.zeros((2, len(paths), len(links)))

    def itemise(plan: Chain, solved: Solutions, rows: Ints) -> None:
        found = np.nan_to_num(solved.columns)
        for k, (t, _, weight) in enumerate(links):
            stage, own = problem.stages[t], found[:, plan.columns[k]]
            given = np.hstack([own[:, stage.start], paths[rows, k]])
            costs[rows, k] = totals(stage.program.objective, 1, own, given)[:, 0]
            if plan.violations:
                misses = found[:, plan.violations[k]]
                violations[rows, k] = beyond_rounding(stage, sizes.rows[t], given, own, misses)
                forgiven = misses.sum(axis=1) - violations[rows, k]
                solved.values[:] -= weight * dynamics.penalty * forgiven

    def softened(stuck: Ints) -> Solutions:
        soft = chain(problem, links, lambda t: dynamics.penalty)
        # It is always feasible, but HiGHS can say otherwise where a scaled penalty passes 1e20.
        solved = _solve(dynamics, soft.program, inputs[stuck], clock).or_else(
            lambda dear: _solve(dynamics, soft.program, inputs[stuck[dear]], clock, COARSER)
        )
        itemise(soft, solved, stuck)
        return solved

    with Clock(SECONDS) as clock:
        strict = chain(problem, links)
        solved = _solve(dynamics, strict.program, inputs, clock)
        itemise(strict, solved, np.arange(len(paths)))
        solved = solved.or_else(softened)
    values = np.where(solved.statuses == UNBOUNDED, -np.inf, solved.values)
    costs += dynamics.penalty * violations
    return Plans(values, costs, violations, solved.statuses == STOPPED)


def _solve(
    dynamics: Dynamics, program: Program, inputs: Floats, clock: Clock, coarser: float = 1.0
) -> Solutions:
    """Solves `program` for each row of `inputs`, with a unit of cost that is so much `coarser`."""
    problem, sizes = dynamics.problem, dynamics.sizes
    parts: list[Solutions] = []
    typical = np.append(sizes.states, np.abs(inputs[:, problem.states.size :]).mean(axis=0))

    def share() -> float:
        return max((SECONDS - clock.elapsed) / (len(inputs) - len(parts)), LEAST_SECONDS)

    scale = coarser * sizes.objective_scale
    make = partial(Solver, typical=typical, objective_scale=scale, engine="highs")
    solver = make(
        program, stages=problem.stages, patience=Patience(share, lambda: clock.interrupted)
    )
    if not problem.has_integers:
        return solver.solve(inputs)
    for row in inputs:
        parts.append(solver.solve(row[None]))
    solved = Solutions.joined(parts)
    if (stopped := solved.statuses == STOPPED).any():
        # A search that had hardly begun has no bound yet, but the relaxation is one.
        floors = make(solver.relaxation).solve(inputs[stopped])
        best = np.fmax(solved.values[stopped], floors.values)
        solved.values[stopped] = np.where(np.isnan(best), -np.inf, best)
    return solved
