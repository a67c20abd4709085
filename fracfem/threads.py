"""One BLAS thread while fracfem computes.

NumPy and SciPy each start a thread per core on every rank. The products here are bound by memory
and gain little from them, and under MPI they fight the other ranks for the cores.
"""

import os
from collections.abc import Callable
from functools import cache

from threadpoolctl import ThreadpoolController

CHOSEN_BY_USER = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class SingleThread:
    """Limits BLAS to one thread, from its creation until the last such object is released."""

    _holders = 0
    _restore: Callable[[], None]

    def __init__(self) -> None:
        self._held = not any(map(os.environ.get, CHOSEN_BY_USER))
        if not self._held:
            return
        if not SingleThread._holders:
            limit = _controller().limit(limits=1, user_api="blas")
            SingleThread._restore = limit.restore_original_limits
        SingleThread._holders += 1

    def release(self) -> None:
        if self._held:
            SingleThread._holders -= 1
            if not SingleThread._holders:
                SingleThread._restore()
        self._held = False
