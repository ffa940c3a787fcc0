"""What a cut policy is the answer to: a problem, a finite law, and a risk."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sddpgym.model import ONE, Floats, Ints, Problem, Sizes
from sddpgym.risk import ChiSquared, CVaR, Entropic, Expectation, Risk
from sddpgym.solver import Engine
from sddpgym.uncertainty import Lattice
from sddpgym.uncertainty.continuous import Bracket, UniformBoxes
from sddpgym.uncertainty.lattice import Transitions
from sddpgym.value.steering import Steering
from sddpgym.value.written_out.reduction import Reduction


@dataclass(frozen=True)
class Model:
    """The trained model, to which a policy's bounds refer."""

    problem: Problem
    transitions: Transitions
    risk: Risk | tuple[Risk, ...]
    """One risk, or for each stage the one that weighs its nodes."""
    engine: Engine = "auto"
    lipschitz: float | None = None
    """The user's limit on the cost-to-go's slope, in place of the derived one."""
    acting: Problem | None = None
    """The stages that decide on real observations, if not those of `problem`.

    A method may train on stages of its own making, with further states after the user's.
    """
    steering: Steering | None = None
    """What turns a real state and observation into the deciding stages' inputs."""
    reduction: Reduction | None = None
    """Where the next stage's outcomes are written out inside each stage, which ones."""
    bracket: Bracket | UniformBoxes | None = None
    """Where the law is continuous, what bounds it from above. The lattice does so from below."""

    @property
    def lattice(self) -> Lattice:
        return self.transitions.lattice

    @property
    def has_upper_bound(self) -> bool:
        return not isinstance(self.bracket, Bracket) or self.bracket.above is not None

    @property
    def upper_lattice(self) -> Lattice:
        """The law under which the upper bound is computed."""
        return (isinstance(self.bracket, Bracket) and self.bracket.above) or self.lattice

    @cached_property
    def deciding(self) -> "Model":
        """This model with the stages that decide on real observations."""
        return self if self.acting is None else replace(self, problem=self.acting, acting=None)

    @cached_property
    def carried(self) -> Ints:
        """The entries of the state that the cuts are functions of."""
        problem = self.problem
        if self.reduction is None:
            return np.arange(problem.states.size)
        return np.flatnonzero(~problem.committed & (problem.lagged == ONE))

    def whole_states(self, carried: Floats) -> Floats:
        """States (B, d) with the given `carried` entries, and the others as they are at first."""
        states = np.tile(self.problem.initial, (len(carried), 1))
        states[:, self.carried] = carried
        return states

    def contexts(self, t: int) -> int:
        """How many sets of cuts stage t has."""
        if self.reduction is None:
            return len(self.lattice.weights[t + 1])
        return len(self.reduction.representatives[t])

    def risk_at(self, t: int) -> Risk:
        return self.risk[t] if isinstance(self.risk, tuple) else self.risk

    def respects_zeros(self, t: int) -> bool:
        """Whether stage t's risk is known to give no weight to a node that has none."""
        return type(self.risk_at(t)) in (Expectation, CVaR, ChiSquared, Entropic)

    @cached_property
    def sizes(self) -> Sizes:
        return self.sizes_of(self.problem)

    def sizes_of(self, problem: Problem) -> Sizes:
        """Those of a problem's values on the lattice, and at the ends of a continuous law."""
        pairs = zip(self.lattice.realisations, self.upper_lattice.realisations, strict=True)
        return problem.sizes_on([np.vstack(pair) for pair in pairs])

    def typical_inputs(self, t: int) -> Floats:
        return self.sizes.inputs(t)

    @property
    def money(self) -> float:
        """One unit for all stages' objectives, since each holds the next one's."""
        return self.sizes.money

    @property
    def state_price(self) -> float:
        """The most that a unit of any entry of the state is likely to be worth."""
        return float(self.sizes.state_prices.max(initial=0.0)) or self.money

    @property
    def penalty_shares(self) -> Floats:
        """Each entry's share of a Lipschitz penalty. The user's own holds for all alike."""
        prices = self.sizes.state_prices
        return prices / self.state_price if self.lipschitz is None else np.ones(len(prices))

    def weigh(self, t: int, weights: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """The risk of stage t's nodes' `costs` for each row of `weights`, and its gradient."""
        return self.risk_at(t).weigh(weights, costs, self.lattice.realisations[t])

    def combine(self, t: int, weights: Floats, children: Floats) -> tuple[Floats, Floats]:
        """One cut for each row of `weights` (B, n) from the cuts of stage t's n nodes.

        Cuts are given and returned as (value at a common state, slope); `children` has shape
        (1 or B, n, 1 + d). Also returns the worst-case weights.
        """
        values, worst = self.weigh(t, weights, children[:, :, 0])
        cuts = (
            worst @ children[0] if len(children) < len(worst) else (worst[:, None] @ children)[:, 0]
        )
        # A risk need not be the mean under its worst-case weights: its own value anchors the cut.
        cuts[:, 0] = values
        return cuts, worst
