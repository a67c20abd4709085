"""One BLAS thread while fracfem computes.

NumPy and SciPy each start a thread per core on every rank. The products here are bound by memory
and gain little from them, and under MPI they fight the other ranks for the cores.
"""

import os
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

CHOSEN_BY_USER = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class SingleThread:
    """Holds the limit from its creation until the last holder is released."""

    _holders = 0
    _limit: Any = None

    def __init__(self) -> None:
        self._held = not any(map(os.environ.get, CHOSEN_BY_USER))
        if self._held and not SingleThread._holders:
            SingleThread._limit = _controller().limit(limits=1, user_api="blas")
        SingleThread._holders += self._held

    def release(self) -> None:
        SingleThread._holders -= self._held
        if self._held and not SingleThread._holders:
            SingleThread._limit.restore_original_limits()
        self._held = False
