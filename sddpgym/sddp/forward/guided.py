"""Forward passes that solve every realisation, and go where the cuts are least to be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.model.distances import distances
from sddpgym.sddp.algorithm import forward_pass
from sddpgym.sddp.contracts import Branches, SamplingScheme, Subproblems, Trial
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.upper.bounds import RunningUpperBounds
from sddpgym.sddp.upper.inner import InnerApproximation

# An explorative pass's first reach, in units of each entry's typical size.
FIRST_REACH = 0.25
# Stands for the distance to no point at all, or to one at another node.
FAR = 1e6
# A non-sequential pass is content with this share of the present gap, and takes at most this many
# steps forward for each stage before the bounds are looked at.
AMBITION, STEPS = 0.5, 4


class Explorative(SamplingScheme):
    """Goes furthest from the states at which the cuts are known to be good (Lan 2022).

    A trial state is saturated once all its children end within a reach of saturated states. Those
    of the last stage with cuts are at once. When the root is saturated the reach is halved.
    """

    def __init__(self, graph: PolicyGraph) -> None:
        self._stages, self._scale = graph.stages, 1 / graph.sizes.states[graph.carried]
        self._reach = FIRST_REACH
        self.forget()

    def forget(self) -> None:
        self._saturated = [np.empty((0, len(self._scale) + 1)) for _ in self._stages]

    def trials(self, subproblems: Subproblems, rng: np.random.Generator) -> list[Trial]:
        path, furthest = [subproblems.root()], []
        for t in subproblems.stages:
            branches = subproblems.expand(path[-1])
            apart = distances(self._located(branches.states, branches.nodes), self._saturated[t])
            apart = np.where(branches.weights == 0, -1.0, apart.min(axis=1, initial=FAR))
            path.append(branches.trial(rng.choice(np.flatnonzero(apart == apart.max()), 1)[0]))
            furthest.append(apart.max())
        for (t, states, nodes), child in zip(path[1:], [*furthest[1:], 0.0], strict=False):
            if child <= self._reach:
                self._saturated[t] = np.vstack([self._saturated[t], self._located(states, nodes)])
        if furthest and furthest[0] <= self._reach:
            self._reach /= 2
            self.forget()
        return path[1:]

    def _located(self, states: Floats, nodes: Ints) -> Floats:
        return np.column_stack([states * self._scale, FAR * nodes])

    def snapshot(self) -> dict[str, Any]:
        return {"saturated": self._saturated, "reach": self._reach}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._saturated, self._reach = snapshot["saturated"], snapshot["reach"]


class ProblemChild(SamplingScheme):
    """Follows the largest weighted gap between the bounds (Zhang and Sun 2020, Algorithm 1).

    Each trial state gets a point in the inner approximation as well as a cut.
    """

    def __init__(self, upper: RunningUpperBounds) -> None:
        self._upper = upper

    def passes(self, subproblems: Subproblems, rng: np.random.Generator) -> Iterator[list[Trial]]:
        if (inner := self._upper.inner) is None:
            yield forward_pass(subproblems, rng.random((len(subproblems.stages), 1)))
            return
        for trial in self._in_order_of_cuts(subproblems, inner):
            yield [trial]
            # A feasibility cut may have moved the state at which the cut was made.
            for state in subproblems.future.trial_states[trial.t][-1:]:
                inner.add(trial.t, state[None])

    def _in_order_of_cuts(
        self, subproblems: Subproblems, inner: InnerApproximation
    ) -> Iterator[Trial]:
        path = [subproblems.root()]
        for _ in subproblems.stages:
            gaps, branches = _gaps(subproblems, inner, path[-1])
            path.append(branches.trial(int((branches.weights * gaps).argmax())))
        return reversed(path[1:])


class Nonsequential(ProblemChild):
    """Goes forward while the gap is above the stage's threshold, and else back (Algorithm 2)."""

    def _in_order_of_cuts(
        self, subproblems: Subproblems, inner: InnerApproximation
    ) -> Iterator[Trial]:
        graph, horizon = subproblems.graph, subproblems.graph.problem.horizon
        path, steps = [subproblems.root()], 0
        while path:
            trial = path[-1]
            if graph.successor(trial.t) in graph.stages and steps < STEPS * horizon:
                gaps, branches = _gaps(subproblems, inner, trial)
                threshold = AMBITION * self._upper.gap * (horizon - len(path)) / horizon
                if (gap := float(branches.weights @ gaps)) > threshold or not steps:
                    excess = gaps - min(threshold, gap / 2)
                    path.append(branches.trial(int((branches.weights * excess).argmax())))
                    steps += 1
                    continue
            if path.pop().t != ROOT:
                yield trial


def _gaps(
    subproblems: Subproblems, inner: InnerApproximation, trial: Trial
) -> tuple[Floats, Branches]:
    """Each next realisation's gap, and the branches with their worst-case weights from above.

    The weighted gaps add up to at least the gap at the trial's own state.
    """
    branches = subproblems.expand(trial)
    upper = inner.stages[branches.t].costs(trial.states)
    stuck = np.isnan(upper[0])
    if trial.t != ROOT and not stuck.any():
        worst = subproblems.graph.weigh(branches.t, branches.weights[None], upper)[1]
        branches = branches._replace(weights=worst[0])
    return np.where(stuck, 1e100, np.maximum(upper[0] - branches.costs, 0.0)), branches
