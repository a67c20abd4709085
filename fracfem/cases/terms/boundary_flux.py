"""The flux q = value − coefficient·u through the faces with a Neumann or a Robin condition."""

import numpy as np
import ufl
from dolfinx.mesh import compute_midpoints
from ufl.core.expr import Expr

from fracfem.cases.building.data_checks import ROUND_OFF
from fracfem.cases.building.setting import Setting
from fracfem.errors import warn
from fracfem.expressions.tree import ZERO, Expression
from fracfem.models.integrand import Load, Term


def boundary_flux(setting: Setting) -> Load:
    """Return ⟨q, v⟩."""
    method, boundaries = setting.method, setting.boundaries
    parts = [
        (
            number,
            _term(setting, boundary.value, facets),
            _term(setting, boundary.coefficient, facets),
        )
        for number, boundary, facets in boundaries.natural
    ]

    def load(w: Expr, v: Expr) -> ufl.Form:
        form = 0
        for number, value, coefficient in parts:
            if coefficient:
                form -= method.face(coefficient * method.term(w), v, boundaries.tags, number)
            if value:
                form += method.face(value, v, boundaries.tags, number)
        return form

    return load


def _term(setting: Setting, expression: Expression | None, facets: np.ndarray) -> Term | None:
    if expression is None or expression.tree == ZERO:
        return None
    mesh, coefficients, tree = setting.domain.mesh, setting.coefficients, expression.tree
    nodal = setting.method.nodal or mesh.topology.dim == 1
    if nodal:
        x = setting.boundaries.points_on(facets)
    else:
        x = compute_midpoints(mesh, mesh.topology.dim - 1, facets).T
    least, greatest = setting.boundaries.extremes(expression, x)
    if least < -ROUND_OFF * abs(greatest) and expression.key.endswith("coefficient"):
        warn(
            f"`{expression.key}` falls to {least:.3g}. A negative Robin coefficient feeds u, "
            "which may grow without bound. Check its sign in q + coefficient·u = value."
        )
    if nodal:
        return Term(coefficients.nodal(tree))
    return Term(coefficients.integrated(tree), coefficients.degree(tree))
