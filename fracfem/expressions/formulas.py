"""Functions that UFL lacks, written in those that it has, so that a form can hold them."""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from fracfem.storage.tables.gridded import Gridded

# A float of this size has no digit after the point, so adding it rounds to a whole number.
ROUNDER = 1.5 * 2.0**52
# From here on 1 − erf loses digits, and so many terms of erfc's continued fraction have them all.
TAIL, TAIL_TERMS = 2.5, 30


def floor(x: Expr) -> Expr:
    """Return ⌊x⌋, exactly for |x| < 10¹⁴, as an expression whose derivative is 0."""
    nearest = _rounded(x)
    # UFL sees the slope 1 in a rounding. The sine, which is 0 at a whole number, takes it away.
    nearest = _rounded(nearest - ufl.sin(2 * math.pi * nearest) / (2 * math.pi))
    return ufl.conditional(ufl.gt(nearest, x), nearest - 1, nearest)


def _rounded(x: Expr) -> Expr:
    return abs(x + ROUNDER) - ROUNDER  # `abs` keeps the two from being cancelled


def mod(a: Expr, b: Expr) -> Expr:
    """Return the remainder, with the sign of b."""
    rest = a - b * floor(a / b)
    return ufl.conditional(ufl.lt(rest * b, 0.0), 0.0, rest)


def erfc(x: Expr) -> Expr:
    """Return 1 − erf(x) to 12 digits of its own size, however small that is."""
    far = ufl.max_value(x, TAIL)
    y = 1 / (far * far)
    polynomial = np.polynomial.Polynomial
    above, below = [polynomial(0), polynomial(1)], [polynomial(1), polynomial(1)]
    for k in range(1, TAIL_TERMS):
        for terms in (above, below):
            terms.append(terms[-1] + polynomial([0, k / 2]) * terms[-2])
    fraction = _horner(above[-1].coef, y) / _horner(below[-1].coef, y)
    tail = ufl.exp(-far * far) * fraction / (math.sqrt(math.pi) * far)
    return ufl.conditional(ufl.gt(x, TAIL), tail, 1 - ufl.erf(x))


def _horner(coefficients: np.ndarray, y: Expr) -> Expr:
    total = 0.0
    for coefficient in coefficients[::-1].tolist():
        total = total * y + coefficient
    return total


def table(grid: Gridded, arguments: Sequence[Expr]) -> Expr:
    """Return a table as conditionals, which find the piece by halving and then evaluate it."""
    pieces = [_Pieces(grid, axis, argument) for axis, argument in enumerate(arguments)]

    def along(axis: int, values: np.ndarray) -> Expr | float:
        if axis == len(pieces):
            return float(values)
        return pieces[axis].through([along(axis + 1, row) for row in values])

    return ufl.as_ufl(along(0, grid.values))


class _Pieces:
    """One axis of a table, with the tests that tell in which piece an argument lies."""

    def __init__(self, grid: Gridded, axis: int, argument: Expr) -> None:
        self._steps, self._knots, self._argument = grid.steps, grid.axes[axis].tolist(), argument
        self._tests = [ufl.lt(argument, knot) for knot in grid.breaks[axis].tolist()]
        if not grid.steps:  # on the last row as on the first, the slope is that inside the table
            self._tests[-1] = ufl.le(argument, self._knots[-1])

    def through(self, values: list[Expr | float]) -> Expr | float:
        """Return the function of the argument that has these values at the rows."""
        if self._steps or len(values) == 1:
            return self._chosen(values)
        knots = self._knots
        slopes = [
            (values[i + 1] - values[i]) / width for i, width in enumerate(np.diff(knots).tolist())
        ]
        offset = self._argument - self._chosen([knots[0], *knots])
        return self._chosen([values[0], *values]) + self._chosen([0.0, *slopes, 0.0]) * offset

    def _chosen(self, entries: Sequence[Expr | float], first: int = 0) -> Expr | float:
        """Return the entry of the argument's piece, among the pieces from `first` on."""
        if len(entries) == 1 or all(isinstance(e, float) and e == entries[0] for e in entries):
            return entries[0]
        half = len(entries) // 2
        branches = self._chosen(entries[:half], first), self._chosen(entries[half:], first + half)
        return ufl.conditional(self._tests[first + half - 1], *branches)
