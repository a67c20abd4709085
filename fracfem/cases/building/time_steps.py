"""The scheme and the time grid of a case."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem import schemes
from fracfem.cases.building.time_derivative import Memory
from fracfem.cases.case import Case, Time
from fracfem.schemes.defaults import default_grading
from fracfem.schemes.grids import Adaptive, Graded, Uniform

MAX_CHECKED_TIMES = 4096


def scheme_of(time: Time) -> Any:
    if time.corrections is None:
        return {"l1": schemes.L1, "l2": schemes.L2, "alikhanov": schemes.Alikhanov}[time.scheme]()
    options: dict[str, Any] = {
        "corrections": time.corrections,
        "start_substeps": time.start_substeps,
    }
    if time.scheme.startswith("bdf"):
        return schemes.BDF(int(time.scheme[3:]), **options)
    if time.theta is not None:
        return schemes.BNTheta(time.theta, **options)
    others: dict[str, Any] = {
        "gngf2": schemes.GNGF2,
        "crank-nicolson": schemes.CrankNicolson,
        "trapezoidal": schemes.Trapezoidal,
    }
    return others[time.scheme](**options)


@dataclass(frozen=True)
class Stepping:
    case: Case
    scheme: Any
    memory: Memory

    def grid(self) -> Any:
        time = self.case.time
        if time.tolerance is not None:
            return Adaptive(time.end, time.tolerance)
        return self.grid_with(self._steps)

    def grid_with(self, steps: int) -> Any:
        end, exponent = self.case.time.end, self._grading(steps)
        return Uniform(end, steps) if exponent == 1 else Graded(end, steps, exponent)

    def checked_times(self) -> np.ndarray:
        """The times at which data are tried: those of the grid, or a fair share of them."""
        time = self.case.time
        steps = min(self._steps, MAX_CHECKED_TIMES)
        times = time.end * (np.arange(steps + 1) / steps) ** self._grading(self._steps)
        # These schemes read the data at t = 0. The others let them be singular there.
        at_start = time.scheme in ("crank-nicolson", "trapezoidal") or (
            time.corrections == "auto" and time.scheme != "bdf1"
        )
        return times if at_start else times[times > 0]

    def longest(self, steps: int) -> float:
        """The last step, which is the longest."""
        shrink = self._grading(steps) * math.log1p(-1 / steps) if steps > 1 else -math.inf
        return -self.case.time.end * math.expm1(shrink)

    def cure(self, rate: float) -> str:
        """How to meet the step condition for this λ."""
        counts = range(1, 10**9)
        enough = bisect_left(counts, True, key=lambda n: self.memory.lead(self.longest(n)) > rate)
        if enough == len(counts):
            return "No feasible number of steps meets it: give `bounds`, or check the source."
        if self.case.time.steps is None:
            return f"Lower time.tolerance until the steps are below {self.longest(enough + 1):.3g}."
        return f"Use at least {enough + 1:,} steps."

    def expected_order(self) -> float:
        """At the end time, for data that are smooth but for the start's own singularity."""
        time, memory = self.case.time, self.memory
        grading = self._grading(self._steps)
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
        """Where the steps are yet to be chosen, a count that stands in for them."""
        return self.case.time.steps or 256

    def _grading(self, steps: int) -> float:
        time, equation = self.case.time, self.case.equation
        if time.grading is not None or self.scheme.uniform_only:
            return time.grading or 1.0
        return default_grading(
            self.scheme,
            [self.memory.lowest, self.memory.highest],
            steps,
            end=time.end,
            unit=None if self.case.unit_free else 1.0,
            averaged=equation.kind == "fokker-planck",
            distributed=equation.alpha_distribution is not None,
        )
