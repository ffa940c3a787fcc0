"""What training does about states from which a later stage has no feasible move."""

from typing import Any

import numpy as np

from sddpgym.model import ONE, Builder, Floats
from sddpgym.model.sizes import HAIR
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.program import StageProgram
from sddpgym.sddp.stopping import History
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Pools, Solver, diagnosis

# The penalty grows by this factor, up to this multiple of the derived one.
RAISE, CAP = 4.0, 2e4
# From this multiple on, feasibility cuts help it.
HELPED = 64.0
# Where they cannot, a rare realisation's weight raises that cap by up to this.
RAREST = 1e8
# It is too low once iterations that pay it have outnumbered those that do not by this many.
PATIENCE = 25
# A realisation is rare under this share of the heaviest one's weight. An estimated distribution
# gives each some weight, so there a payment counts only at the others, and only from this share of
# the bound on.
RARE, MATERIAL = 1e-3, 1e-7


class Feasibility:
    """Keeps the policy out of dead ends, by a penalty or by feasibility cuts.

    The penalty is Lipschitz regularisation (Zhang and Sun 2020, sections 2.2 and 4.2). From the
    first infeasible solve on, a stage may start from another state at a price. Cuts stay valid at
    any price, and are exact from a finite one on, so the price is raised while it is paid. A rare
    dead end would need too high a price, so it gets a feasibility cut as well, where that is valid.

    Args:
        cuts_only: Whether to use feasibility cuts alone.
        can_cut: Whether they are valid beside the penalty.

    Attributes:
        streak: By how many the recent iterations that paid a penalty outnumber the others.
        has_paid: Whether the last one paid, under a known distribution whose dead ends all count.
    """

    def __init__(self, future: ValueFunction, *, cuts_only: bool, can_cut: bool) -> None:
        graph = future.graph
        self._future, self._problem, self._cuts_only = future, graph.problem, cuts_only
        self._strict = not graph.is_estimated and graph.bracket is None
        self._can_cut = can_cut and self._strict
        self._suspects: dict[int, Floats] = {}  # By stage, inputs that may have no feasible move.
        self._cap = CAP * max(graph.state_price, graph.lipschitz or 0.0)
        if self._strict and not can_cut:
            rarity = np.prod([1 / each[each > 0].min() for each in graph.lattice.weights])
            self._cap *= min(float(rarity), RAREST)
        self._payment, self._helped, self.streak, self.has_paid = 0.0, False, 0, False
        self._cuts_before = 0  # How many feasibility cuts there were when the iteration began.
        if not cuts_only:
            future.penalty = future.penalty or graph.lipschitz

    @property
    def is_paying(self) -> bool:
        """Whether the present iteration has paid so far."""
        return self._payment > 0

    def repair_state(self, t: int, inputs: Floats) -> Floats:
        """Reacts to an infeasible solve of stage t, and returns the state to go on from."""
        future, state = self._future, inputs[: self._problem.states.size]
        before = future.graph.predecessor(t)
        if self._cuts_only:
            nearest = self._cut_off(t, inputs, None)
            return self._nearest_within(before, state) if nearest is None else nearest
        if future.penalty is not None and future.feasibility_count:
            raise diagnosis.dead_end(self._problem, self._suspects | {t: inputs})
        if before == ROOT or future.penalty is not None:
            raise diagnosis.infeasible(self._problem, t, inputs)
        future.penalty = future.least_penalty(future.graph.state_price)
        return state

    def record_slack(
        self, t: int, state: Floats, values: Floats, shifts: Floats, weights: Floats
    ) -> None:
        """Takes in how far stage t moved each entry of `state` at each of n `values`, (n, d)."""
        sizes, common = self._future.graph.sizes, weights >= RARE * weights.max()
        moved = shifts > HAIR * np.maximum(np.abs(state), sizes.states / 4)
        paid = (shifts * moved) @ sizes.state_prices * weights * (common | self._strict)
        if paid.any():
            self._payment = max(self._payment, paid.sum())
            self._suspects[t] = np.append(state, values[paid.argmax()])
            self._helped |= self._can_cut and bool(paid[~common].any())
            if self._helped:
                furthest = int((paid / np.where(paid > 0, weights, 1.0)).argmax())
                self._cut_off(t, np.append(state, values[furthest]), furthest)

    def review(self, history: History, learnt: bool) -> bool:
        """Ends an iteration, and returns whether the model became stricter."""
        future, payment, before = self._future, self._payment, self._cuts_before
        self._payment, self.has_paid, self._cuts_before = 0.0, False, future.feasibility_count
        if future.penalty is None:
            return False
        payment *= max(future.penalty / future.graph.state_price, 1.0)
        size = abs(history.lower[-1]) + history.objective_scale
        if payment <= (0.0 if self._strict else MATERIAL * size):
            self.streak = max(self.streak - 1, 0)
            return False
        self.has_paid = self._strict
        if self._cuts_before > before:
            return True
        self.streak += 1
        if learnt and self.streak < PATIENCE:
            return False
        if not self.tighten():
            raise diagnosis.dead_end(self._problem, self._suspects)
        self._helped |= self._can_cut and future.penalty >= HELPED * future.graph.state_price
        return True

    def tighten(self) -> bool:
        """Raises the penalty, if there is one and it is not at its cap."""
        if self._future.penalty is None or self._future.penalty >= self._cap:
            return False
        self._future.penalty *= RAISE
        self.streak = min(self.streak, PATIENCE // 5)
        return True

    def _cut_off(self, t: int, inputs: Floats, realisation: int | None) -> Floats | None:
        """Adds a feasibility cut, from the distance between a state and those that can go on.

        It holds at the nodes that `realisation` can follow. If only rounding keeps the state out,
        no cut would move it, so the nearest state that can go on is returned instead.
        """
        future, graph, size = self._future, self._future.graph, self._problem.states.size
        self._suspects[t], state, before = inputs, inputs[:size], graph.predecessor(t)
        scale = graph.objective_scale
        program = StageProgram(graph, t, penalty=scale / graph.sizes.states, weight=0.0)
        program.add_feasibility_cuts(future)
        node = graph.lattice.nodes[t][[realisation or 0]]
        solved = program.solver().solve(inputs[None], Pools(node[0] + 1, 0), node)
        if before == ROOT or not solved.all_optimal:
            raise diagnosis.dead_end(self._problem, self._suspects)
        distance, slope = solved.values[0] / scale, solved.gradients[0, :size] / scale
        if distance <= 1e-9 * max(float(np.abs(slope) @ np.abs(state)), 1.0):
            starts = solved.columns[0, program.stage.start]
            return np.where(self._problem.lagged == ONE, starts, state)
        reaches = np.ones(graph.node_count(before), dtype=bool)
        if realisation is not None and graph.respects_zeros(t):
            reaches = graph.weights_after(before)[:, realisation] > 0
        future.add_feasibility_cut(before, np.append(distance - slope @ state, slope), reaches)
        return None

    def _nearest_within(self, t: int, state: Floats) -> Floats:
        """The end state of stage t that is nearest to `state` within the feasibility cuts."""
        stage, cuts = self._problem.stages[t], self._future.feasibility_cuts[t]
        builder, graph, count = Builder(len(state)), self._future.graph, len(state)
        ends = builder.columns(count, stage.program.lower[:count], stage.program.upper[:count])
        rows = builder.rows(count, equality=True)
        builder.add(rows, ends, 1.0)
        builder.add(rows, ONE, -1.0, ends)
        builder.charge(builder.absolute(rows), np.tile(1 / graph.sizes.states, 2))
        builder.add(builder.rows(len(cuts), equality=False)[:, None], np.append(ONE, ends), cuts)
        solver = Solver(builder.build(), graph.sizes.states, engine=graph.engine)
        if not (solved := solver.solve(state[None].copy())).all_optimal:
            raise diagnosis.dead_end(self._problem, self._suspects)
        return solved.columns[0, ends]

    def settings(self) -> dict[str, Any]:
        future = self._future
        found = {"lipschitz": future.penalty, "feasibility_cuts": future.feasibility_count}
        return {name: value for name, value in found.items() if value}

    def warning(self, history: History) -> str | None:
        audited = self._strict and history.stopped_by in ("gap", "stall")
        if self.streak < PATIENCE // 5 or audited:
            return None
        return (
            "Training ended while its policy still relied on starting stages from other states "
            f"than it reached, at {self._future.penalty:.4g} a unit. It may run into stages with "
            "no feasible move. Train for longer, or give a larger lipschitz=."
        )

    def snapshot(self) -> dict[str, Any]:
        pending = [self._payment, self._cuts_before, self.has_paid]
        return {"streak": self.streak, "helped": self._helped, "pending": pending}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.streak, self._helped = snapshot["streak"], snapshot.get("helped", False)
        self._payment, self._cuts_before, self.has_paid = snapshot.get("pending", (0.0, 0, False))
