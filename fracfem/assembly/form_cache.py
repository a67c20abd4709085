"""Filling DOLFINx's cache of compiled forms so that any number of jobs may do it at once.

Left to itself, FFCx compiles inside the cache, and a second job has to guess whether the first is
slow or dead. Here each job compiles in a folder of its own and then adds whole files, so no job
waits for another, and none needs a lock. Nothing here communicates.
"""

import atexit
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

# A module's library, FFCx's mark that it is whole, and its source. FFCx looks for the others once
# it has seen the source, so that is added last.
PARTS = (EXTENSION_SUFFIXES[0], ".c.cached", ".c")
WORKSHOP = "fracfem-compiling-"
ABANDONED_SECONDS = 7 * 86400  # far longer than any compiler runs


def holds(folder: Path, module: str) -> bool:
    """Tell whether the cache has this module, whole."""
    return all(os.path.exists(folder / (module + part)) for part in PARTS)


def usable_cache(wanted: Path, module: str) -> Path:
    """Return the wanted cache if it has the module or can take it, or else a temporary one."""
    if holds(wanted, module):
        return wanted
    with suppress(OSError):
        wanted.mkdir(parents=True, exist_ok=True)
    if os.path.isdir(wanted) and os.access(wanted, os.W_OK | os.X_OK):
        return wanted
    return _spare_cache()


@contextmanager
def adding_to(folder: Path, module: str, *, replace: bool = False) -> Iterator[Path]:
    """Give an empty folder to compile the module in, and then add the result to the cache.

    Files that another job has added meanwhile stay, since it may be using them. Those that a
    killed job left earlier are replaced, as all are with `replace`.
    """
    replace = replace or any(os.path.exists(folder / (module + part)) for part in PARTS)
    _clear_abandoned(folder)
    workshop = Path(tempfile.mkdtemp(prefix=WORKSHOP, dir=folder))
    try:
        yield workshop
        for part in PARTS:
            for made in workshop.glob(f"*{part}"):
                _add(made, folder / made.name, replace)
    finally:
        shutil.rmtree(workshop, ignore_errors=True)


def _add(made: Path, target: Path, replace: bool) -> None:
    """Put a finished file into the cache, whole or not at all."""
    with made.open("rb") as file:
        os.fsync(file.fileno())  # other nodes must see the contents no later than the name
    if not replace:
        with suppress(OSError):  # the name is taken, or this file system has no hard links
            os.link(made, target)
    if replace or not target.exists():
        made.replace(target)


def _clear_abandoned(folder: Path) -> None:
    for workshop in folder.glob(f"{WORKSHOP}*"):
        with suppress(OSError):
            if time.time() - workshop.stat().st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(workshop)


@cache
def _spare_cache() -> Path:
    """Return a cache among the temporary files.

    It holds programs, so no other user may write in it.
    """
    folder = Path(tempfile.gettempdir(), f"fracfem-forms-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and status.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="fracfem-forms-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
