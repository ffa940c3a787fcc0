"""What an engine is handed and hands back: a run of solves, their bases and their answers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import highspy
import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver.kernel.tableau import INFEASIBLE, NONE, Index
from sddpgym.solver.pool import Pools


class Batch(NamedTuple):
    """Solves that are done one after another, and the arrays for their results.

    Solve b reads `pools[pool_of[b]]` and starts from the remembered basis `start_of[b]`. Where
    that is NONE it starts where the solve before it ended, and the first from the basis `lane`.
    So the results depend on nothing but the batch and those bases, whoever solves it.
    """

    inputs: Floats
    pools: Pools
    pool_of: Ints
    start_of: Ints
    lane: int
    remember: bool
    """Whether the solves leave their own bases in place of those that they started from."""
    answers: Floats
    statuses: Ints

    def part(self, rows: slice, lane: int) -> "Batch":
        return self._replace(
            inputs=self.inputs[rows],
            pool_of=self.pool_of[rows],
            start_of=self.start_of[rows],
            lane=lane,
            answers=self.answers[rows],
            statuses=self.statuses[rows],
        )

    @property
    def bases(self) -> Ints:
        """The remembered bases that it touches."""
        return np.union1d(self.start_of[self.start_of != NONE], [self.lane])


@dataclass(frozen=True)
class Solutions:
    """A batch of answers. Rows whose status is not OPTIMAL hold NaN."""

    statuses: Ints
    linearised: Floats  # (B, 1 + inputs): the value, and its gradient by the inputs.
    columns: Floats  # (B, columns)
    all_optimal: bool

    @property
    def values(self) -> Floats:
        return self.linearised[:, 0]

    @property
    def gradients(self) -> Floats:
        return self.linearised[:, 1:]

    @classmethod
    def joined(cls, parts: list["Solutions"]) -> "Solutions":
        statuses = np.concatenate([part.statuses for part in parts])
        linearised = np.concatenate([part.linearised for part in parts])
        return cls(
            statuses, linearised, np.concatenate([p.columns for p in parts]), not statuses.any()
        )

    def updated(self, rows: Ints, other: "Solutions") -> "Solutions":
        """These answers with `rows` overwritten, in place, by `other`."""
        self.statuses[rows] = other.statuses
        self.linearised[rows], self.columns[rows] = other.linearised, other.columns
        return replace(self, all_optimal=not self.statuses.any())

    def or_else(self, softened: Callable[[Ints], "Solutions"]) -> "Solutions":
        """These answers, with those of a `softened` program for the rows that are infeasible.

        That program begins with the same columns, and is solved only for the rows that it is given.
        """
        if self.all_optimal or not len(stuck := np.flatnonzero(self.statuses == INFEASIBLE)):
            return self
        soft = softened(stuck)
        return self.updated(stuck, replace(soft, columns=soft.columns[:, : self.columns.shape[1]]))


class HighsStart(NamedTuple):
    """A basis of HiGHS, and the (group, plane) of each row or column that it has from a pool."""

    loaded: list[tuple[int, int]]
    basis: Any


@dataclass
class Starts:
    """Numbered bases: for the kernel, rows of basic columns and of the planes in its slots."""

    basic: Index
    items: Ints
    columns: int
    highs: dict[int, HighsStart] = field(default_factory=dict)

    @classmethod
    def blank(cls, count: int, slack_basis: Index, slots: int) -> "Starts":
        basic = np.repeat(slack_basis[None], count, axis=0)
        # The slacks are the last columns.
        columns = int(slack_basis[-1]) + 1 if len(slack_basis) else 0
        return cls(basic, np.full((count, slots), NONE), columns)

    def __len__(self) -> int:
        return len(self.basic)

    def extend(self, more: "Starts") -> None:
        self.basic = np.vstack([self.basic, more.basic])
        self.items = np.vstack([self.items, more.items])

    def take(self, numbers: Ints) -> "Starts":
        """Copies of some of the bases, numbered from 0."""
        highs = {k: self.highs[n] for k, n in enumerate(numbers.tolist()) if n in self.highs}
        return Starts(self.basic[numbers], self.items[numbers], self.columns, highs)

    def put(self, numbers: Ints, others: "Starts") -> None:
        """Overwrites some of the bases with `others`, of which there are as many, or one."""
        self.basic[numbers], self.items[numbers] = others.basic, others.items
        for k, number in enumerate(numbers.tolist()):
            self.highs.pop(number, None)
            if start := others.highs.get(k % len(others)):
                self.highs[number] = start

    def export(self, numbers: Ints) -> dict[str, Any]:
        """Some of the bases, as plain data."""
        highs = {
            str(number): {
                "loaded": np.array(start.loaded, dtype=np.int64).reshape(-1, 2),
                "columns": np.array([s.value for s in start.basis.col_status], dtype=np.uint8),
                "rows": np.array([s.value for s in start.basis.row_status], dtype=np.uint8),
            }
            for number in numbers.tolist()
            if (start := self.highs.get(number))
        }
        basic, items = self.basic[numbers], self.items[numbers]
        return {"numbers": numbers, "basic": basic, "items": items, "highs": highs}

    def fits(self, exported: dict[str, Any]) -> bool:
        """Whether bases from a file can go to the kernel, which trusts its indices."""
        basic, items = exported["basic"], exported["items"]
        return bool(
            (basic.shape[1:], items.shape[1:]) == (self.basic.shape[1:], self.items.shape[1:])
            and ((basic >= 0) & (basic < self.columns)).all()
            and (items >= NONE).all()
        )

    def adopt(self, exported: dict[str, Any]) -> None:
        """Overwrites the bases that `export` gave."""
        numbers = exported["numbers"]
        self.basic[numbers], self.items[numbers] = exported["basic"], exported["items"]
        for number in numbers.tolist():
            self.highs.pop(number, None)
        statuses = {s.value: s for s in highspy.HighsBasisStatus.__members__.values()}
        for number, start in exported["highs"].items():
            basis = highspy.HighsBasis()
            basis.col_status = [statuses[value] for value in start["columns"].tolist()]
            basis.row_status = [statuses[value] for value in start["rows"].tolist()]
            basis.valid, basis.alien = True, False
            loaded = [(group, plane) for group, plane in start["loaded"].tolist()]
            self.highs[int(number)] = HighsStart(loaded, basis)
