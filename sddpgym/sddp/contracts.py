"""The parts of the algorithm that can be exchanged, and what each of them is handed.

`sddpgym.extend` makes these public. Costs here are always to be minimised: where the problem
maximises, they are its negated objective.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, Ints
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.stopping import History
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Solver, Workers
from sddpgym.uncertainty import Independent, MarkovChain, Trajectories


class Trial(NamedTuple):
    """Trial states: where one or several forward passes stand at the end of a stage.

    Attributes:
        t: The stage. The initial state counts as the end of stage -1.
        states: Shape (passes, d), in order of declaration. Where the problem has commitments or a
            lagged cost or coefficient, commitments and lagged values are left out.
        nodes: The Markov state in which each was reached, (passes,). Independent stages have one.
    """

    t: int
    states: Floats
    nodes: Ints


class Cut(NamedTuple):
    """Planes under the cost of each subproblem that follows a stage, given the stage's end state.

    Attributes:
        t: The stage.
        state: The end state at which they were made, (d,).
        planes: A row for each subproblem: the value at `state`, and then the slope. Training
            weighs the rows into one cut for each node, under the trainer's risk.
    """

    t: int
    state: Floats
    planes: Floats


class Branches(NamedTuple):
    """All n realisations that can follow one trial state, each solved against the present cuts.

    Attributes:
        t: Their stage.
        weights: Their probabilities, (n,). Some may be 0.
        costs: Each one's stage cost plus its cost-to-go under the cuts, (n,).
        states: The end state that each leads to, (n, d).
        nodes: The Markov state that each belongs to, (n,).
    """

    t: int
    weights: Floats
    costs: Floats
    states: Floats
    nodes: Ints

    def trial(self, k: int) -> Trial:
        """Where realisation k leads."""
        return Trial(self.t, self.states[[k]], self.nodes[[k]])


class Part:
    """What a forward pass and a cut generator share. Each run works on a copy of its own."""

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint should keep of it. If you do not write this, its attributes are kept.

        That may be numbers, strings, arrays and trials, in lists, tuples, sets and dictionaries.
        """
        return {}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Takes up a `snapshot` when a run is resumed."""


class ForwardPass(Part):
    """Chooses the states at which cuts are made. Give one to any cut trainer as `search=`."""

    def trials(self, subproblems: Subproblems, rng: np.random.Generator) -> Sequence[Trial]:
        """One iteration's trial states, in any order. Take all randomness from `rng`."""
        raise NotImplementedError


class CutGenerator(Part):
    """Makes the cuts of a backward pass. Give one to any cut trainer as `cuts=`."""

    def cuts(self, subproblems: Subproblems, trial: Trial) -> Iterable[Cut]:
        """Any number of cuts for the trial's stage. Each is added before the next is asked for.

        A plane must lie under its subproblem's true cost at every state, or the bound is false.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Progress:
    """Where a run stands after an iteration. Bounds are in the problem's own sense.

    Attributes:
        iteration: How many are done.
        seconds: The time that they took.
        lower: The lower bound, or minus infinity if it has not been computed.
        upper: The upper bound, or infinity if it has not been computed.
        gap: Their relative gap, or infinity.
        policy: Call it for a copy of the policy so far, which can be played, evaluated or saved.
    """

    iteration: int
    seconds: float
    lower: float
    upper: float
    gap: float
    policy: Callable[[], Any] = field(repr=False)


class StoppingRule:
    """Watches a run and may end it. Give one, or a plain function, to `train` as `stop=`."""

    def __call__(self, progress: Progress) -> bool | None:
        """Is called after every iteration, and ends the run by returning a true value."""
        raise NotImplementedError


class UncertaintyModel:
    """Turns observed paths into the distribution to train on. Give one as `SDDP(uncertainty=)`."""

    def fit(self, paths: Trajectories) -> MarkovChain | Independent:
        """The distribution, from the training paths alone."""
        raise NotImplementedError

    def follow(self, chain: MarkovChain, t: int, observed: Floats) -> ArrayLike:
        """The probabilities of `chain.values[t + 1]` on seeing `observed`, (p,), at stage t.

        It is optional: without it, an observation counts as the chain's nearest value. It must
        depend on its arguments and the model's options alone, since a loaded policy fits nothing.
        """
        raise NotImplementedError


class SamplingScheme(ForwardPass):
    """A built-in forward pass, which may make several passes an iteration."""

    def passes(
        self, subproblems: Subproblems, rng: np.random.Generator
    ) -> Iterable[Sequence[Trial]]:
        """One iteration's passes, each of which has its cuts made before the next is asked for."""
        return [self.trials(subproblems, rng)]

    def forget(self) -> None:
        """Drops what it has learnt, because a higher penalty has changed the model."""


class CutFamily(CutGenerator):
    """A built-in cut generator, which may also refine the model. This one makes Benders cuts."""

    def cuts(self, subproblems: Any, trial: Trial) -> Iterable[Cut]:
        return subproblems.benders_cuts(trial)

    def first_costs(self, subproblems: Any) -> Floats:
        """The cost of each realisation of the first stage, from the initial state on."""
        return subproblems.costs(subproblems.root())

    def revise(self, subproblems: Any, iterations: int) -> None:
        """Is called after each iteration."""

    def settings(self, future: ValueFunction) -> dict[str, Any]:
        return {}


class Deployed(NamedTuple):
    """All n realisations after each of S trial states, as the deployed policy would decide them."""

    values: Floats  # (S,): the cost from each state on, or NaN at a dead end.
    realisations: Ints  # (S, n)
    weights: Floats  # (S, n): the mean of the nominal and the worst-case ones.
    states: Floats  # (S, n, d)
    nodes: Ints  # (S, n)


@dataclass(frozen=True)
class Effort:
    """How a run's solves are done."""

    passes: int = 1
    tolerance: float = 0.0
    workers: Workers | None = None


class Subproblems(ABC):
    """Every stage's subproblem, solved against the run's present cuts.

    Attributes:
        stages: The stages that get cuts, which are all that another follows.
    """

    def __init__(self, future: ValueFunction, family: CutFamily, effort: Effort) -> None:
        # The family is the generator that suits the problem: Benders cuts, in plain SDDP.
        self.future, self.family, self.effort = future, family, effort
        self.graph, self.stages = future.graph, future.graph.stages

    def root(self, passes: int = 1) -> Trial:
        """The initial state as a trial, with a row for each of `passes` paths."""
        initial = self.graph.problem.initial[self.graph.carried]
        return Trial(ROOT, np.tile(initial, (passes, 1)), np.zeros(passes, dtype=np.int64))

    @abstractmethod
    def step(self, trial: Trial, chances: Floats) -> Trial:
        """One step of a forward pass: samples a realisation and solves its subproblem.

        `chances` has a number from [0, 1) for each of the trial's states, which picks the
        realisation. Under a risk they are picked by the mean of nominal and worst-case weights.
        """

    @abstractmethod
    def expand(self, trial: Trial) -> Branches:
        """Solves every realisation that follows a trial of one state."""

    def cuts(self, trial: Trial) -> Iterable[Cut]:
        """The cuts that `cuts="auto"` makes at the trial's states, which hold for any problem."""
        return self.family.cuts(self, trial)

    @abstractmethod
    def benders_cuts(self, trial: Trial) -> Iterator[Cut]:
        """For each of the trial's states, the value and the duals of every subproblem after it."""

    @abstractmethod
    def add_cut(self, cut: Cut) -> None:
        """Gives every node of the cut's stage its share of it."""

    def costs(self, trial: Trial) -> Floats:
        return self.expand(trial).costs

    def first_costs(self) -> Floats:
        """The optimal value of each realisation of the first stage, against the cuts."""
        return self.family.first_costs(self)

    def cut_at(self, trial: Trial) -> None:
        for cut in self.cuts(trial):
            self.add_cut(cut)

    def explore(self, t: int, state: Floats) -> None:
        """Makes a cut at an end state of stage t, after those that it has to rest on."""
        trial = Trial(t, state[None], np.zeros(1, dtype=np.int64))
        # In a cycle every stage has a valid cut from the start.
        if (after := self.graph.successor(t)) in self.stages and not self.graph.problem.cyclic:
            self.explore(after, self.step(trial, np.zeros(1)).states[0])
        self.cut_at(trial)

    @abstractmethod
    def deployed(self, trial: Trial) -> Deployed | None:
        """What an audit follows. A continuous distribution has no branches to follow."""

    @abstractmethod
    def work(self, t: int) -> int:
        """The effort of one cut at stage t, counted in solves by the kernel."""

    def is_paying(self) -> bool:
        """Whether this iteration has used a state's penalised slack, to escape infeasibility."""
        return False

    def has_paid(self) -> bool:
        """Whether the last one did, at an infeasible state that the policy has to avoid."""
        return False

    def revise(self, history: History) -> bool:
        """Ends an iteration. Returns whether the model became stricter, so upper bounds lapse."""
        return False

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What the policy's `settings` should say of what the problem called for."""

    @abstractmethod
    def warning(self, history: History) -> str | None:
        """What a user should know of a run that ends now."""

    @abstractmethod
    def solvers(self) -> list[Solver]:
        """All whose remembered bases later solves depend on."""

    def snapshot(self) -> dict[str, Any]:
        """All that later iterations depend on beside the cuts, as plain data."""
        return {"solvers": [each.snapshot() for each in self.solvers()], **self.family.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.family.restore(snapshot)
        for solver, saved in zip(self.solvers(), snapshot["solvers"], strict=True):
            solver.restore(saved)
