"""Translating an expression to UFL."""

import math
import operator
from collections.abc import Callable
from copy import copy
from functools import partial

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.errors import InputError
from fracfem.expressions import formulas
from fracfem.expressions.breaks import breaks, may_break
from fracfem.expressions.lookups import Lookup
from fracfem.expressions.structure import whole
from fracfem.expressions.tree import AXES, Node
from fracfem.forms.coefficients import FixedConstant, FixedFunction, TimedConstant, TimedFunction

CONDITIONS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}
NATIVE: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "abs": abs,
    "log": ufl.ln,
    "log10": lambda x: ufl.ln(x) / math.log(10),
    "atan2": ufl.atan2,
    "erfc": formulas.erfc,
    "floor": formulas.floor,
    "ceil": lambda x: -formulas.floor(-x),
    "mod": formulas.mod,
    **{
        f: getattr(ufl, f)
        for f in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf")
    },
}
# Up to this, a whole power is written as a product, which is far quicker than C's pow.
MAX_FACTORS = 8
# A table of place with up to so many rows is written into the form. A table of u must be.
SHORT_TABLE, LONGEST_TABLE_OF_U = 32, 1000
# Stirling's series for log Γ: the Bernoulli numbers B_2k over 2k(2k − 1).
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
SHIFT = 12  # of the argument, at which the series has all its digits


class Translator:
    """Turns trees into UFL. Numbers become constants, so one compiled form serves for all values.

    A function that UFL lacks is evaluated by NumPy at the nodes of the space that `store` gives.
    """

    def __init__(
        self, u: fem.Function, t: fem.Constant, store: Callable[[], fem.FunctionSpace]
    ) -> None:
        self._mesh, self._store = u.function_space.mesh, store
        x = ufl.SpatialCoordinate(self._mesh)
        self._variables = {"t": t, "u": u, **dict(zip(AXES, x, strict=False))}
        self._compared: dict[Node, Expr] = {}

    def knowing(self, variables: dict[str, Expr]) -> "Translator":
        """Return a translator that knows further variables."""
        other = copy(self)
        other._variables, other._compared = self._variables | variables, {}
        return other

    def __call__(self, node: Node, *, open_time: bool = False) -> Expr:
        """With `open_time`, as inside a test, parts in t alone stay in UFL for all to read."""
        if not node.names:
            return FixedConstant(self._mesh, node.value)
        if not node.operands:
            variable = self._variables.get(node.operation)
            return FixedConstant(self._mesh, 0.0) if variable is None else variable
        if node.names == {"t"} and (node.pieced or not (node.jumps or open_time)):
            return self._tabulated(node)
        if node.operation in CONDITIONS:
            return ufl.conditional(self._test(node), 1.0, 0.0)
        first, last = node.operands[0], node.operands[-1]

        def inner(operand: Node) -> Expr:
            return self(operand, open_time=open_time)

        match node.operation:
            case Lookup() as lookup:
                return self._looked_up(node, lookup)
            case "where":
                return ufl.conditional(self._test(first), *map(inner, node.operands[1:]))
            case "^" if (exponent := whole(last)) is not None:
                return self._power(inner(first), exponent)
            case operation if operation in NATIVE:
                return NATIVE[operation](*map(inner, node.operands))
            case "bessel_j" if (order := whole(first)) is not None and order >= 0:
                return ufl.bessel_J(order, inner(last))
            case "gamma" if "u" in node.names:
                return _gamma(inner(first))
        if "u" in node.names:
            bessel = node.operation == "bessel_j"
            whole_order = " unless its order is a whole number" if bessel else ""
            raise InputError(
                f"{node.operation} cannot take u as an argument{whole_order}, since a form could "
                "not be differentiated through it. Use a formula that approximates it."
            )
        return self._tabulated(node)

    def _looked_up(self, node: Node, lookup: Lookup) -> Expr:
        grid, values = lookup.grid, lookup.function.values
        if "u" in node.names and (grid is None or values.size > LONGEST_TABLE_OF_U):
            raise InputError(
                f"`data.{lookup.name}` takes u as an argument, so it may have at most "
                f"{LONGEST_TABLE_OF_U:,} distinct rows, which must fill a grid. It has "
                f"{values.size:,}{'' if grid else ' scattered ones'}. Resample it."
            )
        if grid and ("u" in node.names or ("t" not in node.names and values.size <= SHORT_TABLE)):
            return formulas.table(grid, [self(o, open_time=True) for o in node.operands])
        # An interpolant overshoots at a jump, and might make a diffusion negative.
        low, high = (FixedConstant(self._mesh, float(end)) for end in (values.min(), values.max()))
        return ufl.min_value(ufl.max_value(self._tabulated(node), low), high)

    def _test(self, node: Node) -> Expr:
        if node.operation in CONDITIONS and not (node.pieced and node.names == {"t"}):
            return CONDITIONS[node.operation](*map(self._side, node.operands))
        return ufl.ne(self._side(node), 0.0)

    def _side(self, node: Node) -> Expr:
        """Translate a side of a comparison. Chains share their sides, so nested ones are kept."""
        if not node.jumps:
            return self(node, open_time=True)
        if node not in self._compared:
            self._compared[node] = self(node, open_time=True)
        return self._compared[node]

    def _power(self, base: Expr, exponent: int) -> Expr:
        if exponent == 0:
            return FixedConstant(self._mesh, 1.0)
        count = abs(exponent)
        power = math.prod([base] * count) if count <= MAX_FACTORS else base**count
        return power if exponent > 0 else 1 / power

    def _tabulated(self, node: Node) -> Expr:
        foreseen = partial(breaks, node) if may_break(node) else None
        if node.names == {"t"}:
            return TimedConstant(self._mesh, lambda t: node.evaluate(t=t), foreseen)
        if "t" in node.names:
            return TimedFunction(self._store(), node.at, foreseen)
        function = FixedFunction(self._store())
        function.interpolate(node.at)
        return function


def _gamma(z: Expr) -> Expr:
    """Γ(z) to 1e-13 for z > 0, by Stirling's series at z + 12, and by reflection otherwise."""
    positive = ufl.gt(z, 0.0)
    base = ufl.conditional(positive, z, 1 - z)
    far = base + SHIFT
    series = sum(c / far ** (2 * k + 1) for k, c in enumerate(STIRLING))
    stirling = math.sqrt(2 * math.pi) * ufl.exp((far - 0.5) * ufl.ln(far) - far + series)
    gamma = stirling / math.prod(base + k for k in range(SHIFT))
    return ufl.conditional(positive, gamma, math.pi / (ufl.sin(math.pi * z) * gamma))
