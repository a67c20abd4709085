"""Tracking the root of a hard step from a very short step to the true one.

The Galerkin method spreads a fast reaction over neighbouring rows, and then a row may flip on the
right branch too. So this asks only that the root and its rows' slopes move a little at each stage.
"""

import numpy as np

from fracfem.assembly.equations.system import Drag
from fracfem.solvers.evidence.branch import Branch
from fracfem.solvers.evidence.judge import Judge
from fracfem.solvers.failures import LinearFailure
from fracfem.solvers.linear.algebra import Algebra

# The first stage is so many times shorter than the step, in the weight of its time derivatives.
SHORTEST = 1e14
# The most and the least by which one stage is longer than the last, in the logarithm.
WIDEST, NARROWEST = 3.0, 1e-5
MOST_STAGES, STAGE_ITERATIONS, STAGE_TOLERANCE = 1500, 8, 1e-6


class Tracking:
    """Lowers a drag towards the last state in small stages. Its methods are collective."""

    def __init__(self, algebra: Algebra, judge: Judge, branch: Branch) -> None:
        self._algebra, self._judge, self._branch = algebra, judge, branch

    def solve(self, increment: np.ndarray, tolerance: float) -> bool:
        """Move `increment` from the last state to the root. Return False at a fold."""
        anchor, slopes = increment.copy(), None
        level, width = np.log(SHORTEST) + WIDEST, WIDEST
        for _ in range(MOST_STAGES):
            target, trial = max(level - width, 0.0), increment.copy()
            self._algebra.system.drag = Drag(np.expm1(target), anchor) if target else None
            accuracy = max(tolerance, STAGE_TOLERANCE) if target else tolerance
            reached = self._stage(trial, accuracy, np.exp(target))
            if reached is not None and (slopes is None or self._is_near(slopes, reached)):
                increment[:], slopes, level = trial, reached, target
                if not target:
                    return True
                width = min(1.5 * width, WIDEST)
            elif (width := min(width, level) / 3) < NARROWEST or slopes is None:
                break
        return False

    def _stage(self, increment: np.ndarray, tolerance: float, lead: float) -> np.ndarray | None:
        """Solve by Newton's method while it contracts, and return the margins there."""
        algebra, start = self._algebra, increment.copy()
        residual, last = algebra.linearise(increment), np.inf
        for _ in range(STAGE_ITERATIONS):
            try:
                algebra.install()
                correction = algebra.true_correction(residual)
            except LinearFailure:
                return None
            algebra.iterations += 1
            increment += correction
            residual = algebra.linearise(increment)
            if self._judge.verdict(residual, tolerance, fresh=True).holds:
                crossed = algebra.numbering.anywhere(self._branch.poles.crossed(start, increment))
                return None if crossed else self._branch.margins() / lead
            sizes = np.maximum(self._judge.sizes.peaks, np.finfo(float).tiny)
            size = float(np.max(algebra.subfields.largest(correction)[0] / sizes))
            if not size < last:
                return None
            last = size
        return None

    def _is_near(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Tell whether no row has leapt towards being flipped, or further into it."""
        leaps = after < np.minimum(before / 4, 2 * before) - 0.25
        return not self._algebra.numbering.anywhere(leaps)
