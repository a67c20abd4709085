"""Moving constants and the position to the mesh on which an expression is evaluated.

They mean the same on a mesh and on its submeshes, but FFCx fails on those of a larger mesh.
"""

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.forms.traversal import fold, rebuilt


def relocated(expression: Expr, domain: ufl.Mesh) -> Expr:
    """Return an equal expression whose constants and position belong to this mesh."""
    twins: dict[Expr, Expr] = {}

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        movable = isinstance(node, fem.Constant | ufl.SpatialCoordinate)
        if not movable or node.ufl_domains() == (domain,):
            return rebuilt(node, operands)
        if isinstance(node, fem.Constant):
            return twins.setdefault(node, _twin(node, domain))
        position = ufl.SpatialCoordinate(domain)
        return position if position.ufl_shape == node.ufl_shape else node

    return fold(expression, visit)


def _twin(constant: fem.Constant, domain: ufl.Mesh) -> fem.Constant:
    """Return a constant on another mesh that shares this one's value."""
    twin = fem.Constant(domain, constant.value)
    twin._cpp_object = constant._cpp_object
    return twin
