"""One stage's nodes, solved against the cuts as they grow."""

import numpy as np

from sddpgym.model import ONE, Floats, Ints, UnboundedError
from sddpgym.model.distances import tour
from sddpgym.solver import NONE, Solutions
from sddpgym.training.cuts.stages.base import Effort
from sddpgym.value.cuts import Cuts
from sddpgym.value.lookahead import Lookahead
from sddpgym.value.multicut import against_children

Rows = tuple[Floats, Ints, Ints]
"""The inputs, the contexts and the remembered bases of a batch of solves."""


class StageNodes:
    """Stage t's nodes, held in the order in which they are quickest to solve.

    Attributes:
        place: Where each node stands in that order.
        terms: The cuts' `terms` that the program was built under.
    """

    def __init__(self, cuts: Cuts, t: int, effort: Effort, multiple: bool) -> None:
        model = cuts.model
        self._cuts, self._t, self._multiple = cuts, t, multiple and t < len(cuts.pools)
        self.terms = cuts.terms(t)
        program = cuts.stage_program(t)
        self.lookahead = Lookahead(program, tolerance=effort.tolerance, workers=effort.workers)
        self.solver, self.shift = self.lookahead.solver, program.shift

        values, self._size = model.lattice.realisations[t], model.problem.states.size
        order = tour(values)
        self.place: Ints = np.argsort(order)
        self._inputs = np.hstack([np.zeros((len(values), self._size)), values[order]])
        self._contexts = model.lattice.nodes[t][order]
        # A node with costs of its own is nearer to its own last basis than to its neighbour's.
        self._own_bases = bool((program.stage.program.objective.input != ONE).any())
        self._batches: dict[int, Rows] = {}
        self._passes = effort.passes
        self.solver.reserve(len(values) * effort.passes * self._own_bases)

    def every_node(self, states: Floats) -> Rows:
        """All nodes from each state in turn."""
        count, nodes = len(states), len(self.place)
        if count not in self._batches:
            starts = np.full(count * nodes, NONE)
            if self._own_bases and count <= self._passes:
                starts = np.arange(count * nodes)
            inputs, contexts = np.tile(self._inputs, (count, 1)), np.tile(self._contexts, count)
            self._batches[count] = inputs, contexts, starts
        batch = self._batches[count]
        batch[0].reshape(count, nodes, -1)[:, :, : self._size] = states[:, None]
        return batch

    def one_node(self, states: Floats, nodes: Ints) -> Rows:
        """One node from each state."""
        places = self.place[nodes]
        inputs = self._inputs[places]
        inputs[:, : self._size] = states
        starts = np.full(len(places), NONE)
        if self._own_bases:
            starts = places + len(self.place) * np.arange(len(places))
        return inputs, self._contexts[places], starts

    def at_outcomes(self, states: Floats, outcomes: Floats) -> Rows:
        """Any outcomes, from one state or one each, where there is one context."""
        count = len(outcomes)
        inputs = np.hstack([np.broadcast_to(states, (count, self._size)), outcomes])
        return inputs, np.zeros(count, dtype=np.int64), np.full(count, NONE)

    def solve(self, inputs: Floats, contexts: Ints, starts: Ints, columns: int | None) -> Solutions:
        """Reports the first `columns` columns, or all where a shift has to be seen."""
        cuts, t = self._cuts, self._t
        if self._multiple and cuts.pools[t].count:
            weights = cuts.model.lattice.weights[t + 1][contexts]
            try:
                return against_children(cuts, self.lookahead, inputs, weights)
            except UnboundedError:
                # Too few cuts. The combined ones are no higher, so the caller will look further.
                starts = np.full(len(inputs), NONE)
        columns = None if len(self.shift) else columns
        pools, open_ended = cuts.pools_or_zero(t), self.lookahead.open_ended
        return self.solver.solve(
            inputs, pools, contexts, starts, columns=columns, open_ended=open_ended
        )
