"""The environment's own step, with the derivatives that its optimal basis gives."""

from dataclasses import dataclass

import numpy as np

from sddpgym.envs.dynamics import Dynamics, Outcome
from sddpgym.model import ONE, Floats
from sddpgym.solver import OPTIMAL
from sddpgym.solver.derivatives import Differentiator, load_derivatives


@dataclass(frozen=True)
class Linearised(Outcome):
    """An outcome, and the derivatives of its cost and then of the `live` entries of its end state.

    At a kink they are those of one of the pieces that meet there.
    """

    by_state: Floats  # (B, 1 + live, live): by the starting state.
    by_target: Floats  # (B, 1 + live, a): by the values that the action asks for.


class DifferentiableDynamics(Dynamics):
    """The same steps as those of `dynamics`, for a linear problem.

    Attributes:
        live: The entries of the state that actions can change, which lagged values are not.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        vars(self).update(vars(dynamics))
        self.live = np.flatnonzero(self.problem.lagged == ONE)
        self._differentiators: dict[tuple[int, bool], Differentiator] = {}
        load_derivatives()

    def step(self, t: int, situations: Floats, actions: Floats) -> Linearised:
        inputs, width = self._inputs(t, situations, actions), self.problem.stages[t].program.columns
        solved, jacobians = self._differentiator(t, False)(inputs, self.live)
        columns, costs, violations = solved.columns[:, :width], solved.values, np.zeros(len(inputs))
        if len(others := np.flatnonzero(solved.statuses != OPTIMAL)):
            outcome = super().step(t, situations[others], actions[others])
            columns[others], costs[others] = outcome.columns, outcome.costs
            violations[others], jacobians[others] = (
                outcome.violations,
                self._soft(t, inputs[others]),
            )
        by_state, by_target = jacobians[:, :, self.live], jacobians[:, :, situations.shape[1] :]
        return Linearised(columns, costs, violations, by_state, by_target)

    def _soft(self, t: int, inputs: Floats) -> Floats:
        """The derivatives of steps that break constraints, with the penalty in their cost."""
        outputs = np.append(self.live, self._solver(t, True)[1])
        kept, broken = np.split(
            self._differentiator(t, True)(inputs, outputs)[1], [1 + len(self.live)], 1
        )
        kept[:, 0] += self.penalty * broken.sum(axis=1)
        return np.asarray(kept)

    def _differentiator(self, t: int, elastic: bool) -> Differentiator:
        if (t, elastic) not in self._differentiators:
            solver = self._solver(t, elastic)[0]
            self._differentiators[t, elastic] = Differentiator(solver, self._middling(t))
        return self._differentiators[t, elastic]
