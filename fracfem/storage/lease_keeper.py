"""Shows that a run is alive: `python lease_keeper.py FILE HOLDER`, with a pipe from the run.

It changes the file every second, and removes it when the pipe closes, as it does if the run is
killed. A thread would not do: none can run while PETSc factorises. It imports nothing from fracfem.
"""

import os
import select
import signal
import sys
from contextlib import suppress
from itertools import count

BEAT_SECONDS = 1.0


def keep(path: str, holder: str) -> None:
    """Change the file at every beat, until the run ends or another takes the file."""
    # A scheduler sends these to every process of a job, which then still writes its checkpoint.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    for beat in count():
        with suppress(OSError), open(path, "r+b", buffering=0) as file:
            if file.readline() != f"{holder}\n".encode():
                return
            file.write(b"%d\n" % beat)
        if select.select([sys.stdin], [], [], BEAT_SECONDS)[0]:
            return remove(path, holder)


def remove(path: str, holder: str) -> None:
    """Remove the file, unless it has passed to another holder."""
    with suppress(OSError):
        with open(path, "rb") as file:
            own = file.readline() == f"{holder}\n".encode()
        if own:
            os.unlink(path)


if __name__ == "__main__":
    keep(*sys.argv[1:])
