"""Seeded random problems on small scenario trees, held as plain arrays in units near 1.

A stage has decisions z: end states, then controls, then variables. With e = (1, this stage's
uncertain values, the last stage's) and w = (z, starting state, 1), its rows are
Σ_k e[k] · rows[k] @ w, each == 0 or <= 0, and its cost is Σ_k e[k] · costs[k] @ w.
"""

import itertools
from dataclasses import dataclass

import numpy as np

FAMILIES = (
    "ties",
    "free variables",
    "right-hand sides",
    "costs",
    "coefficients",
    "chains",
    "cvar",
    "missing recourse",
    "lags",
    "commitments",
    "integers",
    "rare outcomes",
)
# Each problem has its own family's trait, and each of the others' with this chance.
MIXING = 0.2
# No optimal value comes near this, so a bound beyond it is slack.
SLACK = 1e3


@dataclass
class Stage:
    rows: np.ndarray  # (1 + 2p, m, n + d + 1)
    equality: np.ndarray
    costs: np.ndarray  # (1 + 2p, n + d + 1)
    lower: np.ndarray
    upper: np.ndarray

    def at(self, seen, before):
        """The rows and the costs, given this stage's uncertain values and the last one's."""
        factors = np.concatenate([[1.0], seen, before])
        return np.tensordot(factors, self.rows, 1), factors @ self.costs


@dataclass
class Tree:
    family: str
    traits: set
    stages: list
    initial: np.ndarray
    controls: int
    integer: np.ndarray
    switches: list
    """The (row, column) of each big M."""
    committed: bool
    """Whether the last entry of the state is a commitment."""
    values: list
    transitions: list
    discount: float
    maximizes: bool
    tail: float
    weight: float
    """That of CVaR beside the mean."""

    @property
    def size(self):
        return len(self.initial)

    @property
    def width(self):
        return self.values[0].shape[1]

    def paths(self):
        """The nodes along each path that can happen."""
        every = itertools.product(*(range(len(values)) for values in self.values))
        return [path for path in every if self.chances(path).all()]

    def chances(self, path):
        steps = zip(self.transitions, (0, *path), path, strict=False)
        return np.array([matrix[before, node] for matrix, before, node in steps])


def family_of(seed):
    """They take turns. Integer trees take ten times as long, so they skip two turns in three."""
    turn, family = divmod(seed, len(FAMILIES))
    return FAMILIES[family if FAMILIES[family] != "integers" or turn % 3 == 1 else 0]


def draw(seed):
    rng = np.random.default_rng(seed)
    family = family_of(seed)
    traits = {family} | {trait for trait in FAMILIES if rng.random() < MIXING}
    # Integers and commitments are slow, so they are not mixed in. Each excludes a few others.
    traits -= {"integers", "commitments"} - {family}
    if family == "integers":
        traits -= {"lags", "free variables"}
    if family == "commitments":
        traits -= {"missing recourse", "coefficients"}
    horizon = int(rng.integers(2, 4 if traits & {"integers", "commitments"} else 5))
    size = 1 if "integers" in traits else int(rng.integers(1, 4))
    shape = _Shape(rng, traits, size)
    values, transitions = _law(rng, traits, horizon)
    risky = "cvar" in traits
    return Tree(
        family=family,
        traits=traits,
        stages=[shape.stage(t == horizon - 1) for t in range(horizon)],
        initial=shape.initial,
        controls=shape.controls,
        integer=shape.integer,
        switches=shape.switches,
        committed=shape.committed,
        values=values,
        transitions=transitions,
        discount=float(rng.choice([1.0, 0.9])),
        maximizes=bool(rng.random() < 0.3),
        tail=float(rng.choice([0.1, 0.3, 0.6])) if risky else 1.0,
        weight=float(rng.choice([0.5, 1.0])) if risky else 0.0,
    )


def _law(rng, traits, horizon):
    """Two uncertain values: a flow, and a factor for costs and coefficients."""
    counts = [int(rng.integers(1, 3)), *rng.integers(2, 4, horizon - 1)]
    values, transitions = [], []
    for before, count in zip([1, *counts], counts, strict=False):
        flows = rng.choice(8, count, replace=False) + ("ties" not in traits) * rng.random(count)
        factors = (
            rng.integers(1, 4, count) / 2 if "ties" in traits else rng.uniform(0.5, 1.5, count)
        )
        values.append(np.column_stack([flows, factors]))
        weights = rng.uniform(0.2, 1, (before if "chains" in traits else 1, count))
        if "chains" in traits and before > 1:
            weights *= (rng.random(weights.shape) > 0.25) | (
                weights == weights.max(1, keepdims=True)
            )
        if "rare outcomes" in traits and count > 1 and rng.random() < 0.6:
            weights[:, flows.argmax()] *= 10.0 ** -rng.integers(2, 7)
        weights = np.broadcast_to(weights, (before, count))
        transitions.append(weights / weights.sum(axis=1, keepdims=True))
    return values, transitions


class _Shape:
    """Stores that a flow fills or drains, controls that move goods, and ways out at a price."""

    def __init__(self, rng, traits, stores):
        self.rng, self.traits, self.stores = rng, traits, stores
        self.committed, whole = "commitments" in traits, "integers" in traits
        size = stores + self.committed
        self.moves = stores + int(rng.integers(0, 2))
        self.controls = self.moves + whole
        # After the controls come each store's waste and its rush order, and then a deficit.
        self.count = size + self.controls + 2 * stores + 1
        self.integer = np.zeros(self.count, dtype=bool)
        self.integer[size + self.moves : size + self.controls] = True
        self.switches = [(stores + 2, size + self.moves)] * whole
        if whole and rng.random() < 0.3:
            self.integer[0] = True
        self.lake = rng.random(stores) < (0.8 if "ties" in traits else 0.3)
        self.lake &= not whole
        self.capacity = np.where(rng.random(stores) < 0.6, self._numbers(5, 14, stores), np.inf)
        if whole:
            self.capacity = self._numbers(8, 14, stores).round()
        self.initial = np.append(self._numbers(0, 4, stores), [0.0] * self.committed)
        self.initial[self.integer[:size]] = self.initial[self.integer[:size]].round()
        self.free = rng.random(stores) < 0.7 * ("free variables" in traits)
        self.capacity[self.free] = np.inf

    def _numbers(self, low, high, shape=()):
        numbers = self.rng.uniform(low, high, shape)
        return np.round(numbers) if "ties" in self.traits else numbers

    def stage(self, last):
        rng, traits, stores, count = self.rng, self.traits, self.stores, self.count
        size, each = stores + self.committed, np.arange(stores)
        move = size + np.arange(self.moves)
        waste, rush, deficit = size + self.controls + each, count - 1 - stores + each, count - 1
        start, one = count + each, count + size
        rows, costs = np.zeros((5, stores + 3, one + 1)), np.zeros((5, one + 1))
        lower, upper = np.zeros(count), np.full(count, np.inf)
        plain, flow, factor, last_flow, last_factor = range(5)

        # A lake gains the flow and releases towards a demand. A stock loses it, and is bought.
        way = np.where(self.lake, -1.0, 1.0)
        rows[plain, each, each], rows[plain, each, start] = 1.0, -1.0
        rows[plain, each, move[each]], rows[flow, each, one] = -way, way
        rows[plain, each, waste], rows[plain, each, rush] = 1.0, -1.0
        for k in each[1:][rng.random(stores - 1) < 0.4]:
            rows[plain, k, move[k - 1]] = -self._numbers(0.4, 1.4)
        if self.moves > stores:
            rows[plain, each, move[-1]] = self._numbers(-1.4, 1.4, stores)
        demand, shared = stores, stores + 1
        rows[plain, demand, move[each]], rows[plain, demand, deficit] = -1.0 * self.lake, -1.0
        rows[plain, demand, one] = self._numbers(3, 7) * self.lake.sum()
        rows[plain, shared, move], rows[plain, shared, one] = 1.0, -self._numbers(5, 9) * stores
        upper[:stores] = self.capacity
        upper[move] = np.where(
            rng.random(self.moves) < 0.5, self._numbers(4, 9, self.moves), np.inf
        )
        costs[plain, move[each]] = self._numbers(1, 4, stores) * ~self.lake
        costs[plain, each] = self._numbers(0, 1, stores) * ~self.lake
        costs[plain, rush], costs[plain, deficit] = self._numbers(15, 30, stores), 10.0
        if "ties" not in traits:
            costs[plain, waste], costs[plain, one] = rng.uniform(0, 0.5, stores), rng.uniform(-9, 9)

        if "free variables" in traits:
            # A free store pays for its backlog through its rush order, which supplies nothing.
            backlog = np.zeros((5, stores, one + 1))
            backlog[plain, each, each], backlog[plain, each, rush] = -1.0, -1.0
            rows = np.concatenate([rows, backlog[:, self.free]], axis=1)
            rows[plain, each[self.free], rush[self.free]] = 0.0
            lower[each[self.free]], lower[move[stores:]], upper[move[stores:]] = -np.inf, -3.0, 3.0
        if "right-hand sides" in traits:
            rows[factor, demand, one], rows[flow, shared, one] = self._numbers(0, 3), -0.5
        if "costs" in traits:
            costs[factor, move] = self._numbers(-2, 3, self.moves)
        if "coefficients" in traits:
            rows[plain, 0, start[0]], rows[factor, 0, start[0]] = -0.4, -0.5
            rows[plain, shared, move[0]], rows[factor, shared, move[0]] = 0.0, 1.0
        if "missing recourse" in traits:
            upper[rush[~self.free]] = 0.0
            upper[move[each]] = np.where(
                self.lake, upper[move[each]], self._numbers(4, 6.4, stores)
            )
            if rng.random() < 0.3:
                upper[deficit] = self._numbers(3, 6) * max(self.lake.sum(), 1)
        if "lags" in traits:
            rows[last_flow, each, one] = 0.25 * way
        if "integers" in traits:
            row, switch = self.switches[0]
            rows[plain, row, move[0]], rows[plain, row, switch] = 1.0, -SLACK
            upper[switch], costs[plain, switch] = 1.0, self._numbers(3, 12)
        if self.committed:
            # Goods from the first store are sold ahead, and a rush order costs the old price too.
            rows[plain, 0, count + stores], upper[stores] = 1.0, 0.0 if last else 5.0
            costs[factor, stores], costs[last_factor, rush[0]] = -self._numbers(2, 6), 2.0
        used = np.abs(rows).any(axis=(0, 2)) | (np.arange(rows.shape[1]) <= shared)
        return Stage(rows[:, used], np.arange(used.sum()) < stores, costs, lower, upper)
