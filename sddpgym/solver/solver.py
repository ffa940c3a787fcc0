"""One program, solved for batches of inputs by whichever engine suits it."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from sddpgym.model import Builder, CompiledStage, Flags, Floats, Ints, Program
from sddpgym.model.balancing import balanced
from sddpgym.solver import loops
from sddpgym.solver.batch import Batch, Solutions
from sddpgym.solver.engines import Engine, Engines
from sddpgym.solver.kernel.tableau import FAILED, NONE, OPTIMAL, STOPPED, UNBOUNDED
from sddpgym.solver.mixed import Patience
from sddpgym.solver.pool import Link, Pools
from sddpgym.solver.rescue import Setup, rescue
from sddpgym.solver.scaling import Keeps, without_rows
from sddpgym.solver.switches import Solve, Switches

# A batch is cut into lanes of about this many rows times columns times solves, or half a
# millisecond. The cut depends on the batch alone, so no result depends on who shares the lanes.
LANE_WORK = 500_000
# A lane's first solve starts far from its optimum, which so many after it make up for.
LEAST_RUN = 16
MOST_LANES = 256
# Far limits of up to this many times their values' size do not swamp those values.
WITHIN_REACH = 1e8

Item = TypeVar("Item")
Done = TypeVar("Done")


class SolverError(RuntimeError):
    """Neither the kernel nor HiGHS reached a verdict, or their answers contradict each other."""


class Workers(Protocol):
    """Threads or processes that share a batch's lanes."""

    def solve(self, solver: "Solver", lanes: list[Batch]) -> int:
        """Fills in each lane's results and bases, and returns how many solves HiGHS did."""


class Solver:
    """Solves a program again and again as its inputs change.

    It is scaled by the sizes that its values are likely to take, and limits far beyond those are
    left out. An answer that fails its check, or passes such a limit, is solved again on its own.

    Args:
        typical: Rough sizes of the inputs, or 0 where unknown.
        objective_scale: The unit in which to work on the objective. By default the program's own.
        link: How the pools given to `solve` enter the program.
        starts: How many bases to remember.
        tolerance: By how much a cut may stay violated, or a point unused that would lower the cost.
        stages: Those that the program is made of, so that an error can name their constraints.
        patience: When a search among integers is given up.
        keeps: Which limits stay in the program.
        expected: The sizes of its first columns, where its own numbers do not tell them.
        derived: Functions that give the program's last inputs, from the others and `pool_of`.
    """

    def __init__(
        self,
        program: Program,
        typical: Floats,
        *,
        objective_scale: float | None = None,
        link: Link | None = None,
        engine: Engine = "auto",
        starts: int = 0,
        tolerance: float = 0.0,
        workers: Workers | None = None,
        stages: Sequence[CompiledStage] = (),
        patience: Patience | None = None,
        keeps: Keeps = "near",
        expected: Floats | None = None,
        derived: Sequence[Callable[[Floats, Ints], Floats]] = (),
    ) -> None:
        self.program = program
        self.solves = 0
        self.handed_over = 0
        program = balanced(program, typical)
        self._setup = Setup(
            program, typical, objective_scale, link, engine, tolerance, patience, keeps, expected
        )
        self._workers, self._stages, self._derived = workers, stages, derived
        # The engines work in arrays of their own without the GIL, so callers take turns.
        self._turn = threading.Lock()
        self._no_pools = Pools(1, 0 if link is None else link.state.shape[1], 1)
        self._scale_for(np.zeros(program.rows + program.columns))
        self.effort = (program.rows + 10) * (program.columns + 10)
        """A rough measure of one solve's work."""
        self._lane_solves = LANE_WORK // self.effort
        if not self.task.suits_kernel:
            self._lane_solves = min(self._lane_solves, 4)
        self.reserve(starts)

    def _scale_for(self, seen: Floats) -> None:
        """Takes up units that suit the far limits which rows and columns were `seen` to reach."""
        self._seen, (self.sizes, objective_scale) = seen, self._setup.widened(seen)
        self.task, self.far = self._setup.task(self.sizes, objective_scale)
        self._engines = {0: Engines(self.task)}
        self._big = self.far.rows & self.sizes.far_switches(self.program)
        self._whole: Solve | None = None
        self._switches = None
        if self._big.any():
            self._switches = Switches(self._setup, self.sizes, self._big, _variant, self._stages)

    @property
    def relaxation(self) -> Program:
        """The program without integrality. A row with a far big M then holds nothing back."""
        return replace(without_rows(self.program, self._big), integer=np.empty(0, dtype=np.int64))

    def reserve(self, starts: int) -> None:
        """Forgets the remembered bases, and makes room for `starts` new ones."""
        self._first_lane = starts
        self.starts = self._engines[0].blank_starts(starts + 1)

    def forget(self) -> None:
        """Forgets the remembered bases."""
        self.reserve(self._first_lane)

    def is_rescaled(self, snapshot: dict[str, Any] | None) -> bool:
        """Whether far limits have changed its units since a `snapshot`, or else at all."""
        return bool((self._seen > (snapshot["seen"] if snapshot else 0.0)).any())

    def engines(self, thread: int) -> Engines:
        if thread not in self._engines:
            self._engines[thread] = Engines(self.task)
        return self._engines[thread]

    def solve(
        self,
        inputs: Floats,
        pools: Pools | None = None,
        pool_of: Ints | None = None,
        start_of: Ints | None = None,
        *,
        remember: bool = True,
        columns: int | None = None,
        open_ended: bool = False,
        strict: bool = True,
    ) -> Solutions:
        """Solves the program at each row of `inputs`, shape (B, inputs).

        Args:
            pools: The cuts or points.
            pool_of: Which pool each solve reads, shape (B,) or (B, groups). By default the first.
            start_of: Which remembered basis each solve starts from. By default each starts where
                the one before it ended.
            remember: Whether a solve replaces the basis that it started from, which no other
                solve of a large batch may then use. If not, its answer does not depend on any
                other such solve.
            columns: How many of the first columns to report at least. By default all.
            open_ended: Whether a solve counts as unbounded if only far limits bound it.
            strict: Whether a solve that no engine can settle is an error, or only FAILED.
        """
        pools = self._no_pools if pools is None else pools
        pool_of = np.zeros(len(inputs), dtype=np.int64) if pool_of is None else pool_of
        if self._derived:
            inputs = np.hstack([inputs, *(derive(inputs, pool_of) for derive in self._derived)])
        count, width = inputs.shape
        if width != self.program.inputs:
            # The kernel would read past the end of a row.
            raise ValueError(f"A program of {self.program.inputs} inputs was given {width}.")
        self.solves += count
        if self._switches is not None:
            self.handed_over += count
            return self._switches.solve(inputs, pools, pool_of, open_ended)
        whole = len(self.program.integer) or getattr(self._setup.link, "single", False)
        if columns is None or whole or self.far.any:
            columns = self.program.columns
        answers = np.empty((count, 1 + width + columns))
        statuses = np.empty(count, dtype=np.int64)
        batch = Batch(
            # NumPy stacks some shapes by columns, which the kernel would take for another type.
            np.ascontiguousarray(inputs),
            pools,
            pool_of,
            np.full(count, NONE) if start_of is None else start_of,
            self._first_lane,
            remember,
            answers,
            statuses,
        )
        with self._turn:
            if count < 2 or count < 2 * self._lane_solves:
                handed_over, all_optimal = self._engines[0].solve(batch, self.starts)
            else:
                handed_over, all_optimal = self._solve_in_lanes(batch), not statuses.any()
            if self.far.any or not all_optimal:
                self._rescue(batch, open_ended)
                all_optimal = not statuses.any()
        self.handed_over += handed_over
        if not all_optimal:
            if strict and (statuses == FAILED).any():
                raise SolverError(
                    "No solver could solve a stage to within rounding. The terms of one "
                    "constraint, or of the objective, probably differ by more than float64 can "
                    "hold. Lower huge penalties, and leave out terms that are next to nothing."
                )
            answers[(statuses != OPTIMAL) & (statuses != STOPPED)] = np.nan
        return Solutions(statuses, answers[:, : 1 + width], answers[:, 1 + width :], all_optimal)

    def _rescue(self, batch: Batch, open_ended: bool) -> None:
        """Solves again whatever failed, or may owe its answer to a far limit's absence."""
        statuses, first = batch.statuses, 1 + self.program.inputs
        again = statuses == FAILED
        if self.far.any:
            solved = statuses == OPTIMAL
            passed = self.far.passed(batch.inputs[solved], batch.answers[solved, first:])
            again[solved] = passed.any(axis=1)
            again |= (statuses == UNBOUNDED) & (not open_ended)
        if not batch.remember and (limited := again & (statuses != FAILED)).any():
            again[limited] = self._with_all_limits(batch, limited) == FAILED
        seen, answer = self._seen, np.empty(first + self.program.columns)
        for b in np.flatnonzero(again):
            planes = batch.pools.used[np.atleast_1d(batch.pool_of[b])]
            statuses[b], reached = rescue(
                self._setup, batch.inputs[b], planes, answer, self._seen, open_ended
            )
            batch.answers[b], seen = answer[: batch.answers.shape[1]], np.maximum(seen, reached)
        if batch.remember and (seen > self._seen).any():
            self._scale_for(seen)

    def _with_all_limits(self, batch: Batch, rows: Flags) -> Ints:
        """Solves some rows in the same units with no limit left out, which is quick if it works."""
        limits = self.far.limits / self.sizes.sizes
        if limits[limits < np.inf].max() > WITHIN_REACH:
            return np.full(rows.sum(), FAILED)
        self._whole = self._whole or _variant(replace(self._setup, keeps="all"))
        found = self._whole(batch.inputs[rows], batch.pools, batch.pool_of[rows], False)
        batch.answers[rows] = np.hstack([found.linearised, found.columns])
        batch.statuses[rows] = found.statuses
        return found.statuses

    def _solve_in_lanes(self, batch: Batch) -> int:
        count = len(batch.inputs)
        least = max(self._lane_solves, LEAST_RUN if batch.start_of[0] == NONE else 1)
        # A power of two divides evenly among the usual numbers of threads.
        number = min(1 << max(count // least, 1).bit_length() - 1, MOST_LANES)
        self._make_room(self._first_lane + number)
        edges = [count * k // number for k in range(number + 1)]
        lanes = [
            batch.part(slice(*ends), self._first_lane + k)
            for k, ends in enumerate(itertools.pairwise(edges))
        ]
        if self._workers is None or number == 1:
            return sum(self._engines[0].solve(lane, self.starts)[0] for lane in lanes)
        return self._workers.solve(self, lanes)

    def _make_room(self, bases: int) -> None:
        if bases > len(self.starts):
            self.starts.extend(self._engines[0].blank_starts(bases - len(self.starts)))

    def snapshot(self) -> dict[str, Any]:
        """All that later solves depend on, as plain data."""
        bases = self.starts.export(np.arange(len(self.starts)))
        size, counts = [self.program.rows, self.program.columns], [self.solves, self.handed_over]
        return {"bases": bases, "size": size, "counts": counts, "seen": self._seen}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Bases only save time, so those of a program that was laid out otherwise are left out."""
        bases, program = snapshot["bases"], self.program
        if snapshot["size"] == [program.rows, program.columns] and self.starts.fits(bases):
            if np.any(seen := snapshot.get("seen", 0.0)):
                self._scale_for(np.maximum(self._seen, seen))
            self._make_room(len(bases["basic"]))
            self.starts.adopt(bases)
        self.solves, self.handed_over = snapshot["counts"]


def _variant(setup: Setup) -> Solve:
    """A solver whose answers depend on no earlier one."""
    solver = Solver(**vars(setup), starts=1)

    def solve(inputs: Floats, pools: Pools, pool_of: Ints, open_ended: bool) -> Solutions:
        starts = np.zeros(len(inputs), dtype=np.int64)
        return solver.solve(
            inputs, pools, pool_of, starts, remember=False, open_ended=open_ended, strict=False
        )

    return solve


@functools.cache
def warm_up(engine: Engine = "auto") -> None:
    """Compiles or loads the solver's loops and a kernel, so that no time budget pays for it."""
    loops.load()
    if engine != "highs":
        builder = Builder(0)
        builder.columns(1)
        Solver(builder.build(), np.empty(0), engine=engine)


class Threads:
    """The calling thread and the threads of `executor`, `count` in all."""

    def __init__(self, executor: ThreadPoolExecutor, count: int) -> None:
        self._executor, self._count = executor, count

    def solve(self, solver: Solver, lanes: list[Batch]) -> int:
        return sum(self.map(lambda k, lane: solver.engines(k).solve(lane, solver.starts)[0], lanes))

    def map(self, function: Callable[[int, Item], Done], items: Sequence[Item]) -> list[Done]:
        """`function(thread, item)` for each item. A thread takes the next one as it comes free."""
        waiting, done = iter(range(len(items))), {}

        def work(thread: int) -> None:
            for k in waiting:
                done[k] = function(thread, items[k])

        others = [self._executor.submit(work, k) for k in range(1, min(self._count, len(items)))]
        work(0)
        for other in others:
            other.result()
        return [done[k] for k in range(len(items))]


@contextmanager
def threads_for(count: int) -> Iterator[Threads | None]:
    """`count` threads for as long as the context lasts, or None for one."""
    if count == 1:
        yield None
        return
    with ThreadPoolExecutor(count - 1, "sddpgym") as executor:
        yield Threads(executor, count)
