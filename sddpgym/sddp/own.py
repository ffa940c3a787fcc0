"""Running a user's own forward pass or cut generator, and refusing what would spoil the bounds."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, as_finite
from sddpgym.risk import Expectation
from sddpgym.sddp.algorithm import forward_pass
from sddpgym.sddp.contracts import (
    Branches,
    Cut,
    CutGenerator,
    ForwardPass,
    Part,
    SamplingScheme,
    Subproblems,
    Trial,
)
from sddpgym.sddp.formulations import formulation_of
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.own_state import attributes_of, packed, unpacked

# A state may miss its bounds, and a cut pass the true cost, by this share of their size.
ROUNDING = 1e-6


class CheckedSubproblems:
    """`sddpgym.extend.Subproblems` as a user's part gets them, with its calls checked first."""

    def __init__(self, subproblems: Subproblems) -> None:
        self._subproblems = subproblems

    def __getattr__(self, name: str) -> Any:
        return getattr(self._subproblems, name)

    def __dir__(self) -> list[str]:
        return ["cuts", "expand", "root", "stages", "step"]

    def step(self, trial: Trial, chances: ArrayLike) -> Trial:
        """Samples a realisation after each of the trial's states, and solves its subproblem."""
        trial, given = self._start(trial, "step"), np.asarray(chances)
        count = len(trial.states)
        fits = given.dtype.kind in "iuf" and given.shape in ((), (1,), (count,))
        if not fits or not ((given >= 0) & (given <= 1)).all():
            raise ValueError(
                f"subproblems.step takes a number from 0 to 1 for each of the trial's {count} "
                f"states, as from rng.random({count}), not {chances!r:.80}."
            )
        below_one = np.minimum(given, np.nextafter(1.0, 0.0))
        return self._subproblems.step(trial, np.full(count, below_one))

    def expand(self, trial: Trial) -> Branches:
        """Solves every realisation that follows a trial of one state."""
        trial = self._start(trial, "expand")
        if len(trial.states) > 1:
            raise ValueError(
                f"subproblems.expand takes a trial of one state, not {len(trial.states)}. Expand "
                "each in turn, as Trial(trial.t, trial.states[[k]], trial.nodes[[k]])."
            )
        return self._subproblems.expand(trial)

    def _start(self, trial: Trial, method: str) -> Trial:
        """The trial as arrays, if a stage follows it."""
        if not isinstance(trial, Trial):
            raise ValueError(
                f"subproblems.{method} takes a Trial, such as subproblems.root() or "
                f"branches.trial(k), not {trial!r:.80}."
            )
        graph, states = self._subproblems.graph, as_finite(trial.states, "The trial's states")
        if trial.t != ROOT and trial.t not in graph.stages:
            raise ValueError(
                f"subproblems.{method} cannot go on from stage {trial.t}, since no stage follows "
                "it. From subproblems.root(), take one step for each of subproblems.stages."
            )
        nodes = np.asarray(trial.nodes, dtype=np.int64)
        if nodes.ndim != 1 or states.shape != (len(nodes), len(graph.carried)):
            raise ValueError(
                f"subproblems.{method} got states of the shape {states.shape} and nodes of the "
                f"shape {nodes.shape}. Each state needs a row of {len(graph.carried)} entries and "
                "one node."
            )
        return Trial(trial.t, states, nodes)


class _Own(Part):
    def __init__(self, part: Any, method: str) -> None:
        self._part, self._name = copy.deepcopy(part), f"{type(part).__name__}.{method}"

    def snapshot(self) -> dict[str, Any]:
        part = self._part
        if type(part).snapshot is not Part.snapshot:
            return {self._name: packed(part.snapshot(), f"{type(part).__name__}.snapshot()")}
        state, reasons = attributes_of(part)
        for reason in reasons:
            warnings.warn(
                f"{reason} If it changes, a resumed run will differ: give {type(part).__name__} "
                "the methods snapshot and restore.",
                stacklevel=1,
            )
        return {self._name: packed(state, self._name)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        state = unpacked(snapshot[self._name], like=vars(self._part))
        if type(self._part).snapshot is Part.snapshot:
            vars(self._part).update(state)
        else:
            self._part.restore(state)

    def _each(self, answer: Any, kind: type) -> Iterator[Any]:
        wanted = f"{self._name} must return a list of sddpgym.extend.{kind.__name__}"
        if isinstance(answer, kind) or not np.iterable(answer):
            raise ValueError(f"{wanted}, not {answer!r:.80}.")
        for item in answer:
            if not isinstance(item, kind):
                raise ValueError(f"{wanted}, but it holds {item!r:.80}.")
            yield item

    def _states(self, subproblems: Subproblems, t: Any, given: Any) -> Floats:
        """A copy of some end states, if they are within stage t's bounds, and whole as declared."""
        graph, states = subproblems.graph, as_finite(given, f"The states from {self._name}")
        if t not in graph.stages:
            raise ValueError(
                f"{self._name} gave a state for stage {t!r}, but only stages 0 to "
                f"{len(graph.stages) - 1} get cuts. Loop over subproblems.stages, and leave out "
                "the root."
            )
        if states.ndim != 2 or not len(states) or states.shape[1] != len(graph.carried):
            raise ValueError(
                f"{self._name} gave states of the shape {states.shape}. They need a row of "
                f"{len(graph.carried)} entries for each state, as in subproblems.root().states."
            )
        program, carried = graph.problem.stages[t].program, graph.carried
        nearest = np.where(np.isin(carried, program.integer), states.round(), states)
        nearest = nearest.clip(program.lower[carried], program.upper[carried])
        allowed = ROUNDING * np.maximum(np.abs(states), graph.sizes.states[carried])
        for row, k in np.argwhere(np.abs(nearest - states) > allowed):
            raise ValueError(
                f"{self._name} gave {graph.problem.states.titles[carried[k]]} = {states[row, k]:g} "
                f"at stage {t}, where the nearest possible value is {nearest[row, k]:g}. Keep "
                "states within their bounds, and integer ones whole."
            )
        return states


class OwnForwardPass(_Own, SamplingScheme):
    """The user's pass. It runs once every stage has a cut, which a sampled pass sees to."""

    def __init__(self, part: ForwardPass) -> None:
        super().__init__(part, "trials")

    def trials(self, subproblems: Subproblems, rng: np.random.Generator) -> Sequence[Trial]:
        if not all(subproblems.future.trial_states):
            return forward_pass(subproblems, rng.random((len(subproblems.stages), 1)))
        trials = []
        for t, states, nodes in self._each(
            self._part.trials(CheckedSubproblems(subproblems), rng), Trial
        ):
            states, nodes = self._states(subproblems, t, states), np.asarray(nodes)
            known = np.arange(subproblems.graph.node_count(t))
            if nodes.shape != (len(states),) or not np.isin(nodes, known).all():
                raise ValueError(
                    f"{self._name} gave the nodes {nodes} at stage {t}. Give a list such as [0], "
                    f"with a node from 0 to {known[-1]} for each state."
                )
            trials.append(Trial(int(t), states, nodes.astype(np.int64)))
        # In any other order the backward pass would make cuts before those that they rest on.
        return sorted(trials, key=lambda trial: trial.t)


class OwnCuts(_Own, CutGenerator):
    """The user's generator. It runs once a stage has a cut, which the built-in one sees to."""

    def __init__(self, part: CutGenerator) -> None:
        super().__init__(part, "cuts")

    def cuts(self, subproblems: Subproblems, trial: Trial) -> Iterator[Cut]:
        future, graph = subproblems.future, subproblems.graph
        if not future.trial_states[trial.t]:
            yield from subproblems.cuts(trial)
            return
        for t, state, planes in self._each(
            self._part.cuts(CheckedSubproblems(subproblems), trial), Cut
        ):
            (state,) = self._states(subproblems, t, [state])
            planes = as_finite(planes, f"The planes from {self._name}")
            rows, width = graph.child_count(t), future.cuts[t].planes.shape[1]
            if planes.ndim != 2 or len(planes) != rows or not len(state) < len(planes.T) <= width:
                raise ValueError(
                    f"{self._name} gave planes of the shape {planes.shape} at stage {t}. They need "
                    f"the shape {(rows, 1 + len(state))}: each subproblem's value, then its slope."
                )
            cut = Cut(t, state, np.pad(planes, [(0, 0), (0, width - planes.shape[1])]))
            if graph.successor(t) not in graph.stages:
                self._check(subproblems, cut)
            yield cut

    def _check(self, subproblems: Subproblems, cut: Cut) -> None:
        """Where no future is left the true costs are known, so it is tried at two states."""
        future, graph = subproblems.future, subproblems.graph
        exact = formulation_of(graph).shares_solves or isinstance(graph.risk, Expectation)
        if not exact or subproblems.effort.tolerance or future.penalty or graph.bracket:
            return
        states = np.array([cut.state, future.trial_states[cut.t][-1]])
        for true in subproblems.benders_cuts(Trial(cut.t, states, np.zeros(2, dtype=np.int64))):
            move = np.subtract(*future.lifted(cut.t, np.array([true.state, cut.state])))
            claimed, costs = cut.planes[:, 0] + cut.planes[:, 1:] @ move, true.planes[:, 0]
            allowed = ROUNDING * (np.abs(costs) + np.abs(cut.planes[:, 0]) + graph.objective_scale)
            for k in np.flatnonzero(claimed > costs + allowed):
                raise ValueError(
                    f"{self._name} gave a false cut at stage {cut.t}. At the state {true.state} "
                    f"its row {k} claims a cost of at least {claimed[k]:.8g}, but the cost is "
                    f"{costs[k]:.8g}. A plane must lie under the cost at every state."
                )
