"""The step of a linear problem whose matrix has not changed: one solve, and nothing to check.

Each factorisation is checked once, on a random right-hand side, before it is used so.
"""

import numpy as np

from fracfem.solvers.evidence.sizes import Sizes
from fracfem.solvers.failures import StepFailure
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.renewal import Renewal

# A solve must be so much better than the tolerance, though never better than the second figure.
MARGIN, BEST = 0.1, 1e-12
# An increment whose sum is larger is about to overflow, and counts as not finite.
HUGE = 1e300


class Exact:
    """Takes a linear step by one direct solve, where that is known to be enough. Collective."""

    def __init__(self, algebra: Algebra, renewal: Renewal, sizes: Sizes) -> None:
        self._algebra, self._renewal, self._system = algebra, renewal, algebra.system
        # A solve of a system can be good as a whole, and poor in a subfield that is small.
        self._possible = algebra.subfields.count == 1 and not algebra.nullspace
        self._sizes = sizes

    def applies(self, tolerance: float) -> bool:
        """Tell whether one solve with the matrix at hand will meet this tolerance."""
        algebra, renewal = self._algebra, self._renewal
        if not (self._possible and renewal.is_settled and renewal.is_unchanged):
            return False
        if not algebra.solver.direct or self._system.approximate or self._system.assembles_products:
            return False
        if not self._sizes.scales.all() or not algebra.knows_errors:
            return False
        # The error is a share of the whole of u, which at 300 K ± 0.01 K is far above its scale.
        error = algebra.solve_errors()[0] * self._sizes.magnitudes[0]
        return bool(error <= max(MARGIN * tolerance, BEST) * self._sizes.scales[0])

    def solve(self, increment: np.ndarray, held: np.ndarray) -> None:
        """Solve for `increment`, which on entry is right at the dofs `held`, and 0 elsewhere."""
        algebra, state = self._algebra, self._system.state
        with algebra.timers.assembly:
            if self._system.can_start_from_rest and not algebra.numbering.periodic:
                given = increment[held]
                np.multiply(state.offset, -1 / state.slope, out=increment)
                increment[held] = given
                residual = self._system.residual_at_rest(increment, held)
            else:
                residual = self._system.residual(increment)
        with algebra.timers.solves:
            algebra.solver.solve(algebra.numbering.gather(residual), residual, 0.0)
            increment -= residual
        algebra.iterations += 1
        if not abs(algebra.numbering.sum(increment.sum())) < HUGE:
            raise StepFailure("the solution is not finite")
