"""The state of a user's own part as plain data, which a checkpoint gives back with its types."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sddpgym.sddp.contracts import Branches, Cut, Trial

RECORDS = {kind.__name__: kind for kind in (Trial, Cut, Branches)}
COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def packed(value: Any, where: str) -> Any:
    """`value` in numbers, strings, arrays and lists, where each list begins with its type's name.

    Raises:
        ValueError: If it holds something else. The message calls `value` by the name `where`.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return ["array", value.copy(), value.dtype.name]
    name = type(value).__name__
    if isinstance(value, Mapping):
        pairs = [(key, item, f"{where}[{key!r}]") for key, item in value.items()]
        return ["dict", *([packed(key, at), packed(item, at)] for key, item, at in pairs)]
    if type(value) in (*RECORDS.values(), *COLLECTIONS.values()):
        items = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        return [name, *(packed(item, f"{where}[{k}]") for k, item in enumerate(items))]
    raise ValueError(
        f"A checkpoint cannot keep {where}, which is a {name}. It keeps numbers, strings, arrays "
        "and trials, and lists, tuples, sets and dictionaries of them."
    )


def unpacked(data: Any, like: Any = None) -> Any:
    """What was `packed`. A dictionary takes the type of `like`, such as a `Counter`'s."""
    if not isinstance(data, list):
        return data
    name, *items = data
    if name == "array":
        return np.array(items[0], dtype=items[1])
    if name == "dict":
        like = like.copy() if isinstance(like, dict) else {}
        entries = {unpacked(key): item for key, item in items}
        entries = {key: unpacked(item, like.get(key)) for key, item in entries.items()}
        like.clear()
        like.update(entries)
        return like
    values = map(unpacked, items)
    return RECORDS[name](*values) if name in RECORDS else COLLECTIONS[name](values)


def attributes_of(part: Any) -> tuple[dict[str, Any], list[str]]:
    """The attributes that can be packed, and why each other one but a function cannot."""
    kept, reasons = {}, []
    for name, value in vars(part).items():
        try:
            packed(value, f"{type(part).__name__}.{name}")
            kept[name] = value
        except ValueError as error:
            reasons += [] if callable(value) else [str(error)]
    return kept, reasons
