"""A stage solved together with cuts on what follows it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sddpgym.model import Floats, Ints, Program
from sddpgym.solver import OPTIMAL, UNBOUNDED, CutLink, Pools, Solver, Workers, diagnosis
from sddpgym.value.stage_program import StageProgram

# How far out, in multiples of the state's size, cuts are sought before a stage is called unbounded.
REACHES = np.repeat(10.0 ** np.arange(1, 8), 8)


class Lookahead:
    """Minimises a stage's cost plus the discounted future, which lies above a pool of cuts.

    The future is the program's last column. The last stage has none.

    Attributes:
        open_ended: Whether a solve that only far limits bound should count as unbounded. Too few
            cuts are then to blame, until `far_states` has shown otherwise.
    """

    def __init__(
        self, stage: StageProgram, *, tolerance: float = 0.0, workers: Workers | None = None
    ) -> None:
        self.stage, problem = stage, stage.model.problem
        self.link = None
        if stage.t < problem.horizon - 1:
            future = stage.builder.columns(1)
            stage.builder.charge(future, problem.discount)
            self.link = CutLink(stage.linked[None], future)
        self.solver = stage.solver(self.link, tolerance=tolerance, workers=workers)
        self.open_ended = self.link is not None

    def far_states(self, inputs: Floats, pools: Pools | None, pool_of: Ints) -> Iterator[Floats]:
        """End states ever further out, for a solve that is unbounded with its present cuts.

        Too few cuts can promise a gain without end where an unbounded state has none. A cut at
        such a state corrects that. If the caller runs out of them, the stage is truly unbounded.
        """
        stage, end = self.stage, self.stage.stage.end
        sizes = np.maximum(np.abs(inputs[end]), stage.typical[end])
        for boxed in ever_wider(self.solver, end, sizes) if self.link else ():
            solved = stage.solver(self.link, program=boxed).solve(inputs[None], pools, pool_of)
            if solved.statuses[0] == UNBOUNDED:
                break
            if solved.statuses[0] == OPTIMAL:
                if self.solver.far.any and not is_boxed_in(self.solver, boxed, solved.columns):
                    break
                yield solved.columns[0, end]
        if self.open_ended and self.solver.far.any:
            self.open_ended = False
            solved = self.solver.solve(inputs[None], pools, pool_of)
            if solved.all_optimal:
                yield solved.columns[0, end]
        raise diagnosis.unbounded(
            stage.model.problem, stage.t, inputs[: stage.stage.program.inputs]
        )


def ever_wider(solver: Solver, columns: Ints, sizes: Floats) -> Iterator[Program]:
    """Its program with some `columns`' open or far sides closed, ever further beyond `sizes`."""
    program, near = solver.program, solver.far.near
    low, high = near.lower[columns], near.upper[columns]
    for reach in REACHES[:, None] * sizes:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns] = np.where(np.isinf(low), np.minimum(high, 0) - reach, low)
        upper[columns] = np.where(np.isinf(high), np.maximum(low, 0) + reach, high)
        yield replace(program, lower=lower.clip(program.lower), upper=upper.clip(max=program.upper))


def is_boxed_in(solver: Solver, boxed: Program, columns: Floats) -> bool:
    """Whether any of some solutions lies on a side that `ever_wider` closed."""
    program = solver.program
    below = (boxed.lower > program.lower) & np.isclose(columns, boxed.lower, rtol=1e-6, atol=0)
    above = (boxed.upper < program.upper) & np.isclose(columns, boxed.upper, rtol=1e-6, atol=0)
    return bool((below | above).any())
