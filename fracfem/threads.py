"""One BLAS thread while fracfem computes, and the caller's own number at all other times.

NumPy and SciPy each start a thread per core on every rank. The products here are bound by memory
and gain little from them, and under MPI they fight the other ranks for the cores.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

CHOSEN_BY_USER = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class ThreadLimit:
    """Limits BLAS to one thread between `hold` and `release`, quickly enough for every step."""

    def __init__(self) -> None:
        self._libraries = [] if any(map(os.environ.get, CHOSEN_BY_USER)) else _libraries()
        self._lowered: dict[LibController, int] = {}

    def hold(self) -> None:
        for library in self._libraries:
            # The caller may have chosen another number since the last time.
            if (threads := library.get_num_threads()) not in (1, None):
                self._lowered[library] = threads
                library.set_num_threads(1)

    def release(self) -> None:
        for library, threads in self._lowered.items():
            library.set_num_threads(threads)
        self._lowered.clear()


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread in a block, or in the function that this decorates."""
    limit = ThreadLimit()
    try:
        limit.hold()
        yield
    finally:
        limit.release()
