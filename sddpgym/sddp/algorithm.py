"""SDDP (Pereira and Pinto 1991; Park, Jia and Hanasusanto, Algorithm 1).

Every cut trainer runs this one loop. `graph.py` says what follows what, `subproblem.py` solves the
stages, and `value_function.py` keeps the cuts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sddpgym.model import Floats
from sddpgym.sddp.audit import Audit
from sddpgym.sddp.contracts import CutGenerator, ForwardPass, Subproblems, Trial
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.stopping import History, Limits
from sddpgym.sddp.upper.bounds import UpperBounds

Step = Callable[[Trial, Floats], Trial]


def forward_pass(
    subproblems: Subproblems, chances: Floats, step: Step | None = None
) -> list[Trial]:
    """Samples paths, and follows the present policy along them from the initial state.

    `chances` has a row of uniform numbers for each stage but the last, and a column for each path.
    A regularised pass brings a `step` of its own.
    """
    step = step or subproblems.step
    trial, trials = subproblems.root(chances.shape[1]), []
    for row in chances:
        trial = step(trial, row)
        trials.append(trial)
    return trials


def backward_pass(
    subproblems: Subproblems, generator: CutGenerator, trials: Sequence[Trial]
) -> None:
    """From the last trial state back, solves all that can follow it, and adds a cut there.

    In this order each cut rests on the one just made, so a single pass carries what it learns at
    the last stage to the first. Plain SDDP's generator gives `subproblems.benders_cuts(trial)`.
    """
    for trial in reversed(trials):
        for cut in generator.cuts(subproblems, trial):
            subproblems.add_cut(cut)


def lower_bound(subproblems: Subproblems) -> float:
    """The first stage's cost against the cuts. It is averaged, whatever the risk."""
    (weights,) = subproblems.graph.weights_after(ROOT)
    return float(weights @ subproblems.family.first_costs(subproblems))


@dataclass(frozen=True)
class Run:
    """The parts of one training run. Any choice of one goes with any choice of another."""

    subproblems: Subproblems
    forward: ForwardPass
    generator: CutGenerator
    upper: UpperBounds
    audit: Audit
    history: History
    rng: np.random.Generator


def train(run: Run, limits: Limits, watch: Callable[[], None]) -> None:
    """Adds cuts until a limit is met, and calls `watch` after each iteration."""
    subproblems, history, future = run.subproblems, run.history, run.subproblems.future
    while history.stopped_by is None:
        before = future.count
        for trials in run.forward.passes(subproblems, run.rng):
            backward_pass(subproblems, run.generator, trials)
        # Where sampling finds nothing new, an audit looks down the rare branches.
        run.audit.when_idle(history, learnt=future.count > before)

        history.add(lower_bound(subproblems), limits.clock.elapsed)
        if bound := run.upper.update(history, limits):
            history.add_upper(bound, limits.clock.elapsed)
        if subproblems.revise(history):
            for part in (history, run.forward, run.upper):
                part.forget()

        history.stopped_by = limits.reason_to_stop(history, run.audit.allows_stop)
        watch()
