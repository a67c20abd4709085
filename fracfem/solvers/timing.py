"""Where the time goes, for `summary.json` and for PETSc's own log."""

from functools import cache
from time import perf_counter

from petsc4py import PETSc


@cache
def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(f"fracfem {name}")


class Timer:
    """Adds up the time spent in its `with` blocks, which must not nest."""

    def __init__(self, name: str) -> None:
        self.seconds = self._started = 0.0
        self._event = _event(name)

    def __enter__(self) -> None:
        self._event.begin()
        self._started = perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds += perf_counter() - self._started
        self._event.end()


class Timers:
    """The three timers of a run: for assembly, for solves and for the history."""

    def __init__(self) -> None:
        self.assembly, self.solves, self.history = map(Timer, ("assembly", "solves", "history"))

    def seconds(self) -> dict[str, float]:
        return {name: timer.seconds for name, timer in vars(self).items()}
