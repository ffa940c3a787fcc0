import json
import os
from pathlib import Path

import jsonschema
import pytest
from referencing import Registry
from referencing.jsonschema import DRAFT7


@pytest.fixture
def saved(tmp_path):
    """Saves a document, or bytes, and gives the file's path."""

    def save(content, name="problem.sof.json"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return path

    return save


@pytest.fixture
def formats():
    """The folder with the format's published schemas and its example."""
    folder = Path(os.environ.get("SDDPGYM_DATA", "absent")).parent / "formats"
    if not folder.is_dir():
        pytest.skip("needs the format's schemas in a folder formats beside SDDPGYM_DATA")
    return folder


@pytest.fixture
def faults(formats):
    """A function from a file and a schema's name to all that is wrong with the file."""

    def schema(name):
        return json.loads((formats / f"{name}.schema.json").read_text())

    address = "https://jump.dev/MathOptFormat/schemas/mof.1.schema.json"
    registry = Registry().with_resource(address, DRAFT7.create_resource(schema("mof.1"))).crawl()

    def check(path, name):
        validator = jsonschema.Draft7Validator(schema(name), registry=registry)
        return [error.message for error in validator.iter_errors(json.loads(path.read_text()))]

    return check
