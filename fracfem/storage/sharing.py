"""Finding out which ranks see the same folder as rank 0. Scratch space on each node is not one."""

import os
import time
import uuid
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from fracfem.parallel import on_root

MARKER = ".fracfem-seen-"


def ranks_apart(comm: MPI.Comm, folder: Path, *, patience: float = 0.0) -> list[int]:
    """The ranks that do not see a file that rank 0 puts in this folder. Collective.

    A network file system may show a new folder late, so they look again after `patience` seconds.
    """
    if comm.size == 1:
        return []

    def mark() -> str:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob(f"{MARKER}*"):  # from a run that was killed just here
            old.unlink(missing_ok=True)
        name = MARKER + uuid.uuid4().hex
        (folder / name).touch()
        return name

    marker = folder / on_root(comm, mark)
    if patience and not os.path.exists(marker):
        time.sleep(patience)
        for parent in reversed(marker.parents):
            with suppress(OSError), os.scandir(parent):
                pass  # opening a folder makes NFS drop what it remembers of it
    seen = comm.allgather(os.path.exists(marker))
    if comm.rank == 0:
        with suppress(OSError):
            marker.unlink()
    return [rank for rank, sees in enumerate(seen) if not sees]
