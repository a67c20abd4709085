"""Refusing work that cannot fit in memory, before the operating system kills it."""

import math
import os
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from fracfem.errors import InputError

# For versions 2 and 1 of control groups: the folder, the limit, the use, and the prefix of the
# statistics that count the groups below too.
CONTROLLERS = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# The use counts these caches, which the kernel gives up before it kills anything. A file that was
# read twice, as a checkpoint is, is in the active one.
RECLAIMABLE = ("inactive_file", "active_file", "slab_reclaimable")


def require_memory(comm: MPI.Comm, total_bytes: float, what: str, cure: str) -> None:
    """Refuse `what` unless its bytes fit when spread evenly over the ranks. Collective."""
    available = shared_room(comm)
    if total_bytes > available:
        raise InputError(
            f"{what[:1].upper()}{what[1:]} needs about {_in_words(total_bytes)} of memory, "
            f"and {_in_words(available)} is available. {cure[:1].upper()}{cure[1:].rstrip('.')}."
        )


def shared_room(comm: MPI.Comm) -> float:
    """Return the bytes that would fit if they were spread evenly over the ranks. Collective."""
    host = MPI.Get_processor_name()
    limits = {(host, name): left for name, left in _limits(Path("/")).items()}
    sharers = Counter(name for names in comm.allgather(list(limits)) for name in names)
    share = min(_address_space(), *(left / sharers[name] for name, left in limits.items()))
    return comm.size * comm.allreduce(share, op=MPI.MIN)


def available_memory(root: Path = Path("/")) -> float:
    """Return the bytes that this node can still give, within a container's or a job's limits."""
    return min(_limits(root).values())


def _limits(root: Path) -> dict[str, int]:
    """Find the bytes that are left on the node, and in each control group that has a limit."""
    try:
        node = 1024 * _table(root / "proc/meminfo")["MemAvailable:"]
    except KeyError:
        node = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return {"node": node, **dict(_control_groups(root))}


def _control_groups(root: Path) -> Iterator[tuple[str, int]]:
    """Yield the bytes left under each limit, from this process's own group up to the top one."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        for controller in CONTROLLERS.keys() & controllers.split(","):
            mount, limit, used, prefix = CONTROLLERS[controller]
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents):
                folder = root / "sys/fs/cgroup" / mount / level
                with suppress(OSError, ValueError):  # no limit at this level
                    left = int((folder / limit).read_text()) - int((folder / used).read_text())
                    statistics = _table(folder / "memory.stat")
                    left += sum(statistics.get(prefix + cache, 0) for cache in RECLAIMABLE)
                    yield str(folder), max(left, 0)


def _address_space() -> float:
    """Return the bytes that `ulimit -v` allows this process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _table(path: Path) -> dict[str, int]:
    """Read the number after the name on each line of a file, or nothing if it is unreadable."""
    try:
        rows = [line.split() for line in path.read_text().splitlines()]
        return {name: int(number) for name, number, *_ in rows}
    except (OSError, ValueError):
        return {}


def _in_words(size: float) -> str:
    """Write a number of bytes with three digits and a unit."""
    size = min(size, 1e300)
    for unit in ("kB", "MB", "GB", "TB", "PB"):
        size /= 1000
        if size < 999.5:
            return f"{size:.3g} {unit}"
    return f"{size:.3g} PB"
