"""What a built-in environment read, took from the data and invented, and how to make it again."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar, cast

import numpy as np

from sddpgym.data import systems
from sddpgym.model.layout import shortened
from sddpgym.uncertainty import Trajectories
from sddpgym.uncertainty.calendar import Calendar

Init = TypeVar("Init", bound=Callable[..., None])
# The arguments that say which data to use, and so belong to no system and to no policy.
OF_THE_DATA = ("data", "split", "render_mode", "paths", "dates", "data_seed")


@dataclass(frozen=True)
class Figure:
    """An argument that describes the system, with the value that is in use.

    Attributes:
        origin: "ours" for a default, "data" for an estimate, and "derived" for a default that
            follows another figure.
    """

    name: str
    value: Any
    origin: Literal["yours", "ours", "data", "derived"]


@dataclass(frozen=True)
class Account:
    """How an environment came from a user's table.

    Attributes:
        reading: What `read_table` says that it read.
        remarks: What was then done with it.
        pinned: The arguments that would give a later export the same columns, stages and sizes.
        is_log: Whether a column comes and goes with the sales of its product.
    """

    reading: str
    remarks: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    pinned: Mapping[str, Any] = field(default_factory=dict)
    is_log: bool = False

    def lines(self, problem: str | None) -> list[str]:
        """What a report says above its verdict."""
        lines = [f"Read {self.reading}", *self.remarks]
        for title, origins in (
            ("Taken from the data", ("data",)),
            ("Our inventions, not your figures", ("ours", "derived")),
        ):
            if figures := [each for each in self.figures if each.origin in origins]:
                listed = "; ".join(f"{each.name} {_brief(each.value)}" for each in figures)
                lines.append(f"{title}: {listed}.")
        if any(each.origin != "yours" for each in self.figures):
            lines.append(
                f"To state your own system, write a file with 'sddpgym system {problem} --data "
                "...', edit it, and give it as --system (system= in Python)."
            )
        return lines


@dataclass(frozen=True)
class Origin:
    """What a policy remembers of its environment.

    Attributes:
        problem: The built-in one's name, if it is one.
        arguments: Those that give the same environment on a later export, if the data was a table.
    """

    problem: str | None
    arguments: dict[str, Any]
    calendar: Calendar | None

    @classmethod
    def of(
        cls,
        problem: str | None,
        given: Mapping[str, Any],
        pinned: Mapping[str, Any],
        calendar: Calendar | None,
    ) -> Origin:
        # Only a hydrothermal system is more than the other arguments.
        left_out = OF_THE_DATA if problem == "hydrothermal" else (*OF_THE_DATA, "system")
        own = {k: value for k, value in given.items() if k not in left_out and value is not None}
        return cls(problem, as_plain(with_pinned(own, pinned)), calendar)


def with_pinned(arguments: Mapping[str, Any], pinned: Mapping[str, Any]) -> dict[str, Any]:
    """`arguments` with those that are `pinned`, of which `keep` is an option of `read`."""
    joined = {**arguments, **pinned}
    if "keep" in joined:
        joined["read"] = {**(arguments.get("read") or {}), "keep": joined.pop("keep")}
    return joined


def sizes_in(arguments: Mapping[str, Any]) -> frozenset[tuple[str, float]]:
    """The figures among some arguments that an environment would otherwise take from its data."""
    sizes = {"capacity": arguments["capacity"]} if "capacity" in arguments else {}
    if isinstance(typical := arguments.get("typical_demand"), Mapping):
        sizes |= {f"the typical demand of {systems.folded(k)}": each for k, each in typical.items()}
    return frozenset(sizes.items())


def _brief(value: Any) -> str:
    if isinstance(value, str | bool) or value is None:
        return str(value)
    numbers = np.unique(value)
    if len(numbers) > 1 and np.size(value) > 4:
        return f"{numbers[0]:,.4g} to {numbers[-1]:,.4g}"
    return ", ".join(f"{each:,.6g}" for each in (numbers if len(numbers) == 1 else value))


def cut_into(paths: Trajectories, count: int, rows: str = "rows") -> str:
    """A sentence on the paths that so many rows gave."""
    used = paths.horizon + np.minimum(np.diff(paths._starts), paths.horizon).sum()
    start = paths._calendar and paths._calendar.start
    words = f"Cut into {len(paths):,} paths of {paths.horizon} stages"
    words += f", each from {start}." if start else "."
    unused = count - used
    return words + (f" They leave out {unused:,} of the {count:,} {rows}." if unused > 0 else "")


def starting(paths: Trajectories) -> dict[str, Any]:
    """The argument that puts a later export's stage 0 where that of `paths` is."""
    calendar = paths._calendar
    if calendar is None or calendar.start is None or calendar.unit == "second":
        return {}
    first = calendar.first
    return (
        {"start_day": calendar.start}
        if calendar.unit == "day"
        else {"start_month": int(first[5:7])}
    )


def origin_of(name: str, value: Any, usual: Any, arguments: Mapping[str, Any]) -> Any:
    """A figure is the user's if they gave it, unless it stands in their file as we wrote it."""
    if arguments.get(name) is None:
        return "ours"
    unedited = name in arguments.get("system", ()) and np.all(np.asarray(value) == usual)
    return "ours" if unedited else "yours"


def recorded(init: Init) -> Init:
    """Keeps the arguments of an environment, in `_arguments`."""

    @functools.wraps(init)
    def keeping(self: Any, *positional: Any, **arguments: Any) -> None:
        self._arguments = arguments
        init(self, *positional, **arguments)

    return cast(Init, keeping)


def with_system(init: Init) -> Init:
    """Lets `system=` give any other argument. One that is given directly wins."""
    known = [k for k in inspect.signature(init).parameters if k not in ("self", "system", "read")]
    known = [name for name in known if name not in OF_THE_DATA]

    @functools.wraps(init)
    def reading(self: Any, *positional: Any, system: Any = None, **arguments: Any) -> None:
        stated = {} if system is None else systems.stated(system)
        if unknown := [_not_among(str(name), known) for name in stated if name not in known]:
            raise ValueError(
                f"The system has no figure {', '.join(unknown)}. Choose from {', '.join(known)}."
            )
        stated = {name: value for name, value in stated.items() if arguments.get(name) is None}
        self._arguments = arguments | stated | ({"system": stated} if stated else {})
        init(self, *positional, **arguments | stated)

    return cast(Init, reading)


def _not_among(name: str, known: list[str]) -> str:
    near = difflib.get_close_matches(name.lower(), known, 1)
    return repr(name) + (f" (is it {near[0]}?)" if near else "")


def by_name(given: Any, names: Sequence[str], usual: Any, what: str) -> Any:
    """`given` as it is, or if it is a dict by name as a list, in which `usual` fills the gaps."""
    if not isinstance(given, Mapping):
        return given
    values = np.broadcast_to(np.nan if usual is None else usual, len(names)).tolist()
    places = {key: systems.place_of(key, list(names)) for key in given}
    if unknown := [repr(key) for key, place in places.items() if place is None]:
        raise ValueError(f"{what} names {shortened(unknown)}, but the data has {shortened(names)}.")
    for key, place in places.items():
        values[cast(int, place)] = given[key]
    return values


def as_plain(value: Any) -> Any:
    """An argument as a policy file can hold it."""
    if isinstance(value, Mapping):
        return {str(key): as_plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
