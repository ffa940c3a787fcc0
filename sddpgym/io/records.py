"""Objects as records of plain data, named by keys that outlive their classes' names and places.

A record is `{"@": the kind's key, "#": its number, field: value, ...}`. An object that appears
again is `{"@": "same", "#": its number}`. A file can only ever name a kind from the table.
"""

import inspect
import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, is_dataclass
from functools import cached_property
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

import sddpgym
from sddpgym.io.archive import TYPES, Refused

Notes = dict[str, Any]
"""The type of a field of free remarks, in which anything that a file cannot hold becomes text."""


class Misfit(TypeError):
    """A value is not of the type that its field needs."""


def conform(value: Any, hint: Any) -> Any:
    """`value` as the annotation `hint` describes it: a list may become a tuple, an int a float."""
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if hint is Any:
        return value
    if hasattr(origin, "__value__"):
        # An alias made by a `type` statement, as NDArray is from NumPy 2.5 on.
        return conform(value, origin.__value__[arguments] if arguments else origin.__value__)
    if origin in (Union, UnionType):
        for each in arguments:
            try:
                return conform(value, each)
            except Misfit:
                continue
    elif origin is Literal:
        if any(type(value) is type(each) and value == each for each in arguments):
            return value
    elif origin is np.ndarray:
        if isinstance(value, np.ndarray):
            return _array(value, get_args(arguments[1])[0] if arguments else Any)
    elif origin in (tuple, list, Sequence):
        if isinstance(value, tuple | list):
            return _sequence(value, origin, arguments or (Any, ...))
    elif origin in (dict, Mapping):
        if isinstance(value, dict):
            return {key: conform(item, arguments[1]) for key, item in value.items()}
    elif origin is float:
        if type(value) in (int, float):
            return float(value)
    elif origin is int:
        if type(value) is int:
            return value
    elif _is_instance(value, origin):
        return value
    raise Misfit(f"a misplaced {type(value).__name__}")


def _array(value: np.ndarray, entries: Any) -> np.ndarray:
    if entries is Any:
        return value
    if not np.can_cast(value.dtype, entries):
        raise Misfit(f"a misplaced array of {value.dtype}")
    return value.astype(entries, copy=False)


def _sequence(items: Sequence[Any], origin: type, hints: tuple[Any, ...]) -> Sequence[Any]:
    if origin is not tuple or hints[-1] is ...:
        hints = hints[:1] * len(items)
    if len(hints) != len(items):
        raise Misfit(f"a list of {len(items)} in place of {len(hints)}")
    conformed = [conform(item, hint) for item, hint in zip(items, hints, strict=True)]
    return conformed if origin is list else tuple(conformed)


def _is_instance(value: Any, cls: type) -> bool:
    if getattr(cls, "_is_protocol", False):
        return all(hasattr(value, name) for name in vars(cls) if not name.startswith("_"))
    return isinstance(value, cls)


@dataclass(frozen=True)
class Kind:
    """How one class is stored.

    Its fields are the parameters of its constructor, whose annotations give their types. Each is
    taken from the attribute of that name, with or without a leading underscore. One that an older
    file lacks takes the parameter's default.

    Args:
        key: The name in the file, which never changes.
        stored: The class, or `"module:name"` where importing it would load CVXPY.
        build: A function to call in place of the constructor.
        attributes: Further fields with their types, which are set on the object once it is built.
            One that an older file lacks stays as the constructor or the class has it.
        taken: How to get a field from the object, where no attribute holds it as it is stored.
        renamed: The key in the file of each field whose name has changed in the code.
        retired: Fields of older files that are no longer needed.
        check: Raises `ValueError` if the object's sizes do not fit together.
        asks: The argument of `load` that `build` takes first: the user's own code, or None.
    """

    key: str
    stored: type | str
    _: KW_ONLY
    build: Callable[..., Any] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    taken: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    retired: tuple[str, ...] = ()
    check: Callable[[Any], None] | None = None
    asks: str | None = None

    @cached_property
    def builder(self) -> Any:
        found = self.build or self.stored
        return pkgutil.resolve_name(found) if isinstance(found, str) else found

    @cached_property
    def fields(self) -> dict[str, tuple[str, Any]]:
        """By its key in the file, each field's name in the code and its type."""
        builder = self.builder
        annotated = builder if self.build or is_dataclass(builder) else builder.__init__
        hints = get_type_hints(annotated, localns={"pd": pd})
        names = list(inspect.signature(builder).parameters)[bool(self.asks) :]
        typed = {name: hints[name] for name in names} | dict(self.attributes)
        return {self.renamed.get(name, name): (name, hint) for name, hint in typed.items()}

    def take(self, thing: Any, name: str) -> Any:
        if name in self.taken:
            return self.taken[name](thing)
        return getattr(thing, name if hasattr(thing, name) else f"_{name}")

    def make(self, values: dict[str, Any], *own: Any) -> Any:
        later = {name: values.pop(name) for name in self.attributes if name in values}
        thing = self.builder(*own, **values)
        if later:
            vars(thing).update(later)
        for name in self.attributes:
            if not hasattr(thing, name):
                raise ValueError(f"its {self.key} has no {name}")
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
        for key, (name, hint) in kind.fields.items():
            record[key] = self.write(kind.take(thing, name), hint == Notes)
        return record


class Reader:
    """Turns a tree back into objects. It raises whatever their constructors do on bad data.

    Args:
        own: The user's own code, by the name that a kind `asks` for.
    """

    def __init__(self, kinds: Iterable[Kind], own: Mapping[str, Any]) -> None:
        self._kinds = {kind.key: kind for kind in kinds}
        self._own = own
        self._read: dict[int, Any] = {}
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
        return thing

    def _object(self, kind: Kind, record: dict[str, Any]) -> Any:
        values = {}
        for key, tree in record.items():
            value = self.read(tree)
            if key in kind.fields:
                name, hint = kind.fields[key]
                is_own = value is not None and any(value is own for own in self._own.values())
                try:
                    values[name] = value if is_own else conform(value, hint)
                except Misfit as error:
                    raise Misfit(f"the field {key} of its {kind.key} holds {error}") from None
            # Passing over a field that is in use could change the decisions without a word.
            elif key not in ("@", "#", *kind.retired) and value is not None:
                raise _newer(f"the field {key!r:.60} in its {kind.key}")
        if kind.asks is None:
            return kind.make(values)
        self.asked.add(kind.asks)
        return kind.make(values, self._own.get(kind.asks))


def _place(stored: type | str) -> str:
    return stored if isinstance(stored, str) else f"{stored.__module__}:{stored.__qualname__}"


def _newer(what: str) -> Refused:
    return Refused(
        f"The file has {what}, which sddpgym {sddpgym.__version__} does not know, so a newer "
        "version wrote it. Upgrade sddpgym."
    )
