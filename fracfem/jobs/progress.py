"""How far a run has come and how long it has left: a bar for a person, plain lines in a log.

A library would draw only the bar, which is three lines. Under `mpiexec` the ranks cannot tell a
terminal from a log, so they write lines.
"""

import math
import os
import sys
from bisect import bisect_right
from time import perf_counter
from typing import NamedTuple

from fracfem.jobs.notebook import CellBar, in_notebook

BAR_WIDTH = 24
MOST_SAMPLES = 1000
# A log gets a line for each such share of the run, within these bounds on the seconds between two.
LOG_SHARE, LOG_SOONEST, LOG_LATEST = 0.1, 1, 60


def say(text: str, end: str = "\n") -> None:
    """Print now. A closed pipe or a full log is no reason to lose a run."""
    try:
        print(text, end=end, flush=True)
    except OSError:
        # What is left in the buffer would fail again as Python exits.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def is_terminal() -> bool:
    """Tell whether a person watches the output. Open MPI gives ranks a terminal even for a log."""
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


class Bar:
    """Shows how much is done: in a notebook's cell, on a terminal, or as a line of a log."""

    def __init__(self) -> None:
        self._cell = CellBar() if in_notebook() else None
        # Whether each showing replaces the last, and so may come often.
        self.in_place = self._cell is not None or is_terminal()

    def show(self, share: float, line: str) -> None:
        drawn = f"[{'#' * int(BAR_WIDTH * share):-<{BAR_WIDTH}}] {line}"
        if self._cell is not None:
            self._cell.show(share, line, drawn)
        elif self.in_place:
            say(f"\r{drawn}\x1b[K", end="")
        else:
            say(line)

    def close(self) -> None:
        if self.in_place and self._cell is None:
            say("")


class Sample(NamedTuple):
    step: int
    t: float
    clock: float


class Progress:
    """Shows how far a run has come. `steps` is None when they are chosen as the run goes."""

    def __init__(self, end: float, steps: int | None, *, shown: bool) -> None:
        self._end, self._steps, self._shown = end, steps, shown
        self._bar = Bar()
        self._samples: list[Sample] = []
        self._started = self._printed_at = perf_counter()
        self._printed_share = 0.0

    def update(self, step: int, t: float) -> None:
        if not self._shown or step == 0:
            return
        now = Sample(step, t, perf_counter())
        if len(self._samples) > MOST_SAMPLES:
            self._samples = self._samples[::2]
        self._samples.append(now)
        # The latest half of the run predicts the rest best: the first steps pay for the set-up.
        middle = bisect_right(self._samples, step // 2, key=lambda sample: sample.step)
        earlier = self._samples[max(middle - 1, 0)]
        total = self._steps or expected_steps(earlier, now, self._end)
        share, left = step / total, "estimating the time left"
        if earlier.step < step:
            pace = (now.clock - earlier.clock) / (step - earlier.step)
            left = f"about {duration(pace * (total - step))} left"
        silence = now.clock - self._printed_at
        due = silence > LOG_SOONEST and share >= self._printed_share + LOG_SHARE
        if self._bar.in_place or due or silence > LOG_LATEST:
            self._printed_at, self._printed_share = now.clock, share
            self._print(step, t, share, left)

    def close(self, step: int, t: float) -> None:
        if self._shown:
            share = step / self._steps if self._steps else t / self._end
            self._print(step, t, share, f"took {duration(perf_counter() - self._started)}")
            self._bar.close()

    def _print(self, step: int, t: float, share: float, remark: str) -> None:
        count = f"{step}/{self._steps}" if self._steps else step
        line = f"{math.floor(100 * share):3d}%  step {count}  t = {t:.4g}  {remark}"
        self._bar.show(share, line)


def expected_steps(earlier: Sample, now: Sample, end: float) -> float:
    """Adaptive steps are close to graded ones, so their count grows as a power of the time."""
    if not earlier.t < now.t:
        return now.step * end / now.t
    power = math.log(now.step / earlier.step) / math.log(now.t / earlier.t)
    return now.step * (end / now.t) ** min(power, 1.0)


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    if seconds < 172800:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 86400:.3g} days"
