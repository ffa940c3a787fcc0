"""Dual SDDP's subproblem: it finds the state at which the cost-to-go has a given slope.

It is the linear programming dual of the paper's, and so is written in the stage's own terms. The
realisations share one starting state, which is free, and each ends on the next stage's envelope.
"""

from typing import NamedTuple

import numpy as np

from sddpgym.model import ONE, Builder, Floats, Ints
from sddpgym.model.distances import distances, inverse_spread
from sddpgym.risk import Expectation
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.program import mix_of_points, state_box, with_free_start
from sddpgym.sddp.reachable import keep_in_hull
from sddpgym.sddp.upper.inner import UpperStage
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Engine, PointLink, Pools, Solutions, Solver
from sddpgym.uncertainty.lattice import pick

# A program holds as many realisations as fit in so many rows, within these limits. Many points from
# samples lower the bound sooner than a few from all realisations.
PROGRAM_ROWS, FEWEST, MOST = 400, 3, 6
# The most planes that stand for a risk, and the share by which they may fall short of it.
RISK_PLANES, TOLERANCE = 16, 1e-8
# The slope after a realisation of less weight could not be told from rounding.
WEIGHTLESS = 1e-9


class Price(NamedTuple):
    """What a forward pass hands on: an envelope's slope, where a realisation ended on it."""

    slope: Floats
    state: Floats
    node: int


def engine_of(graph: PolicyGraph) -> Engine:
    return "sparse" if graph.engine == "auto" else graph.engine


class PricedSubproblem:
    """Minimises the cost-to-go after stage t, less slope · state, over stage t's end states.

    At `ROOT` the state is the initial one, and the program holds a single realisation.

    Args:
        following: The successor against its envelopes, whose points each solve reads afresh.
    """

    def __init__(self, future: ValueFunction, t: int, following: UpperStage) -> None:
        graph, after = future.graph, future.graph.successor(t)
        self._graph, self._t, self._after, self._following = graph, t, after, following
        self._values, stage = graph.lattice.realisations[after], graph.problem.stages[after]
        fitting = PROGRAM_ROWS // (stage.program.rows + stage.state_size + 3)
        self._count = 1 if t == ROOT else min(max(fitting, FEWEST), MOST, len(self._values))

        self._builder, self._typical = Builder(0), np.empty(0)
        self._add_state(future)
        totals = self._add_realisations()
        link = None if following.slopes is None else self._link(future, totals, following.slopes)
        self._add_risk()
        self._solver = Solver(
            self._builder.build(),
            self._typical,
            objective_scale=graph.objective_scale,
            link=link,
            engine=engine_of(graph),
            expected=graph.sizes.states,
        )

    def _inputs(self, typical: Floats, copies: int = 1) -> Ints:
        self._typical = np.append(self._typical, np.tile(typical, copies))
        return self._builder.inputs(copies * len(typical)).reshape(copies, len(typical))

    def _add_state(self, future: ValueFunction) -> None:
        """It earns the slope, and stays among the reachable states and within a given box."""
        builder, graph, t = self._builder, self._graph, self._t
        sizes, initial = graph.sizes.states, graph.problem.initial
        bounds = (initial, initial) if t == ROOT else state_box(graph, t)
        self._state = builder.columns(len(sizes), *bounds)
        self._slope, self._box = self._inputs(graph.objective_scale / sizes), self._inputs(sizes, 2)
        builder.charge(self._state, -1.0, self._slope)
        rows = builder.rows(self._box.size, equality=False).reshape(self._box.shape)
        builder.add(rows, self._state, [[-1.0], [1.0]])
        builder.add(rows, ONE, [[1.0], [-1.0]], self._box)
        if t != ROOT and (enclosure := future.enclosure(t)) and len(enclosure.vertices):
            rows = keep_in_hull(builder, self._state, enclosure.vertices)
            builder.add(rows, builder.columns(len(enclosure.unseen))[:, None], enclosure.unseen)

    def _add_realisations(self) -> Ints:
        """Returns the rows that sum up their costs."""
        builder, graph, stage = self._builder, self._graph, self._graph.problem.stages[self._after]
        program = stage.program
        if self._t != ROOT:
            program = with_free_start(graph, self._after, stage.end)
        self._observed = self._inputs(graph.sizes.uncertain[self._after], self._count)
        self._costs, totals = builder.columns(self._count), builder.rows(self._count, equality=True)
        builder.add(totals, self._costs, -1.0)
        self._ends = np.empty((self._count, stage.state_size), dtype=np.int64)
        for k, observed in enumerate(self._observed):
            self._ends[k] = builder.include(
                program,
                inputs=np.append(np.full(stage.state_size, ONE), observed),
                constants=np.append(graph.problem.initial, np.zeros(len(observed))),
                shared=stage.following(self._state),
                row=totals[k],
            ).columns[stage.end]
        return totals

    def _link(self, future: ValueFunction, totals: Ints, slopes: Floats) -> PointLink:
        """Makes each realisation's end state and future a mix of points."""
        builder, graph = self._builder, self._graph
        futures = builder.columns(self._count)
        builder.add(totals, futures, 1.0)
        pairs = zip(np.column_stack([self._ends, futures]), totals, strict=True)
        rows = np.array(
            [mix_of_points(builder, future, self._after, z, slopes, total)[0] for z, total in pairs]
        )
        # These inputs stay 0. The value's gradient by them is the rows' duals.
        typical = np.append(graph.sizes.states, graph.objective_scale)
        self._shifts = self._inputs(typical, self._count)
        builder.add(rows[:, :-1], ONE, 1.0, self._shifts)
        return PointLink(rows[:, :-1], rows[:, -1])

    def _add_risk(self) -> None:
        """The last column lies above planes (intercept, weights) in the realisations' costs."""
        builder, graph = self._builder, self._graph
        linear = self._count == 1 or isinstance(graph.risk_at(self._after), Expectation)
        typical = np.append(graph.objective_scale, np.ones(self._count))
        self._planes = planes = self._inputs(typical, 1 if linear else RISK_PLANES)
        rows, risk = builder.rows(len(planes), equality=False)[:, None], builder.columns(1)
        builder.add(rows, np.append(ONE, self._costs), 1.0, planes)
        builder.add(rows, risk, -1.0, planes[:, 1:])
        builder.charge(risk, 1.0)

    def step(
        self, price: Price, radius: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Price] | None:
        """The best state within `radius` of the price's own, and a random realisation's price.

        That is drawn by the worst-case weights. There is no step if every such state is a dead end.
        """
        graph, weights = self._graph, self._graph.weights_after(self._t)[price.node]
        chosen, stands_for = self._sample(weights, rng)
        nodes, inputs = graph.lattice.nodes[self._after][chosen], np.zeros(len(self._typical))
        inputs[self._slope], inputs[self._observed] = price.slope, self._values[chosen]
        inputs[self._box] = price.state - radius, price.state + radius
        if self._following.empty[nodes].any():
            return None
        if not (solved := self._solve(inputs, nodes, weights, stands_for)).all_optimal:
            return None
        columns = solved.columns[0]
        if self._following.pools is None:
            return columns[self._state], price
        duals = solved.gradients[0, self._shifts]
        worst = np.where(duals[:, -1] > WEIGHTLESS, duals[:, -1], 0.0)
        (k,) = pick(worst[None], rng.random(1))
        slope = -duals[k, :-1] / (graph.problem.discount * worst[k])
        return columns[self._state], Price(slope, columns[self._ends[k]], nodes[k])

    def _sample(self, weights: Floats, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """The realisations to write out, and for each of all the place of the nearest of these."""
        if not self._graph.respects_zeros(self._after):
            weights = weights + 1 / len(weights)
        chosen = np.flatnonzero(weights)
        if len(chosen) > self._count:
            chosen = rng.choice(len(weights), self._count, replace=False, p=weights / weights.sum())
        scaled = self._values * inverse_spread(self._values)
        stands_for = distances(scaled, scaled[chosen]).argmin(axis=1)
        stands_for[chosen] = np.arange(len(chosen))
        return np.resize(chosen, self._count), stands_for

    def _solve(self, inputs: Floats, nodes: Ints, weights: Floats, stands_for: Ints) -> Solutions:
        """Adds the risk's plane at each answer's costs, until one counts on its true risk."""
        graph, pools = self._graph, self._points()
        costs, counted = np.zeros(self._count), -np.inf
        for plane in self._planes:
            (risk,), (worst,) = graph.weigh(self._after, weights[None], costs[None, stands_for])
            if risk - counted <= TOLERANCE * (abs(risk) + graph.objective_scale):
                break
            shares = np.bincount(stands_for, worst, self._count)
            inputs[plane] = np.append(risk - shares @ costs, shares)
            solved = self._solver.solve(inputs[None], pools, nodes[None], strict=False)
            if not solved.all_optimal:
                break
            costs, counted = solved.columns[0, self._costs], solved.columns[0, -1]
        return solved

    def _points(self) -> Pools | None:
        """The envelopes' points as planes (0, state, value), since here a value goes in a row."""
        if (pools := self._following.pools) is None:
            return None
        values, states = -pools.used[:, :1], pools.used[:, 1:]
        return Pools.holding(np.concatenate([np.zeros_like(values), states, values], axis=1))
