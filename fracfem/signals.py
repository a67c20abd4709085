"""Borrowing a signal, and giving it back as it was found.

Python does not know the handlers that C libraries such as PETSc and MPI have set, and so cannot
put them back. The C library's `sigaction` can.
"""

import ctypes
import signal
from collections.abc import Callable
from types import FrameType

_sigaction = ctypes.CDLL(None).sigaction
# Room for a `struct sigaction` of any system. It is only handed back, and never read.
_Action = ctypes.c_uint64 * 64


class BorrowedSignal:
    """Lends one signal to a Python handler. Only the main thread may use it."""

    def __init__(self, number: int) -> None:
        self._number, self._action = int(number), _Action()
        self._previous: Callable[[int, FrameType | None], object] | int | None = None

    def take(self, handler: Callable[[int, FrameType | None], object]) -> None:
        _sigaction(self._number, None, self._action)
        self._previous = signal.signal(self._number, handler)

    def give_back(self) -> None:
        signal.signal(self._number, signal.SIG_DFL if self._previous is None else self._previous)
        _sigaction(self._number, self._action, None)
