"""The cuts that bound the cost-to-go from below."""

import numpy as np

from sddpgym.model import Flags, Floats, Ints
from sddpgym.solver import Pools
from sddpgym.uncertainty import KnownTransitions
from sddpgym.value import fast
from sddpgym.value.confirmed import Confirmed
from sddpgym.value.model import Model
from sddpgym.value.stage_program import StageProgram

# A cut that lifts the bound by less than this share at its own trial state is not kept.
IMPROVEMENT = 1e-11
# The latest cut's weight in the running mean of their gains.
RECENT = 0.1


class Cuts:
    """For each stage t but the last, what is known about the cost of the stages after it.

    States here are the model's `carried` entries of stage t's end state.

    Attributes:
        pools: `pools[t]` has a pool for each of stage t's contexts.
        children: `children[t]` has a pool for each node of stage t + 1. It is filled only where
            they are combined afresh: for a new observation's weights, or to train on multiple cuts.
        trial_states: `trial_states[t]` lists the states that were examined.
        fences: Feasibility cuts. A state with intercept + slope · state > 0 for a row of
            `fences[t]` leads to a later stage with no feasible move.
        exempt: For each stage, rows (feasibility cut, context) for the contexts that cannot reach
            that cut's dead end.
        kinks: With integer decisions a cut may bend. Its slope then goes on, after the state's own
            entries, over the distance between entry and value for each row of `kinks[t]`.
        gains: By how much each stage's recent cuts rose above the earlier ones, on average.
        penalty: The price of starting a stage from another state, where training allowed that.
            Each entry pays its share of it.
        confirmed: Where the two bounds met, what the upper one knows.
    """

    def __init__(self, model: Model, *, multiple: bool = False) -> None:
        self.model = model
        size, later = len(model.carried), model.lattice.weights[1:]
        estimated = not isinstance(model.transitions, KnownTransitions)
        keeps_children = model.reduction is None and (estimated or multiple)
        self.pools = [Pools(model.contexts(t), size) for t in range(len(later))]
        self.children = [Pools(weights.shape[1] * keeps_children, size) for weights in later]
        self.trial_states: list[list[Floats]] = [[] for _ in later]
        self.fences = [np.empty((0, 1 + size)) for _ in later]
        self.exempt = [np.empty((0, 2), dtype=np.int64) for _ in later]
        self.kinks = [np.empty((0, 2)) for _ in later]
        self.gains = [0.0 for _ in later]
        self.penalty: float | None = None
        self.confirmed: Confirmed | None = None

    @property
    def count(self) -> int:
        """How many cuts and feasibility cuts all stages have for each context."""
        return sum(pools.count for pools in self.pools) + sum(map(len, self.fences))

    def heights(self, t: int, states: Floats, contexts: Ints) -> Floats:
        """The highest of its context's cuts at each of some end states of stage t."""
        planes, lifted = self.pools[t].used[contexts], self.lifted(t, states)
        heights = planes[:, 0] + np.einsum("bd,bdk->bk", lifted, planes[:, 1:])
        return np.asarray(heights.max(axis=1, initial=-np.inf))

    def add(self, t: int, state: Floats, cuts: Floats, children: Floats | None = None) -> bool:
        """Adds a cut for every context of stage t, unless none is news. Returns whether it did.

        `cuts`, and the `children` that they were combined from, have a row of value and slope at
        `state` for each pool.
        """
        pools = self.pools[t]
        self.trial_states[t].append(state)
        if len(self.kinks[t]):
            state = self.lifted(t, state[None])[0]
        gain = fast.first_gain(pools.planes, pools.count, state, cuts, IMPROVEMENT)
        if len(self.trial_states[t]) > 1 and pools.count:
            self.gains[t] += (gain - self.gains[t]) * RECENT
        if not gain:
            return False
        for kept, new in (pools, cuts), (self.children[t], children):
            if new is not None and len(kept.planes):
                place = kept.grow()
                fast.write_planes(kept.planes, place, state, new)
        return True

    def add_fence(self, t: int, fence: Floats, contexts: Flags) -> None:
        """Adds a feasibility cut to some of stage t's contexts."""
        others = np.flatnonzero(~contexts)
        exempt = np.column_stack([np.full(len(others), len(self.fences[t])), others])
        self.exempt[t] = np.vstack([self.exempt[t], exempt])
        self.fences[t] = np.vstack([self.fences[t], fence])

    def holds(self, t: int) -> Flags:
        """Whether each of stage t's feasibility cuts holds in each context."""
        holds = np.ones((len(self.fences[t]), self.model.contexts(t)), dtype=bool)
        holds[tuple(self.exempt[t].T)] = False
        return holds

    def lifted(self, t: int, states: Floats) -> Floats:
        """End states (B, d) of stage t, followed by their distances from the kinks."""
        entries, values = self.kinks[t].T
        return np.ascontiguousarray(
            np.hstack([states, np.abs(states[:, entries.astype(int)] - values)])
        )

    def kink(self, t: int, entry: int, value: float) -> int:
        """Where a kink stands in the lifted state. It is added if it is new."""
        size, kinks = len(self.model.carried), self.kinks[t]
        for place in np.flatnonzero((kinks == (entry, value)).all(axis=1)):
            return size + int(place)
        self.kinks[t] = np.vstack([kinks, (entry, value)])
        for pools in (self.pools[t], self.children[t]):
            pools.widen(size + len(kinks) + 1)
        return size + len(kinks)

    def pools_or_zero(self, t: int) -> Pools | None:
        """The pools that stage t is solved against.

        Before its first cut a stage is only ever asked for a trial state, so it may ignore the
        future. No bound is needed from the user, and no cut rests on this one.
        """
        if t == len(self.pools):
            return None
        pools = self.pools[t]
        return pools if pools.count else Pools.holding(np.zeros((*pools.planes.shape[:2], 1)))

    def terms(self, t: int) -> tuple[float | None, int, int]:
        """What `stage_program` depends on that training can change."""
        if t == len(self.pools):
            return self.penalty, 0, 0
        return self.penalty, len(self.fences[t]), len(self.kinks[t])

    @property
    def upper_penalty(self) -> float | None:
        """The penalty in the upper bound. It is higher, so that too low a one leaves a gap."""
        if self.model.problem.has_integers:  # Their cuts may lie above the regularised value.
            return None
        return self.penalty and max(2 * self.penalty, self.model.state_price)

    def least_penalty(self, at_least: float) -> float:
        """One that is no flatter than a cut so far, which might else lie above the value."""
        return float((self.steepest() / self.model.penalty_shares).max(initial=at_least))

    def stage_program(
        self, t: int, *, upper: bool = False, strict: bool = False, inputs: Floats | None = None
    ) -> StageProgram:
        """Stage t as training sees it: within its fences, and unless `strict` with the penalty."""
        penalty = self.upper_penalty if upper else self.penalty
        prices = None if penalty is None or strict else penalty * self.model.penalty_shares
        program = StageProgram(self.model, t, penalty=prices, inputs=inputs)
        if t < len(self.fences):
            program.fence(self.fences[t], self.holds(t))
            program.lift(self.kinks[t][: 0 if upper else None])
        return program

    def steepest(self, which: slice = slice(None)) -> Floats:
        """For each entry of the state, the largest slope of any cut, or of some in each pool."""
        steepest = np.zeros(len(self.model.carried))
        for pools, kinks in zip(self.pools, self.kinks, strict=True):
            slopes = np.abs(pools.used[:, 1:, which]).max(axis=(0, 2), initial=0.0)
            np.maximum.at(
                steepest, np.append(np.arange(len(steepest)), kinks[:, 0]).astype(int), slopes
            )
        return steepest
