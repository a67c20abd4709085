"""The source f(x, t, u), split so that each part takes the quickest exact path."""

from collections import defaultdict

import numpy as np
from ufl.core.expr import Expr

from fracfem.cases.building.data_checks import Checker
from fracfem.cases.building.load import load_vector
from fracfem.cases.building.points import nodes_of
from fracfem.cases.building.regions import Field, Piece
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import confine
from fracfem.expressions.structure import Products, clipped, reaction_of, separate
from fracfem.expressions.tree import ONE, ZERO, Node, join
from fracfem.forms.coefficients import FixedFunction
from fracfem.forms.operators import Interpolated
from fracfem.models.integrand import Load, Term
from fracfem.models.methods import Galerkin
from fracfem.models.projections import project_l2


def source(setting: Setting) -> Load:
    """Return (f, v). The terms that depend on u are lagged or extrapolated as the case asks."""
    field, coefficients, exact = setting.source, setting.coefficients, setting.exact
    interpolated = setting.case.space.reaction == "interpolated"
    # Release 0.1.0 split f with no check, which is not always exact.
    checker = setting.checker if setting.case.unit_free else None
    nodal = interpolated or coefficients.method.nodal
    translate = coefficients.nodal if nodal else coefficients.integrated
    shapes: dict[Node, dict[Piece, list[Node]]] = defaultdict(lambda: defaultdict(list))
    terms = []
    for piece in field:
        products, rest = _separated(piece, checker, nodal)
        for amplitude, shape in products:
            shapes[amplitude][piece].append(shape)
        data = join("+", [term for term in rest if "u" not in term.names] or [ZERO])
        for tree in (data, reaction_of(piece.tree)):
            if tree != ZERO:
                value = translate(clipped(tree, setting.case.equation.bounds))
                value = Interpolated(value) if interpolated else value
                value = setting.treat(value) if "u" in tree.names else value
                degree = exact.degree if nodal else coefficients.degree(tree, piece.region)
                terms.append(Term(confine(value, tree, piece.region), degree))
    for amplitude, parts in shapes.items():
        sums = [p.with_tree(join("+", parts.get(p, [ZERO]))) for p in field]
        value = _interpolant(sums, exact) if nodal else _projection(sums, exact)
        terms.append(exact.term(value if amplitude == ONE else translate(amplitude) * value))
    return lambda w, v: sum(setting.method.mass(term, v) for term in terms)


def _separated(piece: Piece, checker: Checker | None, nodal: bool) -> tuple[Products, list[Node]]:
    """Split a piece into products g(t) h(x) and the rest. Collective.

    A `where` is left whole if a factor from inside it is not finite everywhere.
    """
    products, rest = separate(piece.tree, expand=checker is None)
    if checker is None or not (piece.tree.jumps and "t" in piece.names):
        return products, rest
    factors = [piece.with_tree(factor) for product in products for factor in product]
    if checker.is_finite(factors, nodal=nodal):
        return products, rest
    return separate(piece.tree, branches=False)


def _projection(field: Field, method: Galerkin) -> FixedFunction:
    """Project the data in L2. That has their own load vector, and one form serves all data."""
    function = FixedFunction(method.V)
    if len(field) == 1 and not field[0].names:
        function.x.array[:] = field[0].tree.value
    else:
        project_l2(function, method, load_vector(method.V, field))
    return function


def _interpolant(field: Field, method: Galerkin) -> Expr:
    """Interpolate the data region by region, so that a node between two has a share from each."""
    x, total = nodes_of(method.V), 0
    for piece in field:
        if piece.tree != ZERO or len(field) == 1:
            function = FixedFunction(method.V)
            values = piece.tree.at(x)
            # The checks have found them finite within the region.
            function.x.array[:] = np.where(np.isfinite(values), values, 0)
            total += confine(function, ONE, piece.region)
    return total
