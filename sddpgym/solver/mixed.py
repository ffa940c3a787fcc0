"""HiGHS's branch and bound, for a program with integer columns."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver.check import Arrays
from sddpgym.solver.highs import HighsModel, Status
from sddpgym.solver.kernel.tableau import FAILED, INFEASIBLE, OPTIMAL, STOPPED, UNBOUNDED
from sddpgym.solver.pool import CutLink, Link, PointLink
from sddpgym.solver.scaling import Scaled

OPTIONS: dict[str, str | float] = {
    "mip_rel_gap": 1e-9,
    # It takes longer than all the rest of a small program's solve.
    "mip_heuristic_run_feasibility_jump": False,
}
# How far from whole a column may be. The second is for when rounding spoilt the first's answer.
INTEGRALITY = 1e-8, 1e-10
# How much worse than its best an earlier objective may get, relative to its size.
GIVE = 1e-9
# How much dearer than the search's own optimum the rounded solution may be. A later objective
# gains in the search by what the earlier ones give, so it is held less strictly.
ROUNDING, LATER_ROUNDING = 1e-6, 1e-3
# Where scaled entries are this far apart, as when kinks crowd at a step, HiGHS can cut off the
# optimum, which makes a lower bound false. Such a program is searched again at another tolerance.
DELICATE, INTEGRALITY_AGAIN = 1e6, 1e-9


@dataclass(frozen=True)
class Patience:
    """When a search is given up: after the `seconds()` that are left, or as soon as `is_up()`."""

    seconds: Callable[[], float]
    is_up: Callable[[], bool]


class MixedModel(HighsModel):
    """Holds all of a pool at once, since a search tree cannot be taken up again.

    The answer, with its slopes, is that of the linear program in which the integer columns are
    fixed at their rounded optimum. It fails if that costs more than the search found. Under a
    tolerance its value is the search's lower bound, and so it is if the search was STOPPED.
    """

    def __init__(
        self, scaled: Scaled, link: Link | None, tolerance: float, patience: Patience | None
    ) -> None:
        super().__init__(scaled, link, tolerance)
        self._patience = patience
        self._points = np.empty(0)  # The weights at which single points are fixed.
        if patience is not None:
            self._highs.cbMipInterrupt.subscribe(lambda event: _interrupt(event, patience))

    def solve_cold(self, inputs: Floats, planes: Floats, answer: Floats) -> int:
        for integrality in INTEGRALITY:
            if (status := self._search(inputs, planes, answer, integrality)) != FAILED:
                break
        if status == OPTIMAL and isinstance(self._link, CutLink) and self._is_delicate():
            # A rounded solution is checked, so of two the cheaper is right.
            second, size = np.empty_like(answer), abs(answer[0]) + self._numbers.scaled.objective
            status_again = self._search(inputs, planes, second, INTEGRALITY_AGAIN)
            if status_again == OPTIMAL and second[0] < answer[0] - GIVE * size:
                answer[:] = second
        return status

    def _is_delicate(self) -> bool:
        entries = np.abs(self._entries[self._entries != 0])
        return bool(entries.max(initial=0.0) > DELICATE * entries.min(initial=np.inf))

    def _search(self, inputs: Floats, planes: Floats, answer: Floats, integrality: float) -> int:
        self._set({**OPTIONS, "mip_feasibility_tolerance": integrality})
        numbers, highs, link = self._numbers, self._highs, self._link
        self._restart(inputs, planes, None)
        whole = numbers.program.decided_integers
        if link is not None:
            every = itertools.product(range(len(planes)), range(planes.shape[2]))
            self._add(sorted(set(every) - set(self._loaded)))
        if isinstance(link, PointLink) and link.single:
            whole = np.append(whole, np.arange(len(self._columns), highs.getNumCol()))
        whole = whole.astype(np.int32)
        slack = self._tolerance / numbers.scaled.objective * isinstance(link, CutLink)
        self._set({"mip_abs_gap": max(slack, 1e-9)})
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
        rows, reached = highs.getNumRow(), []
        for level in range(numbers.program.levels):
            costs, offset = numbers.costs(level, inputs)
            highs.changeColsCost(len(costs), self._columns, costs)
            status = self._branch()
            best, least = highs.getObjectiveValue(), highs.getInfo().mip_dual_bound + offset
            if status == STOPPED:
                answer[:] = np.nan
                answer[0] = least * numbers.scaled.objective
                return STOPPED
            if status != OPTIMAL:
                if level == 0 and highs.getModelStatus() == Status.kUnboundedOrInfeasible:
                    highs.changeColsIntegrality(len(whole), whole, np.zeros(len(whole), np.uint8))
                    return UNBOUNDED if self._run() == UNBOUNDED else INFEASIBLE
                return FAILED if level else status
            reached.append((costs, best))
            chosen = np.rint(highs.getSolution().col_value)[whole]
            used = np.flatnonzero(costs).astype(np.int32)
            highs.addRow(-np.inf, best + GIVE * (1 + abs(best)), len(used), used, costs[used])

        added = np.arange(rows, highs.getNumRow(), dtype=np.int32)
        highs.deleteRows(len(added), added)
        highs.changeColsIntegrality(len(whole), whole, np.zeros(len(whole), dtype=np.uint8))
        highs.changeColsBounds(len(whole), whole, chosen, chosen)
        lower, upper = numbers.bounds(inputs)
        own = whole[whole < len(lower)]
        lower[own] = upper[own] = chosen[: len(own)]
        self._points = chosen[len(own) :]
        if self._solve(inputs, answer, (lower, upper, *numbers.sides(inputs))) != OPTIMAL:
            return FAILED
        found = answer[1 + len(inputs) :] / numbers.scaled.columns
        values = [costs @ found for costs, _ in reached[:-1]]
        values.append(answer[0] / numbers.scaled.objective - offset)
        for level, (value, (costs, best)) in enumerate(zip(values, reached, strict=True)):
            size = 1 + abs(best) + np.abs(costs) @ np.abs(found)
            if not value <= best + (LATER_ROUNDING if level else ROUNDING) * size:
                return FAILED
        if slack:
            answer[0] = min(answer[0], least * numbers.scaled.objective)
        return OPTIMAL

    def _branch(self) -> int:
        highs = self._highs
        self._set({"presolve": "on"})
        if self._patience is not None:
            # HiGHS's clock runs on from one solve to the next.
            self._set({"time_limit": highs.getRunTime() + self._patience.seconds()})
            highs.run()
            self._set({"time_limit": np.inf})
            if highs.getModelStatus() in (Status.kTimeLimit, Status.kInterrupt):
                return STOPPED
            if highs.getModelStatus() == Status.kOptimal:
                self._set({"presolve": "off"})
                return OPTIMAL
        return self._run()

    def _arrays(self, face: tuple[Floats, ...]) -> Arrays:
        lp = super()._arrays(face)
        if len(self._points):
            lp.lower[len(self._columns) :] = lp.upper[len(self._columns) :] = self._points
        return lp


def _interrupt(event: Any, patience: Patience) -> None:
    event.interrupt(patience.is_up())
