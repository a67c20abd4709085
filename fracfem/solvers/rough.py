"""Corrections that serve only an estimate of the error, and so need only two digits."""

import math

import numpy as np

from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.recycling import Recycling
from fracfem.solvers.renewal import MOST_DEAR_DRIFT, Renewal

# Such a correction reduces its residual by this factor.
REDUCTION = 1e-2
# A solve that adds less than this share to what earlier corrections gave has left nothing to add.
SLIGHT = 0.1


class Rough:
    """Corrects a residual near the step just solved, with what that step left. Collective."""

    def __init__(
        self, algebra: Algebra, renewal: Renewal, recycling: Recycling, *, plain: bool
    ) -> None:
        self._algebra, self._renewal, self._recycling = algebra, renewal, recycling
        self._plain = plain

    def correction_at(self, increment: np.ndarray, *, recycled: bool) -> tuple[np.ndarray, bool]:
        """Return a correction, and whether it needs no other. `recycled` is said of the step."""
        algebra = self._algebra
        residual = self._residual(increment)
        if not recycled or algebra.system.assembles_products:
            return self._by_solve(residual, REDUCTION)
        with algebra.timers.solves:
            subspace = self._recycling.begin_step()
            known = subspace.correction(residual)
        left = self._residual(increment + known)
        wanted, reached = REDUCTION * self._norm(residual), self._norm(left)
        if reached <= wanted:
            return known, True
        change, exact = self._by_solve(left, wanted / reached)
        with algebra.timers.solves:
            rest = subspace.widen(change, left, exact=exact and algebra.solver.direct)
        if rest is None:
            self._recycling.forget()
            return known + change, exact
        known += rest
        added, whole = algebra.subfields.largest(rest, known)
        return known, exact or bool((added <= SLIGHT * whole).all())

    def _by_solve(self, residual: np.ndarray, reduction: float) -> tuple[np.ndarray, bool]:
        """Return a correction by one solve, and whether its matrix is the Jacobian."""
        algebra, renewal, system = self._algebra, self._renewal, self._algebra.system
        if self._plain or renewal.drift()[1] > MOST_DEAR_DRIFT:  # too far from the solver's matrix
            algebra.assemble()
            renewal.install()
        correction = algebra.correction(residual, reduction)
        if algebra.subfields.count == 1:
            correction *= renewal.drift()[0]
        return correction, system.steady and renewal.is_unchanged and not system.approximate

    def _residual(self, increment: np.ndarray) -> np.ndarray:
        residual = self._algebra.residual(increment)
        residual[~np.isfinite(residual)] = 0.0
        return residual

    def _norm(self, residual: np.ndarray) -> float:
        """Return the norm by which an iterative solver would judge this residual."""
        scaled = residual * self._algebra.solver.row_factors
        return math.sqrt(self._algebra.numbering.sum(scaled @ scaled))
