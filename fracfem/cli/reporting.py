"""Ending a command that has failed: one message, no traceback, and no rank left waiting."""

import importlib.util
import os
import sys
import time
import traceback
from typing import TYPE_CHECKING

from fracfem.errors import InputError, RunError

if TYPE_CHECKING:
    from mpi4py import MPI

type World = MPI.Comm | None  # None if MPI is missing

PATIENCE = 5.0  # seconds that a rank which has failed waits for the others to fail too
INTERRUPTED = 130


def world() -> World:
    """Return all ranks, on a communicator that no unfinished solve is using."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_WORLD.Dup()


def require_dolfinx() -> None:
    if not all(importlib.util.find_spec(name) for name in ("mpi4py", "petsc4py", "dolfinx")):
        raise InputError(
            f"DOLFINx with petsc4py is not installed for {sys.executable}. Get the official build: "
            "conda install -c conda-forge fenics-dolfinx=0.11 petsc4py. Or, on Linux x86-64, take "
            "a third party's wheel with fracfem's extra: pip install '.[binary]'."
        )


def report(error: BaseException, comm: World, *, interrupted: bool = False) -> int:
    """Print the error once, and give the exit status. Abort if other ranks did not meet it."""
    status, message = _describe(error, interrupted)
    lone = comm if comm is not None and not _all_arrive(comm) else None
    if lone or comm is None or comm.rank == 0:
        if os.environ.get("FRACFEM_TRACEBACK"):
            traceback.print_exception(error)
        where = f" on rank {lone.rank}" if lone else ""
        print(f"error{where}: {message}", file=sys.stderr, flush=True)
    if lone:
        time.sleep(0.2)  # mpiexec drops the output that it has not yet passed on
        lone.Abort(status)
    return status


def _describe(error: BaseException, interrupted: bool) -> tuple[int, str]:
    if isinstance(error, RunError):
        return 1, str(error)
    # Ctrl-C also reaches gmsh and the C compiler, whose failure is then no fault of the input.
    if interrupted or isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "Interrupted."
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, MemoryError):
        return 1, "Memory ran out. Use a coarser mesh, or more nodes."
    if isinstance(error, OSError | ImportError):
        return 1, str(error)
    return 1, (
        f"{type(error).__name__}: {error}\n"
        "fracfem did not expect this. Set FRACFEM_TRACEBACK=1 to see where it arose."
    )


def _all_arrive(comm: "MPI.Comm") -> bool:
    from fracfem.parallel import completes  # it needs MPI, which may be missing

    # Higher ranks wait longer, so that the lowest of those that failed is the one to speak.
    return completes(comm.Ibarrier(), PATIENCE + 0.5 * comm.rank.bit_length())
