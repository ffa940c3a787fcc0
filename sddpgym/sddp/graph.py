"""The policy graph: the stages, their nodes and realisations, and their successors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sddpgym.model import Floats, Ints, Problem, Sizes
from sddpgym.risk import ChiSquared, CVaR, Entropic, Expectation, Risk
from sddpgym.risk.ambiguity import WorstOfEach
from sddpgym.sddp.ambiguity import Ambiguity, Points
from sddpgym.sddp.reachable import Enclosure, enclosures
from sddpgym.sddp.steering import CarriedForecast, Steering
from sddpgym.solver import Engine
from sddpgym.uncertainty import KnownTransitions, Lattice
from sddpgym.uncertainty.continuous import Bracket, UniformBoxes
from sddpgym.uncertainty.lattice import Transitions

ROOT = -1
"""Stands before the first stage. It has one node, and its end state is the initial state."""


@dataclass(frozen=True)
class PolicyGraph:
    """The model that a cut policy is trained on, and to which its bounds refer.

    A node is a stage and a Markov state. From a node, one realisation of the stage that succeeds it
    is drawn, and that realisation belongs to a node in turn.

    Attributes:
        problem: The stages. A method may rewrite the user's, and add states after theirs.
        transitions: The realisations, and their probabilities after a node or a new observation.
        risk: One risk, or for each stage the one that weighs its realisations.
        engine: Which solver to use.
        lipschitz: The user's limit on the cost-to-go's slope, in place of the derived one.
        acting: The stages that the policy solves, if not those of `problem`.
        steering: The map from a state and an observation to their inputs, if a method adds any.
        bracket: For a continuous distribution, its discretisation for the upper bound.
        ambiguity: The whole set of distributions, where the graph has only some of its extreme
            points. A search finds more.
        first_risk: What weighs the first observation, if not the mean.
    """

    problem: Problem
    transitions: Transitions
    risk: Risk | tuple[Risk, ...] = Expectation()  # noqa: RUF009
    engine: Engine = "auto"
    lipschitz: float | None = None
    acting: Problem | None = None
    steering: Steering | None = None
    bracket: Bracket | UniformBoxes | None = None
    ambiguity: Ambiguity | None = None
    first_risk: Risk | None = None

    @cached_property
    def stages(self) -> range:
        """The stages that have a successor, and so a cost-to-go, in the order of a forward pass."""
        return self.problem.followed

    def successor(self, t: int) -> int:
        """The stage that follows `ROOT` or one of the `stages`."""
        return self.problem.after(t)

    def predecessor(self, t: int) -> int:
        """In a cycle, that of stage 0 is the last stage, although `ROOT` leads there too."""
        return self.problem.after(t, -1)

    def weights_after(self, t: int) -> Floats:
        """The probabilities of the successor's realisations, with a row for each node of t."""
        return self.lattice.weights[t + 1]

    def node_count(self, t: int) -> int:
        return len(self.weights_after(t))

    def child_count(self, t: int) -> int:
        """How many subproblems are solved to make a cut at an end state of stage t."""
        return self.weights_after(t).shape[1]

    @cached_property
    def lattice(self) -> Lattice:
        return self.transitions.lattice

    @property
    def is_estimated(self) -> bool:
        """Whether a new observation brings weights of its own, in place of a node's."""
        return not isinstance(self.transitions, KnownTransitions)

    @property
    def has_upper_bound(self) -> bool:
        return not isinstance(self.bracket, Bracket) or self.bracket.above is not None

    @property
    def has_initial_bounds(self) -> bool:
        """Whether initial flat cuts that are computed on the lattice are valid."""
        return not isinstance(self.bracket, UniformBoxes)

    @property
    def upper_lattice(self) -> Lattice:
        """The distribution under which the upper bound is computed."""
        return (isinstance(self.bracket, Bracket) and self.bracket.above) or self.lattice

    @cached_property
    def deciding(self) -> Self:
        """This graph with the stages that the trained policy solves."""
        return self if self.acting is None else replace(self, problem=self.acting, acting=None)

    @cached_property
    def exact(self) -> Self | None:
        """This graph on all extreme points of its `ambiguity`, unless they are too many."""
        if self.ambiguity is None:
            return self
        model = self.ambiguity.on_all()
        return model and replace(self, transitions=model[0], risk=model[1], ambiguity=None)

    @property
    def restriction(self) -> str | None:
        """What its upper bound is on, if that is less than the model that the user asked for."""
        return "the extreme points found" if self.exact is None else None

    def points(self, t: int) -> Points:
        """The extreme points of stage t that have been found so far."""
        risk = self.risk_at(t)
        assert isinstance(risk, WorstOfEach)
        return Points(self.lattice.realisations[t], risk.owners)

    def on(self, points: Sequence[Points]) -> Self:
        """This graph on other points of its `ambiguity`."""
        assert self.ambiguity is not None
        transitions, risks = self.ambiguity.on(points)
        graph = replace(self, transitions=transitions, risk=risks)
        if "sizes" in vars(self):  # They do not depend on the points.
            vars(graph)["sizes"] = self.sizes
        return graph

    @cached_property
    def carried(self) -> Ints:
        """The entries of the state that the cuts are functions of."""
        return np.arange(self.problem.states.size)

    def whole_states(self, carried: Floats) -> Floats:
        """States (B, d) with the given `carried` entries, and the others as they are at first."""
        states = np.tile(self.problem.initial, (len(carried), 1))
        states[:, self.carried] = carried
        return states

    def risk_at(self, t: int) -> Risk:
        return self.risk[t] if isinstance(self.risk, tuple) else self.risk

    def respects_zeros(self, t: int) -> bool:
        """Whether stage t's risk is known to give no weight to a realisation that has none."""
        return type(self.risk_at(t)) in (Expectation, CVaR, ChiSquared, Entropic)

    def weigh(self, t: int, weights: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """The risk of stage t's `costs` under each row of `weights`, and the worst-case weights."""
        return self.risk_at(t).weigh(weights, costs, self.outcomes(t))

    def outcomes(self, t: int) -> Floats:
        """Stage t's realisations as a risk sees them: those of a forecast, at the mean forecast."""
        values = self.lattice.realisations[t]
        if isinstance(self.steering, CarriedForecast):
            return values[:, : self.steering.carried.shape[1]]
        return values

    def at_root(self, weights: Floats, costs: Floats) -> float:
        """The total, given the `costs` of the first stage's realisations. A NaN stays one."""
        if self.first_risk is None or not np.isfinite(costs).all():
            return float(weights[0] @ costs)
        return float(self.first_risk.weigh(weights, costs[None], self.outcomes(0))[0][0])

    def combine(self, t: int, weights: Floats, children: Floats) -> tuple[Floats, Floats]:
        """One cut for each row of `weights` (B, n), from the cuts of stage t's n realisations.

        Cuts are given and returned as (value at a common state, slope), and `children` has the
        shape (1 or B, n, 1 + d). It also returns the worst-case weights.
        """
        values, worst = self.weigh(t, weights, children[:, :, 0])
        shared = len(children) < len(worst)
        cuts = worst @ children[0] if shared else (worst[:, None] @ children)[:, 0]
        # The worst-case weights give the cut's slope, and the risk's own value its height.
        cuts[:, 0] = values
        return cuts, worst

    def cost_to_go(self, t: int, weights: Floats, costs: Floats) -> Floats:
        """The discounted risk after stage t under each row of `weights`, given the next `costs`.

        A cost of NaN marks a dead end, and so does the result wherever one can be reached.
        """
        after, stuck = self.successor(t), np.isnan(costs)
        if stuck.all():
            return np.full(len(weights), np.nan)
        values = self.weigh(after, weights, np.where(stuck, np.nanmin(costs), costs)[None])[0]
        reached = weights[:, stuck].any(axis=1) | (stuck.any() and not self.respects_zeros(after))
        return np.where(reached, np.nan, self.problem.discount * values)

    @cached_property
    def sizes(self) -> Sizes:
        return self.sizes_of(self.problem)

    @cached_property
    def reachable(self) -> list[Enclosure] | None:
        """For each of the `stages`, a polytope around its end states, where one can be sought."""
        problem = self.problem
        plain = not (problem.has_integers or problem.looks_back)
        if self.bracket is not None or not plain or not problem.states.size:
            return None
        return enclosures(problem, self.lattice.realisations, self.sizes, self.engine)

    def sizes_of(self, problem: Problem) -> Sizes:
        """The typical sizes of a problem's values on the lattices of both bounds."""
        if self.ambiguity is not None:
            return problem.sizes_on([self.ambiguity.typical(t) for t in range(problem.horizon)])
        pairs = zip(self.lattice.realisations, self.upper_lattice.realisations, strict=True)
        return problem.sizes_on([np.vstack(pair) for pair in pairs])

    @property
    def objective_scale(self) -> float:
        """A typical cost. All stages share it, since each objective includes the cost-to-go."""
        return self.sizes.objective_scale

    @property
    def state_price(self) -> float:
        """The most that a unit of any entry of the state is likely to be worth."""
        return float(self.sizes.state_prices.max(initial=0.0)) or self.objective_scale

    @property
    def penalty_shares(self) -> Floats:
        """Each entry's share of a Lipschitz penalty. The user's own holds for all alike."""
        prices = self.sizes.state_prices
        return prices / self.state_price if self.lipschitz is None else np.ones(len(prices))
