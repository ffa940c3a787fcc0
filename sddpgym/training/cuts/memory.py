"""Whether a run fits in memory, asked before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from sddpgym.value.cuts import Cuts

# The rest is for the upper bound, the solves' answers and other programs.
USABLE = 0.7
# Pools grow by half at a time.
SPARE = 1.5
# Where /proc and /sys are found.
ROOT = Path("/")
# A control group's limits. The first two are of version 2, which stalls a process past the second.
LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
# The entries of memory.stat that the kernel cannot reclaim, in version 2 and in version 1.
HELD = ("anon", "shmem"), ("total_rss", "total_shmem")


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


def bytes_an_iteration(cuts: Cuts, passes: int) -> float:
    planes = sum(len(p.planes) * p.planes.shape[1] for p in (*cuts.pools, *cuts.children))
    # Each trial state is an array of its own.
    return passes * (8 * SPARE * planes + 200 * len(cuts.pools)) + 200
