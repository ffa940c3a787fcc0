"""What training does about states from which a later stage has no feasible move."""

from typing import Any

import numpy as np

from sddpgym.model.arrays import Floats
from sddpgym.model.program import ONE, Builder
from sddpgym.model.sizes import HAIR
from sddpgym.solver import diagnosis
from sddpgym.solver.solver import Solver
from sddpgym.training.cuts.stopping import Record
from sddpgym.value.cuts import Cuts
from sddpgym.value.stage_program import StageProgram
from sddpgym.value.transitions import KnownTransitions

# The penalty grows by this factor, up to this multiple of the derived one.
RAISE, CAP = 4.0, 2e4
# Where feasibility cuts cannot take over, a rare node's weight raises that cap by up to this.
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
    dead end would need too high a one, so feasibility cuts then take over, where they can.

    Args:
        fenced: Whether to use feasibility cuts from the start.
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
        self._payment, self._rare, self.streak = 0.0, False, 0
        self._unsure = False  # Whether the last iteration paid, or the one before it.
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
        if self._fenced or (cuts.penalty is not None and any(map(len, cuts.fences))):
            return self._fence(t, inputs)
        if t == 0 or cuts.penalty is not None:
            raise diagnosis.infeasible(self._problem, t, inputs)
        cuts.penalty = cuts.least_penalty(cuts.model.state_price)
        return inputs[: self._problem.states.size]

    def note(
        self, t: int, state: Floats, outcomes: Floats, shifts: Floats, weights: Floats
    ) -> None:
        """Takes in how far stage t moved each entry of `state` at each outcome, (n, d)."""
        model, common = self._cuts.model, weights >= RARE * weights.max()
        moved = shifts > HAIR * np.maximum(np.abs(state), 1e-3 * model.sizes.states)
        paid = (shifts * moved) @ model.sizes.state_prices * weights * (common | self._strict)
        if paid.any():
            self._payment = max(self._payment, paid.sum())
            self._rare |= bool(paid[~common].any())
            self._suspects[t] = np.append(state, outcomes[paid.argmax()])

    def review(self, record: Record, learnt: bool) -> bool:
        """Ends an iteration, and returns whether the model became stricter."""
        cuts, payment, rare = self._cuts, self._payment, self._rare
        self._unsure = self.paid or payment > 0
        self._payment, self._rare, self.paid = 0.0, False, False
        if cuts.penalty is None:
            return False
        payment *= max(cuts.penalty / cuts.model.state_price, 1.0)
        if payment <= (not self._strict) * MATERIAL * (abs(record.lower[-1]) + record.money):
            self.streak = max(self.streak - 1, 0)
            return False
        self.streak, self.paid = self.streak + 1, self._strict
        can_fence = self._strict and self._can_fence
        if not (rare and can_fence):
            if learnt and self.streak < PATIENCE:
                return False
            if self.tighten():
                return True
        if not can_fence:
            raise diagnosis.dead_end(self._problem, self._suspects)
        self._fenced, cuts.penalty, self.streak = True, None, 0
        return True

    def tighten(self) -> bool:
        """Raises the penalty, if there is one and it is not at its cap."""
        if self._cuts.penalty is None or self._cuts.penalty >= self._cap:
            return False
        self._cuts.penalty *= RAISE
        self.streak = min(self.streak, PATIENCE // 5)
        return True

    def warning(self) -> str | None:
        if self.streak < PATIENCE // 5 or (self._strict and not self._unsure):
            return None
        return (
            "Training ended while its policy still relied on starting stages from other states "
            f"than it reached, at {self._cuts.penalty:.4g} a unit. It may run into stages with no "
            "feasible move. Train for longer, or give a larger lipschitz=."
        )

    def snapshot(self) -> dict[str, Any]:
        pending = [self._payment, self._rare]
        return {"streak": self.streak, "fenced": self._fenced, "pending": pending}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.streak, self._fenced = snapshot["streak"], snapshot.get("fenced", self._fenced)
        self._payment, self._rare = snapshot.get("pending", (0.0, False))
        if self._fenced:
            self._cuts.penalty = None

    def _fence(self, t: int, inputs: Floats) -> Floats:
        """A feasibility cut, from the distance between a state and those that can go on."""
        cuts, model, size = self._cuts, self._cuts.model, self._problem.states.size
        self._suspects[t] = inputs
        state, typical = inputs[:size], model.sizes.states
        program = StageProgram(model, t, penalty=model.money / typical, weight=0.0)
        if t < len(cuts.fences):
            program.fence(cuts.fences[t])
        solved = program.solver().solve(inputs[None])
        if t == 0 or not solved.all_optimal:
            raise diagnosis.dead_end(self._problem, self._suspects)
        distance, slope = solved.values[0] / model.money, solved.gradients[0, :size] / model.money
        if distance <= 1e-9 * max(np.abs(slope) @ np.abs(state), 1.0):
            # Only rounding keeps the state out, and no fence would move it.
            return np.where(
                self._problem.lagged == ONE, solved.columns[0, program.stage.start], state
            )
        fence = np.append(distance - slope @ state, slope)
        cuts.fences[t - 1] = np.vstack([cuts.fences[t - 1], fence])
        return self._nearest_within(t - 1, state, typical)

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
