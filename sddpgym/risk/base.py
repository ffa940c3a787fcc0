"""What a risk is, and the checks on one that a user wrote."""

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, as_finite

# The relative error allowed to a user's risk, which may come from an iterative solver.
TOLERANCE = 1e-5


class Risk:
    """A convex measure of the next stage's cost. To add one, subclass this and write `assess`.

    Costs are always to be minimised: where the problem maximises they are its negated objective.
    """

    def assess(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[float, ArrayLike]:
        """The risk of `costs`, and the worst-case weights (n,), which are its gradient in them.

        Args:
            weights: The nominal weights, (n,). Some may be 0.
            costs: Each outcome's cost from its stage on, (n,).
            outcomes: The outcomes' uncertain values, (n, p).
        """
        check_risk(self)
        rows = as_finite([weights, costs], "The weights and the costs")
        values, worst = self.weigh(rows[:1], rows[1:], as_finite(outcomes, "The outcomes"))
        return float(values[0]), worst[0]

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        """`assess` for a batch: the risk of each row, (B,), and the worst-case weights (B, n).

        Training calls this one, so a risk that can be vectorised overrides it instead.

        Args:
            weights: The nominal weights, (B, n).
            costs: The outcomes' costs, (B, n), or (1, n) where all rows share them.
            outcomes: The outcomes' uncertain values, (n, p).
        """
        costs = np.broadcast_to(costs, weights.shape)
        values, worst = np.empty(len(weights)), np.empty(weights.shape)
        for b in range(len(weights)):
            values[b], worst[b] = _assessed(self, weights[b], costs[b], outcomes)
        if len(weights):
            _check_gradient(self, weights[0], costs[0], outcomes, values[0], worst[0])
        return values, worst


def mean_under(weights: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """What `weigh` returns for a risk that is the mean under its worst-case `weights`."""
    return (weights * costs).sum(axis=1), weights


def check_risk(risk: object) -> None:
    if risk is None:
        return
    if isinstance(risk, type) or not callable(getattr(risk, "weigh", None)):
        raise ValueError(
            f"risk must be a risk such as sddpgym.ChiSquared(0.2), not {risk!r}. One of your own "
            "is an instance of a subclass of sddpgym.Risk."
        )
    if isinstance(risk, Risk) and (type(risk).assess, type(risk).weigh) == (
        Risk.assess,
        Risk.weigh,
    ):
        raise ValueError(
            f"{type(risk).__name__} measures nothing yet. Give it a method assess(self, weights, "
            "costs, outcomes) that returns the risk and the worst-case weights."
        )


def _assessed(risk: Risk, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[float, Floats]:
    """What the user's method returns, if that is a number and a distribution on the outcomes."""
    name = f"{type(risk).__name__}.assess"
    answer = risk.assess(weights.copy(), costs.copy(), outcomes.copy())
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise ValueError(
            f"{name} must return a pair, the risk and the worst-case weights, not {answer!r}."
        )
    value = as_finite(answer[0], f"The risk from {name}")
    worst = as_finite(answer[1], f"The weights from {name}")
    if value.shape != () or worst.shape != weights.shape:
        raise ValueError(
            f"{name} must return one number and then {len(weights)} weights, but returned the "
            f"shapes {value.shape} and {worst.shape}."
        )
    least, total = worst.min(), worst.sum()
    if least < -TOLERANCE or abs(total - 1) > TOLERANCE:
        raise ValueError(
            f"The weights from {name} sum to {total:.6g} and the least is {least:.6g}, but "
            "worst-case weights are probabilities. A risk must never fall when a cost rises, and "
            "must rise by 1 when all costs do."
        )
    return float(value), np.maximum(worst, 0.0)


def _check_gradient(
    risk: Risk, weights: Floats, costs: Floats, outcomes: Floats, value: float, worst: Floats
) -> None:
    """Tries the cut that an answer implies on the costs levelled, stretched and mirrored."""
    spread = costs - weights @ costs
    for change in (-spread, spread, -2 * spread):
        found, promised = _assessed(risk, weights, costs + change, outcomes)[0], worst @ change
        if found < value + promised - TOLERANCE * (np.abs(costs).max() + abs(value) + 1e-3):
            raise ValueError(
                f"{type(risk).__name__}.assess would give false cuts: its answer for the costs "
                f"{costs} implies a risk of at least {value + promised:.8g} for {costs + change}, "
                f"where it returns {found:.8g}. The risk must be convex in the costs, and the "
                "weights must be its gradient."
            )
