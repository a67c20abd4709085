"""The scheme and the time grid of a case."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fracfem.cases.building.time_derivative import Memory
from fracfem.cases.case import Case, Time
from fracfem.cases.reading.time_tables import SCHEMES
from fracfem.ram import require_memory
from fracfem.schemes.defaults import default_grading
from fracfem.schemes.grids import Adaptive, Automatic, Graded, Uniform
from fracfem.schemes.polynomial.rule import Polynomials
from fracfem.schemes.rules import Scheme

MAX_CHECKED_TIMES = 4096
ASSUMED_STEPS = 256  # where the steps are yet to be chosen
MOST_ADVISED_STEPS = 10**9
BYTES_PER_STEP = 32.0
# Automatic steps end on so many times asked for. Any more are found inside the steps.
MOST_LANDINGS = 100

type CaseGrid = Uniform | Graded | Adaptive | Automatic


@dataclass(frozen=True)
class Sampled(Automatic):
    """Automatic steps for a case, which has `bounds` and can interpolate between its steps."""

    bounds: tuple[float, float] | None = None

    @property
    def landings(self) -> Sequence[float]:
        return self.times if len(self.times) <= MOST_LANDINGS else ()

    @property
    def limits(self) -> tuple[float, float] | None:
        return self.bounds


def scheme_of(time: Time) -> Scheme:
    """Make the scheme that a case names. The reader has refused the keys that it does not take."""
    if time.scheme is None:
        return Polynomials()
    kind, *arguments = SCHEMES[time.scheme]
    keys = {key: getattr(time, key) for key in ("theta", "corrections", "start_substeps")}
    return kind(*arguments, **{key: value for key, value in keys.items() if value is not None})


def require_steps(comm: MPI.Comm, steps: float, what: str, cure: str) -> None:
    """Refuse a time grid that does not fit in memory, where each rank holds all of it."""
    require_memory(comm, BYTES_PER_STEP * steps * comm.size, what, cure)


@dataclass(frozen=True)
class Stepping:
    """Chooses the time grid of a case, and knows what accuracy to expect of it."""

    case: Case
    scheme: Scheme
    memory: Memory
    capacity: float = 1.0  # the least factor of the derivative

    def lead(self, size: float) -> float:
        """Return the least weight of the newest value in Dᵅ(c u), on a step of this size."""
        return self.capacity * self.memory.lead(size)

    def grid(self) -> CaseGrid:
        """Make the time grid. Each kind that a case may ask for has its line here."""
        time = self.case.time
        if time.accuracy is not None:
            output = self.case.output
            times = [*output.frame_times(time.end), *output.sample_times(time.end)]
            times += [t for t in self.case.fit.times if t <= time.end] if self.case.fit else []
            return Sampled(time.end, time.accuracy, times, self.case.equation.bounds)
        if time.tolerance is not None:
            return Adaptive(time.end, time.tolerance)
        steps, exponent = self._steps, self._grading(self._steps)
        return Uniform(time.end, steps) if exponent == 1 else Graded(time.end, steps, exponent)

    def checked_times(self) -> np.ndarray:
        """Return the times at which data are tried: those of the grid, or a fair share of them."""
        time = self.case.time
        steps = min(self._steps, MAX_CHECKED_TIMES)
        times = time.end * (np.arange(steps + 1) / steps) ** self._grading(self._steps)
        # These schemes read the data at t = 0. The others let them be singular there.
        at_start = time.scheme in ("crank-nicolson", "trapezoidal") or (
            time.corrections == "auto" and time.scheme != "bdf1"
        )
        return times if at_start else times[times > 0]

    def longest(self, steps: int) -> float:
        """Return the size of the last of so many steps, which is the longest."""
        shrink = self._grading(steps) * math.log1p(-1 / steps) if steps > 1 else -math.inf
        return -self.case.time.end * math.expm1(shrink)

    def cure(self, rate: float) -> str:
        """Say how to meet the step condition for this λ."""
        counts = range(1, MOST_ADVISED_STEPS)
        enough = bisect_left(counts, True, key=lambda n: self.lead(self.longest(n)) > rate)
        if enough == len(counts):
            return "No feasible number of steps meets it: give `bounds`, or check the source."
        if self.case.time.steps is None:
            return f"Lower time.tolerance until the steps are below {self.longest(enough + 1):.3g}."
        return f"Use at least {enough + 1:,} steps."

    def expected_order(self) -> float:
        """Return the order at the end time, for data that are smooth but for the start."""
        time, memory = self.case.time, self.memory
        grading = self._grading(self._steps)
        if time.accuracy is not None:
            return self.scheme.order(memory.highest)
        if self.case.equation.kind == "fokker-planck":
            return min(2.0, grading * (1 + memory.lowest))
        order = self.scheme.order(memory.highest)
        if memory.lowest < 1 and time.corrections is None and time.steps is not None:
            order = min(order, grading)
        elif memory.lowest < 1 and time.corrections == "none" and time.scheme != "trapezoidal":
            order = min(order, 1)
        return float(min(order, {"lagged": 1, "extrapolated": 2}.get(time.nonlinearity, order)))

    @property
    def _steps(self) -> int:
        return self.case.time.steps or ASSUMED_STEPS

    def _grading(self, steps: int) -> float:
        time, equation = self.case.time, self.case.equation
        if time.grading is not None or self.scheme.uniform_only:
            return time.grading or 1.0
        return default_grading(
            self.scheme,
            [self.memory.first or self.memory.lowest, self.memory.highest],
            steps,
            end=time.end,
            unit=1.0 if self.case.legacy else None,
            averaged=equation.kind == "fokker-planck",
            distributed=equation.alpha_distribution is not None,
        )
