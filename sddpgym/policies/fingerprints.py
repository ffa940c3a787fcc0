"""Short digests by which a policy remembers its training data without keeping it.

A test path was seen in training if it is a training path, or shares periods with one. Equal values
alone do not show that, since zeros and small counts recur by chance. So the paths are joined into
the series that they were cut from, and a match counts only where two series agree for as long as
they overlap, on values that chance would hardly repeat.
"""

import hashlib
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from sddpgym.model import Flags, Floats, Ints
from sddpgym.uncertainty import Trajectories

Periods = tuple[Ints, Ints]
"""A digest of each period in order, and the places at which time may jump, with both ends."""

# A match counts where the odds of finding one like it by chance are under 2 ** -MARGIN.
MARGIN = 14
# A value with more significant digits than this was measured or computed, and not counted.
DIGITS = 9


def fingerprints(paths: Floats) -> Ints:
    """A 64-bit digest of each of `paths`, (N, T, p), or of each row of a table."""
    digests = (hashlib.blake2b(path.tobytes(), digest_size=8).digest() for path in paths)
    return np.frombuffer(b"".join(digests), dtype="<i8")


def periods_of(paths: Trajectories) -> Periods:
    rows, edges, _ = _joined(paths)
    return fingerprints(rows), edges


def identical(trained_on: Ints, periods: Periods | None, paths: Trajectories) -> Flags:
    """Which of `paths` are training paths, and do not just equal one by chance."""
    own = fingerprints(paths.values)
    equal = np.isin(own, trained_on)
    if periods is None or not equal.any() or np.array_equal(np.sort(own), np.sort(trained_on)):
        return equal
    rows, edges, places = _joined(paths)
    surprise = _Surprise(periods, (fingerprints(rows), edges), rows)
    if not surprise.recurring and not surprise.coincidental:
        return equal
    needed, copies = np.log2(len(own) * len(trained_on)) + MARGIN, _counts(trained_on, own)
    for k in np.flatnonzero(equal):
        rare = copies[k] == 1 and surprise.running(places[k, 0], places[k, -1] + 1)[-1] >= needed
        # Training may hold a path several times, as a resample does, and its periods nowhere else.
        peculiar = surprise.fine[places[k]] & (surprise.counts[places[k]] == copies[k])
        equal[k] = rare or peculiar.sum() > max(paths.horizon / 2, 2)
    return equal


def overlapping(periods: Periods, paths: Trajectories) -> Flags:
    """Which of `paths` have a period that is among the training `periods`."""
    (trained, trained_edges), (rows, edges, places) = periods, _joined(paths)
    tested = fingerprints(rows)
    seen = np.zeros(len(tested), dtype=bool)
    if not rows.size or not np.isin(tested, trained).any():
        return np.zeros(len(paths), dtype=bool)
    surprise = _Surprise(periods, (tested, edges), rows)
    tries = (len(edges) - 1) * len(trained) + (len(trained_edges) - 1) * len(tested)
    needed = np.log2(tries) + MARGIN
    ends, trained_ends = np.zeros(len(tested) + 1, bool), np.zeros(len(trained) + 1, bool)
    ends[edges], trained_ends[trained_edges] = True, True
    for at, there in _alignments(tested, edges, trained, trained_edges, surprise, needed):
        length = _common(tested[at:], trained[there:])
        stops = ends[at + 1 : at + length + 1] | trained_ends[there + 1 : there + length + 1]
        length = int(np.flatnonzero(stops).max(initial=-1)) + 1
        if length and not seen[at : at + length].all():
            seen[at : at + length] |= surprise.running(at, at + length)[-1] >= needed
    return np.asarray(seen[places].any(axis=1))


class _Surprise:
    """How many bits of chance it takes for the test's periods to repeat those of training.

    The chance of a period given the one before is counted in training, leaving out the match
    itself. Where periods hardly ever recur, one with a value of many digits is proof alone.

    Attributes:
        counts: How often training has each of the test's periods.
        recurring: How many different periods training has more than once.
        coincidental: Whether periods that training has only once keep matching and then parting,
            as they do where a day of the year stands beside a small count.
        fine: Which of the test's matching periods have digits that chance would not repeat.
    """

    def __init__(self, training: Periods, test: Periods, rows: Floats) -> None:
        trained, tested = training[0], test[0]
        self.counts = counts = _counts(trained, tested)
        pairs = _counts(_pairs(trained), _pairs(tested))
        chances = np.maximum(counts, 1) / len(trained)
        following = (np.maximum(pairs - 1, 0) + chances[1:]) / np.maximum(counts[:-1], 1)

        single = (counts == 1) & ~np.isin(tested, trained[training[1][1:] - 1])
        single[test[1][1:] - 1] = False
        goes_on = pairs[single[:-1]] > 0
        self.coincidental = bool((~goes_on).sum() > max(1, 0.1 * len(goes_on)))
        self.fine = np.zeros(len(tested), dtype=bool)
        if self.coincidental:
            following = np.maximum(following, goes_on.mean() * (counts[:-1] <= 2))
        else:
            self.fine[counts > 0] = _many_digits(rows[counts > 0]).any(axis=1)
        repeats = np.unique(trained, return_counts=True)[1] > 1
        self.recurring = int(repeats.sum())
        proof = self.fine & (counts == 1) & (self.recurring <= 1 + 0.02 * len(repeats))
        self._first = np.where(proof, 64.0, -np.log2(chances))
        self._sums = np.append(0.0, np.where(proof[1:], 64.0, -np.log2(following)).cumsum())

    def running(self, start: int, stop: int) -> Floats:
        """The bits of the test's periods from `start` up to each one before `stop`."""
        return np.asarray(self._first[start] + self._sums[start:stop] - self._sums[start])

    def enough(self, start: int, bits: float) -> int:
        """How many periods from `start` it takes to reach `bits`. They may run past the end."""
        target = self._sums[start] + bits - self._first[start]
        return max(int(self._sums.searchsorted(target)) - start, 0) + 1


def _alignments(
    tested: Ints, edges: Ints, trained: Ints, trained_edges: Ints, surprise: _Surprise, bits: float
) -> Iterator[tuple[int, int]]:
    """Places in the test and in training at which a stretch of one begins within the other.

    The two agree there for `bits`, on periods that training has nowhere else.
    """
    text, size = trained.tobytes(), trained.itemsize

    @lru_cache(maxsize=4096)
    def only_place(stretch: bytes) -> int | None:
        first = text.find(stretch)
        return first // size if first >= 0 and text.find(stretch, first + 1) < 0 else None

    begins, trained_begins = set(edges.tolist()), set(trained_edges.tolist())
    possible = np.isin(tested, trained[trained_edges[:-1]])
    possible[edges[:-1]] = surprise.counts[edges[:-1]] > 0
    for at in np.flatnonzero(possible).tolist():
        stop = at + surprise.enough(at, bits)
        there = only_place(tested[at:stop].tobytes()) if stop <= len(tested) else None
        if there is not None and (at in begins or there in trained_begins):
            yield at, there


def _joined(paths: Trajectories) -> tuple[Floats, Ints, Ints]:
    """Each period's values once, the places at which time may jump, and each path's places."""
    values, horizon = paths.values + 0.0, paths.horizon
    steps = np.diff(paths._starts) if paths._from_series else _steps(values)
    firsts = np.append(0, np.minimum(steps, horizon).cumsum())
    places = firsts[:, None] + np.arange(horizon)
    rows = np.empty((places[-1, -1] + 1, values.shape[2]))
    rows[places] = values
    return rows, np.concatenate([[0], firsts[1:][steps > horizon], [len(rows)]]), places


def _steps(values: Floats) -> Ints:
    """The periods from each path's start to the next, where all slide on by the same number.

    Otherwise nothing is known of them, and they count as a jump.
    """
    count, horizon, _ = values.shape
    for stride in range(1, horizon if count > 2 else 0):
        if all(
            np.array_equal(values[k, stride:], values[k + 1, :-stride]) for k in range(count - 1)
        ):
            return np.full(count - 1, stride)
    return np.full(count - 1, horizon + 1)


def _common(first: Ints, second: Ints) -> int:
    """How many leading entries are the same."""
    most, size = min(len(first), len(second)), 64
    while size < most and np.array_equal(first[:size], second[:size]):
        size *= 8
    size = min(size, most)
    return int(np.append(first[:size] == second[:size], False).argmin())


def _counts(among: Ints, wanted: Ints) -> Ints:
    ranked = np.sort(among)
    return ranked.searchsorted(wanted, side="right") - ranked.searchsorted(wanted)


def _pairs(digests: Ints) -> Ints:
    """A digest of each two periods in a row. The product is meant to wrap around."""
    return digests[:-1] * 0x2545F4914F6CDD1D + digests[1:]


def _many_digits(values: Floats) -> Flags:
    shifted = np.abs(values) / 10 ** np.floor(np.log10(np.abs(values) + (values == 0)))
    scaled = shifted * 10 ** (DIGITS - 1)
    return np.asarray(np.abs(scaled - scaled.round()) > 1e-4)
