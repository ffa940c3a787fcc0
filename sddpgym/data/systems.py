"""Reading a file that states a system, and matching the names in it."""

import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

MOST_BYTES = 10_000_000
System = Mapping[str, Any] | str | os.PathLike[str]


def stated(system: System, others: str = "") -> Mapping[str, Any]:
    """What a TOML or JSON file holds, or the dict itself. `others` names further choices."""
    if isinstance(system, Mapping):
        return system
    path = Path(str(system)).expanduser()
    if path.suffix.lower() not in (".toml", ".json") or not path.is_file():
        raise ValueError(
            f"system must be {others}a dict, or a .toml or .json file that exists, not "
            f"{str(path)!r}."
        )
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is past the limit of {MOST_BYTES / 1e6:g} MB for a system.")
    content = path.read_bytes()
    try:
        text = _decoded(content)
        found = json.loads(text) if path.suffix.lower() == ".json" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read: {error}. Correct it, and use UTF-8.") from None
    if not isinstance(found, dict):
        raise ValueError(f"{path} must hold an object, in braces.")
    if not found:
        raise ValueError(f"{path} states nothing. Fill it in, or leave it out for the defaults.")
    return found


def _decoded(content: bytes) -> str:
    try:
        # JSON's rule for telling UTF-8, 16 and 32 apart, marks included, suits TOML as well.
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252")  # As Windows' older editors save it.
    # Text that was pasted from a page has no-break spaces.
    return re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")


def folded(name: object) -> str:
    """A name without regard to case, accents, spacing and punctuation."""
    letters = unicodedata.normalize("NFKD", str(name).casefold())
    words = re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    return " ".join(words) or str(name)


def place_of(name: object, names: list[str] | tuple[str, ...]) -> int | None:
    """Where a name stands among `names`: as it is spelt, or else as the one that folds alike."""
    if str(name) in names:
        return names.index(str(name))
    alike = [k for k, each in enumerate(names) if folded(each) == folded(name)]
    return alike[0] if len(alike) == 1 else None
