"""The worst distribution within a Wasserstein distance of each stage's samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sddpgym.model import Flags, Floats, Problem, number
from sddpgym.risk import Risk
from sddpgym.risk.ambiguity import Transport, TransportWithMoments
from sddpgym.risk.transport import load_transport
from sddpgym.sddp.ambiguity import MOST_POINTS, Ambiguity
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.training.cut_trainer import Job, Settings
from sddpgym.training.rewriting import Rewrite
from sddpgym.training.robust import hedging
from sddpgym.training.robust.around import BallTrainer, Centre
from sddpgym.training.robust.growth import Rays, UnknownGrowth, rays
from sddpgym.training.robust.moments import MomentFunction, Moments
from sddpgym.training.robust.recession import harmful_sides
from sddpgym.training.robust.support import Listing, balls_around, guarded, with_inputs
from sddpgym.uncertainty import Lattice

METHOD = "WassersteinDDP"
# After any node, a sample of uncertain costs moves no further than one with this mass could.
RAREST = 1e-4


@dataclass(frozen=True)
class Ball:
    """One stage's ambiguity set."""

    moving: Flags
    radius: float
    moments: Moments | None


@dataclass(frozen=True, kw_only=True)
class WassersteinDDP(BallTrainer):
    """Guards each stage against every distribution near its samples (Zhang and Sun 2022).

    The distance is the 1-Wasserstein one, with the l1 distance between two uncertain vectors.
    Stage 0 is averaged.

    Args:
        radius: The mean distance that mass may travel, in the units of the uncertain values. One
            number, or one for each stage, of which the first is not read.
        relative_radius: In place of `radius`, a multiple of each stage's spread: the greatest mean
            distance from one sample to all (their equation 35). With neither, a quick
            cross-validation on the training paths chooses this one, in up to a third of the time.
        around: The ball's centre: the `"samples"` as `SDDP` weighs them, the `"kernel"` of
            `DDSDDP`, or the `"forecast"` of `ARSDDP`. `"auto"` takes the forecast where there are
            commitments, and otherwise the kernel, or the samples if a radius is given.
        moments: A function of the stage's number and its uncertain vectors by name, as CVXPY
            expressions. It returns constraints that the true values are known to meet in the mean.
        growth: Where a value in the constraints lacks a bound, what one more unit of it costs far
            out. By default it is derived.
    """

    name = "Wasserstein DDP"
    _MULTIPLES = (0.005, 0.001, 0.02)
    radius: float | Sequence[float] | Floats | None = None
    moments: MomentFunction | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None:
            _radii(self.radius)
        if self.moments is not None and not callable(self.moments):
            raise ValueError(
                "moments must be a function such as lambda t, values: values['demand'] <= 30, "
                f"not {self.moments!r}."
            )

    def _warm_up(self) -> None:
        load_transport()

    def _plain_option(self) -> str | None:
        return None if self.moments is None else "moments"

    def _ball(self, job: Job, centre: Centre) -> tuple[PolicyGraph, Settings]:
        problem, graph, radii = job.env.problem, centre.graph, self._by_stage(centre)
        balls = [
            self._stage_ball(problem, graph.lattice, t, centre.placed[t].used, radius)
            for t, radius in enumerate(radii)
        ]
        settings: Settings = {"relative_radius": self.relative_radius, "radii": radii}
        if self.radius is not None:
            settings = {"radius": _radii(self.radius)}
        if not any(ball.moving.any() for ball in balls):
            return graph, settings
        if centre.in_costs:
            return _for_costs(graph, balls), settings
        graph, found = _for_constraints(problem, graph, balls, self.growth, Listing.of(self, job))
        return graph, settings | found

    def _by_stage(self, centre: Centre) -> list[float]:
        if self.relative_radius is not None:
            return [self.relative_radius * spread for spread in centre.spreads]
        radii, horizon = _radii(self.radius), len(centre.placed)
        if isinstance(radii, list) and len(radii) != horizon:
            raise ValueError(
                f"radius has {len(radii)} numbers, but the problem has {horizon} stages. Give "
                "one for each stage, stage 0 included, or a single number for all."
            )
        return [0.0, *np.broadcast_to(radii, horizon)[1:].tolist()]

    def _stage_ball(
        self, problem: Problem, data: Lattice, t: int, used: Flags, radius: float
    ) -> Ball:
        if t == 0:
            return Ball(used, 0.0, None)
        moments = None if self.moments is None else Moments(self.moments, problem, t) or None
        if moments:
            moments.check_samples(data.realisations[t], data.weights[t][0])
            # Moving side information earns nothing, but can make room under a moment.
            used = problem.stages[t].uncertain_lower < problem.stages[t].uncertain_upper
        return Ball(used & (radius > 0), radius, moments if radius else None)


def _radii(radius: Any) -> float | list[float]:
    """The user's one radius or many, as plain numbers."""
    plain = radius.tolist() if hasattr(radius, "tolist") else radius
    if isinstance(plain, list | tuple):
        return [number(each, f"radius[{t}]") for t, each in enumerate(plain)]
    return number(plain, "radius")


def _for_constraints(
    problem: Problem,
    nominal: PolicyGraph,
    balls: list[Ball],
    growth: float | None,
    listing: Listing,
) -> tuple[PolicyGraph, Settings]:
    """Section 3.4: mass moves to extreme points, or off along a ray."""
    every = [np.tile(ball.moving, 2) for ball in balls]
    # A harmless move can still pay, by making room under a moment for a harmful one.
    constrained = any(ball.moments for ball in balls)
    sides = every if constrained else harmful_sides(problem, [ball.moving for ball in balls])
    # With commitments a search moves the realisations themselves, and has no use for a rate.
    growth = 0.0 if problem.needs_two_stages else growth
    escapes = rays(problem, sides if growth is None else every, growth, METHOD)
    for t, each in enumerate(escapes):
        if len(each.scaling):
            raise UnknownGrowth(METHOD, problem, t, each.scaling)
    ambiguity = Ambiguity(
        nominal.transitions,
        balls_around(problem, nominal, [np.where(each, np.inf, 0.0) for each in sides], None),
        tuple(ball.radius for ball in balls),
        tuple(each.growth for each in escapes),
    )
    listing = Listing(MOST_POINTS, "moments") if constrained else listing
    graph, settings = guarded(nominal, ambiguity, listing)
    if constrained:
        stages = zip(balls, graph.lattice.realisations, escapes, strict=True)
        risks = (_with_moments(graph.risk_at(t), *each) for t, each in enumerate(stages))
        graph = replace(graph, risk=tuple(risks))
    return graph, settings | {"growth": max(ambiguity.growths)}


def _with_moments(risk: Risk, ball: Ball, points: Floats, escapes: Rays) -> Risk:
    if (moments := ball.moments) is None:
        return risk
    assert isinstance(risk, Transport)
    assert risk.mass is not None
    bounded = not len(escapes.steps)
    moments.check_concave(bounded)
    drifts = np.empty((0, len(moments))) if bounded else escapes.steps @ moments.slopes()
    shared = risk.mass, risk.reach, risk.distances, risk.radius
    return TransportWithMoments(
        *shared, moments.at(points), moments.equality, escapes.rates, drifts
    )


def _for_costs(nominal: PolicyGraph, balls: list[Ball]) -> PolicyGraph:
    """Section 3.3: the prices λ of their Theorem 10 are states, chosen a stage ahead.

    Given the prices the samples are apart, so each is a small program of its own. The worst case
    moves each sample whole, so no sample goes further than the radius over its mass.
    """
    problem, lattice = nominal.problem, nominal.lattice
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
    rooms = []
    for t, (draft, ball, exposed) in enumerate(zip(rewrite.drafts, balls, exposures, strict=True)):
        weights = lattice.weights[t]
        lightest = weights[0] if len(weights) == 1 else weights.min(axis=0).clip(min=RAREST)
        furthest = ball.radius / lightest[:, None]
        rooms.append(hedging.rooms(draft.stage, lattice.realisations[t], ball.moving, furthest))
        sides, offset = rooms[t].max(axis=0) > 0, None
        if ball.moments:
            offset = ball.moments.dualise(draft, draft.start[1:])
        else:
            sides &= exposed > 0
        hedging.hedge(draft, sides, price=draft.start[:1], offset=offset)
        draft.builder.charge(draft.start[0], ball.radius)
    return PolicyGraph(rewrite.finish(), with_inputs(nominal.transitions, rooms), acting=acting)
