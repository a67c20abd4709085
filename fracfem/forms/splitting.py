"""Splitting a form by what each term costs: most can be assembled once and for all.

A term is a factor that is constant in space, times the rest. Where the rest is steady, and linear
in one field or free of all, it is stored as a matrix or a vector. A field is a function that
changes as a step is solved: the unknown, one of its derivatives, or an interpolant.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

import ufl
from dolfinx import fem
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.coefficients import FixedConstant, TimedConstant, TimedFunction
from fracfem.forms.data_terms import LINEAR, separate
from fracfem.forms.pointwise import is_pointwise
from fracfem.forms.powers import powers_as_products
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.traversal import fold, inputs, rebuilt, zero_like

# Each stored term is a form to compile and a product at every step.
MOST_TERMS = 24

type Factor = tuple[Expr, ...]


@dataclass(frozen=True)
class Kind:
    """Terms of one kind can be added. `stored` ones are steady, and of degree 0 or 1."""

    factor: Factor = ()
    fields: tuple[fem.Function, ...] = ()
    stored: bool = True


type Terms = dict[Kind, Expr]


@dataclass(frozen=True, eq=False)
class Stored:
    """factor · form, where the form is steady, and linear in `field` or free of all fields."""

    factor: Expr
    field: fem.Function | None
    form: ufl.Form


@dataclass
class Forms:
    stored: list[Stored] = field(default_factory=list)
    each_step: ufl.Form | None = None
    each_iteration: ufl.Form | None = None
    linear: bool = True

    def every(self) -> list[ufl.Form | Expr]:
        stored = [part for term in self.stored for part in (term.factor, term.form)]
        return [*stored, *filter(None, (self.each_step, self.each_iteration))]


def split(rewritten: Rewritten, t: fem.Constant | None) -> Forms:
    splitter, forms = _Splitter(rewritten, t), Forms()
    groups: dict[Kind | bool, list[ufl.Integral]] = {}
    for implicit, integrals in zip((True, False), separate(rewritten), strict=True):
        for integral in integrals:
            integrand = integral.integrand()
            if _at_nodes(integral, rewritten.u.function_space):
                integrand = splitter.with_interpolants(integrand)
            for kind, term in splitter.terms(integrand).items():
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
            forms.stored.append(Stored(_product(key.factor), next(iter(key.fields), None), form))
    return forms


def _at_nodes(integral: ufl.Integral, V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    return (
        integral.metadata().get("quadrature_rule") == "vertex"
        and not V.value_shape
        and (element.family_name, element.degree, element.discontinuous) == ("P", 1, False)
    )


def _product(factor: Factor) -> Expr:
    return math.prod(factor, start=ufl.as_ufl(1))


class _Splitter:
    def __init__(self, rewritten: Rewritten, t: fem.Constant | None) -> None:
        self._rewritten = rewritten
        self._unknowns = [rewritten.u, *(slot.function for slot in rewritten.slots)]
        self._moving = {t, rewritten.previous, rewritten.older, rewritten.overshoot}

    def terms(self, integrand: Expr) -> Terms:
        return fold(integrand, self._visit)[0]

    def with_interpolants(self, integrand: Expr) -> Expr:
        """Under the vertex rule, whatever would be assembled anew can be taken at the nodes."""
        V = self._rewritten.u.function_space
        barred = {*self._unknowns[1:], *self._rewritten.interpolants}

        def nodal(function: fem.Function) -> bool:
            return function not in barred and function.function_space == V

        def taken(node: Expr) -> Expr:
            if isinstance(node, kinds.Condition) or all(kind.stored for kind in self.terms(node)):
                return node
            return self._rewritten.interpolant(node)

        def visit(node: Expr, operands: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
            if is_pointwise(node, [flag for _, flag in operands], nodal):
                return node, True
            if isinstance(node, kinds.Grad):
                return node, False
            return rebuilt(node, [taken(e) if flag else e for e, flag in operands]), False

        return fold(integrand, visit)[0]

    def _visit(self, node: Expr, results: list[tuple[Terms, bool]]) -> tuple[Terms, bool]:
        """The node's terms, and whether it is a number that is constant in space."""
        operands = [terms for terms, _ in results]
        uniform = partial(is_pointwise, nodal=lambda _: False)(node, [flag for _, flag in results])
        if uniform and isinstance(node, kinds.Indexed):
            uniform = isinstance(node.ufl_operands[0], ufl.Constant)
        if uniform and not isinstance(node, kinds.Condition):
            if any(not isinstance(part, FixedConstant) for part in inputs(node)):
                return {Kind((node,)): ufl.as_ufl(1)}, True
            return {Kind(): node}, True
        plain = all(list(terms) == [Kind()] for terms in operands)
        terms = None if plain or uniform else self._distribute(node, operands)
        if terms is None or len(terms) > MOST_TERMS:
            terms = {self._whole(node, operands): node}
        return terms, uniform

    def _whole(self, node: Expr, operands: Collection[Terms]) -> Kind:
        """The kind of a node that is not taken apart."""
        if node.ufl_operands and all(list(terms) == [Kind()] for terms in operands):
            return Kind()
        if not node.ufl_operands and self._is_field(node):
            return Kind(fields=(node,))
        parts = inputs(node)
        if fields := [part for part in parts if self._is_field(part)]:
            return Kind(fields=(fields[0], fields[0]), stored=False)
        timed = TimedConstant | TimedFunction
        return Kind(stored=not any(p in self._moving or isinstance(p, timed) for p in parts))

    def _is_field(self, node: Expr) -> bool:
        return any(node is other for other in (*self._unknowns, *self._rewritten.interpolants))

    def _distribute(self, node: Expr, operands: list[Terms]) -> Terms | None:
        children, pairs = node.ufl_operands, []
        if isinstance(node, kinds.Sum):
            pairs = [*operands[0].items(), *operands[1].items()]
        elif isinstance(node, kinds.Product):
            if all(any(kind.fields for kind in terms) for terms in operands):
                return None  # multiplied out, the terms of (u − a)(u − b) would cancel
            for first, a in operands[0].items():
                for second, b in operands[1].items():
                    factor, fields = first.factor + second.factor, first.fields + second.fields
                    stored = first.stored and second.stored and len(fields) < 2
                    pairs.append((Kind(factor, fields[:2], stored), kinds.Product(a, b)))
        elif isinstance(node, kinds.Division):
            below = operands[1]
            if len(below) > 1:
                below = {self._whole(children[1], [{}]): children[1]}
            ((second, b),) = below.items()
            if second.fields:
                return None
            for first, a in operands[0].items():
                factor = first.factor + tuple(1 / part for part in second.factor)
                pairs.append(
                    (
                        Kind(factor, first.fields, first.stored and second.stored),
                        kinds.Division(a, b),
                    )
                )
        elif isinstance(node, LINEAR):
            pairs = [(k, rebuilt(node, [e, *children[1:]])) for k, e in operands[0].items()]
        elif isinstance(node, kinds.ListTensor | kinds.Conditional):
            start = int(isinstance(node, kinds.Conditional))
            test = self._whole(children[0], [{}]) if start else Kind()
            if test.fields:
                return None
            for kind in dict.fromkeys(k for terms in operands[start:] for k in terms):
                entries = [
                    t.get(kind, zero_like(c)) for t, c in zip(operands, children, strict=True)
                ]
                term = rebuilt(node, [*children[:start], *entries[start:]])
                pairs.append((Kind(kind.factor, kind.fields, kind.stored and test.stored), term))
        else:
            return None
        return _collected(pairs) or None


def _collected(pairs: list[tuple[Kind, Expr]]) -> Terms:
    terms: Terms = {}
    for kind, term in pairs:
        if isinstance(term, kinds.Zero):
            continue
        if not kind.stored and kind.factor:  # it is assembled anyway, and its factor with it
            kind, term = Kind((), kind.fields, False), _product(kind.factor) * term
        terms[kind] = kinds.Sum(terms[kind], term) if kind in terms else term
    return terms
