"""Objects as records of plain data, named by keys that outlive their classes' names and places.

A record is `{"@": the kind's key, "#": its number, field: value, ...}`. An object that appears
again is `{"@": "same", "#": its number}`. A file can only ever name a kind from the table.

A field's type is written as one of these:

    int, float, bool, str, None    that, where an int passes for a float
    FLOATS, INTS, FLAGS            an array
    "lattice"                      a record of that kind
    [item]                         a list, which is read as a tuple
    {str: item}                    a dictionary
    (first, second, ...)           any one of these
    ANY, NOTES                     anything. In notes, what a file cannot hold becomes text.
"""

import pkgutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

import sddpgym
from sddpgym.io.archive import TYPES, Refused

FLOATS, INTS, FLAGS = np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_)
ANY, NOTES = object(), object()


class Misfit(TypeError):
    """A value is not of the type that its field needs."""


@dataclass(frozen=True)
class Kind:
    """How one class is stored. Its fields are stated here, so no change to it can alter the file.

    Args:
        key: The name in the file, which never changes.
        stored: The class, or `"module:name"` for one that is loaded only when a file has it.
        fields: The type of each. One that an older file lacks is left to the class's default.
        names: For a field that the class calls otherwise, that name.
        write: For a field that no attribute holds as it is stored, how to get it from the object.
        read: A function to call with the fields, in place of the constructor.
        later: The fields that are set on the object once it is built.
        check: Raises `ValueError` if the object's sizes do not fit together.
        asks: The argument of `load` that `read` takes first: the user's own code, or None.
    """

    key: str
    stored: type | str
    fields: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    names: Mapping[str, str] = field(default_factory=dict)
    write: Mapping[str, Callable[[Any], Any] | str] = field(default_factory=dict)
    read: Callable[..., Any] | None = None
    later: tuple[str, ...] = ()
    check: Callable[[Any], None] | None = None
    asks: str | None = None

    def take(self, thing: Any, key: str) -> Any:
        how = self.write.get(key, self.names.get(key, key))
        return (attrgetter(how) if isinstance(how, str) else how)(thing)

    def make(self, values: dict[str, Any], *own: Any) -> Any:
        later = {key: values.pop(key) for key in self.later if key in values}
        build = self.read or self.stored
        build = pkgutil.resolve_name(build) if isinstance(build, str) else build
        thing = build(*own, **{self.names.get(key, key): value for key, value in values.items()})
        for key in self.later:
            if key in later:
                setattr(thing, key, later[key])
            elif not hasattr(thing, key):
                raise ValueError(f"its {self.key} has no {key}")
        if self.check:
            self.check(thing)
        return thing


class Writer:
    """Turns an object, and all that it holds, into a tree of plain data."""

    def __init__(self, kinds: Iterable[Kind]) -> None:
        self._kinds = {_place(kind.stored): kind for kind in kinds}
        # Holding each object keeps its id from going to another.
        self._written: dict[int, tuple[int, Any]] = {}

    def write(self, value: Any, notes: bool = False) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return value if value.dtype.name in TYPES else self.write(value.tolist(), notes)
        if kind := self._kinds.get(_place(type(value))):
            return self._record(kind, value)
        if isinstance(value, list | tuple):
            items = [self.write(item, notes) for item in value]
            # Elsewhere a field's type tells a tuple from a list.
            return {"@": "tuple", "items": items} if notes and isinstance(value, tuple) else items
        if isinstance(value, Mapping) and (notes or all(isinstance(key, str) for key in value)):
            return {
                "@" * str(key).startswith("@") + str(key): self.write(item, notes)
                for key, item in value.items()
            }
        if notes:
            return repr(value)
        raise ValueError(
            f"A policy file has no record for the class {_place(type(value))}. It holds the "
            "policies that sddpgym's trainers return, but no subclass of them or of their parts."
        )

    def _record(self, kind: Kind, thing: Any) -> dict[str, Any]:
        if id(thing) in self._written:
            return {"@": "same", "#": self._written[id(thing)][0]}
        record: dict[str, Any] = {"@": kind.key, "#": len(self._written)}
        self._written[id(thing)] = record["#"], thing
        for key, wanted in kind.fields.items():
            record[key] = self.write(kind.take(thing, key), wanted is NOTES)
        return record


class Reader:
    """Turns a tree back into objects. It raises whatever their constructors do on bad data.

    Args:
        own: The user's own code, by the name that a kind `asks` for.
    """

    def __init__(self, kinds: Iterable[Kind], own: Mapping[str, Any]) -> None:
        self._kinds, self._own = {kind.key: kind for kind in kinds}, own
        self._read: dict[int, Any] = {}
        self._keys: dict[int, tuple[str, Any]] = {}  # By an object's id, its kind and itself.
        self.asked: set[str] = set()

    def read(self, tree: Any) -> Any:
        if isinstance(tree, list):
            return [self.read(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if "@" not in tree:
            return {key.removeprefix("@"): self.read(item) for key, item in tree.items()}
        if tree["@"] == "tuple":
            return tuple(self.read(tree["items"]))
        if tree["@"] == "same":
            return self._read[tree["#"]]
        if tree["@"] not in self._kinds:
            raise _newer(f"a record of the kind {tree['@']!r:.60}")
        self._read[tree["#"]] = thing = self._object(self._kinds[tree["@"]], tree)
        self._keys[id(thing)] = tree["@"], thing
        return thing

    def _object(self, kind: Kind, record: dict[str, Any]) -> Any:
        values = {}
        for key, tree in record.items():
            value = self.read(tree)
            if key in kind.fields:
                try:
                    values[key] = self.conform(value, kind.fields[key])
                except Misfit as error:
                    raise Misfit(f"the field {key} of its {kind.key} holds {error}") from None
            # Passing over a field that is in use could change the decisions without a word.
            elif key not in ("@", "#") and value is not None:
                raise _newer(f"the field {key!r:.60} in its {kind.key}")
        if kind.asks is None:
            return kind.make(values)
        self.asked.add(kind.asks)
        return kind.make(values, self._own.get(kind.asks))

    def conform(self, value: Any, wanted: Any) -> Any:
        """`value`, which this reader gave, in the form that the type `wanted` describes."""
        match wanted:
            case tuple():
                for each in wanted:
                    with suppress(Misfit):
                        return self.conform(value, each)
            case list([item]) if isinstance(value, list | tuple):
                return tuple(self.conform(each, item) for each in value)
            case dict() if isinstance(value, dict):
                return {key: self.conform(each, wanted[str]) for key, each in value.items()}
            case str() if self._keys.get(id(value), [None])[0] == wanted:
                return value
            case np.dtype() if isinstance(value, np.ndarray):
                if not np.can_cast(value.dtype, wanted):
                    raise Misfit(f"a misplaced array of {value.dtype}")
                return value.astype(wanted, copy=False)
            case type() if type(value) is wanted or (type(value), wanted) == (int, float):
                return wanted(value)
            case _ if wanted is ANY or (wanted is NOTES and isinstance(value, dict)):
                return value
            case None if value is None:
                return None
        raise Misfit(f"a misplaced {type(value).__name__}")


def _place(stored: type | str) -> str:
    return stored if isinstance(stored, str) else f"{stored.__module__}:{stored.__qualname__}"


def _newer(what: str) -> Refused:
    return Refused(
        f"The file has {what}, which sddpgym {sddpgym.__version__} does not know, so a newer "
        "version wrote it. Upgrade sddpgym."
    )
