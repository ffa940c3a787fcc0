"""What training does about states from which a later stage has no feasible move."""

from typing import Any

import numpy as np

from sddpgym.model import ONE, Builder, Floats
from sddpgym.model.sizes import HAIR
from sddpgym.solver import Pools, Solver, diagnosis
from sddpgym.training.cuts.stopping import Record
from sddpgym.uncertainty import KnownTransitions
from sddpgym.value.cuts import Cuts
from sddpgym.value.stage_program import StageProgram

# The penalty grows by this factor, up to this multiple of the derived one.
RAISE, CAP = 4.0, 2e4
# From this multiple on, feasibility cuts help it.
HELPED = 64.0
# Where they cannot, a rare node's weight raises that cap by up to this.
RAREST = 1e8
# It is too low once iterations that pay it have outnumbered those that do not by this many.
PATIENCE = 25
# A node is rare under this share of the heaviest one's weight. An estimated law gives every node
# some weight, so there a payment counts only at the others, and from this share of the bound on.
RARE, MATERIAL = 1e-3, 1e-7


class Recourse:
    """Keeps the policy out of dead ends, by a penalty or by feasibility cuts.

    The penalty is Lipschitz regularisation (Zhang and Sun 2020, sections 2.2 and 4.2). From the
    first infeasible solve on, a stage may start from another state at a price. Cuts stay valid at
    any price, and are exact from a finite one on, so the price is raised while it is paid. A rare
    dead end would need too high a price, so it gets a feasibility cut as well, where that is valid.

    Args:
        fenced: Whether to use feasibility cuts alone.
        can_fence: Whether they are valid for this model.

    Attributes:
        streak: By how many the recent iterations that paid a penalty outnumber the others.
    """

    def __init__(self, cuts: Cuts, *, fenced: bool, can_fence: bool) -> None:
        model = cuts.model
        self._cuts, self._problem = cuts, model.problem
        self._fenced, self._can_fence = fenced, can_fence
        self._strict = isinstance(model.transitions, KnownTransitions) and model.bracket is None
        self._suspects: dict[int, Floats] = {}  # By stage, inputs that may have no feasible move.
        self._cap = CAP * max(model.state_price, model.lipschitz or 0.0)
        if self._strict and not can_fence:
            rarity = np.prod([1 / each[each > 0].min() for each in model.lattice.weights])
            self._cap *= min(float(rarity), RAREST)
        self._can_fence &= self._strict
        self._payment, self._helped, self.streak = 0.0, False, 0
        self._fences_before = 0  # How many feasibility cuts there were when the iteration began.
        self.paid = False
        """Whether the last iteration paid under a known law, all of whose dead ends count."""
        if not fenced:
            cuts.penalty = cuts.penalty or model.lipschitz

    @property
    def is_paying(self) -> bool:
        """Whether the present iteration has paid so far."""
        return self._payment > 0

    def mend(self, t: int, inputs: Floats) -> Floats:
        """Changes the cuts' terms after stage t was infeasible. Returns the state to go on from."""
        cuts = self._cuts
        if self._fenced:
            return self._repaired(t, inputs)
        if cuts.penalty is not None and any(map(len, cuts.fences)):
            raise diagnosis.dead_end(self._problem, self._suspects | {t: inputs})
        if t == 0 or cuts.penalty is not None:
            raise diagnosis.infeasible(self._problem, t, inputs)
        cuts.penalty = cuts.least_penalty(cuts.model.state_price)
        return inputs[: self._problem.states.size]

    def note(
        self, t: int, state: Floats, outcomes: Floats, shifts: Floats, weights: Floats
    ) -> None:
        """Takes in how far stage t moved each entry of `state` at each outcome, (n, d)."""
        model, common = self._cuts.model, weights >= RARE * weights.max()
        moved = shifts > HAIR * np.maximum(np.abs(state), model.sizes.states / 4)
        paid = (shifts * moved) @ model.sizes.state_prices * weights * (common | self._strict)
        if paid.any():
            self._payment = max(self._payment, paid.sum())
            self._suspects[t] = np.append(state, outcomes[paid.argmax()])
            self._helped |= self._can_fence and bool(paid[~common].any())
            if self._helped:
                node = int((paid / np.where(paid > 0, weights, 1.0)).argmax())
                self._fence(t, np.append(state, outcomes[node]), node)

    def review(self, record: Record, learnt: bool) -> bool:
        """Ends an iteration, and returns whether the model became stricter."""
        cuts, payment, before = self._cuts, self._payment, self._fences_before
        self._payment, self.paid, self._fences_before = 0.0, False, sum(map(len, cuts.fences))
        if cuts.penalty is None:
            return False
        payment *= max(cuts.penalty / cuts.model.state_price, 1.0)
        if payment <= (not self._strict) * MATERIAL * (abs(record.lower[-1]) + record.money):
            self.streak = max(self.streak - 1, 0)
            return False
        self.paid = self._strict
        if self._fences_before > before:
            return True
        self.streak += 1
        if learnt and self.streak < PATIENCE:
            return False
        if not self.tighten():
            raise diagnosis.dead_end(self._problem, self._suspects)
        self._helped |= self._can_fence and cuts.penalty >= HELPED * cuts.model.state_price
        return True

    def tighten(self) -> bool:
        """Raises the penalty, if there is one and it is not at its cap."""
        if self._cuts.penalty is None or self._cuts.penalty >= self._cap:
            return False
        self._cuts.penalty *= RAISE
        self.streak = min(self.streak, PATIENCE // 5)
        return True

    def warning(self, record: Record) -> str | None:
        audited = self._strict and record.stopped_by in ("gap", "stall")
        if self.streak < PATIENCE // 5 or audited:
            return None
        return (
            "Training ended while its policy still relied on starting stages from other states "
            f"than it reached, at {self._cuts.penalty:.4g} a unit. It may run into stages with no "
            "feasible move. Train for longer, or give a larger lipschitz=."
        )

    def snapshot(self) -> dict[str, Any]:
        pending = [self._payment, self._fences_before, self.paid]
        return {"streak": self.streak, "helped": self._helped, "pending": pending}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.streak, self._helped = snapshot["streak"], snapshot.get("helped", False)
        self._payment, self._fences_before, self.paid = snapshot.get("pending", (0.0, 0, False))

    def _repaired(self, t: int, inputs: Floats) -> Floats:
        """The state nearest to the infeasible one that a new feasibility cut lets through."""
        state, typical = inputs[: self._problem.states.size], self._cuts.model.sizes.states
        nearest = self._fence(t, inputs, None)
        return self._nearest_within(t - 1, state, typical) if nearest is None else nearest

    def _fence(self, t: int, inputs: Floats, node: int | None) -> Floats | None:
        """Adds a feasibility cut, from the distance between a state and those that can go on.

        It holds in the contexts that `node` can follow. If only rounding keeps the state out, no
        cut would move it, so the nearest state that can go on is returned instead.
        """
        cuts, model, size = self._cuts, self._cuts.model, self._problem.states.size
        self._suspects[t], state = inputs, inputs[:size]
        program = StageProgram(model, t, penalty=model.money / model.sizes.states, weight=0.0)
        if t < len(cuts.fences):
            program.fence(cuts.fences[t], cuts.holds(t))
        context = model.lattice.nodes[t][[node or 0]]
        solved = program.solver().solve(inputs[None], Pools(context[0] + 1, 0), context)
        if t == 0 or not solved.all_optimal:
            raise diagnosis.dead_end(self._problem, self._suspects)
        distance, slope = solved.values[0] / model.money, solved.gradients[0, :size] / model.money
        if distance <= 1e-9 * max(float(np.abs(slope) @ np.abs(state)), 1.0):
            starts = solved.columns[0, program.stage.start]
            return np.where(self._problem.lagged == ONE, starts, state)
        reaches = np.ones(model.contexts(t - 1), dtype=bool)
        if node is not None and model.respects_zeros(t):
            reaches = model.lattice.weights[t][:, node] > 0
        cuts.add_fence(t - 1, np.append(distance - slope @ state, slope), reaches)
        return None

    def _nearest_within(self, t: int, state: Floats, typical: Floats) -> Floats:
        """The end state of stage t that is nearest to `state` within the fences."""
        stage, fences = self._problem.stages[t], self._cuts.fences[t]
        builder = Builder(len(state))
        columns = builder.columns(
            len(state), *(b[stage.end] for b in (stage.program.lower, stage.program.upper))
        )
        rows = builder.rows(len(state), equality=True)
        builder.add(rows, columns, 1.0)
        builder.add(rows, ONE, -1.0, columns)
        builder.charge(builder.absolute(rows), np.tile(1 / typical, 2))
        builder.add(
            builder.rows(len(fences), equality=False)[:, None], np.append(ONE, columns), fences
        )
        solver = Solver(builder.build(), typical, engine=self._cuts.model.engine)
        solved = solver.solve(state[None].copy())
        if not solved.all_optimal:
            raise diagnosis.dead_end(self._problem, self._suspects)
        return solved.columns[0, columns]
