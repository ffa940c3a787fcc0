"""SDDP on a fitted forecast and its real errors.

How the forecast enters the policy graph depends on where a value sits in the problem:

- A value that is only added is *followed*: what the past says of its next stages joins the state.
- In a cost or a coefficient that would not be convex. Such values keep their observed nodes, which
  are weighed by the forecast.
- With commitments the next stage's outcomes are inputs of the subproblem, so all values are simply
  moved to the forecast.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import ONE, Flags, Floats, Ints, Problem, whole_number
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.steering import CarriedForecast
from sddpgym.training.cut_trainer import CutTrainer, Job, Settings
from sddpgym.training.rewriting import Rewrite
from sddpgym.training.risks import Risks, checked_risks, under
from sddpgym.uncertainty import KnownTransitions, Lattice, Trajectories
from sddpgym.uncertainty.analogues import ForecastTransitions, MovingOutcomes
from sddpgym.uncertainty.features import kernel_settings
from sddpgym.uncertainty.fitting import Fit, fit_regression
from sddpgym.uncertainty.kernel import require_room
from sddpgym.uncertainty.lattice import Transitions
from sddpgym.uncertainty.regression import Regression, with_shapes
from sddpgym.uncertainty.residuals import Residuals
from sddpgym.uncertainty.roles import Roles

# The box of reachable forecasts is widened by this share, so that rounding stays inside it.
ROOM = 1e-6


@dataclass(frozen=True, kw_only=True)
class ARSDDP(CutTrainer):
    """SDDP on a periodic autoregression, whose outcomes are the training paths' real residuals.

    The order, the ridge penalties, and additive or multiplicative residuals are chosen on the
    training paths. A value that the past says nothing about is forecast at its mean, and if that
    goes for all of them this is `SDDP`. Lags beyond the first travel in the policy's `memory`.

    Args:
        lags: How many earlier stages a forecast reads. By default as many as help, up to 6.
        risk: Applied at every transition. By default the mean. A list has one for each stage's
            outcomes, of which the first weighs the first observation.
    """

    name = "AR-SDDP"
    _CYCLES = True
    lags: int | None = None
    risk: Risks = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "risk", checked_risks(self.risk))
        if self.lags is not None:
            whole_number(self.lags, "lags")

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        problem, paths = job.env.problem, job.paths(self.name, "the same risk")
        if not problem.cyclic and (self.lags or 0) >= max(problem.horizon, 2):
            raise ValueError(
                f"lags={self.lags} reaches back before the first of {problem.horizon} stages. Give "
                f"at most {max(problem.horizon - 1, 1)}, or leave it out."
            )
        graph, settings = fit_forecast(job.env, paths, self.lags)
        return under(self.risk, graph), settings


def fit_forecast(
    env: ProblemEnv, paths: Trajectories, lags: int | None
) -> tuple[PolicyGraph, Settings]:
    """The graph of a forecast and its residuals, and what to say of it."""
    problem, roles = env.problem, Roles.of(env.problem)
    fit = fit_regression(paths, roles, lags)
    lower = np.array([stage.uncertain_lower for stage in problem.stages])
    residuals, multiplicative = Residuals.of(
        fit.regression, paths.values, lower, roles.follows(paths)
    )
    graph, uses = _forecast_graph(problem, paths, roles, fit.regression, residuals)
    settings = _described(env.dynamics.problem, fit, uses, multiplicative)
    if isinstance(kernel := graph.transitions, ForecastTransitions):
        settings |= kernel_settings(kernel)
    return graph, settings


def _forecast_graph(
    problem: Problem, paths: Trajectories, roles: Roles, regression: Regression, errors: Residuals
) -> tuple[PolicyGraph, dict[str, Flags]]:
    """The graph, and the values whose forecast enters it in each way."""
    forecast, follows = regression.is_forecast, roles.follows(paths)
    if not (forecast & roles.used).any():
        return PolicyGraph(problem, KnownTransitions(paths.lattice_for(problem))), {}
    if problem.needs_two_stages:
        require_room(paths)
        moving = MovingOutcomes.around(regression, errors, roles.pressing, follows)
        return PolicyGraph(problem, moving), {"outcomes": forecast}

    # Cuts for integer decisions would not converge in a continuous forecast.
    followed = forecast & roles.added & (not problem.has_integers)
    reads = np.asarray(regression.slopes[:, :, : len(forecast)].any(axis=(0, 1)))
    for _ in forecast:  # Side information is followed too, where a followed value reads it.
        followed |= forecast & ~roles.used & reads[:, followed].any(axis=1)
    weighed = forecast & roles.used & ~followed
    uses, kernel = {"state": followed, "weights": weighed}, None
    if weighed.any():
        require_room(paths)
        kernel = ForecastTransitions.fit(paths.values, regression, weighed, follows=follows)
        if not followed.any():
            return PolicyGraph(problem, kernel), uses

    steering = CarriedForecast.of(regression, followed)
    realise = _cyclic_realisations if problem.cyclic else _realisations
    realisations, boxes = realise(problem, steering, errors)
    transitions: Transitions
    if kernel is None:
        equal = [np.full(len(paths), 1 / len(paths))] * problem.horizon
        merged = Lattice.merged(realisations, equal)
        transitions = KnownTransitions(merged.restarting() if problem.cyclic else merged)
    else:
        lattice = replace(kernel.lattice, realisations=tuple(realisations))
        transitions = replace(kernel, lattice=lattice)
    # A real forecast may lie beyond all that the model can reach, so deciding has no box.
    trained, acting = (
        _carrying(problem, steering, *box) for box in (boxes.swapaxes(0, 1), (-np.inf, np.inf))
    )
    return PolicyGraph(trained, transitions, acting=acting, steering=steering), uses


def _realisations(
    problem: Problem, steering: CarriedForecast, residuals: Residuals
) -> tuple[list[Floats], Floats]:
    """Each stage's realisations, and the box (T, 2, states) of the outlooks that they can lead to.

    A realisation holds the outcome at the mean forecast, its gains, and the outlook after it.
    """
    regression, carried, followed = steering.regression, steering.carried, steering.carried[0]
    box, realisations, boxes = np.zeros((2, *carried.shape)), [], []
    for t, stage in enumerate(problem.stages):
        means, slopes = regression.means[t], regression.slopes[t]
        bounds = np.array([stage.uncertain_lower, stage.uncertain_upper])
        gains = residuals.gains_within(t, means + box[:, 0], bounds) * followed
        outcomes = (residuals.values[t] + gains * (means - residuals.forecasts[t])).clip(*bounds)
        surprise = with_shapes(outcomes, regression.shaped) - regression.centres[t]
        outlooks = np.einsum("nf,kfp->nkp", surprise, slopes)
        realisations.append(np.hstack([outcomes, gains[:, followed], outlooks[:, carried]]))

        # Gains are at least 0, so each slope's sign says which end of the box moves which.
        moves = box[:, None, 0] * gains
        rising, falling = slopes[:, : len(means)].clip(min=0), slopes[:, : len(means)].clip(max=0)
        ends = outlooks + np.einsum("snq,kqp->snkp", moves, rising)
        ends += np.einsum("snq,kqp->snkp", moves[::-1], falling)
        ends[:, :, :-1] += box[:, None, 1:]
        box = (
            (1 + ROOM) * carried * [ends[0].min(axis=0, initial=0), ends[1].max(axis=0, initial=0)]
        )
        boxes.append(box[:, carried])
    return realisations, np.array(boxes)


def _cyclic_realisations(
    problem: Problem, steering: CarriedForecast, residuals: Residuals
) -> tuple[list[Floats], Floats]:
    """The same for a cycle, round which a box that is carried forward could grow for ever.

    So outcomes are kept within the data's range, widened by as much again on each side. An outlook
    is a sum over the last few outcomes, and so has a box that no path can leave.
    """
    regression, carried, followed = steering.regression, steering.carried, steering.carried[0]
    values, width = residuals.values, len(followed)
    declared = np.array([[each.uncertain_lower, each.uncertain_upper] for each in problem.stages])
    ranges = np.stack([values.min(axis=1), values.max(axis=1)], axis=1)
    ranges += np.ptp(values, axis=1)[:, None] * [[-1], [1]]
    limits = ranges.clip(declared[:, :1], declared[:, 1:])

    surprises = with_shapes(values, regression.shaped) - regression.centres[:, None]
    real = np.einsum("tnf,tkfp->tnkp", surprises, regression.slopes)
    slopes = regression.slopes[:, :, :width] * followed[:, None]
    moves = np.einsum("tsnq,tkqp->tsnkqp", limits[:, :, None] - values[:, None], slopes)
    added = np.stack(
        [
            (real + moves.min(axis=1).sum(axis=3)).min(axis=1, initial=0),
            (real + moves.max(axis=1).sum(axis=3)).max(axis=1, initial=0),
        ],
        axis=1,
    )
    boxes = added.copy()
    for k in range(1, regression.lags):
        boxes[:, :, :-k] += np.roll(added, k, axis=0)[:, :, k:]

    realisations = []
    for t, means in enumerate(regression.means):
        gains = residuals.gains_within(t, means + boxes[t - 1, :, 0], limits[t]) * followed
        shifts = gains * (means - residuals.forecasts[t])
        outlooks = real[t] + np.einsum("nq,kqp->nkp", shifts, slopes[t])
        outcomes = (values[t] + shifts).clip(*declared[t])
        realisations.append(np.hstack([outcomes, gains[:, followed], outlooks[:, carried]]))
    return realisations, (1 + ROOM) * boxes[:, :, carried]


def _carrying(problem: Problem, steering: CarriedForecast, lower: Any, upper: Any) -> Problem:
    """The problem with the outlook in its state.

    With z the outlook at the start, a followed value is its input plus its gain times z[0]. The
    outlook at the end is its input, plus the slopes times those additions, plus z moved up by one.
    """
    (lags, columns), labels = np.nonzero(steering.carried), problem.uncertain.labels
    followed: Ints = columns[lags == 0]
    states = {f"{labels[j]} outlook {k + 1}": 1 for k, j in zip(lags, columns, strict=True)}
    inputs = {"gains": len(followed), "outlook": len(lags)}
    rewrite = Rewrite(problem, states=states, lower=lower, upper=upper, inputs=inputs)
    later, earlier = np.nonzero((lags[:, None] == lags + 1) & (columns[:, None] == columns))
    for t, draft in enumerate(rewrite.drafts):
        builder, program, size = draft.builder, draft.stage.program, draft.stage.state_size
        (gains, outlook), now = np.split(draft.inputs, [len(followed)]), draft.start[lags == 0]
        for terms in (program.constraints, program.objective):
            which, k = np.nonzero(terms.input[:, None] == size + followed)
            if terms is program.objective:
                builder.charge(now[k], terms.weight[which], gains[k])
            else:
                builder.add(terms.row[which], now[k], terms.weight[which], gains[k])
        rows = builder.rows(len(lags), equality=True)
        builder.add(rows, draft.end, -1.0)
        builder.add(rows, ONE, 1.0, outlook)
        slopes = steering.regression.slopes[t, lags[:, None], followed, columns[:, None]]
        builder.add(rows[:, None], now, slopes, gains)
        builder.add(rows[earlier], draft.start[later], 1.0)
    return rewrite.finish()


def _described(problem: Problem, fit: Fit, uses: dict[str, Flags], multiplied: Flags) -> Settings:
    """The model in the user's names and units, for the values whose forecast is used."""
    regression, names = fit.regression, problem.uncertain.spellings[0]
    shapes = [f"{names[j]} (shape)" for columns in regression.shaped for j in columns]
    models = {
        names[j]: {
            "skill": float(fit.skill[j]),
            "residuals": "multiplicative" if multiplied[j] else "additive",
            "enters": use,
            "penalties": {step: float(k[j]) for step, k in fit.penalties.items() if k[j] < np.inf},
        }
        for use, columns in uses.items()
        for j in np.flatnonzero(columns)
    }
    return {
        "lags": regression.lags if models else 0,
        "skill": fit.overall_skill if models else 0.0,
        "forecasts": models,
        "regression": {
            "regressors": [*names, *shapes],
            "means": regression.centres.copy(),
            "slopes": regression.slopes.copy(),
        },
    }
