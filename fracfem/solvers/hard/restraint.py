"""Holding back a correction where it would cross a pole, flip a row or make a term undefined.

Only the dofs concerned are held back, so that one hard place does not stall the rest.
"""

import numpy as np

from fracfem.solvers.evidence.branch import Branch
from fracfem.solvers.linear.algebra import Algebra

# Short of a pole or of the edge of the domain, a correction keeps this share of its length.
SHORTENING, MOST_SHORTENINGS = 0.3, 36
# A correction that still flips a row after so many cuts is jammed.
MOST_UNFLIPPINGS = 8


class Restraint:
    """Shortens a correction at the dofs where it would cross a barrier. Collective."""

    def __init__(self, algebra: Algebra, branch: Branch) -> None:
        self._algebra, self._branch, self._numbering = algebra, branch, algebra.numbering
        # Whether rows with no time derivative may flip.
        self.lenient = False
        # Whether the last step had to be held back from flipping a row.
        self.would_flip = False

    def advance(
        self, start: np.ndarray, step: np.ndarray, margins: np.ndarray
    ) -> np.ndarray | None:
        """Shorten `step` in place, and return the residual at its end, or None if it is jammed.

        `margins` are the branch's at `start`. The Jacobian is left assembled at the end.
        """
        algebra, branch = self._algebra, self._branch
        for attempt in range(MOST_UNFLIPPINGS):
            if (residual := self._stay_defined(start, step)) is None:
                return None
            algebra.assemble()
            self.would_flip = attempt > 0
            flipped = branch.flipped(lenient=self.lenient)
            if not self._numbering.anywhere(flipped):
                return residual
            step *= self._unflipping(start, step, margins, flipped, widely=attempt > 1)
        return None

    def _stay_defined(self, start: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        """Shorten `step` until it crosses no pole and the residual is finite, and return that."""
        algebra, numbering = self._algebra, self._numbering
        for attempt in range(2 * MOST_SHORTENINGS):
            barred = self._branch.poles.crossed(start, start + step)
            if not numbering.anywhere(barred):
                residual = algebra.residual(start + step)
                barred = ~np.isfinite(residual)
                if not numbering.anywhere(barred):
                    return residual
            if algebra.subfields.count > 1 or attempt >= MOST_SHORTENINGS:
                barred = self._coupled_to(barred * 1.0, np.ones_like(algebra.entries)) > 0
            step[numbering.spread(barred * 1.0) > 0] *= SHORTENING
        return None

    def _unflipping(
        self,
        start: np.ndarray,
        step: np.ndarray,
        margins: np.ndarray,
        flipped: np.ndarray,
        *,
        widely: bool,
    ) -> np.ndarray:
        """Return the share of the step that each dof may keep.

        Only the subfields that flip a row are held back, to where its reaction neither grows nor
        decays. Of two concentrations that react, the one that would turn negative stops at 0.
        """
        algebra, branch, labels = self._algebra, self._branch, self._algebra.subfields.labels
        neutral = 1 + (algebra.system.drag.strength if algebra.system.drag else 0.0)
        target = np.where(margins > 1.01 * neutral, neutral, margins / 2)
        couplings = (algebra.entries != 0) * 1.0
        reached = [branch.margins()]
        for label in range(algebra.subfields.count) if algebra.subfields.count > 1 else ():
            algebra.linearise(start + step * (labels == label))
            reached.append(branch.margins())
        losses = [np.fmax(margins - end, 0.0) * flipped for end in reached]
        # A loss is spread over the step as if evenly, and each cut is given as 1/share − 1.
        cuts = np.where(flipped, np.fmax(losses[0] / (margins - target) - 1, 1.0 * widely), 0.0)
        total = np.zeros_like(step)
        for label, loss in enumerate(losses[1:] or losses):
            own = labels == label
            blamed = cuts * (widely | (loss > losses[0] / (2 * algebra.subfields.count)))
            others = blamed if widely else blamed * ~own
            mean = self._coupled_to(others, couplings)
            mean /= np.maximum(self._coupled_to(1.0 * (others > 0), couplings), 1.0)
            total[own] = np.maximum(mean, blamed)[own]
        return 1 / (1 + self._numbering.spread(np.nan_to_num(total)))

    def _coupled_to(self, rows: np.ndarray, couplings: np.ndarray) -> np.ndarray:
        """Return, for each dof, the sum of the values of the rows that depend on it."""
        numbering = self._numbering
        return numbering.gather(numbering.spread(rows) @ self._algebra.pattern.matrix(couplings))
