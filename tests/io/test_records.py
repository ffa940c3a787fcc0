from dataclasses import dataclass

import numpy as np
import pytest

from sddpgym.io.records import FLOATS, INTS, Kind, Misfit, Reader, Writer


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


THING = Kind("thing", After, {"size": float, "steep": bool})


def test_a_record_outlives_changes_to_its_class():
    fields = {"length": int, "colour": str}
    tree = Writer([Kind("thing", Before, fields)]).write(Before(3, "red"))
    assert tree == {"@": "thing", "#": 0, "length": 3, "colour": "red"}
    kind = Kind(
        "thing",
        After,
        fields,
        names={"length": "size"},
        write={"colour": lambda _: "red"},
        read=lambda size, colour: After(size),
    )
    assert Reader([kind], {}).read(tree) == After(3, False)
    assert Writer([kind]).write(After(3, True)) == tree


def test_a_field_that_is_set_later_may_be_missing_from_an_older_file():
    kind, thing = Kind("thing", After, {"size": float, "note": str}, later=("note",)), After(1.0)
    assert Reader([kind], {}).read({"@": "thing", "#": 0, "size": 1}).note == "none"
    thing.note = "kept"
    assert Reader([kind], {}).read(Writer([kind]).write(thing)).note == "kept"


def test_a_newer_field_is_passed_over_only_while_it_is_null():
    reader, tree = Reader([THING], {}), {"@": "thing", "#": 0, "size": 1}
    assert reader.read(tree | {"new": None}) == After(1.0)
    with pytest.raises(ValueError, match="Upgrade"):
        reader.read(tree | {"new": 0})


def test_an_object_that_is_held_twice_is_one_object_again():
    thing = After(1.0)
    first, again, equal = Reader([THING], {}).read(
        Writer([THING]).write([thing, thing, After(1.0)])
    )
    assert first is again is not equal


def test_a_value_takes_the_form_of_its_type():
    conform = Reader([], {}).conform
    assert repr(conform({"k": [1, 2.5, None]}, {str: [(float, None)]})) == "{'k': (1.0, 2.5, None)}"
    assert conform(np.ones(1, np.float32), FLOATS).dtype == np.float64


@pytest.mark.parametrize(
    ("tree", "wanted"),
    [
        (True, int),
        (1.0, int),
        ("1", (float, None)),
        (None, float),
        (np.ones(1), INTS),
        ([1.0], FLOATS),
        ("ab", [str]),
        ({"size": 1.0}, "thing"),
        ({"@": "thing", "#": 0, "size": 1}, "other thing"),
    ],
)
def test_a_value_of_another_type_is_refused(tree, wanted):
    reader = Reader([THING], {})
    with pytest.raises(Misfit):
        reader.conform(reader.read(tree), wanted)
