"""One run of a cut trainer: its state from one iteration to the next, and its policy."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.model import Problem
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.solver import SolverError
from sddpgym.training.cuts.audit import Audit
from sddpgym.training.cuts.search.base import Search
from sddpgym.training.cuts.stages.base import Stages
from sddpgym.training.cuts.stopping import Record
from sddpgym.value.bounds import Bounds, in_own_sense, is_cheap, upper_bound
from sddpgym.value.confirmed import CLOSED, Confirmed


@dataclass(frozen=True)
class CutRun:
    """The parts of the training loop, for the user's `problem`."""

    problem: Problem
    stages: Stages
    search: Search
    audit: Audit
    record: Record
    settings: dict[str, Any]

    def snapshot(self) -> dict[str, Any]:
        record = self.record
        return {
            "cuts": self.stages.cuts,
            "settings": self.settings,
            "stages": self.stages.snapshot(),
            "search": self.search.snapshot(),
            "audit": self.audit.snapshot(),
            "history": np.array([record.lower, record.upper, record.seconds]),
            "bound": record.bound,
            "bound_iteration": record.bound_iteration,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Takes up a snapshot, whose cuts the stages already have."""
        record = self.record
        self.stages.restore(snapshot["stages"])
        self.search.restore(snapshot["search"])
        if "audit" in snapshot:
            self.audit.restore(snapshot["audit"])
        record.lower, record.upper, record.seconds = snapshot["history"].tolist()
        record.bound, record.bound_iteration = snapshot["bound"], snapshot["bound_iteration"]

    def describe(self) -> str:
        record = self.record
        bounds = in_own_sense(self.problem.maximizes, record.lower[-1], record.upper[-1])
        words = [f"iteration {len(record.lower):,}"]
        words += [
            f"{side} bound {bound:,.8g}"
            for side, bound in zip(("lower", "upper"), bounds, strict=True)
            if np.isfinite(bound)
        ]
        if record.bound is not None:
            words.append(f"gap {record.gap:.2%}")
        return ", ".join(words)

    def policy(self) -> CutPolicy:
        record, cuts, solvers = self.record, self.stages.cuts, self.stages.solvers
        settings = {
            **self.settings,
            **self.stages.settings(),
            "stopped_by": record.stopped_by,
            "solves": sum(solver.solves for solver in solvers),
            "solves_by_highs": sum(solver.handed_over for solver in solvers),
        }
        pairs = zip(record.lower, record.upper, strict=True)
        rows = [in_own_sense(self.problem.maximizes, *pair) for pair in pairs]
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        history = pd.DataFrame(rows, index, ["lower", "upper"]).assign(seconds=record.seconds)
        if record.bound is not None:
            gap = max(record.bound.value - record.lower[-1], 0.0)
            cuts.gains = [min(gain, gap) for gain in cuts.gains]
        cuts.confirmed = self._confirmed()
        bounds = Bounds(cuts, record.lower[-1], record.current_bound)
        return CutPolicy(self.problem, cuts, bounds, history, settings)

    def _confirmed(self) -> Confirmed | None:
        """The states whose value is confirmed, if the bounds have met or may cheaply be seen to."""
        cuts, record, sweep = self.stages.cuts, self.record, self.search.sweep
        lower, closed = record.lower[-1], record.gap <= CLOSED
        if sweep is not None and record.current_bound and sweep.bound == record.bound:
            return sweep.confirmed(lower, record.money)
        if cuts.model.bracket is None and (closed or is_cheap(cuts)):
            # Bounds that cross are an error for whoever asks for them, not for the policy.
            with suppress(SolverError):
                return upper_bound(cuts, lower).confirmed(lower, record.money)
        return None
