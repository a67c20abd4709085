"""The ways to meet a correction that overshoots a kink."""

import math
from typing import Protocol

import numpy as np

from fracfem.solvers.evidence.branch import Branch
from fracfem.solvers.hard.secants import Secants
from fracfem.solvers.linear.algebra import Algebra

# A line search ends where the energy's slope has fallen to this share.
FLAT, MOST_TRIALS = 0.1, 70
# The blend towards secants starts at this, and changes by this factor.
FIRST_BLEND, BLEND_FACTOR = 0.02, 3.0
# The search for each node's kink narrows by this factor. Above 1/2, it can undo a wrong turn.
NARROWING = 0.6
# A node whose step is cut below this share gets a slope to the same effect, which then fades.
PINNED, FADING = 0.01, 0.1


class Tactic(Protocol):
    """Chooses Newton's correction, given the Jacobian at `start`. Collective."""

    def correction(self, start: np.ndarray, residual: np.ndarray) -> np.ndarray: ...


class FullStep:
    """Takes Newton's whole correction, with no safeguard.

    It suits a penalty, whose overshoot finds all that must grip at once.
    """

    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra

    def correction(self, start: np.ndarray, residual: np.ndarray) -> np.ndarray:
        self._algebra.install()
        return self._algebra.true_correction(residual)


class LineSearch:
    """Goes to the least energy along the correction, which always converges if there is one."""

    def __init__(self, algebra: Algebra, branch: Branch, secants: Secants | None) -> None:
        self._algebra, self._branch, self._secants = algebra, branch, secants
        # How far the slopes are taken from the tangents, at 0, towards the secants, at 1.
        self._blend = 0.0

    def correction(self, start: np.ndarray, residual: np.ndarray) -> np.ndarray:
        algebra = self._algebra
        if self._secants and self._blend:
            algebra.entries -= self._blend * self._secants.entries()
        algebra.install()
        step = algebra.true_correction(residual)
        share = self._share(start, step, residual)
        if share < 0.5:
            self._blend = min(max(BLEND_FACTOR * self._blend, FIRST_BLEND), 1.0)
        elif share == 1:
            self._blend /= BLEND_FACTOR
        return share * step

    def _share(self, start: np.ndarray, step: np.ndarray, residual: np.ndarray) -> float:
        """Return the share of the step, at most 1, at which the energy stops falling."""
        algebra = self._algebra
        weights = self._branch.signs * step
        weights *= algebra.solver.row_factors / algebra.solver.column_factors
        first = algebra.numbering.sum(weights @ residual)
        # The ends of the bracket, each a share and the energy's slope there.
        low, high = (0.0, first), (1.0, math.inf)
        share = 1.0
        for trial in range(MOST_TRIALS if first < 0 else 0):
            slope = algebra.numbering.sum(weights @ algebra.residual(start + share * step))
            if abs(slope) <= -FLAT * first or (share == 1 and slope < 0):
                break
            if slope < 0:
                low = (share, slope)
            else:
                high = (share, slope)
            fraction = low[1] / (low[1] - high[1])
            # By turns with bisection, since the slope may be nearly a jump.
            share = low[0] + (high[0] - low[0]) * (fraction if trial % 2 and fraction > 0 else 0.5)
        return share


class Capture:
    """Stops each node that overshoots at its own kink, for reactions that act node by node."""

    def __init__(self, algebra: Algebra, branch: Branch) -> None:
        self._algebra, self._branch = algebra, branch
        self._added, self._wanted = np.zeros((2, algebra.numbering.length))

    def correction(self, start: np.ndarray, residual: np.ndarray) -> np.ndarray:
        algebra, numbering, signs = self._algebra, self._algebra.numbering, self._branch.signs
        slopes = self._branch.even_slopes()
        self._added = np.fmax(FADING * self._added, self._wanted - slopes)
        algebra.install(signs * self._added)
        step = algebra.true_correction(residual)
        slopes += self._added
        direction, pull = signs * np.sign(step), slopes * np.abs(step)
        shares = np.ones_like(step)
        caught = np.zeros(len(step), dtype=bool)
        width = 0.5
        while width > np.finfo(float).eps:
            # Diffusion cancels from the nonlinear remainder, which leaves each node on its own.
            remainder = algebra.residual(start + shares * step) - residual
            remainder -= algebra.times(shares * step)
            force = np.nan_to_num(direction * remainder, nan=np.inf) - (1 - shares) * pull
            caught |= (force > pull / 2) & (pull > 0)
            moves = -np.sign(force) * (caught & (np.abs(force) > pull / 100))
            if not numbering.anywhere(moves):
                break
            shares = np.clip(shares + width * numbering.spread(moves), np.finfo(float).eps, 1.0)
            width *= NARROWING
        self._wanted = np.where(shares < PINNED, slopes / shares, 0.0)
        return shares * step
