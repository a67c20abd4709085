"""Keeping a step on the branch of its equations that joins the last state.

As a step shrinks, the time derivative outweighs all else in the Jacobian. A row in which a reaction
outweighs it with the opposite sign is called flipped. A second root, as with more trapped atoms
than traps, always has such rows, so a root with newly flipped rows is taken only by continuation.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fracfem.assembly.pattern import row_of_entries, with_entries
from fracfem.assembly.products import times
from fracfem.solvers.evidence.poles import Poles
from fracfem.solvers.linear.algebra import Algebra

# The sums of a row's entries hold rounding of about this share of its diagonal.
SUM_NOISE = 1e-13
LARGEST = np.finfo(float).max
# The fractions of the way to a root at which the Jacobian is looked at. They are uneven, lest a
# periodic reaction hide between them.
WAYPOINTS = (0.13, 0.34, 0.55, 0.79)


class Sums(NamedTuple):
    """A matrix's diagonal, and its sums by row and by column within each subfield."""

    diagonal: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class Branch:
    """Tells which rows are flipped, in the Jacobian that the algebra assembled last.

    Its methods are collective.
    """

    def __init__(self, algebra: Algebra, poles: Poles) -> None:
        self._algebra, self.poles = algebra, poles
        # Rows that are flipped at a root that continuation has reached, which is no fault.
        self.trusted = np.zeros(algebra.numbering.length, dtype=bool)
        # The sign that the diagonal of each row should have, or 0.
        self.signs = np.zeros(algebra.numbering.length)
        self._has_inertia = self.trusted.copy()

    def margins(self) -> np.ndarray:
        """Return each row's slope in units of its time derivative's: 1 if it has no reaction.

        It is negative in a flipped row. Diffusion can hide that from the diagonal, but not from
        the sums of the entries. Transport, or a basis function that changes sign, can make those
        negative too. So where a row seems flipped, the reactions' own diagonal decides.
        """
        algebra = self._algebra
        with algebra.timers.assembly:
            whole = self._sums([(algebra.matrix(), 1.0)])
            inertia = self._sums(algebra.system.inertial_terms())
            self._has_inertia = inertia.diagonal != 0
            # A row with no time derivative keeps the sign that it had.
            lasting = np.where(self.signs != 0, self.signs, np.sign(whole.diagonal))
            # So does an amount's, which has passed its least value if its own slope turns.
            led = (
                self._has_inertia & (self.signs == 0)
                if algebra.system.amounts
                else self._has_inertia
            )
            self.signs = np.where(led, np.sign(inertia.diagonal), lasting)
            margins = self._margins_of(whole, inertia)
            if algebra.system.bends and algebra.numbering.anywhere((margins < 0) & ~self.trusted):
                diagonal = algebra.numbering.gather(algebra.system.reaction_diagonal())
                alone = self._by_diagonal(diagonal, inertia)
                margins = np.where(margins < 0, np.maximum(margins, alone), margins)
        return margins

    def flipped(self, *, lenient: bool = False) -> np.ndarray:
        """Return the newly flipped rows, or if `lenient` only those with a time derivative."""
        if not self._algebra.system.bends:
            return np.zeros_like(self.trusted)
        flipped = (self.margins() < 0) & ~self.trusted
        return flipped & self._has_inertia if lenient else flipped

    def is_flipped(self, *, lenient: bool = False) -> bool:
        return self._algebra.numbering.anywhere(self.flipped(lenient=lenient))

    def is_straight(self, start: np.ndarray, root: np.ndarray) -> bool:
        """Tell whether no row flips between two increments. If so, the algebra is at `root`."""
        algebra = self._algebra
        if not algebra.system.bends:
            return True
        for fraction in (*WAYPOINTS, 1.0):
            algebra.linearise(root + (fraction - 1) * (root - start))
            if self.is_flipped(lenient=True):
                return False
        return True

    def settle(self) -> None:
        """Take the last Jacobian to be that of a root on the right branch."""
        self.signs = self.signs * self._has_inertia
        self.trusted = self.margins() < 0

    def even_slopes(self) -> np.ndarray:
        """Return how much each row resists a change that is even over its subfield, or 0."""
        return np.maximum(self.signs * self._sums([(self._algebra.matrix(), 1.0)]).rows, 0.0)

    def _margins_of(self, slopes: Sums, inertia: Sums) -> np.ndarray:
        """Return the margins by sums in rows like a mass matrix's, and else by the diagonal."""
        sums = np.maximum(self.signs * slopes.rows, self.signs * slopes.columns)
        sums += SUM_NOISE * np.abs(slopes.diagonal)
        by_sums = _finite(sums / np.abs(inertia.rows))
        like_mass = self._has_inertia & (self.signs * inertia.rows > np.abs(inertia.diagonal) / 2)
        return np.where(like_mass, by_sums, self._by_diagonal(slopes.diagonal, inertia))

    def _by_diagonal(self, diagonal: np.ndarray, inertia: Sums) -> np.ndarray:
        unit = np.abs(np.where(self._has_inertia, inertia.diagonal, diagonal))
        return _finite(self.signs * diagonal / unit)

    def _sums(self, terms: Iterable[tuple[csr_array, float]]) -> Sums:
        """Return the sums of a matrix that is given as several, each with a factor."""
        subfields, numbering = self._algebra.subfields, self._algebra.numbering
        labels, ones = subfields.labels, np.ones(numbering.length)
        sums = np.zeros((len(Sums._fields), numbering.length))
        for matrix, factor in terms:
            own = matrix
            if subfields.count > 1:
                within = labels[row_of_entries(matrix)] == labels[matrix.indices]
                own = with_entries(matrix, matrix.data * within)
            sums += factor * np.array([own.diagonal(), times(own, ones), own.T @ ones])
        return Sums(*map(numbering.gather, sums))


def _finite(margins: np.ndarray) -> np.ndarray:
    """Return the margins with 1 for those that are 0/0, and the largest number for infinity."""
    return np.where(np.isnan(margins), 1.0, np.minimum(np.maximum(margins, -LARGEST), LARGEST))
