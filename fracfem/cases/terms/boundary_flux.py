"""The flux q = value − coefficient·u through the faces with a Neumann or a Robin condition."""

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, compute_midpoints, meshtags
from ufl.core.expr import Expr

from fracfem.cases.building.data_checks import ROUND_OFF
from fracfem.cases.building.merging import alike, merged, on_own_cells
from fracfem.cases.building.regions import Field, Piece, Region
from fracfem.cases.building.setting import Setting
from fracfem.cases.narrow.factors import narrow_terms
from fracfem.errors import warn
from fracfem.expressions.tree import ZERO, Expression
from fracfem.models.integrand import Load, Term


def boundary_flux(setting: Setting) -> Load:
    """Return ⟨q, v⟩."""
    method, values, coefficients = setting.method, list[Piece](), list[Piece]()
    for boundary, facets in setting.boundaries.natural:
        region = _faces(method.mesh, facets)
        for pieces, expression in ((values, boundary.value), (coefficients, boundary.coefficient)):
            if expression is not None and expression.tree != ZERO:
                _check(setting, expression, facets)
                pieces.append(Piece(expression.key, region, (expression.tree,)))
    groups = [
        [g for same in alike(field) for g in on_own_cells(same)] for field in (values, coefficients)
    ]
    if not any(groups):
        return lambda w, v: 0
    tags, numbers = _tags(method.mesh, groups[0] + groups[1])
    given, exchanged = (
        [(term, numbers[g[0]]) for g in part for term in _terms(setting, g)] for part in groups
    )

    def load(w: Expr, v: Expr) -> ufl.Form:
        inflow = sum(method.face(q, v, tags, marks) for q, marks in given)
        return inflow - sum(
            method.face(k * method.term(w), v, tags, marks) for k, marks in exchanged
        )

    return load


def _terms(setting: Setting, group: Field) -> list[Term]:
    coefficients = setting.coefficients
    nodal = setting.method.nodal or setting.method.mesh.topology.dim == 1
    degree = 0 if nodal else max(coefficients.degree(piece.tree) for piece in group)
    translate = coefficients.nodal if nodal else coefficients.integrated
    return narrow_terms(group, degree, setting) or [Term(merged(group, translate), degree)]


def _faces(mesh: Mesh, facets: np.ndarray) -> Region:
    dim = mesh.topology.dim - 1
    owned = facets[facets < mesh.topology.index_map(dim).size_local]
    behind = mesh.topology.connectivity(dim, dim + 1)
    return Region(mesh, behind.array[behind.offsets[owned]], facets=owned)


def _tags(mesh: Mesh, groups: list[Field]) -> tuple[MeshTags, dict[Piece, tuple[int, ...]]]:
    """Number the faces by the groups that they are in. Each group goes by its first piece."""
    memberships: dict[Region, tuple[int, ...]] = {}
    for index, group in enumerate(groups):
        for piece in group:
            memberships[piece.region] = (*memberships.get(piece.region, ()), index)
    numbers = {within: n for n, within in enumerate(dict.fromkeys(memberships.values()), 1)}
    dim = mesh.topology.dim - 1
    marks = np.zeros(mesh.topology.index_map(dim).size_local, np.int32)
    for region, within in memberships.items():
        marks[region.facets] = numbers[within]
    marked = np.flatnonzero(marks).astype(np.int32)
    own = {
        g[0]: tuple(n for within, n in numbers.items() if i in within) for i, g in enumerate(groups)
    }
    return meshtags(mesh, dim, marked, marks[marked]), own


def _check(setting: Setting, expression: Expression, facets: np.ndarray) -> None:
    mesh = setting.domain.mesh
    if setting.method.nodal or mesh.topology.dim == 1:
        x = setting.boundaries.points_on(facets)
    else:
        x = compute_midpoints(mesh, mesh.topology.dim - 1, facets).T
    least, greatest = setting.boundaries.extremes(expression, x)
    if least < -ROUND_OFF * abs(greatest) and expression.key.endswith("coefficient"):
        warn(
            f"`{expression.key}` falls to {least:.3g}. A negative Robin coefficient feeds u, "
            "which may grow without bound. Check its sign in q + coefficient·u = value."
        )
