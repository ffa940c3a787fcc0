"""HiGHS on a scaled program: for what the kernel cannot certify, or is too large for it."""

import itertools
from operator import is_

import highspy
import numpy as np

from sddpgym.model import Floats
from sddpgym.solver import check
from sddpgym.solver.batch import Batch, HighsStart, Starts
from sddpgym.solver.check import Numbers
from sddpgym.solver.kernel.tableau import FAILED, INFEASIBLE, NONE, OPTIMAL, UNBOUNDED
from sddpgym.solver.pool import CutLink, Link, PointLink
from sddpgym.solver.scaling import Scaled

Status = highspy.HighsModelStatus
VERDICTS = {Status.kOptimal: OPTIMAL, Status.kInfeasible: INFEASIBLE, Status.kUnbounded: UNBOUNDED}

# Warm starts at the default of 1e-7 are known to give invalid cuts.
TOLERANCE = 1e-9
# Each is tried from scratch when the one before leaves the status open. `threads` is never set:
# HiGHS refuses to run once it differs from that of any earlier instance in the process.
RETRIES: tuple[dict[str, str | float], ...] = (
    {},
    {"simplex_strategy": 4},
    {"simplex_scale_strategy": 0},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
)
OPTIONS: dict[str, str | float] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 1,
    "simplex_scale_strategy": 2,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
    # By default a large number counts as infinite, or is refused.
    "large_matrix_value": 1e300,
    "infinite_bound": 1e300,
    "infinite_cost": 1e300,
}
# From about this many rows, presolve pays for itself on a solve that has no basis to start from.
PRESOLVE_ROWS = 500
# A pool is held whole while its planes are at most this share of the program's rows.
FEW_PLANES = 0.25
CHOOSE, DEVEX = -1, 1
# A solve takes a few pivots for each row and column. On a badly scaled program HiGHS can cycle.
MOST_PIVOTS = 100


class HighsModel:
    """One HiGHS instance that holds a program, and takes planes from a pool as it needs them."""

    def __init__(self, scaled: Scaled, link: Link | None, tolerance: float) -> None:
        self._numbers, self._link, self._tolerance = Numbers(scaled), link, tolerance
        self._highs = highspy.Highs()
        self._set(OPTIONS)
        self._columns = np.arange(scaled.program.columns, dtype=np.int32)
        self._rows = np.arange(scaled.program.rows, dtype=np.int32)
        self._within = check.SIMPLEX.trusting_the_scale() if scaled.measured else check.SIMPLEX
        self._entries = self._costs = np.empty(0)
        self._offset: float | None = None  # The objective's constant, once its costs are loaded.
        self._planes = np.empty((0, 0, 0))  # Each group's pool.
        self._loaded: list[tuple[int, int]] = []  # (group, plane) of each row or column added.
        self._whole: tuple[list[tuple[int, int]], tuple[Floats, ...], check.Arrays] | None = None

    def solve_batch(self, batch: Batch, starts: Starts) -> None:
        pool_of = batch.pool_of.reshape(len(batch.inputs), -1)
        for b, inputs in enumerate(batch.inputs):
            number = int(batch.start_of[b])
            if number != NONE or b == 0:
                start = starts.highs.get(batch.lane if number == NONE else number)
                self._restart(inputs, batch.pools.used[pool_of[b]], start)
            elif (pool_of[b] != pool_of[b - 1]).any():
                self._restart(inputs, batch.pools.used[pool_of[b]], self._start())
            else:
                self._move(inputs)
            batch.statuses[b] = self._solve(inputs, batch.answers[b])
            if batch.remember and number != NONE and (start := self._start()):
                starts.highs[number] = start
        if batch.remember and (start := self._start()):
            starts.highs[batch.lane] = start

    def solve_cold(self, inputs: Floats, planes: Floats, answer: Floats) -> int:
        """One solve, against each group's `planes`, that depends on no other."""
        verdict = FAILED
        for options in RETRIES if self._numbers.scaled.measured else RETRIES[:1]:
            self._restart(inputs, planes, None)
            self._set(options)
            status = self._solve(inputs, answer)
            self._set(OPTIONS)
            # In measured units "unbounded" needs no ray, so a checked optimum overrules it.
            if status == UNBOUNDED:
                verdict = status
            elif status != FAILED:
                return status
        return verdict

    def face(self, inputs: Floats) -> tuple[Floats, ...] | None:
        """The limits on columns and rows that keep all objectives but the last at their best."""
        numbers = self._numbers
        self._restart(inputs, np.empty((1, 1, 0)), None)
        face = *numbers.bounds(inputs), *numbers.sides(inputs)
        for level in range(numbers.program.levels - 1):
            costs = numbers.costs(level, inputs)[0]
            self._highs.changeColsCost(len(costs), self._columns, costs)
            if self._run() != OPTIMAL:
                return None
            self._keep_optimal_face(*face)
        return face

    def _start(self) -> HighsStart | None:
        basis = self._highs.getBasis()
        return HighsStart(self._loaded.copy(), basis) if basis.valid else None

    def _restart(self, inputs: Floats, planes: Floats, start: HighsStart | None) -> None:
        """Loads the program anew, so that no trace of an earlier solve is left but `start`."""
        numbers, highs = self._numbers, self._highs
        self._entries, self._planes, self._loaded = numbers.entries(inputs), planes, []
        self._offset = None
        highs.clearModel()
        highs.addVars(len(self._columns), *numbers.bounds(inputs))
        firsts = np.searchsorted(numbers.cell_row, self._rows)
        matrix = len(self._entries), firsts, numbers.cell_column, self._entries
        highs.addRows(len(self._rows), *numbers.sides(inputs), *matrix)
        count = planes.shape[2]
        lines = len(self._rows) + len(self._columns) + len(planes) * count
        self._set({"simplex_iteration_limit": min(MOST_PIVOTS * (10 + lines), highspy.kHighsIInf)})
        # Steepest-edge weights for a given basis take longer to set up than a warm solve does.
        self._set({"simplex_dual_edge_weight_strategy": CHOOSE if start is None else DEVEX})
        if start is not None and all(plane < count for _, plane in start.loaded):
            self._add(start.loaded)
            highs.setBasis(start.basis)
        elif len(self._rows) >= PRESOLVE_ROWS:
            self._set({"presolve": "on"})
        if self._link is not None and count:
            # Beside a large program a few planes cost less than the runs that would find them.
            loaded, few = set(self._loaded), len(planes) * count <= FEW_PLANES * len(self._rows)
            first = set(range(len(planes))) - {group for group, _ in loaded}
            wanted = (
                itertools.product(range(len(planes)), range(count))
                if few
                else ((g, count - 1) for g in sorted(first))
            )
            self._add([item for item in wanted if item not in loaded])

    def _move(self, inputs: Floats) -> None:
        """Changes the numbers under the present basis."""
        numbers, highs = self._numbers, self._highs
        if numbers.entries_move:
            entries = numbers.entries(inputs)
            for k in np.flatnonzero(entries != self._entries):
                highs.changeCoeff(numbers.cell_row[k], numbers.cell_column[k], entries[k])
            self._entries = entries
        (lower, upper), (least, most) = numbers.bounds(inputs), numbers.sides(inputs)
        if numbers.program.levels > 1:
            columns, rows = self._columns, self._rows
        else:
            columns, rows = self._columns[numbers.pinned], self._rows[numbers.moving_rows]
        highs.changeColsBounds(len(columns), columns, lower[columns], upper[columns])
        highs.changeRowsBounds(len(rows), rows, least[rows], most[rows])

    def _solve(self, inputs: Floats, answer: Floats, face: tuple[Floats, ...] = ()) -> int:
        """`face` has the limits on columns and rows, if they are not the program's own.

        An optimum that fails its check is still written to `answer`, as a guide to a better scale.
        """
        numbers, highs = self._numbers, self._highs
        face = face or (*numbers.bounds(inputs), *numbers.sides(inputs))
        for level in range(numbers.program.levels):
            if level:
                self._keep_optimal_face(*face)
            if self._offset is None or numbers.costs_move or numbers.program.levels > 1:
                self._costs, self._offset = numbers.costs(level, inputs)
                highs.changeColsCost(len(self._costs), self._columns, self._costs)
            status, lp = self._run_with_planes(), self._arrays(face)
            if status != OPTIMAL:
                proved = not (level and status == INFEASIBLE) and self._is_proved(status, lp)
                return status if proved else FAILED
            columns, duals, passed = self._checked(lp)
            if not passed and self._refactorised():
                lp = self._arrays(face)
                columns, duals, passed = self._checked(lp)
            if not passed or level == numbers.program.levels - 1:
                value = float(lp.costs @ columns) + self._offset
                numbers.report(lp, value, columns, duals, answer)
            if not passed:
                return FAILED
        self._drop_idle()
        return OPTIMAL

    def _checked(self, lp: check.Arrays) -> tuple[Floats, Floats, bool]:
        """HiGHS's columns and duals, and whether they are optimal for `lp`."""
        solution = self._highs.getSolution()
        columns, duals = (
            np.array(solution.col_value).clip(lp.lower, lp.upper),
            np.array(solution.row_dual),
        )
        return columns, duals, check.is_optimal(lp, columns, duals, self._within)

    def _refactorised(self) -> bool:
        """Solves again from its basis, free of the rounding that the pivots built up."""
        self._highs.setBasis(self._highs.getBasis())
        return self._run_with_planes() == OPTIMAL

    def _arrays(self, face: tuple[Floats, ...]) -> check.Arrays:
        """The program that HiGHS now holds, from our own numbers."""
        numbers = self._numbers
        cells, (lower, upper, least, most) = (numbers.cell_row, numbers.cell_column), face
        lp = check.Arrays(*cells, self._entries, self._costs, lower, upper, least, most)
        if not self._loaded:
            return lp
        # From one solve of a batch to the next, mostly the limits alone have changed.
        sources = self._entries, self._costs, self._planes
        if (
            self._whole
            and self._whole[0] == self._loaded
            and all(map(is_, self._whole[1], sources))
        ):
            whole = self._whole[2]
            ends = whole.lower, whole.upper, whole.least, whole.most
            lower, upper, least, most = (
                np.append(own, end[len(own) :]) for own, end in zip(face, ends, strict=True)
            )
            return whole._replace(lower=lower, upper=upper, least=least, most=most)
        groups, indices = np.array(self._loaded).T
        whole = numbers.with_planes(lp, self._link, groups, self._planes[groups, :, indices])
        self._whole = self._loaded.copy(), sources, whole
        return whole

    def _is_proved(self, status: int, lp: check.Arrays) -> bool:
        """Whether HiGHS's ray bears out that `lp` is infeasible, or unbounded."""
        if status == FAILED or self._numbers.scaled.measured:
            return status != FAILED
        if status == INFEASIBLE:
            _, found, ray = self._highs.getDualRay()
            return found and check.is_infeasible(lp, np.array(ray), self._within)
        _, found, ray = self._highs.getPrimalRay()
        return found and check.is_unbounded(lp, np.array(ray), self._within)

    def _drop_idle(self) -> None:
        """Drops the planes that hold nothing up, once there are many."""
        room = 20 + FEW_PLANES * len(self._rows)
        if self._link is None or len(self._loaded) <= room + 8 * self._link.state.size:
            return
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic
        if isinstance(self._link, CutLink):
            first, delete = len(self._rows), self._highs.deleteRows
            idle = [status == basic for status in basis.row_status[first:]]
        else:
            first, delete = len(self._columns), self._highs.deleteCols
            idle = [status != basic for status in basis.col_status[first:]]
        delete(sum(idle), (first + np.flatnonzero(idle)).astype(np.int32))
        self._loaded = [item for item, drop in zip(self._loaded, idle, strict=True) if not drop]

    def _add(self, items: list[tuple[int, int]]) -> None:
        if not items:
            return
        link, count = self._link, len(items)
        groups, indices = np.array(items).T
        planes = self._planes[groups, :, indices]
        firsts, endless = np.arange(count) * planes.shape[1], np.full(count, np.inf)
        if isinstance(link, CutLink):
            lines, entries, most = self._numbers.cut_rows(link, groups, planes)
            matrix = entries.size, firsts, lines.ravel(), entries.ravel()
            self._highs.addRows(count, -endless, most, *matrix)
        elif isinstance(link, PointLink):
            lines, entries, costs = self._numbers.point_columns(link, groups, planes)
            matrix = entries.size, firsts, lines.ravel(), entries.ravel()
            self._highs.addCols(count, costs, np.zeros(count), endless, *matrix)
        self._loaded += items

    def _run_with_planes(self) -> int:
        """Solves, adding each group's most violated plane, until none is left."""
        groups, _, count = self._planes.shape
        while True:
            status = self._run()
            if self._link is None or len(self._loaded) == groups * count:
                return status
            if status == OPTIMAL:
                wanted = self._violated(self._link)
            elif status == INFEASIBLE and isinstance(self._link, CutLink):
                return status
            else:
                wanted = [(group, plane) for group in range(groups) for plane in range(count)]
            loaded = set(self._loaded)
            new = [item for item in wanted if item not in loaded]
            if not new:
                return status
            self._add(new)

    def _violated(self, link: Link) -> list[tuple[int, int]]:
        solution = self._highs.getSolution()
        found = np.array(solution.col_value if isinstance(link, CutLink) else solution.row_dual)
        excess = self._numbers.excess(link, self._planes, found, found)
        worst, groups = excess.argmax(axis=1), np.flatnonzero(excess.max(axis=1) > self._tolerance)
        return [(int(group), int(worst[group])) for group in groups]

    def _run(self) -> int:
        highs = self._highs
        highs.run()
        self._set({"presolve": OPTIONS["presolve"]})
        # Only an optimum is taken from a warm start: any other verdict is confirmed cold.
        if highs.getModelStatus() == Status.kOptimal:
            return OPTIMAL
        for options in RETRIES:
            highs.clearSolver()
            self._set(options)
            highs.run()
            status = highs.getModelStatus()
            self._set(OPTIONS)
            if status in VERDICTS:
                return VERDICTS[status]
        return FAILED

    def _keep_optimal_face(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> None:
        solution = self._highs.getSolution()
        held = np.abs(solution.col_dual) > 1e-7
        lower[held] = upper[held] = np.clip(solution.col_value, lower, upper)[held]
        tight = np.abs(solution.row_dual) > 1e-7
        least[tight] = most[tight]
        self._highs.changeColsBounds(len(lower), self._columns, lower, upper)
        self._highs.changeRowsBounds(len(least), self._rows, least, most)

    def _set(self, options: dict[str, str | float]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
