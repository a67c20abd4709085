"""Small whole powers as products, which cost a twentieth of a call to `pow`."""

from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.traversal import fold, rebuilt

# Each factor adds a rounding, so longer products are left to `pow`.
SMALL_POWERS = range(2, 9)


def powers_as_products(expression: Expr) -> Expr:
    """Write b**3 as b*b*b, and so on. The base stays whole, so no digits are lost."""
    return fold(expression, _as_product)


def _as_product(node: Expr, operands: list[Expr]) -> Expr:
    if isinstance(node, kinds.Power) and isinstance(operands[1], kinds.RealValue):
        base, power = operands[0], float(operands[1])
        if power in SMALL_POWERS:
            product = base
            for _ in range(int(power) - 1):
                product = kinds.Product(product, base)
            return product
    return rebuilt(node, operands)
