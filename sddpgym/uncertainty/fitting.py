"""Fitting a `Regression` by ridge, with its order and penalties chosen by cross-validation.

A few dozen paths cannot support a full matrix of slopes for each stage. So the slopes are built up
in steps, from the fewest parameters to the most: a value's own past and then all regressors, first
with slopes that all stages share and then with each stage's departure from those. Each step fits
what the earlier ones left, and a value takes it only if that helps on held-out paths beyond noise.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from sddpgym.model import Flags, Floats, Ints
from sddpgym.uncertainty.regression import Regression, handed_on, with_shapes
from sddpgym.uncertainty.roles import Roles
from sddpgym.uncertainty.sources import Trajectories, overlap_of

FOLDS, LEAST_PATHS = 5, 5
# The order rises until so many more lags have not helped to forecast so many stages ahead.
MOST_LAGS, PATIENCE, MOST_AHEAD = 6, 2, 12
# Ridge penalties on z-scores, for each row of data.
PENALTIES = 10.0 ** np.arange(1.5, -6.1, -0.5)
# The standard errors by which a step must help: a value's first one, and any after that.
FIRST, FURTHER = 2.0, 1.0
# A step or a lag must also remove this share of the variance.
WORTHWHILE = 1e-3
# A rising value gives up at most this share of its variance for slopes of at least 0.
FOR_SIGNS = 0.05


@dataclass(frozen=True)
class Fit:
    """A regression, and how it was chosen.

    Attributes:
        skill: The share of each value's variance around its stages' means that the forecast
            removed on held-out paths. It is 0 for a value that is forecast at its mean.
        overall_skill: Its mean over the pressing values.
        penalties: By step, each value's penalty, which is infinite if it did not take the step.
        drifting: The vectors whose level is no regressor for the others.
    """

    regression: Regression
    skill: Floats
    overall_skill: float
    penalties: dict[str, Floats]
    drifting: tuple[Ints, ...]

    @property
    def lags(self) -> int:
        """The order, or 0 if every value is forecast at its mean."""
        return self.regression.lags * bool(self.regression.slopes.any())


def fit_regression(paths: Trajectories, roles: Roles, lags: int | None = None) -> Fit:
    """Without `lags`, the order is the one that best forecasts the pressing values."""
    data = _Data(paths, roles)
    models = [first := data.fit(None)]
    for _ in range(1, lags or 1):
        models.append(data.fit(models[-1]))
    best = models[-1] if lags else _best_order(data, first, roles.pressing)
    regression = Regression(
        data.centres, data.in_units(best), data.in_units(first)[:, 0], data.shaped, roles.cyclic
    )
    total = data.variances.sum(axis=0)
    skill = np.divide(total - best.errors.sum(axis=0), total, out=0 * total, where=total > 0)
    skill *= regression.is_forecast
    overall = float(skill[roles.pressing].mean()) if roles.pressing.any() else 0.0
    return Fit(regression, skill, overall, best.penalties, data.drifting)


def _best_order(data: _Data, first: _Model, columns: Flags) -> _Model:
    """Orders are judged by their forecasts of running totals, since that is what a store feels.

    A slow swing adds little to one stage's error, and much to a season's.
    """
    models, errors = [first], [first.errors_of_totals(columns)]
    while columns.any() and len(models) < min(MOST_LAGS, data.most_lags):
        if len(models) - np.argmin(np.mean(errors, axis=1)) > PATIENCE:
            break
        models.append(data.fit(models[-1]))
        errors.append(models[-1].errors_of_totals(columns))
    gains = errors[0] - np.array(errors)
    return models[np.argmax(gains.mean(axis=1) * data.is_clear(gains.T, FURTHER))]


@dataclass(frozen=True)
class _Model:
    slopes: Floats  # (stages, lags, f, p), on z-scores, for each stage that has one before it.
    missed: Floats  # (N, stages, p): the errors on held-out paths.
    penalties: dict[str, Floats]

    @property
    def errors(self) -> Floats:
        """Each path's mean squared errors, (N, p)."""
        return np.asarray((self.missed**2).sum(axis=1) / max(self.missed.shape[1], 1))

    def errors_of_totals(self, columns: Flags) -> Floats:
        """Each path's mean squared error in the means of the next 1, 2, ... stages' `columns`.

        An error some stages ahead is made of the errors of one stage, carried on by the slopes.
        """
        (count, stages, width), lags = self.missed.shape, self.slopes.shape[1]
        # By the stage from which the forecast is made: its errors at the latest stages, and totals.
        recent, totals = np.zeros((lags, count, stages, width)), np.zeros(self.missed.shape)
        squares = []
        for ahead in range(min(stages, MOST_AHEAD)):
            recent, totals = recent[:, :, : stages - ahead], totals[:, : stages - ahead]
            slopes = self.slopes[ahead:, :, :width]
            errors = self.missed[:, ahead:] + np.einsum(
                "lnsp,slpq->nsq", recent, slopes, optimize=True
            )
            recent, totals = np.concatenate([errors[None], recent[:-1]]), totals + errors
            squares.append((totals[..., columns] / (ahead + 1)).reshape(count, -1) ** 2)
        every = np.hstack([np.empty((count, 0)), *squares])
        return np.asarray(every.sum(axis=1) / max(every.shape[1], 1))


class _Data:
    """The paths as z-scores of each stage, and their folds."""

    def __init__(self, paths: Trajectories, roles: Roles) -> None:
        self._rising, self._added = roles.rising, roles.added
        values, self._overlap = paths.values, overlap_of(paths)
        self.drifting, self._width = roles.drifting(values), values.shape[2]
        self.shaped = tuple(columns for columns in self.drifting if len(columns) > 1)
        regressors = with_shapes(values, self.shaped)
        self.centres = regressors.mean(axis=0)
        # A flag that is constant at one stage can still take the slope that the stages share.
        spreads = regressors.std(axis=0) * (np.ptp(regressors, axis=0) > 0)
        self._spreads = np.where(spreads > 0, spreads, spreads.max(axis=0))
        self._scales = np.divide(1, self._spreads, out=0 * spreads, where=self._spreads > 0)
        self._scores = (regressors - self.centres) * self._scales
        # In a cycle stage 0 is forecast too, from the paths before.
        self._follows, self._first = roles.follows(paths), int(not roles.cyclic)
        self.most_lags = MOST_LAGS if roles.cyclic else paths.horizon - 1
        self._targets = self._scores[:, self._first :, : self._width]
        self._varies = spreads[self._first :, : self._width] > 0
        self.variances = _Model(np.empty(0), self._targets, {}).errors
        self._folds = _folds(paths) if self.most_lags else []

        # Each drifting vector sees its own level, and the others see none.
        steady = np.ones(regressors.shape[2], dtype=bool)
        steady[np.concatenate([np.empty(0, dtype=np.int64), *self.drifting])] = False
        self._groups = [(np.flatnonzero(steady[: self._width]), steady)]
        self._groups += [
            (own, steady | np.isin(np.arange(len(steady)), own)) for own in self.drifting
        ]

    def fit(self, shorter: _Model | None) -> _Model:
        """The model of the next higher order. Stages with too short a past keep the `shorter`."""
        lags = 1 if shorter is None else shorter.slopes.shape[1] + 1
        scores, short = self._with_past(lags), (lags - 1) * self._first
        _, horizon, size = scores.shape
        # (N, stages, lags, f): what each stage that has so many lags is regressed on.
        seen = np.stack([scores[:, lags - 1 - k : horizon - 1 - k] for k in range(lags)], 2)
        left, missed = self._targets[:, short:].copy(), self._targets[:, short:].copy()
        slopes, penalties = np.zeros((seen.shape[1], lags, size, self._width)), {}
        for shared, own in itertools.product((True, False), (True, False)):
            chosen = np.full(self._width, np.inf)
            for targets, allowed in self._groups if self._folds else ():
                if len(targets):
                    step = _Step(seen, targets, allowed, shared=shared, own=own)
                    chosen[targets] = self._take(step, slopes, left, missed)
            penalties[f"{'own past' if own else 'all'}, {'shared' if shared else 'by stage'}"] = (
                chosen
            )
        slopes *= self._varies[short:, None, None]
        if shorter is not None:
            early = np.pad(shorter.slopes[:short], [(0, 0), (0, 1), (0, 0), (0, 0)])
            slopes = np.concatenate([early, slopes])
            missed = np.concatenate([shorter.missed[:, :short], missed], axis=1)
        return _Model(slopes, missed, penalties)

    def _with_past(self, lags: int) -> Floats:
        """The z-scores, in a cycle after so many of the stages before. Unknown ones are 0."""
        if self._follows is None:
            return self._scores
        scores, needed = self._scores, lags + self._scores.shape[1]
        while scores.shape[1] < needed:
            scores = np.concatenate([handed_on(scores, self._follows), self._scores], axis=1)
        return scores[:, -needed:]

    def _take(self, step: _Step, slopes: Floats, left: Floats, missed: Floats) -> Floats:
        """Adds a step where it helps, in place, and returns its targets' penalties."""
        targets, before = step.targets, missed[..., step.targets]
        after = np.empty((len(PENALTIES), *before.shape))
        for training, held_out in self._folds:
            after[:, held_out] = before[held_out] - step.predict(training, before, held_out)
        best = (after**2).sum(axis=(1, 2)).argmin(axis=0)
        chosen = np.take_along_axis(after, best[None, None, None], axis=0)[0]
        needed = np.where(slopes[..., targets].any(axis=(0, 1, 2)), FURTHER, FIRST)
        found = step.slopes(left[..., targets], PENALTIES[best])
        for k in np.flatnonzero(self._rising[targets]):
            change = self._to_rising(step.seen, slopes[..., targets[k]] + found[..., k])
            signed = chosen[..., k] - np.einsum("nslf,slf->ns", step.seen, change)
            if (signed**2 - chosen[..., k] ** 2).mean() <= FOR_SIGNS:
                found[..., k] += change
                chosen[..., k] = signed
        helps = self.is_clear((before**2 - chosen**2).mean(axis=1), needed)
        slopes[..., targets] += found * helps
        left[..., targets] -= np.einsum("nslf,slfq->nsq", step.seen, found * helps, optimize=True)
        missed[..., targets] = np.where(helps, chosen, before)
        return np.where(helps, PENALTIES[best], np.inf)

    def _to_rising(self, seen: Floats, slopes: Floats) -> Floats:
        """The least change of one value's forecasts that leaves none of its `slopes` negative."""
        from scipy.optimize import nnls

        change = np.zeros_like(slopes)
        signed = (slopes != 0) & np.pad(self._added, (0, slopes.shape[2] - self._width))
        for stage in np.flatnonzero((signed & (slopes < 0)).any(axis=(1, 2))):
            which = signed[stage]
            design, before = seen[:, stage, which], slopes[stage, which]
            change[stage, which] = nnls(design, design @ before)[0] - before
        return change

    def is_clear(self, gains: Floats, needed: Floats | float) -> Flags:
        """Whether each column of `gains`, with a row for each path, is above 0 beyond noise."""
        error = gains.std(axis=0) * np.sqrt(self._overlap / len(gains))
        return np.asarray(gains.mean(axis=0) > np.maximum(needed * error, WORTHWHILE))

    def in_units(self, model: _Model) -> Floats:
        """Its slopes in the values' own units, by the stage that they are applied to."""
        stages, lags, size, width = model.slopes.shape
        slopes = np.zeros((horizon := stages + self._first, lags, size, width))
        for t, k in itertools.product(range(self._first, horizon), range(lags)):
            if k < t or self._follows is not None:
                seen = (t - 1 - k) % horizon
                scales = self._scales[seen, :, None] * self._spreads[t, :width]
                slopes[seen, k] = model.slopes[t - self._first, k] * scales
        return slopes


@dataclass(frozen=True)
class _Step:
    """One batch of ridge regressions: for each stage or all together, each target or all."""

    seen: Floats  # (N, stages, lags, f)
    targets: Ints
    allowed: Flags  # (f,)
    shared: bool
    own: bool

    def predict(self, training: Ints, left: Floats, held_out: Ints) -> Floats:
        """At each penalty, the `held_out` paths' values of `left`, (N, stages, targets)."""
        axes, spread, along = self._decomposed(training, left)
        scores = self._design(held_out) @ axes
        found = np.array([scores @ (along / (spread + each)) for each in PENALTIES])
        # From (penalties, stages, designs, paths, targets of each) to the shape of `left`.
        return np.moveaxis(found, 3, 1).reshape(len(PENALTIES), len(held_out), *left.shape[1:])

    def slopes(self, left: Floats, penalties: Floats) -> Floats:
        """(stages, lags, f, targets), on all paths and with a penalty for each target."""
        axes, spread, along = self._decomposed(np.arange(len(left)), left)
        found = axes @ (along / (spread + penalties.reshape(along.shape[1], 1, -1)))
        slopes, each = (
            np.zeros((*self.seen.shape[1:], len(self.targets))),
            np.arange(len(penalties)),
        )
        if self.own:
            slopes[:, :, self.targets, each] = found[..., 0].swapaxes(1, 2)
        else:
            slopes[:, :, self.allowed] = found.reshape(len(found), slopes.shape[1], -1, len(each))
        return slopes

    def _design(self, paths: Ints) -> Floats:
        """(stages, designs, paths, regressors). All targets share one, or each has its own."""
        seen = self.seen[paths]
        if self.own:
            return seen[..., self.targets].transpose(1, 3, 0, 2)
        return seen[..., self.allowed].reshape(*seen.shape[:2], 1, -1).transpose(1, 2, 0, 3)

    def _decomposed(self, paths: Ints, left: Floats) -> tuple[Floats, Floats, Floats]:
        """The regressors' principal axes, their variances, and their covariances with `left`."""
        design = self._design(paths)
        targets = left[paths].reshape(len(paths), *design.shape[:2], -1).transpose(1, 2, 0, 3)
        gram, moments = (design.swapaxes(2, 3) @ each / len(paths) for each in (design, targets))
        if self.shared:
            gram, moments = gram.mean(axis=0, keepdims=True), moments.mean(axis=0, keepdims=True)
        spread, axes = np.linalg.eigh(gram)
        return axes, spread[..., None].clip(min=0), axes.swapaxes(2, 3) @ moments


def _folds(paths: Trajectories) -> list[tuple[Ints, Ints]]:
    """The training and held-out paths of each block of time. There are none for too few paths."""
    if len(paths) < LEAST_PATHS:
        return []
    blocks = np.array_split(np.arange(len(paths)), FOLDS)
    folds = [(np.flatnonzero(paths._clear_of(block)), block) for block in blocks]
    return folds if all(len(training) > 1 for training, _ in folds) else []
