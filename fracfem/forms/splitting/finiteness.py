"""What can be told of an expression's values from its shape alone."""

from collections.abc import Callable

import ufl
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.coefficients import TimedConstant
from fracfem.forms.powers import SMALL_POWERS
from fracfem.forms.traversal import fold, nodes

# Operations with no pole, no limited domain and no more than polynomial growth.
EVERYWHERE_FINITE = (
    kinds.Sum,
    kinds.Product,
    kinds.Abs,
    kinds.Sin,
    kinds.Cos,
    kinds.Tanh,
    kinds.Atan,
    kinds.Erf,
    kinds.MinValue,
    kinds.MaxValue,
    kinds.Conditional,
    kinds.Condition,
    kinds.Indexed,
    kinds.MultiIndex,
    kinds.ConstantValue,
    kinds.SpatialCoordinate,
    ufl.Constant,
)


def is_always_finite(expression: Expr, t: Expr | None, trusted: Callable[[Expr], bool]) -> bool:
    """Tell whether an expression is sure to be finite, even where the form does not evaluate it.

    The time `t` is never negative. `trusted` tells which functions are finite at every node.
    """

    def visit(node: Expr, operands: list[bool]) -> bool:
        children = node.ufl_operands
        if isinstance(node, TimedConstant):  # it stands for a formula, which may be any
            return False
        if isinstance(node, ufl.Coefficient):
            return trusted(node)
        if isinstance(node, kinds.Division):
            return operands[0] and isinstance(children[1], kinds.RealValue)
        if isinstance(node, kinds.Power) and _is_small(children[1]):
            power = float(children[1])
            return operands[0] and power >= 0 and (power.is_integer() or children[0] is t)
        if isinstance(node, kinds.Exp):
            return _is_negative_multiple(children[0], t)
        return isinstance(node, EVERYWHERE_FINITE) and all(operands)

    return fold(expression, visit)


def is_exponential(expression: Expr) -> bool:
    """Tell whether ordinary inputs may take an expression near the ends of the range of floats."""
    return any(
        isinstance(node, kinds.Exp | kinds.Cosh | kinds.Sinh)
        or (isinstance(node, kinds.Power) and not _is_small(node.ufl_operands[1]))
        for node in nodes(expression)
    )


def _is_small(power: Expr) -> bool:
    return isinstance(power, kinds.RealValue) and abs(float(power)) <= SMALL_POWERS[-1]


def _is_negative_multiple(expression: Expr, t: Expr | None) -> bool:
    if not isinstance(expression, kinds.Product):
        return False
    number, other = expression.ufl_operands  # UFL puts a number first
    return other is t and isinstance(number, kinds.RealValue) and float(number) < 0
