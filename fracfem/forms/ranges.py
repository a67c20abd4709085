"""Bounds on an expression from bounds on its inputs, to show cheaply that it keeps its sign."""

import math
from collections.abc import Callable

import ufl
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.traversal import fold

type Range = tuple[float, float]

ANYTHING, NOT_NEGATIVE = (-math.inf, math.inf), (0.0, math.inf)


def keeps_its_sign(expression: Expr, range_of: Callable[[Expr], Range | None]) -> bool:
    """Tell whether an expression is certain not to change its sign.

    `range_of` gives the range of a node where it knows one.
    """

    def visit(node: Expr, operands: list[Range]) -> Range:
        low, high = range_of(node) or _range(node, operands)
        return (low, high) if low <= high else ANYTHING

    low, high = fold(expression, visit)
    return low >= 0 or high <= 0


def _range(node: Expr, operands: list[Range]) -> Range:
    """Return bounds on a node, from bounds on its operands."""
    if isinstance(node, kinds.RealValue | kinds.Zero | ufl.Constant):
        if node.ufl_shape or node.ufl_free_indices:
            return ANYTHING
        return float(node), float(node)
    if isinstance(node, kinds.Sqrt | kinds.Exp | kinds.Abs | kinds.Cosh):
        return NOT_NEGATIVE
    if isinstance(node, kinds.Restricted):
        return operands[0]
    if len(operands) != 2:
        return ANYTHING
    (a, b), (c, d) = operands
    if isinstance(node, kinds.Sum):
        return a + c, b + d
    if isinstance(node, kinds.MaxValue):
        return max(a, c), max(b, d)
    if isinstance(node, kinds.MinValue):
        return min(a, c), min(b, d)
    if isinstance(node, kinds.Power):
        odd = c != d or c % 2 == 1
        return ANYTHING if odd and a < 0 else NOT_NEGATIVE
    if isinstance(node, kinds.Division) and (c > 0 or d < 0):
        return _product((a, b), (1 / d, 1 / c))
    if isinstance(node, kinds.Product):
        first, second = node.ufl_operands
        return NOT_NEGATIVE if first is second else _product((a, b), (c, d))
    return ANYTHING


def _product(first: Range, second: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in first for y in second]
    return min(corners), max(corners)
