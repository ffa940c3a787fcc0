import gzip
import hashlib
import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest

from sddpgym.io import archive
from sddpgym.io.archive import read_archive, write_archive

TREE = {
    "numbers": [0, -1.5, 2**100, True, None, float("inf"), float("-inf"), 0.1 + 0.2],
    "$array": {"$float": "naïve 水", "$$": []},
    "arrays": [
        np.arange(6.0).reshape(2, 3).T,
        np.array([True, False]),
        np.empty((0, 3), np.int64),
        np.array(7, np.uint8),
        np.array([np.nan, -np.inf], ">f4"),
    ],
}


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "a", TREE, kind="test")
    return tmp_path / "a"


def sealed(manifest, arrays=b"", compression=zipfile.ZIP_STORED, more=0):
    """A file made from the documented format alone."""
    if not isinstance(manifest, bytes):
        manifest = json.dumps({"format": "sddpgym test", "version": 1, **manifest}).encode()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as file:
        file.writestr("manifest.json", manifest)
        file.writestr("arrays.bin", arrays)
        for k in range(more):
            file.writestr(str(k), "")
        file.comment = bytes(64)
    body = buffer.getvalue()[:-64]
    return body + hashlib.sha256(body).hexdigest().encode()


def array(shape, kind="float64", offset=0):
    return {"$array": kind, "shape": shape, "offset": offset}


def test_a_tree_comes_back_with_arrays_that_compiled_code_can_take(path):
    found = read_archive(path, kind="test")
    np.testing.assert_equal(found, TREE)
    for new, old in zip(found["arrays"], TREE["arrays"], strict=True):
        assert (new.dtype.name, new.shape) == (old.dtype.name, old.shape)
        assert new.flags.carray
        assert new.dtype.isnative


def test_the_documented_format_is_read_and_written(path):
    with zipfile.ZipFile(path) as file:
        json.loads(file.read("manifest.json"), parse_constant=pytest.fail)
    path.write_bytes(sealed({"content": [array([2], "int32")]}, b"\x01\0\0\0\0\x01\0\0"))
    assert read_archive(path, kind="test")[0].tolist() == [1, 256]


def test_every_truncation_and_every_changed_byte_is_refused(path):
    whole = path.read_bytes()
    for k in range(len(whole)):
        for broken in (whole[:k], whole[:k] + bytes([whole[k] ^ 1 << k % 8]) + whole[k + 1 :]):
            path.write_bytes(broken)
            with pytest.raises(ValueError, match=r"damaged|not an sddpgym"):
                read_archive(path, kind="test")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pickle.dumps(TREE), "not an sddpgym test file"),
        (lambda: gzip.compress(sealed({"content": 1})), "unpack it first"),
        (lambda: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (lambda: sealed(b"[]"), "not an sddpgym test file"),
        (lambda: sealed({"content": 1}) + b"\n", "checksum"),
        (lambda: sealed({"version": 2})[:-1] + b"?", "newer file version 2.*Upgrade"),
        (lambda: sealed({"version": "1"}), "its version is '1'"),
        (lambda: sealed({"format": "sddpgym checkpoint"}), "checkpoint' file, but a test"),
        (lambda: sealed({"content": array([2**30, 2**30])}), "does not fit"),
        (lambda: sealed({"content": array([-1])}), "shape"),
        (lambda: sealed({"content": array([1], "object")}, bytes(8)), "type 'object'"),
        (lambda: sealed({"content": [array([1])] * 2}, bytes(16)), "does not fit"),
        (lambda: sealed({"content": json.loads("[" * 50 + "]" * 50)}), "nested"),
        (lambda: sealed(b"[" * 100_000), "damaged"),
        (lambda: sealed({"content": 1}, more=200), "too many members"),
        (lambda: sealed(b" " * 65_000_000, compression=zipfile.ZIP_DEFLATED), "too large"),
        (lambda: sealed({"content": 1}, compression=zipfile.ZIP_BZIP2), "too large"),
        (lambda: sealed({"content": 1}, bytes(10**7), zipfile.ZIP_DEFLATED), "more room"),
    ],
)
def test_a_foreign_newer_or_crafted_file_is_refused(path, make, message):
    path.write_bytes(make())
    with pytest.raises(ValueError, match=message):
        read_archive(path, kind="test")


def test_what_is_too_large_is_neither_read_nor_written(path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="too large"):
        read_archive(path, kind="test")
    with pytest.raises(ValueError, match="fewer iterations"):
        write_archive(path, TREE, kind="test")


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not this set"):
        write_archive(path, [{1}], kind="test")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(archive.Splitter, "write", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_archive(path, [1], kind="test")
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_writing_keeps_links_and_modes_and_makes_folders(path):
    path.chmod(0o640)
    (link := path.with_name("link")).symlink_to(path)
    write_archive(link, 5, kind="test")
    assert (read_archive(path, kind="test"), path.stat().st_mode & 0o777) == (5, 0o640)
    write_archive(new := path.parent / "new" / "b", 5, kind="test")
    assert new.read_bytes() == path.read_bytes()


def test_a_wrong_path_is_named(path):
    for wrong, message in [(path.parent, "folder"), (path / "b", "missing"), (None, "must name")]:
        with pytest.raises(ValueError, match=message):
            read_archive(wrong, kind="test")
    for wrong, message in [(path.parent, "folder"), (path / "b", "cannot be written")]:
        with pytest.raises(ValueError, match=message):
            write_archive(wrong, 1, kind="test")
