"""What a run may spend: its wall time, unless the user interrupts it, and the machine's memory."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from types import FrameType
from typing import Any, Self

import psutil

from sddpgym.model import number

INTERRUPTED = "interrupt"
# The rest is for the upper bound, the solves' answers and other programs.
USABLE = 0.7
# Where /proc and /sys are found.
ROOT = Path("/")
# A control group's limits. The first two are of version 2, which stalls a process past the second.
LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
# The entries of memory.stat that the kernel cannot reclaim, in version 2 and in version 1.
HELD = ("anon", "shmem"), ("total_rss", "total_shmem")


class Clock:
    """A run's wall time. While it is entered, a first Ctrl-C asks the run to stop in good order."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = None if seconds is None else number(seconds, "seconds", positive=True)
        self.interrupted = False
        self._start = time.perf_counter()
        self._listening = False

    def __enter__(self) -> Self:
        # Only the main thread may set a handler, and a program's own handler is left alone.
        self._listening = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._listening:
            signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _on_interrupt(self, _signal: int, _frame: FrameType | None) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True

    def count_in(self, seconds: float) -> None:
        """Adds the time that the run took before it was resumed."""
        self._start -= seconds

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = self.elapsed
        yield
        self.count_in(before - self.elapsed)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def reason_to_stop(self) -> str | None:
        if self.interrupted:
            return INTERRUPTED
        return "seconds" if self.seconds is not None and self.elapsed >= self.seconds else None

    def is_up(self) -> bool:
        return self.reason_to_stop() is not None

    def has_spent(self, share: float) -> bool:
        """Whether the run is to stop, or has used more than this share of its seconds."""
        return self.is_up() or (self.share_done(0, None) or 0.0) > share

    def share_done(self, count: int, limit: int | None) -> float | None:
        """How much of the run is over, if a limit on time or on `count` tells."""
        shares = [
            done / most for done, most in [(self.elapsed, self.seconds), (count, limit)] if most
        ]
        return min(max(shares), 1.0) if shares else None


def available() -> float:
    """The bytes that training may take: of the machine's, or of a control group's if fewer.

    Containers and batch systems such as SLURM set their limits on control groups.
    """
    free = float(psutil.virtual_memory().available)
    for group in _groups():
        for name in LIMITS:
            # A group without a limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                free = min(free, int((group / name).read_bytes()) - _held(group))
    return USABLE * max(free, 0.0)


def _groups() -> Iterator[Path]:
    """The folders of this process's memory control group and of its ancestors that are in view."""
    own = {}
    for line in _lines(ROOT / "proc/self/cgroup"):
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    for line in _lines(ROOT / "proc/self/mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        kind = system[0] if system else None
        if kind not in own or (kind == "cgroup" and "memory" not in system[-1].split(",")):
            continue
        # A container's mount shows the tree from its own group down.
        top, folder, path = mount[3], ROOT / mount[4].lstrip("/"), own[kind]
        yield folder
        if path.is_relative_to(top) and ".." not in path.parts:
            for part in path.relative_to(top).parts:
                yield (folder := folder / part)


def _held(group: Path) -> int:
    """The bytes that the group's processes hold, without the file cache."""
    entries = dict(line.partition(" ")[::2] for line in _lines(group / "memory.stat"))
    totals = [sum(int(entries.get(name, 0)) for name in names) for names in HELD]
    return int(max(psutil.Process().memory_info().rss, *totals))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8", "surrogateescape").splitlines()
    except OSError:
        return []


def require(needed: float, what: str, remedy: str) -> None:
    if needed > (room := available()):
        raise ValueError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB "
            f"can be spared. {remedy}"
        )
