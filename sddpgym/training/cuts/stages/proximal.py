"""A forward pass that is drawn towards the last one (Asamov and Powell 2018, in the l1 norm)."""

import numpy as np

from sddpgym.model import ONE, Floats
from sddpgym.training.cuts.stages.base import Effort, Trial
from sddpgym.training.cuts.stages.lattice import LatticeStages
from sddpgym.training.cuts.stages.recourse import Recourse
from sddpgym.value.cuts import Cuts
from sddpgym.value.lookahead import Lookahead

# The pull fades by this factor each iteration, and ends at this share of the cuts' slopes.
FADE, FAINT = 0.95, 1e-3


class ProximalStages(LatticeStages):
    """Charges each entry of a trial state for its distance from the last one's.

    Only trial states change, so cuts and bounds are as valid as ever.

    Args:
        pull: The first charge, as a share of the steepest cut in that entry.
    """

    def __init__(
        self, cuts: Cuts, effort: Effort, recourse: Recourse, pull: float, *, multiple: bool
    ) -> None:
        super().__init__(cuts, effort, recourse, multiple=multiple)
        self._pull = pull
        self._drawn: dict[tuple[object, ...], Lookahead] = {}

    def advance(self, trial: Trial, chances: Floats) -> Trial:
        plain, t, cuts = super().advance(trial, chances), trial.t + 1, self.cuts
        earlier = cuts.trial_states[t]
        pull = self._pull * FADE ** (len(earlier) / self.effort.passes)
        if not earlier or pull < FAINT:
            return plain
        inputs, contexts, _ = self._stage(t).one_node(trial.states, self._draw(trial, chances))
        slopes = np.abs(cuts.pools[t].used[:, 1:]).max(axis=(0, 2))
        own = np.tile(np.append(earlier[-1], pull * slopes), (len(inputs), 1))
        solver = self._lookahead(t).solver
        solved = solver.solve(
            np.hstack([inputs, own]), cuts.pools[t], contexts, remember=False, open_ended=True
        )
        return (
            plain._replace(states=solved.columns[:, : self._size].copy())
            if solved.all_optimal
            else plain
        )

    def _lookahead(self, t: int) -> Lookahead:
        key, model = (t, self.cuts.terms(t)), self.cuts.model
        if key not in self._drawn:
            sizes = model.typical_inputs(t)[: self._size]
            prices = model.money / sizes
            program = self.cuts.stage_program(t, inputs=np.append(sizes, prices))
            centre, price = program.stage.program.inputs + np.arange(2 * self._size).reshape(2, -1)
            rows = program.builder.rows(self._size, equality=True)
            program.builder.add(rows, program.stage.end, 1.0)
            program.builder.add(rows, ONE, -1.0, centre)
            program.builder.charge(program.builder.absolute(rows), 1.0, np.tile(price, 2))
            self._drawn[key] = Lookahead(program)
        return self._drawn[key]
