"""What every source of uncertainty can do, and the source that is observed paths."""

from __future__ import annotations

import copy
import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Flags, Floats, Ints, Problem, as_finite, frozen, number, whole_number
from sddpgym.uncertainty.calendar import Calendar
from sddpgym.uncertainty.lattice import Lattice
from sddpgym.uncertainty.series import column_names, numbered_rows


class Source(ABC):
    """Where an environment's paths of uncertain values come from."""

    is_finite = True
    """Whether it has finitely many paths, and so a `lattice`."""
    is_markov = False
    """Whether that lattice has dependence between its stages."""

    @property
    def observed(self) -> Trajectories | None:
        """The source itself if it is observed paths, and None if it draws fresh ones."""
        return None

    @property
    def is_known(self) -> bool:
        """Whether its `lattice` is its true distribution."""
        return self.is_finite and self.observed is None

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` random paths, shape (count, T, p)."""

    @abstractmethod
    def by_stage(self) -> Sequence[Floats]:
        """Each stage's values, (n_t, p): all of them, or a small sample if they have no end."""

    def lattice(self) -> Lattice:
        """The distribution that SDDP takes it to have."""
        raise NotImplementedError

    def lattice_for(self, problem: Problem) -> Lattice:
        return self.cycle() if problem.cyclic else self.lattice()

    def cycle(self) -> Lattice:
        """Its `lattice`, with stage 0 after the last stage."""
        return self.lattice().restarting()

    def draw_runs(self, rng: np.random.Generator, count: int, cycles: int) -> Floats:
        """`count` runs of paths that follow one another, shape (count, cycles, T, p)."""
        paths = self.draw(rng, count * cycles)
        return paths.reshape(count, cycles, *paths.shape[1:])

    def _extremes(self) -> tuple[Sequence[Floats], str]:
        """Each stage's values that must lie within the declared bounds, and a name for a row."""
        return self.by_stage(), "row {} of the data"


class Trajectories(Source):
    """Observed paths of the uncertain values, oldest first.

    Args:
        values: Shape (paths, stages, uncertain values).

    Attributes:
        values: The same array, read-only.
    """

    # The names of the table's columns, and whether `_starts` is known or only assumed.
    _columns: tuple[str, ...] | None = None
    _from_series = False
    _calendar: Calendar | None = None

    def __init__(self, values: ArrayLike) -> None:
        array = as_finite(values, "Trajectories (path, stage, value)")
        if array.ndim != 3 or 0 in array.shape[:2]:
            hint = (
                " For one uncertain value pass array[:, :, None]; for one long table use "
                "Trajectories.from_series."
            )
            raise ValueError(
                f"Trajectories need the shape (paths, stages, values), not {array.shape}."
                + (hint if array.ndim in (1, 2) else "")
            )
        self.values: Floats = frozen(array)
        # Where each path begins in the series that it was cut from: paths may overlap.
        self._starts: Ints = np.arange(len(array)) * self.horizon

    @classmethod
    def from_series(
        cls, frame: ArrayLike, *, horizon: int, stride: int | None = None
    ) -> Trajectories:
        """Cuts a table with a row for each period, oldest first, into paths of `horizon` rows.

        A path starts every `stride` periods (by default `horizon`, so that none overlap). Paths
        with a missing value are left out, with a warning. A DataFrame indexed by time is sorted,
        and its absent rows count as missing, so later paths keep their hour or month. Weekends
        and holidays are not missing from daily rows that skip weekends. Its columns keep their
        names, by which environments and policies match them.
        """
        series, periods, hole, calendar = numbered_rows(frame)
        horizon = whole_number(horizon, "horizon")
        stride = horizon if stride is None else whole_number(stride, "stride")
        if series.ndim != 2 or len(series) < horizon:
            raise ValueError(
                f"The series has shape {series.shape}. It needs a row for each period, at least "
                f"horizon={horizon} of them, and a column for each uncertain value."
            )
        first = np.flatnonzero(periods[: len(series) - horizon + 1] % stride == 0)
        first = first[periods[first + horizon - 1] - periods[first] == horizon - 1]
        windows = series[first[:, None] + np.arange(horizon)]
        whole = ~np.isnan(windows).any(axis=(1, 2))
        kept, possible = whole.sum(), (periods[-1] + 1 - horizon) // stride + 1
        in_time = f" or a hole in time ({hole})" if hole else ""
        if not kept:
            raise ValueError(
                f"Every path has a missing value (NaN){in_time}. Fill the gaps, drop the column "
                "that has them, or shorten the horizon."
            )
        if kept < possible:
            warnings.warn(
                f"Left out {possible - kept} of {possible} paths that have missing "
                f"values{in_time}.",
                stacklevel=2,
            )
        paths = cls(windows[whole])
        paths._starts, paths._from_series = periods[first[whole]], True
        paths._columns, paths._calendar = (
            column_names(frame),
            calendar and calendar(horizon, stride),
        )
        return paths

    def _take(self, which: ArrayLike | slice) -> Trajectories:
        """Some of the paths, which keep their places in time and their columns' names."""
        chosen = which if isinstance(which, slice) else np.asarray(which)
        paths = copy.copy(self)
        paths.values, paths._starts = frozen(self.values[chosen]), self._starts[chosen]
        return paths

    def _reordered(self, order: Sequence[int]) -> Trajectories:
        """The same paths with their columns in this order."""
        paths = copy.copy(self)
        paths.values = frozen(self.values.take(np.array(order, dtype=np.int64), axis=2))
        paths._columns = self._columns and tuple(self._columns[k] for k in order)
        return paths

    @property
    def horizon(self) -> int:
        return self.values.shape[1]

    def __len__(self) -> int:
        return len(self.values)

    def split(self, *, test: float = 1 / 3) -> tuple[Trajectories, Trajectories]:
        """The earlier paths for training, and the last `test` (a share or a count) for testing.

        A training path that overlaps a test path is left out.
        """
        if isinstance(test, Integral):
            count = whole_number(test, "test")
        else:
            count = math.ceil(number(test, "test", positive=True, most=1) * len(self) - 1e-9)
        return self._hold_out(np.arange(max(len(self) - count, 0), len(self)))

    def folds(self, count: int) -> list[tuple[Trajectories, Trajectories]]:
        """(training, test) pairs in which each of `count` blocks of time is the test once."""
        if whole_number(count, "folds", least=2) > len(self):
            raise ValueError(f"{len(self)} paths cannot make {count} folds. Use fewer folds.")
        return [self._hold_out(block) for block in np.array_split(np.arange(len(self)), count)]

    def _clear_of(self, block: Ints) -> Flags:
        """Which paths share no period with a block of consecutive ones."""
        starts, horizon = self._starts, self.horizon
        return np.asarray(
            (starts + horizon <= starts[block[0]]) | (starts >= starts[block[-1]] + horizon)
        )

    def _hold_out(self, block: Ints) -> tuple[Trajectories, Trajectories]:
        if not (apart := self._clear_of(block)).any():
            raise ValueError(
                f"Holding out {len(block)} of {len(self)} paths leaves none to train on that is "
                "clear of them. Give more data, or hold out less."
            )
        return self._take(apart), self._take(block)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` of the paths, with replacement."""
        return self.values[rng.integers(len(self), size=count)]

    def draw_runs(self, rng: np.random.Generator, count: int, cycles: int) -> Floats:
        return self.runs_from(rng.integers(len(self), size=count), cycles)

    def runs_from(self, first: Ints, cycles: int) -> Floats:
        """The paths from each of `first` on. Where the record breaks off, the next one follows."""
        following = self._starts.searchsorted(self._starts + self.horizon) % len(self)
        chosen = [first]
        for _ in range(1, cycles):
            chosen.append(following[chosen[-1]])
        return self.values[np.transpose(chosen)]

    def follows(self) -> Ints:
        """For each path, the one that ends where it begins, or -1."""
        wanted = self._starts - self.horizon
        found = self._starts.searchsorted(wanted)
        return np.where(self._starts[found] == wanted, found, -1)

    @property
    def observed(self) -> Trajectories:
        return self

    def by_stage(self) -> Sequence[Floats]:
        return list(self.values.swapaxes(0, 1))

    def lattice(self) -> Lattice:
        """The stages taken as independent."""
        return Lattice.merged(self.by_stage(), [np.full(len(self), 1 / len(self))] * self.horizon)

    def __repr__(self) -> str:
        return "Trajectories({} paths, {} stages, {} values)".format(*self.values.shape)


def overlap_of(paths: Trajectories) -> float:
    """The paths' total length over the length of the time that they cover: 1 if none overlap."""
    covered = paths.horizon + np.minimum(np.diff(paths._starts), paths.horizon).sum()
    return float(len(paths) * paths.horizon / covered)


def as_source(given: object) -> Source:
    if not isinstance(given, Source):
        raise ValueError(
            f"A source is Trajectories, Independent, MarkovChain or Simulator, not a "
            f"{type(given).__name__}. {_way_to_a_source(given)}"
        )
    return given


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
    stages, row_name = source._extremes()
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
            raise ValueError(
                f"At stage {t}, {row_name.format(row)} has {problem.uncertain.titles[k]} = "
                f"{values[row, k]:g}, outside its declared bounds [{stage.uncertain_lower[k]:g}, "
                f"{stage.uncertain_upper[k]:g}]. Correct the data or widen the bounds."
            )
