"""The steps of a large linear problem, solved mostly from the corrections of earlier steps.

A combination of those is tried first. Only what it misses takes a solve, for which a matrix of
quite another step size will do. The judge accepts the true residual, as at any other step.
"""

import math

import numpy as np

from fracfem.solvers.evidence.judge import Judge
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.linear.subspace import Subspace
from fracfem.solvers.renewal import Renewal

# Solves that cost less than this, a millisecond or two, are not worth saving.
WORTHWHILE = 2e6
# What the span misses may point the same way for many steps, and add up. So a step that takes no
# solve must meet this share of the tolerance, or the second where one solve would be exact.
UNSOLVED_SHARE, EXACT_SHARE = 0.1, 0.01
# An iterative solver should leave this share of what the judge allows. Their norms differ, so its
# aim is learnt, within these limits.
MARGIN, AIMS = 0.3, (0.02, 30.0)
# A step fails after so many corrections, or so many that gain less than half with its own matrix.
MOST_CORRECTIONS, MOST_SETBACKS = 60, 3
# After so many failed steps, the rest of the run is left to the other methods.
MOST_FAILURES = 3
# Where one solve would be exact, a step here costs about this share of one more. It pauses when it
# has lost the second number of solves, for the third number of steps, and each time twice as long.
OVERHEAD, MOST_LOST, FIRST_PAUSE = 0.6, 16, 128


class Recycling:
    """Solves steps whose Jacobian is a sum of stored matrices with known factors. Collective."""

    def __init__(self, algebra: Algebra, judge: Judge, renewal: Renewal) -> None:
        self._algebra, self._judge, self._renewal = algebra, judge, renewal
        self._system = system = algebra.system
        # The Galerkin projection of a mixed system, such as a saddle point, may be singular.
        one_field = algebra.subfields.count == algebra.numbering.block
        sparse = all(part.operator.is_sparse for part in system.products)
        self._possible = system.steady and sparse and one_field and not algebra.nullspace
        self._subspace: Subspace | None = None
        self._revision = system.revision
        self._failures, self._aim = 0, MARGIN
        self._lost, self._pause, self._next_pause = 0.0, 0, FIRST_PAUSE

    def applies(self, *, exact: bool) -> bool:
        """Tell whether to take the posed step here. `exact` says that one solve would do."""
        system, solver = self._system, self._algebra.solver
        if not self._possible or solver.solve_cost < WORTHWHILE or self._failures >= MOST_FAILURES:
            return False
        if self._revision != system.revision:
            self._revision, self._subspace = system.revision, None
            return False
        if exact and self._pause:
            self._pause -= 1
            return False
        if system.approximate or system.needs_digits or system.assembles_products:
            return False
        if self._algebra.subfields.count > 1 and not solver.symmetric:
            return False
        return all(len(set(part.field.extremes)) == 1 for part in system.products)

    def solve(self, increment: np.ndarray, tolerance: float, *, exact: bool) -> bool:
        """Improve `increment` until it is accepted. False if that does not happen."""
        algebra, subspace = self._algebra, self.begin_step()
        if subspace.size:
            first = self._first_residual(increment)
            with algebra.timers.solves:
                increment += subspace.correction(first)
        residual = algebra.residual(increment)
        # Where one solve would be exact, the span nearly always holds, so one verdict is enough.
        excess = None if exact else self._judge.verdict(residual, tolerance).excess
        may_hold = (
            subspace.size > 0 and self._renewal.has_matrix and (excess is None or excess <= 1)
        )
        share = EXACT_SHARE if exact else UNSOLVED_SHARE
        is_solved = may_hold and self._judge.verdict(residual, share * tolerance).holds
        if exact:
            self._weigh(saved=is_solved)
        if is_solved:
            algebra.iterations += 1
            return True
        if excess is None:
            excess = self._judge.verdict(residual, tolerance).excess
        if self._iterate(subspace, increment, residual, tolerance, excess):
            return True
        self._failures += 1
        self.forget()
        return False

    def forget(self) -> None:
        self._subspace = None

    def begin_step(self) -> Subspace:
        """Return the span, made ready for a new increment of the posed equations."""
        products, numbering = self._system.products, self._algebra.numbering
        if self._subspace is None:
            matrices = [part.operator.csr for part in products]
            self._subspace = Subspace(matrices, numbering.length, numbering.comm)
        self._subspace.begin_step([part.value * part.field.extremes[0] for part in products])
        return self._subspace

    def _first_residual(self, increment: np.ndarray) -> np.ndarray:
        """Return the residual by which the span makes its guess."""
        algebra, system = self._algebra, self._system
        # With steady boundary values, a step starts where the last was judged.
        goes_on = system.state.slope == 1 and not algebra.numbering.anywhere(increment)
        went_on, system.keeps_forces = system.keeps_forces, goes_on
        if not (goes_on and went_on):
            return algebra.residual(increment)
        with algebra.timers.assembly:
            return algebra.numbering.gather(system.foreseen_residual(increment))

    def _iterate(
        self,
        subspace: Subspace,
        increment: np.ndarray,
        residual: np.ndarray,
        tolerance: float,
        excess: float,
    ) -> bool:
        """Widen the span by one solve after another, until the judge accepts the increment."""
        algebra, renewal = self._algebra, self._renewal
        setbacks = 0
        for count in range(MOST_CORRECTIONS):
            if not math.isfinite(excess):
                return False
            renewal.waste += count > 0 and not renewal.is_unchanged
            gain = 1 / max(excess, 1.0)
            renewal.renew_if_cheaper(gain)
            reduction = max(self._aim * gain, renewal.drift()[1] / 10, 1e-10)
            change = algebra.correction(residual, reduction)
            algebra.iterations += 1
            exact = renewal.is_unchanged and algebra.solver.direct
            with algebra.timers.solves:
                correction = subspace.widen(change, residual, exact=exact)
            if correction is None:
                return False
            increment += correction
            residual = algebra.residual(increment)
            verdict = self._judge.verdict(residual, tolerance)
            if reduction == self._aim * gain and 0 < verdict.excess < math.inf:
                self._aim = float(np.clip(self._aim * math.sqrt(MARGIN / verdict.excess), *AIMS))
            if verdict.holds:
                return True
            setbacks += renewal.is_unchanged and verdict.excess > excess / 2
            if setbacks > MOST_SETBACKS:
                return False
            excess = verdict.excess
        return False

    def _weigh(self, *, saved: bool) -> None:
        """Count a step that one solve would have taken, and pause if too few solves are saved."""
        self._lost = max(self._lost + OVERHEAD - saved, -MOST_LOST)
        if self._lost > MOST_LOST:
            self._lost, self._pause = 0.0, self._next_pause
            self._next_pause *= 2
