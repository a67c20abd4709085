"""Keeping a second run out of a folder on a file system whose locks cannot be trusted.

On NFS and Lustre `flock` may fail, or hold on one node only. There the holder of a folder keeps
a file in it, whose text changes every second. A newcomer that sees it change stays out. One that
sees no change for a while takes the holder for dead. No clocks of different nodes are compared.
"""

import socket
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

from fracfem.storage import lease_keeper

SILENT_SECONDS = 15.0  # many beats, since a busy file server may hold some back
LOOK_SECONDS = 0.1
# File systems that only one kernel has mounted, so that its locks bind every writer.
LOCAL = frozenset({"btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"})


def is_local(folder: Path, mounts: Path = Path("/proc/self/mounts")) -> bool:
    """Whether the folder is known to lie on a disk of this machine."""
    place, kind, depth = folder.resolve(), "", 0
    with suppress(OSError):
        for line in mounts.read_text(errors="replace").splitlines():
            _, written, own_kind, *_ = line.split(" ")
            point = Path(written.replace(r"\040", " "))
            if place.is_relative_to(point) and len(point.parts) >= depth:
                kind, depth = own_kind, len(point.parts)
    return kind in LOCAL


class Taken(Exception):
    """Another run holds the lease. The argument is the name of its host."""


class Lease:
    """The right to write in a folder, held for as long as the file at `path` keeps changing.

    Making one raises Taken if another run holds it, and OSError if the file cannot be written.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._holder = path.absolute(), f"{uuid.uuid4().hex} {socket.gethostname()}"
        while not self._create():
            if self._fell_silent():
                self._take_over()
                break
        try:
            self._keeper = subprocess.Popen(
                [sys.executable, "-I", "-S", lease_keeper.__file__, self._path, self._holder],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except OSError:
            self._path.unlink(missing_ok=True)
            raise

    def confirm(self) -> None:
        """Raise Taken if another run has taken over, as it may while this one is suspended."""
        with suppress(OSError):
            holder = self._path.read_text(errors="replace").partition("\n")[0]
            if holder and holder != self._holder:
                raise Taken(_host(holder))

    def release(self) -> None:
        self._keeper.kill()
        self._keeper.communicate()
        lease_keeper.remove(str(self._path), self._holder)

    def _create(self) -> bool:
        """Create the file unless it exists, and say whether that was done."""
        try:
            with self._path.open("x") as file:
                file.write(f"{self._holder}\n")
        except FileExistsError:
            return False
        except OSError:
            with suppress(OSError):
                self._path.unlink()
            raise
        return True

    def _fell_silent(self) -> bool:
        """Watch the file until it stays the same for long (True), is removed, or changes."""
        try:
            first, deadline = self._path.read_bytes(), time.monotonic() + SILENT_SECONDS
            while time.monotonic() < deadline:
                time.sleep(LOOK_SECONDS)
                # NFS fetches a file afresh when it is opened, whereas its times may be cached.
                if (text := self._path.read_bytes()) != first:
                    raise Taken(_host(text.decode(errors="replace")))
        except FileNotFoundError:
            return self._path.is_symlink()
        return True

    def _take_over(self) -> None:
        self._path.unlink(missing_ok=True)
        self._create()
        # Others may have watched the same dead holder. The last to write wins.
        time.sleep(lease_keeper.BEAT_SECONDS)
        self.confirm()


def _host(text: str) -> str:
    return text.partition("\n")[0].partition(" ")[2] or "another host"
