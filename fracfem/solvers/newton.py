"""One step's solve: Newton's method with a Jacobian that is kept for as long as it pays.

After a correction of size s, an iteration that contracts by ρ leaves an error of s·ρ/(1 − ρ). So
one iteration is enough where ρ is known, from how far the Jacobian has drifted and from the last
measurement. Behind it stands the full method, with a line search.
"""

import math
from dataclasses import dataclass

import numpy as np

from fracfem.solvers.anderson import Anderson
from fracfem.solvers.linear import LinearFailure, LinearSolver
from fracfem.solvers.numbering import Numbering
from fracfem.solvers.sizes import Sizes
from fracfem.solvers.system import System
from fracfem.solvers.timing import Timers

# The least contraction that is assumed of a Jacobian that may have changed unseen.
ASSUMED_RATE = 0.02
# A contraction that has not been measured for so many steps is measured again.
TRUSTED_STEPS = 20
# Relative corrections below the first are rounding. Below the second they are, if they stall.
ROUNDING, STALLED = 1e-14, 1e-8


class NewtonFailure(ArithmeticError):
    """The equations of a step have no solution that could be found."""


@dataclass
class Progress:
    """The corrections made with one Jacobian, which is `fresh` if it was made during this step."""

    fresh: bool
    count: int = 0
    size: float = math.inf
    ratio: float = 0.0
    slowest: float = 0.0
    setbacks: int = 0

    def note(self, size: float) -> None:
        self.count, self.size, self.ratio = self.count + 1, size, size / self.size
        self.slowest = max(self.slowest, min(self.ratio, 0.9))
        self.setbacks += self.ratio > 0.9


class Newton:
    def __init__(
        self, system: System, solver: LinearSolver, numbering: Numbering, timers: Timers
    ) -> None:
        self._system, self._solver, self._numbering, self._timers = (
            system,
            solver,
            numbering,
            timers,
        )
        self._correction = np.zeros(numbering.length)
        self._gauges: list[float] | None = None
        self._last_gauges: list[float] = []
        self._revision, self._waste, self._unmeasured = 0, 0.0, 0
        self._excess, self.first_correction = 0.0, 1.0
        self.iterations, self.sizes = 0, Sizes(system.state.function.function_space)
        self._approximate = any(field.approximate for field in system.derivatives)
        self._mixer = Anderson(numbering.comm, numbering.owned, 20 if self._approximate else 4)
        self._peak = 0.0
        # Whether the last step took one exact solve, which needs no guess.
        self.exact = False

    def forget(self) -> None:
        """The problem has changed in some way, so the contraction must be measured again."""
        self._unmeasured = TRUSTED_STEPS
        self._approximate = any(field.approximate for field in self._system.derivatives)

    def solve(
        self, increment: np.ndarray, previous: np.ndarray, safe: np.ndarray, tolerance: float
    ) -> None:
        """From the guess in `increment`, unless `exact`. Constraints fix its dofs `safe`."""
        self._previous, held = previous, increment[safe]
        if self.exact:
            current = self._is_current()
            self._start_exactly(increment, from_rest=current and self._system.can_start_from_rest)
            increment[safe] = held
            if current:
                return self._solve_exactly(increment, safe)
        try:
            if self._iterate(increment, tolerance):
                self._peak = max(self._peak, self.sizes.magnitude)
                return
        except LinearFailure as failure:
            if self._system.linear:
                raise NewtonFailure(str(failure)) from None
        increment[:] = 0.0
        increment[safe] = held
        try:
            self._search(increment, tolerance)
        except LinearFailure as failure:
            raise NewtonFailure(str(failure)) from None

    def _is_current(self) -> bool:
        return self._revision == self._system.revision and self._system.gauges() == self._gauges

    def _start_exactly(self, increment: np.ndarray, *, from_rest: bool) -> None:
        """An exact solve needs no guess. From u = 0 it also needs no product with the stiffness."""
        if from_rest:
            np.multiply(self._previous, -1 / self._system.state.slope, out=increment)
        else:
            increment[:] = 0.0

    def _solve_exactly(self, increment: np.ndarray, safe: np.ndarray) -> None:
        """The usual step of a linear problem on equal steps, kept free of all bookkeeping."""
        with self._timers.assembly:
            system = self._system
            residual = system.residual(increment, safe if system.can_start_from_rest else None)
        with self._timers.solves:
            try:
                self._solver.solve(residual, self._correction, 0.0)
            except LinearFailure as failure:
                raise NewtonFailure(str(failure)) from None
            increment -= self._correction
            total, comm = float(increment.sum()), self._numbering.comm
            total = comm.allreduce(total) if comm.size > 1 else total
        self.iterations += 1
        if not abs(total) < 1e300:
            raise NewtonFailure("the solution is not finite")

    def _iterate(self, increment: np.ndarray, tolerance: float) -> bool:
        """False if it does not converge."""
        system, solver = self._system, self._solver
        certain = system.steady and not self._approximate
        relaxation, drift = self._drift()
        renew, progress = self._is_due(drift), Progress(fresh=False)
        for iteration in range(400 if self._approximate else 30):
            with self._timers.assembly:
                residual = system.residual(increment)
            if renew:
                self._renew()
                relaxation, drift, progress = 1.0, 0.0, Progress(fresh=True)
            rate = drift + (0.0 if certain else max(self._excess, ASSUMED_RATE))
            aim = max(tolerance / (2 * self.first_correction), rate / 2)
            size = self._correct(increment, residual, relaxation, aim)
            self.exact = solver.direct and rate < 1e-13
            if self.exact or not ROUNDING < size < math.inf:
                return math.isfinite(size)
            self.first_correction = size if iteration == 0 else self.first_correction
            progress.note(size)
            if progress.count == 1:
                known = solver.error is not None and (certain or self._unmeasured < TRUSTED_STEPS)
                rate = rate + (solver.error or 0.0) if known else 1.0
                self._unmeasured += 1
            else:
                rate = max(progress.slowest, drift + (solver.error or 0.0))
                self._excess, self._unmeasured = progress.slowest - drift, 0
                self._waste += 1
            if size * rate <= tolerance * (1 - rate):
                return True
            if self._has_stalled(progress):
                self.sizes.note_rounding(tolerance)
                return True
            diverges = progress.fresh and progress.ratio > 1 and self.sizes.overall > STALLED
            if diverges and not system.linear and not self._approximate:
                return False
            renew = self._is_too_slow(progress, tolerance)
            if not renew:
                self._accelerate(increment, first=progress.count == 1)
        return False

    def _has_stalled(self, progress: Progress) -> bool:
        if not progress.fresh or (self._approximate and progress.count < 20):
            return False
        if progress.size < STALLED:
            return progress.ratio > 0.5
        return self.sizes.overall < STALLED and progress.setbacks > 1

    def _is_too_slow(self, progress: Progress, tolerance: float) -> bool:
        """Whether a new Jacobian would help, and costs less than the iterations still to come."""
        if self._approximate or self._system.linear:
            return not progress.fresh and progress.ratio > (0.8 if self._approximate else 0.4)
        if progress.count == 1 or (progress.fresh and progress.ratio > 0.9):
            return False
        to_come = math.log(tolerance / progress.size) / math.log(progress.slowest)
        return progress.ratio > 0.4 or to_come > min(self._solver.update_cost + 2, 10)

    def _accelerate(self, increment: np.ndarray, *, first: bool) -> None:
        with self._timers.solves:
            if first:
                self._mixer.clear()
            self._mixer.note(increment, self._correction)
            self._mixer.improve(increment)

    def _search(self, increment: np.ndarray, tolerance: float) -> None:
        """A step is shortened until the correction that would follow it is the smaller."""
        self.exact, length = False, 1.0
        for _ in range(200):
            with self._timers.assembly:
                residual = self._system.residual(increment)
            self._renew()
            start = increment.copy()
            size = self._correct(increment, residual, 1.0, 1e-4)
            direction, norm = self._correction.copy(), self._norm()
            change, scale = self.sizes.change, self.sizes.magnitude
            if not math.isfinite(size):
                raise NewtonFailure("the residual is not finite")
            if size <= max(tolerance, ROUNDING):
                return
            length = min(1.0, 4 * length)
            while True:
                increment[:] = start + length * direction
                with self._timers.assembly:
                    residual = self._system.residual(increment)
                try:
                    self._correct(increment.copy(), residual, 1.0, 1e-4)
                    if self._norm() <= (1 - length / 4) * norm:
                        break
                except LinearFailure:
                    pass
                # Where u dies out with an infinite slope, only its earlier size gives a measure.
                if change < STALLED * max(self._peak, scale):
                    return
                length /= 2
                if length < 1e-9:
                    raise NewtonFailure(
                        "Newton's method found no solution, even with a line search"
                    )
        raise NewtonFailure("Newton's method did not converge in 200 iterations")

    def _correct(
        self, increment: np.ndarray, residual: np.ndarray, relaxation: float, aim: float
    ) -> float:
        """Apply one correction, and return its size relative to u."""
        self.iterations += 1
        with self._timers.solves:
            self._solver.solve(residual, self._correction, aim)
            self._correction *= -relaxation
            increment += self._correction
            return self.sizes.measure(self._correction, self._previous + increment)

    def _norm(self) -> float:
        owned = self._correction[: self._numbering.owned]
        return math.sqrt(self._numbering.comm.allreduce(float(owned @ owned)))

    def _drift(self) -> tuple[float, float]:
        """The best relaxation for the old Jacobian, and the contraction that it then gives."""
        gauges = self._system.gauges()
        self._settled, self._last_gauges = gauges == self._last_gauges, gauges
        if self._gauges is None:
            return 1.0, 1.0
        pairs = zip(gauges, self._gauges, strict=True)
        ratios = [new / old if old else -1.0 if new else 1.0 for new, old in pairs]
        low, high = min(ratios, default=1.0), max(ratios, default=1.0)
        return (2 / (low + high), (high - low) / (high + low)) if low > 0 else (1.0, 1.0)

    def _is_due(self, drift: float) -> bool:
        """Renew the Jacobian once the extra iterations have cost as much as that does."""
        if self._revision != self._system.revision or drift > 0.25:
            return True
        if self._system.steady and drift < 1e-13:
            return False
        return self._waste >= self._solver.update_cost or (self._system.steady and self._settled)

    def _renew(self) -> None:
        with self._timers.assembly:
            self._system.jacobian(self._solver.entries)
        with self._timers.solves:
            self._solver.update()
        self._gauges, self._revision, self._waste = self._system.gauges(), self._system.revision, 0
        if not self._approximate:
            self._excess, self._unmeasured = 0.0, 0
        elif not self._excess:
            self.forget()
