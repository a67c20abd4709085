"""Refusing work that cannot fit in memory, before the operating system kills it."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from fracfem.errors import InputError

# For versions 2 and 1 of control groups: the folder, the limit, the use, and the file cache.
CONTROLLERS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require_memory(comm: MPI.Comm, total_bytes: float, what: str, cure: str) -> None:
    """Refuse `what` unless its bytes fit when spread evenly over the ranks. Collective."""
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    share = min(available_memory() / neighbours, _address_space())
    available = comm.size * comm.allreduce(share, op=MPI.MIN)
    if total_bytes > available:
        raise InputError(
            f"{what[:1].upper()}{what[1:]} needs about {_in_words(total_bytes)} of memory, "
            f"and {_in_words(available)} is available. {cure[:1].upper()}{cure[1:].rstrip('.')}."
        )


def available_memory(root: Path = Path("/")) -> float:
    """The bytes that this node can still give, within the limits of a container or batch job."""
    limits = list(_control_groups(root))
    try:
        limits.append(1024 * _entry(root / "proc/meminfo", "MemAvailable:"))
    except (OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return max(min(limits), 0)


def _control_groups(root: Path) -> Iterator[int]:
    """What is left under each limit, from this process's own group up to the top one."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controller, group in (line.split(":", 2) for line in lines):
        if controller not in CONTROLLERS:
            continue
        mount, limit, used, cache = CONTROLLERS[controller]
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            with suppress(OSError, ValueError):  # no limit at this level
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                yield left + _entry(folder / "memory.stat", cache)


def _address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _entry(path: Path, key: str) -> int:
    words = path.read_text().split()
    return int(words[words.index(key) + 1])


def _in_words(size: float) -> str:
    size = min(size, 1e300)
    for unit in ("kB", "MB", "GB", "TB", "PB"):
        size /= 1000
        if size < 999.5:
            return f"{size:.3g} {unit}"
    return f"{size:.3g} PB"
