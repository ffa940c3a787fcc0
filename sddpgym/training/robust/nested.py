"""The worst process within a nested distance of the samples' tree (Gao, Arora and Huang).

Where constraints are uncertain, samples move to extreme points. Where costs are, each sample's
stage is hedged against its moves (Corollary 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sddpgym.model import Flags, Floats, Problem, number
from sddpgym.model.distances import check_exponent
from sddpgym.sddp.ambiguity import Ambiguity
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.steering import BestInSample, CarriedPrice
from sddpgym.training.cut_trainer import Job, Settings
from sddpgym.training.rewriting import Rewrite
from sddpgym.training.robust import hedging
from sddpgym.training.robust.around import BallTrainer, Centre
from sddpgym.training.robust.growth import cap_rates, rays
from sddpgym.training.robust.recession import harmful_sides
from sddpgym.training.robust.support import Listing, balls_around, guarded, with_inputs
from sddpgym.uncertainty import Lattice

METHOD = "NestedDistanceDDP"
# A room without end as a policy sees it, in radii and sizes of the samples. It must be finite
# there, so that a real state at which no decision stays under the price still has a decision.
FAR = 1e4
# Between the orders 1 and infinity the cost-to-go is infinitely steep at a price of 0, unless moves
# have an end. Only a path rarer than this could afford to go beyond the one that is set.
RAREST = 1e-4


@dataclass(frozen=True)
class Ball:
    """Each stage's samples, which of their values may move, and how far."""

    problem: Problem
    nominal: PolicyGraph
    moving: list[Flags]
    radius: float
    order: float

    @property
    def data(self) -> Lattice:
        return self.nominal.lattice

    @property
    def discounts(self) -> Floats:
        return np.power(self.problem.discount, np.arange(self.problem.horizon), dtype=np.float64)

    def with_price(
        self, bounds: tuple[float, float], inputs: dict[str, int] | None = None
    ) -> Rewrite:
        """The λ of Theorem 2 as a state: stage 0 chooses it, and stage 1 pays for the radius."""
        states, (lower, upper) = {"price of transport": 1}, bounds
        rewrite = Rewrite(self.problem, states=states, lower=lower, upper=upper, inputs=inputs)
        for draft in rewrite.drafts[1:]:
            carried = draft.builder.rows(1, equality=True)
            draft.builder.add(carried, np.append(draft.end, draft.start), [1.0, -1.0])
        paying = rewrite.drafts[1]
        paying.builder.charge(paying.start, self.radius / self.problem.discount)
        return rewrite

    def carried_price(self, first: Floats) -> CarriedPrice:
        """What hands that state on, for deciding stages whose first realisations are `first`."""
        return CarriedPrice(self.problem.initial, self.data.weights[0][0] @ first)


@dataclass(frozen=True, kw_only=True)
class NestedDistanceDDP(BallTrainer):
    """Guards against every process within a nested distance (Gao, Arora and Huang).

    Two uncertain vectors are their l1 distance apart, and stay inside their box. Stage 0 is
    averaged.

    Args:
        radius: In the units of the uncertain values.
        relative_radius: In place of `radius`, a multiple of the stages' spread. With neither, a
            quick cross-validation on the training paths chooses it, in up to a third of the time.
        around: As for `WassersteinDDP`.
        order: With `numpy.inf`, every sample of every stage may move by the radius. With 1, the
            radius limits the mean distance that a whole path moves after its first observation.
            For uncertain costs any order between may be given: then the stages' distances to that
            power add up, in the mean, to the radius to that power.
        best_in_sample: For uncertain costs: decide as at the best sample near the real costs
            (their Proposition 3), which has the same worst case.
        growth: For order 1, as for `WassersteinDDP`.
    """

    name = "Nested-distance DDP"
    _MULTIPLES = (0.02, 0.004, 0.07)
    radius: float | None = None
    order: float = np.inf
    best_in_sample: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None:
            number(self.radius, "radius")
        check_exponent(self.order, "order")
        if not isinstance(self.best_in_sample, bool | np.bool_):
            raise ValueError(f"best_in_sample must be True or False, not {self.best_in_sample!r}.")
        if self.growth is not None and self.order != 1:
            raise ValueError("growth is for order=1. Under any other no value runs off.")

    def _plain_option(self) -> str | None:
        if self.order != np.inf:
            return f"order={self.order:g}"
        return "best_in_sample" if self.best_in_sample else None

    def _ball(self, job: Job, centre: Centre) -> tuple[PolicyGraph, Settings]:
        self._check_placement(any(each.constraints.any() for each in centre.placed))
        moving, order = [each.used for each in centre.placed], float(self.order)
        ball = Ball(job.env.problem, centre.graph, moving, self._radius(centre), order)
        settings: Settings = {
            "radius": ball.radius,
            **({} if self.relative_radius is None else {"relative_radius": self.relative_radius}),
            "order": "infinity" if self.order == np.inf else self.order,
            "best_in_sample": bool(self.best_in_sample),
        }
        if not (ball.radius and np.any(ball.moving)):
            return centre.graph, settings
        if centre.in_costs or 1 < order < np.inf:
            by_order = {1.0: costs_at_order_1, np.inf: costs_at_order_infinity}
            return by_order.get(order, costs_at_finite_order)(ball, self.best_in_sample), settings
        if order == 1:
            graph, found = constraints_at_order_1(ball, self.growth, Listing.of(self, job))
        else:
            graph, found = constraints_at_order_infinity(ball, Listing.of(self, job))
        return graph, settings | found

    def _radius(self, centre: Centre) -> float:
        """A relative one lets every stage move by that multiple of the mean spread."""
        if self.radius is not None:
            return self.radius
        spreads = centre.spreads[1:] or [0.0]
        return float(
            (self.relative_radius or 0.0) * np.mean(spreads) * len(spreads) ** (1 / self.order)
        )

    def _check_placement(self, in_constraints: bool) -> None:
        if in_constraints and 1 < self.order < np.inf:
            raise ValueError(
                f"order={self.order:g} is for uncertain costs. Here the constraints are uncertain, "
                "and the worst case need be no extreme point. Use order=1 or numpy.inf."
            )
        if in_constraints and self.best_in_sample:
            raise ValueError(
                "best_in_sample is for uncertain costs. Here the constraints are uncertain, so a "
                "sample's decision need not be feasible. Leave it out."
            )


def constraints_at_order_infinity(ball: Ball, listing: Listing) -> tuple[PolicyGraph, Settings]:
    """Corollaries 2 and 4: each sample moves to the worst vertex of its own ball."""
    problem, nominal, radius = ball.problem, ball.nominal, ball.radius
    boxes = None
    if nominal.steering is None:  # A forecast can take the values beyond their samples.
        boxes = [
            np.clip(
                [values.min(axis=0) - radius, values.max(axis=0) + radius],
                stage.uncertain_lower,
                stage.uncertain_upper,
            )
            for stage, values in zip(problem.stages, ball.data.realisations, strict=True)
        ]
    steps = [np.where(each, np.inf, 0.0) for each in harmful_sides(problem, ball.moving, boxes)]
    balls = balls_around(problem, nominal, steps, radius)
    return guarded(nominal, Ambiguity(nominal.transitions, balls), listing)


def constraints_at_order_1(
    ball: Ball, growth: float | None, listing: Listing
) -> tuple[PolicyGraph, Settings]:
    """Theorem 3: each sample moves to the extreme point that earns most, net of its distance.

    Where no value has a bound, no sample moves and the price is the growth: Corollary 3.
    """
    problem, samples, discounts = ball.problem, ball.data.realisations, ball.discounts
    sides, every = harmful_sides(problem, ball.moving), [np.tile(each, 2) for each in ball.moving]
    escapes = rays(problem, sides if growth is None else every, growth, METHOD)
    unmoved = with_inputs(ball.nominal.transitions, [np.zeros((len(each), 1)) for each in samples])
    steps = [np.where(each, np.inf, 0.0) for each in sides]
    balls = tuple(
        replace(each, effects=np.ones_like(each.effects))
        for each in balls_around(problem, PolicyGraph(problem, unmoved), steps, None)
    )
    growths = [each.growth for each in escapes]
    least = float((discounts * growths).max())
    moves = any(each.extreme_rooms(each.values).any() for each in balls)
    prices = least, np.inf if moves or any(len(each.scaling) for each in escapes) else least

    rewrite = ball.with_price(prices, {"distance moved": 1})
    for t, draft in enumerate(rewrite.drafts):
        draft.builder.charge(draft.start, -1 / discounts[t], draft.inputs)
        if len(escapes[t].scaling):
            cap_rates(draft, problem, t, escapes[t].scaling, 1 / discounts[t])
    acting, steering = ball.with_price(prices).finish(), ball.carried_price(samples[0])
    nominal = PolicyGraph(rewrite.finish(), unmoved, acting=acting, steering=steering)
    graph, settings = guarded(nominal, Ambiguity(unmoved, balls), listing)
    return graph, settings | {"growth": max(growths)}


def costs_at_order_infinity(ball: Ball, best_in_sample: bool) -> PolicyGraph:
    """Each sample pays the radius times its greatest exposure."""
    rooms, exposures = _rooms(ball, ball.radius), _exposures(ball)
    rewrite = Rewrite(ball.problem, inputs=hedging.room_inputs(ball.problem))
    for t, draft in enumerate(rewrite.drafts):
        price = draft.builder.columns(1, 0.0)
        draft.builder.charge(price, ball.radius)
        hedging.hedge(draft, (exposures[t] > 0) & rooms[t].any(axis=0), price=price)
    graph = _averaged(ball, rooms, rewrite.finish())
    if best_in_sample:
        return replace(graph, steering=_best_in_sample(ball, rooms))
    return replace(graph, acting=ball.problem)


def costs_at_order_1(ball: Ball, best_in_sample: bool) -> PolicyGraph:
    """No exposure may pass the price, but where a bound is near."""
    rooms, exposures = _rooms(ball, np.inf), _exposures(ball)
    prices = 0.0, float((ball.discounts[:, None] * exposures).max())

    def hedged(*, strictly: bool) -> Problem:
        rewrite = ball.with_price(prices, hedging.room_inputs(ball.problem))
        for t, draft in enumerate(rewrite.drafts):
            sides = (exposures[t] > 0) & rooms[t].any(axis=0)
            endless, factor = np.isinf(rooms[t][0]) & strictly, 1 / ball.discounts[t]
            hedging.hedge(draft, sides, price=draft.start, factor=factor, endless=endless)
        return rewrite.finish()

    def ending_at(far: float) -> list[Floats]:
        return [np.nan_to_num(room, posinf=far) for room in rooms]

    graph = _averaged(ball, ending_at(0.0), hedged(strictly=True))
    if not best_in_sample:
        return _at_real_costs(ball, graph, prices)
    far = FAR * (ball.radius + max(np.abs(values).max() for values in ball.data.realisations))
    steering = _best_in_sample(ball, ending_at(far))
    return replace(graph, acting=hedged(strictly=False), steering=steering)


def costs_at_finite_order(ball: Ball, best_in_sample: bool) -> PolicyGraph:
    """Each sample pays a power of its greatest exposure."""
    furthest = RAREST ** (-1 / ball.order)
    rooms, exposures = _rooms(ball, furthest * ball.radius), _exposures(ball)
    # At this price even the greatest exposures would not use up the radius.
    prices = 0.0, float(ball.discounts @ exposures.max(axis=1) / ball.order)
    rewrite = ball.with_price(prices, hedging.room_inputs(ball.problem))
    for t, draft in enumerate(rewrite.drafts):
        if (sides := (exposures[t] > 0) & rooms[t].any(axis=0)).any():
            factor = 1 / ball.discounts[t]
            price = hedging.rising_price(draft, ball.radius, ball.order, factor, furthest)
            hedging.hedge(draft, sides, price=price)
    graph = _averaged(ball, rooms, rewrite.finish())
    if best_in_sample:
        return replace(graph, steering=_best_in_sample(ball, rooms))
    return _at_real_costs(ball, graph, prices)


def _rooms(ball: Ball, most: float) -> list[Floats]:
    stages = zip(ball.problem.stages, ball.data.realisations, ball.moving, strict=True)
    return [hedging.rooms(*stage, most) for stage in stages]


def _exposures(ball: Ball) -> Floats:
    stages = enumerate(ball.moving)
    return np.array([hedging.greatest_exposures(ball.problem, *stage) for stage in stages])


def _averaged(ball: Ball, rooms: Sequence[Floats], hedged: Problem) -> PolicyGraph:
    return PolicyGraph(hedged, with_inputs(ball.nominal.transitions, rooms))


def _at_real_costs(ball: Ball, graph: PolicyGraph, prices: tuple[float, float]) -> PolicyGraph:
    steering = ball.carried_price(ball.data.realisations[0])
    return replace(graph, acting=ball.with_price(prices).finish(), steering=steering)


def _best_in_sample(ball: Ball, rooms: Sequence[Floats]) -> BestInSample:
    points = with_inputs(ball.nominal.transitions, rooms).lattice.realisations
    shared = points, tuple(ball.moving), ball.radius, ball.problem.discount
    if ball.order == np.inf:
        return BestInSample(*shared, None)
    return BestInSample(*shared, ball.carried_price(points[0]), ball.order)
