"""Forward passes along sampled paths, and the regularisation of their steps."""

import math
from typing import Any

import numpy as np

from sddpgym.model import ONE, Floats
from sddpgym.sddp.algorithm import forward_pass
from sddpgym.sddp.contracts import SamplingScheme, Subproblems, Trial
from sddpgym.sddp.program import CutProgram, StageProgram
from sddpgym.sddp.subproblem import StageSubproblems
from sddpgym.sddp.value_function import ValueFunction

# The proximal pull fades by this factor each iteration, and ends at this share of the cuts' slopes.
FADE, FAINT = 0.95, 1e-3
# In a cycle, a pass has at least so many stages, or the second number where they are slow.
STAGES, SLOW_STAGES = 12, 6
# From WIDE entries on, trial states are first moved by this share towards the mean of the RECENT
# ones. The share has halved after d² / FADING cuts, and is dropped once it is under LEAST_SHARE.
WIDE, SHARE, RECENT, FADING, LEAST_SHARE = 12, 0.6, 8, 16, 0.05


class Sampling(SamplingScheme):
    """Paths drawn from the model's own distribution (Pereira and Pinto 1991)."""

    def __init__(self, proximal: "Proximal | None" = None) -> None:
        self._step = proximal.step if proximal else None
        self._reached: Trial | None = None

    def trials(self, subproblems: Subproblems, rng: np.random.Generator) -> list[Trial]:
        trials = self._followed(subproblems, rng)
        return trials if self._step else [smoothed(subproblems.future, each) for each in trials]

    def _followed(self, subproblems: Subproblems, rng: np.random.Generator) -> list[Trial]:
        problem = subproblems.graph.problem
        if not problem.cyclic:
            return forward_pass(subproblems, self.chances(subproblems, rng), self._step)
        # A pass goes on where the last one ended, but the discount is its chance of surviving a
        # stage. So each state is tried as often as it counts in the total.
        trials: list[Trial] = []
        for _ in range(_cycles_a_pass(subproblems)):
            chances = self.chances(subproblems, rng)
            trials += forward_pass(subproblems, chances, self._step, self._reached)
            self._reached = trials[-1] if rng.random() < problem.discount**problem.horizon else None
        return trials

    def snapshot(self) -> dict[str, Any]:
        return {} if self._reached is None else {"reached": list(self._reached)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._reached = Trial(*snapshot["reached"]) if "reached" in snapshot else None

    def chances(self, subproblems: Subproblems, rng: np.random.Generator) -> Floats:
        return rng.random((len(subproblems.stages), subproblems.effort.passes))


class QuasiRandom(Sampling):
    """Paths from a scrambled Sobol sequence, which covers each stage's realisations more evenly."""

    def __init__(self, stages: int, rng: np.random.Generator, proximal: "Proximal | None") -> None:
        from scipy.stats import qmc

        super().__init__(proximal)
        scramble = np.random.default_rng(int(rng.integers(2**63)))
        try:
            self._sequence = qmc.Sobol(stages, rng=scramble)
        except TypeError:  # The argument's name before SciPy 1.15.
            self._sequence = qmc.Sobol(stages, seed=scramble)

    def chances(self, subproblems: Subproblems, rng: np.random.Generator) -> Floats:
        # One at a time, since SciPy warns of a first draw whose size is no power of two.
        return np.transpose([self._sequence.random(1)[0] for _ in range(subproblems.effort.passes)])

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"drawn": self._sequence.num_generated}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        if snapshot["drawn"]:
            self._sequence.fast_forward(snapshot["drawn"])


def smoothed(future: ValueFunction, trial: Trial) -> Trial:
    """The trial, moved towards the recent ones (in-out separation, Ben-Ameur and Neto 2007).

    Among many entries, a few cuts send the policy from one corner of the state space to another,
    and a cut made there says little about anywhere else. Any state gives a valid cut. The move
    fades, so in the end the cuts are made where the policy goes.
    """
    earlier, size = future.trial_states[trial.t], trial.states.shape[1]
    if size < WIDE:
        return trial
    share = SHARE / (1 + FADING * len(earlier) / size**2)
    # Between two states that the policy reached may lie one that is not whole, or a dead end.
    risky = future.graph.problem.has_integers or future.penalty or future.feasibility_count
    if not earlier or share < LEAST_SHARE or risky:
        return trial
    centre = np.mean(earlier[-RECENT:], axis=0)
    return trial._replace(states=trial.states + share * (centre - trial.states))


def _cycles_a_pass(subproblems: Subproblems) -> int:
    problem = subproblems.graph.problem
    return math.ceil((SLOW_STAGES if problem.needs_two_stages else STAGES) / problem.horizon)


class Proximal:
    """Charges a trial state for its l1 distance from the last one (Asamov and Powell 2018).

    Only trial states change, so cuts and bounds are as valid as ever.

    Args:
        pull: The first charge, as a share of the steepest cut in each entry.
    """

    def __init__(self, subproblems: StageSubproblems, pull: float) -> None:
        self._subproblems, self._future, self._pull = subproblems, subproblems.future, pull
        self._size = self._future.graph.problem.states.size
        self._programs: dict[int, tuple[Any, CutProgram]] = {}

    def step(self, trial: Trial, chances: Floats) -> Trial:
        subproblems, size = self._subproblems, self._size
        plain = subproblems.step(trial, chances)
        earlier, cuts = self._future.trial_states[plain.t], self._future.cuts[plain.t]
        pull = self._pull * FADE ** (len(earlier) / subproblems.effort.passes)
        if not earlier or pull < FAINT:
            return plain
        select = subproblems.sample(trial, chances)[0]
        inputs, nodes, _ = select(subproblems.at(plain.t), trial.states)
        slopes = np.abs(cuts.used[:, 1 : 1 + size]).max(axis=(0, 2))
        own = np.tile(np.append(earlier[-1], pull * slopes), (len(inputs), 1))
        solver = self._program(plain.t).solver
        solved = solver.solve(
            np.hstack([inputs, own]), cuts, nodes, remember=False, open_ended=True
        )
        return (
            plain._replace(states=solved.columns[:, :size].copy()) if solved.all_optimal else plain
        )

    def _program(self, t: int) -> CutProgram:
        """Stage t, with the centre and the prices of distance as further inputs."""
        graph = self._future.graph
        if t not in self._programs or self._programs[t][0] is not self._subproblems.at(t):
            sizes = graph.sizes.states
            stage = StageProgram.of(
                self._future, t, np.append(sizes, graph.objective_scale / sizes)
            )
            centre, price = stage.stage.program.inputs + np.arange(2 * self._size).reshape(2, -1)
            rows = stage.builder.rows(self._size, equality=True)
            stage.builder.add(rows, stage.stage.end, 1.0)
            stage.builder.add(rows, ONE, -1.0, centre)
            stage.builder.charge(stage.builder.absolute(rows), 1.0, np.tile(price, 2))
            self._programs[t] = self._subproblems.at(t), CutProgram(stage)
        return self._programs[t][1]
