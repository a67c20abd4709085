"""Which components of the unknown, and of its derivatives, each equation of a system holds."""

from collections.abc import Sequence

import ufl
from ufl import classes as kinds
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from fracfem.forms.traversal import fold

type Component = tuple[int, ...]
# For each component of the test function, the functions and components in its terms. The key None
# is for a part that holds no test function.
type Dependence = dict[Component | None, frozenset[tuple[Expr, Component]]]


def dependence(integrals: Sequence[ufl.Integral], functions: set[Expr]) -> Dependence:
    """Find which components of these functions each equation holds. All have the shape of u."""

    def visit(node: Expr, operands: list[Dependence]) -> Dependence:
        if isinstance(node, kinds.Indexed):
            whole, indices = node.ufl_operands
            while whole.ufl_operands:
                whole = whole.ufl_operands[0]  # a gradient or a restriction
            component = tuple(map(int, indices))[: len(whole.ufl_shape)]
            if isinstance(whole, ufl.Argument):
                return {component: frozenset()}
            return {None: frozenset([(whole, component)] if whole in functions else [])}
        merged = _merged(operands)
        if isinstance(node, kinds.Sum) or set(merged) <= {None}:
            return merged
        factors = merged.pop(None, frozenset())
        return {tested: held | factors for tested, held in merged.items()}

    scalar = [
        expand_indices(apply_derivatives(apply_algebra_lowering(integral.integrand())))
        for integral in integrals
    ]
    return _merged([fold(integrand, visit) for integrand in scalar])


def _merged(parts: list[Dependence]) -> Dependence:
    merged: Dependence = {}
    for part in parts:
        for tested, held in part.items():
            merged[tested] = merged.get(tested, frozenset()) | held
    return merged
