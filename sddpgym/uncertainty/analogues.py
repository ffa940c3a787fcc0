"""Transition weights that favour the training paths whose forecast was like the present one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddpgym.model import Flags, Floats
from sddpgym.model.distances import distances, inverse_spread
from sddpgym.uncertainty.kernel import choose_bandwidth, kernel_lattice, kernel_weights
from sddpgym.uncertainty.lattice import Lattice
from sddpgym.uncertainty.regression import Regression
from sddpgym.uncertainty.residuals import Residuals


@dataclass(frozen=True)
class ForecastTransitions:
    """A kernel on forecasts: two observations are alike if they lead one to expect the same.

    Attributes:
        metric: What a unit of each value's forecast counts for after each stage, (T - 1, p).
        located: After each stage, the training paths' forecasts in that metric.
    """

    lattice: Lattice
    regression: Regression
    metric: Floats
    located: tuple[Floats, ...]
    bandwidth: float

    @classmethod
    def fit(
        cls,
        paths: Floats,
        regression: Regression,
        columns: Flags,
        bandwidth: float | None = None,
        predicted: Floats | None = None,
    ) -> ForecastTransitions:
        """Compares `paths`, (N, T, p), by their forecasts of `columns`, in standard deviations.

        Without a `bandwidth`, it is chosen to predict those columns, or `predicted` (T, N, q).
        """
        values = [np.ascontiguousarray(stage) for stage in paths.swapaxes(0, 1)]
        metric = np.reshape([inverse_spread(each) for each in values[1:]], (-1, len(columns)))
        metric *= columns
        located = tuple(regression.outlooks(paths)[:-1, :, 0] * metric[:, None])
        apart = [distances(stage, stage) for stage in located]
        following = (
            [stage[:, columns] for stage in values] if predicted is None else list(predicted)
        )
        bandwidth = bandwidth or choose_bandwidth(apart, following[1:])[0]
        return cls(kernel_lattice(values, apart, bandwidth), regression, metric, located, bandwidth)

    def follow(
        self, t: int, observed: Floats, memory: Floats | None
    ) -> tuple[Floats, Floats | None]:
        outlook, located = self.regression.outlook(t, observed, memory), self.located[t]
        # Far beyond all paths, the few at the edge would take all the weight.
        place = (outlook[:, 0] * self.metric[t]).clip(located.min(axis=0), located.max(axis=0))
        weights = kernel_weights(distances(place, located), self.bandwidth)
        return weights, self.regression.memory(outlook)


@dataclass(frozen=True)
class MovingOutcomes(ForecastTransitions):
    """The same weights, but a path stands for its error around the present forecast."""

    residuals: Residuals

    @classmethod
    def around(cls, regression: Regression, residuals: Residuals, columns: Flags) -> MovingOutcomes:
        # What is left to predict is how the errors' bias and size vary with the forecast.
        errors = (residuals.values - residuals.forecasts)[:, :, columns]
        paths, left = residuals.values.swapaxes(0, 1), np.concatenate([errors, np.abs(errors)], 2)
        kernel = ForecastTransitions.fit(paths, regression, columns, None, left)
        return cls(**vars(kernel), residuals=residuals)
