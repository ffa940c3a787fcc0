"""Trial states where the two bounds lie furthest apart (Zhang and Sun 2020, section 3)."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from sddpgym.model import Floats
from sddpgym.training.cuts.search.base import Search
from sddpgym.training.cuts.search.sampled import along_paths
from sddpgym.training.cuts.stages.base import Trial
from sddpgym.training.cuts.stages.lattice import LatticeStages
from sddpgym.training.cuts.stopping import Limits, Record
from sddpgym.value.bounds import crosses, relative_gap, upper_bound
from sddpgym.value.confirmed import CLOSED
from sddpgym.value.envelope import Envelopes
from sddpgym.value.points import UpperBound

# A point's upper value goes stale as later envelopes fall, so all are solved again each time the
# iterations have grown by this factor.
REFRESH = 1.5
# A non-sequential walk is content with this share of the present gap, and takes at most this many
# steps forward for each stage before the bounds are looked at.
AMBITION, STEPS = 0.5, 4


class GapSearch(Search):
    """Keeps upper envelopes beside the cuts, and gives both a new point at each trial."""

    _stages: LatticeStages

    def __init__(self, stages: LatticeStages, rng: np.random.Generator) -> None:
        super().__init__(stages, rng)
        self._envelopes: Envelopes | None = None
        self._swept_at, self._gap = 0, np.inf

    def trials(self) -> Iterator[Trial]:
        stages, envelopes = self._stages, self._envelopes
        if envelopes is None:
            yield from along_paths(stages, self._rng.random((stages.horizon - 1, 1)))
            return
        for trial in self._walk(envelopes):
            yield trial
            # A repair may have moved the state at which the cut was made.
            envelopes.add(trial.t, stages.cuts.trial_states[trial.t][-1][None])

    @abstractmethod
    def _walk(self, envelopes: Envelopes) -> Iterator[Trial]: ...

    def _gaps(self, envelopes: Envelopes, trial: Trial) -> tuple[Floats, Floats, Floats]:
        """Each next node's gap, its worst-case weight from above, and its end state.

        The weighted gaps add up to at least the gap at the trial's own state.
        """
        model, t = self._stages.cuts.model, trial.t + 1
        lower, ends = self._stages.expand(trial)
        upper = envelopes.stages[t].costs(trial.states)[0]
        weights, stuck = model.lattice.weights[t][trial.contexts], np.isnan(upper)
        if t and not stuck.any():
            weights = model.weigh(t, weights, upper[None])[1]
        return np.where(stuck, 1e100, np.maximum(upper - lower, 0.0)), weights[0], ends

    def _child(self, trial: Trial, ends: Floats, scores: Floats) -> Trial:
        t, node = trial.t + 1, np.array([scores.argmax()])
        return Trial(t, ends[node], self._stages.cuts.model.lattice.nodes[t][node])

    def upper_bound(self, record: Record, limits: Limits) -> UpperBound | None:
        cuts, done, lower = self._stages.cuts, len(record.lower), record.lower[-1]
        envelopes, bound = self._envelopes, None
        if envelopes is not None and done < REFRESH * self._swept_at and envelopes.keep_up():
            bound = envelopes.bound()
        # A run ends on a whole sweep, which can certify its bound and confirm its decisions.
        enough = max(limits.gap or 0.0, CLOSED * (self._gap > CLOSED * abs(lower)))
        if (
            bound is None
            or crosses(bound.value, lower, record.money)
            or (enough and relative_gap(lower, bound.value, record.money) <= enough)
        ):
            self.sweep = upper_bound(cuts, lower, limits.clock.is_up, self._stages.effort.workers)
            bound, self._envelopes, self._swept_at = self.sweep.bound, self.sweep.envelopes, done
        self._gap = max(bound.value - lower, 0.0)
        return UpperBound(lower + self._gap, bound.certified)

    def forget(self) -> None:
        self._envelopes = None

    def snapshot(self) -> dict[str, Any]:
        envelopes = self._envelopes and self._envelopes.snapshot()
        own = {"envelopes": envelopes, "swept_at": self._swept_at, "gap": self._gap}
        return super().snapshot() | own

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._swept_at, self._gap = snapshot["swept_at"], snapshot["gap"]
        if saved := snapshot["envelopes"]:
            stages = self._stages
            self._envelopes = Envelopes.restore(stages.cuts, saved, stages.effort.workers)


class ProblemChild(GapSearch):
    """Seq-DDP (Algorithm 1): from the first stage to the last, by the largest weighted gap."""

    def _walk(self, envelopes: Envelopes) -> Iterator[Trial]:
        path = [self._stages.root()]
        for _ in range(self._stages.horizon - 1):
            gaps, weights, ends = self._gaps(envelopes, path[-1])
            path.append(self._child(path[-1], ends, weights * gaps))
        return reversed(path[1:])


class Nonsequential(GapSearch):
    """NDDP (Algorithm 2): forward while the gap is above the stage's threshold, and else back."""

    def _walk(self, envelopes: Envelopes) -> Iterator[Trial]:
        horizon = self._stages.horizon
        path, steps = [self._stages.root()], 0
        while path:
            trial = path[-1]
            if trial.t + 2 < horizon and steps < STEPS * horizon:
                gaps, weights, ends = self._gaps(envelopes, trial)
                threshold = AMBITION * self._gap * (horizon - 2 - trial.t) / horizon
                if weights @ gaps > threshold or not steps:
                    excess = gaps - min(threshold, float(weights @ gaps) / 2)
                    path.append(self._child(trial, ends, weights * excess))
                    steps += 1
                    continue
            if path.pop().t >= 0:
                yield trial
