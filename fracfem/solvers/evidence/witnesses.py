"""Evidence for a step whose residual cannot be made small, though its error can.

At a kink of infinite slope, as √u has at 0, an error far below the tolerance leaves a large
residual. And a formula that cancels inside, such as ln det(I + ∇u), has rounding of its own.
"""

import numpy as np

from fracfem.errors import warn
from fracfem.solvers.evidence.judge import Verdict
from fracfem.solvers.linear.algebra import Algebra

# To tell rounding from curvature, a correction is stretched so many times, and shrunk to this share
# of u, at which any formula that does not cancel is still smooth.
STRETCH, FINE = 100.0, 1e-13
# Rounding that moves u by the first share of its size draws a warning. More than the others
# is not accepted.
NOTABLE_NOISE, MOST_NOISE, CORNERED_NOISE = 1e-5, 1e-3, 1e-7


class Witnesses:
    """Tests whether a step's error is small where its residual is not. Collective.

    Each test needs the Jacobian at the increment, and leaves the system elsewhere.
    """

    def __init__(self, algebra: Algebra, *, has_corners: bool) -> None:
        self._algebra = algebra
        self._warned = False
        # Many corners together can look like rounding, so then far less of it is believed.
        self.most_noise = CORNERED_NOISE if has_corners else MOST_NOISE

    def brackets(
        self, increment: np.ndarray, residual: np.ndarray, verdict: Verdict, widths: np.ndarray
    ) -> bool:
        """Tell whether each failing row changes sign when its subfield moves by ± its width.

        For one monotone equation the true solution then lies between the two.
        """
        algebra, subfields = self._algebra, self._algebra.subfields
        failing = verdict.ratios > 1
        kinks = np.zeros_like(residual)
        state = algebra.system.state
        values = state.array.copy()
        for label in np.flatnonzero(verdict.worst > 1):
            own = subfields.labels == label
            shift = own * widths[label] / state.slope
            above, below = (self._shifted(increment, values, sign * shift) for sign in (1, -1))
            holds = np.minimum(above, below) <= verdict.allowed
            holds &= np.maximum(above, below) >= -verdict.allowed
            if algebra.numbering.anywhere(own & failing & ~holds):
                return False
            secant, tangent = (above - below) / 2, algebra.times(shift)
            steeper = own & (np.abs(secant) > np.abs(tangent))
            kinks[steeper] = (secant - tangent)[steeper] / shift[steeper]
        if subfields.count == 1:
            return True
        # A fast exchange brackets any error that two subfields share, but the correction shows it.
        algebra.install(kinks)
        errors = subfields.largest(algebra.correction(residual * failing))[0]
        return bool((errors <= 2 * widths)[verdict.worst > 1].all())

    def is_rounding(
        self, increment: np.ndarray, residual: np.ndarray, verdict: Verdict, sizes: np.ndarray
    ) -> bool:
        """Tell whether the equations are linear far beyond a correction, yet rough within it.

        Only rounding is both. A jump in a term can lie on only one side of the increment.
        """
        algebra, subfields = self._algebra, self._algebra.subfields
        failing = verdict.worst > 1
        algebra.install()
        correction = algebra.correction(residual, 1e-8)
        weights = 1 / np.where(verdict.allowed > 0, verdict.allowed, np.inf)
        changes = subfields.largest(correction)[0]
        fine = min(1 / STRETCH, FINE / np.max(changes / np.where(sizes > 0, sizes, np.inf)))

        def mismatch(near: float, far: float) -> np.ndarray:
            """Return how far from linear the residual is between two shares of the correction."""
            ends = [algebra.residual(increment + share * correction) for share in (near, far)]
            return np.abs((ends[1] - ends[0]) / (far - near) + residual) * weights

        both_sides = np.minimum(mismatch(fine, 2 * fine), mismatch(-fine, -2 * fine))
        bent, rough, linear = subfields.largest(
            mismatch(0, STRETCH), both_sides, residual * weights
        )
        if not ((bent <= linear / 10) & (rough >= linear / 10))[failing].all():
            return False
        # A subfield that is 0 but for rounding has no size of its own. The others vouch for it.
        real = failing & (changes < sizes / 10)
        if not real.any() and not (sizes[~failing] > 0).any():
            return False
        noise = float(np.max(changes[real] / sizes[real], initial=0.0))
        if NOTABLE_NOISE < noise <= self.most_noise and not self._warned:
            self._warned = True
            warn(
                f"Rounding inside the equations limits the accuracy of a step to {noise:.0e} of "
                "u. Look for a difference of nearly equal numbers in the form."
            )
        return noise <= self.most_noise

    def _shifted(self, increment: np.ndarray, values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the residual at a shifted increment, stopping at u = 0 if it is not finite."""
        algebra = self._algebra
        residual = algebra.residual(increment + shift)
        if not algebra.numbering.anywhere(~np.isfinite(residual)):
            return residual
        # The equations may end at u = 0, as √u does.
        state = algebra.system.state
        crosses = values * (values + state.slope * shift) <= 0
        return algebra.residual(np.where(crosses, -state.offset / state.slope, increment + shift))
