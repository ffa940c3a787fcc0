"""A forecast's real errors, as outcomes around any other forecast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddpgym.model import Flags, Floats, Ints
from sddpgym.uncertainty.regression import Regression, handed_on


@dataclass(frozen=True)
class Residuals:
    """Each training path's error at each stage, as a line through what really happened.

    Where the forecast is z, path j's outcome is values[j] + gains[j] · (z - forecasts[j]). A gain
    of 1 adds the path's residual to z, and one of values[j] / forecasts[j] multiplies z by its
    ratio. All of a path's values move together, so their dependence is kept.

    All three arrays have the shape (T, N, p). Outside a cycle, the first stage has no forecast and
    gains of 0.
    """

    values: Floats
    forecasts: Floats
    gains: Floats

    @classmethod
    def of(
        cls, regression: Regression, paths: Floats, lower: Floats, follows: Ints | None = None
    ) -> tuple[Residuals, Flags]:
        """Those of `paths`, (N, T, p), and which values' are multiplicative.

        That is a choice for values with a `lower` bound, (T, p), from which ratios are measured.
        The form under which the errors are likelier wins, with Laplace's distribution for both.
        """
        values = np.ascontiguousarray(paths.swapaxes(0, 1))
        forecasts = np.repeat(regression.means[:, None], len(paths), axis=1)
        outlooks, first = regression.outlooks(paths, follows)[:, :, 0], int(follows is None)
        forecasts[1:] += outlooks[:-1]
        if follows is not None:
            forecasts[0] += handed_on(outlooks[-1], follows)
        heights, errors = (forecasts - lower[:, None])[first:], np.abs(values - forecasts)[first:]
        possible = ((heights > 0) & (heights < np.inf)).all(axis=(0, 1))
        heights = np.where(possible, heights, 1.0)
        plain, relative = errors.mean(axis=1), (errors / heights).mean(axis=1)
        odds = np.divide(plain, relative, out=np.ones_like(plain), where=relative > 0)
        evidence = (np.log(odds) - (relative > 0) * np.log(heights).mean(axis=1)).sum(axis=0)
        forecast = regression.is_forecast
        multiplicative = forecast & possible & (evidence > 0)
        gains = np.zeros_like(values)
        ratios = 1 + (values - forecasts)[first:] / heights
        gains[first:] = np.where(multiplicative, ratios, forecast)
        return cls(values, forecasts, gains), multiplicative

    def outcomes(self, t: int, forecasts: Floats, paths: Ints) -> Floats:
        """Stage t's outcomes (B, K, p) around `forecasts` (B, p), from the `paths` (B, K)."""
        moved = forecasts[:, None] - self.forecasts[t][paths]
        return np.asarray(self.values[t][paths] + self.gains[t][paths] * moved)

    def gains_within(self, t: int, forecasts: Floats, bounds: Floats) -> Floats:
        """Stage t's gains, lowered where an outcome would otherwise leave its `bounds`.

        Clipping an outcome would make the cost-to-go non-convex in the forecast. Turning its line
        about the real value does not. `forecasts` has the least and the greatest that can occur,
        and has the shape (2, p) like `bounds`.
        """
        room = np.abs(bounds[:, None] - self.values[t])
        reach = (forecasts[:, None] - self.forecasts[t]) * np.array([-1, 1])[:, None, None]
        steepest = np.divide(room, reach, out=np.full(room.shape, np.inf), where=reach > 0)
        return np.asarray(np.minimum(self.gains[t], steepest.min(axis=0)))
