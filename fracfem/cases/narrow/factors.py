"""A source or a flux with a narrow factor, as stand-ins times what is smooth."""

from collections import defaultdict

from fracfem.cases.building.regions import Field, Piece, region_of
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import OFF_SWITCHES, confine
from fracfem.errors import warn
from fracfem.expressions.structure import Products, clipped, separate, weighted_reactions
from fracfem.expressions.tree import ONE, SPACE, ZERO, Node, apply, join, number
from fracfem.forms.operators import Interpolated
from fracfem.models.integrand import Term


def separated(piece: Piece, setting: Setting, *, nodal: bool) -> tuple[Products, list[Node]]:
    """Split a piece into products g(t) h(x) and the rest. Collective.

    A `where` is left whole if a factor from inside it is not finite everywhere. Release 0.1.0 made
    no such check, and multiplied sums out, which is not always exact.
    """
    products, rest = separate(piece.tree, expand=setting.case.legacy)
    if setting.case.legacy or not (piece.tree.jumps and "t" in piece.names):
        return products, rest
    factors = [piece.with_tree(factor) for product in products for factor in product]
    if setting.checker.is_finite(factors, nodal=nodal):
        return products, rest
    return separate(piece.tree, branches=False)


def narrow_terms(group: Field, degree: int | None, setting: Setting) -> list[Term]:
    """Return terms whose sum is the data, or none if the form can take them as they stand.

    `degree` is that by which the form would integrate them, or None if it would interpolate them.
    """
    if not any(piece.names & SPACE for piece in group):
        return []
    weights, resolver = weights_by_factor(group, setting), setting.resolver
    for factor, field in weights.items():
        if factor.names & SPACE:
            _warn_if_narrow(field, factor, degree, setting)
    if not any(resolver.is_missed(field, degree) for field in weights.values()):
        return []
    terms, region = [], region_of(group)
    for factor, field in weights.items():
        given = {piece.region: piece for piece in field}
        term = resolver.stand_in([given.get(p.region, p.with_tree(ZERO)) for p in group])
        if factor != ONE:
            term *= smooth_factor(factor, setting, interpolated=degree is None)
        value = term.value if region.facets is not None else confine(term.value, factor, region)
        terms.append(Term(value, term.degree))
    return terms


def weights_by_factor(group: Field, setting: Setting) -> dict[Node, Field]:
    """Write data as Σ h g. Return for each g, which holds u or t alone, the pieces of its h."""
    weights: dict[Node, dict[Piece, list[Node]]] = defaultdict(lambda: defaultdict(list))
    bounds = setting.case.equation.bounds
    for piece in group:
        products = weighted_reactions(piece.tree)
        if "u" in piece.names and piece.tree.jumps:
            factors = [piece.with_tree(clipped(g, bounds)) for _, g in products]
            if not setting.checker.is_finite(factors, nodal=setting.method.nodal):
                products = [(ONE, piece.tree)]
        for weight, factor in products:
            steady, moving = separated(piece.with_tree(weight), setting, nodal=setting.method.nodal)
            for amplitude, shape in (*steady, *((ONE, term) for term in moving)):
                whole = (
                    factor
                    if amplitude == ONE
                    else amplitude
                    if factor == ONE
                    else apply("*", amplitude, factor)
                )
                weights[whole][piece].append(shape)
    return {
        factor: [piece.with_tree(join("+", shapes)) for piece, shapes in parts.items()]
        for factor, parts in weights.items()
    }


def smooth_factor(tree: Node, setting: Setting, *, interpolated: bool) -> Term:
    """Translate a factor in u or t, which is clipped, interpolated and lagged as the case asks."""
    coefficients, nodal = setting.coefficients, interpolated or setting.method.nodal
    translate = coefficients.nodal if nodal else coefficients.integrated
    value = translate(clipped(tree, setting.case.equation.bounds))
    if "u" not in tree.names:
        return Term(value)
    value = setting.treat(Interpolated(value) if interpolated else value)
    return Term(value, setting.method.degree if nodal else coefficients.degree(tree))


def _warn_if_narrow(field: Field, factor: Node, degree: int | None, setting: Setting) -> None:
    """Try a factor in which u and the place cannot be parted, at a typical u."""
    u = number(OFF_SWITCHES * (setting.coefficients.typical_u or 1.0))
    tried = [
        p.with_tree(
            apply("*", p.tree, clipped(factor, setting.case.equation.bounds).substitute("u", u))
        )
        for p in field
    ]
    tried = [piece for piece in tried if setting.checker.is_finite([piece])]
    if tried and setting.resolver.is_missed(tried, degree, only_totals=True):
        warn(
            f"The mesh does not resolve `{tried[0].key}`, so the amount that it puts in may be "
            "wrong by more than 1%. Write its narrow part as a factor that is free of u, or make "
            "the cells smaller there."
        )
