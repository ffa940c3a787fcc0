"""Named vectors laid end to end in one flat array, and the matching of users' names to them."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model.arrays import Floats, as_finite


def as_names(labels: Iterable[Any]) -> tuple[str, ...] | None:
    """`labels` as text, or None where they repeat or only count from 0, and so name nothing."""
    names = tuple(map(str, labels))
    counting = names == tuple(map(str, range(len(names))))
    return None if counting or len(set(names)) < len(names) else names


def is_pandas(values: object) -> bool:
    # Without pandas loaded there can be no DataFrame, and loading it would slow every `make`.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.DataFrame | pandas.Series)


def labelled(values: Any) -> Mapping[str, Any] | None:
    """A Series' values or a DataFrame's columns by name, or None if `values` has no names."""
    if not is_pandas(values) or (names := as_names(values.keys())) is None:
        return None
    return dict(zip(names, values.to_numpy().T, strict=True))


def find(wanted: Sequence[str], found: Sequence[str]) -> dict[int, int]:
    """By its place in `wanted`, the place in `found` of each name that is in both.

    Letter case and outer spaces count only where they tell two names of one list apart.
    """
    loose = [[name.strip().casefold() for name in names] for names in (wanted, found)]
    if all(len(set(names)) == len(names) for names in loose):
        wanted, found = loose
    places = {name: k for k, name in enumerate(found)}
    return {k: places[name] for k, name in enumerate(wanted) if name in places}


def arrange(wanted: Sequence[str], found: Sequence[str]) -> tuple[list[int], str | None]:
    """For each of `wanted`, its place among as many `found`, and words for any guess.

    Names that only one list has are paired in the order in which they come.
    """
    shared = find(wanted, found)
    others = iter(sorted(set(range(len(found))) - set(shared.values())))
    order = [shared[k] if k in shared else next(others) for k in range(len(wanted))]
    pairs = [f"{found[j]!r} for {wanted[k]!r}" for k, j in enumerate(order) if k not in shared]
    return order, shortened(pairs) if pairs and len(wanted) > 1 else None


def is_moved(order: Sequence[int]) -> bool:
    return list(order) != list(range(len(order)))


def shortened(words: Sequence[str]) -> str:
    """`words` with commas between, and no more than a message can hold."""
    return ", ".join(words if len(words) <= 12 else (*words[:11], "..."))


@dataclass(frozen=True)
class Layout:
    """The names and sizes of the vectors in a flat array, in order.

    Attributes:
        names: The user's names for the entries of some vectors, such as assets or products.
        columns: The names of the data's columns that fill the array.
    """

    sizes: dict[str, int]
    names: dict[str, tuple[str, ...]] | None = field(default=None, compare=False)
    columns: tuple[str, ...] | None = field(default=None, compare=False)

    @cached_property
    def size(self) -> int:
        return sum(self.sizes.values())

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum(list(self.sizes.values()), dtype=int).tolist()
        return {
            name: slice(end - size, end)
            for (name, size), end in zip(self.sizes.items(), ends, strict=True)
        }

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry: `stock[0]`, `stock[1]`, or plain `stock` for a single one."""
        return tuple(
            name if size == 1 else f"{name}[{index}]"
            for name, size in self.sizes.items()
            for index in range(size)
        )

    @cached_property
    def titles(self) -> tuple[str, ...]:
        """The same for people to read, with the user's names where there are any: `stock[tea]`."""
        titles = list(self.labels)
        for vector, names in (self.names or {}).items():
            titles[self.slices[vector]] = [f"{vector}[{name}]" for name in names]
        return tuple(titles)

    def entries_of(self, vector: str) -> tuple[str, ...]:
        """The names of one vector's entries, or their numbers."""
        return (self.names or {}).get(vector) or tuple(map(str, range(self.sizes[vector])))

    @cached_property
    def spellings(self) -> list[tuple[str, ...]]:
        """Each way to name all entries: by column, as `tea`, as `stock[tea]`, and by label."""
        short = list(self.labels)
        for vector, names in (self.names or {}).items():
            short[self.slices[vector]] = names
        ways = dict.fromkeys([self.columns or (), tuple(short), self.titles, self.labels])
        return [way for way in ways if len(set(way)) == self.size]

    def places(self, key: Any) -> list[int]:
        """The entries that `key` names: a vector's, a single one, or none."""
        if key in self.sizes:
            return list(range(self.size)[self.slices[key]])
        return next(([way.index(str(key))] for way in self.spellings[::-1] if str(key) in way), [])

    def entries(self, values: Mapping[Any, Any], what: str) -> dict[int, Floats]:
        """By its place, the value or the batch of values of each entry that `values` names."""
        found: dict[int, Floats] = {}
        for key, value in values.items():
            places, where = self.places(key), f"{what}[{key!r}]"
            if key in self.sizes and len(places) > 1:
                array = self._vector(key).ordered(value, where)
                if array.shape[-1:] != (len(places),):
                    raise ValueError(
                        f"{where} has shape {array.shape}, but needs {len(places)} values."
                    )
            else:
                array = as_finite(value, where)
                array = array if array.shape[-1:] == (1,) else array[..., None]
            for k, place in enumerate(places):
                if place in found:
                    raise ValueError(f"{what} has {self.labels[place]} twice. Give it once.")
                found[place] = array[..., k]
        return found

    def ordered(self, values: Any, what: str) -> Floats:
        """`values` as an array, with any names that they have matched to those of the entries."""
        if isinstance(values, Mapping):
            return self.pack(values, what)
        if (given := labelled(values)) is None:
            return as_finite(values, what)
        keys = list(given)
        wanted = max(self.spellings, key=lambda names: len(find(names, keys)))
        shared = find(wanted, keys)
        order = list(shared.values())
        if len(shared) < self.size:
            if len(keys) != self.size:
                return as_finite(values, what)
            order, guess = arrange(wanted, keys)
            if guess and (shared or wanted != self.labels):
                warnings.warn(
                    f"{what} has other names than {shortened(wanted)}, so these were taken in "
                    f"their order: {guess}. Rename them, or pass a plain array.",
                    stacklevel=4,
                )
        return as_finite(np.transpose([given[keys[k]] for k in order]), what)

    def _vector(self, name: str) -> Layout:
        names = {name: self.names[name]} if self.names and name in self.names else None
        return Layout(
            {name: self.sizes[name]}, names, self.columns and self.columns[self.slices[name]]
        )

    def unpack(self, values: Floats) -> dict[str, Floats]:
        """Views by name into the last axis of `values`."""
        return {name: values[..., where] for name, where in self.slices.items()}

    def pack(self, values: ArrayLike | Mapping[str, ArrayLike], what: str) -> Floats:
        """A flat, finite vector from a user's array, dictionary, Series or one-row DataFrame."""
        if isinstance(values, Mapping):
            if set(values) == set(self.sizes):
                pieces = [self._vector(k).pack(values[k], f"{what}[{k!r}]") for k in self.sizes]
                return np.concatenate([np.empty(0), *pieces])
            entries = self.entries(values, what) if all(map(self.places, values)) else None
            if entries is None or len(entries) < self.size:
                raise ValueError(
                    f"{what} needs exactly the names {list(self.sizes)}, or those of all entries "
                    f"({shortened(self.spellings[0])}), not {list(values)}."
                )
            values = [entries[k] for k in range(self.size)]
        flat = np.atleast_1d(self.ordered(values, what))
        if is_pandas(values) and flat.shape == (1, self.size):
            flat = flat[0]
        if flat.shape != (self.size,):
            raise ValueError(
                f"{what} has shape {flat.shape}, but needs {self.size} values: {self}."
            )
        return flat

    def describe(self, values: Floats) -> str:
        """The values by name, for a message."""

        def shown(vector: str, piece: Floats) -> str:
            if vector not in (self.names or {}):
                return np.array2string(piece, precision=6, separator=", ", threshold=12)
            pairs = zip(self.entries_of(vector), piece, strict=True)
            return f"[{shortened([f'{name}: {value:.7g}' for name, value in pairs])}]"

        described = (f"{name}={shown(name, piece)}" for name, piece in self.unpack(values).items())
        return ", ".join(described) or "(none)"

    def __str__(self) -> str:
        return ", ".join(f"{name} ({size})" for name, size in self.sizes.items()) or "none"
