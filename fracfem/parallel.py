"""Keeping ranks in step when only some of them fail."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from fracfem.errors import InputError, RunError

_LASTING: list[MPI.Comm] = []


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the error that any rank meets in the block.

    The block itself must not communicate: a rank that has failed would not take part.
    """
    failure: Exception | None = None
    try:
        yield
    except (InputError, RunError, OSError, MemoryError) as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure or failures[0]


def completes(request: MPI.Request, seconds: float) -> bool:
    """Wait for a request that other ranks may never join, and tell whether they did in time."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator of the same ranks that outlives any mesh. Collective.

    PETSc frees the objects of an abandoned run only when their communicator is used again.
    """
    for known in _LASTING:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


def largest(comm: MPI.Comm, value: float) -> float:
    """Return the maximum over ranks. MPI's own may drop a NaN."""
    return float(np.max(comm.allgather(value)))


def max_norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the largest absolute value on any rank. Collective."""
    return largest(comm, np.abs(values).max(initial=0.0))


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give every rank its (small) result or its error."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)
