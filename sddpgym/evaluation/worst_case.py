"""How badly a given policy does within a nested distance of its data.

Gao, Arora and Huang's Theorems 1 and 2 reduce that to moving each node of the tree, knowing only
the past. Every figure here is the environment's score on such a moved tree, so the true worst case
is at least as bad.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import unwrap
from sddpgym.evaluation.adversary import Adversary, Attempt
from sddpgym.evaluation.fairness import matched
from sddpgym.model.arrays import Floats, number, whole_number
from sddpgym.model.sources import check_source
from sddpgym.model.trajectories import Trajectories
from sddpgym.policies.rollout import Playable, check_playable
from sddpgym.value.norms import check_exponent
from sddpgym.value.risks import worst_transport
from sddpgym.value.trees import ScenarioTree

MOST_PATHS = 5_000
# A finite order may spend its whole budget on a few nodes, so moves of many lengths are tried.
LENGTHS = (0.25, 1.0, 4.0, 32.0, 1024.0)
# The most prices of distance at which the enumerated moves are searched.
MOST_PRICES = 30


@dataclass(frozen=True)
class WorstCaseRisk:
    """The worst mean objective that was found, in the problem's own sense.

    Attributes:
        value: A lower estimate of the worst cost or, when maximising, an upper one of the worst
            reward.
        nominal: The mean objective on the tree itself.
        exact: Whether `value` is proven to be the worst case, as it is when nothing may move.
        paths: The moved paths, (L, T, p), on which the policy scores `value` before any penalty.
        probabilities: Theirs, (L,).
    """

    value: float
    nominal: float
    exact: bool
    paths: Floats = field(repr=False)
    probabilities: Floats = field(repr=False)

    def __str__(self) -> str:
        claim = "" if self.exact else " or worse (a lower estimate of the harm)"
        return f"Worst case {self.value:,.8g}{claim}; nominal {self.nominal:,.8g}"


def worst_case_risk(
    policy: Playable,
    env: Any,
    *,
    radius: float | None = None,
    order: float = np.inf,
    norm: float = 1,
    penalty: float | None = None,
    tree: ScenarioTree | None = None,
    sweeps: int = 4,
) -> WorstCaseRisk:
    """Searches the laws within a nested distance of the environment's for the policy's worst.

    Stage 0 never moves, and other values stay within their declared bounds.

    Args:
        policy: One of ours, any object with `predict`, or a function of an observation.
        radius: The nested distance, in the units of the uncertain values.
        order: That of the distance, from 1 to `numpy.inf`.
        norm: Within a stage: 1, 2, `numpy.inf` or any other exponent from 1.
        penalty: In place of `radius`, at a finite order: any law is allowed, and `penalty` times
            its distance to the power `order` is taken off its cost.
        tree: The nominal law, in place of the environment's source.
        sweeps: How many times the search goes over the stages. More find more, and take longer.
    """
    env = unwrap(env)
    check_playable(policy, "policy")
    if tree is None:
        env, _ = matched(env, {"The policy": policy})
    order, norm = check_exponent(order, "order"), check_exponent(norm, "norm")
    whole_number(sweeps, "sweeps", least=0)
    if (radius is None) == (penalty is None):
        raise ValueError("Give either radius or penalty.")
    if penalty is not None and order == np.inf:
        raise ValueError("A penalty needs a finite order, such as order=1.")
    tree = ScenarioTree.of(env.source if tree is None else tree)
    if len(tree.paths) > MOST_PATHS:
        raise ValueError(
            f"The tree has {len(tree.paths):,} paths, and the search takes {MOST_PATHS:,}. Give a "
            "smaller one as tree=, such as sddpgym.adapted_tree makes."
        )
    check_source(env.problem, Trajectories(tree.paths))

    # Distances are counted in `unit`, so that a radius is a budget of 1 at any order.
    if penalty is None:
        unit, price = number(radius, "radius"), None
    else:
        unit = float(tree.paths.std(axis=0).max()) or 1.0
        price = number(penalty, "penalty", positive=True) * unit**order
    adversary = Adversary(policy, env.dynamics, tree, unit, order, norm)
    attempts = [adversary.attempt(tree.paths)]
    if adversary.can_move:
        _search(adversary, attempts, price, sweeps)

    shares, value, _ = _mix(attempts, price)
    used = np.flatnonzero(shares)
    return WorstCaseRisk(
        value=env.problem.sign * value + 0.0,
        nominal=env.problem.sign * attempts[0].cost + 0.0,
        exact=not adversary.can_move,
        paths=np.vstack([attempts[k].paths for k in used]),
        probabilities=np.outer(shares[used], tree.probabilities).ravel(),
    )


def _search(
    adversary: Adversary, attempts: list[Attempt], price: float | None, sweeps: int
) -> None:
    """Adds attempts: by the theorems' recursion where the tree is small, then by local search."""
    lengths = (1.0,) if adversary.order == np.inf else LENGTHS
    moves = adversary.axis_moves(lengths)
    attempts += [adversary.attempt(adversary.shifted(move)) for move in moves[1:]]
    if recursion := adversary.recursion(moves):
        for _ in range(MOST_PRICES):
            _, value, rate = _mix(attempts, price)
            attempts.append(recursion(rate))
            if _mix(attempts, price)[1:] == (value, rate):
                break
    step = 1.0
    for _ in range(sweeps):
        shares, value, rate = _mix(attempts, price)
        attempts += [adversary.sweep(attempts[k], rate, step) for k in np.flatnonzero(shares)]
        if _mix(attempts, price)[1] <= value + 1e-9 * abs(value):
            step /= 2


def _mix(attempts: list[Attempt], price: float | None) -> tuple[Floats, float, float]:
    """The attempts' shares in their worst mix, its cost, and the price of distance there.

    Within a budget, that price is the λ of Theorem 2 as far as the attempts tell.
    """
    costs, spent = np.transpose([(each.cost, each.spent) for each in attempts])
    if price is not None:
        net = costs - price * spent
        return np.eye(len(net))[net.argmax()], float(net.max()), price
    shares = worst_transport(np.ones((1, 1)), costs[None], spent[None], 1.0)[0]
    value, beyond = float(shares @ costs), spent > 1 + 1e-9
    return shares, value, float(((costs[beyond] - value) / (spent[beyond] - 1)).max(initial=0.0))
