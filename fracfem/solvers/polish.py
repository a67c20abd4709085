"""Finishing a step whose residual is all rounding, but whose matrix magnifies that too much.

Inside a very good conductor, each row's rounding is far above the heat that sets the conductor's
temperature, and a stored matrix rounds as a false source would. An assembled form rounds as a
false flux, which harms nothing. So there the forms are assembled, and the corrections decide.
"""

import numpy as np

from fracfem.errors import warn
from fracfem.solvers.evidence.judge import ROUNDING, Judge
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.renewal import MOST_DRIFT, Renewal

# A solve this good has lost nothing but what any arithmetic loses.
SOUND = 1e-13
# With an iterative solver, a residual so many times above its tolerance is a sign of loss.
SUSPECT = 100.0
MOST_CORRECTIONS = 30
# In the linear solver's units, a subfield below this share of another may be its rounding.
NOTHING = 1e-10
# What is left above this share of a subfield's scale draws a warning.
NOTABLE = 1e-5


class Polish:
    """Corrects a solved step until the corrections are below the tolerance. Collective."""

    def __init__(self, algebra: Algebra, judge: Judge, renewal: Renewal) -> None:
        self._algebra, self._judge, self._renewal = algebra, judge, renewal
        self._warned = False

    def is_needed(self, tolerance: float) -> bool:
        """Tell whether rounding may have put the step that was judged last beyond the tolerance."""
        algebra = self._algebra
        if self._judge.excused() <= 1 or algebra.system.approximate:
            return False
        if not algebra.solver.direct:
            return self._judge.excused(inertial=True) > SUSPECT
        if not algebra.knows_errors:
            self._renewal.install()
        drift = self._renewal.drift()[1]
        if MOST_DRIFT < drift < 1:
            # The present matrix may be so many times worse than the solver's.
            if not self._loses((1 + drift) / (1 - drift), tolerance):
                return False
            algebra.assemble()
            self._renewal.install()
        return self._loses(1.0, tolerance)

    def _loses(self, factor: float, tolerance: float) -> bool:
        """Tell whether so many times the error of a direct solve is beyond the tolerance."""
        errors, sizes = factor * self._algebra.solve_errors(), self._judge.sizes
        lost = errors * sizes.magnitudes > max(tolerance, 10 * SOUND) * sizes.scales
        return bool((lost & (errors > SOUND)).any())

    def improve(self, increment: np.ndarray, tolerance: float) -> None:
        """Correct the increment, unless that makes its equations fail."""
        algebra, system, sizes = self._algebra, self._algebra.system, self._judge.sizes
        system.assembles_products = True
        start, last = increment.copy(), np.inf
        scales = np.maximum(sizes.scales, 4 * ROUNDING * sizes.magnitudes / tolerance)
        # A subfield that is 0 but for rounding has no scale of its own.
        weights = algebra.subfields.largest(system.state.array / algebra.solver.column_factors)[0]
        scales[weights <= NOTHING * weights.max()] = np.inf
        residual = algebra.linearise(increment)
        if not (system.steady and self._renewal.is_unchanged):
            self._renewal.install()
        for _ in range(MOST_CORRECTIONS):
            correction = algebra.correction(residual, 1e-4)
            algebra.iterations += 1
            increment += correction
            residual = algebra.residual(increment)
            changes = algebra.subfields.largest(correction)[0]
            left = float(np.max(changes / scales))
            if left <= tolerance or left > 0.9 * last:
                break
            last = left
        algebra.assemble()
        if not self._judge.verdict(residual, tolerance, fresh=True).holds:
            increment[:] = start
            algebra.linearise(increment)
        if left > max(NOTABLE, tolerance) and not self._warned:
            self._warned = True
            warn(
                f"The equations are so ill-conditioned that rounding leaves an error of about "
                f"{left:.0e} of the range of u in a step. Lower the largest coefficient, or take "
                "the departure from a reference value as the unknown."
            )
