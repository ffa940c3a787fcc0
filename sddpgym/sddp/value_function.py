"""The value function: cuts that bound each node's cost-to-go from below."""

import copy
from dataclasses import dataclass

import numpy as np

from sddpgym.model import ONE, Flags, Floats, Ints, sum_by
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.reachable import Enclosure
from sddpgym.solver import Pools

# A cut that lifts the bound by less than this share at its own trial state is not kept.
IMPROVEMENT = 1e-11
# The latest cut's weight in the running mean of their gains.
RECENT = 0.1


@dataclass(frozen=True)
class Confirmed:
    """The inner approximation of a run whose bounds met. Decisions break their ties with it.

    Attributes:
        states: `states[t]` has some end states of stage t, (k, d).
        costs: `costs[t]` has a row for each: the most that each subproblem after it costs, or NaN
            at a dead end.
        gap: The upper bound less the lower one.
    """

    states: tuple[Floats, ...]
    costs: tuple[Floats, ...]
    gap: float


class ValueFunction:
    """What is known about the cost of all that follows each stage, given the stage's end state.

    Args:
        multicut: Whether to keep the cuts of each realisation of the successor as well.

    Attributes:
        cuts: `cuts[t]` has a pool for each node of stage t.
        multicuts: `multicuts[t]` has a pool for each realisation of the successor, or none. They
            are weighed afresh for a new observation's weights, or to train on multiple cuts.
        trial_states: `trial_states[t]` lists the states at which cuts were made.
        feasibility_cuts: A state with intercept + slope · state > 0 for a row of
            `feasibility_cuts[t]` leads to a later stage with no feasible move.
        exempt: For each stage, rows (feasibility cut, node) for the nodes that cannot reach that
            cut's dead end.
        kinks: A reverse-norm cut is a plane in a lifted state. After the state's own entries, that
            has the distance between entry and value for each row of `kinks[t]`.
        gains: By how much each stage's recent cuts rose above the earlier ones, on average.
        penalty: The price of starting a stage from another state, if training is regularised.
        confirmed: What the upper bound knows, where the two bounds met.
    """

    def __init__(self, graph: PolicyGraph, *, multicut: bool = False) -> None:
        self.graph, size = graph, len(graph.carried)
        self.cuts = [Pools(graph.node_count(t), size) for t in graph.stages]
        self.multicuts = [Pools(graph.child_count(t) * multicut, size) for t in graph.stages]
        self.trial_states: list[list[Floats]] = [[] for _ in graph.stages]
        self.feasibility_cuts = [np.empty((0, 1 + size)) for _ in graph.stages]
        self.exempt = [np.empty((0, 2), dtype=np.int64) for _ in graph.stages]
        self.kinks = [np.empty((0, 2)) for _ in graph.stages]
        self.gains = [0.0 for _ in graph.stages]
        self.penalty: float | None = None
        self.confirmed: Confirmed | None = None

    def add(self, t: int, state: Floats, cuts: Floats, children: Floats | None = None) -> bool:
        """Adds a cut to every node of stage t, unless none is an improvement. Returns if it did.

        `cuts`, and the `children` that they were combined from, have a row of value and slope at
        `state` for each pool.
        """
        pools = self.cuts[t]
        self.trial_states[t].append(state)
        if len(self.kinks[t]):
            state = self.lifted(t, state[None])[0]
        gain = pools.first_gain(state, cuts, IMPROVEMENT)
        if len(self.trial_states[t]) > 1 and pools.count:
            self.gains[t] += (gain - self.gains[t]) * RECENT
        if gain:
            pools.append_at(state[None], cuts)
            if children is not None and len(self.multicuts[t].planes):
                self.multicuts[t].append_at(state[None], children)
        return bool(gain)

    def pools(self, t: int) -> Pools | None:
        """The cuts that stage t is solved against in training. The last stage has none.

        Until its first cut a stage takes θ = 0. That only picks trial states, so it need not be a
        valid bound, and the user need give none.
        """
        if t not in self.graph.stages:
            return None
        pools = self.cuts[t]
        return pools if pools.count else Pools.holding(np.zeros((*pools.planes.shape[:2], 1)))

    def heights(self, t: int, states: Floats, nodes: Ints) -> Floats:
        """The highest of its node's cuts at each of some end states of stage t."""
        planes, lifted = self.cuts[t].used[nodes], self.lifted(t, states)
        heights = planes[:, 0] + np.einsum("bd,bdk->bk", lifted, planes[:, 1:])
        return np.asarray(heights.max(axis=1, initial=-np.inf))

    @property
    def count(self) -> int:
        """How many cuts and feasibility cuts all stages have for each node."""
        return sum(pools.count for pools in self.cuts) + self.feasibility_count

    @property
    def feasibility_count(self) -> int:
        return sum(map(len, self.feasibility_cuts))

    def add_feasibility_cut(self, t: int, cut: Floats, nodes: Flags) -> None:
        others = np.flatnonzero(~nodes)
        exempt = np.column_stack([np.full(len(others), len(self.feasibility_cuts[t])), others])
        self.exempt[t] = np.vstack([self.exempt[t], exempt])
        self.feasibility_cuts[t] = np.vstack([self.feasibility_cuts[t], cut])

    def holds(self, t: int) -> Flags:
        """Whether each of stage t's feasibility cuts holds at each node."""
        holds = np.ones((len(self.feasibility_cuts[t]), self.graph.node_count(t)), dtype=bool)
        holds[tuple(self.exempt[t].T)] = False
        return holds

    def lifted(self, t: int, states: Floats) -> Floats:
        """End states (B, d) of stage t, followed by their distances from the kinks."""
        entries, values = self.kinks[t].T
        distances = np.abs(states[:, entries.astype(int)] - values)
        return np.ascontiguousarray(np.hstack([states, distances]))

    def kink(self, t: int, entry: int, value: float) -> int:
        """Where a kink stands in the lifted state. It is added if it is new."""
        size, kinks = len(self.graph.carried), self.kinks[t]
        for place in np.flatnonzero((kinks == (entry, value)).all(axis=1)):
            return size + int(place)
        self.kinks[t] = np.vstack([kinks, (entry, value)])
        for pools in (self.cuts[t], self.multicuts[t]):
            pools.widen(size + len(kinks) + 1)
        return size + len(kinks)

    def version(self, t: int) -> tuple[float | None, int, int]:
        """It changes whenever stage t's subproblem has to be built anew."""
        if t not in self.graph.stages:
            return self.penalty, 0, 0
        return self.penalty, len(self.feasibility_cuts[t]), len(self.kinks[t])

    def on_all_points(self) -> "ValueFunction | None":
        """The same cuts on the graph's `exact` form, if it has one, for an upper bound."""
        if (exact := self.graph.exact) is None:
            return None
        same = copy.copy(self)
        same.graph, same.multicuts = exact, ValueFunction(exact).multicuts
        return same

    def enclosure(self, t: int) -> Enclosure | None:
        """Where stage t can end. A regularised stage may start anywhere, and so end anywhere."""
        reachable = self.graph.reachable if self.penalty is None else None
        return reachable[t] if reachable else None

    @property
    def upper_penalty(self) -> float | None:
        """The penalty in the upper bound. It is higher, so that too low a one leaves a gap."""
        if self.graph.problem.has_integers:  # Their cuts may lie above the regularised value.
            return None
        return self.penalty and max(2 * self.penalty, self.graph.state_price)

    def least_penalty(self, at_least: float) -> float:
        """A penalty of at least the steepest cut's slope, so that the cuts so far stay valid."""
        return float((self.steepest() / self.graph.penalty_shares).max(initial=at_least))

    def steepest(self, which: slice = slice(None)) -> Floats:
        """For each entry of the state, the largest slope of any cut, or of some in each pool."""
        steepest = np.zeros(len(self.graph.carried))
        for pools, kinks in zip(self.cuts, self.kinks, strict=True):
            entries = np.append(np.arange(len(steepest)), kinks[:, 0]).astype(int)
            slopes = np.abs(pools.used[:, 1:, which]).max(axis=(0, 2), initial=0.0)
            np.maximum.at(steepest, entries, slopes)
        return steepest

    def add_flat_cuts(self, height: float) -> None:
        for pools in (*self.cuts, *self.multicuts):
            if len(pools.planes):
                flat = np.zeros(pools.planes.shape[:2])
                flat[:, 0] = height
                pools.append(flat)

    def add_initial_bounds(self) -> None:
        """Gives each stage a flat cut, from the last back, as far as the declared bounds imply one.

        Far from their trial states the first cuts fall steeply, and would draw the next ones there.
        """
        graph, later = self.graph, np.zeros(1)
        for t in reversed(graph.stages):
            after = graph.successor(t)
            children = np.zeros((graph.child_count(t), 1 + len(graph.carried)))
            futures = graph.problem.discount * later[graph.lattice.nodes[after]]
            children[:, 0] = _least_costs(graph, after) + futures
            if not np.isfinite(children).all():
                return
            flat = graph.combine(after, graph.weights_after(t), children[None])[0]
            self.cuts[t].append(flat)
            if len(self.multicuts[t].planes):
                self.multicuts[t].append(children)
            later = flat[:, 0]


def _least_costs(graph: PolicyGraph, t: int) -> Floats:
    """Each realisation's least cost under the variables' bounds alone, ignoring huge ones."""
    stage, sizes, before = graph.problem.stages[t], graph.sizes, graph.predecessor(t)
    values, terms, size = graph.lattice.realisations[t], stage.program.objective, stage.state_size
    if ((terms.input != ONE) & (terms.input < size)).any():
        return np.full(len(values), -np.inf)
    lower, upper = np.append(sizes.lower[t], 1.0), np.append(sizes.upper[t], 1.0)
    lower[stage.start], upper[stage.start] = sizes.lower[before][:size], sizes.upper[before][:size]
    columns, place = np.unique(terms.column, return_inverse=True)
    inputs = np.hstack([np.zeros((len(values), size)), values])
    cells = place + len(columns) * np.arange(len(values))[:, None]
    costs = sum_by(cells.ravel(), terms.coefficients(inputs).ravel(), len(values) * len(columns))
    costs = costs.reshape(len(values), -1)
    cheapest = np.where(costs > 0, lower[columns], np.where(costs < 0, upper[columns], 0.0))
    return np.asarray((costs * cheapest).sum(axis=1))
