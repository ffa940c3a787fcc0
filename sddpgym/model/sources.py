"""Sources of uncertainty whose law is known, and the check of any source against a problem."""

import os
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model.arrays import Floats, Ints, as_finite, frozen
from sddpgym.model.problem import Problem
from sddpgym.model.trajectories import Trajectories


class Independent:
    """Stages that are independent of each other, each with finitely many outcomes.

    Args:
        outcomes: `outcomes[t]` has shape (n_t, p).
        probabilities: `probabilities[t]` has shape (n_t,). Uniform by default.
    """

    def __init__(
        self, outcomes: Sequence[ArrayLike], probabilities: Sequence[ArrayLike] | None = None
    ) -> None:
        self.outcomes = _stage_values(outcomes, "outcomes")
        sizes = [len(stage) for stage in self.outcomes]
        if probabilities is None:
            probabilities = [np.full(size, 1 / size) for size in sizes]
        self.probabilities = _laws(probabilities, [(size,) for size in sizes], "probabilities")

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` paths from the law."""
        stages = [
            outcomes[pick(np.tile(law, (count, 1)), rng.random(count))]
            for outcomes, law in zip(self.outcomes, self.probabilities, strict=True)
        ]
        return np.stack(stages, axis=1)


class MarkovChain:
    """A finite Markov chain.

    Args:
        values: `values[t]` has shape (n_t, p).
        transitions: `transitions[t]` has shape (n_(t-1), n_t), with one row at t = 0.
    """

    def __init__(self, values: Sequence[ArrayLike], transitions: Sequence[ArrayLike]) -> None:
        self.values = _stage_values(values, "values")
        sizes = [len(stage) for stage in self.values]
        shapes = list(zip([1, *sizes[:-1]], sizes, strict=True))
        self.transitions = _laws(transitions, shapes, "transitions")

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` paths from the law."""
        nodes = np.zeros(count, dtype=np.int64)
        stages = []
        for values, transitions in zip(self.values, self.transitions, strict=True):
            nodes = pick(transitions[nodes], rng.random(count))
            stages.append(values[nodes])
        return np.stack(stages, axis=1)


class Simulator:
    """A function that draws paths.

    Args:
        sample: `sample(rng, n)` returns n paths, shape (n, T, p), using only `rng` for chance.
    """

    def __init__(self, sample: Callable[[np.random.Generator, int], ArrayLike]) -> None:
        if not callable(sample):
            raise ValueError("Simulator takes a function sample(rng, n) that returns n paths.")
        self.sample = sample

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` paths from the function."""
        try:
            drawn = self.sample(rng, count)
        except (TypeError, AttributeError) as error:
            error.add_note("A Simulator calls sample(rng, n), with a numpy Generator and a count.")
            raise
        paths = as_finite(drawn, "The simulator's paths")
        if paths.ndim != 3 or len(paths) != count:
            raise ValueError(
                f"sample(rng, {count}) returned the shape {paths.shape}. It must return "
                f"({count}, stages, values)."
            )
        return paths


Source = Trajectories | Independent | MarkovChain | Simulator


def pick(weights: Floats, uniform: Floats) -> Ints:
    """For each row of `weights`, the index at which its running share passes `uniform`."""
    running = weights.cumsum(axis=-1)
    if running.shape[:-1] == (1,):
        # A forward pass does this at every stage, so the usual single row takes the shortest way.
        return running[0].searchsorted(uniform * running[0, -1], side="right")
    return np.asarray((running <= (uniform * running[..., -1])[..., None]).sum(axis=-1))


def values_by_stage(source: Source) -> Sequence[Floats]:
    """Each stage's values, (n_t, p): all of them, or a small sample from a simulator."""
    if isinstance(source, Trajectories):
        return list(source.values.swapaxes(0, 1))
    if isinstance(source, Independent):
        return source.outcomes
    if isinstance(source, MarkovChain):
        return source.values
    if isinstance(source, Simulator):
        return list(source.draw(np.random.default_rng(0), 2).swapaxes(0, 1))
    raise ValueError(
        f"A source is Trajectories, Independent, MarkovChain or Simulator, not a "
        f"{type(source).__name__}. {_way_to_a_source(source)}"
    )


def _way_to_a_source(given: object) -> str:
    if callable(given):
        return "Wrap a function that draws paths as sddpgym.Simulator(sample)."
    if isinstance(given, tuple) and all(isinstance(each, Trajectories) for each in given):
        return "Unpack what split returns, and make an environment of each: train, test = ..."
    if isinstance(given, str | os.PathLike):
        return "Read a file as Trajectories.from_series(sddpgym.read_table(path), horizon=...)."
    if getattr(given, "ndim", 3) < 3:
        return "Cut a table into paths with sddpgym.Trajectories.from_series(table, horizon=...)."
    return "Wrap an array of paths as sddpgym.Trajectories(array)."


def check_source(problem: Problem, source: Source) -> None:
    """Refuses a source whose shape or values are not those that the problem declares."""
    stages = values_by_stage(source)
    if hasattr(source, "support"):
        stages = [source.support(t) for t in range(len(stages))]
    if len(stages) != problem.horizon:
        raise ValueError(
            f"The data has {len(stages)} stages, but the problem has {problem.horizon}. Paths "
            "have the shape (paths, stages, values); cut the data or change the horizon."
        )
    for t, (stage, values) in enumerate(zip(problem.stages, stages, strict=True)):
        if values.shape[1] != problem.uncertain.size:
            raise ValueError(
                f"The data has {values.shape[1]} values a stage, but the problem declares "
                f"{problem.uncertain.size}: {problem.uncertain}. Give one column for each, in "
                "that order."
            )
        outside = (values < stage.uncertain_lower) | (values > stage.uncertain_upper)
        if outside.any():
            row, k = np.argwhere(outside)[0]
            where = "the law" if hasattr(source, "support") else f"row {row} of the data"
            raise ValueError(
                f"At stage {t}, {where} has {problem.uncertain.labels[k]} = "
                f"{values[row, k]:g}, outside its declared bounds [{stage.uncertain_lower[k]:g}, "
                f"{stage.uncertain_upper[k]:g}]. Correct the data or widen the bounds."
            )


def _stage_values(stages: Sequence[ArrayLike], what: str) -> tuple[Floats, ...]:
    arrays = tuple(frozen(as_finite(stage, f"{what}[{t}]")) for t, stage in enumerate(stages))
    if not arrays:
        raise ValueError(f"{what} is empty. Give an array for each stage.")
    for t, array in enumerate(arrays):
        if array.ndim != 2 or not len(array) or array.shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"{what}[{t}] has shape {array.shape}. Each stage needs the shape (outcomes, "
                "values), with at least one outcome and as many values as every other stage."
            )
    return arrays


def _laws(
    laws: Sequence[ArrayLike], shapes: Sequence[tuple[int, ...]], what: str
) -> tuple[Floats, ...]:
    if len(laws) != len(shapes):
        raise ValueError(f"{what} has {len(laws)} entries. Give one a stage, {len(shapes)} in all.")
    checked = []
    for t, (law, shape) in enumerate(zip(laws, shapes, strict=True)):
        array = as_finite(law, f"{what}[{t}]")
        if array.shape != shape:
            raise ValueError(f"{what}[{t}] has shape {array.shape}, but needs the shape {shape}.")
        if (array < 0).any():
            raise ValueError(f"{what}[{t}] has a negative entry. Probabilities are at least 0.")
        totals = array.sum(axis=-1, keepdims=True)
        worst = int(np.abs(totals - 1).argmax())
        if abs(totals.flat[worst] - 1) > 1e-6:
            where = f"Row {worst} of " if array.ndim == 2 else ""
            raise ValueError(
                f"{where}{what}[{t}] sums to {totals.flat[worst]:.9g}, but probabilities must sum "
                "to 1. Divide them by their sum."
            )
        checked.append(frozen(array / totals))
    return tuple(checked)
