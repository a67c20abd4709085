"""The spread of each subfield over the run, of which the accuracy is a share."""

import math

import numpy as np

from fracfem.stepping.posing.algebraic import algebraic_subfields
from fracfem.stepping.posing.equation import Equation

# No error need fall below this share of a field's size.
FINEST = 1e-12
# A field with no time derivative that is even to this share has no spread. Its size then serves.
EVEN = 1e-9


class Spreads:
    """Turns extremes into scales. They have the highest values, and then minus the lowest."""

    def __init__(self, equation: Equation) -> None:
        self._equation, subfields = equation, equation.subfields
        self.algebraic = np.isin(np.arange(subfields.count), list(algebraic_subfields(equation)))
        self._any_algebraic = bool(self.algebraic.any())

    def extremes_of(self, state: np.ndarray) -> np.ndarray:
        """Return the extremes of one state. Collective."""
        return self._equation.subfields.extremes(state)

    def joined(self, past: np.ndarray, present: np.ndarray, *, asked: bool) -> np.ndarray:
        """Return the extremes of the run. Algebraic fields count once a time was `asked`."""
        joined = np.maximum(past, present)
        if self._any_algebraic and not asked:
            joined[:, self.algebraic] = present[:, self.algebraic]
        return joined

    def scales(self, extremes: np.ndarray) -> np.ndarray:
        """Return the spread of each subfield."""
        spreads = extremes[0] + extremes[1]
        if not self._any_algebraic:
            return spreads
        sizes = extremes.max(axis=0)
        return np.where(self.algebraic & (spreads <= EVEN * sizes), sizes, spreads)

    def gain(self, before: np.ndarray, after: np.ndarray) -> float:
        """Return the greatest factor by which a spread has grown between these extremes."""
        pairs = zip(before.sum(axis=0).tolist(), after.sum(axis=0).tolist(), strict=True)
        return max([1.0, *(new / old for old, new in pairs if old > 0)])

    def floors(self, extremes: np.ndarray) -> np.ndarray:
        """Return the error that each subfield need not go below.

        In the linear solver's units, one subfield may be no more than the rounding of another.
        """
        sizes, subfields = extremes.max(axis=0), self._equation.subfields
        if subfields.count > 1:
            factors = self._equation.newton.algebra.solver.column_factors
            units = subfields.highest(factors + np.zeros(len(subfields.labels)))[0]
            sizes = units * (sizes / units).max()
        return FINEST * sizes

    def contrast(self, extremes: np.ndarray) -> float:
        """Return the least share of its size that a spread is, rounded down to a power of 4."""
        pairs = zip(extremes.T.tolist(), self.algebraic.tolist(), strict=True)
        felt = [ends for ends, is_algebraic in pairs if not is_algebraic and max(ends) > 0]
        share = min([1.0, *(sum(ends) / max(ends) for ends in felt)])
        return 4.0 ** math.floor(math.log2(1.1 * share) / 2) if share > 0 else 0.0
