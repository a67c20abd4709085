"""Ctrl-C and a scheduler's signals, held back until a run has written its checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic

from fracfem.signals import BorrowedSignal

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
ECHO_SECONDS = 0.5


@dataclass
class Interrupts:
    """Remembers the last signal that came while signals were held."""

    received: int = 0
    since: float = 0.0
    held: bool = False

    def note(self, number: int, frame: object) -> None:
        # A second Ctrl-C is from someone who does not want to wait, unless it comes at once:
        # then it is the same one, from both the terminal and a launcher that passes it on.
        if number == self.received == signal.SIGINT and monotonic() > self.since + ECHO_SECONDS:
            raise KeyboardInterrupt
        self.received, self.since = number, monotonic()


_interrupts = Interrupts()  # a process has one handler for each signal


@contextmanager
def holding_signals(*, deliver: bool = True) -> Iterator[Interrupts]:
    """Note signals in place of acting on them. The outermost block decides what follows.

    With `deliver`, a signal takes its usual effect after the block, so that Ctrl-C ends a whole
    parameter sweep, and not only the run in hand.
    """
    if _interrupts.held or threading.current_thread() is not threading.main_thread():
        yield _interrupts
        return
    borrowed = {number: BorrowedSignal(number) for number in SIGNALS}
    _interrupts.held = True
    for number, loan in borrowed.items():
        loan.take(_interrupts.note)
        signal.siginterrupt(number, False)  # C libraries do not all retry a cut-off write
    try:
        yield _interrupts
    finally:
        for loan in borrowed.values():
            loan.give_back()
        received, _interrupts.received, _interrupts.held = _interrupts.received, 0, False
    if received and deliver:
        signal.raise_signal(received)
