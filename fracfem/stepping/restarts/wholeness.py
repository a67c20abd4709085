"""Making a step all or nothing, whatever interrupts it."""

import signal
import threading
from collections.abc import Callable
from types import FrameType, TracebackType

from mpi4py import MPI

from fracfem.errors import FracfemWarning, InputError, RunError
from fracfem.signals import BorrowedSignal

# These are raised on every rank alike, and only where the run is whole or can be made so.
AGREED = (InputError, RunError, FracfemWarning)


class Wholeness:
    """Knows whether a run stands at a whole step, and refuses to go on if it does not.

    The run counts as torn from before any change until after it, so an exception at any point in
    between, or in the handling of another, leaves it so.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._alone = comm.size == 1
        self._torn = False
        self._holding = self._interrupted = False
        self._ctrl_c = BorrowedSignal(signal.SIGINT)

    def require(self) -> None:
        """Raise unless the run stands at a whole step."""
        if self._torn:
            raise RunError(
                "This run was interrupted in the middle of a step, and its state is not whole. "
                "Resume it from a checkpoint, or set u to the initial data and start anew."
            )

    def changing(self) -> "Wholeness":
        """Guard a `with` block that changes the state for good. Ctrl-C waits until it ends."""
        return self

    def attempt(self, step: Callable[[], None], undo: Callable[[], bool]) -> None:
        """Take a step that `undo` can take back, which says whether it could."""
        self._torn = True
        try:
            step()
        except BaseException as error:
            # Other ranks may have been stopped anywhere, and could not take part.
            if self._alone or isinstance(error, AGREED):
                self._torn = not undo()
            raise
        self._torn = False

    def __enter__(self) -> None:
        self._interrupted = False
        self._holding = (
            signal.getsignal(signal.SIGINT) is signal.default_int_handler
            and threading.current_thread() is threading.main_thread()
        )
        if self._holding:
            self._ctrl_c.take(self._hold)
        self._torn = True

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self._torn = kind is not None and not issubclass(kind, AGREED)
        if self._holding:
            self._ctrl_c.give_back()
        if self._interrupted:
            signal.raise_signal(signal.SIGINT)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self._interrupted = True
