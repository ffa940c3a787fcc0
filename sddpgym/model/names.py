"""Matching one list of names to another, such as a table's columns to those of training."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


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
