"""Splitting a form by what each term costs: most can be assembled once and for all.

A term is a factor that is constant in space, times the rest. Where the rest is steady, and linear
in one field or free of all, it is stored as a matrix or a vector. A field is a function that
changes as a step is solved: the unknown, one of its derivatives, or an interpolant.
"""

from dataclasses import dataclass, field

import ufl
from dolfinx import fem
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.elements import is_nodal
from fracfem.forms.pointwise import is_pointwise
from fracfem.forms.powers import powers_as_products
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.data_terms import separate
from fracfem.forms.splitting.factoring import Factoring, Kind
from fracfem.forms.traversal import covers_all_cells, fold, rebuilt


@dataclass(frozen=True, eq=False)
class Stored:
    """A term factor · form, whose form is steady, and linear in `field` or free of all fields."""

    factor: Expr
    field: fem.Function | None
    form: ufl.Form


@dataclass
class Forms:
    """The parts of a form, by whether they are assembled once, each step or each iteration."""

    stored: list[Stored] = field(default_factory=list)
    each_step: ufl.Form | None = None
    each_iteration: ufl.Form | None = None
    linear: bool = True

    def every(self) -> list[ufl.Form | Expr]:
        """Return all the forms and factors."""
        stored = [part for term in self.stored for part in (term.factor, term.form)]
        return [*stored, *filter(None, (self.each_step, self.each_iteration))]


def split(rewritten: Rewritten, t: fem.Constant | None) -> Forms:
    """Return the parts of a form. None of them mixes data with terms that hold the unknown."""
    factoring = Factoring(rewritten, t)
    forms = Forms()
    # Stored terms go by their kind, and the others by whether they hold the unknown.
    groups: dict[Kind | bool, list[ufl.Integral]] = {}
    for implicit, integrals in zip((True, False), separate(rewritten), strict=True):
        for integral in integrals:
            integrand = integral.integrand()
            if _at_nodes(integral, rewritten.u.function_space):
                integrand = _with_interpolants(integral, rewritten, factoring)
            for kind, term in factoring.terms(
                integrand, everywhere=covers_all_cells(integral)
            ).items():
                forms.linear &= len(kind.fields) < 2
                piece = integral.reconstruct(integrand=powers_as_products(term))
                groups.setdefault(kind if kind.stored else implicit, []).append(piece)
    for key, integrals in groups.items():
        form = ufl.Form(integrals)
        if key is True:
            forms.each_iteration = form
        elif key is False:
            forms.each_step = form
        else:
            forms.stored.append(Stored(key.factor, next(iter(key.fields), None), form))
    return forms


def whole(rewritten: Rewritten, *, averaged: bool) -> Forms:
    """Return the form in one piece, but for the data that an `averaged` scheme takes apart."""
    implicit, data = separate(rewritten) if averaged else (rewritten.integrals, [])
    each_step = ufl.Form(data) if data else None
    return Forms(each_step=each_step, each_iteration=ufl.Form(implicit), linear=False)


def _at_nodes(integral: ufl.Integral, V: fem.FunctionSpace) -> bool:
    """Tell whether the quadrature points of an integral are the nodes of the space."""
    element = V.ufl_element()
    return (
        integral.metadata().get("quadrature_rule") == "vertex"
        and is_nodal(element)
        and (element.family_name, element.degree, element.discontinuous) == ("P", 1, False)
    )


def _with_interpolants(integral: ufl.Integral, rewritten: Rewritten, factoring: Factoring) -> Expr:
    """Return the integrand with interpolants in place of the parts that cannot be stored.

    Under the vertex rule, whatever would be assembled anew can be taken at the nodes.
    """
    V = rewritten.u.function_space
    barred = {*(slot.function for slot in rewritten.slots), *rewritten.interpolants}

    def nodal(function: fem.Function) -> bool:
        return function not in barred and function.function_space == V

    def taken(node: Expr) -> Expr:
        if isinstance(node, kinds.Condition) or all(kind.stored for kind in factoring.terms(node)):
            return node
        safe = covers_all_cells(integral) or factoring.is_finite(node)
        return rewritten.interpolant(node) if safe else node

    def visit(node: Expr, operands: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
        if is_pointwise(node, [flag for _, flag in operands], nodal):
            return node, True
        # A test that differs from cell to cell may guard what is not finite at some nodes.
        guards = isinstance(node, kinds.Conditional) and not all(
            map(factoring.is_finite, node.ufl_operands[1:])
        )
        if guards or isinstance(node, kinds.Grad):
            return node, False
        return rebuilt(node, [taken(e) if flag else e for e, flag in operands]), False

    return fold(integral.integrand(), visit)[0]
