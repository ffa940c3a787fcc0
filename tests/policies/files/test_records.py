from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest

from sddpgym.io.records import Kind, Misfit, Reader, Writer, conform
from sddpgym.model.arrays import Floats, Ints


@dataclass
class Before:
    length: int
    colour: str


@dataclass
class After:
    """`Before` under another name, with a field renamed, one gone, one added and an attribute."""

    size: float
    steep: bool = False
    note = "none"


def test_a_record_outlives_changes_to_its_class():
    tree = Writer([Kind("thing", Before)]).write(Before(3, "red"))
    assert tree == {"@": "thing", "#": 0, "length": 3, "colour": "red"}
    kind = Kind(
        "thing", After, renamed={"size": "length"}, retired=("colour",), attributes={"note": str}
    )
    found = Reader([kind], {}).read(tree)
    assert (found, found.note) == (After(3.0, False), "none")
    found.note = "kept"
    assert Reader([kind], {}).read(Writer([kind]).write(found)).note == "kept"


def test_a_newer_field_is_passed_over_only_while_it_is_null():
    reader, tree = Reader([Kind("thing", After)], {}), {"@": "thing", "#": 0, "size": 1}
    assert reader.read(tree | {"new": None}) == After(1.0)
    with pytest.raises(ValueError, match="Upgrade"):
        reader.read(tree | {"new": 0})


def test_an_object_that_is_held_twice_is_one_object_again():
    kinds, thing = [Kind("thing", After)], After(1.0)
    first, again, equal = Reader(kinds, {}).read(Writer(kinds).write([thing, thing, After(1.0)]))
    assert first is again is not equal


def test_a_value_takes_the_form_of_its_type():
    hint = tuple[list[float], Literal["a"] | None, dict[str, tuple[int, ...]]]
    assert repr(conform([(1, 2.5), "a", {"k": [1]}], hint)) == "([1.0, 2.5], 'a', {'k': (1,)})"
    assert conform(np.ones(1, np.float32), Floats).dtype == np.float64


@pytest.mark.parametrize(
    ("value", "hint"),
    [
        (True, int),
        (1.0, int),
        ("1", float | None),
        ("b", Literal["a"]),
        (np.ones(1), Ints),
        ([1.0], Floats),
        ([1], tuple[int, int]),
        ("ab", tuple[str, ...]),
        (Before(1, ""), After),
    ],
)
def test_a_value_of_another_type_is_refused(value, hint):
    with pytest.raises(Misfit):
        conform(value, hint)
