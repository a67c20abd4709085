"""A limit on the processor time of one run, so that a step that never ends cannot end a draw."""

import signal
import time
from contextlib import contextmanager

from mpi4py import MPI

COMM = MPI.COMM_WORLD


class TooSlow(BaseException):
    """It is no Exception, lest a solver take it for a failed attempt and try another."""


@contextmanager
def patience(seconds):
    """Yield a collective check, for between steps. A lone rank is also stopped inside a step."""
    started = time.process_time()

    def give_up(*_):
        raise TooSlow(f"it had not ended after {seconds:g} s of processor time")

    def check():
        if seconds and COMM.bcast(time.process_time() - started > seconds):
            give_up()

    handler = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds if COMM.size == 1 else 0)
    try:
        yield check
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
