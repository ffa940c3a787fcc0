"""Transition weights that favour the training paths whose forecast was like the present one."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sddpgym.model import Flags, Floats, Ints
from sddpgym.model.distances import distances, inverse_spread
from sddpgym.uncertainty.kernel import kernel_lattice, kernel_weights, to_next
from sddpgym.uncertainty.lattice import Lattice
from sddpgym.uncertainty.regression import Regression
from sddpgym.uncertainty.residuals import Residuals


@dataclass(frozen=True)
class ForecastTransitions:
    """A kernel on forecasts: two observations are alike if they lead one to expect the same.

    Attributes:
        metric: What a unit of each value's forecast counts for after each stage that has one.
        located: After each stage, the training paths' forecasts in that metric.
        follows: In a cycle, the path whose last stage each one's stage 0 follows, or -1.
    """

    lattice: Lattice
    regression: Regression
    metric: Floats
    located: tuple[Floats, ...]
    bandwidth: float
    follows: Ints | None = field(default=None, kw_only=True)

    @classmethod
    def fit(
        cls,
        paths: Floats,
        regression: Regression,
        columns: Flags,
        bandwidth: float | None = None,
        predicted: Floats | None = None,
        follows: Ints | None = None,
    ) -> ForecastTransitions:
        """Compares `paths`, (N, T, p), by their forecasts of `columns`, in standard deviations.

        Without a `bandwidth`, it is chosen to predict those columns, or `predicted` (T, N, q).
        """
        values = [np.ascontiguousarray(stage) for stage in paths.swapaxes(0, 1)]
        following = values[1:] + values[: follows is not None]
        metric = np.reshape([inverse_spread(each) for each in following], (-1, len(columns)))
        metric *= columns
        located = tuple(regression.outlooks(paths, follows)[: len(metric), :, 0] * metric[:, None])
        targets = [stage[:, columns] for stage in values] if predicted is None else list(predicted)
        lattice, bandwidth = kernel_lattice(values, located, targets, bandwidth, follows)
        return cls(lattice, regression, metric, located, bandwidth, follows=follows)

    def follow(
        self, t: int, observed: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        outlook, located = self.regression.outlook(t, observed, memory), self.located[t]
        # Far beyond all paths, the few at the edge would take all the weight.
        place = (outlook[:, 0] * self.metric[t]).clip(located.min(axis=0), located.max(axis=0))
        apart = to_next(self.lattice, t, distances(place, located), self.follows)
        return kernel_weights(apart, self.bandwidth), self.regression.memory(outlook)


@dataclass(frozen=True)
class MovingOutcomes(ForecastTransitions):
    """The same weights, but a path stands for its error around the present forecast."""

    residuals: Residuals

    @classmethod
    def around(
        cls, regression: Regression, residuals: Residuals, columns: Flags, follows: Ints | None
    ) -> MovingOutcomes:
        # What is left to predict is how the errors' bias and size vary with the forecast.
        errors = (residuals.values - residuals.forecasts)[:, :, columns]
        paths, left = residuals.values.swapaxes(0, 1), np.concatenate([errors, np.abs(errors)], 2)
        kernel = ForecastTransitions.fit(paths, regression, columns, None, left, follows)
        return cls(**vars(kernel), residuals=residuals)
