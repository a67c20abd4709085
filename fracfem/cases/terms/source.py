"""The source f(x, t, u), split so that each part takes the quickest exact path."""

from collections import defaultdict

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from fracfem.cases.building.merging import alike, merged
from fracfem.cases.building.points import nodes_of
from fracfem.cases.building.regions import Field, Piece, region_of
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import confine
from fracfem.cases.narrow.factors import narrow_terms, separated, smooth_factor, weights_by_factor
from fracfem.expressions.structure import clipped, reaction_of
from fracfem.expressions.tree import ONE, ZERO, Node, apply, join
from fracfem.forms.coefficients import FixedFunction
from fracfem.forms.operators import Interpolated
from fracfem.models.integrand import Load, Term
from fracfem.models.projections import project_l2

# If the regions have more factors in t than this, each would cost too much as a term of its own.
MANY_AMPLITUDES = 16


def source(setting: Setting, *, any_test: bool = False) -> Load:
    """Return (f, v). The terms that depend on u are lagged or extrapolated as the case asks.

    With `any_test`, v may lie outside the space, so no projection on it may stand for the data.
    """
    field, coefficients = setting.source, setting.coefficients
    nodal = setting.case.space.reaction != "quadrature"
    splits = {piece: separated(piece, setting, nodal=nodal) for piece in field}
    amplitudes = {amplitude for products, _ in splits.values() for amplitude, _ in products}
    crowded = min(len(amplitudes), len(field)) > MANY_AMPLITUDES and not setting.case.legacy
    shapes: dict[Node, dict[Piece, list[Node]]] = defaultdict(lambda: defaultdict(list))
    others = []
    for piece, (products, rest) in splits.items():
        data = [term for term in rest if "u" not in term.names]
        for amplitude, shape in products:
            if crowded and amplitude != ONE:
                data.append(apply("*", amplitude, shape))
            else:
                shapes[amplitude][piece].append(shape)
        others += [
            piece.with_tree(join("+", data or [ZERO])),
            piece.with_tree(reaction_of(piece.tree)),
        ]
    degrees = {
        piece: setting.method.degree if nodal else coefficients.degree(piece.tree, piece.region)
        for piece in others
        if piece.tree != ZERO
    }
    terms = []
    for group in alike(list(degrees), degrees.get):
        terms += _general(group, degrees[group[0]], setting)
    for amplitude, parts in shapes.items():
        shape_field = [p.with_tree(join("+", parts.get(p, [ZERO]))) for p in field]
        steady = (
            _as_given(shape_field, setting)
            if any_test and not nodal
            else [_steady(shape_field, setting)]
        )
        terms += [
            t if amplitude == ONE else Term(coefficients.nodal(amplitude)) * t for t in steady
        ]
    return lambda w, v: sum(setting.method.mass(term, v) for term in terms)


def _general(group: Field, degree: int, setting: Setting) -> list[Term]:
    """Return the terms of alike pieces that hold u, or in which t and the place are mixed."""
    interpolated, coefficients = setting.case.space.reaction == "interpolated", setting.coefficients
    if terms := narrow_terms(group, None if interpolated else degree, setting):
        return terms
    if interpolated and len(group) > 1:
        return _interpolated_by_region(group, degree, setting)
    translate = (
        coefficients.nodal if interpolated or setting.method.nodal else coefficients.integrated
    )
    value = merged(
        [p.with_tree(clipped(p.tree, setting.case.equation.bounds)) for p in group], translate
    )
    value = Interpolated(value) if interpolated else value
    value = setting.treat(value) if "u" in group[0].names else value
    return [Term(confine(value, group[0].tree, region_of(group)), degree)]


def _interpolated_by_region(group: Field, degree: int, setting: Setting) -> list[Term]:
    """A node has no one region, so only constant factors may be taken out of an interpolant."""
    weights = weights_by_factor(group, setting)
    if any(piece.names for field in weights.values() for piece in field):
        return [term for piece in group for term in _general([piece], degree, setting)]
    terms = []
    for factor, field in weights.items():
        term = Term(merged(field, setting.coefficients.nodal)) * smooth_factor(
            factor, setting, interpolated=True
        )
        terms.append(Term(confine(term.value, factor, region_of(field)), degree))
    return terms


def _as_given(field: Field, setting: Setting) -> list[Term]:
    degrees = {p: setting.coefficients.degree(p.tree, p.region) for p in field if p.tree != ZERO}
    groups = alike(list(degrees), degrees.get)
    return [term for group in groups for term in _general(group, degrees[group[0]], setting)]


def _steady(field: Field, setting: Setting) -> Term:
    """Return a function with the load of data that depend on the place alone."""
    method, resolver = setting.exact, setting.resolver
    if setting.case.space.reaction != "quadrature":
        return (
            resolver.stand_in(field)
            if resolver.is_missed(field, None)
            else _interpolant(field, setting)
        )
    # The projection has the data's own load vector, and one form serves all data.
    function = FixedFunction(method.V)
    if len(field) == 1 and not field[0].names:
        function.x.array[:] = field[0].tree.value
    else:
        project_l2(function, method, resolver.load(field))
    return method.term(function)


def _interpolant(field: Field, setting: Setting) -> Term:
    """Interpolate the data region by region, so that a node between two has a share from each."""
    V, x = setting.method.V, nodes_of(setting.method.V)
    if len(field) == 1:
        function = FixedFunction(V)
        function.x.array[:] = np.nan_to_num(field[0].tree.at(x), posinf=0, neginf=0)
        return setting.method.term(function)
    broken = fem.functionspace(V.mesh, basix.ufl.wrap_element(_discontinuous(V)))
    function = FixedFunction(broken)
    for piece in field:
        values = piece.tree.at(x[:, V.dofmap.list[piece.region.cells]])
        # The checks have found the whole source finite there.
        function.x.array[broken.dofmap.list[piece.region.cells]] = np.nan_to_num(
            values, posinf=0, neginf=0
        )
    return setting.method.term(function)


def _discontinuous(V: fem.FunctionSpace) -> basix.finite_element.FiniteElement:
    own = V.element.basix_element
    return basix.create_element(
        own.family, own.cell_type, own.degree, own.lagrange_variant, discontinuous=True
    )
