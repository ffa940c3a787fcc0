"""Writing a tree of plain data to one sealed file, and reading it back or saying why not.

The file is a ZIP archive of `manifest.json` and `arrays.bin`, both uncompressed. Its comment, which
ends the file, is the SHA-256 of all that comes before.
"""

import hashlib
import json
import math
import os
import secrets
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

import sddpgym

TYPES = ("bool", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float64")
DEEPEST = 40
CHUNK = 1 << 22
FilePath = str | os.PathLike[str]

VERSION = 1
MANIFEST, ARRAYS = "manifest.json", "arrays.bin"
MOST_BYTES, MOST_MANIFEST_BYTES = 2_000_000_000, 64_000_000
SEAL_BYTES = 64
POINTER = b"version https://git-lfs"
# The record that ends a ZIP archive, of which we read the size of the list of members.
END_MARK, END_RECORD, LARGE_END_MARK = b"PK\x05\x06", struct.Struct("<12xI6x"), b"PK\x06\x07"
MOST_LISTING_BYTES = 4096

# What zipfile, json and `Joiner` raise on bytes that are not what they should be.
MALFORMED = (
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    RuntimeError,
    EOFError,
    OSError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)


class Splitter:
    """Turns trees into JSON values, and collects their arrays in order."""

    def __init__(self) -> None:
        self.arrays: list[NDArray[Any]] = []
        self.size = 0

    def split(self, tree: Any, depth: int = 0) -> Any:
        if depth > DEEPEST:
            raise ValueError(f"A file cannot hold data nested more than {DEEPEST} deep.")
        if isinstance(tree, np.generic):
            tree = tree.item()
        if isinstance(tree, float) and not math.isfinite(tree):
            return {"$float": str(tree)}
        if tree is None or isinstance(tree, bool | int | float | str):
            return tree
        if isinstance(tree, list | tuple):
            return [self.split(item, depth + 1) for item in tree]
        if isinstance(tree, Mapping) and all(isinstance(key, str) for key in tree):
            # A doubled $ keeps a user's name from being taken for one of our two marks.
            return {
                "$" * key.startswith("$") + key: self.split(item, depth + 1)
                for key, item in tree.items()
            }
        if isinstance(tree, np.ndarray) and tree.dtype.name in TYPES:
            reference = {"$array": tree.dtype.name, "shape": tree.shape, "offset": self.size}
            self.arrays.append(tree)
            self.size += tree.nbytes
            return reference
        raise ValueError(
            "A file holds numbers, strings, arrays of numbers, lists, and dictionaries with "
            f"strings as keys, but not this {type(tree).__name__}: {tree!r:.80}."
        )

    def write(self, stream: IO[bytes]) -> None:
        for array in self.arrays:
            stream.write(_bytes_of(np.ascontiguousarray(array, array.dtype.newbyteorder("<"))))


class Joiner:
    """Turns JSON values back into trees, with their arrays read from `size` bytes of `stream`.

    Each byte goes into one array, so a tree never takes more memory than its file has bytes.
    """

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size, self._offset = stream, size, 0

    def join(self, value: Any, depth: int = 0) -> Any:
        if depth > DEEPEST:
            raise ValueError(f"its data are nested more than {DEEPEST} deep")
        if isinstance(value, list):
            return [self.join(item, depth + 1) for item in value]
        if not isinstance(value, dict):
            return value
        if "$float" in value:
            return float(value["$float"])
        if "$array" in value:
            return self._array(value["$array"], value["shape"], value["offset"])
        return {key.removeprefix("$"): self.join(item, depth + 1) for key, item in value.items()}

    def _array(self, name: Any, shape: Any, offset: Any) -> NDArray[Any]:
        if name not in TYPES:
            raise ValueError(f"it has an array of the type {name!r:.40}")
        if len(shape) > 8 or not all(type(side) is int and 0 <= side < 2**31 for side in shape):
            raise ValueError(f"it has an array of the shape {shape!r:.80}")
        stored = np.dtype("uint8" if name == "bool" else name).newbyteorder("<")
        self._offset += math.prod(shape) * stored.itemsize
        if self._offset > self._size or offset != self._stream.tell():
            raise ValueError(f"an array of the shape {shape} does not fit the file's data")
        array = np.empty(shape, stored)
        view = _bytes_of(array)
        for first in range(0, len(view), CHUNK):
            view[first : first + CHUNK] = self._stream.read(min(CHUNK, len(view) - first))
        return array.astype(name, copy=False)


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


class Refused(ValueError):
    """A file that cannot be read, with the whole message for its user."""


def write_archive(path: FilePath, tree: Any, *, kind: str) -> None:
    """Writes `tree` so that `path` holds either all of it or what it held before.

    Args:
        tree: None, numbers, strings, arrays, lists or tuples, and dictionaries with string keys.
        kind: What the file is, such as `"policy"`. Only a reader of that kind takes it.
    """
    splitter = Splitter()
    head = {"format": f"sddpgym {kind}", "version": VERSION, "written_by": sddpgym.__version__}
    manifest = json.dumps({**head, "content": splitter.split(tree)}, separators=(",", ":")).encode()
    size = splitter.size + len(manifest) + MOST_LISTING_BYTES
    if size > MOST_BYTES or len(manifest) > MOST_MANIFEST_BYTES:
        raise ValueError(
            f"This {kind} takes {size:,} bytes, {len(manifest):,} of them outside its arrays, but "
            f"a file holds {MOST_BYTES:,} and {MOST_MANIFEST_BYTES:,}. Train for fewer iterations, "
            "or on fewer paths or stages."
        )
    with replacing(path) as file:
        # A ZipInfo has a fixed date, so the same tree always gives the same bytes.
        with zipfile.ZipFile(file, "w") as archive:
            archive.comment = bytes(SEAL_BYTES)
            archive.writestr(zipfile.ZipInfo(MANIFEST), manifest)
            with archive.open(zipfile.ZipInfo(ARRAYS), "w") as stream:
                splitter.write(stream)
        file.write(_seal(file))


def read_archive(path: FilePath, *, kind: str) -> Any:
    """The tree that `write_archive` wrote, with lists for tuples, and writable C-ordered arrays."""
    path = _as_path(path)
    if not path.is_file():
        found = "a folder" if path.is_dir() else "no regular file" if path.exists() else "missing"
        raise ValueError(f"{path} is {found}. Give the path of a saved {kind}.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"{path} is too large: it has {size:,} bytes, and a {kind} file at most {MOST_BYTES:,}."
        )
    try:
        file = path.open("rb")
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from error
    with file:
        try:
            return _read(file, path, kind)
        except Refused:
            raise
        except MALFORMED as error:
            raise damaged(path, kind, str(error)) from error


def damaged(path: FilePath, kind: str, cause: str) -> Refused:
    return Refused(
        f"{path} is damaged or was altered: {cause.rstrip('.'):.300}. Copy the original again, as "
        f"a binary file, or save the {kind} anew."
    )


def _read(file: IO[bytes], path: Path, kind: str) -> Any:
    foreign = Refused(
        f"{path} is not an sddpgym {kind} file. Other programs' files and pickles are never read. "
        "If it was packed for sending, unpack it first."
    )
    start = file.read(2)
    if not start:
        raise ValueError("it is empty")
    if start + file.read(len(POINTER) - 2) == POINTER:
        raise Refused(f"{path} is only a Git LFS pointer. Fetch the file with: git lfs pull")
    if not b"PK".startswith(start):
        raise foreign
    _check_listing(file)
    with zipfile.ZipFile(file) as archive:
        if MANIFEST not in archive.namelist():
            raise foreign
        manifest = _manifest(archive)
        if not isinstance(manifest, dict) or not str(manifest.get("format")).startswith("sddpgym "):
            raise foreign
        _check_head(manifest, path, kind)
        if len(archive.comment) != SEAL_BYTES or _seal(file) != file.read():
            raise ValueError("its checksum does not match")
        arrays = archive.getinfo(ARRAYS)
        if arrays.compress_type != zipfile.ZIP_STORED or arrays.file_size > file.tell():
            raise ValueError("its arrays claim more room than the file has")
        with archive.open(arrays) as stream:
            return Joiner(stream, arrays.file_size).join(manifest["content"])


def _check_listing(file: IO[bytes]) -> None:
    """Refuses a long list of members, all of which zipfile would read before anything else."""
    file.seek(max(file.seek(0, os.SEEK_END) - 256, 0))
    tail = file.read()
    if END_MARK not in tail:
        raise ValueError("its end is missing, so it was truncated or added to")
    (listing,) = END_RECORD.unpack_from(tail, tail.rindex(END_MARK))
    # The mark of a large archive counts only in its own place, just before the end record.
    if listing > MOST_LISTING_BYTES or tail[: tail.rindex(END_MARK)][-20:-16] == LARGE_END_MARK:
        raise ValueError("it has too many members")


def _manifest(archive: zipfile.ZipFile) -> Any:
    member = archive.getinfo(MANIFEST)
    # zipfile limits what it inflates at a time, but not what it takes from other methods.
    bounded = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if member.file_size > MOST_MANIFEST_BYTES or not bounded:
        raise ValueError(f"its manifest is too large, or packed so that it could be: {member!r}")
    with archive.open(member) as stream:
        return json.loads(stream.read(MOST_MANIFEST_BYTES))


def _check_head(manifest: dict[str, Any], path: Path, kind: str) -> None:
    """Comes before the checksum, which a later version may compute in another way."""
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise Refused(
            f"{path} has the newer file version {version}, and sddpgym {sddpgym.__version__} reads "
            f"up to version {VERSION}. Upgrade sddpgym."
        )
    if manifest["format"] != f"sddpgym {kind}":
        raise Refused(f"{path} is an {manifest['format']!r:.40} file, but a {kind} is needed.")


def _seal(file: IO[bytes]) -> bytes:
    """The checksum of all but the last `SEAL_BYTES`, at whose start it leaves the file."""
    digest, size = hashlib.sha256(), file.seek(-SEAL_BYTES, os.SEEK_END)
    file.seek(0)
    for first in range(0, size, CHUNK):
        digest.update(file.read(min(CHUNK, size - first)))
    return digest.hexdigest().encode()


def check_writable(path: FilePath) -> None:
    """Raises `ValueError` if no file can be made at `path`. What is there stays as it is."""
    _, partial, file = _open_beside(path)
    file.close()
    partial.unlink()


def _open_beside(path: FilePath) -> tuple[Path, Path, IO[bytes]]:
    """Where `path` leads, and a new file in the same folder, by name and opened."""
    try:
        target = _as_path(path).resolve()
        if target.exists() and not target.is_file():
            raise ValueError(f"{path} is a folder or a device. Give the name of a file to write.")
        partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
        target.parent.mkdir(parents=True, exist_ok=True)
        return target, partial, partial.open("x+b")
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error}. Choose another place.") from error


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A new file beside `path`, which takes its place once it is whole and on the disk."""
    target, partial, file = _open_beside(path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, as a string or a Path, not {path!r:.80}.")
    return Path(path).expanduser()
