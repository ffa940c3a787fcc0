"""The two files of pins agree with pyproject.toml."""

import os
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

pytestmark = pytest.mark.floors

# The extras that serve users. The others hold tools, which have no floors to test.
FEATURES = ["rl", "minari", "cluster"]
# Pinned above its floor: requirements-floors.txt says why.
ABOVE_THE_FLOOR = {"torch"}


@pytest.fixture
def declared(pytestconfig):
    """A function from extras, or None for all, to their requirements and the plain ones."""
    project = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text())["project"]

    def requirements(extras=None):
        optional = project["optional-dependencies"]
        lines = [line for extra in extras or optional for line in optional[extra]]
        return [Requirement(line) for line in project["dependencies"] + lines]

    return requirements


@pytest.fixture
def pins(pytestconfig):
    """A function from the name of a file to its versions, by package."""

    def read(name):
        lines = (pytestconfig.rootpath / name).read_text().splitlines()
        pairs = (line.split("==") for line in lines if line and not line.startswith("#"))
        return {canonicalize_name(package): Version(version) for package, version in pairs}

    return read


def test_every_dependency_has_a_floor_and_is_pinned_to_it(declared, pins):
    floors = {
        canonicalize_name(each.name): [
            Version(limit.version) for limit in each.specifier if limit.operator == ">="
        ]
        for each in declared(FEATURES)
        if each.name not in ABOVE_THE_FLOOR
    }
    pinned = pins("requirements-floors.txt")
    assert floors == {name: [pinned.get(name)] for name in floors}


@pytest.mark.parametrize(
    ("file", "extras"),
    [("requirements.txt", None), ("requirements-floors.txt", [*FEATURES, "test"])],
)
def test_everything_declared_has_a_pin_that_it_allows(declared, pins, file, extras):
    pinned = pins(file)
    for each in declared(extras):
        name = canonicalize_name(each.name)
        assert name in pinned
        assert pinned[name] in each.specifier, each


def test_both_files_pin_one_torch(pins):
    assert pins("requirements-floors.txt")["torch"] == pins("requirements.txt")["torch"]


@pytest.mark.skipif("SDDPGYM_FLOORS" not in os.environ, reason="only for make test-floors")
def test_the_floors_are_what_is_installed(declared, pins):
    """Otherwise the tests of a missing extra would be skipped, and the run would still pass."""
    pinned = pins("requirements-floors.txt")
    for each in declared(FEATURES):
        installed = Version(Version(metadata.version(each.name)).public)
        assert installed == pinned[canonicalize_name(each.name)], each.name
