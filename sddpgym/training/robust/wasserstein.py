"""The worst distribution within a Wasserstein distance of each stage's samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sddpgym.model import Flags, Floats, Problem, number
from sddpgym.model.distances import norm_distances
from sddpgym.risk import Risk
from sddpgym.risk.ambiguity import Transport, TransportWithMoments
from sddpgym.risk.transport import load_transport
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.training.cut_trainer import CutTrainer, Job, Settings
from sddpgym.training.rewriting import Rewrite
from sddpgym.training.robust import hedging
from sddpgym.training.robust.extremes import Points, TooManyPoints, independent, mixes
from sddpgym.training.robust.growth import NO_GROWTH, Rays, UnknownGrowth, rays
from sddpgym.training.robust.moments import MomentFunction, Moments
from sddpgym.training.robust.placement import independent_samples, placements, sits_in_costs
from sddpgym.training.robust.recession import harmful_sides
from sddpgym.uncertainty import KnownTransitions, Lattice

METHOD = "WassersteinDDP"


@dataclass(frozen=True)
class Ball:
    """One stage's ambiguity set."""

    samples: Floats
    mass: Floats
    moving: Flags
    radius: float
    moments: Moments | None


@dataclass(frozen=True, kw_only=True)
class WassersteinDDP(CutTrainer):
    """Guards each stage against every distribution near its samples (Zhang and Sun 2022).

    The distance is the 1-Wasserstein one, with the l1 distance between two uncertain vectors. The
    stages are taken as independent, and stage 0 is averaged.

    Args:
        radius: The mean distance that mass may travel, in the units of the uncertain values. One
            number, or one for each stage, of which the first is not read.
        relative_radius: In place of `radius`, a multiple of each stage's spread: the greatest mean
            distance from one sample to all (their equation 35).
        moments: A function of the stage's number and its uncertain vectors by name, as CVXPY
            expressions. It returns constraints that the true values are known to meet in the mean.
        growth: Where a value in the constraints lacks a bound, what one more unit of it costs far
            out. By default it is derived.
    """

    name = "Wasserstein DDP"
    radius: float | Sequence[float] | Floats | None = None
    relative_radius: float | None = None
    moments: MomentFunction | None = None
    growth: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.radius is None) == (self.relative_radius is None):
            raise ValueError(
                f"{METHOD} takes either radius, in the units of the uncertain values, or "
                "relative_radius, as a multiple of the samples' spread."
            )
        if self.radius is not None:
            _radii(self.radius)
        for option in ("relative_radius", "growth"):
            if getattr(self, option) is not None:
                number(getattr(self, option), option)
        if self.moments is not None and not callable(self.moments):
            raise ValueError(
                "moments must be a function such as lambda t, values: values['demand'] <= 30, "
                f"not {self.moments!r}."
            )

    def _warm_up(self) -> None:
        load_transport()

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        problem, data = job.env.problem, independent_samples(job, METHOD)
        placed = placements(problem, METHOD)
        in_costs = sits_in_costs(problem, placed, METHOD)
        if in_costs and self.growth is not None:
            raise ValueError(NO_GROWTH)
        radii = self._by_stage(data, [each.used for each in placed])
        balls = [self._ball(problem, data, t, placed[t].used, r) for t, r in enumerate(radii)]
        graph, found = PolicyGraph(problem, KnownTransitions(data)), Settings()
        if in_costs and any(ball.moving.any() for ball in balls):
            graph = _for_costs(problem, balls)
        elif any(ball.moving.any() for ball in balls):
            graph, found = _for_constraints(problem, balls, self.growth)
        size: dict[str, Any] = {"relative_radius": self.relative_radius, "radii": radii}
        if self.radius is not None:
            size = {"radius": _radii(self.radius)}
        oracle = "costs" if in_costs else "constraints"
        return graph, {**size, "uncertain_in": oracle, **found}

    def _by_stage(self, data: Lattice, used: list[Flags]) -> list[float]:
        if self.radius is None:
            each = zip(data.realisations, data.weights, used, strict=True)
            return [(self.relative_radius or 0.0) * _spread(v[:, u], w[0]) for v, w, u in each]
        radii = _radii(self.radius)
        if isinstance(radii, list) and len(radii) != len(used):
            raise ValueError(
                f"radius has {len(radii)} numbers, but the problem has {len(used)} stages. Give "
                "one for each stage, stage 0 included, or a single number for all."
            )
        return [0.0, *np.broadcast_to(radii, len(used))[1:].tolist()]

    def _ball(self, problem: Problem, data: Lattice, t: int, used: Flags, radius: float) -> Ball:
        stage, samples, mass = problem.stages[t], data.realisations[t], data.weights[t][0]
        if t == 0:
            return Ball(samples, mass, used, 0.0, None)
        moments = None if self.moments is None else Moments(self.moments, problem, t) or None
        if moments:
            moments.check_samples(samples, mass)
            # Moving side information earns nothing, but can make room under a moment.
            used = stage.uncertain_lower < stage.uncertain_upper
        return Ball(samples, mass, used & (radius > 0), radius, moments if radius else None)


def _radii(radius: Any) -> float | list[float]:
    """The user's one radius or many, as plain numbers."""
    plain = radius.tolist() if hasattr(radius, "tolist") else radius
    if isinstance(plain, list | tuple):
        return [number(each, f"radius[{t}]") for t, each in enumerate(plain)]
    return number(plain, "radius")


def _spread(samples: Floats, mass: Floats) -> float:
    return max(float(norm_distances(each[None], samples, 1)[0] @ mass) for each in samples)


def _for_constraints(
    problem: Problem, balls: list[Ball], growth: float | None
) -> tuple[PolicyGraph, Settings]:
    """Section 3.4: mass moves to extreme points, or off along a ray."""
    every = [np.tile(ball.moving, 2) for ball in balls]
    # A harmless move can still pay, by making room under a moment for a harmful one.
    constrained = any(ball.moments for ball in balls)
    sides = every if constrained else harmful_sides(problem, [ball.moving for ball in balls])
    escapes, stages = rays(problem, sides if growth is None else every, growth, METHOD), []
    for t, (stage, ball) in enumerate(zip(problem.stages, balls, strict=True)):
        if len(escapes[t].scaling):
            raise UnknownGrowth(METHOD, problem, t, escapes[t].scaling)
        points = mixes(stage, ball.samples, sides[t])
        if points is None:
            remedy = "use sddpgym.NestedDistanceDDP(radius=...), which needs two for each value, "
            raise TooManyPoints(METHOD, t, ball.moving, remedy)
        stages.append(Points.merged(points, ball.mass))
    values = [nodes.values for nodes in stages]
    transitions = independent(values, [nodes.weights for nodes in stages])
    graph = PolicyGraph(problem, transitions, tuple(map(_transport, balls, stages, escapes)))
    return graph, {"nodes": max(map(len, values[1:])), "growth": max(e.growth for e in escapes)}


def _transport(ball: Ball, nodes: Points, escapes: Rays) -> Risk:
    distances = np.abs(nodes.values[nodes.reach] - ball.samples[:, None]).sum(axis=2)
    shared = ball.mass, nodes.reach, distances, ball.radius
    if ball.moments is None:
        return Transport(*shared, escapes.growth)
    moments, bounded = ball.moments, not len(escapes.steps)
    moments.check_concave(bounded)
    drifts = np.empty((0, len(moments))) if bounded else escapes.steps @ moments.slopes()
    at_nodes = moments.at(nodes.values)
    return TransportWithMoments(*shared, at_nodes, moments.equality, escapes.rates, drifts)


def _for_costs(problem: Problem, balls: list[Ball]) -> PolicyGraph:
    """Section 3.3: the prices λ of their Theorem 10 are states, chosen a stage ahead.

    Given the prices the samples are apart, so each is a small program of its own. The worst case
    moves each sample whole, so no sample goes further than the radius over its mass.
    """
    count = max(len(ball.moments or ()) for ball in balls)
    lower, upper = np.zeros((2, problem.horizon, 1 + count))
    exposures = [hedging.greatest_exposures(problem, t, b.moving) for t, b in enumerate(balls)]
    for t, ball in enumerate(balls[1:], 1):
        upper[t - 1, 0] = exposures[t].max()
        if ball.moments:
            upper[t - 1, 1 : 1 + len(ball.moments)] = np.inf
            lower[t - 1, 1 + np.flatnonzero(ball.moments.equality)] = -np.inf

    states = {"price of transport": 1, "prices of moments": count}
    acting = Rewrite(problem, states=states, lower=lower, upper=upper).finish()
    inputs = hedging.room_inputs(problem)
    rewrite = Rewrite(problem, states=states, lower=lower, upper=upper, inputs=inputs)
    nodes = []
    for draft, ball, exposed in zip(rewrite.drafts, balls, exposures, strict=True):
        rooms = hedging.rooms(
            draft.stage, ball.samples, ball.moving, ball.radius / ball.mass[:, None]
        )
        nodes.append(np.hstack([ball.samples, rooms]))
        sides, offset = rooms.max(axis=0) > 0, None
        if ball.moments:
            offset = ball.moments.dualise(draft, draft.start[1:])
        else:
            sides &= exposed > 0
        hedging.hedge(draft, sides, price=draft.start[:1], offset=offset)
        draft.builder.charge(draft.start[0], ball.radius)
    transitions = independent(nodes, [ball.mass for ball in balls])
    return PolicyGraph(rewrite.finish(), transitions, acting=acting)
