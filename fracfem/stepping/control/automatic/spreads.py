"""The spread of each subfield over the run, of which the accuracy is a share.

What goes by subfield is kept in lists of floats. On a small mesh, NumPy's overhead for so few
numbers would be an eighth of a step.
"""

import math
from typing import NamedTuple

import numpy as np

from fracfem.stepping.posing.algebraic import algebraic_subfields
from fracfem.stepping.posing.equation import Equation

# No error need fall below this share of a field's size.
FINEST = 1e-12
# A field with no time derivative that is even to this share has no spread. Its size then serves.
EVEN = 1e-9


class Extent(NamedTuple):
    """The least and the greatest value of a subfield."""

    low: float
    high: float

    @property
    def spread(self) -> float:
        return self.high - self.low

    @property
    def size(self) -> float:
        return max(self.high, -self.low)


class Spreads:
    """Turns the extents of the subfields into the scales of their errors."""

    def __init__(self, equation: Equation) -> None:
        self._equation, labels = equation, algebraic_subfields(equation)
        self.algebraic = [label in labels for label in range(equation.subfields.count)]

    def extents_of(self, state: np.ndarray) -> list[Extent]:
        """Return the extents of one state. Collective."""
        highs, negated_lows = self._equation.subfields.extremes(state).tolist()
        return [Extent(-low, high) for low, high in zip(negated_lows, highs, strict=True)]

    def joined(self, past: list[Extent], present: list[Extent], *, asked: bool) -> list[Extent]:
        """Return the extents of the run. Algebraic fields count once a time was `asked`."""
        return [
            new
            if algebraic and not asked
            else Extent(min(old.low, new.low), max(old.high, new.high))
            for old, new, algebraic in zip(past, present, self.algebraic, strict=True)
        ]

    def scales(self, extents: list[Extent]) -> list[float]:
        """Return the spread of each subfield."""
        return [
            extent.size if algebraic and extent.spread <= EVEN * extent.size else extent.spread
            for extent, algebraic in zip(extents, self.algebraic, strict=True)
        ]

    def floors(self, extents: list[Extent]) -> list[float]:
        """Return the error that each subfield need not go below.

        In the linear solver's units, one subfield may be no more than the rounding of another.
        """
        if len(extents) == 1:
            return [FINEST * extents[0].size]
        subfields, solver = self._equation.subfields, self._equation.newton.algebra.solver
        units = subfields.highest(solver.column_factors + np.zeros(len(subfields.labels)))[0]
        return (FINEST * units * ([extent.size for extent in extents] / units).max()).tolist()

    def contrast(self, extents: list[Extent]) -> float:
        """Return the least share of its size that a spread is, rounded down to a power of 4."""
        share = 1.0
        for extent, algebraic in zip(extents, self.algebraic, strict=True):
            if not algebraic and (size := extent.size) > 0:
                share = min(share, extent.spread / size)
        return 4.0 ** math.floor(math.log2(1.1 * share) / 2) if share > 0 else 0.0


def gain(before: list[Extent], after: list[Extent]) -> float:
    """Return the greatest factor by which a spread has grown."""
    if before == after:
        return 1.0
    pairs = zip(before, after, strict=True)
    return max([1.0, *(new.spread / old.spread for old, new in pairs if old.spread > 0)])
