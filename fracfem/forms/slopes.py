"""Rewriting the slopes in a form: those of roots, and those of the test and trial functions."""

import ufl
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.traversal import fold, nodes, rebuilt


def root_power(node: Expr) -> float | None:
    """Return p if the node is xᵖ with 0 < p < 1, as a square root is."""
    if isinstance(node, kinds.Sqrt):
        return 0.5
    if isinstance(node, kinds.Power):
        power = node.ufl_operands[1]
        if isinstance(power, kinds.RealValue | ufl.Constant) and 0 < float(power) < 1:
            return float(power)
    return None


def with_finite_slopes(expression: Expr) -> Expr:
    """Return an equal expression in which a root has the slope 0 where its argument is 0.

    Otherwise the slope of √max(u, 0) is 0/0 wherever u < 0. One such quadrature point would spoil
    all the entries of its cell, those of other terms too.
    """

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        whole = rebuilt(node, operands)
        if root_power(node) is None or node.ufl_free_indices:
            return whole
        return ufl.conditional(ufl.eq(operands[0], 0), 0.0, whole)

    return fold(expression, visit)


def scale_argument_slopes(expression: Expr, factor: Expr) -> Expr:
    """Multiply each gradient of the test or the trial function by a factor."""

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        if not isinstance(node, kinds.Grad):
            return rebuilt(node, operands)
        if not any(isinstance(part, ufl.Argument) for part in nodes(node)):
            return node
        # Row by row, so that an index still picks one unknown, and drops those on other meshes.
        return ufl.as_tensor([factor * node[row, ...] for row in range(node.ufl_shape[0])])

    return fold(expression, visit)
