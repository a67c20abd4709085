"""Running a module's `main` in a process of its own, which never outlives the caller.

gmsh has one global state and takes over signals, h5py may clash with the HDF5 that DOLFINx has
loaded, and both can crash on a damaged file. In a worker none of that reaches the caller. This file
is also the worker's program, so it imports nothing from fracfem.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from types import ModuleType
from typing import Any

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
# A run holds these signals back until it has a checkpoint. It cannot wait for a worker that may
# never end, but gives a quick one this long.
GRACE_SECONDS = 3.0


class Crashed(Exception):
    """The worker ended without a reply. The argument is its exit status."""


class Interrupted(Exception):
    """A signal asked the job to stop before the worker had replied."""


def ask(worker: ModuleType, request: object, scratch: Path) -> Any:
    """Return `worker.main(request)`, computed in a scratch folder by another process."""
    ours, theirs = Pipe()
    with ours, theirs, _signal_numbers() as signals:
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, worker.__name__, str(theirs.fileno()), scratch],
            cwd=scratch,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
        )
        theirs.close()
        try:
            ours.send(request)
            while ours not in wait([ours, signals]):
                if signals.recv(1)[0] in STOPPING and not ours.poll(GRACE_SECONDS):
                    raise Interrupted
            return ours.recv()
        except (EOFError, OSError):
            status = process.wait()
            raise (Interrupted() if -status in STOPPING else Crashed(status)) from None
        finally:
            process.kill()
            process.wait()


@contextmanager
def _signal_numbers() -> Iterator[socket.socket]:
    """Open a socket that receives the number of each signal, whose handler still runs as well."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    with reader, writer:
        previous = None
        with suppress(ValueError):  # only the main thread gets signals
            previous = signal.set_wakeup_fd(writer.fileno())
        try:
            yield reader
        finally:
            if previous is not None:
                signal.set_wakeup_fd(previous)


def _serve(module: str, descriptor: str, scratch: str) -> None:
    """Answer one request. The connection closes if the caller dies, even by SIGKILL."""

    def end_with_caller() -> None:
        caller.poll(None)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    caller = Connection(int(descriptor))
    request = caller.recv()
    threading.Thread(target=end_with_caller, daemon=True).start()
    # An empty package stands in for fracfem's own, which would start MPI.
    package = sys.modules["fracfem"] = ModuleType("fracfem")
    package.__path__ = [str(Path(__file__).parents[module.count(".") - 1])]
    caller.send(import_module(module).main(request))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
