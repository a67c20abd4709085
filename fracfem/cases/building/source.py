"""The source f(x, t, u), split so that each part takes the quickest exact path."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
from ufl.core.expr import Expr

from fracfem.cases.building.data_checks import Checker
from fracfem.cases.building.integrands import Coefficients, Treatment, confine
from fracfem.cases.building.load import load_vector
from fracfem.cases.building.points import nodes_of
from fracfem.cases.building.regions import Field, Piece
from fracfem.expressions.structure import Products, separate
from fracfem.expressions.tree import ONE, ZERO, Node, apply, join, number, variable
from fracfem.forms.coefficients import FixedFunction
from fracfem.forms.operators import Interpolated
from fracfem.models.methods import Galerkin
from fracfem.models.projections import project_l2
from fracfem.models.terms import Term


def clipped(tree: Node, bounds: tuple[float, float] | None) -> Node:
    """With u held within the bounds (Kopteva, §8.1)."""
    u = variable("u")
    for operation, bound in zip(("max", "min"), bounds or (), strict=False):
        if math.isfinite(bound):
            u = apply(operation, u, number(bound))
    return tree.substitute("u", u)


def reaction_of(tree: Node) -> Node:
    """The terms that depend on u."""
    return join("+", [term for term in separate(tree)[1] if "u" in term.names] or [ZERO])


def source_terms(
    field: Field,
    coefficients: Coefficients,
    exact: Galerkin,
    checker: Checker | None,
    *,
    interpolated: bool,
    bounds: tuple[float, float] | None,
    treat: Treatment,
) -> list[Term]:
    """Terms whose sum is f. Those that depend on u go through `treat`.

    With no `checker`, f is split as release 0.1.0 split it, which is not always exact.
    """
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
                value = translate(clipped(tree, bounds))
                value = Interpolated(value) if interpolated else value
                value = treat(value) if "u" in tree.names else value
                degree = exact.degree if nodal else coefficients.degree(tree, piece.region)
                terms.append(Term(confine(value, tree, piece.region), degree))
    for amplitude, parts in shapes.items():
        sums = [replace(p, entries=(join("+", parts.get(p, [ZERO])),)) for p in field]
        value = _interpolant(sums, exact) if nodal else _projection(sums, exact)
        terms.append(
            Term(value if amplitude == ONE else translate(amplitude) * value, exact.degree)
        )
    return terms


def _separated(piece: Piece, checker: Checker | None, nodal: bool) -> tuple[Products, list[Node]]:
    """A `where` is left whole if a factor from inside it is not finite everywhere. Collective."""
    products, rest = separate(piece.tree, expand=checker is None)
    if checker is None or not (piece.tree.jumps and "t" in piece.names):
        return products, rest
    factors = [replace(piece, entries=(factor,)) for product in products for factor in product]
    if checker.is_finite(factors, nodal=nodal):
        return products, rest
    return separate(piece.tree, branches=False)


def _projection(field: Field, method: Galerkin) -> FixedFunction:
    """It has the data's own load vector, however rough they are, and one form serves all data."""
    function = FixedFunction(method.V)
    if len(field) == 1 and not field[0].names:
        function.x.array[:] = field[0].tree.value
    else:
        project_l2(function, method, load_vector(method.V, field))
    return function


def _interpolant(field: Field, method: Galerkin) -> Expr:
    """Each region has its own, so that a node between regions gets its share from each."""
    x, total = nodes_of(method.V), 0
    for piece in field:
        if piece.tree != ZERO or len(field) == 1:
            function = FixedFunction(method.V)
            values = piece.tree.at(x)
            # The checks have found them finite within the region.
            function.x.array[:] = np.where(np.isfinite(values), values, 0)
            total += confine(function, ONE, piece.region)
    return total
