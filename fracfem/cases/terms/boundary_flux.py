"""The flux q through the faces: value − coefficient·u, or what the flow carries out."""

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, compute_midpoints, meshtags
from ufl.core.expr import Expr

from fracfem.cases.building.data_checks import ROUND_OFF
from fracfem.cases.building.merging import alike, merged, on_own_cells
from fracfem.cases.building.regions import Field, Piece, Region
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import OFF_SWITCHES
from fracfem.cases.case import Boundary
from fracfem.cases.narrow.factors import narrow_terms
from fracfem.errors import warn
from fracfem.expressions.structure import clipped
from fracfem.expressions.tree import ZERO, Expression, number
from fracfem.models.integrand import Load, Term


def boundary_flux(setting: Setting) -> Load:
    """Return ⟨q, v⟩."""
    method, values, coefficients = setting.method, list[Piece](), list[Piece]()
    outlets: Field = []
    for boundary, facets in setting.boundaries.natural:
        region = _faces(method.mesh, facets)
        if _carries(setting, boundary):
            outlets.append(Piece("", region, (ZERO,)))
        for pieces, expression in ((values, boundary.value), (coefficients, boundary.coefficient)):
            if expression is not None and expression.tree != ZERO:
                _check(setting, expression, facets)
                pieces.append(Piece(expression.key, region, (expression.tree,)))
    groups = [
        [g for same in alike(field) for g in on_own_cells(same)] for field in (values, coefficients)
    ]
    if not (any(groups) or outlets):
        return lambda w, v: 0
    tags, numbers = _tags(method.mesh, groups[0] + groups[1] + [outlets] * bool(outlets))
    given, exchanged = (
        [(term, numbers[g[0]]) for g in part for term in _terms(setting, g)] for part in groups
    )
    if outlets:
        exchanged.append((normal_speed(setting), numbers[outlets[0]]))

    def load(w: Expr, v: Expr) -> ufl.Form:
        inflow = sum(method.face(q, v, tags, marks) for q, marks in given)
        return inflow - sum(
            method.face(k * method.term(w), v, tags, marks) for k, marks in exchanged
        )

    return load


def flux_terms(setting: Setting, boundary: Boundary, facets: np.ndarray, w: Expr) -> list[Term]:
    """Return the terms whose sum is q, for one of `setting.boundaries.natural`. Collective.

    `setting.method.face` integrates them as the equation does. `w` is what diffuses. On Dirichlet
    faces the form has no term, so the residual there is the whole of q, with any advective part.
    """
    region = _faces(setting.method.mesh, facets)
    given, exchanged = (
        _terms(setting, [Piece(e.key, region, (e.tree,))]) if e and e.tree != ZERO else []
        for e in (boundary.value, boundary.coefficient)
    )
    if _carries(setting, boundary):
        exchanged.append(normal_speed(setting))
    return given + [k * setting.method.term(-w) for k in exchanged]


def normal_speed(setting: Setting) -> Term:
    """Return b·n."""
    return (setting.flow or Term(0.0)).dot(Term(ufl.FacetNormal(setting.method.mesh)))


def _carries(setting: Setting, boundary: Boundary) -> bool:
    """Tell whether this is an outflow, and q holds the part −b·n u."""
    whole = setting.case.equation.is_conservative
    return boundary.type == "outflow" and whole and bool(setting.advection)


def _terms(setting: Setting, group: Field) -> list[Term]:
    coefficients = setting.coefficients
    nodal = setting.method.nodal or setting.method.mesh.topology.dim == 1
    degree = 0 if nodal else max(coefficients.degree(piece.tree) for piece in group)
    translate = coefficients.nodal if nodal else coefficients.integrated
    if terms := narrow_terms(group, degree, setting):
        return terms
    bounds = setting.case.equation.bounds
    value = merged([piece.with_tree(clipped(piece.tree, bounds)) for piece in group], translate)
    return [Term(setting.treat(value) if "u" in group[0].names else value, degree)]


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
    u = number(OFF_SWITCHES * (setting.coefficients.typical_u or 0.0))
    if "u" in expression.tree.names:
        tree = clipped(expression.tree, setting.case.equation.bounds).substitute("u", u)
        if not setting.domain.mesh.comm.allreduce(
            int(np.isfinite(tree.at(x, setting.times[-1])).sum())
        ):
            return  # a law may be undefined at a value that u never takes there
        expression = Expression(expression.text, tree, expression.key)
    least, greatest = setting.boundaries.extremes(expression, x)
    if least < -ROUND_OFF * abs(greatest) and expression.key.endswith("coefficient"):
        warn(
            f"`{expression.key}` falls to {least:.3g}. A negative Robin coefficient feeds u, "
            "which may grow without bound. Check its sign in q + coefficient·u = value."
        )
