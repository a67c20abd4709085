"""Keeping a step on the branch of its equations that joins the last state.

As a step shrinks, the time derivative outweighs all else in the Jacobian. A row in which a reaction
outweighs it with the opposite sign is called flipped. A second root, as with more trapped atoms
than traps, always has such rows, so a root with newly flipped rows is taken only by continuation.
"""

import numpy as np

from fracfem.solvers.evidence.poles import Poles
from fracfem.solvers.linear.algebra import Algebra

# The sums of a row's entries hold rounding of about this share of its diagonal.
SUM_NOISE = 1e-13
# The fractions of the way to a root at which the Jacobian is looked at. They are uneven, lest a
# periodic reaction hide between them.
WAYPOINTS = (0.13, 0.34, 0.55, 0.79)


class Branch:
    """It looks at the Jacobian that the algebra assembled last. Its methods are collective."""

    def __init__(self, algebra: Algebra, poles: Poles) -> None:
        self._algebra, self.poles = algebra, poles
        # Rows that are flipped at a root that continuation has reached, which is no fault.
        self.trusted = np.zeros(algebra.numbering.length, dtype=bool)
        # The sign that the diagonal of each row should have, or 0.
        self.signs = np.zeros(algebra.numbering.length)
        self._has_inertia = self.trusted.copy()
        labels, pattern = algebra.subfields.labels, algebra.pattern
        self._own = labels[pattern.rows] == labels[pattern.columns] if labels.any() else None

    def margins(self) -> np.ndarray:
        """Each row's slope in units of its time derivative's: 1 if it has no reaction.

        It is negative in a flipped row. Diffusion can hide that from the diagonal, but not from
        the sums of the entries. Transport can make the sum of a row or of a column negative, but
        only a reaction both.
        """
        algebra = self._algebra
        with algebra.timers.assembly:
            diagonal, rows, columns = self._sums(algebra.entries)
            inertia, weight, _ = self._sums(algebra.inertia())
        self._has_inertia = inertia != 0
        # A row with no time derivative keeps the sign that it had.
        lasting = np.where(self.signs != 0, self.signs, np.sign(diagonal))
        signs = self.signs = np.where(self._has_inertia, np.sign(inertia), lasting)
        by_diagonal = signs * diagonal / np.abs(np.where(self._has_inertia, inertia, diagonal))
        sums = np.maximum(signs * rows, signs * columns) + SUM_NOISE * np.abs(diagonal)
        like_mass = self._has_inertia & (signs * weight > np.abs(inertia) / 2)
        return np.nan_to_num(np.where(like_mass, sums / np.abs(weight), by_diagonal), nan=1.0)

    def flipped(self, *, lenient: bool = False) -> np.ndarray:
        """The rows that are newly flipped. If `lenient`, only those with a time derivative."""
        if not self._algebra.system.bends:
            return np.zeros_like(self.trusted)
        flipped = (self.margins() < 0) & ~self.trusted
        return flipped & self._has_inertia if lenient else flipped

    def is_flipped(self, *, lenient: bool = False) -> bool:
        return self._algebra.numbering.anywhere(self.flipped(lenient=lenient))

    def is_straight(self, start: np.ndarray, root: np.ndarray) -> bool:
        """Whether nothing flips between two increments. It leaves the algebra at the second."""
        algebra = self._algebra
        if not algebra.system.bends:
            return True
        for fraction in (*WAYPOINTS, 1.0):
            algebra.residual(root + (fraction - 1) * (root - start))
            algebra.assemble()
            if self.is_flipped(lenient=True):
                return False
        return True

    def settle(self) -> None:
        """Take the last Jacobian to be that of a root on the right branch."""
        self.signs = self.signs * self._has_inertia
        self.trusted = self.margins() < 0

    def even_slopes(self) -> np.ndarray:
        """How much each row resists a change that is even over its subfield, or 0."""
        return np.maximum(self.signs * self._sums(self._algebra.entries)[1], 0.0)

    def _sums(self, entries: np.ndarray) -> list[np.ndarray]:
        """The diagonal, and the sums by row and by column within each subfield."""
        algebra = self._algebra
        matrix = algebra.pattern.matrix(entries if self._own is None else entries * self._own)
        ones = np.ones(matrix.shape[0])
        return [
            algebra.diagonal(entries),
            *map(algebra.numbering.gather, (matrix @ ones, ones @ matrix)),
        ]
