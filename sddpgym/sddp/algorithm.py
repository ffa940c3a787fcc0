"""SDDP (Pereira and Pinto 1991; Park, Jia and Hanasusanto, Algorithm 1).

Every cut trainer runs this one loop. `graph.py` has the policy graph, `subproblem.py` solves the
stages, and `value_function.py` keeps the cuts. The parts' types are declared in `contracts.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sddpgym.model import Floats
from sddpgym.sddp.audit import Audit
from sddpgym.sddp.contracts import CutGenerator, SamplingScheme, Subproblems, Trial
from sddpgym.sddp.graph import ROOT
from sddpgym.sddp.stopping import History, Limits
from sddpgym.sddp.upper.bounds import UpperBounds

Step = Callable[[Trial, Floats], Trial]


def forward_pass(
    subproblems: Subproblems, chances: Floats, step: Step | None = None, start: Trial | None = None
) -> list[Trial]:
    """Samples paths, and follows the present policy along them from `start` or the initial state.

    `chances` has a row of uniform numbers for each step, and a column for each path.
    `step` replaces `subproblems.step`, as for `proximal=`.
    """
    step = step or subproblems.step
    trial, trials = start or subproblems.root(chances.shape[1]), []
    for row in chances:
        trial = step(trial, row)
        trials.append(trial)
    return trials


def backward_pass(
    subproblems: Subproblems, generator: CutGenerator, trials: Sequence[Trial]
) -> None:
    """From the last trial state back, solves each realisation of the next stage, and adds a cut.

    In this order each cut rests on the one just made, so a single pass carries what it learns at
    the last stage to the first. Plain SDDP's generator gives `subproblems.benders_cuts(trial)`.
    """
    for trial in reversed(trials):
        for cut in generator.cuts(subproblems, trial):
            subproblems.add_cut(cut)


def lower_bound(subproblems: Subproblems) -> float:
    """The first stage's optimal value against the cuts, over the first observation."""
    graph = subproblems.graph
    return graph.at_root(graph.weights_after(ROOT), subproblems.first_costs())


@dataclass(frozen=True)
class Run:
    """The parts of one training run, each of which can be exchanged alone."""

    subproblems: Subproblems
    forward: SamplingScheme
    generator: CutGenerator
    upper: UpperBounds
    audit: Audit
    history: History
    rng: np.random.Generator


def train(run: Run, limits: Limits, callback: Callable[[], None]) -> None:
    """Adds cuts until a limit is met, and calls `callback` after each iteration."""
    subproblems, history = run.subproblems, run.history
    value_function = subproblems.future
    while history.stopped_by is None:
        before = value_function.count
        # In plain SDDP this is one call of `forward_pass`, on random chances.
        for trials in run.forward.passes(subproblems, run.rng):
            backward_pass(subproblems, run.generator, trials)
        # If that gave no new cut, an audit looks for one on the rare branches.
        run.audit.when_idle(history, learnt=value_function.count > before)

        history.add(lower_bound(subproblems), limits.clock.elapsed)
        if bound := run.upper.update(history, limits):
            history.add_upper(bound, limits.clock.elapsed)
        # If infeasible states have raised the penalty, earlier upper bounds no longer hold.
        if subproblems.revise(history):
            for part in (history, run.forward, run.upper):
                part.forget()

        history.stopped_by = limits.reason_to_stop(history, run.audit.allows_stop)
        callback()
