"""Multistage robust optimisation: the worst values at every stage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, Problem, as_finite
from sddpgym.risk import WorstCase
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.training.cut_trainer import CutTrainer, Job, Settings
from sddpgym.training.rewriting import Rewrite
from sddpgym.training.robust import hedging
from sddpgym.training.robust.extremes import MOST_POINTS, TooManyPoints, box_corners, independent
from sddpgym.training.robust.placement import (
    AMONG_SAMPLES,
    Placement,
    named,
    placements,
    sits_in_costs,
)
from sddpgym.uncertainty import Lattice

METHOD = "RobustDDP"


@dataclass(frozen=True, kw_only=True)
class RobustDDP(CutTrainer):
    """Minimises the worst cost over each stage's box, or a polytope (Zhang and Sun 2020).

    The box is that of `s.uncertain`'s bounds. Of the data only stage 0 is used, which is averaged.

    Args:
        vertices: The polytope's, in place of the box: an array (m, p) for all stages, or a list
            with an array for each stage, of which the first is not read.
    """

    name = "Robust DDP"
    vertices: ArrayLike | Sequence[ArrayLike] | None = None

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        problem, data = job.env.problem, job.source.lattice()
        placed = placements(problem, METHOD)
        if self.vertices is None:
            points, trained = _over_boxes(problem, placed, data)
        else:
            vertices = [data.realisations[0], *_checked(self.vertices, problem)]
            points, trained = _over_polytopes(problem, placed, vertices)
        weights = [data.weights[0][0], *(np.full(len(each), 1 / len(each)) for each in points[1:])]
        acting = problem if trained else None
        graph = PolicyGraph(
            trained or problem, independent(points, weights), WorstCase(), acting=acting
        )
        return graph, {"nodes": max(map(len, points[1:]), default=0)}


def _over_boxes(
    problem: Problem, placed: list[Placement], data: Lattice
) -> tuple[list[Floats], Problem | None]:
    """Corners for the values in the constraints and, at each, a hedge against those in costs."""
    points = [data.realisations[0]]
    for t in range(1, problem.horizon):
        stage, costs, used = problem.stages[t], placed[t].costs, placed[t].used
        unbounded = used & np.isinf(stage.uncertain_upper - stage.uncertain_lower)
        if unbounded.any():
            raise ValueError(
                f"{METHOD} needs a bounded box, but {named(problem, unbounded)} lacks a bound at "
                f"stage {t}. Declare lower= and upper=, pass vertices=, or use "
                f"sddpgym.NestedDistanceDDP(radius=...), which needs no bounds, or {AMONG_SAMPLES}."
            )
        centre = np.where(costs, stage.uncertain_lower, data.realisations[t][0])
        corners = box_corners(stage, centre, used & ~costs)
        if corners is None:
            raise TooManyPoints(METHOD, t, used, "pass fewer vertices=, ")
        points.append(corners)
    if not any(each.costs.any() for each in placed):
        return points, None

    rewrite = Rewrite(problem, inputs=hedging.room_inputs(problem))
    for t, (draft, each) in enumerate(zip(rewrite.drafts, placed, strict=True)):
        rooms = hedging.rooms(draft.stage, points[t], each.costs, np.inf)
        hedging.hedge(draft, rooms[0] > 0)
        points[t] = np.hstack([points[t], rooms])
    return points, rewrite.finish()


def _over_polytopes(
    problem: Problem, placed: list[Placement], vertices: list[Floats]
) -> tuple[list[Floats], Problem | None]:
    """The vertices themselves or, since the worst costs may lie between them, a hedge."""
    if not sits_in_costs(problem, placed, f"{METHOD} with vertices"):
        return vertices, None
    rewrite, points = Rewrite(problem), vertices[:1]
    for draft, own in zip(rewrite.drafts[1:], vertices[1:], strict=True):
        hedging.hedge_vertices(draft, own - own[0])
        points.append(own[:1])
    return points, rewrite.finish()


def _checked(vertices: ArrayLike | Sequence[ArrayLike], problem: Problem) -> list[Floats]:
    """The distinct vertices of each stage after the first."""
    stages = _by_stage(vertices, problem.horizon)
    checked = []
    for t in range(1, problem.horizon):
        stage, points = problem.stages[t], as_finite(stages[t], f"The vertices of stage {t}")
        if points.ndim != 2 or not len(points) or points.shape[1] != problem.uncertain.size:
            raise ValueError(
                f"The vertices of stage {t} have the shape {points.shape}. Give a row for each "
                f"vertex, with {problem.uncertain.size} values: {problem.uncertain}."
            )
        if len(points) > MOST_POINTS:
            raise TooManyPoints(METHOD, t, np.ptp(points, axis=0) > 0, "pass fewer vertices=, ")
        outside = (points < stage.uncertain_lower) | (points > stage.uncertain_upper)
        for row, k in np.argwhere(outside)[:1]:
            raise ValueError(
                f"At stage {t}, vertex {row} has {problem.uncertain.labels[k]} = "
                f"{points[row, k]:g}, outside its declared bounds [{stage.uncertain_lower[k]:g}, "
                f"{stage.uncertain_upper[k]:g}]. Correct the vertex or widen the bounds."
            )
        checked.append(np.unique(points, axis=0))
    return checked


def _by_stage(vertices: ArrayLike | Sequence[ArrayLike], horizon: int) -> list[ArrayLike]:
    """One entry a stage, whether the user gave that or one table for all."""
    if isinstance(vertices, list | tuple | np.ndarray) and np.iterable(vertices) and len(vertices):
        stages = list(vertices)
        if as_finite(stages[-1], "The vertices").ndim == 2:
            if len(stages) != horizon:
                raise ValueError(
                    f"vertices has {len(stages)} arrays, but the problem has {horizon} stages. "
                    "Give one for each stage, stage 0 included, or a single array (m, p) for all."
                )
            return stages
    return [as_finite(vertices, "The vertices")] * horizon  # type: ignore[arg-type]
