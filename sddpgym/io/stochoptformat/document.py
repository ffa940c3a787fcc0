"""A JSON file whose entries know their place in it, so that each complaint can name one."""

from __future__ import annotations

import difflib
import gzip
import io
import json
import reprlib
import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MOST_BYTES = 100_000_000
# Solvers take any larger number for infinity.
HUGE = 1e20


@dataclass(frozen=True)
class Entry:
    """A JSON value, and the keys that lead to it."""

    value: Any
    place: str = ""

    def __getitem__(self, key: str) -> Entry:
        if key not in self._as(dict, "an object"):
            raise self.error(f"lacks {key!r}, which the format requires")
        return self.get(key, None)

    def get(self, key: str, default: Any) -> Entry:
        value = self._as(dict, "an object").get(key)
        return Entry(default if value is None else value, f"{self.place}.{key}".lstrip("."))

    def only(self, *keys: str) -> Entry:
        """Itself, if it has no other keys. A misspelt one would otherwise be passed over."""
        known = set(keys)
        for key in self._as(dict, "an object"):
            if key not in known:
                raise self.error(f"has the unknown key {key!r}{_suggestion(key, keys)}")
        return self

    def fields(self) -> dict[str, Entry]:
        return {key: self[key] for key in self._as(dict, "an object")}

    def items(self) -> list[Entry]:
        values = self._as(list, "a list")
        return [Entry(value, f"{self.place}[{k}]") for k, value in enumerate(values)]

    def text(self) -> str:
        return str(self._as(str, "text"))

    def one_of(self, names: Collection[str], what: str) -> str:
        if (name := self.text()) not in names:
            raise self.error(f"names {name!r}, which is not {what}{_suggestion(name, names)}")
        return name

    def bound(self) -> float:
        """A number that may stand for infinity."""
        value = self._as(int | float, "a number")
        if value != value:
            raise self.error("is NaN. Give a number")
        return float(value) if abs(value) < HUGE else float("inf" if value > 0 else "-inf")

    def number(self) -> float:
        if not abs(value := self.bound()) < HUGE:
            raise self.error(f"is past the limit of {HUGE:g}. Choose larger units")
        return value

    def probability(self) -> float:
        if not 0 <= (value := self.number()) <= 1:
            raise self.error(f"is {value:g}, but a probability is from 0 to 1")
        return value

    def error(self, complaint: str) -> ValueError:
        sentence = f"{self.place or 'The file'} {complaint}"
        return ValueError(sentence if sentence.endswith("?") else f"{sentence}.")

    def _as(self, kind: Any, wanted: str) -> Any:
        if isinstance(self.value, bool) or not isinstance(self.value, kind):
            raise self.error(f"must be {wanted}, not {reprlib.repr(self.value)}")
        return self.value


def check_size(amount: float, most: float, unit: str) -> None:
    if amount > most:
        raise ValueError(
            f"The problem is past the limit of {most:,.0f} {unit}. Export a smaller one."
        )


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise ValueError("There is no such file. Check the path.")
    check_size(path.stat().st_size / 1e6, MOST_BYTES / 1e6, "MB")
    return path.read_bytes()


def parse(content: bytes) -> Entry:
    """The document in a file's bytes, which may be packed with gzip."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"It cannot be unpacked ({error}). Save or fetch it again.") from None
        check_size(len(content) / 1e6, MOST_BYTES / 1e6, "MB, unpacked")
    try:
        return Entry(json.loads(content, object_pairs_hook=_without_repeats))
    except UnicodeError:
        raise ValueError("It is not text in UTF-8. Save it in that encoding.") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"It is not valid JSON ({error}). Correct it there.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"An object has the key {key!r} twice. Keep one.")
    return fields


def _suggestion(name: str, names: Collection[str]) -> str:
    close = difflib.get_close_matches(name[:100], [each[:100] for each in names][:1000], n=1)
    return f". Did you mean {close[0]!r}?" if close else ""
