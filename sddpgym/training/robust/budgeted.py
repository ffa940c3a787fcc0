"""An uncertainty set from data: each value near its mean, and only some far from it at once."""

from dataclasses import dataclass, replace

import numpy as np

from sddpgym.model import Floats
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.training.autoregressive import fit_forecast
from sddpgym.training.cut_trainer import Job, Settings
from sddpgym.training.robust.placement import Placement
from sddpgym.uncertainty import KnownTransitions, Lattice
from sddpgym.uncertainty.analogues import MovingOutcomes
from sddpgym.uncertainty.residuals import Residuals


@dataclass(frozen=True)
class BudgetedSet:
    """The values centre + reach · z within their bounds, where ‖z‖∞ <= 1 and ‖z‖₁ <= budget.

    Attributes:
        reach: (T, p): `deviation` times each value's standard deviation.
    """

    deviation: float
    budget: float
    reach: Floats

    @classmethod
    def of(
        cls, placed: list[Placement], spreads: Floats, deviation: float, budget: float | None
    ) -> "BudgetedSet":
        used = np.array([each.used for each in placed])
        if deviation == np.inf:
            return cls(deviation, np.inf, np.where(used, np.inf, 0.0))
        # Independent deviations add up to about the root of their number.
        usual = float(np.sqrt((spreads > 0).sum(axis=1).max()))
        return cls(deviation, usual if budget is None else budget, deviation * spreads)

    @property
    def units(self) -> Floats:
        """The move of each value that takes 1 from the budget."""
        return np.where((self.reach > 0) & (self.budget < np.inf), self.reach, 1.0)

    def settings(self, nominal: PolicyGraph) -> Settings:
        if self.deviation == np.inf:
            return {"set": "the declared box"}
        centre = "forecast" if nominal.is_estimated else "mean"
        words = f"each value within {self.deviation:g} standard deviations of its {centre}"
        words += f", and {self.budget:.3g} of them that far at once" * (self.budget < np.inf)
        return {"set": words, "deviation": self.deviation, "budget": self.budget}


def centred(job: Job, placed: list[Placement], *, forecast: bool) -> tuple[PolicyGraph, Floats]:
    """The graph with the values that move at their centres, and their standard deviations (T, p).

    With commitments the centre may be a `forecast`, and the values that do not move keep their
    samples. Otherwise every stage but the first has one realisation.
    """
    problem, paths, used = job.env.problem, job.source.observed, np.array([p.used for p in placed])
    if forecast and problem.needs_two_stages and paths is not None:
        graph = fit_forecast(job.env, paths, None)[0]
        if isinstance(moving := graph.transitions, MovingOutcomes):
            errors = moving.residuals
            exact = Residuals(
                np.where(used[:, None], errors.forecasts, errors.values),
                errors.forecasts,
                np.where(used[:, None], 1.0, errors.gains),
            )
            spreads = np.sqrt(np.mean((errors.values - errors.forecasts) ** 2, axis=1))
            return replace(graph, transitions=replace(moving, residuals=exact)), spreads * used
    lattice = job.source.lattice()
    centres, masses, spreads = list(lattice.realisations), list(lattice.marginals()), 0.0 * used
    for t, stage in enumerate(problem.stages[1:], 1):
        values = centres[t]
        # Measured from a sample, so that a value which never varies keeps itself to the last bit.
        mean = values[0] + masses[t] @ (values - values[0])
        mean = mean.clip(stage.uncertain_lower, stage.uncertain_upper)
        spreads[t] = np.sqrt(masses[t] @ (values - mean) ** 2) * used[t]
        centres[t] = np.where(used[t] | (not problem.needs_two_stages), mean, values)
    return PolicyGraph(problem, KnownTransitions(Lattice.merged(centres, masses))), spreads
