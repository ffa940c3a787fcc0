"""How badly a given policy does within a nested distance of its data.

Gao, Arora and Huang's Theorems 1 and 2 reduce that to moving each node of the tree, knowing only
the past. Every figure here is the environment's score on such a moved tree, so the true worst case
is at least as bad.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sddpgym.envs.dynamics import Dynamics
from sddpgym.envs.problem_env import unwrap
from sddpgym.evaluation.fairness import matched
from sddpgym.model import Flags, Floats, number, sum_by, whole_number
from sddpgym.model.distances import check_exponent
from sddpgym.policies.rollout import Playable, check_playable, play
from sddpgym.risk import worst_transport
from sddpgym.uncertainty import Trajectories
from sddpgym.uncertainty.sources import check_source
from sddpgym.uncertainty.trees import ScenarioTree

# The most episodes played to try every sequence of moves, and the most played in one batch.
MOST_ENUMERATED, BATCH = 20_000, 2_048
MOST_PATHS = 5_000
# A finite order may spend its whole budget on a few nodes, so moves of many lengths are tried.
LENGTHS = (0.25, 1.0, 4.0, 32.0, 1024.0)
# The most prices of distance at which the enumerated moves are searched.
MOST_PRICES = 30


@dataclass(frozen=True)
class Attempt:
    """A moved tree. Paths that shared a node still do, so no move knows the future."""

    paths: Floats
    cost: float
    spent: float
    """The mean of Σ_t (distance / unit)^order, or 0 at the order infinity."""


class Adversary:
    """Moves nodes within their declared bounds and, at the order infinity, by at most `unit`."""

    def __init__(
        self,
        policy: Playable,
        dynamics: Dynamics,
        tree: ScenarioTree,
        unit: float,
        order: float,
        norm: float,
    ) -> None:
        self.policy, self.dynamics, self.tree = policy, dynamics, tree
        self.unit, self.order, self.norm = unit, order, norm
        stages = dynamics.problem.stages
        self.lower = np.array([stage.uncertain_lower for stage in stages])
        self.upper = np.array([stage.uncertain_upper for stage in stages])
        self.free = (self.lower < self.upper) & (np.arange(len(stages)) > 0)[:, None]
        self.can_move = bool(unit > 0 and self.free.any())

    def attempt(self, paths: Floats) -> Attempt:
        mass = self.tree.probabilities
        return Attempt(paths, float(mass @ self._costs(paths)), float(mass @ self._spent(paths)))

    def axis_moves(self, lengths: tuple[float, ...]) -> Floats:
        """No move, then those of each length up and down each axis that is ever free, (m, p)."""
        axes = self.unit * np.eye(self.free.shape[1])[self.free.any(axis=0)]
        return np.vstack([0 * axes[:1], *(side * k * axes for k in lengths for side in (1, -1))])

    def shifted(self, moves: Floats) -> Floats:
        """The tree's paths plus `moves`, which broadcasts to them, as far as they are allowed."""
        paths = self.tree.paths
        return np.where(self.free, np.clip(paths + moves, self.lower, self.upper), paths)

    def recursion(self, moves: Floats) -> Callable[[float], Attempt] | None:
        """Equations 7 and 8 over the given moves, by the price of distance. None if too large."""
        tree, count = self.tree, len(moves)
        leaves, later = len(tree.paths), tree.horizon - 1
        if leaves * count**later > MOST_ENUMERATED:
            return None
        sequences = np.array(list(itertools.product([0], *[range(count)] * later)))
        paths = self.shifted(moves[sequences][:, None])
        costs, spent = self._costs(paths), self._spent(paths)

        def solve(price: float) -> Attempt:
            # Rows are the moves so far, and columns the paths, which hold their node's value.
            values, choices = costs - price * spent, []
            for t in range(later, 0, -1):
                by_move = self._node_means(t, values).reshape(-1, count, leaves)
                choices.append(by_move.argmax(axis=1))
                values = by_move.max(axis=1)
            row, leaf = np.zeros(leaves, np.int64), np.arange(leaves)
            for choice in reversed(choices):
                row = row * count + choice[row, leaf]
            return self.attempt(paths[row, leaf])

        return solve

    def sweep(self, start: Attempt, price: float, step: float) -> Attempt:
        """Stage by stage, gives each node the worst of the moves near its own."""
        paths, leaf = start.paths, np.arange(len(start.paths))
        for t in np.flatnonzero(self.free.any(axis=1)):
            near = self._near(paths[:, t] - self.tree.paths[:, t], self.free[t], step)
            trials = np.repeat(paths[None], 1 + len(near), axis=0)
            trials[1:, :, t] = np.clip(self.tree.paths[:, t] + near, self.lower[t], self.upper[t])
            values = self._costs(trials) - price * self._spent(trials)
            paths = trials[self._node_means(int(t), values).argmax(axis=0), leaf]
        return self.attempt(paths)

    def _near(self, moves: Floats, free: Flags, step: float) -> Floats:
        """Moves (m, L, p) to try in place of `moves` (L, p)."""
        axes = np.eye(len(free))[free]
        axes = np.vstack([axes, -axes])[:, None]
        length = np.maximum(self._lengths(moves), self.unit)[:, None]
        stepped = moves + step * length * axes
        if self.order < np.inf:
            scaled = [factor * moves[None] for factor in (0.0, 1 - step / 2, 1 + step)]
            return np.vstack([stepped, length * axes, *scaled])
        stepped *= self.unit / np.maximum(self._lengths(stepped), self.unit)[..., None]
        # A bound may cut a move short. Another axis can then take all that is left of the radius.
        others = moves * (axes == 0)
        used = np.minimum(self._lengths(others) / self.unit, 1.0)[..., None]
        left = 1.0 if self.norm == np.inf else (1 - used**self.norm) ** (1 / self.norm)
        whole = np.broadcast_to(self.unit * axes, stepped.shape)
        return np.vstack([stepped, others + self.unit * left * axes, whole])

    def _costs(self, paths: Floats) -> Floats:
        """The policy's total cost on each path, whatever the leading axes."""
        flat = paths.reshape(-1, *paths.shape[-2:])
        distinct, index = np.unique(flat, axis=0, return_inverse=True)
        batches = np.split(distinct, np.arange(BATCH, len(distinct), BATCH))
        totals = np.concatenate([play(self.policy, self.dynamics, b).totals for b in batches])
        return self.dynamics.problem.sign * totals[index].reshape(paths.shape[:-2])

    def _spent(self, paths: Floats) -> Floats:
        if self.order == np.inf or not self.can_move:
            return np.zeros(paths.shape[:-2])
        # The cap only keeps a power finite, for moves that no budget could pay for.
        lengths = self._lengths(paths - self.tree.paths) / self.unit
        return np.asarray((lengths.clip(max=1e99 ** (1 / self.order)) ** self.order).sum(axis=-1))

    def _lengths(self, moves: Floats) -> Floats:
        return np.asarray(np.linalg.norm(moves, self.norm, axis=-1))

    def _node_means(self, t: int, values: Floats) -> Floats:
        """Each entry of `values` (rows, L), replaced by the mean over its node of stage t."""
        node, mass = self.tree.nodes[:, t], self.tree.probabilities
        sums = np.add.reduceat(values * mass, np.flatnonzero(np.diff(node, prepend=-1)), axis=1)
        return np.asarray((sums / sum_by(node, mass))[:, node])


@dataclass(frozen=True)
class WorstCaseRisk:
    """The worst mean objective that was found, in the problem's own sense.

    Attributes:
        value: A lower estimate of the worst cost or, when maximising, an upper one of the worst
            reward.
        nominal: The mean objective on the tree itself.
        exact: Whether `value` is proven to be the worst case, as it is when nothing may move.
        paths: The moved paths, (L, T, p), on which the policy scores `value` before any penalty.
        probabilities: The probabilities of those paths, (L,).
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
    """Searches for the policy's worst distribution within a nested distance of the environment's.

    Stage 0 never moves, and other values stay within their declared bounds.

    Args:
        policy: One of ours, any object with `predict`, or a function of an observation.
        radius: The nested distance, in the units of the uncertain values.
        order: The order of the distance, from 1 to `numpy.inf`.
        norm: Within a stage: 1, 2, `numpy.inf` or any other exponent from 1.
        penalty: In place of `radius`, at a finite order: any distribution is allowed, and
            `penalty` times its distance to the power `order` is taken off its cost.
        tree: The nominal distribution, in place of the environment's source.
        sweeps: How many times the search goes over the stages. More find more, and take longer.
    """
    env = unwrap(env)
    check_playable(policy, "policy")
    if env.problem.cyclic:
        raise ValueError("A nested distance needs a last stage. Leave out cyclic=True.")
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
