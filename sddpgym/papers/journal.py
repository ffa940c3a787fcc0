"""The finished cases of one run, kept on disk so that the run can go on after any interruption."""

import hashlib
import json
import os
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sddpgym

Case = dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """A finished case.

    Attributes:
        results: By column, one value or a list with one for each row.
        seconds: The wall time since the entry before, or since the start of the sitting.
    """

    case: Case
    results: dict[str, Any]
    seconds: float
    cpu_seconds: float

    @property
    def rows(self) -> pd.DataFrame:
        count = max(map(np.size, self.results.values()))
        return pd.DataFrame(self.case | self.results, np.arange(count))


class Journal:
    """A file with a line of JSON for each finished case, which keeps every number exactly.

    Each size, seed and version has a file of its own, so runs neither mix nor overwrite each other.
    """

    def __init__(self, folder: Path, size: Any, seed: int) -> None:
        digest = hashlib.sha256(f"{size!r} {sddpgym.__version__}".encode()).hexdigest()
        self.file = folder / "cases" / f"seed-{seed}-{digest[:12]}.jsonl"
        self._entries: dict[str, Entry] = {}
        self._latest = time.monotonic()
        for line in self.file.read_bytes().splitlines() if self.file.exists() else ():
            # A kill can leave part of a line. That case is measured again.
            with suppress(ValueError, TypeError):
                self._take(line)

    def __contains__(self, case: Case) -> bool:
        return json.dumps(case) in self._entries

    def __getitem__(self, case: Case) -> Entry:
        return self._entries[json.dumps(case)]

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def seconds(self) -> float:
        """The wall time of all sittings, each up to its last finished case."""
        return sum(entry.seconds for entry in self._entries.values())

    @property
    def cpu_seconds(self) -> float:
        return sum(entry.cpu_seconds for entry in self._entries.values())

    def add(self, case: Case, results: dict[str, Any], cpu_seconds: float) -> None:
        before, self._latest = self._latest, time.monotonic()
        plain = {column: np.asarray(values).tolist() for column, values in results.items()}
        line = json.dumps(asdict(Entry(case, plain, self._latest - before, cpu_seconds))).encode()
        self.file.parent.mkdir(parents=True, exist_ok=True)
        with self.file.open("ab") as file:
            # The line break comes first, so that it ends any line that a kill has left unfinished.
            file.write(b"\n" * (file.tell() > 0) + line)
            file.flush()
            os.fsync(file.fileno())
        self._take(line)

    def _take(self, line: bytes) -> None:
        entry = Entry(**json.loads(line))
        self._entries[json.dumps(entry.case)] = entry
