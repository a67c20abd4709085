"""One step's solve: Newton's method with a Jacobian that is kept for as long as it pays.

After a correction of size s, an iteration that contracts by ρ leaves an error of s·ρ/(1 − ρ). So one
iteration is enough where ρ is known, from how far the Jacobian has drifted and from the last
measurement. Behind it stands the full method, with a line search.
"""

import math

import numpy as np

from fracfem.solvers.anderson import Anderson
from fracfem.solvers.linear import LinearFailure, LinearSolver
from fracfem.solvers.numbering import Numbering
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
        self._excess, self._expected = 0.0, 1.0
        self.iterations, self.magnitude = 0, 0.0
        # Whether the last step took one exact solve, which needs no guess.
        self.exact = False

    def forget(self) -> None:
        """The problem has changed in some way, so the contraction must be measured again."""
        self._unmeasured = TRUSTED_STEPS

    def solve(
        self, increment: np.ndarray, previous: np.ndarray, safe: np.ndarray | None, tolerance: float
    ) -> None:
        """From the guess in `increment`. `safe` marks the dofs that constraints fix in it."""
        self._previous, held = previous, increment[safe]
        try:
            if self._iterate(increment, tolerance):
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

    def _iterate(self, increment: np.ndarray, tolerance: float) -> bool:
        system, solver = self._system, self._solver
        approximate = any(field.approximate for field in system.derivatives)
        certain = system.steady and not approximate
        relaxation, drift = self._drift()
        renew, fresh = self._is_due(drift), False
        last, slowest, mixer = math.inf, 0.0, None
        for iteration in range(400 if approximate else 30):
            with self._timers.assembly:
                residual = system.residual(increment)
            if renew:
                self._renew(keep_rate=approximate)
                relaxation, drift, renew, fresh = 1.0, 0.0, False, True
                last, slowest, mixer = math.inf, 0.0, None
            rate = drift + (0.0 if certain else max(self._excess, ASSUMED_RATE))
            aim = max(tolerance / (2 * self._expected), rate / 2)
            size = self._correct(increment, residual, relaxation, aim)
            self.exact = solver.direct and rate < 1e-13
            if not math.isfinite(size):
                return False
            if self.exact or size <= ROUNDING:
                return True
            known = solver.error is not None and (certain or self._unmeasured < TRUSTED_STEPS)
            if last == math.inf:
                self._expected = size if iteration == 0 else self._expected
                rate, self._unmeasured = rate + (solver.error or 0.0), self._unmeasured + 1
            else:
                measured, known, self._unmeasured = size / last, True, 0
                slowest, self._waste = max(slowest, min(measured, 0.9)), self._waste + 1
                rate = max(slowest, drift + (solver.error or 0.0))
                self._excess = slowest - drift
                if (
                    measured > 0.5
                    and fresh
                    and size < STALLED
                    and not (approximate and iteration < 20)
                ):
                    return True
                if measured > 1 and fresh and not system.linear and not approximate:
                    return False
                renew = measured > 0.4 and not (fresh and (system.linear or approximate))
                renew &= not approximate or measured > 0.8
            if known and rate < 0.95 and size * rate <= tolerance * (1 - rate):
                return True
            if last < math.inf and rate > 0 and not system.linear and not approximate:
                # Where the iterations still to come cost more than a new Jacobian, take that.
                renew |= (
                    math.log(tolerance / size) / math.log(min(rate, 0.9)) > solver.update_cost + 2
                )
            with self._timers.solves:
                mixer = mixer or Anderson(
                    self._numbering.comm, self._numbering.owned, 20 if approximate else 4
                )
                mixer.note(increment, self._correction)
                if not renew:
                    mixer.improve(increment)
            last = size
        return False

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
                if size < STALLED:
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
            correction, comm = self._correction, self._numbering.comm
            self._solver.solve(residual, correction, aim)
            correction *= -relaxation
            increment += correction
            np.add(self._previous, increment, out=residual)
            sizes = np.array(
                [
                    np.abs(correction).max(initial=0.0),
                    np.abs(residual, out=residual).max(initial=0.0),
                ]
            )
            if comm.size > 1:  # gathered, since MPI's maximum may lose a NaN
                every = np.empty((comm.size, 2))
                comm.Allgather(sizes, every)
                sizes = every.max(axis=0)
        size, self.magnitude = sizes.tolist()
        if not self.magnitude < 1e300:
            return math.inf
        return size / max(self.magnitude, size, 1e-290)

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

    def _renew(self, *, keep_rate: bool = False) -> None:
        with self._timers.assembly:
            self._system.jacobian(self._solver.entries)
        with self._timers.solves:
            self._solver.update()
        self._gauges, self._revision, self._waste = self._system.gauges(), self._system.revision, 0
        if not keep_rate:
            self._excess, self._unmeasured = 0.0, 0
        elif not self._excess:
            self.forget()
