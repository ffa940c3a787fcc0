from pathlib import Path

import pytest

import sddpgym as sg


@pytest.fixture
def read(tmp_path):
    """Saves each text, or bytes, as a file, and reads them together."""

    def save_and_read(*contents, **options):
        paths = [tmp_path / f"{'abc'[n]}.csv" for n in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sg.read_table(paths, **options)

    return save_and_read


@pytest.fixture
def files():
    """The folder of small exports, whose values are invented."""
    return Path(__file__).with_name("files")
